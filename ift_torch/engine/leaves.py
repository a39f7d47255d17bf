"""Leaves stacked on the device, and full refits of their items' models with any splits of them.

More shapes: R leaves, M subgroups in a leaf, C = M K S cells in a leaf, Q new coefficients of a split.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.likelihood import table_bytes, table_likelihood
from ift_torch.engine.newton import minimise
from ift_torch.engine.separation import Estimate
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
        return array[[*self.subgroups, *(other for other in range(len(array)) if other not in self.subgroups)]]

    def new_layout(self) -> np.ndarray:
        """[K, Q]: how the split's new coefficients change the curves on its left."""
        counts = self.estimate.table.counts
        if self.frees == "steps":
            # A step is free if it leads up to a category that the leaf uses, from another such category.
            used = counts[list(self.subgroups)].any(axis=(0, 2))
            return np.eye(len(used), len(used) - 1) * (used & (used.cumsum() > 1))[1:]
        both = np.zeros((counts.shape[1], 2))
        both[:-1, 0] = both[-1, 1] = 1
        return both if self.frees == "both" else both[:, 1:] if self.frees == "slope" else both[:, :1]


class LeafStack:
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
        self.is_member = np.arange(self.width) < np.array([len(leaf.subgroups) for leaf in leaves])[:, None]
        self.possible: np.ndarray | None = None
        if any(estimate.possible is not None for estimate in estimates):
            self.possible = np.ones(self.counts.shape, dtype=bool)
            for row, leaf in zip(self.possible, leaves, strict=True):
                if leaf.estimate.possible is not None:
                    row[: len(leaf.estimate.possible)] = leaf.members_first(leaf.estimate.possible)
        self.n_cells = self.width * self.counts[0, 0].size

    def fit(self, rows: Tensor, left: Tensor) -> Tensor:
        """Fit the splits that send the counts `left` [B, C] of the leaves `rows` [B] to the left.

        Each row of the result holds the statistic, which is NaN if the fit failed, the P old coefficients and the
        Q new ones.
        """
        n_fits, _, *shape, n_coefficients = self._split_layouts.shape
        bytes_each = n_fits * table_bytes(shape[0], shape[1], self.scores.shape[1], n_coefficients)
        chunks = list(self.space.in_chunks(len(rows), bytes_each, lambda part: self._fit(rows[part], left[part])))
        return chunks[0] if len(chunks) == 1 else torch.cat([left.new_empty(0, 1 + n_coefficients), *chunks])

    def _fit(self, rows: Tensor, left: Tensor) -> Tensor:
        n_fits, size = len(self._split_layouts), len(rows)
        layouts = self._split_layouts.index_select(1, rows).flatten(0, 1)
        if n_fits == 2:
            rows, left = rows.repeat(2), left.repeat(2, 1)
        parents, scores, start, deviance, *possible = (each.index_select(0, rows) for each in self._parents)
        left = left.reshape(len(rows), self.width, *parents.shape[2:])
        parents.narrow(1, 0, self.width).sub_(left)
        solution = minimise(
            table_likelihood(self.space, torch.cat([parents, left], 1), scores, layouts, *possible), start
        )
        coefficients, full = solution
        if n_fits == 2:  # under `nudif` the null model splits the intercept too
            coefficients, deviance, full = coefficients[size:], full[:size], full[size:]
        return torch.cat([(deviance - full).clamp_(min=0).unsqueeze(1), coefficients], 1)

    @cached_property
    def _parents(self) -> list[Tensor]:
        start = np.hstack([self.coefficients, np.zeros_like(self.new_layout[:, 0])])
        arrays = [self.counts, self.scores, start, np.array([leaf.estimate.deviance for leaf in self.leaves])]
        if self.possible is not None:
            # Any larger model empties the separated cells as well.
            arrays.append(np.concatenate([self.possible, self.possible[:, : self.width]], axis=1))
        return [self.space.upload(array) for array in arrays]

    @cached_property
    def _split_layouts(self) -> Tensor:
        """[fits, R, G + M, K, P + Q]. The left side keeps the leaf's coefficients, and adds the new ones."""
        n_leaves, n_subgroups, n_categories, n_old = self.layout.shape
        n_fits, n_new = 1 + (self.frees == "both"), self.new_layout.shape[2]
        layouts = np.zeros((n_fits, n_leaves, n_subgroups + self.width, n_categories, n_old + n_new))
        layouts[..., :n_old] = np.concatenate([self.layout, self.layout[:, : self.width]], axis=1)
        layouts[:, :, n_subgroups:, :, n_old:] = self.new_layout[:, None]
        layouts[:-1, ..., -1] = 0
        return self.space.upload(layouts)
