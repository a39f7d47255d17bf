"""Permutation tests, each of one covariate in one leaf, in batches."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.cuts import Binning, Cuts
from ift_torch.engine.permutation.ceiling import LOWEST_CEILING, ceiling
from ift_torch.engine.permutation.crossed import CrossedDraws
from ift_torch.engine.permutation.drawn_tables import DrawnTables, is_cheaper_as_tables
from ift_torch.engine.permutation.shuffles import Grid
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits import bracket
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.splits.scan import TIE
from ift_torch.engine.splits.small_side import N_TERMS, SmallSideBound
from ift_torch.engine.workspace import Workspace, download, size_class

SMALL_SIDE = 15  # persons
MOST_CUTS_FOR_A_CEILING = 2000


class PermutationTest(NamedTuple):
    leaf: Leaf
    binning: Binning
    sizes: np.ndarray  # the leaf's persons per bin
    units: Callable[[], Units]
    is_clustered: bool
    needs_clusters: bool  # whether each side must have several, since the covariate describes them
    statistic: float
    level: float

    @property
    def cutoff(self) -> float:
        """A draw reaches the statistic from here on, so that ties count."""
        return self.statistic - TIE - 1e-9 * self.statistic

    @property
    def counts(self) -> np.ndarray:
        return self.leaf.estimate.table.counts[list(self.leaf.subgroups)].ravel()

    @property
    def draws_tables(self) -> bool:
        return not self.is_clustered and is_cheaper_as_tables(self.sizes, self.counts)


class Outcome(NamedTuple):
    n_reaching: int
    n_draws: int
    converged: bool = True

    @property
    def p_value(self) -> float:
        return (1 + self.n_reaching) / (1 + self.n_draws)


def passes(p_value: float | np.ndarray, level: float | np.ndarray) -> bool | np.ndarray:
    return p_value <= level * (1 + 1e-12)


class Tester(NamedTuple):
    space: Workspace
    n_draws: int
    seed: int
    min_leaf: int
    on_draws: Callable[[int], object]

    def run(self, tests: Sequence[PermutationTest], *, early_stop: bool) -> list[Outcome]:
        """With `early_stop`, a test ends after the first block of draws past which it cannot pass."""
        return self._run(tests, lambda batch: batch.run(early_stop=early_stop))

    def verdicts(self, tests: Sequence[PermutationTest], *, early_stop: bool) -> list[Outcome]:
        """The same verdicts as from `run`, but p-values that may only be bounds. Most need no refit at all."""
        return self._run(tests, lambda batch: batch.run_for_verdicts(early_stop=early_stop))

    def _run(self, tests: Sequence[PermutationTest], run: Callable[["_Batch"], list[Outcome]]) -> list[Outcome]:
        known = [self._without_draws(test) for test in tests]
        self.on_draws(self.n_draws * sum(outcome is not None for outcome in known))
        drawn = self.space.in_batches(
            [test for test, outcome in zip(tests, known, strict=True) if outcome is None],
            shape=_shape,
            size=self._bytes,
            work=lambda batch: run(_Batch(self, batch)),
        )[::-1]
        return [outcome or drawn.pop() for outcome in known]

    def _without_draws(self, test: PermutationTest) -> Outcome | None:
        if test.cutoff <= 0:
            return Outcome(self.n_draws, self.n_draws)
        if test.cutoff <= LOWEST_CEILING or test.binning.is_crowded(test.sizes):
            return None
        cuts = Cuts(self.space, test.binning, crowded=False)
        if cuts.count > MOST_CUTS_FOR_A_CEILING:
            return None
        units = test.units()
        sizes = self.space.upload(test.sizes[None, :, None])
        order = cuts.order(sizes, lambda: sizes)
        # Where clusters are dealt, a side may have enough persons in a draw though it has too few now.
        min_leaf = 1 if len(units.cluster_counts) else self.min_leaf
        clusters = _clusters_per_bin(self.space, [test], [units])
        admissible = np.flatnonzero(download(cuts.admissible(sizes, order, min_leaf, clusters)))
        orders = None if order is None else download(order)[:, :, 0].repeat(len(admissible), axis=0)
        highest = ceiling(self.space, test.leaf, units, cuts.left_bins(admissible, orders), self.n_draws)
        return Outcome(0, self.n_draws) if highest < test.cutoff - bracket.MARGIN * test.cutoff else None

    def _bytes(self, test: PermutationTest) -> int:
        per_unit = Grid(self.n_draws).n_columns * (16 + 12 * test.leaf.n_terms) + 64
        return int(test.sizes.sum()) * per_unit + 64 * test.leaf.n_cells * test.leaf.n_terms


def _shape(test: PermutationTest) -> Hashable:
    if test.draws_tables:
        return id(test)
    n_persons = size_class(1 + int(test.sizes.sum()) // 500)
    is_root = len(test.leaf.estimate.table.counts) == 1  # the commonest, and the cheapest to refit
    return test.leaf.shape, is_root, test.binning, test.binning.is_crowded(test.sizes), test.needs_clusters, n_persons


def _clusters_per_bin(space: Workspace, tests: Sequence[PermutationTest], units: Sequence[Units]) -> Tensor | None:
    if not tests[0].needs_clusters:
        return None
    return space.upload([each.clusters_per_bin(tests[0].binning.n_bins)[:, None] for each in units], np.float64)


class _Bounds(NamedTuple):
    """All that judges the draws of R tests from their sums."""

    bracket: Bracket
    small_side: SmallSideBound | None
    sizes: Tensor | None  # [R, bins, 1]; None where clusters are dealt, and the last term counts the persons
    clusters: Tensor | None  # [R, bins, 1]
    admissible: Tensor | None  # [R, T, 1], where no draw can change it
    limits: Tensor  # [R, 2, 1]: a draw is decided once its bounds are under the first, or over the second

    def select(self, tests: Tensor) -> "_Bounds":
        return _Bounds(
            bracket=self.bracket.select(tests),
            small_side=None if self.small_side is None else self.small_side.select(tests),
            sizes=None if self.sizes is None else self.sizes.index_select(0, tests),
            clusters=None if self.clusters is None else self.clusters.index_select(0, tests),
            admissible=None if self.admissible is None else self.admissible.index_select(0, tests),
            limits=self.limits.index_select(0, tests),
        )


class _Batch:
    """Tests of one shape. Their draws are bracketed, and only the undecided ones are counted into tables and fitted."""

    def __init__(self, tester: Tester, tests: Sequence[PermutationTest]) -> None:
        self.tester, self.tests, self.grid = tester, tests, Grid(tester.n_draws)
        space, first = tester.space, tests[0]
        self.stack = LeafStack(space, [test.leaf for test in tests])
        self.cuts = Cuts(space, first.binning, crowded=first.binning.is_crowded(first.sizes))
        self.cutoffs = np.array([test.cutoff for test in tests])
        self.levels = np.array([test.level for test in tests])
        self.unconverged = np.zeros(len(tests), dtype=bool)
        units = [] if first.draws_tables else [self._padded(test.units()) for test in tests]

        cells, sizes = LeafCells.of(self.stack), np.array([test.sizes for test in tests])
        has_small_side = tester.min_leaf < SMALL_SIDE and sizes[sizes > 0].min() < SMALL_SIDE
        deals_clusters = any(len(each.cluster_counts) for each in units)
        margins = bracket.MARGIN * (1 + self.cutoffs)
        fixed_sizes = None if deals_clusters else space.upload(sizes[:, :, None])
        clusters, admissible = _clusters_per_bin(space, tests, units), None
        if fixed_sizes is not None and not self.cuts.reorders:
            admissible = self.cuts.admissible(fixed_sizes, None, tester.min_leaf, clusters)
        self.bounds = _Bounds(
            bracket=Bracket.of(self.stack, cells),
            small_side=SmallSideBound.of(self.stack, cells) if has_small_side else None,
            sizes=fixed_sizes,
            clusters=clusters,
            admissible=admissible,
            limits=space.upload(np.column_stack([self.cutoffs - margins, self.cutoffs + margins])[:, :, None]),
        )
        parts = [each.terms for each in (self.bounds.bracket, self.bounds.small_side) if each is not None]
        terms = torch.cat([*parts, torch.ones_like(parts[0][:, :1])] if deals_clusters else parts, 1)
        self.draws: DrawnTables | CrossedDraws
        if first.draws_tables:
            self.draws = DrawnTables(space, first.sizes, first.counts, terms, seed=tester.seed, grid=self.grid)
        else:
            self.draws = CrossedDraws(
                space, units, terms, n_bins=first.binning.n_bins, seed=tester.seed, grid=self.grid
            )

        _, n_moves, n_coefficients = self.bounds.bracket.to_moves.shape
        n_new = self.stack.new_layout.shape[2]
        per_cut = 2 * terms.shape[1] + n_moves + (n_new + 2) * n_new * n_coefficients + 16
        self.bytes_per_draw = 16 * (self.cuts.count * per_cut + 6 * first.binning.n_bins * terms.shape[1])

    def run(self, *, early_stop: bool) -> list[Outcome]:
        (n_reaching, _), n_draws = self._count(np.arange(len(self.tests)), early_stop=early_stop, refit=True)
        return self._outcomes(n_reaching, n_draws)

    def run_for_verdicts(self, *, early_stop: bool) -> list[Outcome]:
        (n_reaching, n_undecided), n_draws = self._count(np.arange(len(self.tests)), early_stop=early_stop, refit=False)
        unclear = np.flatnonzero(self._is_unclear(n_reaching, n_undecided, slice(None)))
        if len(unclear):
            (exact, _), exact_draws = self._count(unclear, early_stop=False, refit=True)
            n_reaching[unclear], n_draws[unclear] = exact[unclear], exact_draws[unclear]
        return self._outcomes(n_reaching, n_draws)

    def _count(self, running: np.ndarray, *, early_stop: bool, refit: bool) -> tuple[np.ndarray, np.ndarray]:
        """The draws [2, R] that reach each statistic and that are left undecided, and the draws made [R]."""
        counts, n_draws = np.zeros((2, len(self.tests)), dtype=int), np.zeros(len(self.tests), dtype=int)
        for rows in self.grid.blocks(early_stop=early_stop):
            counts[:, running] += self._count_rows(running, rows, refit)
            n_draws[running] = self.grid.draws_before(self.draws.observed[running], rows.stop)
            running = running[self._could_pass(counts[0, running], running)]
            if not len(running):
                break
        return counts, n_draws

    def _could_pass(self, n_reaching: np.ndarray, tests: np.ndarray | slice) -> np.ndarray:
        return np.asarray(passes((1 + n_reaching) / (1 + self.grid.n_draws), self.levels[tests]))

    def _is_unclear(self, n_reaching: np.ndarray, n_undecided: np.ndarray, tests: np.ndarray | slice) -> np.ndarray:
        return self._could_pass(n_reaching, tests) & ~self._could_pass(n_reaching + n_undecided, tests)

    def _outcomes(self, n_reaching: np.ndarray, n_draws: np.ndarray) -> list[Outcome]:
        return list(map(Outcome, n_reaching.tolist(), n_draws.tolist(), (~self.unconverged).tolist()))

    def _padded(self, units: Units) -> Units:
        padding = self.stack.n_cells - units.cluster_counts.shape[1]
        return units._replace(cluster_counts=np.pad(units.cluster_counts, ((0, 0), (0, padding)))) if padding else units

    def _count_rows(self, tests: np.ndarray, rows: range, refit: bool) -> np.ndarray:
        """In chunks of whole tests if they fit, since laying out a test's columns is paid once per chunk."""
        space, columns, draws = self.tester.space, range(self.grid.n_columns), self.draws

        def in_tests(some: slice) -> np.ndarray:
            own = tests[some]
            bounds = self.bounds if len(own) == len(self.tests) else self.bounds.select(space.upload(own))

            def in_columns(across: slice) -> np.ndarray:
                def in_rows(down: slice) -> np.ndarray:
                    return self._count_block(own, bounds, (rows[down], columns[across]), refit)

                per_row = draws.bytes_per_row + len(columns[across]) * self.bytes_per_draw
                return np.sum(list(space.in_chunks(len(rows), len(own) * per_row, in_rows)), axis=0)

            return np.sum(list(space.in_chunks(len(columns), len(own) * draws.bytes_per_column, in_columns)), axis=0)

        per_test = len(rows) * (draws.bytes_per_row + len(columns) * self.bytes_per_draw)
        return np.hstack(list(space.in_chunks(len(tests), per_test, in_tests)))

    def _count_block(self, tests: np.ndarray, bounds: _Bounds, part: tuple[range, range], refit: bool) -> np.ndarray:
        block = self.draws.block(tests, *part)
        is_draw = self.grid.is_draw(self.draws.observed[tests], *part)
        reaching, open_cuts, order = self._bracket(bounds, block.sums)
        undecided = open_cuts.any(axis=1) & is_draw & ~reaching
        own, draws = np.nonzero(undecided & self._needs_refits(tests, reaching & is_draw, undecided, refit))
        if len(draws):

            def fit(some: slice) -> np.ndarray:
                tables, orders = (
                    block.tables(own[some], draws[some]),
                    _orders_of(self.tester.space, order, own[some], draws[some]),
                )
                return self._refit(
                    tests[own[some]], self.cuts.left_of(tables, orders), open_cuts[own[some], :, draws[some]]
                )

            bytes_each = block.bytes_per_table + 24 * self.cuts.count * self.stack.n_cells
            reaching[own, draws] = np.concatenate(list(self.tester.space.in_chunks(len(draws), bytes_each, fit)))
            undecided[own, draws] = False
        self.tester.on_draws(int(is_draw.sum()))
        return np.array([(reaching & is_draw).sum(axis=1), undecided.sum(axis=1)])

    def _needs_refits(self, tests: np.ndarray, reaching: np.ndarray, undecided: np.ndarray, refit: bool) -> np.ndarray:
        """[R, 1]. A block with all the draws shows at once whether a verdict hangs on the undecided ones."""
        if refit or undecided.shape[1] <= self.grid.n_draws:
            return np.full((len(tests), 1), refit)
        return self._is_unclear(reaching.sum(axis=1), undecided.sum(axis=1), tests)[:, None]

    def _bracket(self, bounds: _Bounds, sums: Tensor) -> tuple[np.ndarray, np.ndarray, Tensor | None]:
        """The draws [R, D] that surely reach the statistic, the cuts [R, T, D] that might, and the levels' order."""
        n_terms, n_draws = bounds.bracket.terms.shape[1], sums.shape[3]
        sizes = sums[:, -1].round() if bounds.sizes is None else bounds.sizes
        order = self.cuts.order(sizes, partial(bounds.bracket.level_effects, sums[:, :n_terms]))
        admissible = bounds.admissible
        if admissible is None:
            admissible = self.cuts.admissible(sizes, order, self.tester.min_leaf, bounds.clusters)
        left = self.cuts.left_of(sums, None if order is None else order.unsqueeze(1)).flatten(2)
        lower, upper = bounds.bracket(left.narrow(1, 0, n_terms))
        if bounds.small_side is not None:
            upper = torch.fmin(upper, bounds.small_side(left.narrow(1, n_terms, N_TERMS)))
        under, over = bounds.limits.unbind(1)
        verdicts = torch.stack([lower > over, ~(upper < under)]).unflatten(2, (-1, n_draws))
        reaches, might_reach = download(verdicts & admissible)
        return reaches.any(axis=1), might_reach, order

    def _refit(self, tests: np.ndarray, left: Tensor, open_cuts: np.ndarray) -> np.ndarray:
        """Whether any of the `open_cuts` [n, T] of each draw reaches the statistic, from their counts [n, T, C]."""
        draws, cuts = np.nonzero(open_cuts)
        rows, chosen = tests[draws], self.tester.space.upload(draws * open_cuts.shape[1] + cuts)
        verdicts = Refitter(self.stack).reach(rows, left.flatten(0, 1).index_select(0, chosen), self.cutoffs[rows])
        self.unconverged[rows[np.isnan(verdicts)]] = True
        # A failed fit counts as reaching the statistic, so it can never help a split to pass.
        return np.bincount(draws, verdicts != 0, len(tests)) > 0


def _orders_of(space: Workspace, order: Tensor | None, tests: np.ndarray, draws: np.ndarray) -> Tensor | None:
    """The levels' order [n, levels, 1] in single draws, from that in all [R, levels, D or 1]."""
    if order is None:
        return None
    chosen = tests * order.shape[2] + np.minimum(draws, order.shape[2] - 1)
    return order.mT.flatten(0, 1).index_select(0, space.upload(chosen)).unsqueeze(2)
