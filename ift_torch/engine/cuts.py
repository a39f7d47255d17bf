"""The ways to part a covariate's bins in two, applied to whole batches of sums by bin.

The bins run along a tensor's last axis but one. Its last axis, of length D, holds draws or cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace

MOST_LEVELS_FOR_SUBSETS = 8
FEWEST_CLUSTERS = 5  # on each side of a cut, for a covariate that describes clusters
MOST_FOR_CUMSUM = 10_000  # numbers; for more, a few whole additions are quicker
EFFECT_DECIMALS = 9


class Binning(NamedTuple):
    """A covariate, as the engine sees it. Missing values are in one more bin, after the levels.

    Without `missing_group`, they do not count towards the persons that a side needs.
    """

    n_levels: int
    has_missing: bool
    ordered: bool
    missing_group: bool = True

    @property
    def n_bins(self) -> int:
        return self.n_levels + self.has_missing

    @property
    def n_cuts(self) -> int:
        """How many a scan tries."""
        n_levels = self.n_levels
        n_cuts = n_levels - 1
        if not self.ordered and n_levels > 2:
            n_subsets = 2 ** (min(n_levels, MOST_LEVELS_FOR_SUBSETS) - 1) - 1
            n_cuts = n_subsets + n_cuts * (n_levels > MOST_LEVELS_FOR_SUBSETS)
        return 2 * n_cuts + 1 if self.has_missing else n_cuts

    @property
    def shape(self) -> "Binning":
        """Binnings of one shape can be padded to a common one, with empty levels at the top."""
        return self._replace(n_levels=(self.n_levels - 1).bit_length()) if self.ordered else self

    def padded(self, per_bin: np.ndarray, wider: "Binning") -> np.ndarray:
        """Values for these bins, as values for the `wider` ones."""
        if wider == self:
            return per_bin
        padded = np.zeros(wider.n_bins, dtype=per_bin.dtype)
        padded[self.bins_among(wider.n_bins)] = per_bin
        return padded

    def bins_among(self, n_padded_bins: int) -> np.ndarray:
        """Where these bins are after padding. The missing values stay last."""
        bins = np.arange(self.n_bins)
        bins[self.n_levels :] = n_padded_bins - 1
        return bins

    def has_many_levels(self, sizes: np.ndarray) -> bool:
        """Whether a leaf with `sizes` persons per bin has too many levels to try all subsets."""
        n_occupied = int(np.count_nonzero(sizes[: self.n_levels]))
        return not self.ordered and n_occupied > MOST_LEVELS_FOR_SUBSETS


class Cuts:
    """The T candidate cuts of a covariate.

    Unordered levels are first put in an order, the occupied ones ahead. A cut then sends left
    a *subset* of the first few positions, or a *prefix*: all positions up to one. The subsets come
    first. With missing values each cut comes twice, with them on the right and then on the left,
    and a last cut parts them from the rest.

    Attributes:
        count: T.
        reorders: Whether the levels are put in an order.
        needs_effects: Whether some leaves may have many levels, and so sort their levels by effect.
        subsets: [subsets, positions]: 1 where a position goes left.
    """

    def __init__(
        self, space: Workspace, binning: Binning, *, many_levels: bool | None = None
    ) -> None:
        """`many_levels` spares the cuts that cannot apply, if it is the same for all leaves."""
        self.binning = binning
        n_levels = binning.n_levels
        self.reorders = not binning.ordered and n_levels > 2
        may_have_many_levels = n_levels > MOST_LEVELS_FOR_SUBSETS and many_levels is not False
        self.needs_effects = self.reorders and may_have_many_levels
        self.has_subsets = self.reorders and not many_levels
        self.has_prefixes = self.needs_effects or not self.reorders

        # The binary digits of a number make a subset. The numbers are odd, so that the first level
        # always goes left. Otherwise every partition would come twice.
        width = min(n_levels, MOST_LEVELS_FOR_SUBSETS) if self.has_subsets else 1
        self.subsets = (np.arange(1, 2**width - 1, 2)[:, None] >> np.arange(width)) & 1
        last_of_subsets = (self.subsets * np.arange(width)).max(axis=1)
        last_of_prefixes = np.arange(n_levels - 1 if self.has_prefixes else 0)
        last_on_left = np.concatenate([last_of_subsets, last_of_prefixes])
        self.count = 2 * len(last_on_left) + 1 if binning.has_missing else len(last_on_left)

        if self.has_subsets:
            is_subset = np.arange(len(last_on_left))[:, None] < len(self.subsets)
            self._patterns, self._last_on_left, self._is_subset = space.upload_together(
                self.subsets.astype(np.float64), last_on_left, is_subset
            )

    def order(self, sizes: Tensor, effects: Callable[[], Tensor] | None = None) -> Tensor | None:
        """The levels' order [R, levels, D or 1], or None if they keep their own.

        Args:
            sizes: [R, bins, D or 1]: the persons in each bin.
            effects: Gives each bin's effect [R, bins, D]. It is called only if `needs_effects`.
        """
        if not self.reorders:
            return None
        occupied = self._levels(sizes) > 0
        keys = torch.zeros_like(occupied, dtype=torch.float64)
        if self.needs_effects:
            assert effects is not None
            has_many_levels = occupied.sum(1, keepdim=True) > MOST_LEVELS_FOR_SUBSETS
            # Rounded, so that equal effects tie whatever the order of the sums behind them.
            rounded = self._levels(effects()).round(decimals=EFFECT_DECIMALS)
            keys = torch.where(has_many_levels, rounded, keys)
        return torch.where(occupied, keys, torch.inf).argsort(dim=1, stable=True)

    def in_order(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        """[..., levels, D]: the levels' values in their `order`, without the missing values'."""
        if order is None:
            return self._levels(per_bin)
        if per_bin.dim() == 3 and order.shape[2] == 1:
            # Whole rows move, which is much quicker than gathering their entries.
            n_leaves, n_bins, width = per_bin.shape
            first_rows = n_bins * torch.arange(n_leaves, device=order.device)
            rows = (order[:, :, 0] + first_rows[:, None]).view(-1)
            return per_bin.flatten(0, 1).index_select(0, rows).view(n_leaves, -1, width)
        levels, order = torch.broadcast_tensors(self._levels(per_bin), order)
        return levels.gather(-2, order)

    def left_of(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        """Sums over each cut's left side, [..., T, D], from sums per bin, [..., bins, D]."""
        left = self._left_levels(self.in_order(per_bin, order))
        if not self.binning.has_missing:
            return left
        sums = left.new_empty(*left.shape[:-2], self.count, left.shape[-1])
        sums[..., :-1:2, :] = left
        torch.add(left, per_bin.narrow(-2, -1, 1), out=sums[..., 1::2, :])
        sums[..., -1, :] = self._levels(per_bin).sum(-2)
        return sums

    def for_each_cut(self, by_prefix: Tensor, *, fill: float) -> Tensor:
        """From a value for each prefix, [..., levels - 1, D], to one for each cut, [..., T, D].

        The cut between the missing values and all others gets `fill`.
        """
        if not self.binning.has_missing:
            return by_prefix
        twice = torch.stack([by_prefix, by_prefix], -2).flatten(-3, -2)
        return torch.cat([twice, torch.full_like(twice[..., :1, :], fill)], -2)

    def admissible(
        self, sizes: Tensor, order: Tensor | None, min_leaf: int, clusters: Tensor | None
    ) -> Tensor:
        """[R, T, D or 1]: the cuts that are distinct, and leave enough on both sides.

        Enough are `min_leaf` persons and, if `clusters` [R, bins, 1] are given, a few of those.
        """
        is_admissible = self._distinct(sizes, order)
        if self.binning.has_missing and not self.binning.missing_group:
            # A side of the missing values and a handful of others would be their group all the
            # same, so it is not enough to drop the last cut.
            known = torch.cat([self._levels(sizes), torch.zeros_like(sizes[:, -1:])], 1)
            is_admissible = is_admissible & (self._smaller_side(known, order) >= min_leaf)
        elif min_leaf > 1:
            is_admissible = is_admissible & (self._smaller_side(sizes, order) >= min_leaf)
        if clusters is not None:
            is_admissible = is_admissible & (self._smaller_side(clusters, order) >= FEWEST_CLUSTERS)
        return is_admissible

    def left_bins(self, cuts: np.ndarray, orders: np.ndarray | None) -> np.ndarray:
        """[n, bins]: the bins that each of `cuts` [n] sends left, given `orders` [n, levels]."""
        n_levels = self.binning.n_levels
        cuts, sends_missing_left = np.divmod(cuts, 2 if self.binning.has_missing else 1)
        n_subsets, width = self.subsets.shape
        # A cut beyond the subsets and the prefixes is the one that sends all levels left.
        last_on_left = np.where(self.has_prefixes, cuts - n_subsets, n_levels)
        left = np.arange(n_levels) <= last_on_left[:, None]
        is_subset = cuts < n_subsets
        left[is_subset] = False
        left[is_subset, :width] = self.subsets[cuts[is_subset]]
        if orders is not None:
            np.put_along_axis(left, orders, left.copy(), axis=1)
        if self.binning.has_missing:
            return np.column_stack([left, sends_missing_left > 0])
        return left

    def _levels(self, per_bin: Tensor) -> Tensor:
        return per_bin.narrow(-2, 0, self.binning.n_levels) if self.binning.has_missing else per_bin

    def _left_levels(self, levels: Tensor) -> Tensor:
        """The sums over the subsets and then the prefixes, of levels that are in their order."""
        parts = []
        if self.has_subsets:
            parts.append(self._patterns @ levels.narrow(-2, 0, self.subsets.shape[1]).double())
        if self.has_prefixes:
            all_but_last = levels.narrow(-2, 0, self.binning.n_levels - 1)
            parts.append(running_sums(all_but_last))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def _smaller_side(self, per_bin: Tensor, order: Tensor | None) -> Tensor:
        left = self.left_of(per_bin, order)
        return torch.minimum(left, per_bin.sum(1, keepdim=True) - left)

    def _distinct(self, sizes: Tensor, order: Tensor | None) -> Tensor:
        """Of all cuts that part a leaf alike, only that which ends on an occupied level counts."""
        levels = self.in_order(sizes, order)
        occupied = levels > 0
        n_known = levels.sum(1, keepdim=True)
        is_distinct = self._left_levels(levels) < n_known
        if self.has_subsets:
            # A leaf with few levels takes the subsets, and one with many the prefixes.
            has_few = occupied.sum(1, keepdim=True) <= MOST_LEVELS_FOR_SUBSETS
            is_distinct &= occupied.index_select(1, self._last_on_left)
            is_distinct &= has_few == self._is_subset
        else:
            is_distinct &= occupied.narrow(1, 0, self.binning.n_levels - 1)
        if not self.binning.has_missing:
            return is_distinct
        any_missing = (sizes.narrow(1, -1, 1) > 0).expand_as(n_known)
        either_way = torch.stack([is_distinct, is_distinct & any_missing], 2).flatten(1, 2)
        return torch.cat([either_way, any_missing & (n_known > 0)], 1)


