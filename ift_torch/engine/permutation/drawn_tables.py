"""Draws for a leaf with far more persons than cells: its table of bins by cells is drawn without a shuffle.

Given both margins, halving the bins and then the cells takes one hypergeometric number per entry.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.permutation.shuffles import derived_seed
from ift_torch.engine.workspace import Workspace

PERSONS_PER_ENTRY = (
    80  # drawing an entry costs about as much as this many persons do in a crossed draw
)
FEWEST_PERSONS = 4000
PER_GENERATOR = 64  # draws


def is_cheaper_as_tables(sizes: np.ndarray, counts: np.ndarray) -> bool:
    """For a leaf with `sizes` persons per bin and `counts` per cell."""
    entries = (np.count_nonzero(sizes) - 1) * np.count_nonzero(counts)
    return bool(sizes.sum() > FEWEST_PERSONS + PERSONS_PER_ENTRY * entries)


class TableTile(NamedTuple):
    """The D draws at some places of one test."""

    space: Workspace
    sums: Tensor  # [1, F, bins, D]
    places: Tensor  # [1, D]
    counts: Tensor  # [D, bins, C]

    def tables(self, tests: np.ndarray, draws: np.ndarray) -> Tensor:
        """[n, bins, C]: the counts of single draws."""
        return self.counts.index_select(0, self.space.upload(draws))


class DrawnTables:
    """Independent draws for one test. The observed data take the last place."""

    def __init__(
        self,
        space: Workspace,
        sizes: np.ndarray,
        counts: np.ndarray,
        terms: Tensor,
        *,
        seed: int,
        n_draws: int,
    ) -> None:
        self.space, self.terms, self.observed = space, terms[0], np.array([n_draws])
        self.sizes, self.counts, self.occupied = (
            sizes.astype(np.int64),
            counts[counts > 0].astype(np.int64),
            counts > 0,
        )
        self.seed, self.bytes_per_table = derived_seed(seed, self.sizes, self.counts), 0

    def bytes_for(self, n_places: int) -> int:
        return 24 * n_places * len(self.sizes) * len(self.occupied)

    def tile(self, tests: np.ndarray, tile: range) -> TableTile:
        def draw(start: int) -> np.ndarray:
            return random_tables(
                np.random.default_rng([self.seed, start]), self.sizes, self.counts, PER_GENERATOR
            )

        # Each run of places has a generator of its own, so neither the tiles nor the threads can change a draw.
        ahead = tile.start % PER_GENERATOR
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            drawn = np.vstack(
                list(pool.map(draw, range(tile.start - ahead, tile.stop, PER_GENERATOR)))
            )
        tables = np.zeros((len(tile), len(self.sizes), len(self.occupied)))
        tables[..., self.occupied] = drawn[ahead : ahead + len(tile)]
        counts = self.space.upload(tables)
        return TableTile(
            self.space,
            (counts @ self.terms.T).permute(2, 1, 0)[None],
            self.space.upload([tile]),
            counts,
        )


def random_tables(
    generator: np.random.Generator, sizes: np.ndarray, counts: np.ndarray, n_draws: int
) -> np.ndarray:
    """[draws, bins, cells], with the margins `sizes` and `counts`."""
    tables = np.tile(counts, (n_draws, 1, 1))
    for halves in reversed(_pyramid(sizes)[:-1]):
        first = _sample(generator, tables, np.tile(halves[0::2], (n_draws, 1)))
        tables = np.stack([first, tables - first], axis=2).reshape(n_draws, -1, len(counts))[
            :, : len(halves)
        ]
    return tables


def _sample(generator: np.random.Generator, counts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How many from each of the cells `counts` [..., C] a sample without replacement holds."""
    taken = size[..., None]
    for halves in reversed(_pyramid(counts)[:-1]):
        pairs = _in_pairs(halves)
        first = generator.hypergeometric(pairs[..., 0], pairs[..., 1], taken)
        taken = np.stack([first, taken - first], axis=-1).reshape(*size.shape, -1)[
            ..., : halves.shape[-1]
        ]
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
