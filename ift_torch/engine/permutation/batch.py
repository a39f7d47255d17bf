"""Tests that are drawn together: their blocks, and the cuts that the sieve leaves open."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ift_torch.engine.cuts import Binning
from ift_torch.engine.permutation.crossed import CrossedDraws
from ift_torch.engine.permutation.drawn_tables import DrawnTables
from ift_torch.engine.permutation.draws import Block, Draws
from ift_torch.engine.permutation.question import Drawing, PermutationTest
from ift_torch.engine.permutation.shuffles import Shuffles
from ift_torch.engine.permutation.sieve import CutRules, Sieve
from ift_torch.engine.permutation.standard_form import Bounds
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.workspace import download, select_rows

LARGEST_BLOCK = 2**31  # bytes; a larger one could outgrow its 32-bit indices
# Beyond these sizes the launches no longer matter, and fresh memory costs more than it saves.
LARGEST_SIEVE = 2**30  # bytes
MOST_TABLES = 4096  # of open draws, in one chunk
FEW_CUTS = 6  # for each open draw; for more, running sums over all its bins are quicker
SMALL_BLOCK = 256  # draw numbers; splitting such a block costs more than a few needless draws

T = TypeVar("T")


class Sifted(NamedTuple):
    """A block that has been through the sieve.

    Attributes:
        tests: Its R tests, as positions in the batch.
        is_draw: [R, D]: false at the observed data's draw number, and beyond the last draw.
    """

    tests: np.ndarray
    draw_numbers: range
    block: Block
    bounds: Bounds
    is_draw: Tensor


class OpenCuts(NamedTuple):
    """Cuts of some draws that must be fitted. Those of one draw stand together.

    Attributes:
        tests: [n]: each cut's test, as a position in the batch.
        draws: [n]: its draw, as a position among those that were asked for.
        lower: [n]: the lower bound on its statistic.
        left: [n, C]: the counts on its left.
    """

    tests: np.ndarray
    draws: np.ndarray
    lower: np.ndarray
    left: Tensor


class _Wanted(NamedTuple):
    """Some draws of a block, and which of their cuts must be counted.

    Attributes:
        tests: [n]: positions in the block.
        draws: [n]: the same.
        lower: [n, T]: the cuts' lower bounds.
        cuts: [n, T].
    """

    tests: np.ndarray
    draws: np.ndarray
    lower: np.ndarray
    cuts: np.ndarray


class Batch:
    """R tests of one shape, with their draws and their sieve."""

    def __init__(self, drawing: Drawing, tests: Sequence[PermutationTest]) -> None:
        self.drawing = drawing
        self.space = drawing.space
        self.stack = LeafStack(self.space, [test.leaf for test in tests])
        cells = LeafCells.of(self.stack)
        self.bracket = Bracket.of(self.stack, cells)

        first = tests[0]
        binning = max(test.binning for test in tests)
        own_units = [] if first.draws_tables else [test.units() for test in tests]
        units = [_padded(*pair, binning) for pair in zip(own_units, tests, strict=False)]
        sizes = np.array([test.binning.padded(test.sizes, binning) for test in tests])
        rules = CutRules.of(self.stack, first, binning, sizes, units, drawing.min_leaf)
        self.sieve = Sieve.of(self.stack, cells, self.bracket, rules, sizes[sizes > 0].min())

        self.n_bins = binning.n_bins
        contributions = self.sieve.contributions
        n_draws = drawing.n_draws
        self.draws: Draws
        if first.draws_tables:
            self.draws = DrawnTables(
                self.space,
                first.sizes,
                first.counts,
                contributions,
                seed=first.seed,
                n_draws=n_draws,
            )
        else:
            self.draws = CrossedDraws(
                self.space,
                *_shuffles(drawing, tests, own_units, self.stack, binning),
                contributions,
                n_bins=self.n_bins,
                sorts_levels=rules.cuts.needs_effects,
            )
        self._observed = self.space.upload(self.draws.observed[:, None])

    @cached_property
    def refitter(self) -> Refitter:
        return Refitter(self.stack)

    def sift(
        self, tests: np.ndarray, draw_numbers: range, read: Callable[[Sifted], T]
    ) -> Iterator[T]:
        """What `read` finds in each block of the `draw_numbers`, which are a block themselves.

        What is too large for the memory is halved: by tests first, since large blocks are the
        cheapest. `read` must change nothing, because a block is made again if memory runs out.
        """
        n_wanted = min(len(draw_numbers), self.drawing.n_draws + 1 - draw_numbers.start)
        if n_wanted <= 0:
            return
        # The last block may reach far beyond the last draw, and is then made in smaller ones.
        least_share = 1 / 2 if len(draw_numbers) <= SMALL_BLOCK else 3 / 4
        is_worth_it = n_wanted > least_share * len(draw_numbers)
        for_sieve = len(tests) * len(draw_numbers) * self._bytes_per_draw
        n_bytes = len(tests) * self.draws.bytes_for(len(draw_numbers)) + for_sieve
        is_too_large = n_bytes > LARGEST_BLOCK or for_sieve > LARGEST_SIEVE
        is_smallest = len(tests) == len(draw_numbers) == 1
        found: list[T] = []

        def work() -> None:
            found.append(read(self._sifted(tests, draw_numbers)))

        may_try = is_worth_it and (is_smallest or not is_too_large)
        if may_try and self.space.try_run(work, n_bytes, is_smallest):
            yield found.pop()
        elif is_worth_it and len(tests) > 1:
            for half in np.array_split(tests, 2):
                yield from self.sift(half, draw_numbers, read)
        else:
            middle = len(draw_numbers) // 2
            yield from self.sift(tests, draw_numbers[:middle], read)
            yield from self.sift(tests, draw_numbers[middle:], read)

    def open_cuts(
        self, sifted: Sifted, draws: np.ndarray, floors: Tensor, best_cuts_only: bool = False
    ) -> Iterator[OpenCuts]:
        """In chunks, the admissible cuts of some draws whose upper bounds are over their floor.

        Args:
            sifted: The block.
            draws: Positions in its flattened [R, D].
            floors: [R, D or 1].
            best_cuts_only: Give only the one with the highest lower bound, of each draw.
        """
        if not len(draws):
            return iter([])
        tests, draws = np.divmod(draws, len(sifted.draw_numbers))
        of_tests, of_draws = self.space.upload([tests, draws]).unbind()
        lower, upper = (bound[of_tests, :, of_draws] for bound in sifted.bounds)
        is_open = upper > floors.expand_as(sifted.is_draw)[of_tests, of_draws, None]
        # One download tells both which cuts are open, and how promising each is.
        lower_if_open = download(lower.clamp_(min=0).masked_fill_(~is_open, -1))
        least = lower_if_open.max(axis=1, keepdims=True, initial=0) if best_cuts_only else 0
        wanted = _Wanted(tests, draws, lower_if_open, lower_if_open >= least)

        cuts = self.sieve.rules.cuts
        has_few_cuts = wanted.cuts.sum() <= FEW_CUTS * len(draws)
        if has_few_cuts and not cuts.needs_effects:
            work = partial(self._cut_by_cut, sifted, wanted)
            n_sides = wanted.cuts.sum(axis=1).max()
        else:
            work = partial(self._all_cuts_at_once, sifted, wanted)
            n_sides = cuts.count + self.n_bins
        bytes_each = self.draws.bytes_per_table + 96 * int(n_sides) * self.stack.n_cells
        if cuts.needs_effects:
            bytes_each += 8 * self.bracket.contributions[0].numel()
        return self.space.in_chunks(len(draws), bytes_each, work, most=MOST_TABLES)

    def _sifted(self, tests: np.ndarray, draw_numbers: range) -> Sifted:
        sieve = self.sieve
        rounding = self.draws.rounding
        observed = self._observed
        if len(tests) < len(observed):
            chosen = self.space.upload(tests)
            sieve = select_rows(sieve, chosen)
            rounding = select_rows(rounding, chosen)
            observed = observed.index_select(0, chosen)
        block = self.draws.block(tests, draw_numbers)
        is_draw = (block.draw_numbers <= self.drawing.n_draws) & (block.draw_numbers != observed)
        return Sifted(tests, draw_numbers, block, sieve(block.sums, rounding), is_draw)

    def _cut_by_cut(self, sifted: Sifted, wanted: _Wanted, part: slice) -> OpenCuts:
        """Count the left sides of the wanted cuts alone."""
        draws, cuts = np.nonzero(wanted.cuts[part])
        in_batch = sifted.tests[wanted.tests[part]][draws]
        orders = None if self._orders is None else self._orders[in_batch]
        left_bins = self.sieve.rules.cuts.left_bins(cuts, orders)
        left = sifted.block.left_counts(wanted.tests[part], wanted.draws[part], draws, left_bins)
        return OpenCuts(in_batch, part.start + draws, wanted.lower[part][draws, cuts], left)

    def _all_cuts_at_once(self, sifted: Sifted, wanted: _Wanted, part: slice) -> OpenCuts:
        """Count each draw's whole table, which also settles the order of its levels."""
        in_batch = sifted.tests[wanted.tests[part]]
        tables = sifted.block.tables(wanted.tests[part], wanted.draws[part])
        rules = self.sieve.rules
        left, admissible = rules.exact_sides(tables, self.bracket, self.space.upload(in_batch))
        draws, cuts = np.nonzero(wanted.cuts[part] & download(admissible))
        chosen = self.space.upload(draws * left.shape[1] + cuts)
        left = left.flatten(0, 1).index_select(0, chosen)
        return OpenCuts(in_batch[draws], part.start + draws, wanted.lower[part][draws, cuts], left)

    @cached_property
    def _orders(self) -> np.ndarray | None:
        """[R, levels]: the order of a few unordered levels, which is the same in all draws."""
        order = self.sieve.rules.order
        return None if order is None else download(order)[:, :, 0]

    @cached_property
    def _bytes_per_draw(self) -> int:
        """What the sieve takes. It is overstated, which keeps a CPU's blocks near its cache."""
        n_contributions = self.sieve.contributions.shape[1]
        n_new = self.stack.new_layout.shape[2]
        per_bin = 24 * n_contributions
        per_cut = 24 * n_contributions + 96
        if n_new > 1:
            per_cut += (
                16 * n_contributions
                + 64 * n_new * (n_new + 2)
                + 32 * self.sieve.form.moves[0, :, :, 0].numel()
            )
        if self.sieve.rules.cuts.reorders:
            per_bin += 16 * n_contributions
        if self.sieve.to_effects is not None:
            per_bin += 96 * n_contributions + 256
        return self.n_bins * per_bin + self.sieve.rules.cuts.count * per_cut + 64


