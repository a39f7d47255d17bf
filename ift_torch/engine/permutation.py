"""The permutation test of one covariate in one leaf."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.bracket import N_SUMS, Bracket, SmallSideBound
from ift_torch.engine.candidates import Candidates, Leaf, Parents, level_effects
from ift_torch.engine.counts import Cohort
from ift_torch.engine.cuts import Axis, Cuts
from ift_torch.engine.draws import Draws, Sampler, ShuffledClusters, within_strata
from ift_torch.engine.scan import TIE, Scanner
from ift_torch.engine.workspace import download

BRACKET_MARGIN = 1e-5  # far above the bracket's rounding errors
WORTH_A_SECOND_BOUND = 50


class Trial(NamedTuple):
    """One covariate in one leaf of one item."""

    cohort: Cohort
    parent: Parents
    whitener: np.ndarray
    leaf: Leaf
    covariate: int
    table: np.ndarray  # [K, cells]: the leaf's counts as they were observed

    @property
    def occupied(self) -> tuple[np.ndarray, np.ndarray]:
        """The bins and the cells that hold anyone. Draws leave the others out."""
        return self.table.sum(axis=1) > 0, np.flatnonzero(self.table.any(axis=0))


class PermutationTest:
    def __init__(self, scanner: Scanner, sampler: Sampler, seed: int, trial: Trial) -> None:
        self.space, self.min_leaf, self.trial = scanner.space, scanner.min_leaf, trial
        axis, (bins, cells) = scanner.persons.axes[trial.covariate], trial.occupied
        axis = Axis(int(bins[: axis.n_levels].sum()), bool(bins[axis.n_levels :].any()), axis.ordered)
        self.cuts = Cuts(self.space, axis, all_occupied=True)
        self.candidates = Candidates(self.space, trial.parent, [trial.leaf])
        self.bracket = Bracket(self.space, trial.parent, trial.whitener, trial.leaf, cells)
        self.cells = self.space.upload(cells)
        self.draws = _draws(scanner, sampler, seed, trial, self.candidates)
        self.clusters = None if self.draws.clusters is None else self.space.upload(self.draws.clusters, float)
        self.n_unconverged = 0

    def count_reaching(self, statistic: float, draws: range, on_draws: Callable[[int], object]) -> int:
        """How many of the draws have a largest statistic that ties with `statistic` or exceeds it."""
        cutoff = statistic - TIE - 1e-9 * statistic
        if cutoff <= 0:
            return len(draws)

        def count(part: slice) -> int:
            reaching = self._reaching(self.draws(slice(draws.start + part.start, draws.start + part.stop)), cutoff)
            on_draws(len(reaching))
            return int(reaching.sum())

        per_cut = 8 * (len(self.cells) + 4 * self.bracket.terms.shape[1] + 24)
        return sum(self.space.in_chunks(len(draws), self.draws.bytes_each + per_cut * self.cuts.count, count))

    @cached_property
    def _small_side(self) -> SmallSideBound:
        return SmallSideBound(self.space, self.trial.parent, self.trial.whitener, self.trial.leaf)

    def _reaching(self, tables: Tensor, cutoff: float) -> Tensor:
        sums, component = tables @ self.bracket.terms, self.trial.leaf.component
        order = self.cuts.order(sums[:, :, 0], partial(level_effects, sums[:, :, 1:N_SUMS], component))
        # Where neither the bins' sizes nor their order varies, the first draw speaks for all.
        alike = slice(1 if self.clusters is None and not self.cuts.needs_effects else None)
        valid = self.cuts.admissible(
            sums[alike, :, 0], None if order is None else order[alike], self.min_leaf, self.clusters
        )
        left = self.cuts.left_of(sums, order)
        lower, upper = (bound.view(len(tables), -1) for bound in self.bracket(left.flatten(0, 1).T.contiguous()))
        margin = BRACKET_MARGIN * (1 + cutoff)
        reaching = (valid & (lower > cutoff + margin)).any(1)
        undecided = valid & ~(upper < cutoff - margin) & ~reaching[:, None]
        open_draws = undecided.any(1).nonzero()[:, 0]
        if len(open_draws) == 0:
            return reaching
        draw, cut = undecided[open_draws].nonzero().unbind(1)
        left = self.cuts.left_of(tables[open_draws], None if order is None else order[open_draws])[draw, cut]
        left = left.new_zeros(len(left), self.candidates.n_cells).index_copy_(1, self.cells, left)
        if component != "both" and len(left) > WORTH_A_SECOND_BOUND:
            still_open = (~(self._small_side(left) < cutoff - margin)).nonzero()[:, 0]
            draw, left = draw[still_open], left[still_open]
        statistics = self.candidates.fit(torch.zeros_like(draw), left)[:, 0]
        self.n_unconverged += int(statistics.isnan().sum())
        # A failed fit counts as reaching the statistic, so it can never help a split to pass.
        return reaching.long().index_add_(0, open_draws[draw], (~(statistics < cutoff)).long()) > 0


def _draws(scanner: Scanner, sampler: Sampler, seed: int, trial: Trial, candidates: Candidates) -> Draws:
    persons, space = scanner.persons, scanner.space
    cohort, covariate, table, (bins, cells) = trial.cohort, trial.covariate, trial.table, trial.occupied
    if persons.clusters is None:
        margins = table.sum(axis=1)[None, bins], table.sum(axis=0)[None, cells]
        return within_strata(space, sampler, seed, *(margin.astype(np.int64) for margin in margins))
    by_cluster = candidates.in_leaves(persons.by_cluster(cohort, covariate).flatten(1, 2)).unflatten(1, (-1, 2))
    counts = download(by_cluster.int())[0][:, :, cells].astype(np.int64)
    present = counts.any(axis=(1, 2))
    known, unknown = counts[present, 0], counts[present, 1]
    if covariate not in scanner.cluster_bins:
        in_leaf = space.upload(np.isin(np.arange(cohort.n_groups), trial.leaf.groups))
        per_bin = download(persons.bins_by_cluster(cohort, covariate, in_leaf))
        return within_strata(space, sampler, seed, per_bin[present][:, bins], known + unknown)
    cluster_bins = download(scanner.cluster_bins_in_leaf(covariate, by_cluster.sum(3)))[0, present]
    has_value = known.any(axis=1, keepdims=True)
    moving, staying = np.where(has_value, known, unknown), (unknown * has_value).sum(axis=0)
    position = np.cumsum(bins) - 1
    return ShuffledClusters(space, sampler, seed, position[cluster_bins], moving, staying, int(bins.sum()))
