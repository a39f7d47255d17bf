"""Where a threshold lies."""

import numpy as np

HANSEN_95 = 7.35  # the 95% point of the likelihood ratio for a threshold (Hansen 2000)


def plausible_range(
    thresholds: np.ndarray, statistics: np.ndarray, inflation: float = 1.0
) -> tuple[float, float]:
    """From the candidate before the lowest that fits nearly as well as the best, to the one after the highest."""
    candidates, near = (
        np.unique(thresholds),
        thresholds[statistics >= statistics.max() - HANSEN_95 * inflation],
    )
    lowest, highest = np.searchsorted(candidates, [near.min(), near.max()])
    return candidates[max(lowest - 1, 0)], candidates[min(highest + 1, len(candidates) - 1)]