def running_sums(values: Tensor) -> Tensor:
    """`cumsum` along the last axis but one. On a CPU, PyTorch's own is slow for that axis."""
    if values.shape[-2] < 2:
        return values
    if values.numel() <= MOST_FOR_CUMSUM or values.shape[-1] == 1:
        return values.cumsum(-2)
    return running(values, Tensor.add_)


def running(values: Tensor, take_in: Callable[[Tensor, Tensor], object]) -> Tensor:
    """Along the last axis but one, each row combined with all rows before it.

    `take_in(later, earlier)` combines two sets of rows, in place. This is Brent and Kung's scheme.
    On the way up, the last row of each block of 2, 4, 8 ... rows takes in the whole block. On the
    way down, each row that is not yet finished takes in the nearest one that is.
    """
    n_rows = values.shape[-2]
    result = values.clone(memory_format=torch.contiguous_format)
    gaps = [2**power for power in range(n_rows.bit_length() - 1)]
    way_up = [(2 * gap - 1, gap) for gap in gaps]
    way_down = [(3 * gap - 1, gap) for gap in reversed(gaps) if 3 * gap <= n_rows]
    for first, gap in way_up + way_down:
        later = result[..., first :: 2 * gap, :]
        earlier = result[..., first - gap : n_rows - gap : 2 * gap, :]
        take_in(later, earlier)
    return result
