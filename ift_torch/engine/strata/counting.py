"""From the responses given to the tables of each comparison, on the device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.persons import WEIGHT_UNIT, Design
from ift_torch.engine.strata.statistics import GroupPair
from ift_torch.engine.workspace import Workspace


class ItemResponses(NamedTuple):
    """The responses to one item, as lists with an entry for each person who saw it."""

    persons: np.ndarray
    ranks: np.ndarray  # their categories, counted from 0
    columns: np.ndarray  # their positions in `scores`
    scores: np.ndarray  # [S]: the matching scores that occur, standardised
    strata: np.ndarray  # [S]: the stratum of each of those
    points: tuple[int, ...]  # of each category


class Grouping(NamedTuple):
    """The levels of one covariate, and which of them are to be compared.

    Attributes:
        levels: Each person's, from 0. It is `n_levels` where the value is missing.
        focal: The F levels that are compared.
        reference: The level that they are compared with, or None for all other known levels.
    """

    levels: np.ndarray
    n_levels: int
    focal: np.ndarray
    reference: int | None


class DeviceDesign:
    """The sampling design on the device.

    Weights are whole multiples of 1 / `WEIGHT_UNIT`. So they add up alike in any order, and taking
    one group from everyone leaves exactly 0 where the others have nobody.
    """

    def __init__(self, space: Workspace, design: Design) -> None:
        self.factor = design.replicate_factor
        self.weights = None
        self.clusters = None
        self.n_clusters = 0
        self.replicates = None
        if design.weights is not None:
            self.weights = space.upload(np.maximum(np.rint(design.weights * WEIGHT_UNIT), 1))
        if design.clusters is not None:
            self.clusters = space.upload(design.clusters, np.int64)
            self.n_clusters = int(design.clusters.max()) + 1
        if design.replicates is not None:
            self.replicates = space.upload(design.replicates)


class ResponseBatch:
    """The responses to I items of K categories, in one list on the device.

    Attributes:
        items: Each response's item, counted within the batch.
        weights: Each response's weight, or None.
    """

    def __init__(
        self, space: Workspace, design: DeviceDesign, items: Sequence[ItemResponses]
    ) -> None:
        def joined(arrays: Sequence[np.ndarray]) -> Tensor:
            return space.upload(np.concatenate(arrays), np.int64)

        self.space = space
        self.n_items = len(items)
        self.n_categories = len(items[0].points)
        self.n_columns = max(len(item.scores) for item in items)
        self.n_strata = 1 + max(int(item.strata.max()) for item in items)
        sizes = [len(item.persons) for item in items]
        self.items = space.upload(np.repeat(np.arange(len(items)), sizes), np.int64)
        self.persons = joined([item.persons for item in items])
        self.ranks = joined([item.ranks for item in items])
        self.columns = joined([item.columns for item in items])
        self.strata = joined([item.strata[item.columns] for item in items])
        self.weights = None if design.weights is None else design.weights[self.persons]


class LevelTables:
    """Sums over a batch's responses, by item, level, category, and stratum or score.

    Attributes:
        levels: Each response's level.
    """

    def __init__(self, batch: ResponseBatch, grouping: Grouping, levels_of_persons: Tensor) -> None:
        self.batch = batch
        self.grouping = grouping
        self.focal = batch.space.upload(grouping.focal, np.int64)
        self.levels = levels_of_persons[batch.persons]
        item_and_level = self.levels.add(batch.items, alpha=grouping.n_levels + 1)
        self._rows = batch.ranks.add(item_and_level, alpha=batch.n_categories)

    def by_stratum(self, values: Tensor | None) -> GroupPair:
        """[..., I, F, K, T]: the persons, or the sums of their `values` [responses, ...]."""
        return self._sides(self._sums(self.batch.strata, self.batch.n_strata, values))

    def by_score(self, values: Tensor | None) -> GroupPair:
        """[I, F, K, S]."""
        return self._sides(self._sums(self.batch.columns, self.batch.n_columns, values))

    def _sums(self, columns: Tensor, n_columns: int, values: Tensor | None) -> Tensor:
        shape = (self.batch.n_items, self.grouping.n_levels + 1, self.batch.n_categories, n_columns)
        keys = columns.add(self._rows, alpha=n_columns)
        sums = summed_at(keys, int(np.prod(shape)), values)
        # Any further axis of the values, such as that of the replicates, moves to the front.
        return sums.movedim(0, -1).unflatten(-1, shape)

    def _sides(self, by_level: Tensor) -> GroupPair:
        focal = by_level.index_select(-3, self.focal)
        if self.grouping.reference is None:
            known = by_level.narrow(-3, 0, self.grouping.n_levels)
            return GroupPair(focal, known.sum(-3, keepdim=True) - focal)
        return GroupPair(focal, by_level.narrow(-3, self.grouping.reference, 1).expand_as(focal))


def summed_at(keys: Tensor, n_keys: int, values: Tensor | None) -> Tensor:
    """[keys, ...]: the sum of the `values` at each key, or without values the key's count."""
    if values is None:
        values = torch.ones(1, dtype=torch.float64, device=keys.device).expand_as(keys)
    sums = values.new_zeros(n_keys, *values.shape[1:])
    if values.ndim == 1:
        return sums.scatter_add_(0, keys, values)
    return sums.scatter_add_(0, keys[:, None].expand_as(values), values)
