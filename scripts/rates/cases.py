"""What the tables of `error_rates.py` are made of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift

SHARED = Path(__file__).parents[3] / "shared"  # real files, which are not distributed
DELTA_PER_LOGIT = 2.35
# With these options every item gets a verdict of its own, at the level alpha.
EVERY_ITEM: dict[str, Any] = {"stopping": "item", "early_stop": True}

Rates = dict[str, float]
Design = Callable[..., ift.Simulation]


@dataclass(frozen=True)
class Case:
    """One row of a table.

    Attributes:
        run: Takes a seed, and gives one data set's rates, or a row of them for each of its flags.
            NaN stands where a rate does not apply. The table shows each column's mean.
    """

    design: str
    method: str
    n_data_sets: int
    run: Callable[[int], Rates | list[Rates]]

    def with_at_most(self, n_data_sets: int) -> "Case":
        return replace(self, n_data_sets=min(self.n_data_sets, n_data_sets))


def hits_and_alarms(result: ift.Result, truth: pd.DataFrame) -> Rates:
    """A hit is a split on a covariate that matters. A false alarm is any flag on a clean item."""
    found = ift.detection_rates(result, truth)
    return {"Hit rate": found["tpr_item_variable"], "False alarms": found["fpr_item"]}


def rates(design: Design, function: str, seed: int, **options: Any) -> Rates:
    """The hits and false alarms of `ift.fit` or `ift.screen` on one data set."""
    data = design(seed=seed)
    result = getattr(ift, function)(data.responses, data.covariates, seed=seed, **options)
    return hits_and_alarms(result, data.truth)


def signed_effects(result: ift.Result) -> pd.DataFrame:
    """The table of effects, with `signed` positive where the left side does better."""
    effects = result.effects.set_index(["item", "variable"])
    signs = np.where(effects["harder_for"] == effects["left"], -1, 1)
    return effects.assign(signed=effects["effect"] * signs)


def among(is_counted: bool, outcome: bool) -> float:
    """A row's entry for the share of some outcome among the rows that count."""
    return float(outcome) if is_counted else np.nan
