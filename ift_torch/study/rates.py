"""Hit rates and false-alarm rates against a known truth.

A study asks for the rates of thousands of fits, and a result's tables take almost as long to build
as a small fit. So the splits are read from the result's record, and all the work is on arrays.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError, listing
from ift_torch.model.record import Record
from ift_torch.options import Options
from ift_torch.result import Result

ALPHAS = np.r_[0.001, 0.005, np.arange(1, 100) / 100]
# A p-value that equals its level passes, and must still pass after the rounding in a division.
ROUNDING_ALLOWANCE = 1 + 1e-9


def detection_rates(result: Result | pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """Find how much of the true DIF was flagged, and how much else.

    Args:
        result: What `fit`, `screen` or `logistic_dif` returned.
        truth: Items x covariates: whether the item has DIF in the covariate.

    Returns:
        The true and false positive rates over the items, `tpr_item` and `fpr_item`, and over the
        pairs of an item and a covariate, `tpr_item_variable` and `fpr_item_variable`. A rate with
        no cases is NaN. So are the last two for a logistic test, which names no covariate.

    Raises:
        InputError: If the result and the truth differ in their items or covariates.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", strength=2, discrimination=(1, 1))
        >>> result = ift.fit(data.responses, data.covariates)
        >>> ift.detection_rates(result, data.truth)["tpr_item"]
        1.0
    """
    has_dif = _aligned_truth(result, truth)
    if isinstance(result, Result):
        is_found = np.isfinite(_smallest_alphas(result._record, truth.columns))
    else:
        is_found = result["dif"].to_numpy(dtype=bool)
    return _rates(is_found, has_dif)


def roc_curve(
    result: Result | pd.DataFrame, truth: pd.DataFrame, alphas: Sequence[float] | None = None
) -> pd.DataFrame:
    """Find the detection rates at many alphas, from one fit.

    Alpha decides where the growing stops, but not the order of the splits. So one deep fit, such as
    `fit(..., alpha=0.99)`, holds the result of every smaller alpha.

    Args:
        result: What `fit` or `logistic_dif` returned.
        truth: Items x covariates: whether the item has DIF in the covariate.
        alphas: By default 0.001, 0.005 and every hundredth, up to the fit's own alpha.

    Returns:
        One row per alpha, with the column `alpha` and one for each rate of `detection_rates`.

    Raises:
        InputError: If the fit does not hold the results of these alphas, or the truth is not its.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", 400, 10, dif_share=0.2)
        >>> result = ift.fit(data.responses, data.covariates, alpha=0.5)
        >>> ift.roc_curve(result, data.truth, [0.01, 0.1, 0.5]).shape
        (3, 5)
    """
    return pd.DataFrame(rates_by_alpha(result, truth, alphas))


def rates_by_alpha(
    result: Result | pd.DataFrame, truth: pd.DataFrame, alphas: Sequence[float] | None
) -> list[dict[str, float]]:
    """The rows of `roc_curve`."""
    has_dif = _aligned_truth(result, truth)
    if isinstance(result, Result):
        _check_holds_smaller_alphas(result._record.options)
        largest_alpha = result._record.options.alpha
        found_from = _smallest_alphas(result._record, truth.columns)
    else:
        largest_alpha = 1.0
        found_from = result["p_value"].to_numpy()

    grid = ALPHAS[largest_alpha >= ALPHAS] if alphas is None else np.asarray(alphas, dtype=float)
    if (grid < 0).any() or (grid > largest_alpha).any():
        raise InputError(
            f"This fit covers the alphas from 0 to {largest_alpha:g}. For larger ones, fit with a "
            "larger alpha."
        )
    rows = []
    for alpha in grid.tolist():
        is_found = found_from <= alpha * ROUNDING_ALLOWANCE
        rows.append({"alpha": alpha, **_rates(is_found, has_dif)})
    return rows


def _check_holds_smaller_alphas(options: Options) -> None:
    """Refuse a fit in which alpha does more than end one sequence of tested splits."""
    is_one_sequence = options.stopping == "global" and not options.purify and options.kind != "both"
    is_revised = options.min_effect or options.p_adjust
    if is_revised or not is_one_sequence or not options.n_permutations:
        raise InputError(
            Message(
                "A ROC curve needs a tested fit with ",
                Remedy("stopping", "global"),
                ", one of the paper's three kinds, and no purify, min_effect, p_adjust or "
                "until_decided. Otherwise, fit once for each alpha.",
            )
        )


def _aligned_truth(result: Any, truth: Any) -> np.ndarray:
    """The truth as [items, covariates], with its rows in the order of the result's items."""
    items = _item_names(result)
    if not isinstance(truth, pd.DataFrame):
        raise InputError(
            "truth must be a DataFrame of items x covariates, such as a simulation's truth."
        )
    if truth.index.tolist() != items:
        unmatched = pd.Index(items).symmetric_difference(truth.index, sort=False)
        if len(unmatched) > 0:
            raise InputError(
                f"The result and the truth differ in the items {listing(unmatched)}. Give both "
                "the same."
            )
        truth = truth.loc[items]
    return truth.to_numpy(dtype=bool)


def _item_names(result: Any) -> list[str | int]:
    if isinstance(result, Result):
        return [item.name for item in result._record.items]
    if {"dif", "p_value"} <= set(getattr(result, "columns", ())):
        return result.index.tolist()
    raise InputError("result must be what fit, screen or logistic_dif returns.")


def _smallest_alphas(record: Record, covariates: pd.Index) -> np.ndarray:
    """[items, covariates]: the smallest alpha at which the fit has such a split, or infinity."""
    column_of = {str(name): column for column, name in enumerate(covariates)}
    splits = [split for split in record.tried_splits if split.accepted]
    variables = [str(record.covariates[split.rule.covariate].name) for split in splits]
    unknown = set(variables) - set(column_of)
    if unknown:
        raise InputError(
            f"The truth lacks the covariates {listing(sorted(unknown))}. Give it a column for each."
        )

    smallest = np.full((len(record.items), len(covariates)), np.inf)
    needed = 0.0
    for split, variable in zip(splits, variables, strict=True):
        # A test's level is a fixed share of alpha, which gives the alpha at which it just passes.
        # The split is only reached if all earlier ones pass too, so the largest so far counts.
        if split.p_value is not None:
            needed = max(needed, split.p_value / split.level * record.options.alpha)
        cell = (split.item, column_of[variable])
        smallest[cell] = min(smallest[cell], needed)
    return smallest


def _rates(is_found: np.ndarray, has_dif: np.ndarray) -> dict[str, float]:
    """`is_found` is [items, covariates], or [items] for a test that names no covariate."""
    names_covariates = is_found.ndim == 2
    item_is_found = is_found.sum(axis=1) > 0 if names_covariates else is_found
    item_has_dif = has_dif.sum(axis=1) > 0
    return {
        "tpr_item": _share(item_is_found[item_has_dif]),
        "fpr_item": _share(item_is_found[~item_has_dif]),
        "tpr_item_variable": _share(is_found[has_dif]) if names_covariates else math.nan,
        "fpr_item_variable": _share(is_found[~has_dif]) if names_covariates else math.nan,
    }


def _share(flags: np.ndarray) -> float:
    if flags.size == 0:
        return math.nan
    return int(np.count_nonzero(flags)) / flags.size
