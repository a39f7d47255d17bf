"""Columns among the items that were computed from the others, such as a total or a pass mark.

Such a column leaves no trace in the residuals, since the total accounts for all of it. But it
counts the other items twice in the score, and it inherits their DIF.
"""

from collections.abc import Collection

import numpy as np

# No real item comes near this: even a very steep one leaves a tenth of its variance unexplained.
UNEXPLAINED_SHARE = 0.02

FEWEST_WHO_DIFFER = 25
PERSONS_PER_TERM = 10


def computed_items(responses: np.ndarray, duplicates: Collection[int] = ()) -> list[int]:
    """The rows of `responses` [items, persons] that the others determine.

    The `duplicates` are known to repeat another item, and are not named a second time.
    """
    points = responses[:, responses.min(axis=0) >= 0]
    if len(points) < 3 or points.shape[1] < 2 * FEWEST_WHO_DIFFER:
        return []
    varied = [
        item
        for item, row in enumerate(points)
        if len(row) - np.bincount(row).max() >= FEWEST_WHO_DIFFER and item not in duplicates
    ]
    totals = points.sum(axis=0, dtype=np.intp)
    found = [item for item in varied if _follows_from(totals - points[item], points[item])]
    others = [item for item in varied if item not in found]
    found += [others[position] for position in _weighted_sums(points[others])]
    return sorted(found)


def _follows_from(rest: np.ndarray, points: np.ndarray) -> bool:
    """Whether the total of the other items fixes the points, as it does a rounded mean."""
    sizes = np.bincount(rest)
    is_used = sizes > 0
    n_free = len(points) - np.count_nonzero(is_used)
    if n_free < len(points) / 2:
        return False
    points = points.astype(float)
    explained = np.bincount(rest, points)[is_used] ** 2 / sizes[is_used]
    variance_within = (points @ points - explained.sum()) / n_free
    return bool(variance_within < UNEXPLAINED_SHARE * points.var())


def _weighted_sums(points: np.ndarray) -> list[int]:
    """The rows that are linear in some others, as the total of a subscale is in its items."""
    n_items, n_persons = points.shape
    if n_items < 3 or n_persons < PERSONS_PER_TERM * n_items:
        return []
    covariance = np.cov(points)
    remaining = list(range(n_items))
    found = []
    while len(remaining) >= 3:
        block = covariance[np.ix_(remaining, remaining)]
        variances = block.diagonal()
        # The diagonal of the inverse is one over the variance that the others leave unexplained.
        precision = np.linalg.inv(block + 1e-9 * np.diag(variances)).diagonal()
        is_determined = 1 / precision < UNEXPLAINED_SHARE * variances
        if not is_determined.any():
            break
        # A total and its parts all determine each other. The total is the one that varies most.
        found.append(remaining.pop(int((variances * is_determined).argmax())))
    return found
