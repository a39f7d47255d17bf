"""Draws for a leaf with far more persons than cells: its table is drawn without any shuffle.

A shuffle keeps both margins of the table of bins by cells. Given those, the first half of the bins
holds a sample of the cells without replacement. So halving the bins, and then the cells, draws the
table with one hypergeometric number for each entry.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.permutation.draws import Rounding
from ift_torch.engine.permutation.shuffles import derived_seed
from ift_torch.engine.workspace import Workspace

# Drawing an entry of a table costs about as much as this many persons do in a crossed draw.
PERSONS_PER_ENTRY = 80
FEWEST_PERSONS = 4000
PER_GENERATOR = 64  # draws


def is_cheaper_as_tables(sizes: np.ndarray, counts: np.ndarray) -> bool:
    """For a leaf with `sizes` persons per bin and `counts` per cell."""
    n_entries = (np.count_nonzero(sizes) - 1) * np.count_nonzero(counts)
    return bool(sizes.sum() > FEWEST_PERSONS + PERSONS_PER_ENTRY * n_entries)


@dataclass(frozen=True)
class TableBlock:
    """The D draws at some draw numbers of one test. It implements `Block`."""

    space: Workspace
    sums: Tensor
    draw_numbers: Tensor
    counts: Tensor  # [D, bins, C]

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        return self.counts.index_select(0, self.space.upload(draws))

    def left_counts(
        self, tests: np.ndarray, draws: np.ndarray, of_cuts: np.ndarray, left_bins: np.ndarray
    ) -> Tensor:
        is_left = self.space.upload(left_bins[:, None], np.float64)
        return torch.bmm(is_left, self.tables(tests, draws[of_cuts])).squeeze(1)


class DrawnTables:
    """Independent draws for one test. It implements `Draws`."""

    bytes_per_table = 0  # The block holds its tables already.

    def __init__(
        self,
        space: Workspace,
        sizes: np.ndarray,
        counts: np.ndarray,
        contributions: Tensor,
        *,
        seed: int,
        n_draws: int,
    ) -> None:
        """The leaf has `sizes` per bin, `counts` per cell, and `contributions` [1, F, C]."""
        self.space = space
        self.contributions = contributions[0]
        self.observed = np.array([n_draws])  # the last draw number
        self.sizes = sizes.astype(np.int64)
        self.is_occupied = counts > 0
        self.counts = counts[self.is_occupied].astype(np.int64)
        self.seed = derived_seed(seed, self.sizes, self.counts)
        # The sums are made in float64.
        no_errors = contributions.new_zeros(1, contributions.shape[1], len(sizes), 1)
        self.rounding = Rounding(no_errors, no_errors[:, :, :1], no_errors[:, :, :1])

    def bytes_for(self, n_numbers: int) -> int:
        return 24 * n_numbers * len(self.sizes) * len(self.is_occupied)

    def block(self, tests: np.ndarray, draw_numbers: range) -> TableBlock:
        # Each run of draw numbers has a generator of its own, so no block or thread can change a
        # draw.
        n_before = draw_numbers.start % PER_GENERATOR
        run_starts = range(draw_numbers.start - n_before, draw_numbers.stop, PER_GENERATOR)
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            drawn = np.vstack(list(pool.map(self._run_from, run_starts)))
        tables = np.zeros((len(draw_numbers), len(self.sizes), len(self.is_occupied)))
        tables[..., self.is_occupied] = drawn[n_before : n_before + len(draw_numbers)]

        counts = self.space.upload(tables)
        sums = (counts @ self.contributions.T).permute(2, 1, 0).contiguous()
        numbers = torch.arange(draw_numbers.start, draw_numbers.stop, device=counts.device)
        return TableBlock(self.space, sums[None], numbers[None], counts)

    def _run_from(self, draw_number: int) -> np.ndarray:
        generator = np.random.default_rng([self.seed, draw_number])
        return random_tables(generator, self.sizes, self.counts, PER_GENERATOR)


def random_tables(
    generator: np.random.Generator, sizes: np.ndarray, counts: np.ndarray, n_draws: int
) -> np.ndarray:
    """[draws, bins, cells], with the margins `sizes` and `counts`."""
    # At first all bins are one. Each step parts every set of bins into its two halves.
    tables = np.tile(counts, (n_draws, 1, 1))
    for halves in reversed(_pyramid(sizes)[:-1]):
        in_first = _sample(generator, tables, np.tile(halves[0::2], (n_draws, 1)))
        in_both = np.stack([in_first, tables - in_first], axis=2)
        tables = in_both.reshape(n_draws, -1, len(counts))[:, : len(halves)]
    return tables


def _sample(generator: np.random.Generator, counts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How many from each of the cells `counts` [..., C] a sample without replacement holds."""
    taken = size[..., None]
    for halves in reversed(_pyramid(counts)[:-1]):
        pairs = _in_pairs(halves)
        from_first = generator.hypergeometric(pairs[..., 0], pairs[..., 1], taken)
        from_both = np.stack([from_first, taken - from_first], axis=-1)
        taken = from_both.reshape(*size.shape, -1)[..., : halves.shape[-1]]
    return taken


def _pyramid(counts: np.ndarray) -> list[np.ndarray]:
    """The counts, the sums of their pairs, and so on up to the total."""
    levels = [counts]
    while levels[-1].shape[-1] > 1:
        pairs = _in_pairs(levels[-1])
        levels.append(pairs[..., 0] + pairs[..., 1])
    return levels


def _in_pairs(counts: np.ndarray) -> np.ndarray:
    """[..., pairs, 2]. An odd last count is paired with 0."""
    if counts.shape[-1] % 2:
        counts = np.concatenate([counts, np.zeros_like(counts[..., :1])], axis=-1)
    return counts.reshape(*counts.shape[:-1], -1, 2)
