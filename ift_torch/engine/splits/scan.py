"""The best cut of every covariate, in every given leaf of every given item."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ift_torch.engine.counting.persons import ItemCells, Persons
from ift_torch.engine.cuts import Binning, Cuts
from ift_torch.engine.lockstep import pooled
from ift_torch.engine.splits.bracket import Bracket, LeafCells, margin_around
from ift_torch.engine.splits.leaves import Leaf, LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.workspace import Workspace, download, stacked

TIE = 1e-6  # statistics that are this near count as equal


class ItemLeaves(NamedTuple):
    """The leaves of one item that are to be scanned.

    Attributes:
        clusters: For each leaf and each covariate that describes clusters, the clusters per bin.
    """

    persons: Persons
    cells: ItemCells
    leaves: Sequence[Leaf]
    clusters: Sequence[Mapping[int, np.ndarray]]


class CovariateScan(NamedTuple):
    """One covariate in R leaves, on the host. Bins, subgroups and score levels may be padded.

    Attributes:
        statistics: [R, T]: -inf where a cut was not fitted, and NaN where its fit failed.
        orders: [R, levels], if the levels are put in an order.
        sizes: [R, bins]: the persons in each bin.
        n_cuts: How many cuts are admissible.
        has_failure: Whether the fit of some cut failed.
        best: The statistic of the best cut. It is finite if any cut could be fitted.
        left_bins: [R, bins]: the bins on that cut's left.
        left: [R, W, M, K, S]: the counts on its left, without and with weights.
        coefficients: [R, P]: the item's, refitted with that cut.
        shift: [R, K]: what its left side adds to its curves.
    """

    cuts: Cuts
    statistics: np.ndarray
    orders: np.ndarray | None
    sizes: np.ndarray
    n_cuts: list[int]
    has_failure: list[bool]
    best: list[float]
    left_bins: np.ndarray
    left: np.ndarray
    coefficients: np.ndarray
    shift: np.ndarray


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


def scan_all(
    space: Workspace, items: Sequence[ItemLeaves], *, min_leaf: int, every_cut: bool
) -> list[list[LeafScan]]:
    """A scan for each leaf. Only cuts that could win are fitted, unless `every_cut` is set."""

    def shape(item: ItemLeaves) -> Hashable:
        design = (item.persons.weights is None, tuple(item.clusters[0]))
        return item.leaves[0].shape, item.cells.kind, item.persons.shapes_of_binnings, design

    def scan(batch: Sequence[ItemLeaves]) -> list[list[LeafScan]]:
        of_samples = {item.persons.binnings for item in batch}
        widest = [max(of_covariate) for of_covariate in zip(*of_samples, strict=True)]
        return _Scanner(space, widest, min_leaf).scan(batch, every_cut)

    work = partial(space.in_batches, shape=shape, size=_bytes, work=scan)
    return pooled((scan_all, space, min_leaf, every_cut), work, items)


def _bytes(item: ItemLeaves) -> int:
    widest = max(item.leaves, key=lambda leaf: leaf.n_cells)
    n_cuts = sum(binning.n_cuts for binning in item.persons.binnings)
    per_leaf = 8 * widest.n_cells * (4 * n_cuts + 6 * widest.n_contributions)
    for_counting = item.persons.table_bytes(widest.estimate.table.counts.size)
    return len(item.leaves) * per_leaf + for_counting


def _padded_table(table: Tensor, own: Binning, cuts: Cuts) -> Tensor:
    """A sample's table [W, I, bins, C], with as many bins as the widest of its batch."""
    n_empty = cuts.binning.n_levels - own.n_levels
    if not n_empty:
        return table
    levels, missing = table.tensor_split([own.n_levels], 2)
    return torch.cat([pad(levels, (0, 0, 0, n_empty)), missing], 2)


