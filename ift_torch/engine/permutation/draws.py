"""What the counting needs from a way of making draws. `crossed.py` and `drawn_tables.py` are two.

The B draws of a test and its observed data have the *draw numbers* 0 to B. A *block* is a run of
2^k draw numbers that starts at a multiple of 2^k, and whose draws are made at once.

A way of making draws gets the *contributions* [R, F, C] of R tests: what a person in each cell adds
to each of F sums. For every draw it gives those sums by bin, which decide nearly all draws. It
counts the persons themselves only for the draws that it is asked about.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Rounding:
    """How far the sums of a block can be from the true ones.

    Attributes:
        by_bin: [R, F, bins, 1]. Summed over any set of bins, its absolute value bounds the error of
            that set's sum. A bin that is taken as the total less all others is negative here,
            since it cancels their errors.
        most: [R, F, 1, 1]: a second bound, which holds for every set of bins.
        further: [R, F, 1, 1]: comes on top of either. It covers adding up the bins of a set, in any
            order, in the precision of the sums.
    """

    by_bin: Tensor
    most: Tensor
    further: Tensor

    def of_sets(self, by_set: Tensor) -> Tensor:
        """The largest errors of some sets' sums, from their sums of `by_bin`."""
        return torch.minimum(by_set.abs(), self.most).add_(self.further)


class Block(Protocol):
    """The D draws at a run of draw numbers, for some of a batch's tests."""

    @property
    def sums(self) -> Tensor:
        """[R, F, bins, D], in float32 or float64: the contributions, summed within each bin."""

    @property
    def draw_numbers(self) -> Tensor:
        """[R, D]: the draw number of each draw. They need not be in order."""

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, C], in float64: the counts of single draws, by their positions in `sums`."""

    def left_counts(
        self, tests: np.ndarray, draws: np.ndarray, of_cuts: np.ndarray, left_bins: np.ndarray
    ) -> Tensor:
        """[cuts, C], in float64: those tables, summed over some cuts' `left_bins` [cuts, bins].

        `of_cuts` [cuts] holds each cut's draw, as a position in `draws`.
        """


class Draws(Protocol):
    """The draws of R tests. The draw at a draw number is the same whichever block it is made in."""

    @property
    def observed(self) -> np.ndarray:
        """[R]: the draw number that stands for the observed data, and so is no draw."""

    @property
    def rounding(self) -> Rounding:
        """The bounds on the errors of every block's sums."""

    @property
    def bytes_per_table(self) -> int:
        """What `Block.tables` takes for each draw, apart from the table itself."""

    def bytes_for(self, n_numbers: int) -> int:
        """What a block of one test takes, apart from its sums."""

    def block(self, tests: np.ndarray, draw_numbers: range) -> Block:
        """Make the draws of these numbers, for the `tests`, which are positions in the batch."""
