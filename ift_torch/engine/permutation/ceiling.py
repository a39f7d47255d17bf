"""A ceiling that no draw of a test passes, but for a chance of 1e-12. A statistic above it needs no draws.

Bernstein's inequality holds for sampling without replacement (Hoeffding, 1963), and so for sums over strata. With

    radius = sqrt(2 variance L) + 2 range L / 3,

a side's sum lies within that radius of its mean, but for a chance of 2 exp(-L). These intervals, for every term of
every cut, go through the upper half of the bracket. Many unordered levels have too many subsets to list, so those of
about one size share an interval.

With one stratum, a side of m of the n units is a coin's choice at the odds m / n, given that it chose m. That has a
chance of at least 1 / sqrt(2 n). So for log(2 n) / 2 more in L, the variance is the coin's: 1 - m / n times as large.
"""

import math

import numpy as np

from ift_torch.engine.cuts import Cuts
from ift_torch.engine.permutation.question import Drawing, PermutationTest
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits import bracket as bounds
from ift_torch.engine.splits.bracket import Bracket, LeafCells, upper_factor
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.workspace import Workspace, download

CHANCE = 1e-12
LOWEST_CEILING = -2 * math.log(CHANCE)
MOST_CUTS = 2000
SIZE_STEP = 1.02  # from the smallest to the largest side that share an interval


def is_above_ceiling(drawing: Drawing, test: PermutationTest) -> bool:
    if test.cutoff <= LOWEST_CEILING:
        return False
    space, n_draws, _, min_leaf, *_ = drawing
    units, cuts, left_bins = test.units(), Cuts(space, test.binning, crowded=False), None
    if not test.binning.is_crowded(test.sizes) and cuts.count <= MOST_CUTS:
        sizes, per_bin = space.upload([test.sizes, units.clusters_per_bin(test.binning.n_bins)])[
            :, None, :, None
        ]
        order, clusters = cuts.order(sizes), per_bin if test.needs_clusters else None
        # Where clusters are dealt, a side may have enough persons in a draw though it has too few now.
        min_leaf = 1 if len(units.cluster_counts) else min_leaf
        admissible = np.flatnonzero(download(cuts.admissible(sizes, order, min_leaf, clusters)))
        orders = None if order is None else download(order)[:, :, 0].repeat(len(admissible), axis=0)
        left_bins = cuts.left_bins(admissible, orders)
    elif test.binning.ordered:
        return False
    return ceiling(
        space, test.leaf, units, test.binning.n_bins, left_bins, n_draws
    ) < test.cutoff * (1 - bounds.MARGIN)


def ceiling(
    space: Workspace,
    leaf: Leaf,
    units: Units,
    n_bins: int,
    left_bins: np.ndarray | None,
    n_draws: int,
) -> float:
    """For draws whose admissible cuts are among `left_bins` [T, bins], or else any subsets of the bins."""
    stack = LeafStack(space, [leaf])
    bracket = Bracket.of(stack, LeafCells.of(stack))
    gradient, own, with_old = (download(part)[0] for part in bracket.parts(bracket.terms))
    counts = leaf.estimate.table.counts[list(leaf.subgroups)].ravel()

    # New coefficients in which the whole leaf's information is the identity, so that one radius suits them all.
    values, vectors = np.linalg.eigh(own @ counts)
    basis = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    n_free, n_new = basis.shape
    if not n_new:
        return math.inf
    parts = (
        basis.T @ gradient,
        np.einsum("qa,qrc,rb->abc", basis, own, basis),
        np.einsum("qa,qpc->apc", basis, with_old),
    )
    terms = np.vstack([part.reshape(-1, len(counts)) for part in parts]).T
    intervals = _intervals(
        units, terms, n_bins, left_bins, math.log(2 * terms.shape[1] * n_draws / CHANCE)
    )
    (gradient, own, with_old), (gradient_radius, own_radius, old_radius) = (
        _parted(each, n_new) for each in intervals
    )

    largest_old = np.abs(with_old) + old_radius
    remaining_radius = (
        own_radius + largest_old @ largest_old.mT - np.abs(with_old) @ np.abs(with_old).mT
    )
    least_information = np.linalg.eigvalsh(own - with_old @ with_old.mT)[:, 0] - _length(
        remaining_radius
    )
    if not (least_information > 1e-9).all():
        return math.inf
    longest_gradient = _length(np.abs(gradient) + gradient_radius)
    longest_step = longest_gradient / least_information

    by_new, by_old = np.split(download(bracket.to_moves)[0], [n_free], axis=1)
    per_unit_step = np.linalg.norm(by_new @ basis + by_old @ with_old.mT, axis=2)
    per_unit_step += np.linalg.norm(by_old, axis=1) * _length(old_radius)[:, None]
    swing = longest_step * per_unit_step.reshape(len(gradient), -1, bracket.n_categories - 1).sum(
        axis=2
    ).max(axis=1)
    if not (swing < 1).all():
        return math.inf
    factor = download(upper_factor(space.upload(swing)))
    return float((longest_gradient * longest_step * factor).max())


