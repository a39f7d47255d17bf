"""The best cut of every covariate, in every given leaf of every given item."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.persons import ItemCells, Persons
from ift_torch.engine.cuts import Cuts
from ift_torch.engine.splits import bracket as bounds
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.workspace import download, stacked

TIE = 1e-6


class ItemLeaves(NamedTuple):
    """The leaves of one item that are to be scanned."""

    cells: ItemCells
    leaves: Sequence[Leaf]
    clusters: Sequence[
        Mapping[int, np.ndarray]
    ]  # per leaf, each cluster-level covariate's clusters per bin


class CovariateScan(NamedTuple):
    """One covariate in R leaves, on the host."""

    cuts: Cuts
    statistics: np.ndarray  # [R, T]: -inf where a cut was not fitted, NaN where its fit failed
    orders: np.ndarray | None  # [R, levels]
    sizes: np.ndarray  # [R, bins]
    n_cuts: list[int]  # that are admissible
    has_failure: list[bool]
    # The rest describes each leaf's best cut.
    best: list[float]  # finite if any cut could be fitted
    left_bins: np.ndarray  # [R, bins]
    left: np.ndarray  # [R, W, M, K, S]: the counts on its left, without and with weights
    coefficients: np.ndarray  # [R, P]: the item's, refitted
    shift: np.ndarray  # [R, K]: what the left side adds to its curves


class LeafScan(NamedTuple):
    """One leaf's row in the scans of its batch."""

    covariates: Sequence[CovariateScan]
    row: int


class _Sides(NamedTuple):
    """One covariate's cuts in R leaves, on the device."""

    counts: Tensor  # [W, R, bins, C]
    sizes: Tensor  # [R, bins, 1]
    order: Tensor | None  # [R, levels, 1]
    admissible: Tensor  # [R, T, 1]
    left: Tensor  # [R, T, C]


