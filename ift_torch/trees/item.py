"""One item's model while its trees grow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.splits.leaves import Leaf
from ift_torch.model.tree import TREES_OF, Rule, Tree, leaves_of, with_split

Subgroup = tuple[str, ...]
"""A leaf of the intercept tree and a leaf of the slope tree that share persons."""


class Regrouping(NamedTuple):
    """How a split moves the persons from old subgroups to new ones."""

    covariate: int
    new_subgroup: np.ndarray  # [old subgroups, bins]


class Basis(NamedTuple):
    """An item's coefficients, in order: an intercept per leaf, a slope per leaf, and the steps.

    The K - 1 steps sum to 0, so K - 2 coefficients give them: for all leaves, or with free steps for each.
    """

    intercepts: tuple[str, ...]
    slopes: tuple[str, ...]
    n_categories: int
    free_steps: bool

    @property
    def step_paths(self) -> tuple[str, ...]:
        return self.intercepts if self.free_steps else ("",)

    @property
    def n_lines(self) -> int:
        return len(self.intercepts) + len(self.slopes)

    def steps(self) -> np.ndarray:
        """[step paths, K - 1, P]: from the coefficients to the steps."""
        n_free, n_paths = self.n_categories - 2, len(self.step_paths)
        summing_to_zero = np.vstack([np.eye(n_free), -np.ones(n_free)])
        blocks = np.kron(np.eye(n_paths), summing_to_zero).reshape(
            n_paths, n_free + 1, n_paths * n_free
        )
        return np.pad(blocks, ((0, 0), (0, 0), (self.n_lines, 0)))


@lru_cache(maxsize=1024)
def layout_of(basis: Basis, subgroups: tuple[Subgroup, ...]) -> np.ndarray:
    """[G, K, P]. The array is shared, and must not be changed."""
    steps = basis.steps()
    layout = np.zeros((len(subgroups), basis.n_categories, steps.shape[2]))
    for curve, (intercept, slope) in zip(layout, subgroups, strict=True):
        curve[:-1] = steps[basis.intercepts.index(intercept) if basis.free_steps else 0]
        curve[:-1, basis.intercepts.index(intercept)] = 1
        curve[-1, len(basis.intercepts) + basis.slopes.index(slope)] = 1
    return layout


@dataclass(frozen=True)
class Partition:
    """An item's persons, parted by its trees and counted."""

    item: int
    counts: np.ndarray  # [W, G, K, S]: the persons, and last their weights if they have any
    scores: np.ndarray  # [S]
    free_steps: bool
    trees: tuple[Tree, ...] = ({}, {})
    subgroups: tuple[Subgroup, ...] = (("", ""),)
    history: tuple[Regrouping, ...] = ()

    @cached_property
    def basis(self) -> Basis:
        intercepts, slopes = (tuple(leaves_of(tree)) for tree in self.trees)
        return Basis(intercepts, slopes, self.counts.shape[2], self.free_steps)

    def table(self, *, weighted: bool = False) -> CountTable:
        return CountTable(
            self.counts[-weighted], self.scores, layout_of(self.basis, self.subgroups)
        )

    def members(self, component: str, path: str) -> tuple[int, ...]:
        """The subgroups of a leaf."""
        tree = TREES_OF[component][0]
        return tuple(
            index for index, subgroup in enumerate(self.subgroups) if subgroup[tree] == path
        )

    def pruned_to(self, trees: tuple[Tree, ...]) -> "Partition":
        """The partition by the tops of this one's trees."""
        leaves = [leaves_of(tree) for tree in trees]
        merged = [
            tuple(
                next(filter(path.startswith, own))
                for path, own in zip(subgroup, leaves, strict=True)
            )
            for subgroup in self.subgroups
        ]
        subgroups = tuple(dict.fromkeys(merged))
        new = np.array([subgroups.index(subgroup) for subgroup in merged])
        counts = np.stack(
            [self.counts[:, new == index].sum(axis=1) for index in range(len(subgroups))], axis=1
        )
        covariate, last = self.history[-1]
        history = (*self.history[:-1], Regrouping(covariate, new[last])) if any(trees) else ()
        return replace(self, counts=counts, trees=trees, subgroups=subgroups, history=history)


class ItemModel(NamedTuple):
    """A partition with its unweighted fit."""

    partition: Partition
    estimate: Estimate

    @property
    def item(self) -> int:
        return self.partition.item

    def leaf(self, component: str, path: str) -> Leaf:
        partition = self.partition
        frees = "steps" if partition.free_steps and partition.counts.shape[2] > 2 else component
        return Leaf(self.estimate, partition.members(component, path), frees)


@dataclass(frozen=True)
class Split:
    """A leaf parted in two, with all that follows from its counts alone."""

    parent: ItemModel
    component: str
    path: str
    rule: Rule
    left_bins: np.ndarray  # [bins]
    left: np.ndarray  # [W, M, K, S]: the counts on the left, in each of the leaf's subgroups
    curves: np.ndarray  # [G, K]: the parent's, as the scan refitted them
    shift: np.ndarray  # [K]: what the scan adds to them on the left

    @cached_property
    def members(self) -> tuple[int, ...]:
        return self.parent.partition.members(self.component, self.path)

    @cached_property
    def sides(self) -> np.ndarray:
        """[W, 2, M, K, S]: left and right."""
        right = self.parent.partition.counts.take(self.members, axis=1) - self.left
        return np.array([self.left, right]).swapaxes(0, 1)

    @property
    def sizes(self) -> list[int]:
        return self.sides[0].sum(axis=(1, 2, 3)).astype(int).tolist()

    @cached_property
    def origins(self) -> Sequence[tuple[int, str]]:
        """The subgroups after the split, each as its old subgroup and its side, which is "" outside the leaf."""
        is_occupied = dict(
            zip(self.members, self.sides[0].any(axis=(2, 3)).T.tolist(), strict=True)
        )
        origins = []
        for old in range(len(self.parent.partition.subgroups)):
            if old in self.members:
                origins += [(old, side) for side in compress("LR", is_occupied[old])]
            else:
                origins.append((old, ""))
        return origins

    @cached_property
    def partition(self) -> Partition:
        parent, changed = self.parent.partition, TREES_OF[self.component]
        # A side with no subgroup holds only persons who did not see the item, and they are never counted.
        new_subgroup = np.zeros((len(parent.subgroups), len(self.left_bins)), dtype=np.int32)
        counts, subgroups = [], []
        for new, (old, side) in enumerate(self.origins):
            new_subgroup[old, self.left_bins == (side == "L") if side else slice(None)] = new
            counts.append(
                self.sides[:, "LR".index(side), self.members.index(old)]
                if side
                else parent.counts[:, old]
            )
            subgroups.append(
                tuple(
                    path + side * (tree in changed)
                    for tree, path in enumerate(parent.subgroups[old])
                )
            )
        return replace(
            parent,
            counts=np.array(counts).swapaxes(0, 1),
            trees=with_split(parent.trees, self.component, self.path, self.rule),
            subgroups=tuple(subgroups),
            history=(*parent.history, Regrouping(self.rule.covariate, new_subgroup)),
        )

    @property
    def start(self) -> np.ndarray:
        """Curves to fit the new partition from."""
        return np.array(
            [self.curves[old] + self.shift * (side == "L") for old, side in self.origins]
        )
