"""Crossed draws: each shuffle of the covariate is paired with each shuffle of the units.

The sums that the bracket needs, for every bin of every draw, are then one matrix product,

    [rows x bins, units] indicators  @  [units, columns x terms].

A unit's *profile* is its row in a table of counts: 0 for padding, then one per cell, then one per dealt cluster.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ift_torch.engine.permutation.shuffles import Grid, Shuffler
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.workspace import Workspace, stacked

MOST_BINS_FOR_A_DENSE_PRODUCT = 8
PRECISION = 36  # bits of each term, against its largest value: an error of 1e-11, where the bounds keep 1e-4 clear
FLOAT32_BITS = 24


class CrossedBlock(NamedTuple):
    """Some rows and columns of the grids of R tests. D = rows x columns."""

    space: Workspace
    sums: Tensor  # [R, F, bins, D]
    bins: Tensor  # [R, rows, units]: at each place
    profiles: Tensor  # [R, columns, units]: likewise
    cluster_counts: Tensor  # [R, J, C]

    @property
    def bytes_per_table(self) -> int:
        """Overstated, since the pass over the units is fastest in chunks that stay near the cache."""
        _, n_clusters, n_cells = self.cluster_counts.shape
        return 256 * self.bins.shape[2] + 8 * n_clusters * n_cells + 16 * self.sums.shape[2] * (n_cells + n_clusters)

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, C]: the counts of single draws."""
        n_rows, n_columns = self.bins.shape[1], self.profiles.shape[1]
        (_, n_clusters, n_cells), n_bins = self.cluster_counts.shape, self.sums.shape[2]
        rows, columns = np.divmod(draws, n_columns)
        own, row, column = self.space.upload([tests, tests * n_rows + rows, tests * n_columns + columns]).unbind()
        n_profiles = 1 + n_cells + n_clusters
        entries = self.profiles.flatten(0, 1).index_select(0, column)
        entries = entries.add_(self.bins.flatten(0, 1).index_select(0, row), alpha=n_profiles).long()
        units = self.sums.new_zeros(len(tests), n_bins * n_profiles)
        units = units.scatter_add_(1, entries, units.new_ones(1, 1).expand_as(entries)).view(len(tests), n_bins, -1)
        persons = units.narrow(2, 1, n_cells)
        if not n_clusters:
            return persons
        return torch.baddbmm(
            persons, units.narrow(2, 1 + n_cells, n_clusters), self.cluster_counts.index_select(0, own)
        )


