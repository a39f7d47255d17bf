"""Crossed draws: a grid, in which each of some shuffles meets each of some others.

A draw applies the shuffles of some binary digits, one after another (see `shuffles.py`). The draws
of a block differ only in their low digits, and those come first and last in that sequence. So the
block is a grid:

- A *column* applies some of the first shuffles, and so puts a unit at each position.
- A *row* applies some of the others, and so gives each bin a *bag* of positions.

For each position, the contributions of the units that all columns put there lie side by side in
memory. Adding those up over a row's bags gives the sums of all the row's draws. That is what
`embedding_bag` does, and it is over ten times as fast in float32 as in float64.

A unit's *profile* says which persons it holds: 0 is padding, 1 to C are single persons in each
cell, and the rest are the clusters that are dealt whole. All tests of a batch are padded to U
units, and their positions are numbered through, from 0 to R U.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ift_torch.engine.permutation.draws import Rounding
from ift_torch.engine.permutation.shuffles import Shuffles, in_order_of_use
from ift_torch.engine.workspace import Workspace

UNIT_ROUNDOFF = 2.0**-24  # the most that one float32 operation errs by, relative to its result
LARGEST_EXACT_COUNT = 2**24  # in float32
LONGEST_BAG = 256  # units. A sum's error grows with its length, so a large bin gets several bags.
# The contributions of one test's columns should stay in the processor's cache while all rows read
# them.
CACHE_BYTES = 2**20
FEWEST_COLUMNS = 16
FEW_BAGS = 8


class CrossedDraws:
    """The crossed draws of R tests. It implements `Draws`.

    Attributes:
        by_digit: [R, digits, U], on the host: the position that each position takes its unit from.
        shuffles: The same on the device.
        profiles: [R, U]: the units as they were observed, sorted by bin.
        all_units: [R, profiles]: how many there are of each profile.
        first_entries: [R, bagged]: where each one's bin starts in a flat table of bins by profiles.
        cluster_counts: [R, J, C]: the persons of the clusters that are dealt whole.
        unit_contributions: [R, U, F]: what each unit adds to the sums.
        totals: [R, F, 1, 1]: the sums over all units, in the precision of a block's sums.
        bags: Which positions are added up together. Those are the *bagged* ones.
    """

    def __init__(
        self,
        space: Workspace,
        shuffles: Shuffles,
        cluster_counts: np.ndarray,
        contributions: Tensor,
        *,
        n_bins: int,
        sorts_levels: bool,
    ) -> None:
        """`contributions` [R, F, C] holds what a person in each cell adds to the sums.

        If each draw `sorts_levels`, every single bin's sums must be precise. They then come in
        float64, and none is taken as a difference.
        """
        self.space = space
        self.n_bins = n_bins
        _, self.n_contributions, n_cells = contributions.shape
        bins, profiles, self.by_digit, self.observed = shuffles
        self.n_units = bins.shape[1]
        self.bags = _Bags(bins, profiles > 0, n_bins, spares_largest=not sorts_levels)
        self.n_profiles = 1 + n_cells + cluster_counts.shape[1]

        uploaded = space.upload_together(
            self.by_digit,
            profiles,
            cluster_counts,
            _counts_by_row(profiles, profiles > 0, self.n_profiles).astype(np.float64),
            self.n_profiles * np.take_along_axis(bins, self.bags.positions, axis=1),
            self.bags.positions,
            self.bags.starts,
            self.bags.is_spared[:, None, :, None],
            self.bags.summed_units[:, None, :, None].astype(np.float64),
        )
        self.shuffles, self.profiles, self.cluster_counts, self.all_units = uploaded[:4]
        self.first_entries, self.bagged, self.bag_starts = uploaded[4:7]
        is_spared, summed_units = uploaded[7:]

        unit_contributions = self._contributions_of_units(contributions)
        # Where clusters are dealt, persons are counted by these sums too, and that must be exact.
        counts_fit = cluster_counts.sum(axis=(1, 2)).max() + self.n_units < LARGEST_EXACT_COUNT
        dtype = torch.float32 if counts_fit else torch.float64
        self.unit_contributions = unit_contributions.to(dtype)
        self.cluster_counts = self.cluster_counts.to(dtype)
        self.all_units = self.all_units.to(dtype)
        totals = unit_contributions.sum(1)[:, :, None, None]
        self.totals = totals if sorts_levels else totals.to(dtype)
        self.is_spared = is_spared.to(self.totals.dtype)
        self.rounding = _rounding(
            unit_contributions, summed_units, self.bags.longest, self.totals.dtype
        )
        self._last_columns: tuple[object, _Columns] | None = None

    @property
    def bytes_per_table(self) -> int:
        # This is overstated, since the pass over the units is fastest in chunks near the cache.
        return 128 * self.n_units + 16 * self.n_bins * self.n_profiles

    def bytes_for(self, n_numbers: int) -> int:
        n_columns = 2 ** len(self._column_digits(n_numbers))
        n_rows = n_numbers // n_columns
        per_unit = 12 * n_rows + (8 + 8 * self.n_contributions) * n_columns + 96
        per_draw = 12 * self.n_contributions * self.n_bins * self.bags.per_bin
        return self.n_units * per_unit + n_numbers * per_draw

    def block(self, tests: np.ndarray, draw_numbers: range) -> "CrossedBlock":
        n_free = len(draw_numbers).bit_length() - 1
        column_digits = self._column_digits(len(draw_numbers))
        # The rows take the other free digits, in the reverse of their order of use: the odd ones,
        # which come after the fixed digits, and any even ones that are left, which come before.
        late_digits = range(1, n_free, 2)
        early_digits = range(2 * len(column_digits), n_free, 2)[::-1]
        observed = self.observed[tests, None]
        row_numbers = _subsets([*late_digits, *early_digits]) ^ (observed % len(draw_numbers))
        offsets = self.n_units * np.arange(len(tests), dtype=np.int32)[:, None]
        chosen, first_positions, fixed, of_rows, of_columns = self.space.upload_together(
            tests,
            offsets,
            (self._fixed_shuffle(tests, draw_numbers) + offsets).ravel(),
            draw_numbers.start + row_numbers[:, :, None],
            _subsets(column_digits),
        )
        # From here on, each digit's shuffle is one list over the positions of all the tests.
        shuffles = self.shuffles[:, :n_free].index_select(0, chosen).add_(first_positions[:, None])
        shuffles = shuffles.transpose(0, 1).flatten(1)

        bagged = self.bagged.index_select(0, chosen).add_(first_positions)
        rows = _traced_back(bagged.view(1, -1), shuffles, late_digits)
        rows = fixed.index_select(0, rows.view(-1)).view_as(rows)
        rows = _traced_back(rows, shuffles, early_digits)
        # One test's rows come one after another, so that its columns stay in the cache.
        rows = rows.view(len(rows), len(tests), -1).transpose(0, 1).contiguous()

        columns = self._columns(tests, chosen, shuffles[: 2 * len(column_digits) : 2])
        sums = self._sums_by_bin(chosen, rows, columns)
        return CrossedBlock(self, tests, sums, (of_rows ^ of_columns).flatten(1), rows, columns)

    def _columns(self, tests: np.ndarray, chosen: Tensor, shuffles: Tensor) -> "_Columns":
        """The columns of a long test are the same in every block, so the last ones are kept."""
        key = (tests.tolist(), len(shuffles))
        if self._last_columns is None or self._last_columns[0] != key:
            self._last_columns = None  # This frees their memory first.
            contributions = self.unit_contributions.index_select(0, chosen).flatten(0, 1)
            profiles = self.profiles.index_select(0, chosen).view(-1).to(contributions.dtype)
            self._last_columns = (key, _Columns(contributions, profiles, shuffles))
        return self._last_columns[1]

    def _contributions_of_units(self, contributions: Tensor) -> Tensor:
        """[R, U, F], from the contributions of the cells [R, F, C]."""
        of_cells = contributions.mT
        of_padding = torch.zeros_like(of_cells[:, :1])
        of_profiles = torch.cat([of_padding, of_cells, self.cluster_counts @ of_cells], 1)
        first_rows = (
            self.n_profiles * torch.arange(len(contributions), device=contributions.device)[:, None]
        )
        rows = (self.profiles + first_rows).view(-1)
        return (
            of_profiles.flatten(0, 1)
            .index_select(0, rows)
            .view(len(contributions), self.n_units, -1)
        )

    def _column_digits(self, n_numbers: int) -> range:
        """The lowest even digits: half of a block's free ones, or as many as the cache holds."""
        n_free = n_numbers.bit_length() - 1
        bytes_per_column = 4 * self.n_contributions * self.n_units
        most_columns = max(FEWEST_COLUMNS, CACHE_BYTES // bytes_per_column)
        return range(0, n_free, 2)[: most_columns.bit_length() - 1]

    def _fixed_shuffle(self, tests: np.ndarray, draw_numbers: range) -> np.ndarray:
        """[tests, U]: the shuffles of the high digits, which a block's draws share, as one."""
        n_free = len(draw_numbers).bit_length() - 1
        digits = [digit for digit in in_order_of_use(self.by_digit.shape[1]) if digit >= n_free]
        joined = np.tile(np.arange(self.n_units, dtype=np.int32), (len(tests), 1))
        for row, test in enumerate(tests.tolist()):
            differing = int(self.observed[test]) ^ draw_numbers.start
            for digit in digits:
                if (differing >> digit) & 1:
                    joined[row] = joined[row].take(self.by_digit[test, digit])
        return joined

    def _sums_by_bin(self, chosen: Tensor, rows: Tensor, columns: "_Columns") -> Tensor:
        """[R, F, bins, D], from the `rows` [R, rows, bagged] and the `columns`."""
        n_tests, n_rows, n_bagged = rows.shape
        row_starts = torch.arange(0, rows.numel(), n_bagged, dtype=torch.int32, device=rows.device)
        starts = row_starts.view(n_tests, n_rows, 1) + self.bag_starts.index_select(0, chosen)
        # The contributions must be parted from the columns: before the sums or after, whichever are
        # fewer.
        parts_before = self.n_units < n_rows * self.n_bins
        contributions = columns.by_contribution if parts_before else columns.by_column
        bags = embedding_bag(rows.view(-1), contributions, starts.view(-1), mode="sum")

        sums = self._joined_bags(bags.view(n_tests, n_rows, self.n_bins, self.bags.per_bin, -1))
        if parts_before:
            sums = sums.unflatten(3, (self.n_contributions, -1))
        else:
            sums = sums.unflatten(3, (-1, self.n_contributions)).mT
        sums = sums.transpose(1, 3).contiguous().flatten(3).to(self.totals.dtype)
        left_over = self.totals.index_select(0, chosen) - sums.sum(2, keepdim=True)
        return sums.addcmul_(self.is_spared.index_select(0, chosen), left_over)

    def _joined_bags(self, bags: Tensor) -> Tensor:
        """The sum along the fourth axis, with no more than `FEW_BAGS` roundings in float32."""
        if self.bags.per_bin == 1:
            return bags.squeeze(3)
        if self.bags.per_bin <= FEW_BAGS:
            return bags.sum(3)
        return bags.sum(3, dtype=torch.float64).to(bags.dtype)


@dataclass
class CrossedBlock:
    """The D = rows x columns draws of one block, row by row. It implements `Block`.

    Attributes:
        tests: Its R tests, as positions in the batch of `draws`.
        rows: [R, rows, bagged]: in each row, the position whose unit each bagged position gets.
    """

    draws: CrossedDraws
    tests: np.ndarray
    sums: Tensor
    draw_numbers: Tensor
    rows: Tensor
    columns: "_Columns"

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        batch = self.draws
        in_batch = self.tests[tests]
        largest_bins = batch.n_bins * np.arange(len(tests)) + batch.bags.largest[in_batch]
        of_tests, of_largest = batch.space.upload([in_batch, largest_bins]).unbind()
        units = self._bagged_units(tests, draws)
        # As with the sums, the largest bin gets all that the bagged positions leave.
        left_over = batch.all_units.index_select(0, of_tests) - units.sum(1)
        units = units.flatten(0, 1).index_add_(0, of_largest, left_over)
        persons = self._persons_of(units, in_batch.repeat(batch.n_bins))
        return persons.view(len(tests), batch.n_bins, -1)

    def left_counts(
        self, tests: np.ndarray, draws: np.ndarray, of_cuts: np.ndarray, left_bins: np.ndarray
    ) -> Tensor:
        batch = self.draws
        in_batch = self.tests[tests][of_cuts]
        # A side that holds the largest bin is all the units, less the bins of the other side.
        has_largest = np.take_along_axis(left_bins, batch.bags.largest[in_batch, None], axis=1)
        of_tests, bins, signs, shares_of_all = batch.space.upload_together(
            in_batch,
            batch.n_bins * of_cuts[:, None] + np.arange(batch.n_bins),
            left_bins.astype(np.int8) - has_largest,
            has_largest,
        )
        by_bin = self._bagged_units(tests, draws).flatten(0, 1)
        units = embedding_bag(bins, by_bin, per_sample_weights=signs.to(by_bin.dtype), mode="sum")
        units.addcmul_(shares_of_all.to(by_bin.dtype), batch.all_units.index_select(0, of_tests))
        return self._persons_of(units, in_batch)

    def _bagged_units(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, profiles]: the units at the bagged positions of single draws, counted."""
        batch = self.draws
        n_columns, n_positions = self.columns.profiles.shape
        rows, columns = np.divmod(draws, n_columns)
        in_batch, rows_of_tests, column_starts = batch.space.upload_together(
            self.tests[tests],
            tests * self.rows.shape[1] + rows,
            n_positions * columns.astype(np.int32)[:, None],
        )
        positions = self.rows.flatten(0, 1).index_select(0, rows_of_tests).add_(column_starts)
        profiles = self.columns.profiles.view(-1).index_select(0, positions.view(-1))
        entries = profiles.view_as(positions).int()
        entries = entries.add_(batch.first_entries.index_select(0, in_batch)).long()
        table = batch.all_units.new_zeros(len(tests), batch.n_bins * batch.n_profiles)
        table.scatter_add_(1, entries, table.new_ones(1, 1).expand_as(entries))
        return table.view(len(tests), batch.n_bins, -1)

    def _persons_of(self, units: Tensor, tests: np.ndarray) -> Tensor:
        """[n, C], from `units` [n, profiles] of the batch's `tests` [n]."""
        cluster_counts = self.draws.cluster_counts
        _, n_clusters, n_cells = cluster_counts.shape
        _, persons, clusters = units.tensor_split([1, 1 + n_cells], 1)
        if not n_clusters:
            return persons.double().contiguous()
        # As a bag of its test's clusters, so that no draw needs a copy of their counts.
        bags = self.draws.space.upload(n_clusters * tests[:, None] + np.arange(n_clusters))
        dealt = embedding_bag(
            bags, cluster_counts.flatten(0, 1), per_sample_weights=clusters.contiguous(), mode="sum"
        )
        return dealt.add_(persons).double()


class _Columns:
    """What the columns of a block put at each of the R U positions. Each is made when needed."""

    def __init__(self, contributions: Tensor, profiles: Tensor, shuffles: Tensor) -> None:
        """`contributions` [R U, F] and `profiles` [R U] are as they were observed."""
        self._contributions = contributions
        self._profiles = profiles
        self._shuffles = shuffles

    @cached_property
    def by_column(self) -> Tensor:
        """[R U, columns F]: the contributions."""
        return _side_by_side(self._contributions, self._shuffles)

    @cached_property
    def by_contribution(self) -> Tensor:
        """[R U, F columns]: the same in the other order."""
        contributions = _side_by_side(self._contributions, self._shuffles)
        return (
            contributions.unflatten(1, (-1, self._contributions.shape[1]))
            .mT.contiguous()
            .flatten(1)
        )

    @cached_property
    def profiles(self) -> Tensor:
        """[columns, R U]. They are held as floats, which a CPU gathers five times as fast."""
        profiles = self._profiles.new_empty(2 ** len(self._shuffles), len(self._profiles))
        profiles[0] = self._profiles
        for n_done, shuffle in enumerate(self._shuffles):
            without, with_shuffle = profiles[: 2 ** (n_done + 1)].chunk(2)
            torch.index_select(without, 1, shuffle, out=with_shuffle)
        return profiles


class _Bags:
    """Which positions are added up together, for R tests.

    A test's largest bin is taken as the total less all other bins. That spares half of the work
    for a binary covariate. It also keeps the error small where a cut has a small side: the other
    side then holds the largest bin, so its sum is the total less that of the small side.

    Attributes:
        largest: [R]: that bin.
        is_spared: [R, bins]: true for that bin, unless all bins are added up.
        positions: [R, n]: those that are added up, in order. All tests have equally many, so some
            keep a part of their largest bin, whose sum is then replaced.
        per_bin: The number of bags for each bin, of which some may be empty.
        starts: [R, 1, bins per_bin]: where each bag starts among the `positions`.
        longest: The most units in any bag that counts.
        summed_units: [R, bins]: each bin's units, but for the largest bin minus all the others.
    """

    def __init__(
        self, bins: np.ndarray, is_unit: np.ndarray, n_bins: int, *, spares_largest: bool
    ) -> None:
        """`bins` [R, U] is sorted in each row, and `is_unit` is false for padding."""
        n_tests, n_positions = bins.shape
        sizes = _counts_by_row(bins, is_unit, n_bins)
        self.largest = sizes.argmax(axis=1)
        self.is_spared = (np.arange(n_bins) == self.largest[:, None]) & spares_largest
        others = np.where(self.is_spared, 0, sizes)
        self.summed_units = others - self.is_spared * others.sum(axis=1, keepdims=True)
        self.longest = min(LONGEST_BAG, int(others.max()))
        self.per_bin = max(1, math.ceil(others.max() / LONGEST_BAG))

        n_spared = n_positions - max(1, int(others.sum(axis=1).max()))
        can_be_spared = ((bins == self.largest[:, None]) & spares_largest) | ~is_unit
        is_kept = ~can_be_spared | (can_be_spared.cumsum(axis=1) > n_spared)
        self.positions = np.nonzero(is_kept)[1].reshape(n_tests, -1).astype(np.int32)

        # A bin's last bag takes all that is left of it. Beyond a full bag, that is only padding or
        # the largest bin, and neither adds an error.
        kept = _counts_by_row(bins, is_kept, n_bins)[:, :, None]
        within_bin = np.minimum(kept, LONGEST_BAG * np.arange(self.per_bin))
        starts = kept.cumsum(axis=1) - kept + within_bin
        self.starts = starts.reshape(n_tests, 1, -1).astype(np.int32)


def _rounding(
    unit_contributions: Tensor, summed_units: Tensor, longest_bag: int, dtype: torch.dtype
) -> Rounding:
    """The bounds on the errors of sums of `unit_contributions` [R, U, F] in float32.

    After n roundings, in any order, a sum is off by at most n u / (1 - n u) times the sum of its
    contributions' absolute values (Higham 2002, section 4.2). On its way into a bin's sum, a
    contribution is rounded once to float32, and then less often than its bag has units and its bin
    has bags.

    The largest bin then takes one addition for each bin, and so does the sum over a set of bins.
    Those are made in the `dtype`, and their errors do not cancel. Doubling their count, and adding
    a few, covers every denominator.
    """
    magnitudes = unit_contributions.abs()
    whole = magnitudes.sum(1)[:, :, None, None]
    largest = magnitudes.amax(1)[:, :, None, None]
    within_bins = (longest_bag + FEW_BAGS + 1) * UNIT_ROUNDOFF
    across_bins = (4 * summed_units.shape[2] + 8) * torch.finfo(dtype).eps / 2
    return Rounding(
        by_bin=largest * summed_units * within_bins,
        most=whole * within_bins,
        further=whole * across_bins,
    )


def _side_by_side(values: Tensor, shuffles: Tensor) -> Tensor:
    """[R U, subsets n]: the `values` [R U, n] after every subset of the `shuffles`."""
    unmoved = torch.arange(len(values), dtype=torch.int32, device=values.device)
    pairs = torch.stack([unmoved, unmoved], 1)
    for shuffle in shuffles:
        # Each position keeps the values that it has, and gets those of the shuffle beside them.
        pairs[:, 1] = shuffle
        values = values.index_select(0, pairs.view(-1)).view(len(pairs), -1)
    return values


def _traced_back(positions: Tensor, shuffles: Tensor, digits: Sequence[int]) -> Tensor:
    """Where the units at the `positions` [n, m] came from, under every subset of some shuffles.

    The `digits` go from the shuffle that is used last to the one used first. The result has n rows
    for each subset, in the order of `_subsets`.
    """
    if not digits:
        return positions
    n_made = positions.numel()
    sources = positions.new_empty(n_made * 2 ** len(digits))
    sources[:n_made] = positions.view(-1)
    for digit in digits:
        without, with_digit = sources[: 2 * n_made].chunk(2)
        torch.index_select(shuffles[digit], 0, without, out=with_digit)
        n_made *= 2
    return sources.view(-1, positions.shape[1])


def _subsets(digits: Sequence[int]) -> np.ndarray:
    """Every subset of the `digits`, as a number that has just those binary digits."""
    subsets = np.zeros(1, dtype=np.int64)
    for digit in digits:
        subsets = np.concatenate([subsets, subsets | (1 << digit)])
    return subsets


def _counts_by_row(bins: np.ndarray, is_counted: np.ndarray, n_bins: int) -> np.ndarray:
    """[R, bins]: how many of the marked positions are in each bin."""
    entries = bins + n_bins * np.arange(len(bins))[:, None]
    return np.bincount(entries[is_counted], minlength=len(bins) * n_bins).reshape(-1, n_bins)
