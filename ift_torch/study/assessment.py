"""A simulated country of a large-scale assessment: booklets, mixed formats, schools and weights.

The demo's files, the benchmark and the tests draw on it.
"""

from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.study.scenarios import Shifts
from ift_torch.study.simulation import simulate

PUPILS_PER_SCHOOL = 30
MOST_ZONES = 75
ITEMS_PER_DIF_ITEM = 14
ITEMS_PER_PARTIAL_CREDIT = 6
OMITTED_SHARE = 0.1  # of the responses without credit
TOPICS = ("Whole numbers", "Fractions", "Shapes", "Measures", "Reading a chart")


class Assessment(NamedTuple):
    """The tables of a simulated country.

    Attributes:
        points: Pupils x items, with NaN outside a pupil's booklet.
        persons: Each pupil's student number, school, zone, half, weight, female and books.
        truth: Items x covariates: whether the item has DIF in the covariate.
    """

    points: pd.DataFrame
    persons: pd.DataFrame
    truth: pd.DataFrame

    def fay_replicates(self) -> pd.DataFrame:
        """Replicate weights from balanced half-samples of the zones, with Fay's coefficient 0.5."""
        from scipy.linalg import hadamard

        zone = self.persons["zone"].to_numpy()
        half = self.persons["half"].to_numpy()
        weight = self.persons["weight"].to_numpy()
        # A Hadamard matrix has orthogonal columns of +1 and -1, and its size is a power of two. A
        # zone's column says which of its halves gains weight in each replicate.
        n_replicates = 2 ** int(zone.max()).bit_length()
        zone_signs = hadamard(n_replicates)[:, zone].T
        signs = zone_signs * np.where(half == 1, 1, -1)[:, None]
        replicates = weight[:, None] * (1 + signs / 2)
        return pd.DataFrame(replicates, columns=range(1, n_replicates + 1)).round(3)


def simulate_assessment(
    n_persons: int, n_items: int, *, n_booklets: int, seed: int = 0
) -> Assessment:
    """Draw a country. Every 14th item has DIF, and every sixth gives partial credit."""
    generator = np.random.default_rng(seed)
    school = np.arange(n_persons) // PUPILS_PER_SCHOOL
    n_schools = int(school.max()) + 1
    books = generator.choice(5, n_persons, p=[0.1, 0.25, 0.35, 0.15, 0.15]) + 1.0
    female = generator.integers(0, 2, n_persons)
    advantage = generator.normal(0, 0.4, n_schools)[school] + 0.2 * (books - 3)
    school_weight = generator.uniform(8, 40, n_schools).round(2)
    books_are_unknown = generator.random(n_persons) < 0.03

    n_categories = np.full(n_items, 2)
    n_categories[ITEMS_PER_PARTIAL_CREDIT - 1 :: ITEMS_PER_PARTIAL_CREDIT] = 3
    data = simulate(
        "custom",
        n_persons,
        n_items,
        seed=seed + 1,
        covariates=pd.DataFrame({"female": female, "books": books}),
        difficulty_shifts=_difficulty_shifts(n_items),
        ability_shift=lambda _: advantage,
        discrimination=(0.8, 1.3),
        n_categories=n_categories.tolist(),
    )
    names = {name: "M" + name.removeprefix("q") for name in data.responses.columns}
    points = data.responses.where(_is_in_booklet(n_persons, n_items, n_booklets))
    persons = pd.DataFrame(
        {
            "student": 100 * (school + 1) + np.arange(n_persons) % PUPILS_PER_SCHOOL,
            "school": school + 1,
            # Two neighbouring schools are the halves of a zone.
            "zone": school // 2 % MOST_ZONES + 1,
            "half": school % 2,
            "weight": school_weight[school],
            "female": female,
            "books": np.where(books_are_unknown, np.nan, books),
        }
    )
    return Assessment(points.rename(columns=names), persons, data.truth.rename(index=names))


def _difficulty_shifts(n_items: int) -> Shifts:
    """The DIF items are harder for girls, for pupils with few books and for boys, in turn."""
    shifts = (
        lambda pupils: 0.9 * pupils["female"],
        lambda pupils: 0.9 * (pupils["books"] <= 2),
        lambda pupils: 0.9 * (1 - pupils["female"]),
    )
    dif_items = range(2, n_items, ITEMS_PER_DIF_ITEM)
    return dict(zip(dif_items, cycle(shifts)))


