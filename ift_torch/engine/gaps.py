"""The gap between the two sides of a split: by their fitted curves, and by Mantel and Haenszel's odds ratio."""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.engine.count_table import probabilities

CROSSING_SHARE = 0.05  # curves cross if at least this share of the leaf lies on each side of the point


class Gap(NamedTuple):
    size: float  # in logits
    gradient: np.ndarray  # [2, K]: of the size, by the left and the right curve
    left_is_lower: bool  # below the crossing, if there is one
    crossing: float | None


def gap_between(curves: np.ndarray, scores: np.ndarray, persons: np.ndarray, points: np.ndarray) -> Gap:
    """For the left and the right curve [2, K], over a leaf with `persons` [S] at the `scores` [S].

    At one score, let F_k be the mean of the sides' P(Y >= k), and g_k the gap between their log-odds of that
    event. The size is the mean of |g_k| with the weights F_k (1 - F_k), averaged over the persons.
    """
    occupied = persons > 0
    scores, shares = scores[occupied], persons[occupied] / persons.sum()
    difference = curves[0] - curves[1]
    advantage = difference[0] + difference[-1] * scores
    if len(difference) == 2:  # one event, whose gap is the difference of two lines
        signs = shares * np.sign(advantage)
        size, gradient = signs @ advantage, np.outer([1, -1], [signs.sum(), signs @ scores])
    else:
        p = probabilities(curves, scores)
        size, gradient = _cumulative_gap(p, scores, shares)
        # With the same steps on both sides, the line above already has the sign of the gap in expected points.
        if np.ptp(difference[:-1]) > 1e-9:
            advantage = points @ (p[0] - p[1])
    return Gap(float(size), gradient, *_direction(advantage, scores, shares))


def mantel_haenszel(sides: np.ndarray) -> float | None:
    """The log of the common odds ratio of the left side against the right, from their counts [2, K, S].

    With more than two categories it is Liu and Agresti's (1996) ratio, which sums over the ways to cut them in two.
    """
    totals = sides.sum(axis=1, keepdims=True)
    below = sides.cumsum(axis=1)[:, :-1]
    above = sides[:, ::-1].cumsum(axis=1)[:, -2::-1]
    persons = np.maximum(totals[0] + totals[1], 1e-100)
    in_favour, against = (above * below[::-1] / persons).sum(axis=(1, 2)).tolist()
    return math.log(in_favour / against) if in_favour and against else None


def _cumulative_gap(p: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    below, above = p.cumsum(axis=1)[:, :-1], _from_top(p)[:, 1:]
    log_odds = np.log(above) - np.log(below)
    gaps = log_odds[0] - log_odds[1]
    mean_below, mean_above = below.mean(axis=0), above.mean(axis=0)
    weights = mean_below * mean_above
    total = weights.sum(axis=0)
    by_score = (weights * np.abs(gaps)).sum(axis=0) / total

    # The chain rule, back through the events' log-odds and the categories' to the adjacent ones.
    through_gaps = np.multiply.outer([1, -1], weights * np.sign(gaps))
    through_weights = (np.abs(gaps) - by_score) * (mean_below - mean_above) * above * below / 2
    by_event = (through_gaps + through_weights) * shares / total
    by_category = np.zeros_like(p)
    by_category[:, 1:] += (by_event / above).cumsum(axis=1)
    by_category[:, :-1] -= _from_top(by_event / below)
    by_step = _from_top(by_category * p)[:, 1:]
    return shares @ by_score, np.column_stack([by_step.sum(axis=2), by_step.sum(axis=1) @ scores])


def _from_top(values: np.ndarray) -> np.ndarray:
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def _direction(advantage: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> tuple[bool, float | None]:
    """Whether the left side is lower, and where the curves cross, from the left side's `advantage` at each score."""
    if min(shares @ (advantage > 0), shares @ (advantage < 0)) < CROSSING_SHARE:
        return bool(shares @ advantage < 0), None
    # Of several changes of sign, take the one that best parts the persons.
    lead = (shares * np.sign(advantage)).cumsum()
    changes = np.flatnonzero((advantage[:-1] > 0) != (advantage[1:] > 0))
    last = changes[np.abs(2 * lead[changes] - lead[-1]).argmax()]
    share = advantage[last] / (advantage[last] - advantage[last + 1])
    return bool(advantage[last + 1] > 0), float(scores[last] + share * (scores[last + 1] - scores[last]))
