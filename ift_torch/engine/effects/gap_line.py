"""The gap between two sides with curves of their own, as a line: shift + tilt z.

z is the matching score, standardised under the weights p (1 - p), which say how much each person
tells about the gap. The estimates of the shift and the tilt are then uncorrelated and equally
precise, so each can be shrunk by itself. Where the sides differ in their scores, those two
properties define the centre and the unit of z.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import probabilities
from ift_torch.engine.fitting.estimate import Estimate


class GapLine(NamedTuple):
    """The effect of `sizes.py` is about the sum of `weights` times |shift + tilt z|.

    Attributes:
        rows: [2, P]: the shift and the tilt in logits, as combinations of the coefficients.
        z: [S]: at each level of the score that the leaf has.
        weights: [S]: they add up to 1.
    """

    rows: np.ndarray
    z: np.ndarray
    weights: np.ndarray


def gap_line(estimate: Estimate, sides: list[int]) -> GapLine | None:
    """For the two subgroups `sides`, which share their steps. None if they share their slope."""
    table = estimate.table
    left, right = table.layout[sides]
    by_intercept = (left - right)[0]
    by_slope = (left - right)[-1]
    of_intercept = by_intercept @ estimate.whitener
    of_slope = by_slope @ estimate.whitener
    if not of_slope.any():
        return None
    centre = -(of_intercept @ of_slope) / (of_slope @ of_slope)
    unit = np.linalg.norm(of_intercept + centre * of_slope) / np.linalg.norm(of_slope)

    persons = table.counts[sides].sum(axis=(0, 1))
    scores = table.scores[persons > 0]
    shares = persons[persons > 0] / persons.sum()
    weights = shares * _gap_per_step(estimate.curves[sides].mean(axis=0), scores)
    rows = np.array([by_intercept + centre * by_slope, unit * by_slope])
    return GapLine(rows * weights.sum(), (scores - centre) / unit, weights / weights.sum())


def _gap_per_step(curve: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """[S]: the effect of a small shift of all steps, over that shift. It is 1 for a 0/1 item."""
    (p,) = probabilities(curve[None], scores)
    below = p.cumsum(axis=0)[:-1]
    above = p[::-1].cumsum(axis=0)[::-1][1:]
    # The response's variance is the sum of all covariances between the events Y >= k. Written so,
    # it keeps its digits where one category is nearly certain.
    of_events = (below * above).sum(axis=0)
    between_events = (below.cumsum(axis=0)[:-1] * above[1:]).sum(axis=0)
    return 1 + 2 * between_events / of_events
