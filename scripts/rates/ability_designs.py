"""Tests whose items differ in slope, taken by 20,000 persons of whom a quarter form a group.

That group is `gap` SDs less able, and finds the first four items `effect` harder or easier.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift


def complete(
    seed: int,
    gap: float = 0,
    effect: float = 0,
    *,
    n_items: int,
    n_persons: int = 20_000,
    **more: Any,
) -> ift.Simulation:
    def shift(sign: int) -> Callable[[pd.DataFrame], Any]:
        return lambda x: sign * effect * x["group"]

    return ift.simulate(
        "custom",
        n_persons,
        n_items,
        seed=seed,
        covariates=lambda generator, n: {"group": 1 * (generator.random(n) < 0.25)},
        ability_shift=lambda x: -gap * x["group"],
        difficulty_shifts={item: shift((-1) ** item) for item in range(4)},
        discrimination=(0.5, 2.0),
        **more,
    )


def graded(seed: int, gap: float = 0, effect: float = 0) -> ift.Simulation:
    """Five categories from Samejima's graded model, which is not the one that is calibrated."""
    data = complete(seed, gap, effect, n_items=12)
    generator = np.random.default_rng([seed, 1])
    shifts = effect * np.outer(data.covariates["group"], np.r_[1, -1, 1, -1, np.zeros(8)])
    distance = (
        data.abilities.to_numpy()[:, None] - data.parameters["difficulty"].to_numpy() / 2 - shifts
    )
    latent = (
        distance
        + generator.logistic(size=distance.shape) / data.parameters["discrimination"].to_numpy()
    )
    return replace(
        data,
        responses=pd.DataFrame(
            np.digitize(latent, [-1.5, -0.5, 0.5, 1.5]), columns=data.responses.columns
        ),
    )


def booklets(seed: int, gap: float = 0, effect: float = 0) -> ift.Simulation:
    """Five overlapping booklets from easy to hard. The group mostly gets the easy ones."""
    data = complete(seed, gap, effect, n_items=48)
    generator = np.random.default_rng([seed, 1])
    shares = np.array([0.5, 0.25, 0.13, 0.08, 0.04])
    dealt = [generator.choice(5, len(data.responses), p=p) for p in (shares, shares[::-1])]
    booklet = np.where(data.covariates["group"] == 1, *dealt)[:, None]
    block = data.parameters["difficulty"].to_numpy().argsort().argsort() // 8
    return replace(
        data, responses=data.responses.where((block == booklet) | (block == booklet + 1))
    )


def two_stages(seed: int, gap: float = 0, effect: float = 0) -> ift.Simulation:
    """The 16 middling items route each person to the 16 easiest or the 16 hardest."""
    data = complete(seed, gap, effect, n_items=48)
    module = data.parameters["difficulty"].to_numpy().argsort().argsort() // 16
    did_well = data.responses.loc[:, module == 1].sum(axis=1).to_numpy() > 8
    return replace(
        data, responses=data.responses.where((module == 1) | (module == 2 * did_well[:, None]))
    )


DESIGNS: dict[str, Callable[..., ift.Simulation]] = {
    "2PL, 20 items": partial(complete, n_items=20),
    "3PL, 40 items": partial(complete, n_items=40, guessing=(0.1, 0.3)),
    "Graded ratings, 12 items": graded,
    "2PL, 48 items, booklets dealt by group": booklets,
    "2PL, 48 items, two stages": two_stages,
    "3PL, 12 items": partial(complete, n_items=12, guessing=(0.1, 0.3)),
}
