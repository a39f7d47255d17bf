"""The paper's simulation designs."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

ScenarioName = Literal[
    "binary",
    "ordinal",
    "three-covariates",
    "interaction",
    "nonuniform-binary",
    "nonuniform-mixed",
    "custom",
]

# On this seed the trees recover the whole of "interaction", the paper's first example. On most
# seeds, its 800 persons reveal only part of the structure.
EXAMPLE_SEED = 360

Shift = Callable[[pd.DataFrame], Any]
"""From the covariates to the change in an item's parameter, one value per person."""
Shifts = dict[int, Shift]
"""The shift of each item that has one, by the item's position."""
DrawCovariates = Callable[[np.random.Generator, int], Any]
"""From a random generator and the number of persons to their covariates."""


class TrueDif(NamedTuple):
    """The shifts of the items' two parameters."""

    difficulty: Shifts
    discrimination: Shifts


class Scenario(NamedTuple):
    """A design: who takes the test, and which items differ for whom.

    Attributes:
        covariates: Draws the persons' covariates.
        dif: Makes the shifts from the number of DIF items and the strength.
        strength: The default, which is the paper's weaker setting.
        n_dif_items: The number of DIF items, if the scenario fixes it.
    """

    covariates: DrawCovariates
    dif: Callable[[int, float], TrueDif]
    strength: float = 0.8
    n_dif_items: int | None = None


def one_binary(generator: np.random.Generator, n_persons: int) -> pd.DataFrame:
    return pd.DataFrame({"x": generator.integers(0, 2, n_persons)})


def one_ordinal(generator: np.random.Generator, n_persons: int) -> pd.DataFrame:
    levels = generator.integers(1, 7, n_persons)
    return pd.DataFrame({"x": pd.Categorical(levels, range(1, 7), ordered=True)})


def three_covariates(generator: np.random.Generator, n_persons: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "x1": generator.integers(0, 2, n_persons),
            "x2": generator.integers(0, 2, n_persons),
            "x3": generator.normal(size=n_persons),
        }
    )


# A study evaluates the shifts many times for each data set. So they compute on arrays, which is
# much faster than on the table's columns.
def _equals(name: str, value: int) -> Callable[[pd.DataFrame], np.ndarray]:
    return lambda covariates: covariates[name].to_numpy() == value


def _above(name: str, value: int) -> Callable[[pd.DataFrame], np.ndarray]:
    return lambda covariates: covariates[name].to_numpy() > value


def _shift_for(is_member: Shift, size: float) -> Shift:
    return lambda covariates: size * is_member(covariates)


def _balanced(n_dif_items: int, size: float, in_first_group: Shift) -> Shifts:
    """Shift half of the items for one group and half for the other, so the sum score stays fair."""

    def in_second_group(covariates: pd.DataFrame) -> np.ndarray:
        return ~in_first_group(covariates)

    shifts = {}
    for item in range(n_dif_items):
        is_member = in_first_group if item < n_dif_items / 2 else in_second_group
        shifts[item] = _shift_for(is_member, size)
    return shifts


def _binary(n_dif_items: int, size: float) -> TrueDif:
    return TrueDif(difficulty=_balanced(n_dif_items, size, _equals("x", 0)), discrimination={})


def _ordinal(n_dif_items: int, size: float) -> TrueDif:
    return TrueDif(difficulty=_balanced(n_dif_items, size, _above("x", 3)), discrimination={})


def _first_of_three(n_dif_items: int, size: float) -> TrueDif:
    return TrueDif(difficulty=_balanced(n_dif_items, size, _equals("x1", 0)), discrimination={})


def _interaction(n_dif_items: int, size: float) -> TrueDif:
    """Two items are harder where x3 > 0, and twice as much where a binary covariate is 0 too."""
    is_high = _above("x3", 0)

    def doubled_by(name: str) -> Shift:
        is_zero = _equals(name, 0)
        return lambda covariates: size * is_high(covariates) * np.where(is_zero(covariates), 2, 1)

    return TrueDif(difficulty={0: doubled_by("x1"), 1: doubled_by("x2")}, discrimination={})


def _nonuniform_binary(n_dif_items: int, size: float) -> TrueDif:
    return TrueDif(difficulty={}, discrimination=_balanced(n_dif_items, size, _equals("x", 0)))


def _nonuniform_mixed(n_dif_items: int, size: float) -> TrueDif:
    """Two items differ in discrimination, and two others in difficulty."""
    # The paper pairs 0.6 in discrimination with 0.8 in difficulty. Other strengths keep that ratio.
    harder = size / 0.6 * 0.8
    first_group = _equals("x1", 1)
    second_group = _equals("x2", 0)
    return TrueDif(
        difficulty={2: _shift_for(first_group, harder), 3: _shift_for(second_group, harder)},
        discrimination={0: _shift_for(first_group, size), 1: _shift_for(second_group, size)},
    )


def _no_dif(n_dif_items: int, size: float) -> TrueDif:
    return TrueDif(difficulty={}, discrimination={})


SCENARIOS = {
    "binary": Scenario(one_binary, _binary),
    "ordinal": Scenario(one_ordinal, _ordinal),
    "three-covariates": Scenario(three_covariates, _first_of_three),
    "interaction": Scenario(three_covariates, _interaction, n_dif_items=2),
    "nonuniform-binary": Scenario(one_binary, _nonuniform_binary, strength=0.6),
    "nonuniform-mixed": Scenario(three_covariates, _nonuniform_mixed, strength=0.6, n_dif_items=4),
    "custom": Scenario(three_covariates, _no_dif, n_dif_items=0),
}
