"""The benchmark's inputs, each as the keywords of a call."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.study.assessment import simulate_assessment
from ift_torch.study.scenarios import EXAMPLE_SEED

Inputs = dict[str, Any]

ITEMS_PER_PERSON = 30  # in an adaptive test


def paper_example(n_categories: int = 2) -> Inputs:
    return _tables(ift.simulate("interaction", seed=EXAMPLE_SEED, n_categories=n_categories))


def small_test() -> Inputs:
    """1,200 persons, 20 items, two binary covariates, and the number x3."""
    return _tables(ift.simulate("interaction", 1200, seed=1))


def uniform_and_crossing() -> Inputs:
    """1,000 persons and 15 items, of which two have uniform DIF, and two have curves that cross."""
    simulated = ift.simulate(
        "interaction",
        1000,
        15,
        discrimination_shifts={item: lambda table: 1.2 * table["x1"] for item in (2, 3)},
    )
    return _tables(simulated)


def mixed_formats(n_persons: int) -> Inputs:
    options: dict[str, Any] = {"discrimination": (0.5, 2), "n_categories": [2, 2, 3, 4] * 10}
    return _tables(ift.simulate("binary", n_persons, 40, 0, **options))


def countries(n_countries: int, n_each: int, n_items: int) -> Inputs:
    """Each item's difficulty varies by country, with an SD of 0.25."""
    generator = np.random.default_rng(0)
    country = np.arange(n_countries).repeat(n_each)
    difficulties = generator.normal(size=n_items)
    by_country = difficulties + generator.normal(0, 0.25, (n_countries, n_items))
    log_odds = generator.normal(size=(len(country), 1)) - by_country[country]
    return {
        "responses": _answers(generator, log_odds),
        "covariates": {"country": pd.Categorical(country)},
    }


def countries_in_booklets(n_countries: int, n_each: int, n_items: int) -> Inputs:
    """The items are in ten blocks, of which each person sees two."""
    generator = np.random.default_rng(0)
    country = np.arange(n_countries).repeat(n_each)
    abilities = generator.normal(size=len(country)) + generator.normal(0, 0.5, n_countries)[country]
    booklet = generator.integers(0, 10, len(country))
    responses = np.full((n_items, len(country)), np.nan, dtype=np.float32)
    for item, of_item in enumerate(responses):
        block = 10 * item // n_items
        saw_item = np.flatnonzero((block - booklet) % 10 < 2)
        log_odds = abilities[saw_item] - generator.normal()
        of_item[saw_item] = generator.logistic(size=len(saw_item)) < log_odds
    return {"responses": responses.T, "covariates": {"country": pd.Categorical(country)}}


def weak_dif(n_persons: int) -> Inputs:
    """6 of 20 items differ by 0.05 logits: significant, but not so far as to need no draws."""
    generator = np.random.default_rng(0)
    covariate = generator.normal(size=n_persons)
    shifts = np.concatenate([[0.05, -0.05] * 3, np.zeros(14)])
    log_odds = generator.normal(size=(n_persons, 1)) - generator.normal(size=20)
    log_odds -= np.outer(covariate > 0, shifts)
    return {"responses": _answers(generator, log_odds), "covariates": {"x": covariate}}


def ratings(n_persons: int, n_items: int) -> Inputs:
    """Seven categories from a graded model. A fifth of the items are easier for the focal group."""
    generator = np.random.default_rng(0)
    is_focal = generator.random(n_persons) < 0.5
    shifts = 0.8 * np.outer(is_focal, np.arange(n_items) < n_items / 5)
    responses = _rated(generator, generator.normal(size=n_persons), shifts, np.linspace(-3, 3, 6))
    covariates = {"focal": is_focal, "age": generator.normal(size=n_persons)}
    return {"responses": responses, "covariates": covariates}


def questionnaire(
    n_persons: int, n_subscales: int, n_items: int
) -> tuple[Inputs, dict[str, list[str]]]:
    """Five categories, and the items of each subscale. The first of each has DIF."""
    generator = np.random.default_rng(0)
    is_focal = generator.random(n_persons) < 0.5
    shifts = 0.8 * np.outer(is_focal, np.arange(n_items) == 0)
    tables = {}
    for name in (f"trait{number}" for number in range(n_subscales)):
        table = _rated(generator, generator.normal(size=n_persons), shifts, np.linspace(-2, 2, 4))
        tables[name] = table.add_prefix(f"{name}_")
    inputs = {
        "responses": pd.concat(tables.values(), axis=1),
        "covariates": {"focal": is_focal, "age": generator.integers(18, 60, n_persons)},
    }
    return inputs, {name: list(table) for name, table in tables.items()}


def towns(n_items: int) -> Inputs:
    """A quiz without DIF, of 1,075 persons from 150 towns."""
    generator = np.random.default_rng(0)
    log_odds = 0.8 * generator.normal(size=(1075, 1)) - generator.normal(size=n_items)
    town = generator.integers(0, 150, 1075).astype(str)
    return {"responses": _answers(generator, log_odds), "covariates": {"town": town}}