class Scanner:
    """Counts, bounds and fits the cuts of all covariates."""

    def __init__(self, persons: Persons, *, min_leaf: int) -> None:
        self.persons, self.space, self.min_leaf = persons, persons.space, min_leaf
        self.cuts = [Cuts(self.space, binning) for binning in persons.binnings]
        self.ends = np.cumsum([cuts.count for cuts in self.cuts])

    def scan(self, items: Sequence[ItemLeaves], *, every_cut: bool = False) -> list[list[LeafScan]]:
        """A scan per leaf. Unless `every_cut` is wanted, only the cuts are fitted that the bracket lets win."""
        return self.space.in_batches(
            items,
            shape=lambda item: (item.leaves[0].shape, item.cells.kind),
            size=self._bytes,
            work=lambda batch: self._scan_batch(batch, every_cut),
        )

    def _bytes(self, item: ItemLeaves) -> int:
        widest = max(item.leaves, key=lambda leaf: leaf.n_cells)
        per_leaf = 8 * widest.n_cells * (4 * int(self.ends[-1]) + 6 * widest.n_terms)
        return len(item.leaves) * per_leaf + self.persons.table_bytes(
            widest.estimate.table.counts.size
        )

    def _scan_batch(self, items: Sequence[ItemLeaves], every_cut: bool) -> list[list[LeafScan]]:
        stack = LeafStack(self.space, [leaf for item in items for leaf in item.leaves])
        bracket = Bracket.of(stack, LeafCells.of(stack))
        clusters = [per_leaf for item in items for per_leaf in item.clusters]
        sides = [
            self._sides(covariate, counts, bracket, clusters)
            for covariate, counts in enumerate(self._count(items, stack))
        ]
        left = torch.cat([each.left for each in sides], 1)
        admissible = download(torch.cat([each.admissible for each in sides], 1))[:, :, 0]
        wanted = admissible if every_cut else self._contenders(admissible, bracket, left)

        rows, cuts = np.nonzero(wanted)
        chosen = left.flatten(0, 1).index_select(
            0, self.space.upload(rows * wanted.shape[1] + cuts)
        )
        fitted = Refitter(stack).fit(rows, chosen)
        fits = np.full((*wanted.shape, fitted.shape[1]), -np.inf)
        fits[rows, cuts] = fitted
        parts = zip(
            self.cuts, sides, self._by_covariate(admissible), self._by_covariate(fits), strict=True
        )
        scans = [self._best_cuts(stack, *part) for part in parts]
        leaves = (LeafScan(scans, row) for row in range(len(stack.leaves)))
        return [[next(leaves) for _ in item.leaves] for item in items]

    def _count(self, items: Sequence[ItemLeaves], stack: LeafStack) -> list[Tensor]:
        """Each covariate's counts [W, R, bins, C] in the stack's leaves."""
        n_subgroups = stack.counts.shape[1]
        tables = self.persons.count_by_covariate(
            [item.cells for item in items], stack.counts[0].size
        )
        if n_subgroups == 1 and len(stack.leaves) == len(items):
            return tables
        members = [
            position * n_subgroups + np.array(leaf.subgroups)
            for position, item in enumerate(items)
            for leaf in item.leaves
        ]
        chosen = self.space.upload(stacked(members).ravel())
        is_member = self.space.upload(stack.is_member.reshape(-1, 1, 1), np.float64)

        def in_leaves(table: Tensor) -> Tensor:
            by_subgroup = table.unflatten(3, (n_subgroups, -1)).transpose(2, 3).flatten(1, 2)
            by_member = by_subgroup.index_select(1, chosen).mul_(is_member)
            return by_member.unflatten(1, (-1, stack.width)).transpose(2, 3).flatten(3)

        return [in_leaves(table) for table in tables]

    def _sides(
        self,
        covariate: int,
        counts: Tensor,
        bracket: Bracket,
        clusters: Sequence[Mapping[int, np.ndarray]],
    ) -> _Sides:
        cuts, persons = self.cuts[covariate], counts[0]
        sizes = persons.sum(2, keepdim=True)
        order = cuts.order(sizes, partial(_level_effects, bracket, persons))
        per_bin = None
        if covariate in clusters[0]:
            per_bin = self.space.upload(
                np.array([each[covariate] for each in clusters])[:, :, None], np.float64
            )
        admissible = cuts.admissible(sizes, order, self.min_leaf, per_bin)
        return _Sides(counts, sizes, order, admissible, cuts.left_of(persons, order))

    def _contenders(self, admissible: np.ndarray, bracket: Bracket, left: Tensor) -> np.ndarray:
        """The cuts whose upper bound reaches the largest lower bound among their covariate's cuts."""
        lower, upper = map(download, bracket(torch.bmm(bracket.terms, left.mT)))
        lower = np.where(admissible & np.isfinite(lower), lower, 0)
        floors = [
            part.max(axis=1, keepdims=True, initial=0) + 0 * part
            for part in self._by_covariate(lower)
        ]
        floor = np.hstack(floors)
        return admissible & ~(upper < floor - TIE - bounds.MARGIN * (1 + floor))

    def _by_covariate(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, self.ends[:-1], axis=1)

    def _best_cuts(
        self, stack: LeafStack, cuts: Cuts, sides: _Sides, admissible: np.ndarray, fits: np.ndarray
    ) -> CovariateScan:
        if not cuts.count:  # all known values lie in one bin
            fits, admissible = (
                np.full((len(fits), 1, fits.shape[2]), -np.inf),
                np.zeros((len(fits), 1), dtype=bool),
            )
        statistics, n_old = fits[:, :, 0], stack.coefficients.shape[1]
        ranked = np.where(np.isnan(statistics), -np.inf, statistics)
        best_cut = (ranked >= ranked.max(axis=1, keepdims=True) - TIE).argmax(axis=1)
        best = fits[np.arange(len(fits)), best_cut]
        coefficients = np.nan_to_num(best[:, 1:], neginf=0)
        orders = None if sides.order is None else download(sides.order)[:, :, 0]
        left_bins = cuts.left_bins(best_cut, orders)
        left = download(
            (sides.counts * self.space.upload(left_bins[:, :, None], np.float64)).sum(2)
        )
        return CovariateScan(
            cuts=cuts,
            statistics=statistics,
            orders=orders,
            sizes=download(sides.sizes)[:, :, 0],
            n_cuts=admissible.sum(axis=1).tolist(),
            has_failure=np.isnan(statistics).any(axis=1).tolist(),
            best=best[:, 0].tolist(),
            left_bins=left_bins,
            left=left.reshape(len(left), len(fits), stack.width, *stack.counts.shape[2:]).swapaxes(
                0, 1
            ),
            coefficients=coefficients[:, :n_old],
            shift=(stack.new_layout @ coefficients[:, n_old:, None])[:, :, 0],
        )


def _level_effects(bracket: Bracket, persons: Tensor) -> Tensor:
    return bracket.level_effects(torch.bmm(bracket.terms, persons.mT).unsqueeze(3))
