"""The random numbers of one test. NumPy makes them on the host, so every device sees the same draws.

They follow from the seed and the leaf's data alone: not from the order of persons or items, the chunk, or the other
tests in a batch.
"""

import hashlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.units import Units

MOST_COLUMNS = 64
FIRST_LOOK = 128  # draws


class Grid(NamedTuple):
    """B draws and the observed data, laid out row by row in a nearly square grid."""

    n_draws: int

    @property
    def n_columns(self) -> int:
        return min(MOST_COLUMNS, math.isqrt(self.n_draws) + 1)

    @property
    def n_rows(self) -> int:
        return self.n_draws // self.n_columns + 1

    def blocks(self, *, early_stop: bool) -> Iterator[range]:
        """The rows to draw before each look at the count."""
        start, stop = 0, math.ceil(FIRST_LOOK / self.n_columns) if early_stop else self.n_rows
        while start < self.n_rows:
            stop = self.n_rows if 4 * stop >= 3 * self.n_rows else stop
            yield range(start, stop)
            # A look costs as much as a few hundred draws, so they come closer together, in proportion, later on.
            start, stop = stop, 3 * stop if stop * self.n_columns < 4 * FIRST_LOOK else math.ceil(1.3 * stop)

    def is_draw(self, observed: np.ndarray, rows: range, columns: range) -> np.ndarray:
        """[R, rows x columns]: False at each test's `observed` place, and past the last draw."""
        places = (np.array(rows)[:, None] * self.n_columns + np.array(columns)).ravel()
        return (places <= self.n_draws) & (places != observed[:, None])

    def draws_before(self, observed: np.ndarray, row: int) -> np.ndarray:
        places = min(row * self.n_columns, self.n_draws + 1)
        return places - (observed < places)


def derived_seed(seed: int, *arrays: np.ndarray) -> int:
    digest = hashlib.blake2b(str(seed).encode(), digest_size=16)
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, dtype="<i8").data)
    return int.from_bytes(digest.digest())


class Shuffler:
    """One test's rows, which shuffle the covariate, and its columns, which shuffle the units.

    Two draws of the grid are independent even if they share a row or a column, so their count has the binomial
    variance. The observed data take a random place, whose row and column shuffle nothing. All places are then
    exchangeable, which makes the p-value exact.
    """

    def __init__(self, units: Units, seed: int, grid: Grid) -> None:
        self.grid, self.n_units = grid, len(units.bins)
        strata, bins, self.profiles = _in_canonical_order(units)
        self.by_bin = np.argsort(bins, kind="stable")
        self.sorted_bins = bins[self.by_bin]
        self.seed = derived_seed(seed, strata, bins, self.profiles)
        self.observed = self.seed % (grid.n_draws + 1)
        self._seeds = np.random.SeedSequence(self.seed)
        # A unit's key holds its stratum, then random bits, then its place. Sorting the keys shuffles each stratum.
        place_bits, stratum_bits = self.n_units.bit_length(), max(1, int(strata[-1]).bit_length())
        self._places = np.int64((1 << place_bits) - 1)
        self._random = np.int64((1 << 63 - stratum_bits) - 1) & ~self._places
        self._fixed = strata << 63 - stratum_bits | np.arange(self.n_units)

    def fill_columns(self, columns: np.ndarray, first_cluster: int) -> None:
        """Write each place's profile into `columns` [columns, units], numbering clusters from `first_cluster`."""
        profiles = np.where(self.profiles < 0, first_cluster - 1 - self.profiles, self.profiles)
        step = max(1, 2**18 // self.n_units)
        for start in range(0, len(columns), step):
            numbers = range(len(columns))[start : start + step]
            columns[start : start + step] = profiles.take(self._shuffles(numbers, self.observed % len(columns)))

    def rows(self, rows: range) -> np.ndarray:
        """[rows, units]: the places that get each of the `sorted_bins`."""
        first = self.grid.n_columns
        shuffles = self._shuffles(range(first + rows.start, first + rows.stop), first + self.observed // first)
        return shuffles.take(self.by_bin, axis=1)

    def _shuffles(self, numbers: range, unshuffled: int) -> np.ndarray:
        generator = np.random.PCG64(self._seeds)
        generator.advance(numbers.start * self.n_units)
        keys = generator.random_raw((len(numbers), self.n_units)).view(np.int64)
        keys &= self._random
        if unshuffled in numbers:
            keys[unshuffled - numbers.start] = 0
        keys |= self._fixed
        keys.sort(axis=1)
        keys &= self._places
        return keys


def _in_canonical_order(units: Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units' strata, bins and profiles, sorted by all three."""
    lowest = int(units.profiles.min())
    n_bins, n_profiles = int(units.bins.max()) + 1, int(units.profiles.max()) - lowest + 1
    keys = units.bins.astype(np.int64)
    if units.strata is not None:
        keys += units.strata.astype(np.int64) * n_bins
    rest, profiles = np.divmod(np.sort(keys * n_profiles + (units.profiles - lowest)), n_profiles)
    strata, bins = np.divmod(rest, n_bins)
    return strata, bins, (profiles + lowest).astype(np.int32)