def _padded(units: Units, test: PermutationTest, binning: Binning) -> Units:
    if test.binning == binning:
        return units
    return replace(units, bins=test.binning.bins_among(binning.n_bins).take(units.bins))


def _shuffles(
    drawing: Drawing,
    tests: Sequence[PermutationTest],
    units: Sequence[Units],
    stack: LeafStack,
    binning: Binning,
) -> tuple[Shuffles, np.ndarray]:
    """The shuffles, and the counts [R, J, C] of the clusters that are dealt whole.

    Shuffles follow from a test's own cells and bins, which only then are numbered as the batch's.
    """
    seeds = [test.seed for test in tests]
    shuffles = Shuffles.of(units, seeds, drawing.n_draws, drawing.observed)
    # The missing values stay in the last bin, and the padding joins them.
    is_missing = shuffles.bins == np.array([[test.binning.n_levels] for test in tests])
    bins = np.where(is_missing | (shuffles.profiles == 0), binning.n_bins - 1, shuffles.bins)

    n_clusters = max(len(of_test.cluster_counts) for of_test in units)
    n_levels = np.array([[test.leaf.n_levels] for test in tests])
    n_cells = np.array([[of_test.cluster_counts.shape[1]] for of_test in units])
    # Each run of score levels is padded. The profiles of the clusters come after all the cells.
    cells = np.arange(stack.n_cells + n_clusters)
    padding_before = cells // n_levels * (stack.scores.shape[1] - n_levels)
    new_cells = cells + np.where(cells < n_cells, padding_before, stack.n_cells - n_cells)
    new_profiles = np.pad(1 + new_cells.astype(np.int32), ((0, 0), (1, 0)))
    first_profiles = new_profiles.shape[1] * np.arange(len(tests))[:, None]
    profiles = new_profiles.take(first_profiles + shuffles.profiles)

    cluster_counts = np.zeros((len(tests), n_clusters, stack.n_cells))
    for test, of_test in enumerate(units if n_clusters else ()):
        n_dealt, n_own_cells = of_test.cluster_counts.shape
        cluster_counts[test][:n_dealt, new_cells[test, :n_own_cells]] = of_test.cluster_counts
    return shuffles._replace(bins=bins, profiles=profiles), cluster_counts
