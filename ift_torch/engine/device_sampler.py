"""Shuffles and tables drawn on the device.

Each random number is a hash (SplitMix64) of the seed, the draw's number and its place in the draw. So a draw
is the same in any chunk, and no generator's state has to be kept or rewound.
"""

import math
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.tables import random_tables
from ift_torch.engine.workspace import Workspace

TRIES_AT_ONCE = 4
_GOLDEN, _MIX_1, _MIX_2 = (x - 2**64 for x in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


class DeviceSampler:
    bytes_per_entry = 600

    def __init__(self, space: Workspace) -> None:
        self.space = space

    def shuffles(self, seed: int, strata: np.ndarray, draws: slice) -> Tensor:
        """[draws, n]: permutations of range(n) within consecutive strata of the given sizes."""
        places = self.space.arange(0, int(strata.sum()))
        # The hash is one to one, so the keys of a draw never tie.
        order = _hashed(self._streams(seed, draws)[:, None], places).argsort(1)
        if len(strata) == 1:
            return order
        stratum = self.space.upload(np.repeat(np.arange(len(strata)), strata))
        return order.gather(1, stratum[order].argsort(dim=1, stable=True))

    def tables(self, seed: int, bins: np.ndarray, cells: np.ndarray, draws: slice) -> Tensor:
        streams, calls = self._streams(seed, draws), count()

        def draw(good: Tensor, bad: Tensor, sample: Tensor) -> Tensor:
            places = self.space.arange(0, good[0].numel())
            keys = _hashed(_hashed(streams, next(calls))[:, None], places)
            return hypergeometric(keys.flatten(), good.flatten(), bad.flatten(), sample.flatten()).view(good.shape)

        return random_tables(draw, self.space.upload(bins), self.space.upload(cells), len(streams))

    def _streams(self, seed: int, draws: slice) -> Tensor:
        return _hashed(seed, self.space.arange(draws.start, draws.stop))


def hypergeometric(keys: Tensor, good: Tensor, bad: Tensor, sample: Tensor) -> Tensor:
    """Exact draws [n], one per key, by Stadlober's ratio of uniforms (1990)."""
    total = good + bad
    few, taken = torch.minimum(good, bad), torch.minimum(sample, total - sample)
    hits = torch.zeros_like(few)
    pending = (torch.minimum(few, taken) > 0).nonzero()[:, 0]
    tries = torch.arange(2 * TRIES_AT_ONCE, device=keys.device)
    while len(pending):
        uniforms = _uniform(_hashed(keys[pending, None], tries))
        margins = (values[pending, None].double() for values in (few, total, taken))
        proposal, accepted = _propose(*uniforms.chunk(2, dim=1), *margins)
        hits[pending] = proposal.gather(1, accepted.byte().argmax(1, keepdim=True))[:, 0].long()
        pending, tries = pending[~accepted.any(1)], tries + 2 * TRIES_AT_ONCE
    hits = torch.where(good > bad, taken - hits, hits)
    return torch.where(taken < sample, good - hits, hits)


def _propose(u: Tensor, v: Tensor, good: Tensor, total: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
    def log_mass(k: Tensor) -> Tensor:
        rest = total - good - sample + k
        return -((k + 1).lgamma() + (good - k + 1).lgamma() + (sample - k + 1).lgamma() + (rest + 1).lgamma())

    mean = sample * good / total
    variance = mean * (total - good) / total * (total - sample) / (total - 1)
    width = math.sqrt(8 / math.e) * (variance + 0.5).sqrt() + 3 - math.sqrt(12 / math.e)
    mode = ((sample + 1) * (good + 1) / (total + 2)).floor()
    proposal = (mean + 0.5 + width * (v - 0.5) / u).floor()
    possible = (proposal >= 0) & (proposal <= torch.minimum(good, sample))
    proposal = torch.where(possible, proposal, mode)
    return proposal, possible & (2 * u.log() <= log_mass(proposal) - log_mass(mode))


def _hashed(key: Tensor | int, counter: Tensor | int) -> Tensor:
    step = (counter + 1) * _GOLDEN
    state = key + ((step + 2**63) % 2**64 - 2**63 if isinstance(step, int) else step)
    assert isinstance(state, Tensor)
    state = (state ^ _top_bits(state, 34)) * _MIX_1
    state = (state ^ _top_bits(state, 37)) * _MIX_2
    return state ^ _top_bits(state, 33)


def _top_bits(values: Tensor, n_bits: int) -> Tensor:
    """A right shift that treats int64 as unsigned."""
    return (values >> (64 - n_bits)) & (2**n_bits - 1)


def _uniform(bits: Tensor) -> Tensor:
    return (_top_bits(bits, 52).double() + 0.5) / 2**52
