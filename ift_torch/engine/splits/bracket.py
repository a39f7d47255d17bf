"""Bounds on a split's statistic from a few sums over its left side, without fitting it.

Take one Newton step from the fit without the split. Its *gain* is the gradient times the step. Its *swing* d is the
most that it moves the log-odds of any two categories, for any person. The drop in deviance then obeys

    gain / (1 + d / 3)  <=  drop  <=  gain (1 + d / 3 + d^2 / 6 + d^3 / 2),

the right half only for d < 1. To see why, let p be a person's fitted probabilities, and m the step's moves of their
categories' log-odds, centred so that sum p m = 0. Then |m| <= d, and the gain is the total over persons of sum p m^2.

Lower half: the best fit is at least as good as any point on the step.
1. At t times the step, the log-likelihood has risen by t gain, less the total of log sum p exp(t m).
2. As in Bennett's inequality, log sum p exp(t m) <= (exp(t d) - 1 - t d) / d^2 * sum p m^2.
3. With t = log(1 + d) / d, that leaves drop >= 2 gain ((1 + d) log(1 + d) - d) / d^2 >= gain / (1 + d / 3).

Upper half: by duality, no fit beats probabilities that have the data's sufficient statistics.
1. q = p (1 + m) are probabilities if d < 1, and the Newton equation says that they have those statistics.
2. So the rise in log-likelihood at any coefficients is the total of KL(q, p) - KL(q, new p), and drop <= 2 KL(q, p).
3. KL(q, p) = sum p ((1 + m) log(1 + m) - m), and each term over p m^2 is largest at m = -d.
4. So drop <= gain * sum over k >= 0 of 2 d^k / ((k + 1) (k + 2)). The terms from k = 3 on add up to at most d^3 / 2.

Overstating d loosens both halves, so it is taken at the ends of each subgroup's range of scores. Under `nudif` the
statistic is a difference of two such drops. Bach (2010) gives bounds of this kind for the logistic loss.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.table import curve_design
from ift_torch.engine.fitting.likelihood import IMPOSSIBLE
from ift_torch.engine.splits.leaves import LeafStack

MARGIN = 1e-4  # a bound decides only if it is this far from the statistic, in relative terms: no rounding error is
LEAST_REMAINING = (
    1e-3  # of the information: nearer to 0, its rounding errors could outgrow the margin
)


class LeafCells(NamedTuple):
    """What the fit without the split says about one person in each cell of a leaf."""

    log_p: Tensor  # [R, M, K, S]
    gradient: Tensor  # [R, M, K, K S]: of their log-likelihood, by each parameter of their subgroup's curve

    @classmethod
    def of(cls, stack: LeafStack) -> "LeafCells":
        space, width, (n_leaves, _, n_categories, n_levels) = (
            stack.space,
            stack.width,
            stack.counts.shape,
        )
        curves = space.upload(
            (stack.layout[:, :width] @ stack.coefficients[:, None, :, None])[..., 0]
        )
        design = space.upload(curve_design(n_categories, stack.scores))
        log_odds = torch.bmm(curves, design.flatten(2)).view(
            n_leaves, width, n_categories, n_levels
        )
        if stack.possible is not None:
            log_odds += space.upload(IMPOSSIBLE * ~stack.possible[:, :width])
        log_p, design = log_odds.log_softmax(2), design.unsqueeze(1)
        return cls(
            log_p, (design - (log_p.exp().unsqueeze(2) * design).sum(3, keepdim=True)).flatten(3)
        )


class Bracket(NamedTuple):
    """Turns the sums of `terms` over any left sides of R leaves into bounds on their statistics."""

    terms: Tensor  # [R, F, C]: a person's gradient by the Q new coefficients, and their information with each curve
    to_information: (
        Tensor  # [R, 1, Q + P, M K]: from the latter to that with the new and the whitened old ones
    )
    to_moves: Tensor  # [R, ends (K - 1), Q + P]: from a step to the moves of the adjacent log-odds
    idle: Tensor  # [R, Q, Q, 1]: 1 on the diagonal for a new coefficient that changes nothing
    n_categories: int
    frees: str

    @classmethod
    def of(cls, stack: LeafStack, cells: LeafCells) -> "Bracket":
        space, (n_leaves, width, n_categories, n_levels) = stack.space, cells.log_p.shape
        new = stack.new_layout
        gradient = (space.upload(new.mT[:, None]) @ cells.gradient).transpose(1, 2)
        weighted = gradient * cells.log_p.exp().view(n_leaves, 1, width, -1)
        products = weighted.unsqueeze(3) * cells.gradient.unsqueeze(1)
        information = (
            products.unflatten(4, (n_categories, n_levels)).sum(4, keepdim=True).unsqueeze(4)
        )
        if width > 1:  # a person adds to the sums of their own subgroup alone
            information = information * space.upload(np.eye(width)[:, None, :, None, None])
        information = information.expand(-1, -1, -1, -1, -1, n_categories, -1).reshape(
            n_leaves, -1, stack.n_cells
        )
        terms = torch.cat([gradient.flatten(2), information], 1)

        whitened = stack.layout @ stack.whitener[:, None]
        new_for_each = np.broadcast_to(new[:, None], (n_leaves, width, *new.shape[1:]))
        to_information = np.concatenate([new_for_each, whitened[:, :width]], axis=3)
        to_information = to_information.reshape(n_leaves, 1, width * n_categories, -1).mT
        idle = (new.sum(axis=1) == 0)[:, None] * np.eye(new.shape[2])
        return cls(
            terms=terms,
            to_information=space.upload(to_information),
            to_moves=space.upload(moves_at_ends(stack)),
            idle=space.upload(idle[..., None]),
            n_categories=n_categories,
            frees=stack.frees,
        )

    def select(self, rows: Tensor) -> "Bracket":
        terms, to_information, to_moves, idle = (field.index_select(0, rows) for field in self[:4])
        return Bracket(terms, to_information, to_moves, idle, self.n_categories, self.frees)

    def __call__(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds [R, N], from the left sides' sums of the terms [R, F, N]."""
        gradient, own, with_old = self.parts(left)
        if self.frees == "steps":
            return self._drop(gradient, own, with_old)
        first = self._drop_of_first(gradient.select(1, 0), own[:, 0, 0], with_old.select(1, 0))
        if self.frees != "both":
            return first
        lower, upper = self._drop(gradient, own, with_old)
        return lower - first[1], upper - first[0]

    def parts(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new coefficients' gradient [R, Q, N], own information [R, Q, Q, N] and that with the old [R, Q, P, N]."""
        n_new = self.idle.shape[1]
        gradient, by_curve = sums.tensor_split([n_new], 1)
        own, with_old = (self.to_information @ by_curve.unflatten(1, (n_new, -1))).tensor_split(
            [n_new], 2
        )
        return gradient, own, with_old

    def level_effects(self, per_bin: Tensor) -> Tensor:
        """One Newton step for each bin's own intercept or slope, [R, bins, D], from its sums [R, F, bins, D]."""
        gradient, own, _ = self.parts(per_bin.flatten(2))
        if self.frees == "both":
            centre = own[:, 0, 1] / (own[:, 0, 0] + 1e-9)
            spread = own[:, 1, 1] - centre * own[:, 0, 1]
            slope = (gradient[:, 1] - centre * gradient[:, 0]) / spread
            effects = torch.where(spread > 1e-6 * own[:, 1, 1] + 1e-9, slope, 0.0)
        else:
            effects = gradient.sum(1) / (own.sum((1, 2)) + 1e-9)
        return effects.view(per_bin[:, 0].shape)

    def _drop_of_first(
        self, gradient: Tensor, own: Tensor, with_old: Tensor
    ) -> tuple[Tensor, Tensor]:
        """If only the first new coefficient is free, the step is a quotient."""
        remaining = own - with_old.square().sum(1)  # what the old coefficients cannot make up for
        step = gradient / remaining
        by_first, _, by_old = self.to_moves.tensor_split([1, self.idle.shape[1]], 2)
        swing = self._swing(torch.baddbmm(by_first, by_old, with_old)).mul_(step.abs())
        return drop_bounds(
            step.mul_(gradient), swing, is_sound=remaining.sub_(own, alpha=LEAST_REMAINING) > 1e-9
        )

    def steps(
        self, gradient: Tensor, own: Tensor, with_old: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From `parts`: the new coefficients' Newton step, minus that of the whitened old ones, and if it is sound."""
        remaining = own + self.idle[:, : own.shape[1], : own.shape[1]]
        for column in with_old.unbind(2):
            remaining.addcmul_(column.unsqueeze(1), column.unsqueeze(2), value=-1)
        step, is_sound = _solve(remaining, gradient, floor=own.mul(LEAST_REMAINING).add_(1e-9))
        return step, (with_old * step.unsqueeze(2)).sum(1), is_sound

    def _drop(self, gradient: Tensor, own: Tensor, with_old: Tensor) -> tuple[Tensor, Tensor]:
        step, old_step, is_sound = self.steps(gradient, own, with_old)
        swing = self._swing(torch.bmm(self.to_moves, torch.cat([step, old_step], 1)))
        return drop_bounds((gradient * step).sum(1), swing, is_sound=is_sound)

    def _swing(self, moves: Tensor) -> Tensor:
        """Two categories move apart by no more than all the adjacent ones together."""
        moves = moves.abs_()
        return (
            moves
            if self.n_categories == 2
            else moves.unflatten(1, (-1, self.n_categories - 1)).sum(2)
        ).amax(1)


def drop_bounds(gain: Tensor, swing: Tensor, *, is_sound: Tensor) -> tuple[Tensor, Tensor]:
    """Both halves of the inequality, or 0 and infinity where the Newton step is not to be trusted."""
    lower = (gain / swing.div(3).add_(1)).masked_fill_(~is_sound, 0)
    upper = upper_factor(swing).mul_(gain).masked_fill_(~(is_sound & (swing < 1)), torch.inf)
    return lower, upper


def upper_factor(swing: Tensor) -> Tensor:
    """1 + d / 3 + d^2 / 6 + d^3 / 2."""
    return swing.div(2).add_(1 / 6).mul_(swing).add_(1 / 3).mul_(swing).add_(1)


def moves_at_ends(stack: LeafStack) -> np.ndarray:
    """[R, ends (K - 1), Q + P]: how the adjacent log-odds move at each subgroup's lowest and highest score.

    The columns are the new coefficients, and the whitened old ones, which step the other way.
    """
    n_leaves, n_subgroups, n_categories, _ = stack.counts.shape
    informative = stack.counts.sum(axis=2) > 0
    if stack.possible is not None:
        informative &= stack.possible.sum(axis=2) > 1
    scores, exists = (
        np.broadcast_to(stack.scores[:, None], informative.shape),
        informative.any(axis=2),
    )
    lowest = scores.min(axis=2, where=informative, initial=stack.scores.max())
    ends = np.stack(
        [lowest, scores.max(axis=2, where=informative, initial=stack.scores.min())], axis=2
    )

    # The leaf's subgroups come twice: on the right of the split, and then on its left.
    twice = np.r_[:n_subgroups, : stack.width]
    is_left = np.arange(len(twice)) >= n_subgroups
    new = is_left[:, None, None] * stack.new_layout[:, None]
    curves = np.concatenate([new, -(stack.layout @ stack.whitener[:, None])[:, twice]], axis=3)
    exists = exists[:, twice]
    exists[:, n_subgroups:] &= stack.is_member
    moves = curves[:, :, None, :-1] + curves[:, :, None, -1:] * ends[:, twice, :, None, None]
    return (moves * exists[..., None, None, None]).reshape(
        n_leaves, len(twice) * 2 * (n_categories - 1), -1
    )


def _solve(matrix: Tensor, vector: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination of [R, Q, Q, N] and [R, Q, N], and whether every pivot is above its `floor`."""
    system, pivots = torch.cat([matrix, vector.unsqueeze(2)], 2), []
    for row in range(vector.shape[1]):
        pivots.append(system[:, row, row] > floor[:, row, row])
        scaled = system[:, row] / system[:, row, row, None]
        system = torch.addcmul(system, system[:, :, row, None], scaled.unsqueeze(1), value=-1)
        system[:, row] = scaled
    return system[:, :, -1], torch.stack(pivots).all(0)
