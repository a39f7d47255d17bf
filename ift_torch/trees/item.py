"""One item's model while its trees grow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.engine.candidates import Leaf, Parents
from ift_torch.engine.estimates import Estimate, Table
from ift_torch.model.tree import TREES_OF, Rule, Tree, leaves_of, with_split

Group = tuple[str, ...]
"""A leaf of the intercept tree and a leaf of the slope tree that share persons."""


class Regrouping(NamedTuple):
    covariate: int
    new_group: np.ndarray  # [old groups, bins]


@dataclass(frozen=True)
class ItemModel:
    item: int
    levels: np.ndarray  # the score levels that its tables keep
    estimate: Estimate
    trees: tuple[Tree, ...] = ({}, {})
    groups: tuple[Group, ...] = (("", ""),)
    history: tuple[Regrouping, ...] = ()

    def leaf(self, component: str, path: str) -> Leaf:
        tree = TREES_OF[component][0]
        return Leaf(component, tuple(index for index, group in enumerate(self.groups) if group[tree] == path))


def parents_of(models: Sequence[ItemModel]) -> Parents:
    estimates = [model.estimate for model in models]
    return Parents(
        np.stack([each.table.counts for each in estimates]),
        np.stack([each.live for each in estimates]),
        np.stack([each.table.scores for each in estimates]),
        estimates[0].table.layout,
        np.stack([each.coefficients for each in estimates]),
        np.array([each.deviance for each in estimates]),
    )


def coefficient_names(trees: Sequence[Tree]) -> list[tuple[int, str]]:
    """(tree, leaf) for each coefficient, in the order in which the model holds them."""
    return [(index, path) for index, tree in enumerate(trees) for path in leaves_of(tree)]


@dataclass(frozen=True)
class Split:
    """A leaf parted in two, with all that follows from its counts alone."""

    parent: ItemModel
    component: str
    path: str
    rule: Rule
    left_bins: np.ndarray  # [K]
    per_bin: np.ndarray  # [K, M, S, 2]: the counts of the leaf's groups
    scanned: np.ndarray | None = None  # the coefficients that the scan found for it

    @cached_property
    def leaf(self) -> Leaf:
        return self.parent.leaf(self.component, self.path)

    @cached_property
    def sides(self) -> np.ndarray:
        """Counts [2, M, S, 2], left and right."""
        return np.stack([self.per_bin[side].sum(axis=0) for side in (self.left_bins, ~self.left_bins)])

    @cached_property
    def trees(self) -> tuple[Tree, ...]:
        return with_split(self.parent.trees, self.component, self.path, self.rule)

    @cached_property
    def parts(self) -> list[tuple[int, str]]:
        """The groups after the split, each as its old group and its side, which is "" outside the leaf."""
        parts = []
        for old in range(len(self.parent.groups)):
            if old in self.leaf.groups:
                sizes = self.sides[:, self.leaf.groups.index(old)].sum(axis=(1, 2))
                parts += [(old, side) for side, size in zip("LR", sizes, strict=True) if size]
            else:
                parts.append((old, ""))
        return parts

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        changed = TREES_OF[self.component]
        return tuple(
            tuple(path + side * (tree in changed) for tree, path in enumerate(self.parent.groups[old]))
            for old, side in self.parts
        )

    @cached_property
    def table(self) -> Table:
        old_table, names = self.parent.estimate.table, coefficient_names(self.trees)
        counts = [
            self.sides["LR".index(side), self.leaf.groups.index(old)] if side else old_table.counts[old]
            for old, side in self.parts
        ]
        layout = [[[name == leaf for name in names] for leaf in enumerate(group)] for group in self.groups]
        return Table(np.stack(counts), old_table.scores, np.array(layout, dtype=float))

    @cached_property
    def start(self) -> np.ndarray:
        """Coefficients to fit from: the scan's if there are any, or else the parent's."""
        names, changed = coefficient_names(self.parent.trees), TREES_OF[self.component]
        known = np.r_[self.parent.estimate.coefficients, 0, 0] if self.scanned is None else self.scanned
        values = dict(zip(names, known, strict=False))
        for tree, offset in zip(changed, known[len(names) :], strict=False):
            values[tree, self.path + "L"] = values[tree, self.path] + offset
            values[tree, self.path + "R"] = values[tree, self.path]
        return np.array([values[name] for name in coefficient_names(self.trees)])

    @cached_property
    def history(self) -> tuple[Regrouping, ...]:
        # A side with no group holds only persons who did not see the item, and they are never counted.
        new_group = np.zeros((len(self.parent.groups), len(self.left_bins)), dtype=int)
        for new, (old, side) in enumerate(self.parts):
            new_group[old, self.left_bins == (side == "L") if side else slice(None)] = new
        return (*self.parent.history, Regrouping(self.rule.covariate, new_group))

    def child(self, estimate: Estimate) -> ItemModel:
        return ItemModel(self.parent.item, self.parent.levels, estimate, self.trees, self.groups, self.history)
