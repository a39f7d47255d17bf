"""The sieve: bounds on every cut of every draw, from sums that were added up in float32.

The bounds allow for the most that those sums can be off, so they hold for the true statistics. A
draw whose bounds are all on one side of the observed statistic is decided. The others are *open*,
and are counted exactly and fitted in float64. Rounding can thus change which draws are open, but
never a verdict. No matrix is multiplied in float32, so TF32 and autocast have nothing to coarsen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.cuts import Binning, Cuts
from ift_torch.engine.permutation.clipped_bound import ClippedBound
from ift_torch.engine.permutation.draws import Rounding
from ift_torch.engine.permutation.level_order import order_levels, to_effect_sums
from ift_torch.engine.permutation.question import PermutationTest
from ift_torch.engine.permutation.standard_form import Bounds, StandardBasis, StandardForm
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.small_side import SmallSideBound
from ift_torch.engine.workspace import download, select_rows

SMALL_SIDE = 15  # persons; a side with fewer usually has too long a step for the bracket


@dataclass(frozen=True)
class CutRules:
    """Which cuts the draws of R tests may make.

    Attributes:
        sizes: [R, bins, 1]: the persons in each bin, as observed. Dealing clusters changes their
            numbers, but never which bins are empty.
        clusters: [R, bins, 1]: the clusters in each bin, if each side must have several.
        order: [R, levels, 1]: that of a few unordered levels, which is the same in all draws.
        admissible: [R, T, 1], or None if draws can differ in which cuts are admissible.
        sizes_vary: Whether each draw must count its persons to tell that.
    """

    cuts: Cuts
    min_leaf: int
    sizes: Tensor
    clusters: Tensor | None
    order: Tensor | None
    admissible: Tensor | None
    sizes_vary: bool

    @classmethod
    def of(
        cls,
        stack: LeafStack,
        first: PermutationTest,
        binning: Binning,
        sizes_by_test: np.ndarray,
        units: Sequence[Units],
        min_leaf: int,
    ) -> "CutRules":
        """For tests like the `first`, padded to one `binning`. Drawn tables have no `units`."""
        space = stack.space
        cuts = Cuts(space, binning, many_levels=binning.has_many_levels(sizes_by_test[0]))
        sizes = space.upload(sizes_by_test[:, :, None], np.float64)
        clusters = None
        if first.needs_clusters:
            per_bin = [of_test.clusters_per_bin(binning.n_bins)[:, None] for of_test in units]
            clusters = space.upload(per_bin, np.float64)
        deals_clusters = any(len(of_test.cluster_counts) for of_test in units)
        if cuts.needs_effects:
            return cls(cuts, min_leaf, sizes, clusters, None, None, deals_clusters)

        order = cuts.order(sizes)
        if not deals_clusters or min_leaf == 1:
            admissible = cuts.admissible(sizes, order, min_leaf, clusters)
            return cls(cuts, min_leaf, sizes, clusters, order, admissible, False)
        # Mostly a cut has enough persons, or too few, whichever clusters it is dealt.
        extremes = [of_test.fewest_and_most_persons(binning.n_bins) for of_test in units]
        at_extremes = cuts.admissible(space.upload(extremes, np.float64), order, min_leaf, clusters)
        if np.diff(download(at_extremes)).any():
            return cls(cuts, min_leaf, sizes, clusters, order, None, True)
        return cls(cuts, min_leaf, sizes, clusters, order, at_extremes[:, :, :1], False)

    def admissible_with(self, sizes: Tensor, order: Tensor | None) -> Tensor:
        """[R, T, D or 1], in draws with these `sizes` and this `order` of their levels."""
        if self.admissible is not None:
            return self.admissible
        return self.cuts.admissible(sizes, order, self.min_leaf, self.clusters)

    def exact_sides(self, tables: Tensor, bracket: Bracket, tests: Tensor) -> tuple[Tensor, Tensor]:
        """The left counts [n, T, C] of single draws, and which cuts are admissible [n, T].

        The draws have the `tables` [n, bins, C], and belong to the `tests` [n].
        """
        rules = select_rows(self, tests)
        sizes = tables.sum(2, keepdim=True) if rules.sizes_vary else rules.sizes
        order = rules.order
        if self.cuts.needs_effects:
            effects = partial(select_rows(bracket, tests).level_effects, tables)
            order = self.cuts.order(sizes, effects)
        return self.cuts.left_of(tables, order), rules.admissible_with(sizes, order)[:, :, 0]


@dataclass(frozen=True)
class Sieve:
    """Bounds the cuts of R tests' draws.

    Attributes:
        contributions: [R, F, C]: what a person in each cell adds to the sums. First come the
            contributions of the standard form, then any of the clipped bound and of the small
            side's bound, and last a 1 if the sizes vary.
        ends: Where the first three kinds end.
        to_effects: Where each draw sorts its levels, see `to_effect_sums`.
    """

    rules: CutRules
    form: StandardForm
    clipped: ClippedBound | None
    small_side: SmallSideBound | None
    contributions: Tensor
    ends: tuple[int, ...]
    to_effects: Tensor | None

    @classmethod
    def of(
        cls,
        stack: LeafStack,
        cells: LeafCells,
        bracket: Bracket,
        rules: CutRules,
        smallest_bin: int,
    ) -> "Sieve":
        basis = StandardBasis(stack, bracket)
        standard = stack.space.upload(basis.to_contributions) @ bracket.contributions
        clipped = ClippedBound.of(stack, cells, basis) if stack.frees == "both" else None
        small_side = None
        if max(rules.min_leaf, smallest_bin) < SMALL_SIDE:
            small_side = SmallSideBound.of(stack, cells)
        parts = [standard]
        for bound in (clipped, small_side):
            parts.append(standard[:, :0] if bound is None else bound.contributions)
        ends = tuple(accumulate(part.shape[1] for part in parts))
        if rules.sizes_vary:
            parts.append(torch.ones_like(parts[0][:, :1]))
        to_effects = None
        if rules.cuts.needs_effects:
            to_effects = stack.space.upload(to_effect_sums(basis, stack.frees))
        form = StandardForm.of(stack, basis)
        return cls(rules, form, clipped, small_side, torch.cat(parts, 1), ends, to_effects)

    def __call__(self, sums: Tensor, rounding: Rounding) -> Bounds:
        """From a block's sums [R, F, bins, D]. A cut that is not admissible gets -inf for both.

        Where each draw sorts its levels, the sums must be in float64.
        """
        rules = self.rules
        sizes = sums[:, -1].double() if rules.sizes_vary else rules.sizes
        if self.to_effects is None:
            bounds = self._bounds(*self._left_sums(sums, rounding, rules.order))
            cap = _cap(rules.admissible_with(sizes, rules.order))
            return Bounds(bounds.lower.clamp_(max=cap), bounds.upper.clamp_(max=cap))

        bin_errors = rounding.of_sets(rounding.by_bin)
        levels = order_levels(rules.cuts, sums, bin_errors, sizes, self.to_effects)
        left, errors = self._left_sums(sums, rounding, levels.order)
        bounds = self._bounds(left, errors + levels.errors)
        # A cut that is not sure may be admissible or not, whatever it seems to be here.
        admissible = rules.admissible_with(sizes, levels.order)
        return Bounds(
            bounds.lower.clamp_(max=_cap(admissible & levels.is_sure)),
            bounds.upper.clamp_(max=_cap(admissible | ~levels.is_sure)),
        )

    def _left_sums(
        self, sums: Tensor, rounding: Rounding, order: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The left sides' sums [R, F, T, D], and their largest errors [R, F, T, D or 1]."""
        cuts = self.rules.cuts
        for_all_contributions = None if order is None else order.unsqueeze(1)
        errors = rounding.of_sets(cuts.left_of(rounding.by_bin, for_all_contributions))
        return cuts.left_of(sums, for_all_contributions), errors

    def _bounds(self, left: Tensor, errors: Tensor) -> Bounds:
        standard, clipped, small, _ = zip(
            left.tensor_split(self.ends, 1), errors.tensor_split(self.ends, 1), strict=True
        )
        most_of_all = None if self.clipped is None else self.clipped(*clipped, self.form, standard)
        lower, upper = self.form(*standard, most_of_all)
        # A bound that overflowed into NaN says nothing.
        lower.nan_to_num_(0, 0, 0)
        upper.nan_to_num_(torch.inf, torch.inf, torch.inf)
        if self.small_side is not None:
            small_sums, small_errors = small
            upper.clamp_(max=self.small_side(small_sums.double(), small_errors).float())
        return Bounds(lower, upper)


def _cap(is_admissible: Tensor) -> Tensor:
    """Infinity where a cut is admissible, and else minus infinity. Clamping beats masking."""
    return is_admissible.float().sub_(0.5).mul_(torch.inf)
