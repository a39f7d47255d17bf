"""Crossed draws: a square grid, in which each shuffle of the covariate meets each shuffle of the units.

A *tile* is a run of 2^k places that differ in their k lowest digits only. The even ones of those digits make its
columns, and the odd ones its rows. A column puts a unit at each position, and a row gives each bin a bag of
positions. The sums that the bracket needs, for every bin of every draw, are then one sparse product of the two.

A unit's *profile* is its row in a table of counts: 0 for padding, then one per cell, then one per dealt cluster.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ift_torch.engine.permutation.shuffles import Shuffles, in_order_of_use
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.workspace import Workspace, stacked

FLOAT32_BITS, DIGIT_BITS = 24, 15
LONGEST_BAG = 2 ** (FLOAT32_BITS - DIGIT_BITS)  # so many digits add up exactly in float32


class CrossedTile(NamedTuple):
    """The D = rows x columns draws of one tile, in R tests."""

    space: Workspace
    sums: Tensor  # [R, F, bins, D]
    places: Tensor  # [R, D]
    members: Tensor  # [R, rows, units]: the positions that get each of the sorted bins
    profiles: Tensor  # [R, columns, units]: at each position
    first_entries: Tensor  # [R, units]: where each of the sorted bins starts in a flat table of bins by profiles
    cluster_counts: Tensor  # [R, J, C]

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, C]: the counts of single draws."""
        n_rows, n_columns = self.members.shape[1], self.profiles.shape[1]
        (_, n_clusters, n_cells), n_bins = self.cluster_counts.shape, self.sums.shape[2]
        rows, columns = np.divmod(draws, n_columns)
        starts = (tests * n_columns + columns) * self.members.shape[2]
        own, row, column = self.space.upload(
            [tests, tests * n_rows + rows, starts], np.int32
        ).unbind()
        members = self.members.flatten(0, 1).index_select(0, row).add_(column.unsqueeze(1))
        profiles = self.profiles.view(-1).index_select(0, members.view(-1)).view_as(members)
        entries = profiles.add_(self.first_entries.index_select(0, own)).long()
        units = self.sums.new_zeros(len(tests), n_bins * (1 + n_cells + n_clusters))
        units = units.scatter_add_(1, entries, units.new_ones(1, 1).expand_as(entries)).view(
            len(tests), n_bins, -1
        )
        _, persons, clusters = units.tensor_split([1, 1 + n_cells], 2)
        if not n_clusters:
            return persons
        # As a bag of rows, so that no draw needs a copy of its test's clusters.
        each_cluster = self.space.upload(
            tests.repeat(n_bins)[:, None] * n_clusters + np.arange(n_clusters)
        )
        counts = self.cluster_counts.flatten(0, 1)
        dealt = embedding_bag(
            each_cluster,
            counts,
            per_sample_weights=clusters.flatten(0, 1).to(counts.dtype),
            mode="sum",
        )
        return persons + dealt.view(persons.shape)


