"""An upper bound for splits with a few persons on one side, whose Newton step is too long for the bracket.

No split does better than to fit that side perfectly and to refit everyone else. The first part gains the side's
deviance. For the second, in whitened coefficients, the others' gradient is no longer than the sum of the lengths of
the side's gradients, and their information is at least 1 less the side's leverage. That bounds the gain and the swing
of their Newton step, so the bracket's upper half applies.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.splits.bracket import LeafCells, moves_at_ends
from ift_torch.engine.splits.leaves import LeafStack

N_TERMS = 3


class SmallSideBound(NamedTuple):
    """Turns the sums of `terms` over any left sides of R leaves into upper bounds."""

    terms: (
        Tensor  # [R, 3, C]: a person's deviance, the length of their gradient, and their leverage
    )
    totals: Tensor  # [R, 3, 1]: the sums over the whole leaf
    longest_move: Tensor  # [R, 1]: the swing of a step of length 1

    @classmethod
    def of(cls, stack: LeafStack, cells: LeafCells) -> "SmallSideBound":
        space, (n_leaves, width, n_categories, _) = stack.space, cells.log_p.shape
        whitened = space.upload(stack.layout[:, :width] @ stack.whitener[:, None])
        squares = (whitened.mT @ cells.gradient).square().sum(2).view(cells.log_p.shape)
        leverage = (squares * cells.log_p.exp()).sum(2, keepdim=True).expand_as(squares)
        terms = torch.stack([-2 * cells.log_p, squares.sqrt(), leverage], 1).flatten(2)
        counts = stack.counts[:, :width] * stack.is_member[:, :, None, None]
        totals = terms @ space.upload(counts.reshape(n_leaves, -1, 1))
        moves = np.linalg.norm(moves_at_ends(stack)[:, :, stack.new_layout.shape[2] :], axis=2)
        longest_move = (
            moves.reshape(n_leaves, -1, n_categories - 1).sum(axis=2).max(axis=1, keepdims=True)
        )
        return cls(terms, totals, space.upload(longest_move))

    def select(self, rows: Tensor) -> "SmallSideBound":
        return SmallSideBound(*(field.index_select(0, rows) for field in self))

    def __call__(self, left: Tensor) -> Tensor:
        """Upper bounds [R, N], from the left sides' sums of the terms [R, 3, N]."""
        right = self.totals - left
        deviance, length, leverage = torch.where(left[:, :1] < right[:, :1], left, right).unbind(1)
        step = length / (1 - leverage)
        # For a swing under 1, the drop is at most twice the gain.
        upper = torch.addcmul(deviance, length, step, value=2)
        return torch.where((leverage < 1) & (step * self.longest_move < 1), upper, torch.inf)
