"""Leaves of fitted items, alone and stacked for a batch."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.workspace import Workspace, size_class, stacked


class Leaf(NamedTuple):
    """A leaf of a fitted item, and what a split of it frees."""

    estimate: Estimate
    subgroups: tuple[int, ...]
    frees: str  # "intercept", "slope", "both" or "steps"

    @property
    def shape(self) -> Hashable:
        """Leaves of one shape can be stacked."""
        n_subgroups, *cells = self.estimate.table.counts.shape
        return *cells, self.frees in ("both", "steps") and self.frees, size_class(n_subgroups)

    @property
    def n_cells(self) -> int:
        return len(self.subgroups) * self.estimate.table.counts[0].size

    @property
    def n_terms(self) -> int:
        """How many sums the bracket needs of a side."""
        n_categories = self.estimate.table.counts.shape[1]
        n_new = {"both": 2, "steps": n_categories - 1}.get(self.frees, 1)
        return n_new * (1 + len(self.subgroups) * n_categories)

    def members_first(self, array: np.ndarray) -> np.ndarray:
        """`array` [G, ...] with the leaf's subgroups ahead of the others."""
        if len(array) == 1:
            return array
        return array[
            [
                *self.subgroups,
                *(other for other in range(len(array)) if other not in self.subgroups),
            ]
        ]

    def new_layout(self) -> np.ndarray:
        """[K, Q]: how the split's new coefficients change the curves on its left."""
        counts = self.estimate.table.counts
        if self.frees == "steps":
            # A step is free if it leads up to a category that the leaf uses, from another such category.
            used = counts[list(self.subgroups)].sum(axis=(0, 2)) > 0
            return np.eye(len(used), len(used) - 1) * (used & (used.cumsum() > 1))[1:]
        both = np.zeros((counts.shape[1], 2))
        both[:-1, 0] = both[-1, 1] = 1
        return (
            both if self.frees == "both" else both[:, 1:] if self.frees == "slope" else both[:, :1]
        )


class LeafStack:
    """R leaves of one shape, padded to one size. Each item's subgroups are listed with the leaf's own first."""

    def __init__(self, space: Workspace, leaves: Sequence[Leaf]) -> None:
        self.space, self.leaves = space, leaves
        self.frees = leaves[0].frees
        self.width = max(len(leaf.subgroups) for leaf in leaves)
        estimates = [leaf.estimate for leaf in leaves]
        self.counts = stacked([leaf.members_first(leaf.estimate.table.counts) for leaf in leaves])
        self.layout = stacked([leaf.members_first(leaf.estimate.table.layout) for leaf in leaves])
        self.scores = stacked([estimate.table.scores for estimate in estimates])
        self.coefficients = stacked([estimate.coefficients for estimate in estimates])
        self.whitener = stacked([estimate.whitener for estimate in estimates])
        self.new_layout = stacked([leaf.new_layout() for leaf in leaves])
        self.is_member = (
            np.arange(self.width) < np.array([len(leaf.subgroups) for leaf in leaves])[:, None]
        )
        self.possible: np.ndarray | None = None
        if any(estimate.possible is not None for estimate in estimates):
            self.possible = np.ones(self.counts.shape, dtype=bool)
            for row, leaf in zip(self.possible, leaves, strict=True):
                if leaf.estimate.possible is not None:
                    row[: len(leaf.estimate.possible)] = leaf.members_first(leaf.estimate.possible)
        self.n_cells = self.width * self.counts[0, 0].size
