"""The shuffles of some tests. NumPy makes them on the host, so every device sees the same draws.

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
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.units import Units

PADDING = np.iinfo(np.int64).max  # as a sorting key, it comes after every unit


class Shuffles(NamedTuple):
    """The units of R tests, sorted by bin, and the shuffles that their draws are made of.

    All tests are padded to U units. The padding comes last, has the profile 0, and never moves.
    """

    bins: np.ndarray  # [R, U]
    profiles: np.ndarray  # [R, U]
    by_digit: np.ndarray  # [R, digits, U]: where each unit takes its profile from
    observed: np.ndarray  # [R]: the draw number of the data themselves

    @classmethod
    def of(
        cls, units: Sequence[Units], seeds: Sequence[int], n_draws: int, observed: int | None = None
    ) -> "Shuffles":
        n_units = np.array([len(of_test.bins) for of_test in units])
        is_unit = np.arange(n_units.max()) < n_units[:, None]
        bins, strata, profiles = _in_canonical_order(units, is_unit)
        own_seeds = [
            derived_seed(seed, bins[test, :end], strata[test, :end], profiles[test, :end])
            for test, (seed, end) in enumerate(zip(seeds, n_units.tolist(), strict=True))
        ]
        by_digit = _shuffles_within(strata, is_unit, own_seeds, n_draws.bit_length())
        of_data = [seed % (n_draws + 1) if observed is None else observed for seed in own_seeds]
        return cls(bins, profiles, by_digit, np.array(of_data))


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


def _shuffles_within(
    strata: np.ndarray, is_unit: np.ndarray, seeds: Sequence[int], n_shuffles: int
) -> np.ndarray:
    """[R, shuffles, U]: for each unit a random one of its stratum, and none of them twice."""
    # From its highest bit down, a unit's key holds its stratum, then random bits, then its number.
    # Sorting the keys thus shuffles each stratum, and is much quicker than an indirect sort.
    n_tests, n_positions = strata.shape
    n_units = is_unit.sum(axis=1, keepdims=True)
    numbers = np.arange(n_positions)
    number_masks = (1 << _bit_lengths(n_units)) - 1
    stratum_shifts = 63 - np.maximum(1, _bit_lengths(strata.max(axis=1, keepdims=True)))
    random_masks = ((1 << stratum_shifts) - 1) & ~number_masks
    unshuffled = (strata.astype(np.int64) << stratum_shifts) | numbers
    # Sorted keys are in the order of the strata, but the units are in that of the bins.
    by_stratum = None
    if strata.any():
        by_stratum = np.sort(np.where(is_unit, unshuffled, PADDING), axis=1) & number_masks

    by_digit = np.empty((n_tests, n_shuffles, n_positions), dtype=np.int32)
    # Each test has a generator of its own, and its keys are sorted while they are in the cache.
    for test, end in enumerate(n_units[:, 0].tolist()):
        keys = np.random.PCG64(seeds[test]).random_raw((n_shuffles, end)).view(np.int64)
        keys &= random_masks[test, 0]
        keys |= unshuffled[test, :end]
        keys.sort(axis=1)
        keys &= number_masks[test, 0]
        by_digit[test][:, slice(end) if by_stratum is None else by_stratum[test, :end]] = keys
        by_digit[test, :, end:] = numbers[end:]
    return by_digit


def _in_canonical_order(units: Sequence[Units], is_unit: np.ndarray) -> list[np.ndarray]:
    """The units' bins, strata and profiles, each [R, U], and sorted by all three."""
    bins = np.concatenate([of_test.bins for of_test in units], dtype=np.int64)
    profiles = np.concatenate([of_test.profiles for of_test in units])
    strata = np.concatenate(
        [np.zeros_like(each.bins) if each.strata is None else each.strata for each in units]
    )
    # The three are packed into one number, which sorts much faster than three keys do.
    profile_bits = int(profiles.max()).bit_length()
    stratum_bits = int(strata.max()).bit_length()
    keys = np.full(is_unit.shape, PADDING)
    keys[is_unit] = (((bins << stratum_bits) | strata) << profile_bits) | profiles
    keys.sort(axis=1)
    keys *= is_unit

    bin_and_stratum = keys >> profile_bits
    sorted_bins = bin_and_stratum >> stratum_bits
    sorted_strata = bin_and_stratum & ((1 << stratum_bits) - 1)
    sorted_profiles = keys & ((1 << profile_bits) - 1)
    return [part.astype(np.int32) for part in (sorted_bins, sorted_strata, sorted_profiles)]


def _bit_lengths(numbers: np.ndarray) -> np.ndarray:
    return np.frexp(numbers)[1].astype(np.int64)