def _intervals(
    units: Units, terms: np.ndarray, n_bins: int, left_bins: np.ndarray | None, log_chance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the radius [T, F] of the sums of `terms` [C, F] over each cut's smaller side."""
    terms, n_units = np.vstack([terms, units.cluster_counts @ terms]), len(units.bins)
    expected = _expected_table(units, units.profiles - 1, n_bins, len(terms))
    sizes, totals = expected.sum(axis=1, keepdims=True), expected.sum(axis=0)
    # Squares about any one centre are at least those about the strata's own means.
    means, squares = expected @ terms, expected @ np.square(terms - totals @ terms / n_units)
    if left_bins is None:
        side, middle, width, variance, log_cuts = _any_subsets(
            *(each[sizes[:, 0] > 0] for each in (sizes, means, squares))
        )
    else:
        on_side = left_bins == (2 * left_bins @ sizes <= n_units)
        side, middle, width, variance = (
            on_side @ sizes,
            on_side @ means,
            0 * means[:1],
            on_side @ squares,
        )
        log_cuts = np.log([len(left_bins)])
    level = log_chance + log_cuts
    if units.strata is None or not np.ptp(units.strata):
        level, variance = level + math.log(2 * n_units) / 2, variance * (1 - side / n_units)
    return middle, width + np.sqrt(2 * variance * level) + 2 * np.ptp(
        terms[totals > 0], axis=0
    ) * level / 3


def _any_subsets(
    sizes: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each range of a side's size: its start, its means' middle and half-width, its variance, and log(subsets)."""
    n_ranges = 1 + max(0, math.floor(math.log(sizes.sum() / 2 / sizes.min(), SIZE_STEP)))
    least = sizes.min() * SIZE_STEP ** np.arange(n_ranges)[:, None]
    most, per_unit = SIZE_STEP * least, means / sizes
    corners = np.array(
        [
            size * mean
            for size in (least, most)
            for mean in (per_unit.min(axis=0), per_unit.max(axis=0))
        ]
    )
    # Of n bins, at most k fit into a side, which leaves fewer than (e n / k)^k subsets.
    k = np.searchsorted(np.sort(sizes, axis=None).cumsum(), most, side="right")
    log_subsets = np.minimum(k * (1 + np.log(len(sizes) / k)), len(sizes) * math.log(2)) + math.log(
        n_ranges
    )
    width = np.ptp(corners, axis=0) / 2
    return (
        least,
        corners.min(axis=0) + width,
        width,
        most * (squares / sizes).max(axis=0),
        log_subsets,
    )


def _expected_table(units: Units, profiles: np.ndarray, n_bins: int, n_profiles: int) -> np.ndarray:
    """[bins, profiles]: the mean number of units in a draw."""
    if units.strata is None:
        sizes = np.bincount(units.bins, minlength=n_bins)
        return np.outer(sizes / len(profiles), np.bincount(profiles, minlength=n_profiles))
    from scipy import sparse

    n_strata = int(units.strata.max()) + 1
    sizes = np.bincount(units.strata * n_bins + units.bins, minlength=n_strata * n_bins).reshape(
        n_strata, n_bins
    )
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    members = sparse.coo_array(
        (np.ones(len(profiles)), (profiles, units.strata)), shape=(n_profiles, n_strata)
    )
    return (members @ shares).T


def _parted(sums: np.ndarray, n_new: int) -> list[np.ndarray]:
    """The gradient [T, Q, 1], the own information [T, Q, Q] and that with the old coefficients [T, Q, P]."""
    return [
        part.reshape(len(sums), n_new, -1)
        for part in np.split(sums, [n_new, n_new + n_new**2], axis=1)
    ]


def _length(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, axis=(1, 2))
