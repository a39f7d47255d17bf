"""One item's model while its trees grow.

The item has an intercept tree and a slope tree. The persons who share a leaf of each are a
*subgroup*, and have one curve. A model is fitted to each subgroup's counts by response category and
score level, never to single persons.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.splits.leaves import Leaf
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE, Tree, leaves_of, tree_of

# Counts come with a leading axis W. Its first table counts persons, and its last one sums their
# sampling weights. Without weights there is one table, which serves as both.
PERSONS = 0
WEIGHTS = -1

LeafPair = tuple[str, ...]
"""The name of a subgroup: the paths of its leaf in the intercept tree and in the slope tree."""


class Regrouping(NamedTuple):
    """How a split moves persons: their old subgroup and their bin give their new subgroup."""

    covariate: int
    new_subgroup: np.ndarray  # [old subgroups, bins]


@dataclass(frozen=True)
class Basis:
    """An item's coefficients, in order: an intercept per leaf, a slope per leaf, and the steps.

    The K - 1 steps of an item with K categories sum to 0, so K - 2 coefficients give them. There
    is one such set for the item, or with free steps one for each leaf of the intercept tree.

    Attributes:
        intercepts: The paths of the intercept tree's leaves.
        slopes: The paths of the slope tree's leaves.
    """

    intercepts: tuple[str, ...]
    slopes: tuple[str, ...]
    n_categories: int
    free_steps: bool

    @property
    def step_paths(self) -> tuple[str, ...]:
        """The nodes that have a set of steps."""
        return self.intercepts if self.free_steps else ("",)

    @property
    def n_before_steps(self) -> int:
        """The number of intercepts and slopes."""
        return len(self.intercepts) + len(self.slopes)

    def steps(self) -> np.ndarray:
        """[step paths, K - 1, P]: the matrices that turn the coefficients into each step set."""
        n_free = self.n_categories - 2
        n_sets = len(self.step_paths)
        # Each step but the last is a coefficient, and the last is minus their sum.
        one_set = np.vstack([np.eye(n_free), -np.ones(n_free)])
        block_diagonal = np.kron(np.eye(n_sets), one_set)
        by_set = block_diagonal.reshape(n_sets, n_free + 1, n_sets * n_free)
        # The intercepts and slopes come first among the coefficients, and add nothing to a step.
        return np.pad(by_set, ((0, 0), (0, 0), (self.n_before_steps, 0)))


@lru_cache(maxsize=1024)
def layout_of(basis: Basis, subgroups: tuple[LeafPair, ...]) -> np.ndarray:
    """[G, K, P]: the matrices that turn the coefficients into each subgroup's curve.

    A curve is K - 1 intercepts, one for each pair of adjacent categories, and then the slope. Many
    items have trees of one shape and share the array, so it must not be changed.
    """
    steps = basis.steps()
    layout = np.zeros((len(subgroups), basis.n_categories, steps.shape[2]))
    for curve, (intercept_path, slope_path) in zip(layout, subgroups, strict=True):
        intercept = basis.intercepts.index(intercept_path)
        slope = len(basis.intercepts) + basis.slopes.index(slope_path)
        curve[:-1] = steps[intercept if basis.free_steps else 0]
        curve[:-1, intercept] = 1
        curve[-1, slope] = 1
    return layout


@dataclass(frozen=True)
class Partition:
    """An item's persons, parted into subgroups by its trees, and counted.

    Attributes:
        item: Its position in the test.
        counts: [W, G, K, S]. See `PERSONS` and `WEIGHTS`.
        scores: [S]: the matching score at each level, on the engine's scale.
        free_steps: Whether each leaf of the intercept tree has its own steps.
        trees: The intercept tree and the slope tree.
        subgroups: Their names, in the order of `counts`.
        history: The splits so far, from which any person's subgroup can be worked out again.
    """

    item: int
    counts: np.ndarray
    scores: np.ndarray
    free_steps: bool
    trees: tuple[Tree, ...] = ({}, {})
    subgroups: tuple[LeafPair, ...] = (("", ""),)
    history: tuple[Regrouping, ...] = ()

    @property
    def n_categories(self) -> int:
        return self.counts.shape[2]

    @property
    def cells_per_subgroup(self) -> int:
        """K S: one for each category at each score level."""
        return self.counts.shape[2] * self.counts.shape[3]

    @cached_property
    def basis(self) -> Basis:
        intercepts = tuple(leaves_of(self.trees[INTERCEPT_TREE]))
        slopes = tuple(leaves_of(self.trees[SLOPE_TREE]))
        return Basis(intercepts, slopes, self.n_categories, self.free_steps)

    def table(self, *, weighted: bool = False) -> CountTable:
        """What the engine needs to fit this partition."""
        counts = self.counts[WEIGHTS if weighted else PERSONS]
        return CountTable(counts, self.scores, layout_of(self.basis, self.subgroups))

    def members(self, component: str, path: str) -> tuple[int, ...]:
        """The subgroups that make up a leaf. There are several if the other tree divides it."""
        tree = tree_of(component)
        return tuple(index for index, paths in enumerate(self.subgroups) if paths[tree] == path)

    def pruned_to(self, trees: tuple[Tree, ...]) -> "Partition":
        """The coarser partition by `trees`, which are this one's with some branches cut off."""
        leaves = [leaves_of(tree) for tree in trees]
        new_names = [_leaves_above(subgroup, leaves) for subgroup in self.subgroups]
        subgroups = tuple(dict.fromkeys(new_names))
        merged_into = np.array([subgroups.index(name) for name in new_names])
        merged_counts = [
            self.counts[:, merged_into == index].sum(axis=1) for index in range(len(subgroups))
        ]
        history: tuple[Regrouping, ...] = ()
        if any(trees):
            # Persons still pass through all the old splits, and are merged at the last one.
            *earlier, last = self.history
            history = (*earlier, Regrouping(last.covariate, merged_into[last.new_subgroup]))
        counts = np.stack(merged_counts, axis=1)
        return replace(self, counts=counts, trees=trees, subgroups=subgroups, history=history)


def _leaves_above(subgroup: LeafPair, leaves: list[list[str]]) -> LeafPair:
    """In each pruned tree, the leaf that takes in the subgroup: its path begins the subgroup's."""
    above = []
    for path, tree_leaves in zip(subgroup, leaves, strict=True):
        above.append(next(leaf for leaf in tree_leaves if path.startswith(leaf)))
    return tuple(above)


@dataclass(frozen=True, eq=False)
class ItemModel:
    """A partition with its unweighted fit."""

    partition: Partition
    estimate: Estimate

    @property
    def item(self) -> int:
        return self.partition.item

    def leaf(self, component: str, path: str) -> Leaf:
        """A leaf as the engine takes it: the fit, its subgroups, and what a split sets free."""
        partition = self.partition
        has_free_steps = partition.free_steps and partition.n_categories > 2
        frees = "steps" if has_free_steps else component
        return Leaf(self.estimate, partition.members(component, path), frees)
