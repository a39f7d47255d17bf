"""The simulated files that the manual's examples read."""

import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.study.assessment import simulate_assessment, with_codes
from ift_torch.study.simulation import simulate

EXAM_KEY = "BDACCABDBA"


def example_files() -> dict[str, str | bytes]:
    quiz = _quiz()
    items = list(quiz.filter(regex="^q"))
    long = quiz.reset_index(names="person").melt(["person", "gender"], items, "item", "response")
    tables = {"quiz.csv": quiz, "long.csv": long, "exam.csv": _exam(), "ratings.csv": _ratings()}
    files: dict[str, str | bytes] = {
        name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()
    }
    return files | (_labelled_files() if find_spec("pyreadstat") else {})


def _background(generator: np.random.Generator, n: int) -> dict[str, Any]:
    return {
        "gender": generator.choice(["female", "male"], n),
        "age": generator.integers(20, 26, n),
        "region": generator.choice(["east", "north", "south", "west"], n),
    }


def _simulated(
    n_persons: int, n_items: int, seed: int, **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """q1 is harder for men, and more so for older ones."""
    shifts = {0: lambda x: (x["gender"] == "male") * (0.7 + 1.1 * (x["age"] > 22))}
    data = simulate(
        "custom",
        n_persons,
        n_items,
        seed=seed,
        covariates=_background,
        difficulty_shifts=shifts,
        discrimination=(1, 1.6),
        **options,
    )
    return data.covariates, data.responses.set_axis(
        [f"q{item + 1}" for item in range(n_items)], axis=1
    )


def _quiz() -> pd.DataFrame:
    covariates, responses = _simulated(1200, 12, seed=3, n_categories=[2] * 10 + [3, 4])
    person = np.arange(len(responses))
    weight = np.random.default_rng(0).uniform(5, 25, 50).round(1)[person // 24]
    return covariates.assign(
        school=person // 24, country=np.where(person < 600, "AT", "DE"), weight=weight
    ).join(responses)


def _exam() -> pd.DataFrame:
    covariates, correct = _simulated(800, len(EXAM_KEY), seed=3)
    key = np.array(["ABCD".index(letter) for letter in EXAM_KEY])
    others = (key + np.random.default_rng(0).integers(1, 4, correct.shape)) % 4
    return covariates.join(
        pd.DataFrame(
            np.array(list("ABCD"))[np.where(correct, key, others)], columns=correct.columns
        )
    )


def _ratings() -> pd.DataFrame:
    """From 1 to 5, with 9 for no answer. q3 and q7 are worded the other way round."""
    covariates, points = _simulated(800, 10, seed=3, n_categories=5)
    ratings = (points + 1).assign(q3=5 - points["q3"], q7=5 - points["q7"])
    return covariates.join(ratings.mask(np.random.default_rng(0).random(ratings.shape) < 0.01, 9))


def _labelled_files() -> dict[str, str | bytes]:
    """An achievement file per country and a questionnaire in TIMSS's layout, and two files in PISA's."""
    import pyreadstat

    def spss(table: pd.DataFrame, **meta: Any) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            pyreadstat.write_sav(table, Path(folder, "data.sav"), row_compress=True, **meta)
            return Path(folder, "data.sav").read_bytes()

    files: dict[str, str | bytes] = {}
    for country, (name, number) in enumerate({"north": 1, "south": 2}.items()):
        data = simulate_assessment(2400, 42, n_booklets=7, seed=country)
        persons = data.persons.assign(IDCNTRY=number)
        ids = persons.rename(
            columns={
                "student": "IDSTUD",
                "school": "IDSCHOOL",
                "weight": "TOTWGT",
                "zone": "JKZONE",
                "half": "JKREP",
            }
        )
        codes, meta = with_codes(data.points, "timss")
        meta["variable_value_labels"]["IDCNTRY"] = {1: "North", 2: "South"}
        files[f"achievement_{name}.sav"] = spss(
            ids[["IDCNTRY", "IDSCHOOL", "IDSTUD", "TOTWGT", "JKZONE", "JKREP"]].join(codes), **meta
        )
        files[f"students_{name}.sav"] = spss(
            ids[["IDCNTRY", "IDSTUD"]].assign(
                ITSEX=2 - persons["female"], BOOKS=persons["books"].fillna(9)
            ),
            variable_value_labels={
                "ITSEX": {1: "Girl", 2: "Boy"},
                "BOOKS": dict(enumerate(["0-10", "11-25", "26-100", "101-200", "over 200"], 1))
                | {9: "Omitted or invalid"},
            },
            variable_measure={"ITSEX": "nominal", "BOOKS": "ordinal"},
            missing_ranges={"BOOKS": [9]},
        )
    codes, meta = with_codes(data.points.rename(columns=lambda name: f"C{name}"), "pisa")
    files["cognitive.sav"] = spss(
        pd.DataFrame({"CNTSTUID": persons["student"], "CNTSCHID": persons["school"]}).join(codes),
        **meta,
    )
    questionnaire = pd.DataFrame(
        {
            "CNTSTUID": persons["student"],
            "GENDER": 2 - persons["female"],
            "W_FSTUWT": persons["weight"],
        }
    )
    replicates = data.fay_replicates().rename(columns=lambda number: f"W_FSTURWT{number}")
    files["questionnaire.sav"] = spss(
        questionnaire.join(replicates), variable_value_labels={"GENDER": {1: "Female", 2: "Male"}}
    )
    return files
