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


def two_groups(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {"group": generator.integers(0, 2, n)}


def large(seed: int, impact: float = 0.0) -> ift.Simulation:
    """8 of 40 items are 0.7 logits harder for one group, whose ability is lower by `impact`."""
    shifts: dict[int, Shift] = dict.fromkeys(range(8), lambda x: 0.7 * x["group"])
    return rasch(
        100_000, 40, seed, background, shifts, ability_shift=lambda x: -impact * x["group"]
    )


def small_subgroups(seed: int) -> ift.Simulation:
    """One item is harder for 3% of the persons, and one for a cell of two binary covariates."""
    shifts: dict[int, Shift] = {
        0: lambda x: 0.9 * (x["language"] == "rare"),
        1: lambda x: 0.8 * x["group"] * x["female"],
    }
    return rasch(100_000, 40, seed, background, shifts)


def schools(
    seed: int, effect: float = 0.0, spread: float = 0.5
) -> tuple[ift.Simulation, np.ndarray]:
    """35 schools of 43 pupils, and each pupil's school.

    The first item is `effect` harder in the private ones. All difficulties vary between the
    schools, with the standard deviation `spread`.
    """
    generator = np.random.default_rng([seed, 1])
    school = np.repeat(np.arange(35), 43)
    wobble = spread * generator.normal(size=(25, 35))

    def shift(item: int) -> Shift:
        return lambda x: wobble[item, school] + (item == 0) * effect * x["private"]

    private = (generator.permutation(35) < 17)[school].astype(int)
    shifts = {item: shift(item) for item in range(25)}
    return rasch(len(school), 25, seed, {"private": private}, shifts), school


def many_levels(seed: int) -> ift.Simulation:
    """Four items differ by 0.6 logits by gender. A region with 30 levels has no effect."""

    def covariates(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        return {
            "female": generator.integers(0, 2, n),
            "region": generator.choice([f"r{k}" for k in range(30)], n),
        }

    shifts: dict[int, Shift] = dict.fromkeys((0, 1), lambda x: 0.6 * x["female"])
    return rasch(
        1000, 20, seed, covariates, shifts | dict.fromkeys((2, 3), lambda x: -0.6 * x["female"])
    )


def booklets(seed: int, effect: float = 0.0, n_persons: int = 6000) -> ift.Simulation:
    """48 items in 5 overlapping booklets from easy to hard. One group mostly gets the hard ones."""
    shifts: dict[int, Shift] = {0: lambda x: effect * x["group"]}
    return _dealt_unevenly(rasch(n_persons, 48, seed, two_groups, shifts), seed)


def _dealt_unevenly(data: ift.Simulation, seed: int) -> ift.Simulation:
    """The items form six blocks from easy to hard, and a booklet is two neighbouring blocks."""
    n_persons, n_items = data.responses.shape
    generator = np.random.default_rng([seed, 1])
    shares = np.array([0.5, 0.25, 0.13, 0.08, 0.04])
    dealt = [generator.choice(5, n_persons, p=p) for p in (shares, shares[::-1])]
    booklet = np.where(data.covariates["group"] == 0, *dealt)[:, None]
    block = data.parameters["difficulty"].to_numpy().argsort().argsort() * 6 // n_items
    return replace(
        data, responses=data.responses.where((block == booklet) | (block == booklet + 1))
    )


MIXED_FORMATS = [2, 2, 3, 2, 4, 2, 3, 2, 5, 2]


def mixed_formats(seed: int, impact: float = 0.0) -> ift.Simulation:
    """1,000 persons and 20 items of 2 to 5 categories. Four differ by 0.5 logits per step."""
    shifts: dict[int, Shift] = dict.fromkeys((0, 4), lambda x: 0.5 * x["group"])
    shifts |= {1: lambda x: -0.5 * x["group"], 8: lambda x: -0.5 * x["group"]}
    return rasch(
        1000,
        20,
        seed,
        two_groups,
        shifts,
        n_categories=MIXED_FORMATS * 2,
        ability_shift=lambda x: -impact * x["group"],
    )


def mixed_booklets(seed: int) -> ift.Simulation:
    """6,000 persons and 60 such items, two of which have that DIF, dealt as in `booklets`."""
    shifts: dict[int, Shift] = {0: lambda x: 0.5 * x["group"], 2: lambda x: -0.5 * x["group"]}
    return _dealt_unevenly(
        rasch(6000, 60, seed, two_groups, shifts, n_categories=MIXED_FORMATS * 6), seed
    )


def graded_ratings(seed: int, impact: float = 0.0, outer_steps: float = 0.0) -> ift.Simulation:
    """15 ratings of four categories from Samejima's graded model, which the trees do not assume.

    For one group, the outer thresholds of the first two items lie `outer_steps` further out.
    """
    data = rasch(1000, 15, seed, two_groups, {}, ability_shift=lambda x: -impact * x["group"])
    generator = np.random.default_rng([seed, 1])
    group = data.covariates["group"].to_numpy()
    latent = 1.5 * (
        data.abilities.to_numpy()[:, None] - data.parameters["difficulty"].to_numpy() / 2
    )
    latent += generator.logistic(size=latent.shape)
    outer = 1.5 + outer_steps * np.outer(group, np.arange(15) < 2)
    ratings = pd.DataFrame(
        1 * (latent > -outer) + (latent > 0) + (latent > outer), columns=data.responses.columns
    )
    return replace(
        data,
        responses=ratings,
        truth=data.truth.assign(group=(np.arange(15) < 2) & bool(outer_steps)),
    )


def oversampled(
    seed: int, n_persons: int = 3000, share: float = 0.4
) -> tuple[ift.Simulation, np.ndarray]:
    """A sample with its weights. A tenth of the population, a stratum, makes up `share` of it.

    Half of that stratum, and few others, speak a minority language, which matters for no item. The
    first item is 0.9 logits harder for women in that stratum alone. The items are the same for
    every seed.
    """
    generator = np.random.default_rng([seed, 2])
    stratum = generator.random(n_persons) < share
    covariates = pd.DataFrame(
        {
            "female": generator.integers(0, 2, n_persons),
            "minority": generator.random(n_persons) < np.where(stratum, 0.5, 0.05),
        }
    )
    data = rasch(
        n_persons,
        20,
        seed,
        covariates,
        {0: lambda x: 0.9 * x["female"] * stratum},
        ability_shift=lambda _: -0.3 * stratum,
    )
    log_odds = data.abilities.to_numpy()[:, None] - np.r_[0, np.linspace(-1.5, 1.5, 19)]
    log_odds[:, 0] -= 0.9 * covariates["female"] * stratum
    responses = pd.DataFrame(
        1 * (generator.logistic(size=log_odds.shape) < log_odds), columns=data.responses.columns
    )
    return replace(data, responses=responses), np.where(stratum, 0.1 / share, 0.9 / (1 - share))


SINGLE_SEX_EFFECTS = np.r_[0.7, -0.7, np.zeros(18)]  # in logits


def single_sex_schools(seed: int, spread: float = 0.0) -> tuple[ift.Simulation, np.ndarray]:
    """60 schools of 12, of which 9 are mixed. Two of 20 items differ between girls and boys.

    Difficulties vary between the schools with the standard deviation `spread`.
    """
    generator = np.random.default_rng([seed, 1])
    school = np.repeat(np.arange(60), 12)
    wobble = spread * generator.normal(size=(20, 60))

    def shift(item: int) -> Shift:
        return lambda x: wobble[item, school] + SINGLE_SEX_EFFECTS[item] * x["girl"]

    girl = np.where(school < 51, school % 2, generator.integers(0, 2, len(school)))
    shifts = {item: shift(item) for item in range(20)}
    return rasch(len(school), 20, seed, {"girl": girl}, shifts), school


def long_test(seed: int, n_dif_items: int) -> ift.Simulation:
    """1,500 persons and 80 items. Those with DIF differ by 0.5 logits, half against each group."""
    shifts: dict[int, Shift] = dict.fromkeys(range(0, n_dif_items, 2), lambda x: 0.5 * x["group"])
    return rasch(
        1500,
        80,
        seed,
        two_groups,
        shifts | dict.fromkeys(range(1, n_dif_items, 2), lambda x: -0.5 * x["group"]),
    )
