"""The parts of Mantel and Haenszel's common odds ratio, in NumPy's arrays or in tensors alike.

With more than two categories it is Liu and Agresti's (1996) ratio, which sums over the cuts between
the categories. A table [..., K, T] has one group's counts by category and stratum.
"""

from typing import TypeVar

import numpy as np
from torch import Tensor

TINY = 1e-100  # An empty stratum adds 0 to every sum, and this keeps its divisions from giving NaN.

Counts = TypeVar("Counts", np.ndarray, Tensor)


def below_and_above(table: Counts) -> tuple[Counts, Counts]:
    """[..., K - 1, T]: the persons below and above each cut between two categories."""
    up_to = table.cumsum(-2)
    below = up_to[..., :-1, :]
    return below, up_to[..., -1:, :] - below


def odds_ratio_terms(first: Counts, second: Counts) -> tuple[Counts, Counts]:
    """[..., K - 1, T]: what each cut and stratum adds to the numerator, and to the denominator.

    The ratio is over 1 where the first group does better.
    """
    first_below, first_above = below_and_above(first)
    second_below, second_above = below_and_above(second)
    sizes = (first + second).sum(-2)[..., None, :].clip(min=TINY)
    return first_above * second_below / sizes, second_above * first_below / sizes
