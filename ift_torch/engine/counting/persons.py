"""Persons on the device, and the count tables made from them.

An item's persons are listed in its *roster*. Their cells are numbered from 1 in the order of a table [G, K, S], and
0 marks a place in the roster whose person does not count.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.lanes import Lanes
from ift_torch.engine.cuts import Binning
from ift_torch.engine.workspace import Workspace

MOST_JOINT_BINS = 512
MANY_PERSONS = 20_000
WEIGHT_UNIT = 2.0**26
"""Weights are whole multiples of 1 / WEIGHT_UNIT, so that they add up exactly, in any order, on any device."""


class Design(NamedTuple):
    """How the persons were sampled. Weights have the mean 1."""

    clusters: np.ndarray | None = None  # [persons], numbered from 0
    weights: np.ndarray | None = None  # [persons]
    replicates: np.ndarray | None = None  # [persons, replicates], float32
    replicate_factor: float = 1.0


class ItemCells(NamedTuple):
    """The cells of one item's roster, made when they are needed."""

    item: int
    make: Callable[[], np.ndarray]
    n_categories: int
    shared_levels: np.ndarray | None = (
        None  # [persons]; for an item with no split, on a score that others share
    )

    @property
    def kind(self) -> tuple[int, bool]:
        """Items of one kind can be counted together."""
        return self.n_categories, self.shared_levels is None


class Pack(NamedTuple):
    """Covariates that are counted in one pass, into a joint table whose margins are theirs."""

    covariates: tuple[int, ...]
    keys: Tensor | None  # [persons]: the joint bin


