"""What `test_devices.py` runs in the process that has the stand-in device."""

import warnings
from functools import cache

import numpy as np
import torch

import ift_torch as ift
from tests.engine import device_cases, stand_in
from tests.helpers import answers

register = cache(stand_in.register)


def on_stand_in(check, *arguments):
    """The check's value, and the device's counts."""
    register()
    warnings.simplefilter("ignore", ift.IftWarning)
    checks = {
        "refusals": refusals,
        "one_step": one_step,
        "fits": device_cases.check_fits,
        "tables": device_cases.check_tables,
        "one_wave": one_wave,
    }
    with stand_in.StandIn() as mode:
        return checks[check](stand_in.NAME, *arguments), mode.counts


def refusals(device):
    halves, places = (
        torch.full((2,), 0.5, device=device),
        torch.zeros(2, dtype=torch.long, device=device),
    )
    mistakes = {
        "mixed devices": lambda: halves + torch.ones(2),
        "numpy": halves.numpy,
        "fractions": lambda: halves.index_add(0, places, halves),
        "integer product": lambda: places[None] @ places[:, None],
        "no mistake": lambda: (halves + halves).cpu().numpy(),
    }
    refused = []
    for name, mistake in mistakes.items():
        try:
            mistake()
        except (RuntimeError, TypeError):
            refused.append(name)
    return refused


def one_step(device, sizes):
    n_persons, n_items, generator = (
        sizes.pop("n_persons"),
        sizes.pop("n_items"),
        np.random.default_rng(0),
    )
    score, x = generator.integers(0, 8, n_persons), generator.normal(size=n_persons)
    responses = answers(generator, np.tile(score[:, None] / 3 - 1, n_items))
    result = ift.fit(
        responses,
        {"x": x},
        matching=score,
        max_splits=1,
        device=device,
        memory_budget=2**32,
        **sizes,
    )
    assert len(result.tests) == 1


def one_wave(device, n_items):
    generator = np.random.default_rng(0)
    score = generator.integers(0, 8, 600)
    responses = answers(generator, np.tile(score[:, None] / 3 - 1, n_items))
    options = {"stopping": "item", "max_depth": 1, "n_permutations": 100, "memory_budget": 2**32}
    assert (
        len(
            ift.fit(
                responses, {"x": np.arange(600) % 2}, matching=score, device=device, **options
            ).tests
        )
        == n_items
    )
