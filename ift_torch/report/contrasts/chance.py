"""How many items would have moderate or large DIF by chance, given the standard errors."""

import numpy as np
import pandas as pd

from ift_torch.data.facts import SETTINGS
from ift_torch.model.ets import (
    LARGE_DIFFERENCE,
    MODERATE_DIFFERENCE,
    MODERATE_EFFECT,
    least_large_effect,
)
from ift_torch.options import Options
from ift_torch.report.contrasts import counts_and_findings


def expected_items(table: pd.DataFrame) -> tuple[float, float]:
    """The items with large DIF in some contrast, and those with moderate DIF at most.

    An item's contrasts are taken as independent, which those of one covariate are only roughly.
    """
    rows = table[table["mh_std_error"] > 0]
    large, at_least_moderate = (_items_with_any(rows, chances) for chances in _chances(rows, table))
    return large, at_least_moderate - large


def _chances(rows: pd.DataFrame, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each row without DIF, the chance of a C, and that of a B or a C."""
    from scipy.special import stdtr

    alpha = table.attrs.get(SETTINGS, {}).get("alpha", Options.alpha)
    levels = np.full(len(rows), alpha)
    if "p_adjusted" in rows:
        # Without any DIF, both adjustments pass about what Bonferroni's does.
        levels /= (
            rows.groupby(counts_and_findings.contrast_keys(rows))["item"]
            .transform("size")
            .to_numpy()
        )
    df = rows["df"].to_numpy() if "df" in rows else np.inf
    std_errors = rows["mh_std_error"].to_numpy()
    significant = counts_and_findings.margins_of(rows, 1 - levels / 2)

    moderate = np.full(len(rows), MODERATE_EFFECT)
    large = least_large_effect(counts_and_findings.margins_of(rows, 1 - alpha))
    is_ordered = rows["category"].isin(counts_and_findings.OF_ORDERED_ITEMS).to_numpy()
    if is_ordered.any():
        deltas_per_difference = _deltas_per_difference(rows[is_ordered])
        moderate[is_ordered] = MODERATE_DIFFERENCE * deltas_per_difference
        large[is_ordered] = LARGE_DIFFERENCE * deltas_per_difference

    def beyond(limits: np.ndarray) -> np.ndarray:
        return 2 * stdtr(df, -np.maximum(limits, significant) / std_errors)

    return beyond(large), beyond(moderate)


def _deltas_per_difference(rows: pd.DataFrame) -> np.ndarray:
    """The limits of ordered items are mean differences, which are nearly proportional to deltas.

    The factor depends on the item. An average row is added to its own, since they may be few.
    """
    sizes = rows[["mh_delta", "smd_sd"]].abs()
    totals = sizes.groupby(rows["item"].to_numpy()).transform("sum") + sizes.mean()
    return (totals["mh_delta"] / totals["smd_sd"]).fillna(np.inf).to_numpy()


def _items_with_any(rows: pd.DataFrame, chances: np.ndarray) -> float:
    with_none = pd.Series(1 - chances).groupby(rows["item"].to_numpy(), sort=False).prod()
    return float((1 - with_none).sum())
