"""The simulated files that the manual's examples read."""

import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.cli.demo import literacy_test
from ift_torch.study.assessment import Assessment, simulate_assessment, with_codes
from ift_torch.study.simulation import simulate

Files = dict[str, str | bytes]  # the content of each, by its name

EXAM_KEY = "BDACCABDBA"
COUNTRIES = {1: "North", 2: "South"}
TIMSS_NAMES = {
    "school": "IDSCHOOL",
    "student": "IDSTUD",
    "weight": "TOTWGT",
    "zone": "JKZONE",
    "half": "JKREP",
}
BOOKS = {1: "0-10", 2: "11-25", 3: "26-100", 4: "101-200", 5: "over 200", 9: "Omitted or invalid"}
# PISA writes these codes with as many nines before them as fill the column, such as 96 and 99.
PISA_GAPS = {5: "Valid Skip", 6: "Not Reached", 7: "Not Applicable", 8: "Invalid", 9: "No Response"}


def example_files() -> Files:
    """Those in SPSS's format are left out unless the package that writes them is installed."""
    quiz = _quiz()
    items = list(quiz.filter(regex="^q"))
    long = quiz.reset_index(names="person").melt(["person", "gender"], items, "item", "response")
    tables = {
        "literacy.csv": _literacy(),
        "quiz.csv": quiz,
        "long.csv": long,
        "exam.csv": _exam(),
        "ratings.csv": _ratings(),
    }
    files: Files = {
        name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()
    }
    if find_spec("pyreadstat"):
        for seed, country in enumerate(COUNTRIES):
            assessment = simulate_assessment(2400, 42, n_booklets=7, seed=seed)
            files |= _timss_files(assessment, country)
        files |= _pisa_files(assessment)
    return files


# Plain tables


def _literacy() -> pd.DataFrame:
    """The test that the demo reviews, unless it is given another seed."""
    data = literacy_test()
    table = data.covariates.join(data.responses)
    table.insert(0, "id", np.arange(len(table)) + 1)
    return table


def _background(generator: np.random.Generator, n_persons: int) -> dict[str, Any]:
    return {
        "gender": generator.choice(["female", "male"], n_persons),
        "age": generator.integers(20, 26, n_persons),
        "region": generator.choice(["east", "north", "south", "west"], n_persons),
    }


def _harder_for_men(persons: pd.DataFrame) -> pd.Series:
    """The shift is larger for the older ones."""
    return (persons["gender"] == "male") * (0.7 + 1.1 * (persons["age"] > 22))


