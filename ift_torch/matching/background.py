"""The groups that may have their own mean ability while the items are calibrated.

If two grades take an easy and a hard form, a calibration that assumes one population shrinks the
gap between them, and the items that link the forms then seem to have DIF. The booklet itself must
not be used for this, since in a multistage test it follows from the responses.
"""

from collections.abc import Sequence

import numpy as np

from ift_torch.data.covariates import Measured

MOST_VALUES = 6  # a number with more distinct values is taken by its quartiles
# Smaller groups share one mean. Theirs could hardly be estimated, and would hardly matter.
FEWEST_PERSONS = 20
SMALLEST_SHARE = 0.002


def background_groups(covariates: Sequence[Measured], n_persons: int) -> np.ndarray:
    """[groups, persons]: 1 for the members of each. The first group is everyone."""
    groups = [np.ones(n_persons, dtype=bool)]
    fewest = max(FEWEST_PERSONS, SMALLEST_SHARE * n_persons)
    for measured in covariates:
        levels = _levels(measured)
        large_levels = np.flatnonzero(np.bincount(levels) >= fewest)
        groups += [levels == level for level in large_levels]
    return np.array(groups, dtype=np.int8)


def _levels(measured: Measured) -> np.ndarray:
    """Each person's level, value or quartile, counted from 1. Missing values are level 0."""
    values = measured.values
    is_known = ~np.isnan(values)
    if measured.covariate.has_levels:
        return np.where(is_known, values + 1, 0).astype(np.intp)
    known = np.sort(values)[: np.count_nonzero(is_known)]
    tops = known[np.diff(known, append=np.inf) > 0]
    if len(tops) > MOST_VALUES:
        tops = np.quantile(known, [0.25, 0.5, 0.75])
    # There are so few that comparing with each is quicker than a search.
    levels = is_known.astype(np.int8)
    for top in tops:
        levels += values > top
    return levels
