"""Counting the draws that reach each test's statistic.

The bracket decides nearly all of them, on the device. Only the rest are counted into tables and fitted.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.cuts import Cuts
from ift_torch.engine.permutation.crossed import CrossedDraws, CrossedTile
from ift_torch.engine.permutation.drawn_tables import DrawnTables, TableTile
from ift_torch.engine.permutation.question import Drawing, PermutationTest, passes
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits import bracket
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.splits.small_side import N_TERMS, SmallSideBound
from ift_torch.engine.workspace import download

SMALL_SIDE = 15  # persons
LARGEST_TILE = 2**30  # bytes: a larger one saves few launches, and could outgrow its 32-bit indices
BYTES_PER_OPEN_CUT = 2**16  # generous, to keep their refits near the cache


class Judge(NamedTuple):
    """Decides the draws of R tests from their sums, where it can."""

    cuts: Cuts
    min_leaf: int
    bracket: Bracket
    small_side: SmallSideBound | None
    sizes: (
        Tensor | None
    )  # [R, bins, 1]; None where clusters are dealt, and the last term counts the persons
    clusters: Tensor | None  # [R, bins, 1]
    admissible: Tensor | None  # [R, T, 1], where no draw can change it
    limits: Tensor  # [R, 2, 1]: a cut is decided once its bounds are under the first, or over the second

    @classmethod
    def of(
        cls,
        stack: LeafStack,
        tests: Sequence[PermutationTest],
        units: Sequence[Units],
        min_leaf: int,
    ) -> "Judge":
        space, first, cells = stack.space, tests[0], LeafCells.of(stack)
        sizes, cutoffs = (
            np.array([test.sizes for test in tests]),
            np.array([[[test.cutoff]] for test in tests]),
        )
        cuts = Cuts(space, first.binning, crowded=first.binning.is_crowded(first.sizes))
        fixed_sizes = (
            None
            if any(len(each.cluster_counts) for each in units)
            else space.upload(sizes[:, :, None])
        )
        clusters = admissible = None
        if first.needs_clusters:
            clusters = space.upload(
                [each.clusters_per_bin(first.binning.n_bins)[:, None] for each in units], float
            )
        if fixed_sizes is not None and not cuts.reorders:
            admissible = cuts.admissible(fixed_sizes, None, min_leaf, clusters)
        has_small_side = min_leaf < SMALL_SIDE and sizes[sizes > 0].min() < SMALL_SIDE
        small_side = SmallSideBound.of(stack, cells) if has_small_side else None
        limits = space.upload(cutoffs + bracket.MARGIN * (1 + cutoffs) * [[-1], [1]])
        return cls(
            cuts,
            min_leaf,
            Bracket.of(stack, cells),
            small_side,
            fixed_sizes,
            clusters,
            admissible,
            limits,
        )

    @property
    def terms(self) -> Tensor:
        """[R, F, C]: what a person in each cell adds to the sums."""
        parts = [each.terms for each in (self.bracket, self.small_side) if each is not None]
        return torch.cat(
            [*parts, torch.ones_like(parts[0][:, :1])] if self.sizes is None else parts, 1
        )

    def select(self, tests: Tensor) -> "Judge":
        small_side = self.small_side and self.small_side.select(tests)
        per_test = self.sizes, self.clusters, self.admissible
        sizes, clusters, admissible = (
            None if each is None else each.index_select(0, tests) for each in per_test
        )
        limits = self.limits.index_select(0, tests)
        return Judge(
            self.cuts,
            self.min_leaf,
            self.bracket.select(tests),
            small_side,
            sizes,
            clusters,
            admissible,
            limits,
        )

    def __call__(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The draws [R, D] that surely reach the statistic, the cuts [R, T, D] that might, and the levels' order."""
        n_terms, n_draws = self.bracket.terms.shape[1], sums.shape[3]
        sizes = sums[:, -1].round() if self.sizes is None else self.sizes
        order = self.cuts.order(sizes, partial(self.bracket.level_effects, sums[:, :n_terms]))
        admissible = self.admissible
        if admissible is None:
            admissible = self.cuts.admissible(sizes, order, self.min_leaf, self.clusters)
        left = self.cuts.left_of(sums, None if order is None else order.unsqueeze(1)).flatten(2)
        lower, upper = self.bracket(left.narrow(1, 0, n_terms))
        if self.small_side is not None:
            upper = torch.fmin(upper, self.small_side(left.narrow(1, n_terms, N_TERMS)))
        under, over = self.limits.unbind(1)
        reaches, is_under = (
            each.unflatten(1, (-1, n_draws)) for each in (lower > over, upper < under)
        )
        return (reaches & admissible).any(1), admissible & ~is_under, order


