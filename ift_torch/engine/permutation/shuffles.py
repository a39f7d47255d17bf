"""The shuffles of one test. NumPy makes them on the host, so every device sees the same draws.

The B draws and the observed data have the *places* 0 to B. A test has one random shuffle for each binary digit of a
place, and a draw applies, one after another, those of the digits in which its place differs from the observed data's.
So ten shuffles give 1,023 draws, and twenty a million.

Every draw is a uniform shuffle. Any two differ by a shuffle that one of them lacks, so they are independent, and the
count of draws that reach a statistic has the binomial variance. The observed data's place is random too. Under no
DIF, all places are then exchangeable, which makes the p-value exact.

The shuffles follow from the seed and the leaf's data alone: not from the order of the persons, or from the batch.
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
    observed: int  # the place of the data themselves

    @classmethod
    def of(cls, units: Units, seed: int, n_draws: int) -> "Shuffles":
        bins, strata, profiles = _in_canonical_order(units)
        seed = derived_seed(seed, bins, strata, profiles)
        # A unit's key holds its stratum, then random bits, then its number. Sorting the keys shuffles each stratum.
        number_bits, stratum_bits = len(bins).bit_length(), max(1, int(strata.max()).bit_length())
        keys = np.random.PCG64(seed).random_raw((n_draws.bit_length(), len(bins))).view(np.int64)
        keys &= (1 << 63 - stratum_bits) - (1 << number_bits)
        keys |= strata << 63 - stratum_bits | np.arange(len(bins))
        keys.sort(axis=1)
        keys &= (1 << number_bits) - 1
        if (
            strata.any()
        ):  # the keys are now in the order of the strata, and the units in that of the bins
            rank = np.empty_like(strata)
            rank[np.argsort(strata, kind="stable")] = np.arange(len(strata))
            keys = keys.take(rank, axis=1)
        return cls(bins, profiles, keys, seed % (n_draws + 1))


def in_order_of_use(n_digits: int) -> list[int]:
    """The even digits upwards, then the odd ones downwards. So the low digits are at the ends, to be crossed."""
    return [*range(0, n_digits, 2), *reversed(range(1, n_digits, 2))]


def derived_seed(seed: int, *arrays: np.ndarray) -> int:
    digest = hashlib.blake2b(str(seed).encode(), digest_size=16)
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, dtype="<i4").data)
    return int.from_bytes(digest.digest())


def _in_canonical_order(units: Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units' bins, strata and profiles, sorted by all three."""
    strata = 0 if units.strata is None else units.strata
    stratum_bits, profile_bits = (
        int(np.max(strata)).bit_length(),
        int(units.profiles.max()).bit_length(),
    )
    keys = np.sort(
        (units.bins.astype(np.int64) << stratum_bits | strata) << profile_bits | units.profiles
    )
    rest = keys >> profile_bits
    return rest >> stratum_bits, rest & (1 << stratum_bits) - 1, keys & (1 << profile_bits) - 1
