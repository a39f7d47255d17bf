"""The ways to part a covariate's bins in two, applied to whole batches of per-bin sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace

MOST_LEVELS_FOR_SUBSETS = 8
FEWEST_CLUSTERS = 5


class Axis(NamedTuple):
    """A covariate, as the engine sees it. Missing values are in one more bin, after the levels."""

    n_levels: int
    has_missing: bool
    ordered: bool

    @property
    def n_bins(self) -> int:
        return self.n_levels + self.has_missing


class Cuts:
    """The T candidate cuts of K bins.

    Unordered levels are first put in an order, the occupied ones ahead. A cut then sends left a subset of
    the first few positions, or all positions up to one. With missing values each cut comes twice, with
    them on the right and then on the left, and a last cut parts them from the rest.
    """

    def __init__(self, space: Workspace, axis: Axis, *, all_occupied: bool = False) -> None:
        self.axis = axis
        self.reorders = not axis.ordered and axis.n_levels > 2
        self.needs_effects = self.reorders and axis.n_levels > MOST_LEVELS_FOR_SUBSETS
        self.has_subsets = self.reorders and not (self.needs_effects and all_occupied)
        self.has_prefixes = self.needs_effects or not self.reorders
        width = min(axis.n_levels, MOST_LEVELS_FOR_SUBSETS) if self.has_subsets else 1
        # The first level always goes left, or every partition would come twice.
        self.subsets = (np.arange(1, 2**width - 1, 2)[:, None] >> np.arange(width)) & 1
        prefixes = np.arange(axis.n_levels - 1 if self.has_prefixes else 0)
        last = np.concatenate([(self.subsets * np.arange(width)).max(axis=1), prefixes])
        self.count = 2 * len(last) + 1 if axis.has_missing else len(last)
        if self.has_subsets:
            self._patterns = space.upload(self.subsets, np.float64)
            self._last = space.upload(last)
            self._is_subset = space.upload(np.arange(len(last)) < len(self.subsets))

    def order(self, sizes: Tensor, effects: Callable[[], Tensor]) -> Tensor | None:
        """The levels' order [R, levels] in each row of `sizes` [R, K], unless they keep their own."""
        if not self.reorders:
            return None
        occupied = sizes[:, : self.axis.n_levels] > 0
        keys = torch.zeros_like(occupied, dtype=torch.float64)
        if self.needs_effects:
            many = occupied.sum(1, keepdim=True) > MOST_LEVELS_FOR_SUBSETS
            # Rounded, so that equal effects tie whatever the order of the sums behind them.
            keys = torch.where(many, effects()[:, : self.axis.n_levels].round(decimals=9), keys)
        return torch.where(occupied, keys, torch.inf).argsort(dim=1, stable=True)

    def left_of(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        """Sums over each cut's left side, [R, T, F], from sums per bin, [R, K, F]."""
        levels = per_bin[:, : self.axis.n_levels]
        left = self._left_levels(self._in_order(levels, order))
        if not self.axis.has_missing:
            return left
        both_ways = torch.stack([left, left + per_bin[:, -1:]], 2).flatten(1, 2)
        return torch.cat([both_ways, levels.sum(1, keepdim=True)], 1)

    def admissible(self, sizes: Tensor, order: Tensor | None, min_leaf: int, clusters: Tensor | None) -> Tensor:
        """Which cuts [R, T] are distinct and leave enough persons, and clusters [R, K], on both sides."""
        valid = self._distinct(sizes, order)
        if min_leaf > 1:
            valid = valid & self._both_sides_reach(sizes, order, min_leaf)
        if clusters is not None:
            valid = valid & self._both_sides_reach(clusters.expand_as(sizes), order, FEWEST_CLUSTERS)
        return valid

    def left_bins(self, cut: int, order: np.ndarray | None) -> np.ndarray:
        """The bins [K] that one cut sends left."""
        left = np.zeros(self.axis.n_bins, dtype=bool)
        levels = np.arange(self.axis.n_levels) if order is None else order
        if self.axis.has_missing:
            cut, left[-1] = divmod(cut, 2)
        if cut < len(self.subsets):
            left[levels[np.flatnonzero(self.subsets[cut])]] = True
        else:
            left[levels[: cut - len(self.subsets) + 1 if self.has_prefixes else None]] = True
        return left

    @staticmethod
    def _in_order(levels: Tensor, order: Tensor | None) -> Tensor:
        return levels if order is None else levels.gather(1, order[:, :, None].expand_as(levels))

    def _left_levels(self, levels: Tensor) -> Tensor:
        parts = [self._patterns @ levels[:, : self.subsets.shape[1]]] if self.has_subsets else []
        if self.has_prefixes:
            parts.append(levels[:, :-1] if self.axis.n_levels == 2 else levels[:, :-1].cumsum(1))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _distinct(self, sizes: Tensor, order: Tensor | None) -> Tensor:
        levels = self._in_order(sizes[:, : self.axis.n_levels, None], order)
        known, occupied = levels.sum(1), levels[:, :, 0] > 0
        valid = self._left_levels(levels)[:, :, 0] < known
        if self.has_subsets:
            few = occupied.sum(1, keepdim=True) <= MOST_LEVELS_FOR_SUBSETS
            valid = valid & occupied.index_select(1, self._last) & (few == self._is_subset)
        else:
            valid = valid & occupied[:, :-1]
        if not self.axis.has_missing:
            return valid
        missing = sizes[:, -1:] > 0
        return torch.cat([torch.stack([valid, valid & missing], 2).flatten(1), missing & (known > 0)], 1)

    def _both_sides_reach(self, per_bin: Tensor, order: Tensor | None, least: int) -> Tensor:
        left = self.left_of(per_bin[:, :, None], order)[:, :, 0]
        return torch.minimum(left, per_bin.sum(1, keepdim=True) - left) >= least