class CrossedDraws:
    def __init__(
        self, space: Workspace, units: Sequence[Units], terms: Tensor, *, n_bins: int, seed: int, grid: Grid
    ) -> None:
        """`terms` [R, F, C] holds what a person in each cell adds to the sums."""
        self.space, self.n_bins = space, n_bins
        self.shufflers = [Shuffler(each, seed, grid) for each in units]
        self.observed = np.array([shuffler.observed for shuffler in self.shufflers])
        (n_tests, n_terms, n_cells), self.n_units = terms.shape, max(len(each.bins) for each in units)

        profiles = np.zeros((n_tests, grid.n_columns, self.n_units), dtype=np.int32)
        for own, shuffler in zip(profiles, self.shufflers, strict=True):
            shuffler.fill_columns(own[:, : shuffler.n_units], first_cluster=1 + n_cells)
        counts = stacked([each.cluster_counts for each in units])
        self.profiles, self.cluster_counts = space.upload(profiles), space.upload(counts)
        self.sorted_bins = stacked([shuffler.sorted_bins for shuffler in self.shufflers], fill=n_bins - 1)
        parts = [terms.new_zeros(n_tests, n_terms, 1), terms]
        self.terms = torch.cat([*parts, torch.bmm(terms, self.cluster_counts.mT)] if counts.size else parts, 2)

        self.is_dense = n_bins <= MOST_BINS_FOR_A_DENSE_PRODUCT
        if not self.is_dense:
            self.bin_sizes = np.array([np.bincount(bins, minlength=n_bins) for bins in self.sorted_bins])
            largest = max(int(np.bincount(each.bins).max()) for each in units)
            self.terms, self.base, self.finest = _as_digits(self.terms.mT, largest)
        self.bytes_per_column = self.n_units * (16 + 16 * n_terms)
        self.bytes_per_row = self.n_units * (32 + 8 * n_bins * self.is_dense)

    def block(self, tests: np.ndarray, rows: range, columns: range) -> CrossedBlock:
        space = self.space
        terms, profiles, counts = self.terms, self.profiles.narrow(1, columns.start, len(columns)), self.cluster_counts
        if len(tests) < len(terms):
            chosen = space.upload(tests)
            terms, profiles, counts = (each.index_select(0, chosen) for each in (terms, profiles, counts))
        host_places = np.empty((len(tests), len(rows), self.n_units), dtype=np.int64)
        for own, test in zip(host_places, tests.tolist(), strict=True):
            shuffler = self.shufflers[test]
            own[:, : shuffler.n_units] = shuffler.rows(rows)
            own[:, shuffler.n_units :] = np.arange(shuffler.n_units, self.n_units)
        places, sorted_bins = space.upload(host_places), space.upload(self.sorted_bins[tests, None], np.int32)
        bins = torch.empty_like(places, dtype=torch.int32).scatter_(2, places, sorted_bins.expand_as(places))
        if self.is_dense:
            sums = self._dense_product(bins, profiles, terms)
        else:
            sums = self._sparse_product(places, tests, profiles, terms)
        return CrossedBlock(space, sums.flatten(3), bins, profiles, counts)

    def _dense_product(self, bins: Tensor, profiles: Tensor, terms: Tensor) -> Tensor:
        """[R, F, bins, rows, columns], from the terms [R, F, profiles]."""
        (n_tests, n_rows, n_units), n_terms = bins.shape, terms.shape[1]
        # The last bin needs no row in the product, since it holds what the others leave.
        indicators = terms.new_empty(n_tests, self.n_bins - 1, n_rows, n_units)
        each_bin = self.space.upload(np.arange(self.n_bins - 1.0)[:, None, None])
        indicators = torch.eq(bins.double().unsqueeze(1), each_bin, out=indicators).view(n_tests, -1, n_units)
        # A lookup in the flattened terms is quicker than `gather`.
        firsts = self.space.upload(np.arange(0, terms.numel(), terms.shape[2]).reshape(n_tests, -1, 1, 1), np.int32)
        shuffled = terms.view(-1).index_select(0, (firsts + profiles.unsqueeze(1)).view(-1))
        shuffled = shuffled.view(n_tests, n_terms, -1, n_units)
        product = torch.bmm(indicators, shuffled.flatten(1, 2).mT)
        sums = product.view(n_tests, self.n_bins - 1, n_rows, n_terms, -1).permute(0, 3, 1, 2, 4)
        totals = shuffled.select(2, 0).sum(2).view(n_tests, n_terms, 1, 1, 1)
        return torch.cat([sums, totals - sums.sum(2, keepdim=True)], 2)

    def _sparse_product(self, places: Tensor, tests: np.ndarray, profiles: Tensor, digits: Tensor) -> Tensor:
        """The same from the `digits` [R, profiles, digits x F], by adding up each bin's members."""
        space, (n_tests, n_rows, n_units), (_, n_profiles, width) = self.space, places.shape, digits.shape
        each_test = np.arange(n_tests)[:, None, None]
        own_profiles = (profiles.mT + space.upload(each_test * n_profiles, np.int32)).reshape(-1)
        by_place = digits.view(-1, width).index_select(0, own_profiles).view(n_tests * n_units, -1, width).mT.flatten(1)
        sizes = np.repeat(self.bin_sizes[tests], n_rows, axis=0).ravel()
        members = (places + space.upload(each_test * n_units)).view(-1)
        sums = embedding_bag(members, by_place, space.upload(sizes.cumsum() - sizes), mode="sum")
        n_terms = self.finest.shape[1]
        first, *others = sums.view(n_tests, n_rows, self.n_bins, -1, n_terms, profiles.shape[1]).permute(
            3, 0, 4, 2, 1, 5
        )
        total = first.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        for digit in others:
            total.mul_(self.base).add_(digit)
        return total.mul_(self.finest.index_select(0, space.upload(tests)))


def _as_digits(terms: Tensor, largest_bin: int) -> tuple[Tensor, int, Tensor]:
    """The terms [R, profiles, F] as digits [R, profiles, digits x F], their base, and the value of the last digit.

    `embedding_bag` is ten times as fast in float32. The digits are whole numbers, so small that their sum over a
    bin stays under 2^24. Such sums are exact, so the only error is the rounding of each term to `PRECISION` bits.
    """
    bits = FLOAT32_BITS - largest_bin.bit_length()
    dtype, bits = (torch.float32, bits) if bits >= 4 else (torch.float64, PRECISION // 2)
    unit, digits = terms.abs().amax(1, keepdim=True).clamp_(min=1e-100), []
    for _ in range(math.ceil(PRECISION / bits)):
        unit = unit / 2**bits
        digits.append((terms / unit).round_())
        terms = torch.addcmul(terms, digits[-1], unit, value=-1)
    return torch.cat(digits, 2).to(dtype).contiguous(), 2**bits, unit.reshape(len(terms), -1, 1, 1, 1)
