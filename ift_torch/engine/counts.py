"""Persons on the device, and the count tables made from them. Nothing else in the engine sees a person."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.cuts import Axis
from ift_torch.engine.workspace import Workspace

MOST_JOINT_BINS = 512


class Cohort(NamedTuple):
    """Some items, and the group of each person in their trees."""

    items: Tensor  # [I]
    levels: Tensor  # [I, S]: the score levels to keep, so that empty ones cost nothing
    groups: Tensor | None = None  # [persons]; None at the root
    n_groups: int = 1


class Persons:
    def __init__(
        self,
        space: Workspace,
        responses: np.ndarray,
        bins: Sequence[np.ndarray],
        axes: Sequence[Axis],
        clusters: np.ndarray | None = None,
    ) -> None:
        self.space, self.axes = space, axes
        self.n_persons = responses.shape[1]
        self.responses = space.upload(responses)
        self.bins = [space.upload(column) for column in bins]
        self.clusters = None if clusters is None else space.upload(clusters, np.int32)
        self.n_clusters = 0 if clusters is None else int(clusters.max()) + 1

    def match_on(self, levels: np.ndarray, of_item: np.ndarray, n_levels: int) -> None:
        """Code each response as one cell: 3 x score level + (0 unseen, 1 wrong, 2 right)."""
        self.n_levels = n_levels
        dtype = np.int16 if 3 * n_levels < 2**15 else np.int32
        cells = self.space.upload(levels, dtype).index_select(0, self.space.upload(of_item))
        self.cells = cells.mul_(3).add_(1).add_(self.responses)
        self.packs = self._pack_covariates()

    def by_score(self) -> Tensor:
        """[items, all levels, 2]."""
        everyone = torch.zeros(self.n_persons, dtype=torch.int32, device=self.space.device)
        return self._tally(self.space.arange(0, len(self.cells)), everyone, 1)[:, 0, :, 1:].double()

    def by_key(self, cohort: Cohort, keys: Tensor, n_keys: int) -> Tensor:
        """[I, keys, G, S, 2], for one key per person."""
        if cohort.groups is not None:
            keys = torch.add(cohort.groups, keys, alpha=cohort.n_groups)
        table = self._tally(cohort.items, keys, n_keys * cohort.n_groups)[..., 1:]
        kept = cohort.levels[:, None, :, None].expand(-1, table.shape[1], -1, 2)
        return table.gather(2, kept).double().unflatten(1, (n_keys, cohort.n_groups))

    def by_covariate(self, cohort: Cohort) -> list[Tensor]:
        """One table [I, K, G, S, 2] for each covariate."""
        tables = {}
        for members, keys in self.packs:
            shape = [self.axes[covariate].n_bins for covariate in members]
            joint = self.by_key(cohort, keys, math.prod(shape)).unflatten(1, shape)
            for position, covariate in enumerate(members, start=1):
                others = [dim for dim in range(1, len(members) + 1) if dim != position]
                tables[covariate] = joint.sum(others) if others else joint
        return [tables[covariate] for covariate in range(len(self.axes))]

    def by_cluster(self, cohort: Cohort, covariate: int) -> Tensor:
        """[I, clusters, 2, G, S, 2]: in each cluster, those whose covariate is known, and the others."""
        assert self.clusters is not None
        missing = self.bins[covariate] == self.axes[covariate].n_levels
        return self.by_key(cohort, 2 * self.clusters + missing, 2 * self.n_clusters).unflatten(1, (-1, 2))

    def bins_by_cluster(self, cohort: Cohort, covariate: int, in_leaf: Tensor) -> Tensor:
        """[clusters, K], for the persons who saw the cohort's one item and whose group is `in_leaf` [G]."""
        assert self.clusters is not None
        counted = self.responses.index_select(0, cohort.items)[0] >= 0
        if cohort.groups is not None:
            counted = counted & in_leaf.index_select(0, cohort.groups)
        n_bins = self.axes[covariate].n_bins
        keys = torch.add(self.bins[covariate], self.clusters.long(), alpha=n_bins)
        return keys.new_zeros(self.n_clusters * n_bins).scatter_add_(0, keys, counted.long()).view(-1, n_bins)

    def regroup(self, groups: Tensor | None, covariate: int, new_group: np.ndarray) -> Tensor:
        """Each person's group after a split, from `new_group` [G, K]."""
        keys = self.bins[covariate]
        if groups is not None:
            keys = torch.add(keys, groups, alpha=new_group.shape[1])
        return self.space.upload(new_group.ravel(), np.int32).index_select(0, keys)

    def table_bytes(self, n_groups: int) -> int:
        """What counting one item takes at most, apart from the pass over the persons."""
        widest = max(math.prod(self.axes[covariate].n_bins for covariate in pack) for pack, _ in self.packs)
        return 48 * n_groups * self.n_levels * max(widest, 2 * self.n_clusters)

    def _tally(self, items: Tensor, keys: Tensor, n_keys: int) -> Tensor:
        width = 3 * self.n_levels
        table = torch.zeros(len(items), n_keys * width, dtype=torch.int32, device=self.space.device)
        one = table.new_ones(1, 1)

        def add(persons: slice) -> None:
            cells = self.cells[:, persons].index_select(0, items).long()
            cells.add_(keys[persons].long(), alpha=width)
            table.scatter_add_(1, cells, one.expand_as(cells))

        # Charged at several times its size: the pass is fastest in tiles that stay near the cache.
        for _ in self.space.in_chunks(self.n_persons, 128 * len(items), add):
            pass
        return table.view(len(items), n_keys, self.n_levels, 3)

    def _pack_covariates(self) -> list[tuple[list[int], Tensor]]:
        """With many persons, one pass fills the joint table of several covariates, whose margins are theirs."""
        room = min(MOST_JOINT_BINS, self.n_persons // (12 * self.n_levels))
        packs: list[tuple[list[int], Tensor]] = []
        size = room
        for covariate in sorted(range(len(self.axes)), key=lambda index: self.axes[index].n_bins):
            n_bins, bins = self.axes[covariate].n_bins, self.bins[covariate]
            if packs and size * n_bins <= room:
                members, keys = packs.pop()
                packs.append(([*members, covariate], keys * n_bins + bins))
                size *= n_bins
            else:
                packs.append(([covariate], bins))
                size = n_bins
        return packs
