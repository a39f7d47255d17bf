"""Leaves of fitted items, alone and stacked for a batch."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.workspace import Workspace, size_class, stacked, stacked_scores, width_class


@dataclass(frozen=True, eq=False)
class Leaf:
    """A leaf of a fitted item, and what a split of it frees.

    Attributes:
        estimate: The item's fit without the split.
        subgroups: Which of the item's subgroups make up the leaf.
        frees: What the left side of a split gets for itself: "intercept", "slope", "both", or
            "steps" for an intercept at each step from one category to the next.
    """

    estimate: Estimate
    subgroups: tuple[int, ...]
    frees: str

    @property
    def counts(self) -> np.ndarray:
        """[M, K, S]: the leaf's persons."""
        return self.estimate.table.counts[list(self.subgroups)]

    @property
    def shape(self) -> Hashable:
        """Leaves of one shape can be stacked."""
        n_subgroups, n_categories, n_levels = self.estimate.table.counts.shape
        # An intercept and a slope are each one new coefficient, and are bounded alike.
        frees = "one" if self.frees in ("intercept", "slope") else self.frees
        return n_categories, width_class(n_levels), frees, size_class(n_subgroups)

    @property
    def n_levels(self) -> int:
        return len(self.estimate.table.scores)

    @property
    def n_cells(self) -> int:
        return len(self.subgroups) * self.estimate.table.counts[0].size

    @property
    def n_contributions(self) -> int:
        """How many sums the bracket needs of a side."""
        n_categories = self.estimate.table.counts.shape[1]
        n_new = {"both": 2, "steps": n_categories - 1}.get(self.frees, 1)
        return n_new * (1 + len(self.subgroups) * n_categories)

    def members_first(self, array: np.ndarray) -> np.ndarray:
        """`array` [G, ...] with the leaf's subgroups ahead of the others."""
        if len(array) == 1:
            return array
        others = [subgroup for subgroup in range(len(array)) if subgroup not in self.subgroups]
        return array[[*self.subgroups, *others]]

    def new_layout(self) -> np.ndarray:
        """[K, Q]: how the split's new coefficients change the curves on its left."""
        n_categories = self.estimate.table.counts.shape[1]
        if self.frees == "steps":
            # A step is free if it leads up to a category that the leaf uses, from another such.
            is_used = self.counts.sum(axis=(0, 2)) > 0
            is_free = is_used & (is_used.cumsum() > 1)
            return np.eye(n_categories, n_categories - 1) * is_free[1:]

        # A curve is its intercepts and then its slope. A new intercept shifts all of the former.
        layout = np.zeros((n_categories, 2))
        layout[:-1, 0] = 1
        layout[-1, 1] = 1
        columns = {"intercept": [0], "slope": [1], "both": [0, 1]}[self.frees]
        return layout[:, columns]


class LeafStack:
    """R leaves of one shape, padded to one size.

    Each item's subgroups are listed with the leaf's own first, so `[:, :width]` holds the leaf.

    Attributes:
        width: M, the most subgroups in any of the leaves.
        is_member: [R, M]: False where a narrower leaf is padded to that width.
        counts: [R, G, K, S].
        layout: [R, G, K, P].
        new_layout: [R, K, Q].
        possible: [R, G, K, S]: False in the cells that separation empties. None without any.
    """

    def __init__(self, space: Workspace, leaves: Sequence[Leaf]) -> None:
        self.space = space
        self.leaves = leaves
        self.frees = leaves[0].frees
        widths = np.array([len(leaf.subgroups) for leaf in leaves])
        self.width = int(widths.max())
        self.is_member = np.arange(self.width) < widths[:, None]

        self.counts = stacked([leaf.members_first(leaf.estimate.table.counts) for leaf in leaves])
        self.layout = stacked([leaf.members_first(leaf.estimate.table.layout) for leaf in leaves])
        self.scores = stacked_scores([leaf.estimate.table.scores for leaf in leaves])
        self.coefficients = stacked([leaf.estimate.coefficients for leaf in leaves])
        self.whitener = stacked([leaf.estimate.whitener for leaf in leaves])
        self.new_layout = stacked([leaf.new_layout() for leaf in leaves])
        self.possible = self._possible_cells()
        self.n_cells = self.width * self.counts[0, 0].size

    @cached_property
    def leaf_counts(self) -> np.ndarray:
        """[R, C]: the persons in each cell of each leaf."""
        counts = self.counts[:, : self.width] * self.is_member[:, :, None, None]
        return counts.reshape(len(counts), -1)

    @cached_property
    def whitened_layout(self) -> np.ndarray:
        """[R, G, K, P]: the layout for coefficients whose information is the identity."""
        return self.layout @ self.whitener[:, None]

    @cached_property
    def moves_at_ends(self) -> np.ndarray:
        """[R, ends (K - 1), Q + P]: how a split's coefficients move the adjacent log-odds.

        The *ends* are the lowest and the highest score of each subgroup, and the leaf's subgroups
        come a second time for the left side. The columns are the new coefficients, and then the
        whitened old ones with their sign turned, since they step the other way.
        """
        n_leaves, n_subgroups, _, _ = self.counts.shape
        ends, exists = self._score_ends()
        subgroups = np.concatenate([np.arange(n_subgroups), np.arange(self.width)])
        is_left = np.arange(len(subgroups)) >= n_subgroups
        by_new = is_left[:, None, None] * self.new_layout[:, None]
        curves = np.concatenate([by_new, -self.whitened_layout[:, subgroups]], axis=3)
        exists = exists[:, subgroups]
        exists[:, is_left] &= self.is_member

        intercepts = curves[:, :, None, :-1]
        slopes = curves[:, :, None, -1:]
        moves = intercepts + slopes * ends[:, subgroups, :, None, None]
        return (moves * exists[..., None, None, None]).reshape(n_leaves, -1, curves.shape[3])

    def _score_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subgroup's lowest and highest score [R, G, 2], and whether it has any [R, G].

        Only scores count at which there are persons, and more than one category is possible.
        """
        matters = self.counts.sum(axis=2) > 0
        if self.possible is not None:
            matters &= self.possible.sum(axis=2) > 1
        scores = np.broadcast_to(self.scores[:, None], matters.shape)
        lowest = scores.min(axis=2, where=matters, initial=self.scores.max())
        highest = scores.max(axis=2, where=matters, initial=self.scores.min())
        return np.stack([lowest, highest], axis=2), matters.any(axis=2)

    def _possible_cells(self) -> np.ndarray | None:
        if all(leaf.estimate.possible is None for leaf in self.leaves):
            return None
        possible = np.ones(self.counts.shape, dtype=bool)
        for row, leaf in zip(possible, self.leaves, strict=True):
            if leaf.estimate.possible is not None:
                n_subgroups, _, n_levels = leaf.estimate.possible.shape
                row[:n_subgroups, :, :n_levels] = leaf.members_first(leaf.estimate.possible)
        return possible
