"""What the tables of `error_rates.py` are made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ift_torch as ift

Rates = dict[str, float]


class Case(NamedTuple):
    """`run` takes a seed. It gives one data set's rates, or one row of them for each of its flags."""

    design: str
    method: str
    n_data_sets: int
    run: Callable[[int], Rates | list[Rates]]


def hits_and_alarms(result: ift.Result, truth: pd.DataFrame) -> Rates:
    """A hit is a split on a covariate that truly matters. A false alarm is any flag on a clean item."""
    found = ift.detection_rates(result, truth)
    return {"Hit rate": found["tpr_item_variable"], "False alarms": found["fpr_item"]}


def rates(make: Callable[..., ift.Simulation], function: str, seed: int, **options: Any) -> Rates:
    data = make(seed=seed)
    return hits_and_alarms(
        getattr(ift, function)(data.responses, data.covariates, seed=seed, **options), data.truth
    )


def signed_effects(result: ift.Result) -> pd.DataFrame:
    effects = result.effects.set_index(["item", "variable"])
    return effects.assign(
        signed=effects["effect"] * np.where(effects["harder_for"] == effects["left"], -1, 1)
    )
