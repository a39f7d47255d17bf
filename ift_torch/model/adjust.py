"""Error rates over a whole test."""

import numpy as np


def adjusted(p_values: np.ndarray, method: str | None) -> np.ndarray:
    """P-values adjusted by Holm ("holm") or by Benjamini and Hochberg ("bh").

    A NaN stands for an item that was not tested. It stays NaN, and does not count as a test.
    """
    if method is None:
        return p_values
    n_tests = np.count_nonzero(~np.isnan(p_values))
    order = np.argsort(p_values)[:n_tests]  # NaN sorts last
    ascending = p_values[order]
    rank = np.arange(1, n_tests + 1)
    result = p_values.copy()
    # The running maximum or minimum keeps the adjusted values in the order of the raw ones.
    if method == "holm":
        result[order] = np.maximum.accumulate(ascending * rank[::-1])
    else:
        scaled = ascending * n_tests / rank
        result[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(result, 1)