def adaptive_test(n_persons: int, n_items: int) -> Inputs:
    """Each person gets 30 items of about their own ability, from a bank without DIF."""
    generator = np.random.default_rng(0)
    difficulties = np.sort(generator.normal(0, 1.2, n_items))
    responses = np.full((n_persons, n_items), np.nan, dtype=np.float32)
    for some in np.array_split(responses, 1 + n_persons // 2000):
        abilities = generator.normal(size=(len(some), 1))
        estimates = abilities + generator.normal(0, 0.4, abilities.shape)
        distances = np.abs(difficulties - estimates) + generator.exponential(0.7, some.shape)
        seen = np.argpartition(distances, ITEMS_PER_PERSON, axis=1)[:, :ITEMS_PER_PERSON]
        is_correct = generator.logistic(size=seen.shape) < abilities - difficulties[seen]
        np.put_along_axis(some, seen, is_correct, axis=1)
    covariates = {
        "sex": generator.integers(0, 2, n_persons),
        "age": generator.integers(18, 60, n_persons),
    }
    return {"responses": responses, "covariates": covariates}


def country(n_persons: int, n_items: int, n_replicates: int = 0, seed: int = 0) -> Inputs:
    """The shape of one country of TIMSS: items of mixed formats in 14 booklets, and schools."""
    simulated = simulate_assessment(n_persons, n_items, n_booklets=14, seed=seed)
    inputs = {
        "responses": simulated.points,
        "covariates": simulated.persons[["female", "books"]],
        "clusters": simulated.persons["school"],
    }
    if not n_replicates:
        return inputs
    replicates = ift.Replicates(simulated.fay_replicates().iloc[:, 1 : 1 + n_replicates], fay=0.5)
    return inputs | {"weights": simulated.persons["weight"], "replicates": replicates}


def small_groups(n_groups: int, n_items: int) -> Inputs:
    """Each is a sample of 1,000 persons from the paper's design with three covariates."""
    seeds = range(n_groups)
    return _by_group(
        [_tables(ift.simulate("three-covariates", 1000, n_items, seed=seed)) for seed in seeds]
    )


def many_countries(n_countries: int, n_persons: int, n_items: int) -> Inputs:
    return _by_group([country(n_persons, n_items, seed=seed) for seed in range(n_countries)])


def _by_group(samples: list[Inputs]) -> Inputs:
    inputs = {
        name: pd.concat([sample[name] for sample in samples], ignore_index=True)
        for name in samples[0]
    }
    sizes = [len(sample["responses"]) for sample in samples]
    return inputs | {"by": np.arange(len(samples)).repeat(sizes)}


def long_sample(
    n_persons: int,
    n_items: int = 60,
    n_covariates: int = 6,
    *,
    school_size: int = 0,
    n_categories: int = 2,
) -> Inputs:
    """Binary, ordinal and continuous covariates in turn. A sixth of the items have DIF."""

    def covariates(generator: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        makers = (
            lambda: generator.integers(0, 2, size),
            lambda: generator.integers(1, 7, size),
            lambda: generator.normal(size=size),
        )
        return {f"x{number}": makers[number % 3]() for number in range(n_covariates)}

    def shift_of(item: int) -> Callable[[pd.DataFrame], Any]:
        covariate = f"x{item % min(6, n_covariates)}"
        threshold = (0, 3, 0)[item % 3]
        return lambda table: (-1) ** item * 0.8 * (table[covariate] > threshold)

    simulated = ift.simulate(
        "custom",
        n_persons,
        n_items,
        covariates=covariates,
        difficulty_shifts={item: shift_of(item) for item in range(n_items // 6)},
        discrimination=(0.8, 1.2),
        n_categories=n_categories,
    )
    if not school_size:
        return _tables(simulated)
    return _tables(simulated) | {"clusters": np.arange(n_persons) // school_size}


def with_replicates(n_persons: int, n_replicates: int) -> Inputs:
    generator = np.random.default_rng(0)
    weights = generator.uniform(1, 9, n_persons)
    columns = weights[:, None] * generator.choice([0.5, 1.5], (n_persons, n_replicates))
    design = {"weights": weights, "replicates": ift.Replicates(columns, fay=0.5)}
    return long_sample(n_persons, 6, 2) | design


def write_csv(path: Path, n_persons: int) -> None:
    inputs = long_sample(n_persons)
    inputs["covariates"].round(4).join(inputs["responses"]).to_csv(path, index=False)


def write_spss(path: Path, n_persons: int, n_columns: int) -> None:
    import pyreadstat

    codes = np.random.default_rng(0).integers(1, 5, (n_persons, n_columns), dtype=np.int8)
    table = pd.DataFrame(codes).add_prefix("v")
    labels = {name: dict(enumerate(["never", "sometimes", "often", "always"], 1)) for name in table}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, row_compress=True)


def _tables(simulated: ift.Simulation) -> Inputs:
    return {"responses": simulated.responses, "covariates": simulated.covariates}


def _answers(generator: np.random.Generator, log_odds: np.ndarray) -> pd.DataFrame:
    is_correct = generator.logistic(size=log_odds.shape) < log_odds
    return pd.DataFrame(is_correct.astype(np.int8)).add_prefix("q")


def _rated(
    generator: np.random.Generator, traits: np.ndarray, shifts: np.ndarray, thresholds: np.ndarray
) -> pd.DataFrame:
    """Graded responses. `shifts` [persons, items] is the DIF, in logits."""
    n_items = shifts.shape[1]
    slopes = generator.uniform(0.8, 1.8, n_items)
    locations = generator.permutation(np.linspace(-1.5, 1.5, n_items))
    latent = slopes * (traits[:, None] - locations) + shifts + generator.logistic(size=shifts.shape)
    return pd.DataFrame(np.searchsorted(thresholds, latent)).add_prefix("q")
