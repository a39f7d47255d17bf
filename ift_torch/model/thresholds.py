"""How precisely the data place the threshold of a split."""

import numpy as np

HANSEN_95 = 7.35  # the 95% point of the likelihood ratio for a threshold (Hansen 2000)


def plausible_range(
    thresholds: np.ndarray,
    statistics: np.ndarray,
    inflation: float = 1.0,
    is_continuous: bool = True,
) -> tuple[float, float]:
    """The range of the thresholds that fit nearly as well as the best one.

    Args:
        thresholds: Of each cut that was tried. Two cuts share a threshold if they differ only in
            where the missing values go.
        statistics: The likelihood-ratio statistic of each cut.
        inflation: By how much the sampling design inflates those statistics.
        is_continuous: Whether there are values between the thresholds. Levels have none.
    """
    fits_well = statistics >= statistics.max() - HANSEN_95 * inflation
    plausible = thresholds[fits_well]
    if not is_continuous:
        return plausible.min(), plausible.max()
    candidates = np.unique(thresholds)
    lowest, highest = np.searchsorted(candidates, [plausible.min(), plausible.max()])
    # The true threshold may lie between two candidates, so the range reaches one further each way.
    before = max(lowest - 1, 0)
    after = min(highest + 1, len(candidates) - 1)
    return candidates[before], candidates[after]
