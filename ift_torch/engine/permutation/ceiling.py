"""A ceiling that no draw of a test passes, but for a chance of 1e-12. A statistic above it needs no draws.

Bernstein's inequality holds for sampling without replacement (Hoeffding, 1963), and so for sums over strata. With

    radius = sqrt(2 variance L) + 2 range L / 3,

a side's sum lies within that radius of its mean, but for a chance of 2 exp(-L). These intervals, for every term of
every cut, go through the upper half of the bracket.
"""

import math

import numpy as np

from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.bracket import Bracket, LeafCells, upper_factor
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.workspace import Workspace, download

CHANCE = 1e-12
LOWEST_CEILING = -2 * math.log(CHANCE)


def ceiling(space: Workspace, leaf: Leaf, units: Units, left_bins: np.ndarray, n_draws: int) -> float:
    """For draws whose admissible cuts are among `left_bins` [T, bins]."""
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
    intervals = _intervals(units, terms, left_bins, log_chance=math.log(2 * terms.shape[1] * n_draws / CHANCE))
    (gradient, own, with_old), (gradient_radius, own_radius, old_radius) = (_parted(each, n_new) for each in intervals)

    largest_old = np.abs(with_old) + old_radius
    remaining_radius = own_radius + largest_old @ largest_old.mT - np.abs(with_old) @ np.abs(with_old).mT
    least_information = np.linalg.eigvalsh(own - with_old @ with_old.mT)[:, 0] - _length(remaining_radius)
    if not (least_information > 1e-9).all():
        return math.inf
    longest_gradient = _length(np.abs(gradient) + gradient_radius)
    longest_step = longest_gradient / least_information

    by_new, by_old = np.split(download(bracket.to_moves)[0], [n_free], axis=1)
    per_unit_step = np.linalg.norm(by_new @ basis + by_old @ with_old.mT, axis=2)
    per_unit_step += np.linalg.norm(by_old, axis=1) * _length(old_radius)[:, None]
    swing = longest_step * per_unit_step.reshape(len(left_bins), -1, bracket.n_categories - 1).sum(axis=2).max(axis=1)
    if not (swing < 1).all():
        return math.inf
    factor = download(upper_factor(space.upload(swing)))
    return float((longest_gradient * longest_step * factor).max())


def _intervals(
    units: Units, terms: np.ndarray, left_bins: np.ndarray, log_chance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the radius [T, F] of the sums of `terms` [C, F] over each cut's smaller side."""
    n_cells, n_bins = len(terms), left_bins.shape[1]
    terms = np.vstack([terms, units.cluster_counts @ terms])
    profiles = np.where(units.profiles < 0, n_cells - units.profiles, units.profiles) - 1
    expected = _expected_table(units, profiles, n_bins, len(terms))
    is_smaller = 2 * left_bins @ expected.sum(axis=1) <= len(profiles)
    on_side = (left_bins == is_smaller[:, None]) @ expected

    # Squares about any one centre are at least those about the strata's own means.
    totals = expected.sum(axis=0)
    variance = on_side @ np.square(terms - totals @ terms / totals.sum())
    spread = np.ptp(terms[totals > 0], axis=0)
    log_chance += math.log(len(left_bins))
    return on_side @ terms, np.sqrt(2 * variance * log_chance) + 2 * spread * log_chance / 3


def _expected_table(units: Units, profiles: np.ndarray, n_bins: int, n_profiles: int) -> np.ndarray:
    """[bins, profiles]: the mean number of units in a draw."""
    if units.strata is None:
        sizes = np.bincount(units.bins, minlength=n_bins)
        return np.outer(sizes / len(profiles), np.bincount(profiles, minlength=n_profiles))
    from scipy import sparse

    n_strata = int(units.strata.max()) + 1
    sizes = np.bincount(units.strata * n_bins + units.bins, minlength=n_strata * n_bins).reshape(n_strata, n_bins)
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    members = sparse.coo_array((np.ones(len(profiles)), (profiles, units.strata)), shape=(n_profiles, n_strata))
    return (members @ shares).T


def _parted(sums: np.ndarray, n_new: int) -> list[np.ndarray]:
    """The gradient [T, Q, 1], the own information [T, Q, Q] and that with the old coefficients [T, Q, P]."""
    return [part.reshape(len(sums), n_new, -1) for part in np.split(sums, [n_new, n_new + n_new**2], axis=1)]


def _length(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, axis=(1, 2))
