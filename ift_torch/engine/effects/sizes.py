"""The gap between the two sides of R splits: by their curves, and by Mantel and Haenszel's ratio.

An *event* is a response of at least some category, Y >= k. A 0/1 item has only one. The left side's
*advantage* at a score is any number that is positive where that side expects more points.
"""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import probabilities
from ift_torch.engine.odds_ratio import odds_ratio_terms

# Curves are said to cross if each is the higher one for at least this share of the leaf's persons.
CROSSING_SHARE = 0.05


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
    """The gap of each split, with the gradient that its standard error needs.

    At one score, let F_k be the mean of the sides' P(Y >= k), and g_k the gap between their
    log-odds of that event. The size is the mean of |g_k| with the weights F_k (1 - F_k), averaged
    over the persons.

    Args:
        curves: [R, 2, K]: of the left and the right side.
        scores: [R, S]: the score levels, on the scale of the curves.
        reported: [R, S]: the same levels on the user's scale, on which a crossing is given.
        persons: [R, S]: the leaf's persons at each level.
        points: [R, K]: the points of each category.
    """
    shares = persons / persons.sum(axis=1, keepdims=True)
    difference = curves[:, 0] - curves[:, 1]
    advantage = difference[:, :1] + difference[:, -1:] * scores
    if curves.shape[2] == 2:
        sizes, gradients = _binary_gaps(advantage, scores, shares)
    else:
        sizes = np.empty(len(curves))
        gradients = np.empty_like(curves)
        for split, occupied in enumerate(persons > 0):
            levels = scores[split, occupied]
            p = probabilities(curves[split], levels)
            sizes[split], gradients[split] = _cumulative_gap(p, levels, shares[split, occupied])
            # If all steps differ by the same amount, the first step's gap has the sign of the gap
            # in expected points. Otherwise that has to be worked out.
            if np.ptp(difference[split, :-1]) > 1e-9:
                advantage[split, occupied] = points[split] @ (p[0] - p[1])
    directions = _directions(advantage, reported, shares)
    return [
        Gap(size, gradient, *direction)
        for size, gradient, direction in zip(sizes.tolist(), gradients, directions, strict=True)
    ]


def mantel_haenszel(sides: np.ndarray) -> list[float | None]:
    """The log of the common odds ratio, left against right, from the sides' counts [R, 2, K, S].

    It is None where the ratio is 0 or infinite.
    """
    terms = np.stack(odds_ratio_terms(sides[:, 0], sides[:, 1]), axis=1)
    sums = terms.sum(axis=(2, 3)).tolist()
    return [
        math.log(for_left / for_right) if for_left and for_right else None
        for for_left, for_right in sums
    ]


def _binary_gaps(
    gaps: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes [R] and gradients [R, 2, 2] for 0/1 items, whose `gaps` [R, S] lie on a line."""
    signed_shares = shares * np.sign(gaps)
    sizes = (signed_shares * gaps).sum(axis=1)
    by_intercept = signed_shares.sum(axis=1)
    by_slope = (signed_shares * scores).sum(axis=1)
    by_left_curve = np.column_stack([by_intercept, by_slope])
    return sizes, np.stack([by_left_curve, -by_left_curve], axis=1)


def _cumulative_gap(
    p: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """The size and its gradient [2, K] for one split, from the sides' probabilities [2, K, S]."""
    # Each tail is summed by itself, since 1 less the other would lose the digits of a small one.
    below = p.cumsum(axis=1)[:, :-1]
    above = _summed_from_top(p)[:, 1:]
    log_odds = np.log(above) - np.log(below)
    gaps = log_odds[0] - log_odds[1]
    mean_below = below.mean(axis=0)
    mean_above = above.mean(axis=0)
    weights = mean_below * mean_above
    total_weight = weights.sum(axis=0)
    size_at_score = (weights * np.abs(gaps)).sum(axis=0) / total_weight

    # The gradient is the chain rule in three stages. First, a side's log-odds of an event moves the
    # size through that event's gap, and through its weight.
    through_gaps = np.multiply.outer([1, -1], weights * np.sign(gaps))
    through_weights = (np.abs(gaps) - size_at_score) * (mean_below - mean_above) * above * below / 2
    by_event = (through_gaps + through_weights) * shares / total_weight
    # Second, a category's probability raises the events up to it, and lowers those beyond it.
    by_category = np.zeros_like(p)
    by_category[:, 1:] += (by_event / above).cumsum(axis=1)
    by_category[:, :-1] -= _summed_from_top(by_event / below)
    # Third, the log-odds of a step multiplies the odds of every category from that step up.
    by_step = _summed_from_top(by_category * p)[:, 1:]
    by_intercepts = by_step.sum(axis=2)
    by_slope = by_step.sum(axis=1) @ scores
    return shares @ size_at_score, np.column_stack([by_intercepts, by_slope])


def _summed_from_top(values: np.ndarray) -> np.ndarray:
    """Along the second axis, the sum of each entry and all later ones."""
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def _directions(
    advantage: np.ndarray, scores: np.ndarray, shares: np.ndarray
) -> list[tuple[bool, float | None]]:
    """For each split, whether the left side is the lower, and where the curves cross if they do."""
    is_lower = (shares * advantage).sum(axis=1) < 0
    directions: list[tuple[bool, float | None]] = [(lower, None) for lower in is_lower.tolist()]
    share_ahead = (shares * (advantage > 0)).sum(axis=1)
    share_behind = (shares * (advantage < 0)).sum(axis=1)
    crosses = np.minimum(share_ahead, share_behind) >= CROSSING_SHARE
    for split in np.flatnonzero(crosses).tolist():
        occupied = shares[split] > 0
        directions[split] = _crossing(
            advantage[split, occupied], scores[split, occupied], shares[split, occupied]
        )
    return directions


def _crossing(advantage: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> tuple[bool, float]:
    """Whether the left side is the lower before the curves cross, and the score where they do."""
    is_ahead = advantage > 0
    changes = np.flatnonzero(is_ahead[:-1] != is_ahead[1:])
    # Of several changes of sign, the one that counts best parts the persons who gain from those who
    # lose: the lead of the gainers up to it differs most from their lead after it.
    lead_so_far = (shares * np.sign(advantage)).cumsum()
    before = changes[np.abs(2 * lead_so_far[changes] - lead_so_far[-1]).argmax()]
    after = before + 1
    fraction = advantage[before] / (advantage[before] - advantage[after])
    crossing = scores[before] + fraction * (scores[after] - scores[before])
    return bool(is_ahead[after]), float(crossing)
