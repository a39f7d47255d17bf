"""Bounds on a split's statistic from a few sums over its left side, without fitting it.

Take one Newton step from the fit without the split. Its decrement is the gradient times the step.
Its *largest move* d is the most that it moves the log-odds of any two categories, for any person.
The drop in deviance then obeys

    decrement / (1 + d / 3)  <=  drop  <=  decrement (1 + d / 3 + d^2 / 6 + d^3 / 2),

the right half only for d < 1. To see why, let p be a person's fitted probabilities, and m the
step's moves of their categories' log-odds, centred so that sum p m = 0. Then |m| <= d, and the
decrement is the total over persons of sum p m^2.

Lower half: the best fit is at least as good as any point on the step.
1. At t times the step, the log-likelihood has risen by t decrement, less the total of
   log sum p exp(t m).
2. As in Bennett's inequality, log sum p exp(t m) <= (exp(t d) - 1 - t d) / d^2 * sum p m^2.
3. With t = log(1 + d) / d, that leaves drop >= 2 decrement ((1 + d) log(1 + d) - d) / d^2, which is
   at least decrement / (1 + d / 3).

Upper half: by duality, no fit beats probabilities that have the data's sufficient statistics.
1. q = p (1 + m) are probabilities if d < 1, and the Newton equation says that they have those
   statistics.
2. So the rise in log-likelihood at any coefficients is the total of KL(q, p) - KL(q, new p), and
   drop <= 2 KL(q, p).
3. KL(q, p) = sum p ((1 + m) log(1 + m) - m), and each term over p m^2 is largest at m = -d.
4. So drop <= decrement * sum over k >= 0 of 2 d^k / ((k + 1) (k + 2)). The terms from k = 3 on add
   up to at most d^3 / 2.

Overstating d loosens both halves, so it is taken at the ends of each subgroup's range of scores.
Under `nudif` the statistic is a difference of two such drops. Bach (2010) gives bounds of this kind
for the logistic loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.table import curve_design
from ift_torch.engine.fitting.likelihood import IMPOSSIBLE
from ift_torch.engine.splits.leaves import LeafStack

# A bound decides only if it is this far from the statistic, relative to that. The bounds' own
# rounding errors are much smaller, so they cannot turn a verdict.
MARGIN = 1e-4
# A step is trusted only if this share of the side's information remains once the old coefficients
# have had theirs. A smaller remainder could have rounding errors that outgrow the margin.
LEAST_REMAINING = 1e-3
LEAST_INFORMATION = 1e-9
LEAST_SPREAD = 1e-6  # of a level's information on its slope, for it to have a slope of its own


def margin_around(statistics: np.ndarray) -> np.ndarray:
    """How far from each statistic a bound must be to decide."""
    return MARGIN * (1 + statistics)


class LeafCells(NamedTuple):
    """What the fit without the split says about one person in each cell of a leaf.

    Attributes:
        log_p: [R, M, K, S]: the log of their category's probability.
        gradient: [R, M, K, K S]: of that, by each of the K parameters of their subgroup's curve.
    """

    log_p: Tensor
    gradient: Tensor

    @classmethod
    def of(cls, stack: LeafStack) -> "LeafCells":
        n_leaves, _, n_categories, n_levels = stack.counts.shape
        width = stack.width
        curves, design = stack.space.upload_together(
            (stack.layout[:, :width] @ stack.coefficients[:, None, :, None])[..., 0],
            curve_design(n_categories, stack.scores),
        )
        log_odds = torch.bmm(curves, design.flatten(2))
        log_odds = log_odds.view(n_leaves, width, n_categories, n_levels)
        if stack.possible is not None:
            log_odds += stack.space.upload(IMPOSSIBLE * ~stack.possible[:, :width])
        log_p = log_odds.log_softmax(2)
        design = design.unsqueeze(1)
        mean_design = (log_p.exp().unsqueeze(2) * design).sum(3, keepdim=True)
        return cls(log_p, (design - mean_design).flatten(3))


class SideSums(NamedTuple):
    """What a Newton step needs of N left sides in each of R leaves.

    The old coefficients are *whitened*: changed so that their information is the identity.

    Attributes:
        gradient: [R, Q, N]: by the new coefficients.
        on_new: [R, Q, Q, N]: the information on them.
        with_old: [R, Q, P, N]: the information between them and the old ones.
    """

    gradient: Tensor
    on_new: Tensor
    with_old: Tensor

    def first(self, n_free: int) -> "SideSums":
        """If only the first few new coefficients are free."""
        free = slice(n_free)
        return SideSums(self.gradient[:, free], self.on_new[:, free, free], self.with_old[:, free])


class NewtonStep(NamedTuple):
    """The first step towards the fit with a split, for N left sides in each of R leaves.

    Attributes:
        of_new: [R, Q, N].
        of_old: [R, P, N]: minus the step of the whitened old coefficients.
        is_sound: [R, N]: whether it is to be trusted.
        bounds: Both [R, N]: the least and the most that the deviance can drop.
    """

    of_new: Tensor
    of_old: Tensor
    is_sound: Tensor
    bounds: tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Bracket:
    """Bounds the statistics of any left sides of R leaves, from their sums of `contributions`.

    Attributes:
        contributions: [R, F, C]: a person's gradient by the Q new coefficients, and then their
            information between each of those and each parameter of each subgroup's curve.
        to_information: [R, 1, Q + P, M K]: from the curves' parameters to the new and the whitened
            old coefficients.
        to_moves: [R, ends (K - 1), Q + P]: see `LeafStack.moves_at_ends`.
        idle: [R, Q, Q, 1]: 1 on the diagonal for a new coefficient that changes nothing.
        frees: What a split frees; see `Leaf`.
    """

    contributions: Tensor
    to_information: Tensor
    to_moves: Tensor
    idle: Tensor
    n_categories: int
    frees: str

    @classmethod
    def of(cls, stack: LeafStack, cells: LeafCells) -> "Bracket":
        n_leaves, width, n_categories, _ = cells.log_p.shape
        new = stack.new_layout
        in_every_subgroup = np.broadcast_to(new[:, None], (n_leaves, width, *new.shape[1:]))
        by_any = np.concatenate([in_every_subgroup, stack.whitened_layout[:, :width]], axis=3)
        idle = (new.sum(axis=1) == 0)[:, None] * np.eye(new.shape[2])
        by_new, to_information, to_moves, is_idle = stack.space.upload_together(
            new.mT[:, None],
            by_any.reshape(n_leaves, 1, width * n_categories, -1).mT,
            stack.moves_at_ends,
            idle[..., None],
        )
        contributions = _contributions(by_new, cells)
        return cls(contributions, to_information, to_moves, is_idle, n_categories, stack.frees)

    def __call__(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds [R, N], from the left sides' summed contributions [R, F, N]."""
        sums = self.parts(left)
        if self.frees == "steps":
            return self.newton_step(sums, self.idle.shape[1]).bounds
        first_lower, first_upper = self._drop_of_first(sums)
        if self.frees != "both":
            return first_lower, first_upper
        lower, upper = self.newton_step(sums, 2).bounds
        return lower - first_upper, upper - first_lower

    def parts(self, sums: Tensor) -> SideSums:
        """From the sums of the contributions [R, F, N]."""
        n_new = self.idle.shape[1]
        gradient, with_curves = sums.tensor_split([n_new], 1)
        information = self.to_information @ with_curves.unflatten(1, (n_new, -1))
        on_new, with_old = information.tensor_split([n_new], 2)
        return SideSums(gradient, on_new, with_old)

    def level_effects(self, tables: Tensor) -> Tensor:
        """[R, bins, 1]: one Newton step for each bin's own intercept, or under `nudif` its slope.

        `tables` [R, bins, C] are the bins' counts.
        """
        gradient, on_new, _ = self.parts(torch.bmm(self.contributions, tables.mT))
        if self.frees != "both":
            return (gradient.sum(1) / (on_new.sum((1, 2)) + LEAST_INFORMATION)).unsqueeze(2)
        centre = on_new[:, 0, 1] / on_new[:, 0, 0].clamp(min=LEAST_INFORMATION)
        spread = on_new[:, 1, 1] - centre * on_new[:, 0, 1]
        slopes = (gradient[:, 1] - centre * gradient[:, 0]) / spread
        has_spread = spread > LEAST_SPREAD * on_new[:, 1, 1] + LEAST_INFORMATION
        return torch.where(has_spread, slopes, 0.0).unsqueeze(2)

    def newton_step(self, sums: SideSums, n_free: int) -> NewtonStep:
        """The step from the fit without the split, if only the first few new coefficients move."""
        free = sums.first(n_free)
        remaining = free.on_new + self.idle[:, :n_free, :n_free]
        for column in free.with_old.unbind(2):
            remaining.addcmul_(column.unsqueeze(1), column.unsqueeze(2), value=-1)
        step, pivots = eliminate(remaining, free.gradient)
        diagonal = free.on_new.diagonal(dim1=1, dim2=2).mT
        is_sound = (pivots > LEAST_REMAINING * diagonal + LEAST_INFORMATION).all(1)

        of_new = torch.cat([step, torch.zeros_like(sums.gradient[:, n_free:])], 1)
        of_old = (free.with_old * step.unsqueeze(2)).sum(1)
        largest_move = self._largest_move(torch.bmm(self.to_moves, torch.cat([of_new, of_old], 1)))
        bounds = drop_bounds((free.gradient * step).sum(1), largest_move, is_sound=is_sound)
        return NewtonStep(of_new, of_old, is_sound, bounds)

    def _drop_of_first(self, sums: SideSums) -> tuple[Tensor, Tensor]:
        """If only the first new coefficient is free, the step is a quotient."""
        gradient = sums.gradient[:, 0]
        on_new = sums.on_new[:, 0, 0]
        with_old = sums.with_old[:, 0]
        # This is the information that the old coefficients cannot make up for.
        remaining = on_new - with_old.square().sum(1)
        step = gradient / remaining
        by_first, _, by_old = self.to_moves.tensor_split([1, self.idle.shape[1]], 2)
        largest_move = self._largest_move(torch.baddbmm(by_first, by_old, with_old)) * step.abs()
        is_sound = remaining > LEAST_REMAINING * on_new + LEAST_INFORMATION
        return drop_bounds(step * gradient, largest_move, is_sound=is_sound)

    def _largest_move(self, moves: Tensor) -> Tensor:
        """Two categories move apart by no more than all the adjacent ones together."""
        moves = moves.abs_()
        if self.n_categories > 2:
            moves = moves.unflatten(1, (-1, self.n_categories - 1)).sum(2)
        return moves.amax(1)


