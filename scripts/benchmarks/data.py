"""The benchmark's inputs, each as the keywords of a call."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.cli.demo import DEMO_SEED
from ift_torch.study.assessment import simulate_assessment

Inputs = dict[str, Any]


def paper_example(n_categories: int = 2) -> Inputs:
    data = ift.simulate("interaction", seed=DEMO_SEED, n_categories=n_categories)
    return {"responses": data.responses, "covariates": data.covariates}


def million_draws() -> Inputs:
    """Three tests."""
    data = ift.simulate("interaction", 1200, seed=1)
    return {
        "responses": data.responses,
        "covariates": data.covariates,
        "max_splits": 3,
        "n_permutations": 10**6,
    }


def from_file(path: str, items: list[str], covariates: list[str], clusters: str | None) -> Inputs:
    table = ift.read_table(path)
    return {"responses": table[items], "covariates": table[covariates]} | (
        {"clusters": table[clusters]} if clusters else {}
    )


def countries(n_each: int = 2000) -> Inputs:
    """40 countries and 30 items. Each item's difficulty varies by country, with an SD of 0.25."""
    generator, country = np.random.default_rng(0), np.arange(40).repeat(n_each)
    difficulties = generator.normal(size=30) + generator.normal(0, 0.25, (40, 30))
    log_odds = generator.normal(size=(len(country), 1)) - difficulties[country]
    responses = (generator.logistic(size=log_odds.shape) < log_odds).astype(np.int8)
    return {"responses": responses, "covariates": {"country": pd.Categorical(country)}}


def weak_dif(n_persons: int) -> Inputs:
    """6 of 20 items differ by 0.05 logits: significant, but not so far as to need no draws."""
    generator = np.random.default_rng(0)
    x, shifts = generator.normal(size=n_persons), np.r_[[0.05, -0.05] * 3, np.zeros(14)]
    log_odds = (
        generator.normal(size=(n_persons, 1)) - generator.normal(size=20) - np.outer(x > 0, shifts)
    )
    return {
        "responses": (generator.logistic(size=log_odds.shape) < log_odds).astype(np.int8),
        "covariates": {"x": x},
    }


def country(n_persons: int = 4680, *, n_replicates: int = 0) -> Inputs:
    """The shape of one country of TIMSS: 174 items of mixed formats in 14 booklets, and 156 schools."""
    data = simulate_assessment(n_persons, 174, n_booklets=14)
    inputs = {
        "responses": data.points,
        "covariates": data.persons[["female", "books"]],
        "clusters": data.persons["school"],
    }
    if not n_replicates:
        return inputs
    replicates = ift.Replicates(data.fay_replicates().iloc[:, 1 : 1 + n_replicates], fay=0.5)
    return inputs | {"weights": data.persons["weight"], "replicates": replicates}


def long_sample(
    n_persons: int,
    n_items: int = 60,
    n_covariates: int = 6,
    *,
    school_size: int = 0,
    n_categories: int = 2,
) -> Inputs:
    """Binary, ordinal and continuous covariates in turn. Every sixth item has DIF, on all three kinds."""

    def covariates(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        draws = (
            lambda: generator.integers(0, 2, n),
            lambda: generator.integers(1, 7, n),
            lambda: generator.normal(size=n),
        )
        return {f"x{j}": draws[j % 3]() for j in range(n_covariates)}

    def shift(item: int) -> Callable[[pd.DataFrame], Any]:
        return lambda x: (
            (-1) ** item * 0.8 * (x[f"x{item % min(6, n_covariates)}"] > (0, 3, 0)[item % 3])
        )

    shifts = {item: shift(item) for item in range(n_items // 6)}
    options: dict[str, Any] = {
        "difficulty_shifts": shifts,
        "discrimination": (0.8, 1.2),
        "n_categories": n_categories,
    }
    data = ift.simulate("custom", n_persons, n_items, covariates=covariates, **options)
    schools = {"clusters": np.arange(n_persons) // school_size} if school_size else {}
    return {"responses": data.responses, "covariates": data.covariates, **schools}


def with_replicates(n_persons: int, n_replicates: int) -> Inputs:
    generator = np.random.default_rng(0)
    inputs, weights = long_sample(n_persons, 6, 2), generator.uniform(1, 9, n_persons)
    columns = weights[:, None] * generator.choice([0.5, 1.5], (n_persons, n_replicates))
    return inputs | {"weights": weights, "replicates": ift.Replicates(columns, fay=0.5)}


def write_csv(path: Path, n_persons: int) -> None:
    inputs = long_sample(n_persons)
    inputs["covariates"].round(4).join(inputs["responses"]).to_csv(path, index=False)


def write_spss(path: Path, n_persons: int, n_columns: int) -> None:
    import pyreadstat

    table = pd.DataFrame(
        np.random.default_rng(0).integers(1, 5, (n_persons, n_columns), dtype=np.int8)
    ).add_prefix("v")
    labels = {name: dict(enumerate(["never", "sometimes", "often", "always"], 1)) for name in table}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, row_compress=True)
