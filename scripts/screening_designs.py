"""Simulated assessments in which the paper's procedure needs help. The tests use them too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift

Shift = Callable[[pd.DataFrame], Any]


def rasch(
    n_persons: int, n_items: int, seed: int, covariates: Any, shifts: dict[int, Shift], **more: Any
) -> ift.Simulation:
    """All discriminations are 1, so that a shift of difficulty is in logits."""
    return ift.simulate(
        "custom",
        n_persons,
        n_items,
        seed=seed,
        covariates=covariates,
        difficulty_shifts=shifts,
        discrimination=(1, 1),
        **more,
    )


def background(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {
        "group": generator.integers(0, 2, n),
        "female": generator.integers(0, 2, n),
        "language": generator.choice(["a", "b", "c", "rare"], n, p=[0.5, 0.3, 0.17, 0.03]),
        "age": generator.normal(size=n),
    }


def large(seed: int, impact: float = 0.0) -> ift.Simulation:
    """8 of 40 items are 0.7 logits harder for one group, whose mean ability is lower by `impact`."""
    shifts: dict[int, Shift] = dict.fromkeys(range(8), lambda x: 0.7 * x["group"])
    return rasch(100_000, 40, seed, background, shifts, ability_shift=lambda x: -impact * x["group"])


def small_subgroups(seed: int) -> ift.Simulation:
    """One item is harder for 3% of the persons, and one for a cell of two binary covariates."""
    shifts: dict[int, Shift] = {
        0: lambda x: 0.9 * (x["language"] == "rare"),
        1: lambda x: 0.8 * x["group"] * x["female"],
    }
    return rasch(100_000, 40, seed, background, shifts)


def schools(seed: int, effect: float = 0.0, spread: float = 0.5) -> tuple[ift.Simulation, np.ndarray]:
    """35 schools of 43 pupils, and each pupil's school. The first item is `effect` harder in private ones."""
    generator, school = np.random.default_rng([seed, 1]), np.repeat(np.arange(35), 43)
    wobble = spread * generator.normal(size=(25, 35))

    def shift(item: int) -> Shift:
        return lambda x: wobble[item, school] + (item == 0) * effect * x["private"]

    private = (generator.permutation(35) < 17)[school].astype(int)
    return rasch(len(school), 25, seed, {"private": private}, {item: shift(item) for item in range(25)}), school


def many_levels(seed: int) -> ift.Simulation:
    """Four items differ by 0.6 logits between the genders, and a region with 30 levels has no effect."""

    def covariates(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        return {"female": generator.integers(0, 2, n), "region": generator.choice([f"r{k}" for k in range(30)], n)}

    shifts: dict[int, Shift] = dict.fromkeys((0, 1), lambda x: 0.6 * x["female"])
    return rasch(1000, 20, seed, covariates, shifts | dict.fromkeys((2, 3), lambda x: -0.6 * x["female"]))


def booklets(seed: int, effect: float = 0.0, n_persons: int = 6000) -> ift.Simulation:
    """48 items in 5 overlapping booklets from easy to hard. One group mostly gets the hard ones."""
    shifts: dict[int, Shift] = {0: lambda x: effect * x["group"]}
    data = rasch(n_persons, 48, seed, lambda generator, n: {"group": generator.integers(0, 2, n)}, shifts)
    generator, shares = np.random.default_rng([seed, 1]), np.array([0.5, 0.25, 0.13, 0.08, 0.04])
    dealt = [generator.choice(5, n_persons, p=p) for p in (shares, shares[::-1])]
    booklet = np.where(data.covariates["group"] == 0, *dealt)[:, None]
    block = data.parameters["difficulty"].to_numpy().argsort().argsort() // 8
    return replace(data, responses=data.responses.where((block == booklet) | (block == booklet + 1)))
