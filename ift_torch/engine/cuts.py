"""The ways to part a covariate's bins in two, applied to whole batches of per-bin sums.

The bins run along a tensor's last axis but one. Its last axis, of length D, holds draws or cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace

MOST_LEVELS_FOR_SUBSETS = 8
FEWEST_CLUSTERS = 5
MOST_BINS_FOR_A_MATRIX = 32


class Binning(NamedTuple):
    """A covariate, as the engine sees it. Missing values are in one more bin, after the levels."""

    n_levels: int
    has_missing: bool
    ordered: bool

    @property
    def n_bins(self) -> int:
        return self.n_levels + self.has_missing

    def is_crowded(self, sizes: np.ndarray) -> bool:
        """Whether a leaf with `sizes` persons per bin holds too many unordered levels to try all their subsets."""
        return (
            not self.ordered
            and int(np.count_nonzero(sizes[: self.n_levels])) > MOST_LEVELS_FOR_SUBSETS
        )


class Cuts:
    """The T candidate cuts of a covariate.

    Unordered levels are first put in an order, the occupied ones ahead. A cut then sends left a subset of
    the first few positions, or all positions up to one. With missing values each cut comes twice, with
    them on the right and then on the left, and a last cut parts them from the rest.
    """

    def __init__(self, space: Workspace, binning: Binning, *, crowded: bool | None = None) -> None:
        """`crowded` spares the cuts that cannot apply, if it is the same for all leaves."""
        self.binning = binning
        self.reorders = not binning.ordered and binning.n_levels > 2
        self.needs_effects = (
            self.reorders and binning.n_levels > MOST_LEVELS_FOR_SUBSETS and crowded is not False
        )
        self.has_subsets = self.reorders and not crowded
        self.has_prefixes = self.needs_effects or not self.reorders
        width = min(binning.n_levels, MOST_LEVELS_FOR_SUBSETS) if self.has_subsets else 1
        # The first level always goes left, or every partition would come twice.
        self.subsets = (np.arange(1, 2**width - 1, 2)[:, None] >> np.arange(width)) & 1
        prefixes = np.arange(binning.n_levels - 1 if self.has_prefixes else 0)
        last = np.concatenate([(self.subsets * np.arange(width)).max(axis=1), prefixes])
        self.count = 2 * len(last) + 1 if binning.has_missing else len(last)
        if self.has_subsets:
            self._patterns = space.upload(self.subsets, np.float64)
            self._last = space.upload(last)
            self._is_subset = space.upload(np.arange(len(last))[:, None] < len(self.subsets))
        self._matrix = None  # [T, bins]: one product is quicker than running sums
        if not self.reorders and 2 < binning.n_bins <= MOST_BINS_FOR_A_MATRIX:
            self._matrix = space.upload(self.left_bins(np.arange(self.count), None), np.float64)

    def order(self, sizes: Tensor, effects: Callable[[], Tensor]) -> Tensor | None:
        """The levels' order [R, levels, D or 1] for `sizes` [R, bins, D or 1], unless they keep their own."""
        if not self.reorders:
            return None
        occupied = self._levels(sizes) > 0
        keys = torch.zeros_like(occupied, dtype=torch.float64)
        if self.needs_effects:
            many = occupied.sum(1, keepdim=True) > MOST_LEVELS_FOR_SUBSETS
            # Rounded, so that equal effects tie whatever the order of the sums behind them.
            keys = torch.where(many, self._levels(effects()).round(decimals=9), keys)
        return torch.where(occupied, keys, torch.inf).argsort(dim=1, stable=True)

    def left_of(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        """Sums over each cut's left side, [..., T, D], from sums per bin, [..., bins, D]."""
        if self._matrix is not None:
            return self._matrix.expand(*per_bin.shape[:-2], -1, -1) @ per_bin
        levels = self._levels(per_bin)
        left = self._left_levels(self._in_order(levels, order))
        if not self.binning.has_missing:
            return left
        sums = left.new_empty(*left.shape[:-2], self.count, left.shape[-1])
        sums[..., :-1:2, :] = left
        torch.add(left, per_bin.narrow(-2, -1, 1), out=sums[..., 1::2, :])
        sums[..., -1, :] = levels.sum(-2)
        return sums

    def admissible(
        self, sizes: Tensor, order: Tensor | None, min_leaf: int, clusters: Tensor | None
    ) -> Tensor:
        """Which cuts [R, T, D or 1] are distinct and leave enough persons, and `clusters`, on both sides."""
        valid = self._distinct(sizes, order)
        if min_leaf > 1:
            valid = valid & (self.smaller_side(sizes, order) >= min_leaf)
        if clusters is not None:
            valid = valid & (self.smaller_side(clusters, order) >= FEWEST_CLUSTERS)
        return valid

    def smaller_side(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        if order is not None:
            per_bin = per_bin.expand(-1, -1, max(order.shape[2], per_bin.shape[2]))
        left = self.left_of(per_bin, order)
        return torch.minimum(left, per_bin.sum(1, keepdim=True) - left)

    def left_bins(self, cuts: np.ndarray, orders: np.ndarray | None) -> np.ndarray:
        """The bins [n, bins] that each of `cuts` [n] sends left, given the levels' `orders` [n, levels]."""
        cuts, missing_left = np.divmod(cuts, 1 + self.binning.has_missing)
        n_subsets, width = self.subsets.shape
        last = np.where(self.has_prefixes, cuts - n_subsets, self.binning.n_levels)
        left = np.arange(self.binning.n_levels) <= last[:, None]
        is_subset = cuts < n_subsets
        left[is_subset] = False
        left[is_subset, :width] = self.subsets[cuts[is_subset]]
        if orders is not None:
            np.put_along_axis(left, orders, left.copy(), axis=1)
        return np.column_stack([left, missing_left > 0]) if self.binning.has_missing else left

    def _levels(self, per_bin: Tensor) -> Tensor:
        return per_bin.narrow(-2, 0, self.binning.n_levels) if self.binning.has_missing else per_bin

    @staticmethod
    def _in_order(levels: Tensor, order: Tensor | None) -> Tensor:
        if order is None:
            return levels
        levels, order = torch.broadcast_tensors(levels, order)
        return levels.gather(-2, order)

    def _left_levels(self, levels: Tensor) -> Tensor:
        parts = (
            [self._patterns @ levels.narrow(-2, 0, self.subsets.shape[1])]
            if self.has_subsets
            else []
        )
        if self.has_prefixes:
            all_but_last = levels.narrow(-2, 0, self.binning.n_levels - 1)
            parts.append(all_but_last if self.binning.n_levels == 2 else all_but_last.cumsum(-2))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def _distinct(self, sizes: Tensor, order: Tensor | None) -> Tensor:
        levels = self._in_order(self._levels(sizes), order)
        known, occupied = levels.sum(1, keepdim=True), levels > 0
        valid = self._left_levels(levels) < known
        if self.has_subsets:
            few = occupied.sum(1, keepdim=True) <= MOST_LEVELS_FOR_SUBSETS
            valid = valid & occupied.index_select(1, self._last) & (few == self._is_subset)
        else:
            valid = valid & occupied.narrow(1, 0, self.binning.n_levels - 1)
        if not self.binning.has_missing:
            return valid
        missing = sizes.narrow(1, -1, 1) > 0
        return torch.cat(
            [torch.stack([valid, valid & missing], 2).flatten(1, 2), missing & (known > 0)], 1
        )
