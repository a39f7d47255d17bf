"""A ceiling that no draw of a test passes, but for a chance of 1e-12.

A statistic above the ceiling needs no draws. Bernstein's inequality holds for sampling without
replacement (Hoeffding, 1963), and so for sums over strata. With

    radius = sqrt(2 variance L) + 2 range L / 3,

a side's sum lies within that radius of its mean, but for a chance of 2 exp(-L). L is chosen so that
these chances add up to 1e-12 over all contributions, cuts and draws. The intervals then go through
the upper half of the bracket. Many unordered levels have too many subsets to list, so those of
about one size share an interval.

With one stratum, a side of m of the n units is a coin's choice at the odds m / n, given that it
chose m. That has a chance of at least 1 / sqrt(2 n). So for log(2 n) / 2 more in L, the variance is
the coin's, which is 1 - m / n times as large.
"""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.engine.cuts import Cuts
from ift_torch.engine.permutation.question import Drawing, PermutationTest
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.bracket import (
    LEAST_INFORMATION,
    Bracket,
    LeafCells,
    margin_around,
    upper_factor,
)
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.workspace import Workspace, download

CHANCE = 1e-12
LOWEST_CEILING = -2 * math.log(CHANCE)  # what a single normal sum would give
MOST_CUTS = 2000  # that are listed one by one
SIZE_STEP = 1.02  # from the smallest to the largest side that share an interval


class Intervals(NamedTuple):
    """For each of T sides and F contributions, where the side's sum lies in a draw: both [T, F]."""

    middle: np.ndarray
    radius: np.ndarray


class _SideRanges(NamedTuple):
    """T sides, or T sets of sides of about one size.

    Attributes:
        size: [T, 1]: the fewest units on the side.
        middle: [T, F]: its mean sums, or the middle of those of the set.
        spread: [T, F]: how far from that middle the means of the set can be.
        variance: [T, F]: the most that a sum's variance can be, if drawn with replacement.
        log_count: [T or 1, 1]: the log of the number of sides that share the whole chance.
    """

    size: np.ndarray
    middle: np.ndarray
    spread: np.ndarray
    variance: np.ndarray
    log_count: np.ndarray


def is_above_ceiling(drawing: Drawing, test: PermutationTest) -> bool:
    """Whether it is as good as certain that none of the test's draws would reach its statistic."""
    if test.cutoff <= LOWEST_CEILING:
        return False
    units = test.units()
    cuts = Cuts(drawing.space, test.binning, many_levels=False)
    left_bins = None
    if not test.binning.has_many_levels(test.sizes) and cuts.count <= MOST_CUTS:
        left_bins = _possible_cuts(drawing, test, units, cuts)
    elif test.binning.ordered:
        return False
    n_bins = test.binning.n_bins
    highest = ceiling(drawing.space, test.leaf, units, n_bins, left_bins, drawing.n_draws)
    return bool(highest < test.cutoff - margin_around(np.array(test.cutoff)))


def ceiling(
    space: Workspace,
    leaf: Leaf,
    units: Units,
    n_bins: int,
    left_bins: np.ndarray | None,
    n_draws: int,
) -> float:
    """The ceiling, or infinity if the leaf is too small to have one.

    The draws' admissible cuts are among `left_bins` [T, bins], or else any subsets of the bins.
    """
    stack = LeafStack(space, [leaf])
    bracket = Bracket.of(stack, LeafCells.of(stack))
    gradient, on_new, with_old = (
        download(part)[0] for part in bracket.parts(bracket.contributions)
    )

    # In this basis the whole leaf's information is the identity, so one radius suits all of it.
    values, vectors = np.linalg.eigh(on_new @ stack.leaf_counts[0])
    is_identified = values > LEAST_INFORMATION
    if not is_identified.any():
        return math.inf
    basis = vectors[:, is_identified] / np.sqrt(values[is_identified])
    in_basis = (
        basis.T @ gradient,
        np.einsum("qa,qrc,rb->abc", basis, on_new, basis),
        np.einsum("qa,qpc->apc", basis, with_old),
    )
    contributions = np.vstack([part.reshape(-1, stack.n_cells) for part in in_basis]).T

    # Each contribution of each draw may leave its interval on either side.
    log_odds = math.log(2 * contributions.shape[1] * n_draws / CHANCE)
    return _highest_drop(stack, basis, intervals(units, contributions, n_bins, left_bins, log_odds))


def intervals(
    units: Units,
    contributions: np.ndarray,
    n_bins: int,
    left_bins: np.ndarray | None,
    log_odds: float,
) -> Intervals:
    """Where the sums of the `contributions` [C, F] over each cut's smaller side lie.

    For any one contribution, the chance that some cut's sum is outside is at most 2
    exp(-`log_odds`).
    """
    n_units = len(units.bins)
    contributions = np.vstack(
        [contributions, units.cluster_counts @ contributions]
    )  # now one row for each profile
    expected = _expected_table(units, n_bins, len(contributions))
    sizes = expected.sum(axis=1, keepdims=True)
    per_profile = expected.sum(axis=0)
    means = expected @ contributions
    # Squares about any one centre are at least those about the strata's own means.
    squares = expected @ np.square(contributions - per_profile @ contributions / n_units)
    if left_bins is None:
        is_occupied = sizes[:, 0] > 0
        sides = _any_subsets(sizes[is_occupied], means[is_occupied], squares[is_occupied])
    else:
        sides = _listed_sides(left_bins, sizes, means, squares)

    level = log_odds + sides.log_count
    variance = sides.variance
    if units.strata is None or not np.ptp(units.strata):
        level = level + math.log(2 * n_units) / 2
        variance = variance * (1 - sides.size / n_units)
    ranges = np.ptp(contributions[per_profile > 0], axis=0)
    radius = np.sqrt(2 * variance * level) + 2 * ranges * level / 3
    return Intervals(sides.middle, sides.spread + radius)


