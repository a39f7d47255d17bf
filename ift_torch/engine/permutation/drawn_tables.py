"""Draws for a leaf with far more persons than cells: its table of bins by cells is drawn without a shuffle.

Given both margins, halving the bins and then the cells takes one hypergeometric number per entry.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.permutation.shuffles import Grid, derived_seed
from ift_torch.engine.workspace import Workspace

PERSONS_PER_ENTRY = 40  # drawing an entry costs about as much as this many persons do in a crossed draw
FEWEST_PERSONS = 4000


def is_cheaper_as_tables(sizes: np.ndarray, counts: np.ndarray) -> bool:
    """For a leaf with `sizes` persons per bin and `counts` per cell."""
    entries = (np.count_nonzero(sizes) - 1) * np.count_nonzero(counts)
    return bool(sizes.sum() > FEWEST_PERSONS + PERSONS_PER_ENTRY * entries)


class TableBlock(NamedTuple):
    space: Workspace
    sums: Tensor  # [1, F, bins, D]
    counts: Tensor  # [D, bins, occupied cells]
    occupied: Tensor
    n_cells: int

    @property
    def bytes_per_table(self) -> int:
        return 16 * self.counts.shape[1] * self.n_cells

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, C]: the counts of single draws."""
        counts = self.counts.index_select(0, self.space.upload(draws))
        return counts.new_zeros(*counts.shape[:2], self.n_cells).index_copy_(2, self.occupied, counts)


class DrawnTables:
    """Independent draws for one test, in the rows of its grid."""

    def __init__(
        self, space: Workspace, sizes: np.ndarray, counts: np.ndarray, terms: Tensor, *, seed: int, grid: Grid
    ) -> None:
        self.space, self.grid, self.n_cells = space, grid, len(counts)
        self.sizes, self.counts = sizes.astype(np.int64), counts[counts > 0].astype(np.int64)
        self.seed = derived_seed(seed, self.sizes, self.counts)
        self.observed = np.array([grid.n_draws])
        self.occupied = space.upload(np.flatnonzero(counts))
        self.terms = terms[0].mT.index_select(0, self.occupied)
        self.bytes_per_column = 0
        self.bytes_per_row = 32 * grid.n_columns * len(sizes) * len(self.counts)

    def block(self, tests: np.ndarray, rows: range, columns: range) -> TableBlock:
        def draw(row: int) -> np.ndarray:
            return random_tables(np.random.default_rng([self.seed, row]), self.sizes, self.counts, self.grid.n_columns)

        # Each row has a generator of its own, so the threads cannot change a draw.
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            drawn = list(pool.map(draw, rows))
        tables = self.space.upload(np.vstack([row[columns.start : columns.stop] for row in drawn]), np.float64)
        sums = (tables @ self.terms).permute(2, 1, 0).unsqueeze(0)
        return TableBlock(self.space, sums, tables, self.occupied, self.n_cells)


def random_tables(generator: np.random.Generator, sizes: np.ndarray, counts: np.ndarray, n_draws: int) -> np.ndarray:
    """[draws, bins, cells], with the margins `sizes` and `counts`."""
    tables = np.tile(counts, (n_draws, 1, 1))
    for halves in reversed(_pyramid(sizes)[:-1]):
        first = _sample(generator, tables, np.tile(halves[0::2], (n_draws, 1)))
        tables = np.stack([first, tables - first], axis=2).reshape(n_draws, -1, len(counts))[:, : len(halves)]
    return tables


def _sample(generator: np.random.Generator, counts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How many from each of the cells `counts` [..., C] a sample without replacement holds."""
    taken = size[..., None]
    for halves in reversed(_pyramid(counts)[:-1]):
        pairs = _in_pairs(halves)
        first = generator.hypergeometric(pairs[..., 0], pairs[..., 1], taken)
        taken = np.stack([first, taken - first], axis=-1).reshape(*size.shape, -1)[..., : halves.shape[-1]]
    return taken


def _pyramid(counts: np.ndarray) -> list[np.ndarray]:
    """The counts, the sums of their pairs, and so on up to the total."""
    levels = [counts]
    while levels[-1].shape[-1] > 1:
        pairs = _in_pairs(levels[-1])
        levels.append(pairs[..., 0] + pairs[..., 1])
    return levels


def _in_pairs(counts: np.ndarray) -> np.ndarray:
    if counts.shape[-1] % 2:
        counts = np.concatenate([counts, np.zeros_like(counts[..., :1])], axis=-1)
    return counts.reshape(*counts.shape[:-1], -1, 2)
