"""Adaptive tests, in which the items that a person gets depend on their answers.

A right answer brings harder items there, and so fewer right answers on the rest. A sound item can
then fall as its rest score rises. But it still rises with the *level* of a person's items, which is
how well those persons do who are given the same ones.
"""

import numpy as np

# Levels correlate 0.65 or more with the persons' results in adaptive and multistage tests. With
# booklets and with omitted answers, they stay under 0.2.
LEAST_CORRELATION = 0.5
TINY = 1e-12


def correlations_with_level(points: np.ndarray) -> np.ndarray | None:
    """[items]: how each item goes with its persons' levels. None unless the test is adaptive.

    Args:
        points: [items, persons], and negative where there is no response.
    """
    if points.min() >= 0:
        return None
    items, persons = np.nonzero(points >= 0)
    responses = _standardised(points[items, persons].astype(float), items)
    results = _means(responses, persons)

    # Each half of the persons gets its levels from the other half's results, so that nobody's own
    # result can make the test seem adaptive.
    half = persons % 2
    by_item_and_half = _means(results[persons], 2 * items + half, 2 * len(points))
    levels = _means(by_item_and_half[2 * items + 1 - half], persons)

    agreement = _standardised(levels[persons], half) * _standardised(results[persons], half)
    if not len(agreement) or agreement.mean() < LEAST_CORRELATION:
        return None
    return _means(responses * _standardised(levels[persons], items), items, len(points))


def _means(values: np.ndarray, groups: np.ndarray, n_groups: int = 0) -> np.ndarray:
    sizes = np.bincount(groups, minlength=n_groups)
    return np.bincount(groups, values, n_groups) / np.maximum(sizes, 1)


def _standardised(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The values with the mean 0 and the SD 1 within each group."""
    deviations = values - _means(values, groups)[groups]
    return deviations / np.sqrt(_means(deviations**2, groups) + TINY)[groups]
