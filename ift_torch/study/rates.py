"""Hit rates and false-alarm rates against a known truth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.errors import InputError, listing
from ift_torch.result import Result

ALPHAS = np.r_[0.001, 0.005, np.arange(1, 100) / 100]


def detection_rates(result: Result | pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """`tpr_item`, `fpr_item`, `tpr_item_variable` and `fpr_item_variable`.

    `result` comes from `fit` or `logistic_dif`, and `truth` is items x covariates. A rate with no cases is
    NaN. So are the last two for a logistic test, which names no covariate.
    """
    truth = _checked(result, truth)
    if isinstance(result, Result):
        return _rates(_entry_alphas(result, truth) < np.inf, truth.to_numpy())
    return _rates(result["dif"].to_numpy(dtype=bool), truth.to_numpy())


def roc_curve(
    result: Result | pd.DataFrame, truth: pd.DataFrame, alphas: Sequence[float] | None = None
) -> pd.DataFrame:
    """The detection rates at each alpha, as a table with the column `alpha` and one for each rate.

    Alpha decides where the growing stops, but not the order of the splits. So one deep fit, such as
    `fit(..., alpha=0.99)`, holds the result of every smaller alpha.
    """
    truth = _checked(result, truth)
    if isinstance(result, Result):
        options = result.options
        if (
            options["stopping"] != "global"
            or options["purify"]
            or options["min_effect"]
            or options["p_adjust"]
            or not options["n_permutations"]
        ):
            raise InputError(
                "A ROC curve needs a tested fit with stopping='global', and without purify, min_effect or p_adjust. "
                "Otherwise, fit once for each alpha."
            )
        deepest, entry = options["alpha"], _entry_alphas(result, truth)
    else:
        deepest, entry = 1.0, result["p_value"].to_numpy()
    grid = ALPHAS[deepest >= ALPHAS] if alphas is None else np.asarray(alphas, dtype=float)
    if ((grid < 0) | (grid > deepest)).any():
        raise InputError(
            f"This fit covers the alphas from 0 to {deepest:g}. For larger ones, fit with a larger alpha."
        )
    return pd.DataFrame(
        [
            {"alpha": alpha, **_rates(entry <= alpha * (1 + 1e-9), truth.to_numpy())}
            for alpha in grid
        ]
    )


def _checked(result: Any, truth: Any) -> pd.DataFrame:
    """The truth, with its rows in the order of the result's items."""
    if not isinstance(result, Result) and not {"dif", "p_value"} <= set(
        getattr(result, "columns", ())
    ):
        raise InputError("result must be what fit, screen or logistic_dif returns.")
    if not isinstance(truth, pd.DataFrame):
        raise InputError(
            "truth must be a DataFrame of items x covariates, such as simulate(...).truth."
        )
    items = (result.items if isinstance(result, Result) else result).index
    if unmatched := list(items.symmetric_difference(truth.index, sort=False)):
        raise InputError(
            f"The result and the truth differ in the items {listing(unmatched)}. Give both the same."
        )
    return truth.loc[items].astype(bool).rename(columns=str)


def _entry_alphas(result: Result, truth: pd.DataFrame) -> np.ndarray:
    """For each item and covariate, the smallest alpha at which the fit splits on it; infinite if never."""
    splits = result.splits
    if unknown := set(splits["variable"]) - set(truth.columns):
        raise InputError(
            f"The truth lacks the covariates {listing(sorted(unknown))}. Give it a column for each."
        )
    needed = (splits["p_value"].fillna(0) / splits["level"] * result.options["alpha"]).cummax()
    entry = np.full(truth.shape, np.inf)
    cells = truth.index.get_indexer(splits["item"]), truth.columns.get_indexer(splits["variable"])
    np.minimum.at(entry, cells, needed.to_numpy())
    return entry


def _rates(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    def share(flags: np.ndarray) -> float:
        return float(flags.mean()) if flags.size else math.nan

    by_variable = found.ndim == 2
    flagged, affected = found.sum(axis=1) > 0 if by_variable else found, truth.sum(axis=1) > 0
    return {
        "tpr_item": share(flagged[affected]),
        "fpr_item": share(flagged[~affected]),
        "tpr_item_variable": share(found[truth]) if by_variable else math.nan,
        "fpr_item_variable": share(found[~truth]) if by_variable else math.nan,
    }
