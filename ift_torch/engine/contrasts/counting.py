"""From the responses given to the tables of each comparison, on the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ift_torch.engine.contrasts.statistics import GroupPair
from ift_torch.engine.counting.persons import Design
from ift_torch.engine.odds_ratio import TINY
from ift_torch.engine.workspace import Workspace, stacked

# Whole numbers add up exactly to 2^53. This leaves room for replicates that exceed the weights.
BITS_OF_A_SUM = 47
MOST_TILT = 1.0  # in logs


class ItemResponses(NamedTuple):
    """The responses to one item, as lists with an entry for each person who saw it."""

    persons: np.ndarray
    ranks: np.ndarray  # their categories, counted from 0
    columns: np.ndarray  # their positions in `scores`
    scores: np.ndarray  # [S]: the matching scores that occur, standardised
    strata: np.ndarray  # [S]: the stratum of each of those, or the lower of its two
    points: tuple[int, ...]  # of each category
    # [T]: the score at each stratum's centre, if persons are shared between the two nearest.
    centres: np.ndarray | None = None


class Grouping(NamedTuple):
    """The levels of one covariate, and which of them are to be compared.

    Attributes:
        levels: Each person's, from 0. It is `n_levels` where the value is missing.
        focal: The F levels that are compared.
        reference: The level that they are compared with, or None for all other known levels.
        factors: [n_levels + 1]: what each level's weights are multiplied by, if anything.
    """

    levels: np.ndarray
    n_levels: int
    focal: np.ndarray
    reference: int | None
    factors: np.ndarray | None = None


class DeviceDesign:
    """The sampling design on the device.

    Attributes:
        unit: A GPU adds in no fixed order, and only whole numbers give the same sum in any order.
            So a number from 0 to 1 is multiplied by this, and rounded, before it is added up.
    """

    def __init__(self, space: Workspace, design: Design, n_persons: int) -> None:
        self.on_host = design
        self.factor = design.replicate_factor
        self.unit = 2.0 ** (BITS_OF_A_SUM - math.ceil(math.log2(n_persons)))
        self.weights = None
        self.clusters = None
        self.n_clusters = 0
        self.replicates = None
        if design.weights is not None:
            self.weights = space.upload(design.weights)
        if design.clusters is not None:
            self.clusters = space.upload(design.clusters, np.int64)
            self.n_clusters = int(design.clusters.max()) + 1
        if design.replicates is not None:
            self.replicates = space.upload(design.replicates)


class DeviceGrouping:
    """A grouping on the device.

    Attributes:
        largest: [levels + 1]: the largest weight in each level. Each level's weights are rounded
            against their own largest, so that a heavy level cannot coarsen a light one.
        factors: [levels + 1]: as in `Grouping`.
    """

    def __init__(self, space: Workspace, design: DeviceDesign, grouping: Grouping) -> None:
        self.n_levels = grouping.n_levels
        self.reference = grouping.reference
        self.levels = space.upload(grouping.levels, np.int64)
        self.focal = space.upload(grouping.focal, np.int64)
        ones = np.ones(grouping.n_levels + 1)
        largest = ones
        if design.on_host.weights is not None:
            largest = np.full(grouping.n_levels + 1, TINY)
            np.maximum.at(largest, grouping.levels, design.on_host.weights)
        self.largest = space.upload(largest)
        self.factors = space.upload(ones if grouping.factors is None else grouping.factors)


class ResponseBatch:
    """The responses to I items of K categories, in one list on the device.

    Attributes:
        items: Each response's item, counted within the batch.
        scores: [I, S].
        nearness: [2, I, S]: each score's share in its lower and in its upper stratum. This and the
            next are None unless persons are shared.
        distances: [2, I, S]: how far each score lies above the centres of those two strata.
    """

    def __init__(self, space: Workspace, items: Sequence[ItemResponses]) -> None:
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
        self.scores = space.upload(stacked([item.scores for item in items]))
        self.nearness = None
        self.distances = None
        if items[0].centres is not None:
            self.n_strata += 1
            distances = stacked([_distances(item) for item in items]).swapaxes(0, 1)
            widths = np.maximum(distances[0] - distances[1], TINY)
            self.nearness = space.upload(np.abs(distances[::-1]) / widths)
            self.distances = space.upload(distances)


def _distances(item: ItemResponses) -> np.ndarray:
    assert item.centres is not None
    return item.scores - item.centres[[item.strata, item.strata + 1]]


class Entries(NamedTuple):
    """The responses as they count in the strata. A shared response has two entries."""

    items: Tensor
    persons: Tensor
    ranks: Tensor
    levels: Tensor
    columns: Tensor  # the stratum, or the score
    shares: Tensor | None


class LevelTables:
    """Sums over a batch's responses, by item, level, category, and stratum or score.

    Attributes:
        in_strata: The entries of the tables by stratum.
    """

    def __init__(
        self, batch: ResponseBatch, design: DeviceDesign, grouping: DeviceGrouping
    ) -> None:
        self.batch = batch
        self.design = design
        self.grouping = grouping
        levels = grouping.levels[batch.persons]
        self._at_scores = Entries(
            batch.items, batch.persons, batch.ranks, levels, batch.columns, shares=None
        )
        self.persons_by_score = self.by_score(None)
        self.in_strata = self._at_scores._replace(columns=batch.strata)
        if batch.nearness is not None:
            self.in_strata = self._shared_between_strata()

    def by_stratum(self, weights: Tensor | None, power: int = 1) -> GroupPair:
        """[..., I, F, K, T]: the persons, or the sums of a power of their `weights`."""
        return self.sides(self._sums(self.in_strata, self.batch.n_strata, weights, power))

    def by_score(self, weights: Tensor | None) -> Tensor:
        """[I, levels + 1, K, S]."""
        return self._sums(self._at_scores, self.batch.n_columns, weights, power=1)

    def sides(self, by_level: Tensor) -> GroupPair:
        """From tables by level to those of each comparison."""
        grouping = self.grouping
        focal = by_level.index_select(-3, grouping.focal)
        if grouping.reference is not None:
            return GroupPair(focal, by_level.narrow(-3, grouping.reference, 1).expand_as(focal))
        # Taking one level from the total would leave a rounding error where the rest has nobody.
        known = pad(by_level.narrow(-3, 0, grouping.n_levels), (0, 0, 0, 0, 1, 1))
        before = known.cumsum(-3).index_select(-3, grouping.focal)
        after = known.flip(-3).cumsum(-3).index_select(-3, grouping.n_levels - 1 - grouping.focal)
        return GroupPair(focal, before + after)

    def _shared_between_strata(self) -> Entries:
        """Each response counts in the two nearest strata, in proportion to its nearness.

        Where the groups saw different items, their scores interleave. Any line between two strata
        would then set one group's lower score against the other's higher one.

        A stratum now spans some scores, and within it the abler group still has the higher ones.
        So each share is *tilted*: scaled by how much rarer its score is in its level than the
        stratum's centre is, against all persons. For normal scores that is an exponential.
        """
        batch = self.batch
        assert batch.nearness is not None and batch.distances is not None
        exponents = -self._tilts()[None, :, :, None] * batch.distances[:, :, None]
        shares = batch.nearness[:, :, None] * exponents.clamp(-MOST_TILT, MOST_TILT).exp()
        items, persons, ranks, levels, columns, _ = self._at_scores
        return Entries(
            items=items.repeat(2),
            persons=persons.repeat(2),
            ranks=ranks.repeat(2),
            levels=levels.repeat(2),
            columns=torch.cat([batch.strata, batch.strata + 1]),
            shares=shares[:, items, levels, columns].flatten(),
        )

    def _tilts(self) -> Tensor:
        """[I, levels + 1]: each level's mean score, over the variance within the levels."""
        persons = self.persons_by_score.sum(2)
        sizes = persons.sum(2)
        # The scores have the mean 0 and the variance 1 over all levels together.
        means = (persons * self.batch.scores[:, None]).sum(2) / sizes.clamp(min=1)
        between = (sizes * means.square()).sum(1, keepdim=True) / sizes.sum(1, keepdim=True)
        return means / (1 - between).clamp(min=0.01)

    def _sums(self, entries: Entries, n_columns: int, weights: Tensor | None, power: int) -> Tensor:
        """[..., I, levels + 1, K, columns], from `weights` [persons, ...]."""
        grouping = self.grouping
        shape = (self.batch.n_items, grouping.n_levels + 1, self.batch.n_categories, n_columns)
        keys = entries.levels.add(entries.items, alpha=shape[1])
        keys = entries.ranks.add(keys, alpha=shape[2])
        keys = entries.columns.add(keys, alpha=n_columns)
        if weights is None and entries.shares is None:
            return summed_at(keys, math.prod(shape), None).view(shape)

        in_units = self.design.unit * (1 if entries.shares is None else entries.shares)
        per_unit = torch.full_like(grouping.largest, 1 / self.design.unit)
        if weights is not None:
            # Any further axis of the weights, such as that of the replicates, moves to the front.
            relative = weights[entries.persons].movedim(0, -1) / grouping.largest[entries.levels]
            in_units = (relative if power == 1 else relative.square()).mul_(in_units)
            scales = grouping.largest * grouping.factors
            per_unit = per_unit * (scales if power == 1 else scales.square())
        assert isinstance(in_units, Tensor)
        sums = summed_at(keys, math.prod(shape), in_units.round_().movedim(-1, 0))
        return sums.movedim(0, -1).unflatten(-1, shape) * per_unit[:, None, None]


def summed_at(keys: Tensor, n_keys: int, values: Tensor | None) -> Tensor:
    """[keys, ...]: the sum of the `values` at each key, or without values the key's count."""
    if values is None:
        values = torch.ones(1, dtype=torch.float64, device=keys.device).expand_as(keys)
    sums = values.new_zeros(n_keys, *values.shape[1:])
    if values.ndim == 1:
        return sums.scatter_add_(0, keys, values)
    return sums.scatter_add_(0, keys[:, None].expand_as(values), values)
