"""Whether the p-values of contrasts hold their level where no item has DIF."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ift_torch as ift
from rates import screening_designs as designs
from rates.cases import Case, Rates

Arguments = dict[str, Any]


def level_cases() -> list[Case]:
    made: list[tuple[str, str, Callable[[int], Arguments]]] = [
        ("Mixed formats, one group 1 SD lower", "plain", _mixed_formats),
        ("5 booklets dealt unevenly", "plain", _booklets),
        ("10 countries, each against the rest", "plain", _countries),
        ("100 schools of 20; a covariate of schools", "plain", _schools),
        ("The same", "`clusters`", partial(_schools, design=("clusters",))),
        ("The same", "`clusters`, `weights`", partial(_schools, design=("clusters", "weights"))),
        ("The same", "`replicates`", partial(_schools, design=("weights", "replicates"))),
    ]
    return [Case(name, method, 100, partial(_rates, make)) for name, method, make in made]


def _rates(make: Callable[[int], Arguments], seed: int) -> Rates:
    table = ift.contrasts(**make(seed)).dropna(subset="p_value")
    return {
        "p up to 0.05": (table["p_value"] <= 0.05).mean(),
        "p up to 0.01": (table["p_value"] <= 0.01).mean(),
        "B or C": (~table["category"].str.startswith("A")).mean(),
    }


def _tables(data: ift.Simulation) -> Arguments:
    return {"responses": data.responses, "covariates": data.covariates}


def _mixed_formats(seed: int) -> Arguments:
    formats = designs.MIXED_FORMATS * 2
    more = {"n_categories": formats, "ability_shift": lambda x: -1.0 * x["group"]}
    return _tables(designs.rasch(2000, 20, seed, designs.two_groups, {}, **more))


def _booklets(seed: int) -> Arguments:
    return _tables(designs.booklets(seed))


def _countries(seed: int) -> Arguments:
    covariates = {"country": np.arange(5000) % 10}
    data = designs.rasch(
        5000, 24, seed, covariates, {}, ability_shift=lambda x: x["country"] / 6 - 0.75
    )
    return _tables(data)


def _schools(seed: int, design: tuple[str, ...] = ()) -> Arguments:
    """The items' difficulties vary between schools (SD 0.5), and so do the weights."""
    generator = np.random.default_rng([seed, 1])
    school = np.repeat(np.arange(100), 20)
    wobbles = 0.5 * generator.normal(size=(25, 100))
    shifts: dict[int, designs.Shift] = {
        item: partial(_by_school, wobble[school]) for item, wobble in enumerate(wobbles)
    }
    private = (generator.permutation(100) < 40)[school]
    available = {
        "clusters": school,
        "weights": generator.lognormal(0, 0.4, 100)[school],
        "replicates": ift.Replicates.from_zones(school // 2, school % 2),
    }
    data = designs.rasch(len(school), 25, seed, {"private": private}, shifts)
    return _tables(data) | {name: available[name] for name in design}


def _by_school(shifts: np.ndarray, _: object) -> np.ndarray:
    return shifts