class CrossedDraws:
    """The draws of R tests. `terms` [R, F, C] holds what a person in each cell adds to the sums."""

    def __init__(
        self,
        space: Workspace,
        units: Sequence[Units],
        terms: Tensor,
        *,
        n_bins: int,
        seed: int,
        n_draws: int,
    ) -> None:
        (n_tests, n_terms, n_cells), self.n_units = (
            terms.shape,
            max(len(each.bins) for each in units),
        )
        self.space, self.n_bins, self.n_terms = space, n_bins, n_terms
        self.observed = np.zeros(n_tests, dtype=np.int64)
        self.bins = np.full((n_tests, self.n_units), n_bins - 1, dtype=np.int32)
        self.profiles = np.zeros_like(self.bins)
        self.by_digit = np.tile(np.arange(self.n_units), (n_tests, n_draws.bit_length(), 1))
        for test, each in enumerate(units):
            shuffles, own = Shuffles.of(each, seed, n_draws), slice(len(each.bins))
            self.bins[test, own], self.by_digit[test, :, own] = shuffles.bins, shuffles.by_digit
            self.profiles[test, own], self.observed[test] = shuffles.profiles, shuffles.observed
            # The clusters come after the cells of the batch's widest leaf.
            n_own_cells = each.cluster_counts.shape[1]
            self.profiles[test, self.profiles[test] > n_own_cells] += n_cells - n_own_cells
        self.shuffles = space.upload(self.by_digit)
        self.cluster_counts = space.upload(
            stacked([np.zeros((0, n_cells)), *(each.cluster_counts for each in units)])[1:]
        )
        digits = _as_two_digits(
            torch.cat([0 * terms[:, :, :1], terms, terms @ self.cluster_counts.mT], 2)
        )
        self.digits, self.n_profiles = (
            digits.transpose(1, 2).float().reshape(2 * n_terms, -1),
            digits.shape[3],
        )
        if max(each.cluster_counts.sum() for each in units) < 2**FLOAT32_BITS:
            self.cluster_counts = self.cluster_counts.float()
        # Overstated, since the pass over a draw's units is fastest in chunks that stay near the cache.
        self.bytes_per_table = 256 * self.n_units + 24 * n_bins * self.n_profiles
        by_profile = [
            np.bincount(profiles, minlength=self.n_profiles)[:, None] for profiles in self.profiles
        ]
        self.totals = digits.sum(0) @ space.upload(by_profile, np.float64)
        # The first bin holds what the others leave, so the units that it has in every test need no bag.
        sizes = np.array([np.bincount(bins, minlength=n_bins) for bins in self.bins])
        self.n_skipped = min(int(sizes[:, 0].min()), self.n_units - 1)
        sizes[:, 0] -= self.n_skipped
        # A large bin is added up in several bags. Padding adds nothing, so it may make a bag longer.
        n_bags = math.ceil(
            max(np.bincount(each.bins)[1:].max(initial=1) for each in units) / LONGEST_BAG
        )
        within = np.minimum(sizes[..., None], LONGEST_BAG * np.arange(n_bags))
        self.bag_starts = (sizes.cumsum(axis=1) - sizes)[..., None] + within

    def bytes_for(self, n_places: int) -> int:
        """What a tile of one test takes, apart from its sums."""
        return math.isqrt(n_places) * self.n_units * (24 + 24 * self.n_terms)

    def tile(self, tests: np.ndarray, tile: range) -> CrossedTile:
        space, n_free, digits = (
            self.space,
            len(tile).bit_length() - 1,
            in_order_of_use(self.by_digit.shape[1]),
        )
        shuffles, totals, counts = self.shuffles[:, :n_free], self.totals, self.cluster_counts
        if len(tests) < len(totals):
            chosen = space.upload(tests)
            shuffles, totals, counts = (
                each.index_select(0, chosen) for each in (shuffles, totals, counts)
            )
        # The high digits are the same throughout the tile, so their shuffles are joined once, and go to the rows.
        joined, differing = (
            np.tile(np.arange(self.n_units), (len(tests), 1)),
            self.observed[tests] ^ tile.start,
        )
        for digit in (digit for digit in digits if digit >= n_free):
            for row in np.flatnonzero(differing >> digit & 1).tolist():
                joined[row] = joined[row].take(self.by_digit[tests[row], digit])
        across, down = (
            [digit for digit in digits if digit < n_free and digit % 2 == odd] for odd in (0, 1)
        )
        profiles, columns = _all_products(space.upload(self.profiles[tests]), shuffles, across)
        members, rows = _all_products(space.upload(joined, np.int32), shuffles, down)
        row_places = tile.start + (rows ^ self.observed[tests, None] % len(tile))
        places = (space.upload(row_places[:, :, None]) ^ space.upload(columns)).flatten(1)
        sums = self._sums_by_bin(tests, members, profiles)
        torch.sub(totals, sums[:, :, 1:].sum(2), out=sums[:, :, 0])
        first_entries = space.upload(self.bins[tests] * self.n_profiles)
        return CrossedTile(space, sums, places, members, profiles, first_entries, counts)

    def _sums_by_bin(self, tests: np.ndarray, members: Tensor, profiles: Tensor) -> Tensor:
        """[R, F, bins, D]. Each digit of each term of each test has a table [units, columns] that fits the cache."""
        (n_tests, n_rows, n_units), n_columns = members.shape, profiles.shape[1]
        upload, n_tables = partial(self.space.upload, dtype=np.int32), len(self.digits) * n_tests
        # This must be a new tensor. With one column the transpose is already contiguous, so adding in place would
        # spoil the profiles, from which the tables of open draws are counted later.
        by_position = (profiles.mT + upload(tests[:, None, None] * self.n_profiles)).contiguous()
        tables = self.digits.index_select(1, by_position.view(-1)).view(-1, n_columns)
        members = members[:, :, self.n_skipped :] + upload(
            n_units * np.arange(n_tables).reshape(-1, n_tests, 1, 1)
        )
        row_starts = members.shape[3] * np.arange(n_tables * n_rows).reshape(
            -1, n_tests, n_rows, 1, 1
        )
        starts = upload(row_starts) + upload(self.bag_starts[tests, None])
        bags = embedding_bag(members.view(-1), tables, starts.view(-1), mode="sum")
        bags = bags.view(2, self.n_terms, n_tests, n_rows, self.n_bins, -1, n_columns).permute(
            0, 5, 2, 1, 4, 3, 6
        )
        bags = bags.to(torch.float64, memory_format=torch.contiguous_format)
        return (
            bags[0].add_(bags[1]).sum(0) if bags.shape[1] > 1 else bags[0, 0].add_(bags[1, 0])
        ).flatten(3)


def _all_products(
    start: Tensor, shuffles: Tensor, digits: Sequence[int]
) -> tuple[Tensor, np.ndarray]:
    """`start` [R, units] after the shuffles of every subset of the `digits`, [R, subsets, units], and those subsets."""
    products, subsets = (
        start.new_empty(len(start), 2 ** len(digits), start.shape[1]),
        np.zeros(1, dtype=np.int64),
    )
    products[:, 0] = start
    for digit in digits:
        without, with_it = products[:, : 2 * len(subsets)].chunk(2, 1)
        torch.gather(without, 2, shuffles[:, digit, None].expand_as(without), out=with_it)
        subsets = np.concatenate([subsets, subsets | 1 << digit])
    return products, subsets


def _as_two_digits(terms: Tensor) -> Tensor:
    """The terms [R, F, profiles] as a high and a low part, [2, R, F, profiles].

    `embedding_bag` is ten times as fast in float32. Each part is a whole number of at most 2^15 times a power of two,
    so a bag's sum is exact, in any order. That leaves an error of 1e-9 of the largest term, where the bounds keep 1e-4.
    """
    unit = torch.exp2(
        terms.abs().amax(2, keepdim=True).clamp_(min=1e-20).log2_().add_(1e-6).ceil_() - DIGIT_BITS
    )
    high = (terms / unit).round_().mul_(unit)
    low = (terms - high).div_(unit.div_(2**DIGIT_BITS)).round_().mul_(unit)
    return torch.stack([high, low])
