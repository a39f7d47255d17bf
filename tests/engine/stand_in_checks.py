"""What `test_devices.py` runs in the process that has the stand-in device."""

import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

import ift_torch as ift
from tests.engine import device_cases, stand_in
from tests.helpers import answers

register = cache(stand_in.register)


class Run(NamedTuple):
    """A check's value, and what it asked of the device."""

    value: Any
    counts: dict[str, int]
    operations: set[str]


def on_stand_in(check, *arguments, chance_of_no_memory=0.0):
    register()
    warnings.simplefilter("ignore", ift.IftWarning)
    checks = {
        "refusals": refusals,
        "liberties": liberties,
        "one_step": one_step,
        "fits": device_cases.check_fits,
        "tables": device_cases.check_tables,
        "one_wave": one_wave,
    }
    with stand_in.StandIn() as mode, mode.short_of_memory(chance_of_no_memory):
        return Run(checks[check](stand_in.NAME, *arguments), mode.counts, mode.names)


def refusals(device):
    """The names of the mistakes that the device refuses."""
    halves = torch.full((2,), 0.5, device=device)
    places = torch.zeros(2, dtype=torch.long, device=device)
    mistakes = {
        "mixed devices": lambda: halves + torch.ones(2),
        "numpy": halves.numpy,
        "fractions": lambda: halves.index_add(0, places, halves),
        "integer product": lambda: places[None] @ places[:, None],
        "float32 product": lambda: halves[None] @ halves[:, None],
        "outer product": lambda: halves.double()[:, None, None] @ halves.double()[:, None, None],
        "no mistake": lambda: (halves + halves).cpu().numpy(),
    }
    refused = []
    for name, mistake in mistakes.items():
        try:
            mistake()
        except (RuntimeError, TypeError):
            refused.append(name)
    return refused


def liberties(device):
    """A hundred logarithms of 3, and some fresh memory."""
    threes = torch.full((100,), 3.0, dtype=torch.float64, device=device)
    return threes.log().cpu().numpy(), threes.new_empty(3).cpu().numpy()


def one_step(device, sizes):
    n_persons = sizes.pop("n_persons")
    generator = np.random.default_rng(0)
    score = generator.integers(0, 8, n_persons)
    covariates = {"x": generator.normal(size=n_persons)}
    responses = answers(generator, np.tile(score[:, None] / 3 - 1, sizes.pop("n_items")))
    options = {"max_splits": 1, "memory_budget": 2**32, **sizes}
    result = ift.fit(responses, covariates, matching=score, device=device, **options)
    assert len(result.tests) == 1


def one_wave(device, n_items):
    generator = np.random.default_rng(0)
    score = generator.integers(0, 8, 600)
    responses = answers(generator, np.tile(score[:, None] / 3 - 1, n_items))
    options = {"stopping": "item", "max_depth": 1, "n_permutations": 100, "memory_budget": 2**32}
    result = ift.fit(responses, {"x": np.arange(600) % 2}, matching=score, device=device, **options)
    assert len(result.tests) == n_items
