"""Persons on the device, and the count tables made from them.

An item's *roster* is the list of its persons. With booklets, a roster holds those who saw the item,
and enough others to make all rosters equally long.

A person's *cell* is their subgroup, category and score level. Cells are numbered from 1 in the
order of a table [G, K, S], and 0 marks a position whose person does not count.

A *pack* is a set of covariates with few bins, which are crossed and counted as if they were one.
That takes one pass over the persons, and each covariate's table is a margin of the joint table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.lanes import Lanes
from ift_torch.engine.cuts import Binning
from ift_torch.engine.workspace import Workspace

MOST_JOINT_BINS = 512  # of a pack
MANY_PERSONS = 20_000  # from here on, counting in lanes repays the packing of the words
# Weights are rounded to whole multiples of 1 / WEIGHT_UNIT. Whole numbers add up exactly, so their
# sum is the same in any order and on any device.
WEIGHT_UNIT = 2.0**26


class Design(NamedTuple):
    """How the persons were sampled. Weights have the mean 1."""

    clusters: np.ndarray | None = None  # [persons], numbered from 0
    weights: np.ndarray | None = None  # [persons]
    replicates: np.ndarray | None = None  # [persons, replicates], float32
    replicate_factor: float = 1.0


@dataclass(frozen=True, slots=True)
class ItemCells:
    """An item whose persons are to be counted.

    Attributes:
        make: Gives the cell at each position of the roster. It is called only when the item's turn
            comes, so that the cells of all items are never in memory together. It takes the
            number of score levels, if the table is to be padded to more than the item has.
        shared_levels: Each person's score level, if the item has no split yet and is matched on the
            score that the others share. Such items can be counted in lanes (see `lanes.py`).
    """

    item: int
    make: Callable[..., np.ndarray]
    n_categories: int
    shared_levels: np.ndarray | None = None

    @property
    def kind(self) -> tuple[int, int]:
        """Items of one kind can be counted together. Each subscale has its own shared levels."""
        return self.n_categories, id(self.shared_levels)


class Pack(NamedTuple):
    """Covariates that are counted in one pass, into a joint table whose margins are theirs."""

    covariates: tuple[int, ...]
    joint_bins: Tensor | None  # [persons]; None for the pack of no covariates
    n_bins: int  # the product of the covariates' numbers of bins


NO_COVARIATES = Pack((), None, 1)


class Persons:
    """Everyone's covariate bins, weights and clusters, uploaded once.

    Attributes:
        rosters: [items, positions]: the person at each position. None if every item lists all
            persons, in their order.
        ranks: [items, positions], on the host: the category at each position, or -1.
        weights: [persons], as whole numbers of 1 / `WEIGHT_UNIT`.
    """

    def __init__(
        self,
        space: Workspace,
        *,
        rosters: np.ndarray | None,
        ranks: np.ndarray,
        bins: Sequence[np.ndarray],
        binnings: Sequence[Binning],
        design: Design,
    ) -> None:
        self.space = space
        self.binnings = tuple(binnings)
        self.shapes_of_binnings = tuple(binning.shape for binning in binnings)
        self.design = design
        self.ranks = ranks
        self.rosters = None if rosters is None else space.upload(rosters, np.int32)
        self.bins = [space.upload(column, np.int32) for column in bins]

        self.clusters: Tensor | None = None
        self.n_clusters = 0
        if design.clusters is not None:
            self.clusters = space.upload(design.clusters, np.int64)
            sizes = np.bincount(design.clusters)
            self.n_clusters = len(sizes)
            self._has_persons = sizes > 0

        self.weights: Tensor | None = None
        self.largest_weight = 1.0
        if design.weights is not None:
            # No weight is rounded to 0, so a cell with persons never looks empty.
            self.weights = space.upload(np.maximum(np.rint(design.weights * WEIGHT_UNIT), 1))
            self.largest_weight = float(design.weights.max())

        self._host_rosters = rosters
        self._lanes: dict[int, Lanes] = {}  # by the number of categories
        self._n_units: dict[int, int] = {}  # by item

    def in_rosters(self, values: Tensor, items: Tensor, positions: slice) -> Tensor:
        """[I or 1, positions, ...]: `values` [persons, ...] along the items' rosters."""
        if self.rosters is None:
            return values[None, positions]
        persons = self.rosters[:, positions].index_select(0, items)
        return values.index_select(0, persons.view(-1)).view(*persons.shape, *values.shape[1:])

    def sum_by_cluster(self, values: Tensor, items: Tensor) -> Tensor:
        """[I, J, clusters], from whole numbers [I, J, positions] in the items' rosters."""
        assert self.clusters is not None
        clusters = self.in_rosters(self.clusters, items, slice(None))
        sums = values.new_zeros(*values.shape[:2], self.n_clusters)
        return sums.scatter_add_(2, clusters.unsqueeze(1).expand_as(values), values)

    def n_units(self, item: int) -> int:
        """How many clusters saw the item, or how many persons if there are no clusters."""
        if item not in self._n_units:
            saw_item = self.ranks[item] >= 0
            clusters = self.design.clusters
            if clusters is not None and self._host_rosters is None and saw_item.all():
                saw_item = self._has_persons
            elif clusters is not None:
                if self._host_rosters is not None:
                    clusters = clusters[self._host_rosters[item]]
                saw_item = np.bincount(clusters, saw_item) > 0
            self._n_units[item] = int(np.count_nonzero(saw_item))
        return self._n_units[item]

    def count(self, items: Sequence[ItemCells], n_cells: int) -> Tensor:
        """[W, I, cells]: the persons in each cell and, with weights, the sums of their weights."""
        (table,) = self._joint_tables(items, n_cells, [NO_COVARIATES])
        return table.squeeze(2)

    def count_by_covariate(
        self, items: Sequence[ItemCells], n_cells: int, n_levels: int | None = None
    ) -> list[Tensor]:
        """One table [W, I, bins, cells] for each covariate, with cells for `n_levels` scores."""
        if n_levels is not None:
            items = [replace(item, make=partial(item.make, n_levels)) for item in items]
        packs = self._packs(n_cells)
        tables: dict[int, Tensor] = {}
        for pack, joint in zip(packs, self._joint_tables(items, n_cells, packs), strict=True):
            tables.update(self._margins(pack, joint))
        return [tables[covariate] for covariate in range(len(self.binnings))]

    @property
    def counts_roots_at_once(self) -> bool:
        """Whether the items that have no split yet are counted in lanes."""
        return self.rosters is None and self.weights is None and self.ranks.shape[1] >= MANY_PERSONS

    def table_bytes(self, n_cells: int) -> int:
        """The most memory that counting one item takes, apart from the pass over the persons."""
        n_bins = sum(binning.n_bins for binning in self.binnings)
        n_joint_bins = len(self.binnings) * self._most_joint_bins(n_cells)
        bytes_per_entry = 16 if self.weights is None else 40
        return bytes_per_entry * n_cells * (n_bins + n_joint_bins)

    def _packs(self, n_cells: int) -> list[Pack]:
        """All covariates, from the fewest bins up. Each joins the last pack if there is room."""
        most_bins = self._most_joint_bins(n_cells)
        sizes = [binning.n_bins for binning in self.binnings]
        packs: list[Pack] = []
        for covariate in sorted(range(len(sizes)), key=sizes.__getitem__):
            n_bins = sizes[covariate]
            bins = self.bins[covariate]
            if packs and packs[-1].n_bins * n_bins <= most_bins:
                last = packs[-1]
                assert last.joint_bins is not None
                # The new covariate is the fastest-running digit of the joint bin.
                joint_bins = bins.add(last.joint_bins, alpha=n_bins)
                packs[-1] = Pack((*last.covariates, covariate), joint_bins, last.n_bins * n_bins)
            else:
                packs.append(Pack((covariate,), bins, n_bins))
        return packs

    def _most_joint_bins(self, n_cells: int) -> int:
        """A joint table pays while it is much smaller than the list of persons."""
        return min(MOST_JOINT_BINS, self.ranks.shape[1] // (16 * n_cells))

    def _margins(self, pack: Pack, joint: Tensor) -> dict[int, Tensor]:
        """Each covariate's table, from the pack's `joint` table [W, I, joint bins, cells]."""
        if len(pack.covariates) == 1:
            return {pack.covariates[0]: joint}
        sizes = [self.binnings[covariate].n_bins for covariate in pack.covariates]
        crossed = joint.unflatten(2, sizes)
        axes = range(2, 2 + len(sizes))
        margins = {}
        for axis, covariate in zip(axes, pack.covariates, strict=True):
            margins[covariate] = crossed.sum([other for other in axes if other != axis])
        return margins

    def _joint_tables(
        self, items: Sequence[ItemCells], n_cells: int, packs: Sequence[Pack]
    ) -> list[Tensor]:
        """One table [W, I, joint bins, cells] for each pack. The items are all of one kind."""
        if items[0].shared_levels is not None and self.counts_roots_at_once:
            return self._count_in_lanes(items, n_cells, packs)
        return self._count_by_roster(items, n_cells, packs)

    def _count_in_lanes(
        self, items: Sequence[ItemCells], n_cells: int, packs: Sequence[Pack]
    ) -> list[Tensor]:
        n_categories = items[0].n_categories
        if n_categories not in self._lanes:
            alike = np.flatnonzero(self.ranks.max(axis=1) == n_categories - 1).tolist()
            self._lanes[n_categories] = Lanes(self.space, self.ranks, alike, n_categories)
        lanes = self._lanes[n_categories]
        item_numbers = [cells.item for cells in items]
        n_levels = n_cells // n_categories
        levels = self.space.upload(items[0].shared_levels).long()
        tables = []
        for pack in packs:
            keys = levels
            if pack.joint_bins is not None:
                keys = levels.add(pack.joint_bins, alpha=n_levels)
            table = lanes.count(item_numbers, keys, pack.n_bins * n_levels)
            table = table.view(len(items), n_categories, pack.n_bins, n_levels)
            # The categories move behind the bins, where they and the levels make up the cells.
            tables.append(table.transpose(1, 2).flatten(2).unsqueeze(0))
        return tables

    def _count_by_roster(
        self, items: Sequence[ItemCells], n_cells: int, packs: Sequence[Pack]
    ) -> list[Tensor]:
        """Each person in each roster adds 1, and their weight, at their joint bin and cell."""
        space = self.space
        cells = [item.make() for item in items]
        item_numbers = space.upload([item.item for item in items], np.int64)
        width = n_cells + 1  # with cell 0, which is dropped at the end
        counts = [
            torch.zeros(len(items), pack.n_bins * width, dtype=torch.int32, device=space.device)
            for pack in packs
        ]
        weight_sums = []
        if self.weights is not None:
            weight_sums = [torch.zeros_like(table, dtype=torch.float64) for table in counts]
        one = counts[0].new_ones(1, 1)

        def keys_of(pack: Pack, chunk: Tensor, positions: slice) -> Tensor:
            if pack.joint_bins is None:
                return chunk
            bins = self.in_rosters(pack.joint_bins, item_numbers, positions)
            return chunk.add(bins.long(), alpha=width)

        def add(positions: slice) -> None:
            chunk = space.upload(np.array([row[positions] for row in cells], dtype=np.int64))
            keys = [keys_of(pack, chunk, positions) for pack in packs]
            # A chunk is tried again if memory runs out. So all that needs memory comes before the
            # first addition, and no person can be counted twice.
            if self.weights is not None:
                weights = self.in_rosters(self.weights, item_numbers, positions)
                for table, key in zip(weight_sums, keys, strict=True):
                    table.scatter_add_(1, key, weights.expand_as(key))
            for table, key in zip(counts, keys, strict=True):
                table.scatter_add_(1, key, one.expand_as(key))

        # This is several times what a position needs: small chunks stay in the cache, and are
        # faster.
        bytes_per_position = 128 * len(items) * len(packs)
        for _ in space.in_chunks(len(cells[0]), bytes_per_position, add, most=2**31):
            pass
        tables = [table.double().unsqueeze(0) for table in counts]
        for position, sums in enumerate(weight_sums):
            tables[position] = torch.cat([tables[position], sums[None] / WEIGHT_UNIT])
        return [table.unflatten(2, (-1, width)).narrow(3, 1, n_cells) for table in tables]