def _is_in_booklet(n_persons: int, n_items: int, n_booklets: int) -> np.ndarray:
    """[persons, items]. Booklets are dealt in turn, and each holds two neighbouring blocks."""
    block = np.arange(n_items) * n_booklets // n_items
    first_block = np.arange(n_persons)[:, None] % n_booklets
    second_block = (first_block + 1) % n_booklets
    return (block == first_block) | (block == second_block)


@dataclass(frozen=True)
class _ItemCoding:
    """How a released file stores one item."""

    codes_by_points: list[list[int]]  # the codes that earn no point, one point and so on
    labels: dict[int, str]
    not_reached: int
    omitted: int
    omitted_label: str = "Omitted or invalid"

    def all_labels(self) -> dict[int, str]:
        return self.labels | {self.not_reached: "Not reached", self.omitted: self.omitted_label}

    def draw_codes(self, points: pd.Series, generator: np.random.Generator) -> np.ndarray:
        """For each pupil, one of the codes that earn their points. Some with none get "omitted"."""
        codes = np.full(len(points), np.nan)
        for earned, choices in enumerate(self.codes_by_points):
            drawn = generator.choice(choices, len(points))
            codes = np.where(points == earned, drawn, codes)
        is_omitted = (points == 0) & (generator.random(len(points)) < OMITTED_SHARE)
        return np.where(is_omitted, self.omitted, codes)


def with_codes(points: pd.DataFrame, layout: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Turn points into the codes of a released file.

    Args:
        points: Pupils x items.
        layout: "pisa" or "timss".

    Returns:
        The codes, and their labels and missing values as keywords of `pyreadstat.write_sav`.
    """
    generator = np.random.default_rng(0)
    codes = {}
    labels = {}
    missing = {}
    titles = {}
    for position, (name, column) in enumerate(points.items()):
        most_points = int(column.max())
        if layout == "pisa":
            coding = _pisa_coding(most_points)
        elif most_points == 1 and position % 2 == 0:
            coding = _timss_multiple_choice(key=position // 2 % 4 + 1)
        else:
            coding = _timss_constructed_response(most_points)
        codes[name] = coding.draw_codes(column, generator)
        labels[name] = coding.all_labels()
        missing[name] = [coding.not_reached, coding.omitted]
        number, topic = divmod(position, len(TOPICS))
        titles[name] = f"{TOPICS[topic]} {number + 1}"
    keywords = {"variable_value_labels": labels, "missing_ranges": missing, "column_labels": titles}
    return pd.DataFrame(codes), keywords


def _pisa_coding(most_points: int) -> _ItemCoding:
    """The code is the points."""
    credits = ["No credit", *["Partial credit"] * (most_points - 1), "Full credit"]
    codes = [[points] for points in range(most_points + 1)]
    labels = {points: f"{points} - {credit}" for points, credit in enumerate(credits)}
    return _ItemCoding(codes, labels, not_reached=6, omitted=9, omitted_label="No response")


def _timss_multiple_choice(key: int) -> _ItemCoding:
    """The code is the chosen option, and a star in its label marks the right one."""
    labels = dict(enumerate("ABCD", start=1))
    labels[key] += "*"
    distractors = [option for option in labels if option != key]
    return _ItemCoding([distractors, [key]], labels, not_reached=6, omitted=9)


def _timss_constructed_response(most_points: int) -> _ItemCoding:
    """The code's first digit is the points, or 7 for none. The second is the kind of answer."""
    partial_credits = ["Partially correct response"] * (most_points - 1)
    credits = ["Incorrect response", *partial_credits, "Correct response"]
    codes_by_points = [[70, 79]]
    for points in range(1, most_points + 1):
        codes_by_points.append([10 * points, 10 * points + 1])
    labels: dict[int, str] = {}
    for codes, credit in zip(codes_by_points, credits, strict=True):
        labels.update(dict.fromkeys(codes, credit))
    return _ItemCoding(codes_by_points, labels, not_reached=96, omitted=99)
