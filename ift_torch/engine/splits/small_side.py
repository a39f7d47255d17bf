"""An upper bound for splits with a few persons on one side, whose step is too long for the bracket.

No split does better than to fit that side perfectly and to refit everyone else. The first part
gains the side's deviance. For the second, take whitened coefficients. The others' gradient is no
longer than the sum of the lengths of the side's gradients, and their information is at least 1 less
the side's leverage. That bounds the decrement and the largest move of their Newton step, so the
bracket's upper half applies.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.splits.bracket import LeafCells
from ift_torch.engine.splits.leaves import LeafStack


@dataclass(frozen=True)
class SmallSideBound:
    """Turns the sums of `contributions` over any left sides of R leaves into upper bounds.

    Attributes:
        contributions: [R, 3, C]: a person's deviance, the length of their gradient, and their
            leverage.
        totals: [R, 3, 1, 1]: their sums over the whole leaf.
        longest_move: [R, 1, 1]: the largest move of any step of length 1.
    """

    contributions: Tensor
    totals: Tensor
    longest_move: Tensor

    @classmethod
    def of(cls, stack: LeafStack, cells: LeafCells) -> "SmallSideBound":
        n_leaves, width, n_categories, _ = cells.log_p.shape
        n_new = stack.new_layout.shape[2]
        adjacent_moves = np.linalg.norm(stack.moves_at_ends[:, :, n_new:], axis=2)
        largest_moves = adjacent_moves.reshape(n_leaves, -1, n_categories - 1).sum(axis=2)
        whitened, counts, longest_move = stack.space.upload_together(
            stack.whitened_layout[:, :width],
            stack.leaf_counts[:, :, None],
            largest_moves.max(axis=1)[:, None, None],
        )
        squared_lengths = (whitened.mT @ cells.gradient).square().sum(2).view(cells.log_p.shape)
        leverage = (squared_lengths * cells.log_p.exp()).sum(2, keepdim=True)
        per_cell = [-2 * cells.log_p, squared_lengths.sqrt(), leverage.expand_as(cells.log_p)]
        contributions = torch.stack(per_cell, 1).flatten(2)
        return cls(contributions, (contributions @ counts).unsqueeze(3), longest_move)

    def __call__(self, left: Tensor, errors: Tensor) -> Tensor:
        """Upper bounds [R, T, D], from the left sides' sums [R, 3, T, D] and their errors."""
        right = self.totals - left
        # The bound holds for either side, and the one with less deviance is the one to take.
        smaller = torch.where(left[:, :1] < right[:, :1], left, right)
        deviance, length, leverage = smaller.add_(errors).unbind(1)
        step = length / (1 - leverage)
        # For a largest move under 1, the drop is at most twice the decrement.
        upper = torch.addcmul(deviance, length, step, value=2)
        return torch.where((leverage < 1) & (step * self.longest_move < 1), upper, torch.inf)
