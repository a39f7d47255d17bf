"""A leaf parted in two, and the partition that follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.model.tree import TREES_OF, Rule, with_split
from ift_torch.trees.item import PERSONS, ItemModel, LeafPair, Partition, Regrouping


class Descent(NamedTuple):
    """Where a subgroup after a split comes from."""

    old_subgroup: int
    side: str  # "L" or "R", or "" for a subgroup outside the split leaf, which stays whole


@dataclass(frozen=True)
class Split:
    """A leaf parted in two, with all that follows from its counts alone.

    Attributes:
        parent: The item's model before the split.
        component: "intercept", "slope" or "both".
        path: The leaf.
        rule: Who goes left, in terms of the covariate's values.
        left_bins: [bins]: whether each of the covariate's bins goes left.
        left: [W, M, K, S]: the counts on the left, in each of the leaf's M subgroups.
        curves: [G, K]: the parent's curves, as the scan refitted them with this split.
        shift: [K]: what the scan added to those curves on the left.
    """

    parent: ItemModel
    component: str
    path: str
    rule: Rule
    left_bins: np.ndarray
    left: np.ndarray
    curves: np.ndarray
    shift: np.ndarray

    @cached_property
    def members(self) -> tuple[int, ...]:
        """The parent's subgroups that make up the leaf."""
        return self.parent.partition.members(self.component, self.path)

    @cached_property
    def sides(self) -> np.ndarray:
        """[W, 2, M, K, S]: the counts on the left and on the right."""
        in_leaf = self.parent.partition.counts.take(self.members, axis=1)
        right = in_leaf - self.left
        return np.array([self.left, right]).swapaxes(0, 1)

    @property
    def sizes(self) -> list[int]:
        """The number of persons on the left and on the right."""
        return self.sides[PERSONS].sum(axis=(1, 2, 3)).astype(int).tolist()

    @cached_property
    def descents(self) -> Sequence[Descent]:
        """One for each subgroup after the split. An old one's empty side makes no subgroup."""
        on_left, on_right = self.sides[PERSONS].any(axis=(2, 3)).tolist()
        descents = []
        for old in range(len(self.parent.partition.subgroups)):
            if old not in self.members:
                descents.append(Descent(old, ""))
                continue
            member = self.members.index(old)
            if on_left[member]:
                descents.append(Descent(old, "L"))
            if on_right[member]:
                descents.append(Descent(old, "R"))
        return descents

    @cached_property
    def partition(self) -> Partition:
        """The item's partition after the split."""
        parent = self.parent.partition
        counts = [self._counts_of(descent) for descent in self.descents]
        return replace(
            parent,
            counts=np.array(counts).swapaxes(0, 1),
            trees=with_split(parent.trees, self.component, self.path, self.rule),
            subgroups=tuple(self._name_of(descent) for descent in self.descents),
            history=(*parent.history, self._regrouping()),
        )

    @property
    def start(self) -> np.ndarray:
        """[G, K]: the curves from which to begin fitting the new partition."""
        curves = [
            self.curves[old] + self.shift if side == "L" else self.curves[old]
            for old, side in self.descents
        ]
        return np.array(curves)

    def _counts_of(self, descent: Descent) -> np.ndarray:
        old, side = descent
        if not side:
            return self.parent.partition.counts[:, old]
        return self.sides[:, "LR".index(side), self.members.index(old)]

    def _name_of(self, descent: Descent) -> LeafPair:
        paths = list(self.parent.partition.subgroups[descent.old_subgroup])
        for tree in TREES_OF[self.component]:
            paths[tree] += descent.side
        return tuple(paths)

    def _regrouping(self) -> Regrouping:
        # A side that made no subgroup keeps the 0. It holds only persons who did not see the item,
        # and they are never counted.
        shape = (len(self.parent.partition.subgroups), len(self.left_bins))
        new_subgroup = np.zeros(shape, dtype=np.int32)
        for new, (old, side) in enumerate(self.descents):
            if side == "L":
                new_subgroup[old, self.left_bins] = new
            elif side == "R":
                new_subgroup[old, ~self.left_bins] = new
            else:
                new_subgroup[old] = new
        return Regrouping(self.rule.covariate, new_subgroup)
