"""From the statistics of some contrasts to the table's columns, with the categories of ETS."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr, stdtrit

from ift_torch.data.few_clusters import Freedom
from ift_torch.engine.contrasts.compare import Statistics
from ift_torch.model.adjust import adjusted
from ift_torch.model.ets import (
    DELTA_PER_LOGIT,
    LARGE_DIFFERENCE,
    MODERATE_DIFFERENCE,
    MODERATE_EFFECT,
    least_large_effect,
)

TOO_FEW = "too few"
MODERATE_ODDS_RATIO = math.exp(MODERATE_EFFECT / DELTA_PER_LOGIT)

Columns = dict[str, np.ndarray]


def graded(
    found: Statistics,
    freedom: Freedom | None,
    points: list[tuple[int, ...]],
    alpha: float,
    min_group: int,
) -> Columns:
    """The table's columns, each [items, F], for items with these `points`.

    `freedom` is None unless there are clusters or replicates.
    """
    is_binary = np.array([[len(of_item) == 2] for of_item in points])
    ranges = np.array([[of_item[-1] - of_item[0]] for of_item in points])
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = _estimates(found, freedom, ranges)
        by_odds = _by_odds_ratio(columns, found.z_over_limit, alpha)
    categories = np.where(is_binary, by_odds, _by_mean_difference(columns, alpha))

    is_small = np.minimum(found.n_focal, found.n_reference) < min_group
    # The ratio is NaN if no stratum has persons of both groups who answer differently.
    is_too_few = is_small | np.isnan(found.log_odds_ratio)
    return {
        "n_focal": found.n_focal.astype(int),
        "n_reference": found.n_reference.astype(int),
        **{name: np.where(is_too_few, np.nan, column) for name, column in columns.items()},
        "category": np.where(is_too_few, TOO_FEW, categories).astype(object),
    }


def adjust(columns: Columns, method: str, alpha: float) -> None:
    """Add `p_adjusted`, over the items of each contrast. What it does not pass is negligible."""
    by_contrast = [adjusted(p_values, method) for p_values in columns["p_value"].T]
    columns["p_adjusted"] = np.column_stack(by_contrast)
    categories = columns["category"]
    for cell in zip(*np.nonzero(columns["p_adjusted"] > alpha), strict=True):
        categories[cell] = "A" * len(categories[cell].rstrip("+-"))


def _estimates(found: Statistics, freedom: Freedom | None, ranges: np.ndarray) -> Columns:
    is_finite = np.isfinite(found.log_odds_ratio)
    of_design = found.design_variance * (1 if freedom is None else freedom.inflation)
    # A design's own variance is noisy in a small group, so the model's is its floor.
    variance = np.where(is_finite, np.fmax(found.model_variance, of_design), np.nan)
    df = np.full(variance.shape, np.inf)
    if freedom is not None:
        # What the floor adds is known for sure, so Satterthwaite's rule raises the freedom.
        df = freedom.df * (variance / of_design) ** 2
    # An infinite ratio has no Wald test, and keeps Mantel's.
    is_wald = is_finite & ~np.isnan(of_design)
    wald = np.abs(found.log_odds_ratio) / np.sqrt(variance)
    return {
        "mh_delta": DELTA_PER_LOGIT * found.log_odds_ratio,
        "mh_std_error": DELTA_PER_LOGIT * np.sqrt(variance),
        "p_value": np.where(is_wald, 2 * stdtr(df, -wald), chdtrc(1, found.mantel)),
        "smd": found.mean_difference,
        "smd_sd": found.mean_difference / found.item_sd,
        "rmsd": found.curve_distance / ranges,
        "rmsd_pooled": found.pooled_distance / ranges,
        "md_pooled": found.pooled_difference / ranges,
        "df": df,
        "score_gap": found.score_gap,
    }


def _by_odds_ratio(columns: Columns, z_if_infinite: np.ndarray, alpha: float) -> np.ndarray:
    size = np.abs(columns["mh_delta"])
    margin = stdtrit(columns["df"], 1 - alpha) * columns["mh_std_error"]
    is_large = np.where(
        np.isinf(size), z_if_infinite > ndtri(1 - alpha), size >= least_large_effect(margin)
    )
    is_negligible = (columns["p_value"] > alpha) | (size < MODERATE_EFFECT)
    return _letters(("A", "B", "C"), is_negligible, is_large, columns["mh_delta"])


def _by_mean_difference(columns: Columns, alpha: float) -> np.ndarray:
    size = np.abs(columns["smd_sd"])
    is_negligible = (columns["p_value"] > alpha) | (size <= MODERATE_DIFFERENCE)
    return _letters(("AA", "BB", "CC"), is_negligible, size > LARGE_DIFFERENCE, columns["smd_sd"])


def _letters(
    letters: tuple[str, str, str], is_negligible: Any, is_large: Any, signed: np.ndarray
) -> np.ndarray:
    negligible, moderate, large = letters
    with_sign = np.char.add(np.where(is_large, large, moderate), np.where(signed < 0, "-", "+"))
    return np.where(is_negligible, negligible, with_sign)
