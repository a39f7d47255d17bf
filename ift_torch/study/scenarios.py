"""The paper's simulation designs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Shift = Callable[[pd.DataFrame], Any]
"""From the covariates to the change in an item's parameter, one value per person."""
Shifts = dict[int, Shift]
DrawCovariates = Callable[[np.random.Generator, int], Any]


class Scenario(NamedTuple):
    covariates: DrawCovariates
    shifts: Callable[[int, float], tuple[Shifts, Shifts]]
    """From the number of DIF items and the strength to the shifts of difficulty and discrimination."""
    strength: float = 0.8
    n_dif_items: int | None = None  # if the scenario fixes them


def one_binary(generator: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"x": generator.integers(0, 2, n)})


def one_ordinal(generator: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"x": pd.Categorical(generator.integers(1, 7, n), range(1, 7), ordered=True)}
    )


def three_covariates(generator: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "x1": generator.integers(0, 2, n),
            "x2": generator.integers(0, 2, n),
            "x3": generator.normal(size=n),
        }
    )


def _halves(n_items: int, size: float, in_first_group: Shift) -> Shifts:
    """Half of the items are shifted for one group and half for the other, which leaves the sum score fair."""
    return {
        item: (lambda x: size * in_first_group(x))
        if 2 * item < n_items
        else (lambda x: size * ~in_first_group(x))
        for item in range(n_items)
    }


def _interaction(_: int, size: float) -> tuple[Shifts, Shifts]:
    return {
        0: lambda x: size * (x["x3"] > 0) * (1 + (x["x1"] == 0)),
        1: lambda x: size * (x["x3"] > 0) * (1 + (x["x2"] == 0)),
    }, {}


def _mixed(_: int, size: float) -> tuple[Shifts, Shifts]:
    # The paper pairs 0.6 in discrimination with 0.8 in difficulty. Other strengths keep that ratio.
    difficulty = size / 0.6 * 0.8
    return (
        {2: lambda x: difficulty * (x["x1"] == 1), 3: lambda x: difficulty * (x["x2"] == 0)},
        {0: lambda x: size * (x["x1"] == 1), 1: lambda x: size * (x["x2"] == 0)},
    )


SCENARIOS = {
    "binary": Scenario(one_binary, lambda n, size: (_halves(n, size, lambda x: x["x"] == 0), {})),
    "ordinal": Scenario(
        one_ordinal, lambda n, size: (_halves(n, size, lambda x: x["x"].astype(int) > 3), {})
    ),
    "three-covariates": Scenario(
        three_covariates, lambda n, size: (_halves(n, size, lambda x: x["x1"] == 0), {})
    ),
    "interaction": Scenario(three_covariates, _interaction, n_dif_items=2),
    "nonuniform-binary": Scenario(
        one_binary, lambda n, size: ({}, _halves(n, size, lambda x: x["x"] == 0)), 0.6
    ),
    "nonuniform-mixed": Scenario(three_covariates, _mixed, 0.6, n_dif_items=4),
    "custom": Scenario(three_covariates, lambda n, size: ({}, {}), n_dif_items=0),
}
