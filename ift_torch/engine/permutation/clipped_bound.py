"""An upper bound for a split of both intercept and slope that holds where the bracket has none.

A Newton step in the slope moves the log-odds far at the ends of the score's range, and the bracket
then has no upper half. But its proof (see `splits/bracket.py`) needs only some probabilities
q = p (1 + m) that have the data's sufficient statistics, and any m over -1 will do.

Let t [2] be a cell's gradient by the two standard new coefficients (see `standard_form.py`). Where
t is long it is *clipped*: shortened to a limit, and centred again over the categories. Call that c.
On each side take m = c'a. Three sums over a side's persons, of means over the categories, are

    slopes   A = sum t c'   [2, 2]      how a changes the side's sufficient statistics
    squares  N = sum c c'   [2, 2]      so the total of p m^2 is a'N a
    leaks    B = sum u c'   [rest, 2]   how it changes those of the rest, whose gradient is u

So a = A^-1 g on the left, and with -g on the right. Clipping only shortens, so N is at most A, and
A at most the side's information. The two sides' leaks nearly cancel. What is left of them is taken
back by a plain Newton step, which is so short that it can be bounded crudely.

As in the standard form, every sum comes with the most that it can be off.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.permutation.standard_form import StandardBasis, StandardForm, length
from ift_torch.engine.splits.bracket import LeafCells, upper_factor
from ift_torch.engine.splits.leaves import LeafStack

LONGEST_GRADIENT = 1.4  # in root mean squares of the persons' gradients
LARGEST_MISMATCH = 1e-6  # beyond this a leaf cannot identify both coefficients, and has no bound
LEAST_EIGENVALUE = 1e-9
# Where the three entries of A and of N stand among the contributions. The leaks follow them.
SLOPES = slice(0, 3)
SQUARES = slice(3, 6)
LEAKS = slice(6, None)


class _Side(NamedTuple):
    """What m = c'a does on one side of each cut of each draw: all [R, T, D] but the first.

    Attributes:
        solution: [R, 2, T, D]: a, from the sums as they are.
        longest: The most that the true a's length can be.
        off: The most that the two differ by, in the root of the total of p m^2.
        total: The most that this total can be.
        least_slope: The least that the smaller eigenvalue of A can be.
    """

    solution: Tensor
    longest: Tensor
    off: Tensor
    total: Tensor
    least_slope: Tensor


@dataclass(frozen=True)
class ClippedBound:
    """Bounds the drop in deviance of any left sides of R leaves.

    Attributes:
        contributions: [R, F, C]: what a person in each cell adds to A, N and B.
        totals: [R, F, 1, 1]: their sums over the leaf.
        longest: [R, 1, 1]: the most that c's length can be. Infinite for a leaf without a bound.
    """

    contributions: Tensor
    totals: Tensor
    longest: Tensor

    @classmethod
    def of(cls, stack: LeafStack, cells: LeafCells, basis: StandardBasis) -> "ClippedBound":
        n_leaves, width, n_categories, n_levels = cells.log_p.shape
        n_persons = stack.leaf_counts.sum(axis=1)
        to_curves, counts, limits, no_bound = stack.space.upload_together(
            basis.to_curves.reshape(n_leaves, width, n_categories, -1).mT,
            stack.leaf_counts[:, :, None],
            LONGEST_GRADIENT * np.sqrt(2 / n_persons).reshape(-1, 1, 1, 1),
            np.where(basis.mismatch < LARGEST_MISMATCH, 0, np.inf),
        )
        gradients = (to_curves @ cells.gradient).transpose(1, 2)
        gradients = gradients.unflatten(3, (n_categories, n_levels))  # [R, 2 + rest, M, K, S]
        of_new, of_rest = gradients.tensor_split([2], 1)
        p = cells.log_p.exp().unsqueeze(1)
        shortened = of_new / (length(of_new) / limits).clamp_(min=1).unsqueeze(1)
        clipped = shortened - (p * shortened).sum(3, keepdim=True)

        first, second = clipped.tensor_split(2, 1)
        products = [of_new[:, :1] * clipped, of_new[:, 1:] * second]
        products += [first * clipped, second * second]
        products += [of_rest * first, of_rest * second]
        by_score = (torch.cat(products, 1) * p).sum(3, keepdim=True)
        contributions = by_score.expand(-1, -1, -1, n_categories, -1).flatten(2)

        has_persons = counts.view(cells.log_p.shape).sum(2, keepdim=True) > 0
        longest = (length(clipped) * has_persons).amax((1, 2, 3)) + no_bound
        return cls(contributions, (contributions @ counts).unsqueeze(3), longest[:, None, None])

    def __call__(
        self, left: Tensor, errors: Tensor, form: StandardForm, standard: tuple[Tensor, Tensor]
    ) -> Tensor:
        """[R, T, D], in float32, from the left sides' sums [R, F, T, D] and their largest errors.

        `standard` holds the same two for the contributions of the standard `form`.
        """
        left = left.double()
        right = self.totals - left
        gradient, cross_information = form.gradient_and_cross_information(standard[0])
        gradient_error, cross_error = map(length, form.gradient_and_cross_information(standard[1]))
        gradient = gradient.double()
        # The right side's a is solved for g too, and so has the wrong sign.
        on_left = _side(left, errors, gradient, gradient_error)
        on_right = _side(right, errors, gradient, gradient_error)
        total = on_left.total + on_right.total
        largest_move = self.longest * torch.maximum(on_left.longest, on_right.longest)
        least_slope = torch.minimum(on_left.least_slope, on_right.least_slope)
        is_sound = least_slope > LEAST_EIGENVALUE

        if cross_information.shape[1]:
            leak = length(_leak(left, on_left) - _leak(right, on_right))
            leak += length(errors[:, LEAKS]) * (on_left.longest + on_right.longest)
            leak += on_left.off + on_right.off
            # A step of 1 in the rest takes up to this step in the new coefficients of both sides
            # together, if their sufficient statistics are to stay as they are.
            cross = length(cross_information.double()) + cross_error
            carried = cross * (1 / on_left.least_slope + 1 / on_right.least_slope)
            remaining = 1 - cross * carried
            step = leak / remaining
            total += 2 * (length(gradient) + gradient_error) * carried * step
            by_new, by_rest = map(length, form.largest_moves.double().tensor_split([2], 1))
            largest_move += (by_rest + by_new * carried) * step
            is_sound &= remaining > 1 / 2

        upper = upper_factor(largest_move).mul_(total)
        return upper.masked_fill_(~(is_sound & (largest_move < 1)), math.inf).float()


def _side(sums: Tensor, errors: Tensor, gradient: Tensor, gradient_error: Tensor) -> _Side:
    """Both matrices are symmetric and 2 x 2, so all is written out."""
    on_first, on_both, on_second = sums[:, SLOPES].unbind(1)
    slope_error = errors[:, SLOPES].sum(1)
    half_spread = ((on_first - on_second).square() / 4 + on_both.square()).sqrt_()
    least_slope = ((on_first + on_second) / 2 - half_spread - slope_error).clamp_(min=0)
    by_first, by_second = gradient.unbind(1)
    determinant = on_first * on_second - on_both * on_both
    first = (on_second * by_first - on_both * by_second) / determinant
    second = (on_first * by_second - on_both * by_first) / determinant

    # Put into the true equation, this solution would miss by at most the residual.
    solution = torch.stack([first, second], 1)
    solution_length = length(solution)
    residual = gradient_error + slope_error * solution_length
    off = residual / least_slope.sqrt()
    of_first, of_both, of_second = sums[:, SQUARES].unbind(1)
    total = first * (of_first * first + 2 * of_both * second) + of_second * second * second
    total += errors[:, SQUARES].sum(1) * solution_length.square()
    return _Side(
        solution=solution,
        longest=solution_length + residual / least_slope,
        off=off,
        total=total.clamp_(min=0).sqrt_().add_(off).square_(),
        least_slope=least_slope,
    )


def _leak(sums: Tensor, side: _Side) -> Tensor:
    """[R, rest, T, D]: B a."""
    by_first, by_second = sums[:, LEAKS].tensor_split(2, 1)
    return by_first * side.solution[:, :1] + by_second * side.solution[:, 1:]