def drop_bounds(
    decrement: Tensor, largest_move: Tensor, *, is_sound: Tensor
) -> tuple[Tensor, Tensor]:
    """Both halves of the inequality, or 0 and infinity where the step is not to be trusted."""
    lower = (decrement / largest_move.div(3).add_(1)).masked_fill_(~is_sound, 0)
    upper = (
        upper_factor(largest_move)
        .mul_(decrement)
        .masked_fill_(~(is_sound & (largest_move < 1)), torch.inf)
    )
    return lower, upper


def upper_factor(largest_move: Tensor) -> Tensor:
    """1 + d / 3 + d^2 / 6 + d^3 / 2, by Horner's rule."""
    return (
        largest_move.mul(0.5).add_(1 / 6).mul_(largest_move).add_(1 / 3).mul_(largest_move).add_(1)
    )


def eliminate(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions and the pivots, both [R, Q, ...], of symmetric systems [R, Q, Q, ...].

    There are very many systems, all tiny. So this is Gauss-Jordan elimination, in which each step
    works on all of them at once. A matrix is positive definite if all its pivots are positive.
    """
    system = torch.cat([matrix, vector.unsqueeze(2)], 2)
    pivots = []
    for row in range(vector.shape[1]):
        # The columns before this one are finished, and have been dropped.
        column = system[:, :, :1]
        pivots.append(column[:, row, 0])
        scaled = system[:, row, 1:] / column[:, row]
        system = torch.addcmul(system[:, :, 1:], column, scaled.unsqueeze(1), value=-1)
        system[:, row] = scaled
    return system[:, :, 0], torch.stack(pivots, 1)


def _contributions(by_new: Tensor, cells: LeafCells) -> Tensor:
    """Those of a `Bracket`. `by_new` [R, 1, Q, K] is how each new coefficient changes a curve."""
    n_leaves, width, n_categories, n_levels = cells.log_p.shape
    gradient = (by_new @ cells.gradient).transpose(1, 2)  # [R, Q, M, K S]

    # A person's information is the mean over the categories of the product of two gradients. So it
    # depends on their subgroup and score, and is the same whichever category they are in.
    weighted = gradient * cells.log_p.exp().view(n_leaves, 1, width, -1)
    products = weighted.unsqueeze(3) * cells.gradient.unsqueeze(1)
    information = products.unflatten(4, (n_categories, n_levels)).sum(4)
    information = information[:, :, :, :, None, None, :]  # [R, Q, M, K, 1, 1, S]
    if width > 1:
        # A person adds to the sums of their own subgroup alone.
        identity = torch.eye(width, dtype=information.dtype, device=information.device)
        information = information * identity[:, None, :, None, None]
    information = information.expand(-1, -1, -1, -1, -1, n_categories, -1)
    n_cells = width * n_categories * n_levels
    return torch.cat([gradient.flatten(2), information.reshape(n_leaves, -1, n_cells)], 1)
