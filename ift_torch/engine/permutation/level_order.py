"""The order of many unordered levels in a draw, as far as rounded sums can tell it.

Each draw sorts such levels by their effects, and cuts along that order. Two levels whose effects
are nearer than their rounding errors may be in the wrong order. A cut is *sure* if every level
before it is below every level after it even so. It then has the very levels that it should have.
Between two sure cuts lies a run of levels, any of which could be on either side of a cut within the
run. So such a cut's sums get all those levels' sums as a further error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.cuts import EFFECT_DECIMALS, Cuts, running, running_sums
from ift_torch.engine.permutation.standard_form import StandardBasis
from ift_torch.engine.splits.bracket import LEAST_INFORMATION, LEAST_SPREAD


@dataclass(frozen=True)
class Interval:
    """Numbers that are known only to within a radius, with the arithmetic that keeps that true."""

    middle: Tensor
    radius: Tensor

    @property
    def low(self) -> Tensor:
        return self.middle - self.radius

    @property
    def high(self) -> Tensor:
        return self.middle + self.radius

    def __add__(self, number: float) -> "Interval":
        return Interval(self.middle + number, self.radius)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.middle - other.middle, self.radius + other.radius)

    def __mul__(self, other: "Interval") -> "Interval":
        largest = other.middle.abs() + other.radius
        radius = self.middle.abs() * other.radius + self.radius * largest
        return Interval(self.middle * other.middle, radius)

    def __truediv__(self, other: "Interval") -> "Interval":
        """By a positive number. The radius is infinite where that could be 0."""
        quotient = (self.middle / other.middle).nan_to_num_(0, 0, 0)
        radius = (self.radius + quotient.abs() * other.radius) / other.low.clamp_(min=0)
        return Interval(quotient, radius.nan_to_num_(torch.inf, torch.inf))


class LevelOrder(NamedTuple):
    """The levels' order in each draw, and what it leaves in doubt.

    Attributes:
        order: [R, levels, D].
        is_sure: [R, T, D]: whether a cut has the levels that exact sums would give it.
        errors: [R, F, T, D]: how far its sums can be from those of the exact cut. 0 if it is sure.
    """

    order: Tensor
    is_sure: Tensor
    errors: Tensor


def to_effect_sums(basis: StandardBasis, frees: str) -> np.ndarray:
    """[R, 2 or 6, F]: from the gradient and the information to the sums behind a level's effect.

    Those are the gradient and the information of one shift of all new coefficients. Under `nudif`
    they are the two gradients and the three entries of the information, with the slope turning
    about the leaf's centre. That gives the same step, and far less of its sums cancels. The last is
    the information on the slope as the model has it.
    """
    if frees != "both":
        return _to_sums(basis.root.sum(axis=1, keepdims=True))
    centred = _to_sums(basis.root * np.eye(2))
    return np.concatenate([centred, _to_sums(basis.root)[:, -1:]], axis=1)


def _to_sums(shifts: np.ndarray) -> np.ndarray:
    """To the gradients and the information of some `shifts` [R, n, Q] of the coefficients."""
    n_leaves, n_shifts, n_new = shifts.shape
    first, second = np.triu_indices(n_shifts)
    products = shifts[:, first, :, None] * shifts[:, second, None, :]
    # The information is given by its upper triangle, so an entry off the diagonal stands for two.
    rows, columns = np.triu_indices(n_new)
    by_information = (
        products[:, :, rows, columns] + (rows != columns) * products[:, :, columns, rows]
    )

    matrix = np.zeros((n_leaves, n_shifts + len(first), n_new + len(rows)))
    matrix[:, :n_shifts, :n_new] = shifts
    matrix[:, n_shifts:, n_new:] = by_information
    return matrix


def order_levels(
    cuts: Cuts, sums: Tensor, errors: Tensor, sizes: Tensor, to_effects: Tensor
) -> LevelOrder:
    """Sort the levels of every draw.

    Args:
        cuts: The cuts along the order.
        sums: [R, F, bins, D].
        errors: [R, F, bins, 1]: the most that each of the sums can be off.
        sizes: [R, bins, D or 1]: the persons in each bin.
        to_effects: See `to_effect_sums`.
    """
    effects = _effects(sums, errors, to_effects)
    order = cuts.order(sizes, lambda: effects.middle)
    assert order is not None
    is_empty = cuts.in_order(sizes, order) == 0
    highest_before = _most_so_far(cuts.in_order(effects.high, order))
    lowest = cuts.in_order(effects.low, order).masked_fill(is_empty, torch.inf)
    lowest_after = _least_from_here_on(lowest)
    # The empty levels come last, and where they stand changes no side.
    is_sure = (highest_before[:, :-1] < lowest_after[:, 1:]) | is_empty[:, 1:]

    # These running sums only grow. So the last one at a sure cut is the largest so far, and the
    # next one is the least from here on. Their difference is the sum over the run between them.
    sizes_so_far = running_sums(cuts.in_order(sums.abs() + errors, order.unsqueeze(1)))
    at_cuts = sizes_so_far[:, :, :-1]
    at_last_sure = _most_so_far(at_cuts * is_sure.unsqueeze(1))
    at_next_sure = _least_from_here_on(at_cuts.where(is_sure.unsqueeze(1), sizes_so_far[:, :, -1:]))
    return LevelOrder(
        order=order,
        is_sure=cuts.for_each_cut(is_sure, fill=True),
        errors=cuts.for_each_cut(at_next_sure - at_last_sure, fill=0),
    )


def _effects(sums: Tensor, errors: Tensor, to_effects: Tensor) -> Interval:
    """[R, bins, D]: `Bracket.level_effects`, with the most that the sums' errors can change it."""
    n_used = to_effects.shape[2]
    middles = (to_effects @ sums[:, :n_used].flatten(2)).unflatten(2, sums.shape[2:])
    radii = (to_effects.abs() @ errors[:, :n_used, :, 0]).unsqueeze(3)
    parts = [Interval(*pair) for pair in zip(middles.unbind(1), radii.unbind(1), strict=True)]
    if len(parts) == 2:
        gradient, information = parts
        effects = gradient / (information + LEAST_INFORMATION)
    else:
        effects = _slopes(*parts)
    # The exact effects are rounded before they are sorted, and float64 has errors of its own.
    allowance = 2 * 10.0**-EFFECT_DECIMALS * (1 + effects.middle.abs())
    return Interval(effects.middle, effects.radius + allowance)


def _slopes(
    by_intercept: Interval,
    by_slope: Interval,
    on_intercept: Interval,
    on_both: Interval,
    on_slope: Interval,
    on_uncentred_slope: Interval,
) -> Interval:
    """Each level's step in slope, from its two gradients and its information."""
    centre = on_both / on_intercept
    spread = on_slope - centre * on_both
    slopes = (by_slope - centre * by_intercept) / spread
    # A level whose scores hardly differ has the effect 0, and these sums cannot tell if that is so.
    has_spread = spread.low > LEAST_SPREAD * on_uncentred_slope.high + LEAST_INFORMATION
    has_spread &= on_intercept.low > LEAST_INFORMATION
    return Interval(slopes.middle, slopes.radius.masked_fill(~has_spread, torch.inf))


def _most_so_far(values: Tensor) -> Tensor:
    return running(values, lambda later, earlier: later.clamp_(min=earlier))


def _least_from_here_on(values: Tensor) -> Tensor:
    backwards = running(values.flip(-2), lambda later, earlier: later.clamp_(max=earlier))
    return backwards.flip(-2)
