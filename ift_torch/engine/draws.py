"""Shuffles of a covariate, as random tables of its bins against the cells (group, score level, response).

A draw depends on the seed and on the table's margins alone, so not on the order of persons or items.
"""

import hashlib
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.device_sampler import DeviceSampler
from ift_torch.engine.host_sampler import HostSampler
from ift_torch.engine.workspace import Workspace

# Drawing a table costs about as much as shuffling this many persons, plus this many for each of its entries.
PERSONS_PER_TABLE, PERSONS_PER_TABLE_ENTRY = 1000, 12

Sampler = HostSampler | DeviceSampler


class Draws(Protocol):
    bytes_each: int
    clusters: np.ndarray | None
    """Clusters per bin [K], if whole clusters are shuffled. Otherwise every draw has the same persons per bin."""

    def __call__(self, draws: slice) -> Tensor:
        """Counts [draws, K, C]."""


def sampler_for(space: Workspace) -> Sampler:
    return HostSampler() if space.device.type == "cpu" else DeviceSampler(space)


def derived_seed(seed: int, *margins: np.ndarray) -> int:
    digest = hashlib.blake2b(str(seed).encode(), digest_size=8)
    for margin in margins:
        digest.update(repr(margin.shape).encode() + margin.astype("<i8").tobytes())
    return int.from_bytes(digest.digest()) >> 1


def within_strata(space: Workspace, sampler: Sampler, seed: int, bins: np.ndarray, cells: np.ndarray) -> Draws:
    """Shuffle persons within each of J strata, whose margins are `bins` [J, K] and `cells` [J, C]."""
    entries = len(bins) * (bins.shape[1] - 1) * cells.shape[1]
    kind = DrawnTables if bins.sum() > PERSONS_PER_TABLE + PERSONS_PER_TABLE_ENTRY * entries else ShuffledPersons
    return kind(space, sampler, seed, bins, cells)


class ShuffledPersons:
    def __init__(self, space: Workspace, sampler: Sampler, seed: int, bins: np.ndarray, cells: np.ndarray) -> None:
        by_size = np.argsort(bins.sum(axis=1), kind="stable")
        bins, cells = bins[by_size], cells[by_size]
        self.sampler, self.strata = sampler, bins.sum(axis=1)
        self.clusters: np.ndarray | None = None
        self.shape = (bins.shape[1], cells.shape[1])
        self.seed = derived_seed(seed, self.strata)
        # Items share the shuffles. Each seats its persons differently, lest they share the chance error too.
        n = int(self.strata.sum())
        noise = np.random.default_rng(derived_seed(seed, cells)).random(n)
        seats = np.argsort(np.repeat(np.arange(len(bins)), self.strata) + noise)
        self.cell_of = space.upload(_expanded(cells)[seats])
        self.row_start = space.upload(_expanded(bins) * cells.shape[1])
        self.bytes_each = 40 * n + 16 * self.shape[0] * self.shape[1]

    def __call__(self, draws: slice) -> Tensor:
        order = self.sampler.shuffles(self.seed, self.strata, draws)
        entries = self.cell_of.index_select(0, order.flatten()).view(order.shape).add_(self.row_start)
        # Whole numbers add up exactly in float64, in any order, so this is deterministic on CUDA too.
        tables = torch.zeros(len(order), self.shape[0] * self.shape[1], dtype=torch.float64, device=order.device)
        return tables.scatter_add_(1, entries, tables.new_ones(1, 1).expand_as(entries)).view(-1, *self.shape)


class DrawnTables:
    def __init__(self, space: Workspace, sampler: Sampler, seed: int, bins: np.ndarray, cells: np.ndarray) -> None:
        self.sampler, self.bins, self.cells = sampler, bins, cells
        self.clusters: np.ndarray | None = None
        self.seed = derived_seed(seed, bins, cells)
        self.bytes_each = sampler.bytes_per_entry * bins.size * cells.shape[1]

    def __call__(self, draws: slice) -> Tensor:
        return self.sampler.tables(self.seed, self.bins, self.cells, draws).double()


class ShuffledClusters:
    """Deal the clusters' bins out anew. `moving` [J, C] follows its cluster; `staying` [C] stays missing."""

    def __init__(
        self,
        space: Workspace,
        sampler: Sampler,
        seed: int,
        bins: np.ndarray,
        moving: np.ndarray,
        staying: np.ndarray,
        n_bins: int,
    ) -> None:
        self.sampler, self.strata = sampler, np.array([len(bins)])
        self.clusters: np.ndarray | None = np.bincount(bins, minlength=n_bins)
        self.seed = derived_seed(seed, bins, moving)
        self.bins, self.all_bins = space.upload(bins), space.arange(0, n_bins)[:, None]
        self.moving, self.staying = space.upload(moving, np.float64), space.upload(staying, np.float64)
        self.bytes_each = (40 + 10 * n_bins) * len(bins) + 16 * n_bins * moving.shape[1]

    def __call__(self, draws: slice) -> Tensor:
        order = self.sampler.shuffles(self.seed, self.strata, draws)
        dealt = self.bins.index_select(0, order.flatten()).view(len(order), 1, -1)
        tables = (dealt == self.all_bins).double() @ self.moving
        tables[:, -1].add_(self.staying)
        return tables


def _expanded(margin: np.ndarray) -> np.ndarray:
    """One column number per person, stratum after stratum."""
    strata, columns = np.nonzero(margin)
    return np.repeat(columns, margin[strata, columns])