def _simulated(n_persons: int, n_items: int, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates, and the points of the items q1, q2 and so on. Only q1 has DIF."""
    data = simulate(
        "custom",
        n_persons,
        n_items,
        seed=3,
        covariates=_background,
        difficulty_shifts={0: _harder_for_men},
        discrimination=(1, 1.6),
        **options,
    )
    names = [f"q{item + 1}" for item in range(n_items)]
    return data.covariates, data.responses.set_axis(names, axis=1)


def _quiz() -> pd.DataFrame:
    """50 schools of 24 pupils, in two countries. The last two items give partial credit."""
    covariates, responses = _simulated(1200, 12, n_categories=[2] * 10 + [3, 4])
    school = np.arange(len(responses)) // 24
    school_weights = np.random.default_rng(0).uniform(5, 25, 50).round(1)
    country = np.where(school < 25, "AT", "DE")
    persons = covariates.assign(school=school, country=country, weight=school_weights[school])
    return persons.join(responses)


def _exam() -> pd.DataFrame:
    """The options that were chosen, from A to D."""
    covariates, is_correct = _simulated(800, len(EXAM_KEY))
    key = np.array(["ABCD".index(letter) for letter in EXAM_KEY])
    distractors = (key + np.random.default_rng(0).integers(1, 4, is_correct.shape)) % 4
    letters = np.array(list("ABCD"))[np.where(is_correct, key, distractors)]
    return covariates.join(pd.DataFrame(letters, columns=is_correct.columns))


def _ratings() -> pd.DataFrame:
    """From 1 to 5, with 9 for no answer. q3 and q7 are worded the other way round."""
    covariates, points = _simulated(800, 10, n_categories=5)
    ratings = (points + 1).assign(q3=5 - points["q3"], q7=5 - points["q7"])
    is_unanswered = np.random.default_rng(0).random(ratings.shape) < 0.01
    return covariates.join(ratings.mask(is_unanswered, 9))


# Files in the layouts of the international studies


def _as_spss(table: pd.DataFrame, **codebook: Any) -> bytes:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.sav")
        pyreadstat.write_sav(table, path, row_compress=True, **codebook)
        return path.read_bytes()


def _timss_files(assessment: Assessment, country: int) -> Files:
    """One country's achievement file, and its student questionnaire."""
    persons = assessment.persons.rename(columns=TIMSS_NAMES).assign(IDCNTRY=country)
    codes, codebook = with_codes(assessment.points, "timss")
    codebook["variable_value_labels"]["IDCNTRY"] = COUNTRIES
    achievement = persons[["IDCNTRY", *TIMSS_NAMES.values()]].join(codes)
    students = persons[["IDCNTRY", "IDSTUD"]].assign(
        ITSEX=2 - persons["female"], BOOKS=persons["books"].fillna(9)
    )
    name = COUNTRIES[country].lower()
    return {
        f"achievement_{name}.sav": _as_spss(achievement, **codebook),
        f"students_{name}.sav": _as_spss(
            students,
            variable_value_labels={"ITSEX": {1: "Girl", 2: "Boy"}, "BOOKS": BOOKS},
            variable_measure={"ITSEX": "nominal", "BOOKS": "ordinal"},
            missing_ranges={"BOOKS": [9]},
        ),
    }


def _pisa_files(assessment: Assessment) -> Files:
    """The cognitive file, and the student questionnaire with the weights."""
    persons = assessment.persons
    ids = pd.DataFrame({"CNTSCHID": persons["school"], "CNTSTUID": persons["student"]})
    cognitive = _PisaCognitiveFile()
    codes, codebook = with_codes(assessment.points, "pisa")
    for number, name in enumerate(codes, start=101):
        cognitive.add_item(f"M{number}Q01", codebook["column_labels"][name], codes[name])

    students = ids.assign(ST004D01T=2 - persons["female"], W_FSTUWT=persons["weight"])
    replicates = assessment.fay_replicates().add_prefix("W_FSTURWT")
    return {
        "cognitive.sav": _as_spss(
            ids.join(pd.DataFrame(cognitive.columns)),
            column_labels=cognitive.titles,
            variable_value_labels=cognitive.labels,
            missing_ranges=cognitive.missing_ranges,
        ),
        "questionnaire.sav": _as_spss(
            students.join(replicates),
            column_labels={"ST004D01T": "Gender"},
            variable_value_labels={"ST004D01T": {1: "Female", 2: "Male"}},
        ),
    }


class _PisaCognitiveFile:
    """As PISA has been released since 2015, with several columns for each item.

    The computer's score is in CM101Q01S, beside the raw response in DM101Q01R. Or a person has
    coded the response, in DM101Q01C. The time and the number of actions end in T and in A.
    """

    def __init__(self) -> None:
        self.generator = np.random.default_rng(0)
        self.columns: dict[str, pd.Series] = {}
        self.titles: dict[str, str] = {}
        self.labels: dict[str, dict[int, str]] = {}
        self.missing_ranges: dict[str, list[dict[str, int]]] = {}

    def add_item(self, item: str, title: str, codes: pd.Series) -> None:
        """The `codes` are the points, or one of `PISA_GAPS`, or NaN if the item was not seen."""
        is_gap = codes.isin(PISA_GAPS)
        with_two_digits = codes.mask(is_gap, codes + 90)
        if (codes == 2).any():
            labels = {0: "00 - No credit", 11: "11 - Partial credit", 21: "21 - Full credit"}
            coded = with_two_digits.replace({1: 11, 2: 21})
            self._add(f"D{item}C", f"{title} (Coded Response)", coded, labels, width=2)
        else:
            distractors = self.generator.integers(2, 5, len(codes))
            raw = with_two_digits.mask(codes == 0, distractors)
            options = dict(enumerate("ABCD", start=1))
            self._add(f"D{item}R", f"{title} (Raw Response)", raw, options, width=2)
            labels = {0: "No credit", 1: "Full credit"}
            self._add(f"C{item}S", f"{title} (Scored Response)", codes, labels, width=1)

        was_seen = codes.notna()
        milliseconds = pd.Series(self.generator.lognormal(11, 0.6, len(codes)).round())
        self._add(f"C{item}T", f"{title} (Timing)", milliseconds.where(was_seen), {}, width=8)
        actions = pd.Series(self.generator.poisson(6, len(codes)))
        self._add(f"C{item}A", f"{title} (Number of Actions)", actions.where(was_seen), {}, width=4)

    def _add(
        self, name: str, title: str, values: pd.Series, labels: dict[int, str], *, width: int
    ) -> None:
        nines = 10**width - 10
        gaps = {nines + code: label for code, label in PISA_GAPS.items()}
        self.columns[name] = values
        self.titles[name] = title
        self.labels[name] = labels | gaps
        self.missing_ranges[name] = [{"lo": min(gaps), "hi": max(gaps)}]