class Persons:
    """Everyone's covariate bins, weights and clusters, uploaded once."""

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
        """`rosters` [items, places] is None if every item lists all persons, in their order.

        `ranks` holds the category at each of those places, or -1.
        """
        self.space, self.binnings, self.design, self.ranks = space, binnings, design, ranks
        self._lanes: dict[int, Lanes] = {}
        self._host_rosters, self._n_units = rosters, dict[int, int]()
        self.rosters = None if rosters is None else space.upload(rosters, np.int32)
        self.bins = [space.upload(column, np.int32) for column in bins]
        self.clusters = None if design.clusters is None else space.upload(design.clusters, np.int64)
        self.n_clusters = 0 if design.clusters is None else int(design.clusters.max()) + 1
        self.weights, self.largest_weight = None, 1.0
        if design.weights is not None:
            self.weights = space.upload(np.maximum(np.rint(design.weights * WEIGHT_UNIT), 1))
            self.largest_weight = float(design.weights.max())

    def in_rosters(self, values: Tensor, items: Tensor, places: slice) -> Tensor:
        """`values` [persons, ...] at some places of the items' rosters: [I or 1, places, ...]."""
        if self.rosters is None:
            return values[None, places]
        persons = self.rosters[:, places].index_select(0, items)
        return values.index_select(0, persons.view(-1)).view(*persons.shape, *values.shape[1:])

    def n_units(self, item: int) -> int:
        """How many clusters saw the item, or how many persons if there are no clusters."""
        if item not in self._n_units:
            saw, clusters = self.ranks[item] >= 0, self.design.clusters
            if clusters is not None:
                in_roster = (
                    clusters if self._host_rosters is None else clusters[self._host_rosters[item]]
                )
                saw = np.bincount(in_roster, saw) > 0
            self._n_units[item] = int(np.count_nonzero(saw))
        return self._n_units[item]

    def count(self, items: Sequence[ItemCells], n_cells: int) -> Tensor:
        """[W, I, cells], where W is 1, or 2 with weights: first the persons, then the sums of their weights."""
        return self._tally(items, n_cells, [Pack((), None)])[0].squeeze(2)

    def count_by_covariate(self, items: Sequence[ItemCells], n_cells: int) -> list[Tensor]:
        """One table [W, I, bins, cells] for each covariate."""
        packs, tables = self._packs(n_cells), {}
        for pack, joint in zip(packs, self._tally(items, n_cells, packs), strict=True):
            if len(pack.covariates) == 1:
                tables[pack.covariates[0]] = joint
                continue
            joint = joint.unflatten(
                2, [self.binnings[covariate].n_bins for covariate in pack.covariates]
            )
            for axis, covariate in enumerate(pack.covariates, start=2):
                tables[covariate] = joint.sum(
                    [other for other in range(2, joint.dim() - 1) if other != axis]
                )
        return [tables[covariate] for covariate in range(len(self.binnings))]

    @property
    def counts_roots_at_once(self) -> bool:
        return self.rosters is None and self.weights is None and self.ranks.shape[1] >= MANY_PERSONS

    def table_bytes(self, n_cells: int) -> int:
        """What counting one item takes at most, apart from the pass over the persons."""
        n_entries = (
            n_cells * sum(binning.n_bins for binning in self.binnings)
            + len(self.binnings) * self._room(n_cells) * n_cells
        )
        return (16 if self.weights is None else 40) * n_entries

    def _tally(
        self, items: Sequence[ItemCells], n_cells: int, packs: Sequence[Pack]
    ) -> list[Tensor]:
        """[W, I, joint bins, cells] for each pack."""
        sizes = [
            math.prod(self.binnings[covariate].n_bins for covariate in pack.covariates)
            for pack in packs
        ]
        n_categories, levels = items[0].n_categories, items[0].shared_levels
        if levels is None or not self.counts_roots_at_once:
            return self._tally_each(items, n_cells, packs, sizes)
        if n_categories not in self._lanes:
            alike = np.flatnonzero(self.ranks.max(axis=1) == n_categories - 1).tolist()
            self._lanes[n_categories] = Lanes(self.space, self.ranks, alike, n_categories)
        n_levels, scores = n_cells // n_categories, self.space.upload(levels).long()
        tables = []
        for pack, size in zip(packs, sizes, strict=True):
            keys = scores if pack.keys is None else scores.add(pack.keys, alpha=n_levels)
            table = self._lanes[n_categories].count(
                [each.item for each in items], keys, size * n_levels
            )
            tables.append(
                table.view(len(items), n_categories, size, n_levels)
                .transpose(1, 2)
                .flatten(2)
                .unsqueeze(0)
            )
        return tables

    def _tally_each(
        self, items: Sequence[ItemCells], n_cells: int, packs: Sequence[Pack], sizes: Sequence[int]
    ) -> list[Tensor]:
        space, width, cells = self.space, n_cells + 1, [each.make() for each in items]
        chosen = space.upload([each.item for each in items], np.int64)
        counts = [
            torch.zeros(len(items), size * width, dtype=torch.int32, device=space.device)
            for size in sizes
        ]
        sums = [
            torch.zeros_like(table, dtype=torch.float64)
            for table in counts
            if self.weights is not None
        ]
        one = counts[0].new_ones(1, 1)

        def add(places: slice) -> None:
            own = space.upload(np.array([row[places] for row in cells], dtype=np.int64))
            keys = [
                own
                if pack.keys is None
                else own.add(self.in_rosters(pack.keys, chosen, places).long(), alpha=width)
                for pack in packs
            ]
            weights = (
                None if self.weights is None else self.in_rosters(self.weights, chosen, places)
            )
            # Nothing is allocated from here on, so a lack of memory cannot leave a tile half counted.
            for table, key in zip(counts, keys, strict=True):
                table.scatter_add_(1, key, one.expand_as(key))
            if weights is not None:
                for table, key in zip(sums, keys, strict=True):
                    table.scatter_add_(1, key, weights.expand_as(key))

        # Charged at several times its size: the pass is fastest in tiles that stay near the cache.
        for _ in space.in_chunks(len(cells[0]), 128 * len(items) * len(packs), add, most=2**31):
            pass
        tables = [table.double().unsqueeze(0) for table in counts]
        if sums:
            tables = [
                torch.cat([table, total[None] / WEIGHT_UNIT])
                for table, total in zip(tables, sums, strict=True)
            ]
        return [table.unflatten(2, (-1, width)).narrow(3, 1, n_cells) for table in tables]

    def _packs(self, n_cells: int) -> list[Pack]:
        room, packs = self._room(n_cells), list[Pack]()
        size = room + 1
        for covariate in sorted(
            range(len(self.binnings)), key=lambda index: self.binnings[index].n_bins
        ):
            n_bins, bins = self.binnings[covariate].n_bins, self.bins[covariate]
            if size * n_bins <= room:
                earlier, keys = packs.pop()
                packs.append(
                    Pack(
                        (*earlier, covariate),
                        bins if keys is None else bins.add(keys, alpha=n_bins),
                    )
                )
                size *= n_bins
            else:
                packs.append(Pack((covariate,), bins))
                size = n_bins
        return packs

    def _room(self, n_cells: int) -> int:
        """A joint table pays while it is much smaller than the list of persons."""
        return min(MOST_JOINT_BINS, self.ranks.shape[1] // (16 * n_cells))
