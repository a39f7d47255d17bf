"""A simulated country of a large-scale assessment: booklets, mixed formats, schools and weights.

The demo's files, the benchmark and the tests draw on it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.study.simulation import simulate

PUPILS_PER_SCHOOL = 30
ITEMS_PER_DIF_ITEM, ITEMS_PER_PARTIAL_CREDIT = 14, 6
OMITTED_SHARE = 0.1  # of the responses without credit


class Assessment(NamedTuple):
    points: pd.DataFrame  # NaN outside a pupil's booklet
    persons: pd.DataFrame  # student, school, zone, half, weight, female, books
    truth: pd.DataFrame

    def fay_replicates(self) -> pd.DataFrame:
        """Balanced half-samples of the zones, with Fay's coefficient 0.5."""
        from scipy.linalg import hadamard

        zone, half, weight = (self.persons[name].to_numpy() for name in ("zone", "half", "weight"))
        signs = hadamard(2 ** int(zone.max()).bit_length())[:, zone].T * (2 * half[:, None] - 1)
        return pd.DataFrame(
            weight[:, None] * (1 + signs / 2), columns=range(1, signs.shape[1] + 1)
        ).round(3)


def simulate_assessment(
    n_persons: int, n_items: int, *, n_booklets: int, seed: int = 0
) -> Assessment:
    """Each booklet holds two neighbouring blocks of items. Every 14th item has DIF, by gender or books in turn."""
    generator = np.random.default_rng(seed)
    school = np.arange(n_persons) // PUPILS_PER_SCHOOL
    n_schools = int(school.max()) + 1
    books = generator.choice(5, n_persons, p=[0.1, 0.25, 0.35, 0.15, 0.15]) + 1.0
    covariates = pd.DataFrame({"female": generator.integers(0, 2, n_persons), "books": books})
    advantage = generator.normal(0, 0.4, n_schools)[school] + 0.2 * (books - 3)
    shifts = (
        lambda x: 0.9 * x["female"],
        lambda x: 0.9 * (x["books"] <= 2),
        lambda x: 0.9 * (1 - x["female"]),
    )
    data = simulate(
        "custom",
        n_persons,
        n_items,
        seed=seed + 1,
        covariates=covariates,
        difficulty_shifts={
            item: shifts[n % 3] for n, item in enumerate(range(2, n_items, ITEMS_PER_DIF_ITEM))
        },
        ability_shift=lambda _: advantage,
        discrimination=(0.8, 1.3),
        n_categories=[3 if item % ITEMS_PER_PARTIAL_CREDIT == 5 else 2 for item in range(n_items)],
    )
    block, booklet = (
        np.arange(n_items) * n_booklets // n_items,
        np.arange(n_persons)[:, None] % n_booklets,
    )
    names = {name: f"M{name[1:]}" for name in data.responses.columns}
    points = data.responses.where(
        (block == booklet) | (block == (booklet + 1) % n_booklets)
    ).rename(columns=names)
    persons = pd.DataFrame(
        {
            "student": 100 * (school + 1) + np.arange(n_persons) % PUPILS_PER_SCHOOL,
            "school": school + 1,
            "zone": school // 2 % 75 + 1,
            "half": school % 2,
            "weight": generator.uniform(8, 40, n_schools).round(2)[school],
            "female": covariates["female"],
            "books": covariates["books"].mask(generator.random(n_persons) < 0.03),
        }
    )
    return Assessment(points, persons, data.truth.rename(index=names))


def with_codes(points: pd.DataFrame, layout: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The points as TIMSS or PISA stores them, and the labels and missing values for `pyreadstat.write_sav`."""
    generator = np.random.default_rng(0)
    codes, labels, missing = {}, {}, {}
    for position, (name, column) in enumerate(points.items()):
        top = int(column.max())
        if layout == "pisa":
            credits = ["No credit", *["Partial credit"] * (top - 1), "Full credit"]
            by_points = [[value] for value in range(top + 1)]
            labels[name], omitted = (
                {value: f"{value} - {text}" for value, text in enumerate(credits)},
                9,
            )
        elif top == 1 and position % 2 == 0:
            key = position // 2 % 4 + 1
            by_points = [[option for option in range(1, 5) if option != key], [key]]
            labels[name], omitted = (
                {n: letter + "*" * (n == key) for n, letter in enumerate("ABCD", 1)},
                9,
            )
        else:
            credits = [
                "Incorrect response",
                *["Partially correct response"] * (top - 1),
                "Correct response",
            ]
            by_points = [[70, 79], *([10 * value, 10 * value + 1] for value in range(1, top + 1))]
            labels[name], omitted = (
                {code: text for own, text in zip(by_points, credits, strict=True) for code in own},
                99,
            )
        coded = np.select(
            [column == value for value in range(top + 1)],
            [generator.choice(own, len(column)) for own in by_points],
            np.nan,
        )
        codes[name] = np.where(
            (column == 0) & (generator.random(len(column)) < OMITTED_SHARE), omitted, coded
        )
        labels[name] |= {
            omitted - 3: "Not reached",
            omitted: "No response" if layout == "pisa" else "Omitted or invalid",
        }
        missing[name] = [omitted - 3, omitted]
    topics = ("Whole numbers", "Fractions", "Shapes", "Measures", "Reading a chart")
    titles = {
        name: f"{topics[position % 5]} {position // 5 + 1}"
        for position, name in enumerate(points.columns)
    }
    return pd.DataFrame(codes), {
        "variable_value_labels": labels,
        "missing_ranges": missing,
        "column_labels": titles,
    }
