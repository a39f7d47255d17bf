"""The bracket in coefficients that make it short, and bounds from sums that are only nearly right.

A split's Q new coefficients, if given to the whole leaf, are coefficients that the model already
has. So all coefficients can be changed for others whose information is the identity, and of which
the first Q are those. The few others that the leaf's persons bear on are the *rest*. A side then
has three sums:

    gradient           g [Q]        by the new coefficients
    information        O [Q, Q]     on them; the other side has I - O
    cross-information  V [Q, rest]  between them and the rest

The information that the old coefficients leave to the split is

    remaining = O - O O - V V' = I / 4 - (O - I / 2)^2 - V V'.

It is not negative, so neither O - I / 2 nor V is longer than 1 / 2. The Newton step is
b = remaining^-1 g, and its decrement is g'b. It moves the left side by (I - O) b, the right side by
-O b, and the rest by -V'b. `splits/bracket.py` turns the decrement and the largest move into
bounds.

Here every sum comes with the most that it can be off. The bounds take the worst case throughout, so
they hold for the true sums.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.splits.bracket import Bracket, drop_bounds, eliminate, upper_factor
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.workspace import download

# Casting a sum under 1 to float32, squaring it and subtracting that err by less than this together.
ROUNDING_PER_SQUARE = 2.0**-22
# The largest move's own relative rounding errors are far smaller, so one that seems under 1 is
# under 1.
LARGEST_MOVE_ALLOWANCE = 1 + 1e-4
# With these two, a side whose remaining information could be 0 gets an enormous step, and no NaN.
LEAST_GRADIENT_ERROR = 1e-7
LEAST_REMAINING = 1e-20
NO_BOUND = 1e30


class Bounds(NamedTuple):
    """What the statistic of each cut of each draw lies between: both [R, T, D], in float32."""

    lower: Tensor
    upper: Tensor


class StandardBasis:
    """The change of coefficients for R leaves, on the host.

    Attributes:
        root: [R, Q, Q]: the Cholesky factor of the leaf's information on the new coefficients.
        new: [R, Q, Q]: the standard new coefficients, as columns. The first is a multiple of the
            first new one, which under `nudif` is the intercept.
        rest: [R, P, rest]: the rest, as columns in the whitened old coefficients.
        is_idle: [R, Q]: whether a new coefficient changes nothing, like an unused step.
        mismatch: [R]: how far the whole leaf's information is from the identity. That is a rounding
            error, unless the leaf cannot identify a coefficient. It is added to the sums' errors.
        to_curves: [R, M K, Q + rest]: from the standard coefficients to the subgroups' curves.
        to_contributions: [R, F, F of the bracket]: from the bracket's contributions to the
            gradient, the upper triangle of the information, and the cross-information.
    """

    def __init__(self, stack: LeafStack, bracket: Bracket) -> None:
        n_leaves, _, n_new = stack.new_layout.shape
        # From the new and from the whitened old coefficients to the curves of the leaf's subgroups.
        by_new = np.tile(stack.new_layout, (1, stack.width, 1))
        by_old = stack.whitened_layout[:, : stack.width] * stack.is_member[:, :, None, None]
        by_old = by_old.reshape(n_leaves, by_new.shape[1], -1)
        totals = download(bracket.contributions @ stack.space.upload(stack.leaf_counts[:, :, None]))
        with_curves = totals[:, n_new:].reshape(n_leaves, n_new, -1)

        self.is_idle: np.ndarray = stack.new_layout.sum(axis=1) == 0
        information = with_curves @ by_new
        # The ridge lets the factor exist. Where it matters, `mismatch` becomes large.
        ridge = 1e-12 * (1 + np.trace(information, axis1=1, axis2=2))[:, None] + self.is_idle
        self.root = np.linalg.cholesky(information + ridge[:, None] * np.eye(n_new))
        self.new = np.linalg.inv(self.root).mT

        # The standard new coefficients of the whole leaf, in the whitened old ones: [R, Q, P].
        as_old = self.new.mT @ with_curves @ by_old
        identity = ~self.is_idle[:, None] * np.eye(n_new)
        self.mismatch = np.linalg.norm(as_old @ as_old.mT - identity, axis=(1, 2))
        self.rest = _other_directions(by_old, as_old)
        self.to_curves = np.concatenate([by_new @ self.new, by_old @ self.rest], axis=2)
        self.to_contributions = self._to_contributions()

    def _to_contributions(self) -> np.ndarray:
        n_leaves, n_curve_parameters, _ = self.to_curves.shape
        n_new = self.new.shape[1]
        # The information's entry (a, b) is new[:, a]' (that with the curves) to_curves[:, b].
        entries = np.einsum("rqa,rmb->rabqm", self.new, self.to_curves)
        entries = entries.reshape(n_leaves, n_new, -1, n_new * n_curve_parameters)
        rows, columns = np.triu_indices(n_new)
        cross_information = entries[:, :, n_new:].reshape(n_leaves, -1, entries.shape[3])
        information = np.concatenate([entries[:, rows, columns], cross_information], axis=1)

        to_contributions = np.zeros(
            (n_leaves, n_new + information.shape[1], n_new + entries.shape[3])
        )
        to_contributions[:, :n_new, :n_new] = self.new.mT
        to_contributions[:, n_new:, n_new:] = information
        return to_contributions


@dataclass(frozen=True)
class StandardForm:
    """Turns the sums over any left sides of R leaves, and their errors, into bounds.

    Attributes:
        moves: [R, ends, K, Q]: how each standard new coefficient moves the categories' log-odds, at
            the ends of the leaf's ranges of scores.
        largest_moves: [R, Q + rest, 1, 1], in float32: the largest move of a step of 1 in each
            coefficient.
        idle: [R, Q, Q, 1, 1]: information that is lent to the idle coefficients.
        mismatch: [R, 1, 1]: see `StandardBasis`.
        triangle: Where each entry of the information, row by row, stands among the contributions.
            It is the same for all leaves.
        frees: What a split frees; see `Leaf`.
    """

    moves: Tensor
    largest_moves: Tensor
    idle: Tensor
    mismatch: Tensor
    triangle: tuple[int, ...]
    frees: str

    @classmethod
    def of(cls, stack: LeafStack, basis: StandardBasis) -> "StandardForm":
        n_leaves, n_categories, n_new = stack.new_layout.shape
        adjacent = stack.moves_at_ends
        adjacent = adjacent.reshape(n_leaves, -1, n_categories - 1, adjacent.shape[2])
        # Against the lowest category, a category moves by all the adjacent moves below it.
        moves = np.zeros((*adjacent.shape[:2], n_categories, adjacent.shape[3]))
        np.cumsum(adjacent, axis=2, out=moves[:, :, 1:])
        # The ends of the split's left side come last. Only they move with the new coefficients.
        by_new = moves[:, -2 * stack.width :, :, :n_new] @ basis.new[:, None]
        by_rest = moves[..., n_new:] @ basis.rest[:, None]
        largest_moves = np.hstack([np.ptp(part, axis=2).max(axis=1) for part in (by_new, by_rest)])
        if stack.frees == "steps":
            by_new = _at_one_end(by_new)

        rows, columns = np.triu_indices(n_new)
        triangle = np.empty((n_new, n_new), dtype=int)
        triangle[rows, columns] = triangle[columns, rows] = n_new + np.arange(len(rows))
        new_moves, unit_largest_moves, idle, mismatch = stack.space.upload_together(
            by_new,
            (LARGEST_MOVE_ALLOWANCE * largest_moves[:, :, None, None]).astype(np.float32),
            (basis.is_idle[:, None] * np.eye(n_new) / 4)[..., None, None],
            basis.mismatch[:, None, None],
        )
        positions = tuple(triangle.ravel().tolist())
        return cls(new_moves, unit_largest_moves, idle, mismatch, positions, stack.frees)

    def __call__(self, left: Tensor, errors: Tensor, most_of_all: Tensor | None = None) -> Bounds:
        """From the left sides' sums [R, F, T, D] and their largest errors [R, F, T, D or 1].

        `most_of_all` [R, T, D] is another upper bound on the drop that all new coefficients give.
        """
        n_new = self.idle.shape[1]
        if n_new == 1:
            return self._bounds_of_first(left, errors)
        bounds = self._bounds_of_all(left, errors)
        if most_of_all is not None:
            bounds.upper.nan_to_num_(torch.inf, torch.inf).clamp_(max=most_of_all)
        if self.frees != "both":
            return bounds
        # Under `nudif` the statistic is what the slope adds to the intercept.
        first = self._bounds_of_first(left, errors)
        return Bounds(bounds.lower - first.upper, bounds.upper - first.lower)

    def gradient_and_cross_information(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """g [R, Q, ...] and V [R, Q rest, ...], from the sums of the contributions."""
        return sums[:, : self.idle.shape[1]], sums[:, 1 + self.triangle[-1] :]

    def _bounds_of_first(self, left: Tensor, errors: Tensor) -> Bounds:
        """If only the first new coefficient is free, the step is a quotient.

        Nearly all draws come this way, so it works in float32 and in place. Its own relative errors
        are a few times 2^-24, which `bracket.MARGIN` covers. The one difference that can cancel is
        the remaining information, and that gets an allowance.
        """
        n_new = self.idle.shape[1]
        n_rest = self.largest_moves.shape[1] - n_new
        if n_new > 1:
            # The other new coefficients then belong to the rest.
            first_cross_information = 1 + self.triangle[-1]
            contributions = [
                0,
                *self.triangle[:n_new],
                *range(first_cross_information, first_cross_information + n_rest),
            ]
            left = torch.stack([left[:, contribution] for contribution in contributions], 1)
            errors = torch.stack([errors[:, contribution] for contribution in contributions], 1)
        errors = errors.to(torch.float32, copy=True)
        errors[:, 0] += LEAST_GRADIENT_ERROR
        errors[:, 1] += self.mismatch

        # The most that the gradient, O - 1 / 2 and the cross-information can be, without their
        # signs.
        sums = left.float().abs()
        torch.sub(left[:, 1].float(), 0.5, out=sums[:, 1]).abs_()
        gradient, off_half, *cross_informations = sums.add_(errors).unbind(1)
        rounding = ROUNDING_PER_SQUARE * (2 + len(cross_informations))
        least_remaining = off_half.square().neg_().add_(0.25 - rounding)
        for cross_information in cross_informations:
            least_remaining.addcmul_(cross_information, cross_information, value=-1)
        step = gradient / least_remaining.clamp_(min=LEAST_REMAINING)

        # The side that moves further does so by the larger of O and 1 - O.
        largest_move_of_first, *largest_moves_of_rest = self.largest_moves.unbind(1)
        largest_move = off_half.add_(0.5).mul_(largest_move_of_first)
        for cross_information, largest_move_of_rest in zip(
            cross_informations, largest_moves_of_rest, strict=True
        ):
            largest_move.addcmul_(cross_information, largest_move_of_rest)
        largest_move.mul_(step)

        # The floor of the largest move is 0 just where the upper half holds. That is quicker than a
        # mask.
        upper = (
            upper_factor(largest_move)
            .mul_(step)
            .mul_(gradient)
            .add_(largest_move.floor(), alpha=NO_BOUND)
        )

        # A number up to 1 / 2, overstated by at most 2 e, has its square overstated by 2 e + 4 e^2.
        overstated = (errors[:, 1:] * (2 + 4 * errors[:, 1:])).sum(1) + 2 * rounding
        most_remaining = least_remaining.add_(overstated)
        least_gradient = gradient.sub_(errors[:, 0], alpha=2).clamp_(min=0)
        divisor = most_remaining.addcmul_(most_remaining, largest_move, value=1 / 3)
        return Bounds(least_gradient.square_().div_(divisor), upper)

    def _bounds_of_all(self, left: Tensor, errors: Tensor) -> Bounds:
        """With several new coefficients the step solves a system, which is done in float64."""
        gradient, information, cross_information = self._parts(left.double())
        gradient_error, information_error, cross_information_error = (
            length(part.flatten(1, -3)) for part in self._parts(errors)
        )
        information_error = information_error + self.mismatch
        remaining = information + self.idle
        for column in (*information.unbind(2), *cross_information.unbind(2)):
            remaining.addcmul_(column.unsqueeze(1), column.unsqueeze(2), value=-1)
        remaining_error = information_error * (1 + information_error) + cross_information_error * (
            1 + cross_information_error
        )
        step, pivots = eliminate(remaining, gradient)
        least_eigenvalue = _least_eigenvalue(remaining, pivots) - remaining_error

        # The true step differs by remaining^-1 (the gradient's error - the matrix's error x step).
        step_length = length(step)
        step_error = (gradient_error + remaining_error * step_length) / least_eigenvalue
        decrement = (gradient * step).sum(1)
        decrement_error = length(gradient) * step_error + gradient_error * (
            step_length + step_error
        )
        move_error = step_error + (information_error + cross_information_error) * step_length
        largest_move = self._largest_move(
            step, information, cross_information
        ) + move_error * self.largest_moves.sum(1)

        is_sound = (pivots.amin(1) > 0) & (least_eigenvalue > 1e-9)
        lower, upper = drop_bounds(decrement - decrement_error, largest_move, is_sound=is_sound)
        # The decrement may be two errors above that, and the upper half's factor is at most 2.
        return Bounds(lower.float(), upper.add_(decrement_error, alpha=4).float())

    def _parts(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The three sums of a side: g [R, Q, ...], O [R, Q, Q, ...] and V [R, Q, rest, ...]."""
        n_new = self.idle.shape[1]
        n_rest = self.largest_moves.shape[1] - n_new
        information = torch.stack([sums[:, contribution] for contribution in self.triangle], 1)
        cross_information = sums[:, 1 + self.triangle[-1] :]
        return (
            sums[:, :n_new],
            information.unflatten(1, (n_new, n_new)),
            cross_information.unflatten(1, (n_new, n_rest)),
        )

    def _largest_move(self, step: Tensor, information: Tensor, cross_information: Tensor) -> Tensor:
        """[R, T, D]: that of the side that moves further, plus that of the rest."""
        n_new = step.shape[1]
        on_right = (information * step.unsqueeze(2)).sum(1)
        on_sides = torch.stack([on_right, step - on_right], 2)
        moves = self.moves.flatten(1, 2) @ on_sides.flatten(2)
        moves = moves.view(*self.moves.shape[:3], *on_sides.shape[2:])
        of_new = (moves.amax(2) - moves.amin(2)).amax((1, 2))
        on_rest = (cross_information * step.unsqueeze(2)).sum(1).abs_()
        return of_new + on_rest.mul_(self.largest_moves[:, n_new:]).sum(1)


