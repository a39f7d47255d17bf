"""The sizes of first splits as the scan has already fitted them, which is without weights.

No flag depends on these. They only tell a user what a plainer analysis would have seen.
"""

from collections.abc import Sequence

import numpy as np

from ift_torch.engine.effects.sizes import gaps_between
from ift_torch.model.ets import DELTA_PER_LOGIT
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import PLAINLY_FINITE
from ift_torch.trees.item import PERSONS
from ift_torch.trees.prepared import PreparedSample

SizeByPair = dict[tuple[int, int], float]  # by item and covariate, in delta units


def scanned_sizes(prepared: PreparedSample, at_roots: Sequence[Candidate]) -> SizeByPair:
    """For the uniform splits whose effect is finite."""
    if prepared.options.kind == "dif":
        # There an effect is measured with a slope for each side, which the scan does not fit.
        return {}
    sizes = {}
    for candidate in at_roots:
        curves, shift = candidate.scanned_curves()
        if candidate.component == "intercept" and 0 < np.abs(shift).max() < PLAINLY_FINITE:
            points = prepared.sample.categories[candidate.item]
            in_logits = _gap(candidate, curves[0], shift, points)
            sizes[candidate.item, candidate.covariate] = DELTA_PER_LOGIT * in_logits
    return sizes


def _gap(
    candidate: Candidate, right: np.ndarray, shift: np.ndarray, points: tuple[int, ...]
) -> float:
    if len(points) == 2:
        return abs(float(shift[0]))
    partition = candidate.model.partition
    (gap,) = gaps_between(
        curves=np.array([[right + shift, right]]),
        scores=partition.scores[None],
        reported=partition.scores[None],
        persons=partition.counts[PERSONS].sum(axis=1),
        points=np.array([points]),
    )
    return gap.size
