"""Shuffles and tables drawn by NumPy, which on the CPU is several times faster than tensor operations.

Draws come in blocks whose size depends on the problem alone, each with a seed of its own. So a draw is the
same in any chunk and on any number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.tables import random_tables

ENTRIES_PER_BLOCK = 2**18
MOST_DRAWS_PER_BLOCK = 250
CACHE_BYTES = 256 * 2**20

Block = Callable[[np.random.Generator, int], np.ndarray]


class HostSampler:
    bytes_per_entry = 24

    def __init__(self) -> None:
        # Leaves of one size, such as every item's root, use the same shuffles.
        self._cache: dict[int, dict[int, np.ndarray]] = {}
        self._cached_bytes = 0

    def shuffles(self, seed: int, strata: np.ndarray, draws: slice) -> Tensor:
        """[draws, n]: permutations of range(n) within consecutive strata, whose sizes must ascend."""
        n = int(strata.sum())
        sizes, repeats = np.unique(strata, return_counts=True)

        def block(generator: np.random.Generator, n_draws: int) -> np.ndarray:
            order = np.tile(np.arange(n), (n_draws, 1))
            runs = np.split(order, np.cumsum(sizes * repeats)[:-1], axis=1)
            for size, run in zip(sizes, runs, strict=True):
                equal_strata = run.reshape(n_draws, -1, size)
                generator.permuted(equal_strata, axis=2, out=equal_strata)
            return order.astype(np.int16 if n < 2**15 else np.int32)

        return self._draw(seed, block, n, draws, np.int32)

    def tables(self, seed: int, bins: np.ndarray, cells: np.ndarray, draws: slice) -> Tensor:
        def block(generator: np.random.Generator, n_draws: int) -> np.ndarray:
            def draw(good: Tensor, bad: Tensor, sample: Tensor) -> Tensor:
                return torch.from_numpy(generator.hypergeometric(good.numpy(), bad.numpy(), sample.numpy()))

            return random_tables(draw, torch.from_numpy(bins), torch.from_numpy(cells), n_draws).int().numpy()

        return self._draw(seed, block, bins.size * cells.shape[1], draws, np.float64)

    def _draw(self, seed: int, block: Block, entries: int, draws: slice, dtype: type) -> Tensor:
        size = max(1, min(MOST_DRAWS_PER_BLOCK, ENTRIES_PER_BLOCK // entries))
        wanted = range(draws.start // size, (draws.stop - 1) // size + 1)
        if self._cached_bytes > CACHE_BYTES:
            self._cache, self._cached_bytes = {}, 0
        blocks = self._cache.setdefault(seed, {})
        absent = [index for index in wanted if index not in blocks]

        def make(index: int) -> np.ndarray:
            return block(np.random.Generator(np.random.SFC64([seed, index])), size)

        n_threads = min(len(absent), torch.get_num_threads())
        if n_threads > 1:
            with ThreadPoolExecutor(n_threads) as pool:
                blocks.update(zip(absent, pool.map(make, absent), strict=True))
        else:
            blocks.update((index, make(index)) for index in absent)
        self._cached_bytes += sum(blocks[index].nbytes for index in absent)
        parts = [blocks[i][max(0, draws.start - i * size) : draws.stop - i * size] for i in wanted]
        return torch.from_numpy(np.concatenate(parts, dtype=dtype))