def _other_directions(by_old: np.ndarray, as_old: np.ndarray) -> np.ndarray:
    """[R, P, rest]: orthonormal directions that move the leaf's curves, beside those of `as_old`.

    However many coefficients an item has, a leaf's curves span only a few such directions.
    """
    along_new = np.linalg.pinv(as_old, rcond=1e-6) @ as_old
    _, lengths, directions = np.linalg.svd(by_old - by_old @ along_new, full_matrices=False)
    is_real = lengths > 1e-11 * np.linalg.norm(by_old, axis=(1, 2))[:, None]
    n_rest = is_real.sum(axis=1).max()
    return (directions * is_real[:, :, None])[:, :n_rest].mT


def _at_one_end(moves: np.ndarray) -> np.ndarray:
    """Steps move the log-odds alike at every score, so any end that exists stands for all."""
    end = np.abs(moves).sum(axis=(2, 3)).argmax(axis=1)
    return moves[np.arange(len(moves)), end][:, None]


def _least_eigenvalue(matrix: Tensor, pivots: Tensor) -> Tensor:
    """A lower bound for a positive definite `matrix` [R, Q, Q, T, D] with these `pivots`.

    The determinant is the product of all eigenvalues. That of the Q - 1 larger ones is at most
    their mean to the power Q - 1, and their sum is under the trace.
    """
    n_others = matrix.shape[1] - 1
    mean_of_others = matrix.diagonal(dim1=1, dim2=2).movedim(-1, 1).sum(1) / n_others
    bound, *later_pivots = pivots.unbind(1)
    for pivot in later_pivots:
        bound = bound * pivot / mean_of_others
    return bound


def length(vectors: Tensor) -> Tensor:
    """The Euclidean length along the second axis."""
    return vectors.square().sum(1).sqrt_()
