"""The shuffles of one test. NumPy makes them on the host, so every device sees the same draws.

The B draws and the observed data have the *draw numbers* 0 to B. A test has one random shuffle for
each binary digit of a draw number. A draw applies, one after another, the shuffles of the digits in
which its draw number differs from the observed data's. So ten shuffles give 1,023 draws, and twenty
a million.

Every draw is a uniform shuffle. Any two differ by a shuffle that one of them lacks, so they are
independent, and the count of draws that reach a statistic has the binomial variance. The observed
data's draw number is random too. Under no DIF, all draw numbers are then exchangeable, which makes
the p-value exact.

The shuffles follow from the seed and the leaf's data alone: not from the order of the persons, and
not from the other tests of a batch.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.units import Units


class Shuffles(NamedTuple):
    """A test's units, sorted by bin, and the shuffles that its draws are made of."""

    bins: np.ndarray  # [units]
    profiles: np.ndarray  # [units]
    by_digit: np.ndarray  # [digits, units]: where each unit takes its profile from
    observed: int  # the draw number of the data themselves
    cluster_counts: np.ndarray  # [J, C]: as in `Units`

    @classmethod
    def of(cls, units: Units, seed: int, n_draws: int, observed: int | None = None) -> "Shuffles":
        bins, strata, profiles = _in_canonical_order(units)
        seed = derived_seed(seed, bins, strata, profiles)
        by_digit = _shuffles_within(strata, seed, n_draws.bit_length())
        if observed is None:
            observed = seed % (n_draws + 1)
        return cls(bins, profiles, by_digit, observed, units.cluster_counts)

    def padded(self, n_levels: int, n_padded_levels: int, n_padded_cells: int) -> "Shuffles":
        """The same in a larger table, with more score levels or more subgroups."""
        n_clusters, n_cells = self.cluster_counts.shape
        if n_cells == n_padded_cells and n_levels == n_padded_levels:
            return self
        cells = np.arange(n_cells)
        new_cells = cells + cells // n_levels * (n_padded_levels - n_levels)
        # Profile 0 is padding, and the clusters come after all cells.
        new_profiles = np.concatenate(
            [[0], 1 + new_cells, 1 + n_padded_cells + np.arange(n_clusters)]
        )
        cluster_counts = np.zeros((n_clusters, n_padded_cells))
        cluster_counts[:, new_cells] = self.cluster_counts
        return self._replace(
            profiles=new_profiles.take(self.profiles), cluster_counts=cluster_counts
        )


def in_order_of_use(n_digits: int) -> list[int]:
    """The even digits upwards, then the odd ones downwards.

    The low digits thus stand at both ends, where they can be crossed as columns and rows.
    """
    return [*range(0, n_digits, 2), *reversed(range(1, n_digits, 2))]


def derived_seed(seed: int, *arrays: np.ndarray) -> int:
    """A seed that depends on the user's, and on the contents of some arrays of whole numbers."""
    digest = hashlib.blake2b(str(seed).encode(), digest_size=16)
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, dtype="<i4").data)
    return int.from_bytes(digest.digest())


def _shuffles_within(strata: np.ndarray, seed: int, n_shuffles: int) -> np.ndarray:
    """[shuffles, units]: for each unit a random one of its stratum, and none of them twice."""
    # From its highest bit down, a unit's key holds its stratum, then random bits, then its number.
    # Sorting the keys thus shuffles each stratum, and is much quicker than an indirect sort.
    n_units = len(strata)
    number_mask = (1 << n_units.bit_length()) - 1
    stratum_shift = 63 - max(1, int(strata.max()).bit_length())
    random_mask = ((1 << stratum_shift) - 1) & ~number_mask
    keys = np.random.PCG64(seed).random_raw((n_shuffles, n_units)).view(np.int64)
    keys &= random_mask
    keys |= (strata << stratum_shift) | np.arange(n_units)
    keys.sort(axis=1)
    keys &= number_mask
    if not strata.any():
        return keys
    # The keys are now in the order of the strata, but the units are in that of the bins.
    by_stratum = np.sort((strata << stratum_shift) | np.arange(n_units)) & number_mask
    rank = np.empty_like(strata)
    rank[by_stratum] = np.arange(n_units)
    return keys.take(rank, axis=1)


def _in_canonical_order(units: Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units' bins, strata and profiles, sorted by all three."""
    # The three are packed into one number, which sorts much faster than three keys do.
    strata = 0 if units.strata is None else units.strata
    stratum_bits = int(np.max(strata)).bit_length()
    profile_bits = int(units.profiles.max()).bit_length()
    bin_and_stratum = (units.bins.astype(np.int64) << stratum_bits) | strata
    keys = np.sort((bin_and_stratum << profile_bits) | units.profiles)

    bin_and_stratum = keys >> profile_bits
    sorted_bins = bin_and_stratum >> stratum_bits
    sorted_strata = bin_and_stratum & ((1 << stratum_bits) - 1)
    sorted_profiles = keys & ((1 << profile_bits) - 1)
    return sorted_bins, sorted_strata, sorted_profiles