class OpenCuts(NamedTuple):
    """Cuts of some draws that the bracket could not decide."""

    tests: np.ndarray  # [n]
    starts_draw: np.ndarray  # [n]: True at the first cut of each draw
    left: Tensor  # [n, C]


class Tally:
    """The counts so far, of R tests of one shape."""

    def __init__(self, drawing: Drawing, tests: Sequence[PermutationTest]) -> None:
        space, n_draws, seed, min_leaf, self.on_draws, self.verdicts_only, _ = drawing
        first = tests[0]
        self.space, self.n_draws, self.levels = (
            space,
            n_draws,
            np.array([test.level for test in tests]),
        )
        self.n_made, self.n_reaching, self.n_undecided = np.zeros((3, len(tests)), dtype=int)
        self.converged, self.cutoffs = (
            np.ones(len(tests), dtype=bool),
            np.array([test.cutoff for test in tests]),
        )
        self.stack, self._open = LeafStack(space, [test.leaf for test in tests]), list[OpenCuts]()
        units = [] if first.draws_tables else [test.units() for test in tests]
        self.judge = Judge.of(self.stack, tests, units, min_leaf)
        terms, n_bins = self.judge.terms, first.binning.n_bins
        self.draws: DrawnTables | CrossedDraws
        if first.draws_tables:
            self.draws = DrawnTables(
                space, first.sizes, first.counts, terms, seed=seed, n_draws=n_draws
            )
        else:
            self.draws = CrossedDraws(
                space, units, terms, n_bins=n_bins, seed=seed, n_draws=n_draws
            )
        (_, n_moves, n_coefficients), n_new = (
            self.judge.bracket.to_moves.shape,
            self.stack.new_layout.shape[2],
        )
        per_cut = 2 * terms.shape[1] + n_moves + (n_new + 2) * n_new * n_coefficients + 16
        self.bytes_per_draw = 16 * (self.judge.cuts.count * per_cut + 6 * n_bins * terms.shape[1])

    def count(self, tests: np.ndarray, tile: range) -> None:
        """Add the draws of a tile. What is too large is halved: by tests first, since large tiles are the cheapest."""
        n_wanted = min(len(tile), self.n_draws + 1 - tile.start)
        n_bytes = len(tests) * (self.draws.bytes_for(len(tile)) + len(tile) * self.bytes_per_draw)
        is_worth_it = 4 * n_wanted > 3 * len(tile) or (
            len(tile) <= 256 and 2 * n_wanted > len(tile)
        )
        work, is_smallest = partial(self._count, tests, tile), len(tests) == len(tile) == 1
        is_to_be_tried = is_worth_it and (n_bytes <= LARGEST_TILE or is_smallest)
        if n_wanted <= 0 or (is_to_be_tried and self.space.try_run(work, n_bytes, is_smallest)):
            if sum(len(each.tests) for each in self._open) * BYTES_PER_OPEN_CUT > self.space.budget:
                self.refit()
        elif is_worth_it and len(tests) > 1:
            for half in np.array_split(tests, 2):
                self.count(half, tile)
        else:
            self.count(tests, tile[: len(tile) // 2])
            self.count(tests, tile[len(tile) // 2 :])

    def could_pass(self, tests: np.ndarray, more: np.ndarray | int = 0) -> np.ndarray:
        """With the draws that have reached the statistic so far, and some `more`."""
        return np.asarray(
            passes((1 + self.n_reaching[tests] + more) / (1 + self.n_draws), self.levels[tests])
        )

    def refit(self) -> None:
        """Decide the undecided draws."""
        if not self._open:
            return
        tests, starts_draw, left = zip(*self._open, strict=True)
        rows, starts = np.concatenate(tests), np.flatnonzero(np.concatenate(starts_draw))
        verdicts = Refitter(self.stack).reach(
            rows, torch.cat(left), self.cutoffs[rows], self.judge.bracket
        )
        self.converged[rows[np.isnan(verdicts)]] = False
        # A failed fit counts as reaching the statistic, so it can never help a split to pass.
        reaches = np.logical_or.reduceat(verdicts != 0, starts)
        self.n_reaching += np.bincount(rows[starts][reaches], minlength=len(self.cutoffs))
        self.n_undecided[:], self._open = 0, []

    def _count(self, tests: np.ndarray, places: range) -> None:
        space, observed = self.space, self.draws.observed[tests]
        judge = (
            self.judge
            if len(tests) == len(self.cutoffs)
            else self.judge.select(space.upload(tests))
        )
        tile = self.draws.tile(tests, places)
        reaching, is_open, order = judge(tile.sums)
        is_draw = (tile.places <= self.n_draws) & (tile.places != space.upload(observed[:, None]))
        is_open = is_open & (is_draw & ~reaching).unsqueeze(1)
        # All that the host learns: a count per test, and which cuts are open.
        found = download(
            torch.cat([(reaching & is_draw).sum(1), is_open.flatten().nonzero()[:, 0]])
        )
        open_at = np.array(np.unravel_index(found[len(tests) :], is_open.shape))
        is_wanted = self.could_pass(tests, found[: len(tests)]) | (not self.verdicts_only)
        own, cuts, draws = open_at[:, is_wanted[open_at[0]]]
        undecided, draw_of = np.unique(own * len(places) + draws, return_inverse=True)

        def open_cuts(some: slice) -> OpenCuts:
            chosen = np.flatnonzero((some.start <= draw_of) & (draw_of < some.stop))
            chosen = chosen[np.argsort(draw_of[chosen], kind="stable")]
            left = self._left_counts(tile, order, *np.divmod(undecided[some], len(places)))
            entries = space.upload((draw_of[chosen] - some.start) * left.shape[1] + cuts[chosen])
            starts_draw = np.diff(draw_of[chosen], prepend=-1) > 0
            return OpenCuts(
                tests[own[chosen]], starts_draw, left.flatten(0, 1).index_select(0, entries)
            )

        bytes_each = (
            self.draws.bytes_per_table
            + 24 * (judge.cuts.count + tile.sums.shape[2]) * self.stack.n_cells
        )
        self._open += list(space.in_chunks(len(undecided), bytes_each, open_cuts))
        made = (
            min(places.stop, self.n_draws + 1)
            - places.start
            - ((places.start <= observed) & (observed < places.stop))
        )
        self.n_made[tests] += made
        self.n_reaching[tests] += found[: len(tests)]
        self.n_undecided[tests] += np.bincount(undecided // len(places), minlength=len(tests))
        self.on_draws(int(made.sum()))

    def _left_counts(
        self,
        tile: CrossedTile | TableTile,
        order: Tensor | None,
        tests: np.ndarray,
        draws: np.ndarray,
    ) -> Tensor:
        """[n, T, C] in single draws, whose levels are in the `order` [R, levels, D or 1]."""
        if order is not None:
            chosen = self.space.upload(
                tests * order.shape[2] + np.minimum(draws, order.shape[2] - 1)
            )
            order = order.mT.flatten(0, 1).index_select(0, chosen).unsqueeze(2)
        return self.judge.cuts.left_of(tile.tables(tests, draws), order)
