"""Mantel and Haenszel's odds ratio, Mantel's test and the standardised mean difference.

A table has K response categories and T strata of the score. `points` is [..., K, 1].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ift_torch.engine.odds_ratio import TINY, below_and_above, odds_ratio_terms


class GroupPair(NamedTuple):
    """The two tables [..., K, T] of each comparison."""

    focal: Tensor
    reference: Tensor

    def stratum_sizes(self) -> Tensor:
        """[..., 1, T]."""
        return (self.focal + self.reference).sum(-2, keepdim=True).clamp(min=TINY)


def log_odds_ratio(sides: GroupPair) -> Tensor:
    """The log of the common odds ratio, which is positive where the focal group does better.

    Set each focal person beside each reference person of the same stratum. The ratio is that of the
    focal persons' lead to the reference persons' lead, both counted in categories and divided by
    the stratum's size. That is Liu and Agresti's (1996) ratio, and for 0/1 items Mantel and
    Haenszel's. It is infinite if only one side ever leads, and NaN if neither does.
    """
    focal_lead, reference_lead = leads(sides)
    return focal_lead.sum((-2, -1)).log() - reference_lead.sum((-2, -1)).log()


def leads(sides: GroupPair) -> tuple[Tensor, Tensor]:
    """[..., 1, T]: what each stratum adds to the focal group's lead, and to the reference's."""
    for_focal, for_reference = odds_ratio_terms(sides.focal, sides.reference)
    return for_focal.sum(-2, keepdim=True), for_reference.sum(-2, keepdim=True)


def influences(sides: GroupPair) -> GroupPair:
    """How far one more person in each cell would move the log of the odds ratio."""
    ahead_by = _categories_ahead(sides.focal)
    sizes = sides.stratum_sizes()
    focal_lead, reference_lead = leads(sides)

    def on_log_lead(new_pairs: Tensor, lead: Tensor) -> Tensor:
        # A person adds pairs with the other side, and also enlarges the stratum.
        return (new_pairs - lead) / sizes / lead.sum(-1, keepdim=True).clamp(min=TINY)

    of_focal = on_log_lead(ahead_by @ sides.reference, focal_lead)
    of_focal -= on_log_lead(ahead_by.T @ sides.reference, reference_lead)
    of_reference = on_log_lead(ahead_by.T @ sides.focal, focal_lead)
    of_reference -= on_log_lead(ahead_by @ sides.focal, reference_lead)
    return GroupPair(of_focal, of_reference)


def _categories_ahead(table: Tensor) -> Tensor:
    """[K, K]: by how many categories the first lies above the second, or 0."""
    ranks = torch.arange(table.shape[-2], dtype=table.dtype, device=table.device)
    return (ranks[:, None] - ranks).clamp(min=0)


def model_variance(sides: GroupPair) -> Tensor:
    """The variance of the log of the odds ratio, for independent persons without weights.

    For 0/1 items it is Robins, Breslow and Greenland's (1986), and otherwise Liu and Agresti's.
    """
    ratio = log_odds_ratio(sides).exp()[..., None, None]
    focal_below, focal_above = below_and_above(sides.focal)
    reference_below, reference_above = below_and_above(sides.reference)
    # Each side's persons, with the focal ones below a cut and the reference ones above it scaled by
    # the ratio, since they are its denominator.
    focal = focal_above + ratio * focal_below
    reference = reference_below + ratio * reference_above
    if sides.focal.shape[-2] == 2:
        pairs = focal_above * reference_below + ratio * focal_below * reference_above
        terms = pairs * (focal + reference) / 2
    else:
        terms = ratio * reference_above * _with_lower_cuts(focal_below) * focal
        terms += focal_above * _with_lower_cuts(reference_below) * reference
    focal_lead, _ = leads(sides)
    total = (terms / sides.stratum_sizes().square()).sum((-2, -1))
    return total / focal_lead.sum((-2, -1)).square()


def _with_lower_cuts(below: Tensor) -> Tensor:
    """A sum's variance has each cut's own variance once, and each pair's covariance twice."""
    return 2 * below.cumsum(-2) - below


def score_statistic(sides: GroupPair, ratio: float) -> Tensor:
    """For 0/1 items, Sato's (1990) z for the larger lead being over `ratio` times the smaller.

    Unlike Wald's z, it exists where the odds ratio is infinite.
    """
    sizes = sides.stratum_sizes()
    focal_lead, reference_lead = leads(sides)
    for_focal = sides.focal[..., -1:, :] + sides.reference[..., :1, :]
    for_reference = sizes - for_focal
    spread = (focal_lead * (for_reference + 1) + reference_lead * (for_focal + 1)) / sizes
    totals = torch.stack([focal_lead.sum((-2, -1)), reference_lead.sum((-2, -1))])
    return (totals.amax(0) - ratio * totals.amin(0)) / (ratio * spread.sum((-2, -1))).sqrt()


def mantel_statistic(sides: GroupPair, points: Tensor, *, correct: bool = False) -> Tensor:
    """Mantel's (1963) chi-squared, of one degree of freedom, for categories worth `points`.

    It sets the focal group's points against what shuffling the groups within strata would give.
    `correct` takes half a response off that excess for continuity, in items of two categories.
    """
    both = sides.focal + sides.reference
    sizes = sides.stratum_sizes()
    deviations = points - (both * points).sum(-2, keepdim=True) / sizes
    excess = (sides.focal * deviations).sum((-2, -1))
    squares = (both * deviations.square()).sum(-2, keepdim=True)
    pairs = sides.focal.sum(-2, keepdim=True) * sides.reference.sum(-2, keepdim=True)
    variance = (squares * pairs / sizes / (sizes - 1).clamp(min=1)).sum((-2, -1))
    if correct and both.shape[-2] == 2:
        excess = excess.abs() - (points[..., 1, 0] - points[..., 0, 0]) / 2
    return excess.square() / variance


def mean_difference(sides: GroupPair, points: Tensor) -> Tensor:
    """Focal less reference mean points, by stratum, averaged with the focal group's shares."""
    focal_sizes = sides.focal.sum(-2)
    reference_sizes = sides.reference.sum(-2)
    focal_means = (sides.focal * points).sum(-2) / focal_sizes.clamp(min=TINY)
    reference_means = (sides.reference * points).sum(-2) / reference_sizes.clamp(min=TINY)
    weights = focal_sizes * (reference_sizes > 0)
    return (weights * (focal_means - reference_means)).sum(-1) / weights.sum(-1)


def item_sd(sides: GroupPair, points: Tensor) -> Tensor:
    """The standard deviation of the points in the two groups together."""
    by_category = (sides.focal + sides.reference).sum(-1, keepdim=True)
    shares = by_category / by_category.sum(-2, keepdim=True)
    deviations = points - (shares * points).sum(-2, keepdim=True)
    return (shares * deviations.square()).sum((-2, -1)).sqrt()


def score_gap(sides: GroupPair, scores: Tensor) -> Tensor:
    """The focal less the reference group's mean score, from tables by the `scores` [I, S]."""
    focal, reference = (
        (side.sum(-2) * scores[:, None]).sum(-1) / side.sum((-2, -1)) for side in sides
    )
    return focal - reference
