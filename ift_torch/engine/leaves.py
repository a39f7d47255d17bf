"""Leaves stacked on the device, and full refits of their items' models with any splits of them.

More shapes: R leaves, M subgroups in a leaf, C = M K S cells in a leaf, Q new coefficients of a split.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.likelihood import TableLikelihood, curves_of, table_bytes, table_likelihood
from ift_torch.engine.newton import minimise, newton_step
from ift_torch.engine.separation import Estimate
from ift_torch.engine.workspace import Workspace, download, size_class, stacked

MARGIN = 1e-4
"""A bound decides only if it is this far from the statistic in relative terms, which no rounding error is."""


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
            used = counts[list(self.subgroups)].sum(axis=(0, 2)) > 0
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

    def fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        """Fit the splits that send the counts `left` [B, C] of the leaves `rows` [B] to the left.

        Each row of the result holds the statistic, which is NaN if the fit failed, the P old coefficients and the
        Q new ones.
        """
        fits = self.space.in_chunks(len(rows), self._bytes_per_split, lambda part: self._fit(rows[part], left[part]))
        return np.vstack([np.empty((0, 1 + self._split_layouts.shape[4])), *map(download, fits)])

    def reaches(self, rows: np.ndarray, left: Tensor, cutoffs: np.ndarray) -> np.ndarray:
        """For each split, 1 if its statistic reaches its cutoff, 0 if not, and NaN if its fit failed.

        After one Newton step the next is so short that the bracket around it decides nearly all.
        """
        verdicts = self.space.in_chunks(
            len(rows), self._bytes_per_split, lambda part: self._reaches(rows[part], left[part], cutoffs[part])
        )
        return np.concatenate(list(verdicts))

    def _fit(self, rows: np.ndarray, left: Tensor) -> Tensor:
        likelihood, start, null = self._split_models(rows, left)
        coefficients, deviance = minimise(likelihood, start)
        if self.frees == "both":
            coefficients, (null, deviance) = coefficients[len(rows) :], deviance.chunk(2)
        return torch.cat([(null - deviance).clamp_(min=0).unsqueeze(1), coefficients], 1)

    def _reaches(self, rows: np.ndarray, left: Tensor, cutoffs: np.ndarray) -> np.ndarray:
        likelihood, start, null = self._split_models(rows, left)
        nearer = start + newton_step(likelihood, start)[1]
        lowest, highest = self._least_deviances(likelihood, nearer)
        null_lowest = null_highest = download(null)
        if self.frees == "both":
            (null_lowest, lowest), (null_highest, highest) = np.split(lowest, 2), np.split(highest, 2)
        margins = MARGIN * (1 + cutoffs)
        with np.errstate(invalid="ignore"):
            verdicts = (null_lowest - highest > cutoffs + margins).astype(float)
            unclear = np.flatnonzero((verdicts == 0) & ~(null_highest - lowest < cutoffs - margins))
        if len(unclear):
            statistics = download(self._fit(rows[unclear], left.index_select(0, self.space.upload(unclear))))[:, 0]
            verdicts[unclear] = np.where(np.isnan(statistics), np.nan, statistics >= cutoffs[unclear])
        return verdicts

    def _least_deviances(self, likelihood: TableLikelihood, coefficients: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds on each least deviance, by the inequality in `bracket.py`."""
        deviance, step, gain = newton_step(likelihood, coefficients)
        moves = download(curves_of(step, likelihood.layout, self.counts.shape[2]))
        at_ends = (moves[:, :, :-1] + moves[:, :, -1:] * end for end in (self.scores.min(), self.scores.max()))
        reach = np.maximum(*(np.abs(each).sum(axis=2) for each in at_ends)).max(axis=1)
        is_short, reach = reach < 1, np.fmin(reach, 1)
        before, promised = download(torch.stack([deviance, gain]))
        most = np.where(is_short, promised * (1 + reach), np.inf)  # the cubic factor stays under this line
        least = np.where(is_short, promised / (1 + reach / 3), 0)
        return before - most, before - least

    def _split_models(self, rows: np.ndarray, left: Tensor) -> tuple[TableLikelihood, Tensor, Tensor]:
        """The likelihoods, the coefficients to start from, and the deviances without the splits.

        Under `nudif` each split comes twice: first with an intercept of its own, and then with a slope too.
        """
        chosen, layouts = self.space.upload(rows), self._split_layouts
        layouts = (layouts if layouts.shape[1] == 1 else layouts.index_select(1, chosen)).flatten(0, 1)
        if self.frees == "both":
            rows, chosen, left = np.tile(rows, 2), chosen.repeat(2), left.repeat(2, 1)
        parents, start, deviance, *possible = (each.index_select(0, chosen) for each in self._parents)
        left = left.reshape(len(rows), self.width, *parents.shape[2:])
        parents.narrow(1, 0, self.width).sub_(left)
        counts = torch.cat([parents, left], 1)
        return table_likelihood(self.space, counts, self.scores[rows], layouts, *possible), start, deviance

    @property
    def _bytes_per_split(self) -> int:
        n_fits, _, *layout_shape = self._split_layouts.shape
        return n_fits * table_bytes(layout_shape, self.scores.shape[1])

    @cached_property
    def _parents(self) -> list[Tensor]:
        start = np.hstack([self.coefficients, np.zeros_like(self.new_layout[:, 0])])
        arrays = [self.counts, start, np.array([leaf.estimate.deviance for leaf in self.leaves])]
        if self.possible is not None:
            # Any larger model empties the separated cells as well.
            arrays.append(np.concatenate([self.possible, self.possible[:, : self.width]], axis=1))
        return [self.space.upload(array) for array in arrays]

    @cached_property
    def _split_layouts(self) -> Tensor:
        """[fits, R or 1, G + M, K, P + Q]. The left side keeps the leaf's coefficients, and adds the new ones."""
        n_leaves, n_subgroups, n_categories, n_old = self.layout.shape
        n_fits, n_new = 1 + (self.frees == "both"), self.new_layout.shape[2]
        layouts = np.zeros((n_fits, n_leaves, n_subgroups + self.width, n_categories, n_old + n_new))
        layouts[..., :n_old] = np.concatenate([self.layout, self.layout[:, : self.width]], axis=1)
        layouts[:, :, n_subgroups:, :, n_old:] = self.new_layout[:, None]
        layouts[:-1, ..., -1] = 0
        return self.space.upload(layouts[:, :1] if (layouts == layouts[:, :1]).all() else layouts)
