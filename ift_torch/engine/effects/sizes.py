"""The gap between the two sides of R splits: by their fitted curves, and by Mantel and Haenszel's odds ratio."""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import probabilities

CROSSING_SHARE = (
    0.05  # curves cross if at least this share of the leaf lies on each side of the point
)


class Gap(NamedTuple):
    """How far apart two curves are, and which is the lower."""

    size: float  # in logits
    gradient: np.ndarray  # [2, K]: of the size, by the left and the right curve
    left_is_lower: bool  # below the crossing, if there is one
    crossing: float | None


def gaps_between(
    curves: np.ndarray,
    scores: np.ndarray,
    reported: np.ndarray,
    persons: np.ndarray,
    points: np.ndarray,
) -> list[Gap]:
    """For left and right curves [R, 2, K], over leaves with `persons` [R, S] at the `scores` [R, S].

    At one score, let F_k be the mean of the sides' P(Y >= k), and g_k the gap between their log-odds of that
    event. The size is the mean of |g_k| with the weights F_k (1 - F_k), averaged over the persons. A crossing is
    given on the scale of the `reported` scores [R, S].
    """
    shares = persons / persons.sum(axis=1, keepdims=True)
    difference = curves[:, 0] - curves[:, 1]
    advantage = difference[:, :1] + difference[:, -1:] * scores
    if curves.shape[2] == 2:  # one event, whose gap is the difference of two lines
        signs = shares * np.sign(advantage)
        sizes = (signs * advantage).sum(axis=1)
        by_left_curve = np.column_stack([signs.sum(axis=1), (signs * scores).sum(axis=1)])
        gradients = np.stack([by_left_curve, -by_left_curve], axis=1)
    else:
        sizes, gradients = np.empty(len(curves)), np.empty_like(curves)
        for row, occupied in enumerate(persons > 0):
            p = probabilities(curves[row], scores[row, occupied])
            sizes[row], gradients[row] = _cumulative_gap(
                p, scores[row, occupied], shares[row, occupied]
            )
            # With the same steps on both sides, the line above already has the sign of the gap in expected points.
            if np.ptp(difference[row, :-1]) > 1e-9:
                advantage[row, occupied] = points[row] @ (p[0] - p[1])
    directions = _directions(advantage, reported, shares)
    return [
        Gap(size, gradient, *own)
        for size, gradient, own in zip(sizes.tolist(), gradients, directions, strict=True)
    ]


def mantel_haenszel(sides: np.ndarray) -> list[float | None]:
    """The log of the common odds ratio of the left side against the right, from their counts [R, 2, K, S].

    With more than two categories it is Liu and Agresti's (1996) ratio, which sums over the ways to cut them in two.
    """
    below = sides.cumsum(axis=2)[:, :, :-1]
    above = sides[:, :, ::-1].cumsum(axis=2)[:, :, -2::-1]
    persons = np.maximum(sides.sum(axis=(1, 2), keepdims=True), 1e-100)
    odds = (above * below[:, ::-1] / persons).sum(axis=(2, 3)).tolist()
    return [
        math.log(in_favour / against) if in_favour and against else None
        for in_favour, against in odds
    ]


def _cumulative_gap(
    p: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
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


def _directions(
    advantage: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> list[tuple[bool, float | None]]:
    """Whether the left side is lower, and where the curves cross, from the left side's `advantage` at each score."""
    is_lower = (shares * advantage).sum(axis=1) < 0
    directions: list[tuple[bool, float | None]] = [(each, None) for each in is_lower.tolist()]
    ahead, behind = (shares * (advantage > 0)).sum(axis=1), (shares * (advantage < 0)).sum(axis=1)
    for row in np.flatnonzero(np.minimum(ahead, behind) >= CROSSING_SHARE).tolist():
        occupied = shares[row] > 0
        directions[row] = _crossing(
            advantage[row, occupied], scores[row, occupied], shares[row, occupied]
        )
    return directions


def _crossing(advantage: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> tuple[bool, float]:
    """Of several changes of sign, take the one that best parts the persons."""
    lead = (shares * np.sign(advantage)).cumsum()
    changes = np.flatnonzero((advantage[:-1] > 0) != (advantage[1:] > 0))
    last = changes[np.abs(2 * lead[changes] - lead[-1]).argmax()]
    share = advantage[last] / (advantage[last] - advantage[last + 1])
    return bool(advantage[last + 1] > 0), float(
        scores[last] + share * (scores[last + 1] - scores[last])
    )
