"""Error rates over a whole test."""

import numpy as np


def adjusted(p_values: np.ndarray, method: str | None) -> np.ndarray:
    """By Holm or by Benjamini and Hochberg, over the p-values that are not NaN."""
    if method is None:
        return p_values
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    ascending, rank = p_values[order], np.arange(1, len(order) + 1)
    result = p_values.copy()
    if method == "holm":
        result[order] = np.maximum.accumulate(ascending * rank[::-1])
    else:
        result[order] = np.minimum.accumulate((ascending * len(order) / rank)[::-1])[::-1]
    return np.minimum(result, 1)