class _Scanner:
    """Counts, bounds and fits the cuts of all covariates, in leaves that may be of several samples.

    The cuts of all covariates are worked on as one list, in which `ends` is where each one's stop.
    """

    def __init__(self, space: Workspace, binnings: Sequence[Binning], min_leaf: int) -> None:
        self.space = space
        self.min_leaf = min_leaf
        self.cuts = [Cuts(space, binning) for binning in binnings]
        self.ends = np.cumsum([cuts.count for cuts in self.cuts])

    def scan(self, items: Sequence[ItemLeaves], every_cut: bool) -> list[list[LeafScan]]:
        stack = LeafStack(self.space, [leaf for item in items for leaf in item.leaves])
        bracket = Bracket.of(stack, LeafCells.of(stack))
        clusters = [
            self._padded_clusters(item, of_leaf) for item in items for of_leaf in item.clusters
        ]
        sides = [
            self._sides(covariate, counts, bracket, clusters)
            for covariate, counts in enumerate(self._count(items, stack))
        ]
        left = torch.cat([of_covariate.left for of_covariate in sides], 1)
        admissible = torch.cat([of_covariate.admissible for of_covariate in sides], 1)
        is_admissible = download(admissible)[:, :, 0]
        wanted = is_admissible if every_cut else self._contenders(is_admissible, bracket, left)
        fits = self._fit(stack, left, wanted)

        by_covariate = zip(
            self.cuts,
            sides,
            self._by_covariate(is_admissible),
            self._by_covariate(fits),
            strict=True,
        )
        scans = [self._best_cuts(stack, *of_covariate) for of_covariate in by_covariate]
        leaves = (LeafScan(scans, row) for row in range(len(stack.leaves)))
        return [[next(leaves) for _ in item.leaves] for item in items]

    def _count(self, items: Sequence[ItemLeaves], stack: LeafStack) -> list[Tensor]:
        """Each covariate's counts [W, R, bins, C] in the stack's leaves."""
        _, n_subgroups, _, n_levels = stack.counts.shape
        by_sample = []
        for persons, run in groupby(items, key=lambda item: item.persons):
            cells = [item.cells for item in run]
            own = persons.count_by_covariate(cells, stack.counts[0].size, n_levels)
            by_sample.append(list(map(_padded_table, own, persons.binnings, self.cuts)))
        tables = by_sample[0]
        if len(by_sample) > 1:
            tables = [torch.cat(parts, 1) for parts in zip(*by_sample, strict=True)]
        if n_subgroups == 1 and len(stack.leaves) == len(items):
            return tables  # Each item is a single leaf.
        # The subgroups of all items are numbered through, and each leaf picks its members.
        members = [
            position * n_subgroups + np.array(leaf.subgroups)
            for position, item in enumerate(items)
            for leaf in item.leaves
        ]
        chosen, is_member = self.space.upload_together(
            stacked(members).ravel(), stack.is_member.reshape(-1, 1, 1).astype(np.float64)
        )

        def in_leaves(table: Tensor) -> Tensor:
            by_subgroup = table.unflatten(3, (n_subgroups, -1)).transpose(2, 3).flatten(1, 2)
            by_member = by_subgroup.index_select(1, chosen).mul_(is_member)
            return by_member.unflatten(1, (-1, stack.width)).transpose(2, 3).flatten(3)

        return [in_leaves(table) for table in tables]

    def _padded_clusters(
        self, item: ItemLeaves, of_leaf: Mapping[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        return {
            covariate: item.persons.binnings[covariate].padded(
                per_bin, self.cuts[covariate].binning
            )
            for covariate, per_bin in of_leaf.items()
        }

    def _sides(
        self,
        covariate: int,
        counts: Tensor,
        bracket: Bracket,
        clusters: Sequence[Mapping[int, np.ndarray]],
    ) -> _Sides:
        cuts = self.cuts[covariate]
        persons = counts[0]
        sizes = persons.sum(2, keepdim=True)
        order = cuts.order(sizes, partial(bracket.level_effects, persons))
        clusters_per_bin = None
        if covariate in clusters[0]:
            per_leaf = [of_leaf[covariate][:, None] for of_leaf in clusters]
            clusters_per_bin = self.space.upload(per_leaf, np.float64)
        admissible = cuts.admissible(sizes, order, self.min_leaf, clusters_per_bin)
        return _Sides(counts, sizes, order, admissible, cuts.left_of(persons, order))

    def _contenders(self, admissible: np.ndarray, bracket: Bracket, left: Tensor) -> np.ndarray:
        """[R, T]: the cuts whose upper bound reaches the highest lower bound of their covariate."""
        lower, upper = download(torch.stack(bracket(torch.bmm(bracket.contributions, left.mT))))
        lower = np.where(admissible & np.isfinite(lower), lower, 0)
        highest = [part.max(axis=1, initial=0) for part in self._by_covariate(lower)]
        floors = np.column_stack(highest).repeat([cuts.count for cuts in self.cuts], axis=1)
        # Written with `<`, so that a cut whose bound is NaN stays in.
        return admissible & ~(upper < floors - TIE - margin_around(floors))

    def _fit(self, stack: LeafStack, left: Tensor, wanted: np.ndarray) -> np.ndarray:
        """[R, T, 1 + P + Q]: as from `Refitter.fit`, and -inf for cuts that are not `wanted`."""
        rows, cuts = np.nonzero(wanted)
        chosen = self.space.upload(rows * wanted.shape[1] + cuts)
        fitted = Refitter(stack).fit(rows, left.flatten(0, 1).index_select(0, chosen))
        fits = np.full((*wanted.shape, fitted.shape[1]), -np.inf)
        fits[rows, cuts] = fitted
        return fits

    def _by_covariate(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, self.ends[:-1], axis=1)

    def _best_cuts(
        self, stack: LeafStack, cuts: Cuts, sides: _Sides, admissible: np.ndarray, fits: np.ndarray
    ) -> CovariateScan:
        n_leaves = len(fits)
        if not cuts.count:
            # All known values lie in one bin. One cut that is not admissible stands in.
            fits = np.full((n_leaves, 1, fits.shape[2]), -np.inf)
            admissible = np.zeros((n_leaves, 1), dtype=bool)
        statistics = fits[:, :, 0]
        ranked = np.where(np.isnan(statistics), -np.inf, statistics)
        # Of the cuts that tie for the best, `argmax` finds the first.
        best_cut = (ranked >= ranked.max(axis=1, keepdims=True) - TIE).argmax(axis=1)
        best = fits[np.arange(n_leaves), best_cut]
        coefficients = np.nan_to_num(best[:, 1:], neginf=0)
        n_old = stack.coefficients.shape[1]

        orders = None if sides.order is None else download(sides.order)[:, :, 0]
        left_bins = cuts.left_bins(best_cut, orders)
        # The weights are whole multiples of one unit, so their sums are exact in any order.
        left = download(self.space.upload(left_bins[:, None], np.float64) @ sides.counts)
        left = left.reshape(len(left), n_leaves, stack.width, *stack.counts.shape[2:])
        return CovariateScan(
            cuts=cuts,
            statistics=statistics,
            orders=orders,
            sizes=download(sides.sizes)[:, :, 0],
            n_cuts=admissible.sum(axis=1).tolist(),
            has_failure=np.isnan(statistics).any(axis=1).tolist(),
            best=best[:, 0].tolist(),
            left_bins=left_bins,
            left=left.swapaxes(0, 1),
            coefficients=coefficients[:, :n_old],
            shift=(stack.new_layout @ coefficients[:, n_old:, None])[:, :, 0],
        )
