"""Random tables with fixed margins, by halving the rows and the columns with hypergeometric draws."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

Hypergeometric = Callable[[Tensor, Tensor, Tensor], Tensor]
"""(good, bad, sample) to the good ones in the sample. The first dimension counts the draws."""


def random_tables(hypergeometric: Hypergeometric, bins: Tensor, cells: Tensor, n_draws: int) -> Tensor:
    """[draws, K, C]: the sum over J strata of tables with the margins `bins` [J, K] and `cells` [J, C]."""
    tables = cells[None, :, None].expand(n_draws, -1, -1, -1)
    for sizes in reversed(_pyramid(bins)[:-1]):
        first = _deal(hypergeometric, tables, sizes[:, 0::2].expand(n_draws, -1, -1))
        tables = torch.stack([first, tables - first], 3).flatten(2, 3)[:, :, : sizes.shape[1]]
    return tables.sum(1)


def _deal(hypergeometric: Hypergeometric, counts: Tensor, sample: Tensor) -> Tensor:
    """How many of each kind in `counts` [..., C] a sample without replacement holds."""
    taken = sample[..., None]
    for sizes in reversed(_pyramid(counts)[:-1]):
        pairs = _in_pairs(sizes)
        first = hypergeometric(pairs[..., 0], pairs[..., 1], taken)
        taken = torch.stack([first, taken - first], -1).flatten(-2)[..., : sizes.shape[-1]]
    return taken


def _pyramid(counts: Tensor) -> list[Tensor]:
    """The counts, the sums of their pairs, and so on up to the total."""
    levels = [counts]
    while levels[-1].shape[-1] > 1:
        pairs = _in_pairs(levels[-1])
        levels.append(pairs[..., 0] + pairs[..., 1])
    return levels


def _in_pairs(counts: Tensor) -> Tensor:
    return (pad(counts, (0, 1)) if counts.shape[-1] % 2 else counts).unflatten(-1, (-1, 2))