def _possible_cuts(drawing: Drawing, test: PermutationTest, units: Units, cuts: Cuts) -> np.ndarray:
    """[T, bins]: the bins on the left of each cut that is admissible in some draw."""
    per_bin = [test.sizes, units.clusters_per_bin(test.binning.n_bins)]
    sizes, clusters = drawing.space.upload(per_bin, np.float64)[:, None, :, None]
    order = cuts.order(sizes)
    # Where clusters are dealt, a side may have enough persons in a draw though it has too few now.
    min_leaf = 1 if len(units.cluster_counts) else drawing.min_leaf
    admissible = cuts.admissible(sizes, order, min_leaf, clusters if test.needs_clusters else None)
    chosen = np.flatnonzero(download(admissible))
    orders = None if order is None else download(order)[:, :, 0].repeat(len(chosen), axis=0)
    return cuts.left_bins(chosen, orders)


def _highest_drop(stack: LeafStack, basis: np.ndarray, sums: Intervals) -> float:
    """The upper half of the bracket, for the worst sums within their intervals."""
    n_free, n_new = basis.shape
    gradient, on_new, with_old = _parted(sums.middle, n_new)
    gradient_radius, new_radius, old_radius = _parted(sums.radius, n_new)

    largest_old = np.abs(with_old) + old_radius
    growth_of_old = largest_old @ largest_old.mT - np.abs(with_old) @ np.abs(with_old).mT
    remaining = on_new - with_old @ with_old.mT
    least_information = np.linalg.eigvalsh(remaining)[:, 0] - _length(new_radius + growth_of_old)
    if not (least_information > LEAST_INFORMATION).all():
        return math.inf
    longest_gradient = _length(np.abs(gradient) + gradient_radius)
    longest_step = longest_gradient / least_information

    # These are the moves of the adjacent log-odds, for a step of length 1.
    by_new, by_old = np.split(stack.moves_at_ends[0], [n_free], axis=1)
    moves = np.linalg.norm(by_new @ basis + by_old @ with_old.mT, axis=2)
    moves += np.linalg.norm(by_old, axis=1) * _length(old_radius)[:, None]
    n_steps = stack.counts.shape[2] - 1
    largest_move = longest_step * moves.reshape(len(moves), -1, n_steps).sum(axis=2).max(axis=1)
    if not (largest_move < 1).all():
        return math.inf
    factor = download(upper_factor(stack.space.upload(largest_move)))
    return float((longest_gradient * longest_step * factor).max())


def _listed_sides(
    left_bins: np.ndarray, sizes: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> _SideRanges:
    """The smaller side of each cut, from the bins' `sizes`, mean sums and sums of squares."""
    left_is_smaller = 2 * left_bins @ sizes <= sizes.sum()
    on_side = left_bins == left_is_smaller
    middle = on_side @ means
    log_count = np.log([[len(left_bins)]])
    return _SideRanges(on_side @ sizes, middle, np.zeros_like(middle), on_side @ squares, log_count)


def _any_subsets(sizes: np.ndarray, means: np.ndarray, squares: np.ndarray) -> _SideRanges:
    """All subsets of the bins with up to half of the units, in ranges of about one size."""
    n_ranges = 1 + max(0, math.floor(math.log(sizes.sum() / 2 / sizes.min(), SIZE_STEP)))
    least = sizes.min() * SIZE_STEP ** np.arange(n_ranges)[:, None]
    most = SIZE_STEP * least
    # A side's mean lies between those of the smallest and the largest side of the extreme bins.
    per_unit = means / sizes
    extremes = (per_unit.min(axis=0), per_unit.max(axis=0))
    corners = np.array([size * mean for size in (least, most) for mean in extremes])
    spread = np.ptp(corners, axis=0) / 2

    # Of n bins, at most k fit into a side, which leaves fewer than (e n / k)^k subsets.
    n_bins = len(sizes)
    n_fitting = np.searchsorted(np.sort(sizes, axis=None).cumsum(), most, side="right")
    log_subsets = np.minimum(n_fitting * (1 + np.log(n_bins / n_fitting)), n_bins * math.log(2))
    return _SideRanges(
        size=least,
        middle=corners.min(axis=0) + spread,
        spread=spread,
        variance=most * (squares / sizes).max(axis=0),
        log_count=log_subsets + math.log(n_ranges),
    )


def _expected_table(units: Units, n_bins: int, n_profiles: int) -> np.ndarray:
    """[bins, profiles]: the mean number of units in a draw."""
    profiles = units.profiles - 1
    if units.strata is None:
        shares = np.bincount(units.bins, minlength=n_bins) / len(profiles)
        return np.outer(shares, np.bincount(profiles, minlength=n_profiles))
    from scipy import sparse

    n_strata = int(units.strata.max()) + 1
    sizes = np.bincount(units.strata * n_bins + units.bins, minlength=n_strata * n_bins)
    sizes = sizes.reshape(n_strata, n_bins)
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    entries = (np.ones(len(profiles)), (profiles, units.strata))
    return (sparse.coo_array(entries, shape=(n_profiles, n_strata)) @ shares).T


def _parted(sums: np.ndarray, n_new: int) -> list[np.ndarray]:
    """The gradient [T, Q, 1], and the information on the new [T, Q, Q] and with the old ones."""
    parts = np.split(sums, [n_new, n_new + n_new**2], axis=1)
    return [part.reshape(len(sums), n_new, -1) for part in parts]


def _length(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, axis=(1, 2))
