"""Tests without DIF on which the plain sum, or the plain calibration, is the wrong score."""

from dataclasses import replace

import numpy as np
import pandas as pd

import ift_torch as ift
from rates.screening_designs import two_groups

SLOPES = (0.8, 1.8)
ITEM_NAMES = [f"q{number:02}" for number in range(1, 25)]
SUBSCALES = {"first": ITEM_NAMES[::3] + ITEM_NAMES[1::3], "second": ITEM_NAMES[2::3]}


def two_traits(
    seed: int, correlation: float, gap: float = 0.6, n_categories: int = 2, n_persons: int = 3000
) -> ift.Simulation:
    """Every third of 24 items measures a second trait, on which one group is `gap` SDs lower."""
    data = ift.simulate("custom", n_persons, 24, seed=seed, covariates=two_groups)
    generator = np.random.default_rng([seed, 1])
    first = data.abilities.to_numpy()
    second = correlation * first + np.sqrt(1 - correlation**2) * generator.normal(size=n_persons)
    second -= gap * data.covariates["group"].to_numpy()
    is_second = np.isin(ITEM_NAMES, SUBSCALES["second"])
    abilities = np.where(is_second, second[:, None], first[:, None])

    slopes = generator.uniform(*SLOPES, 24)
    latent = slopes * (abilities - 0.7 * data.parameters["difficulty"].to_numpy())
    latent += generator.logistic(size=latent.shape)
    cuts = 1.2 * (np.arange(1, n_categories) - n_categories / 2)
    return replace(data, responses=pd.DataFrame(np.digitize(latent, cuts), columns=ITEM_NAMES))


def speeded(seed: int, n_persons: int = 3000) -> ift.Simulation:
    """30 items, of which one group reaches about four fewer. The others are scored 0."""
    data = ift.simulate(
        "custom", n_persons, 30, seed=seed, covariates=two_groups, discrimination=SLOPES
    )
    generator = np.random.default_rng([seed, 1])
    n_reached = generator.normal(31 - 5 * data.covariates["group"].to_numpy(), 5)
    return replace(data, responses=data.responses.where(np.arange(30) < n_reached[:, None], 0))


def forms_by_grade(seed: int, gap: float, n_grades: int = 2) -> ift.Simulation:
    """Grades of 2,000 pupils, `gap` SDs apart. Each takes 18 items, and shares 6 with the next.

    Only those link items can be compared between grades, so the truth lists no others.
    """
    n_items = 12 * n_grades + 6
    grade = np.arange(2000 * n_grades) % n_grades
    data = ift.simulate("custom", len(grade), n_items, seed=seed, covariates={"grade": grade})
    generator = np.random.default_rng([seed, 1])
    abilities = data.abilities.to_numpy() + gap * (grade - grade.mean())
    reach = 1 + gap * (n_grades - 1) / 2
    distances = abilities[:, None] - np.linspace(-reach, reach, n_items)
    log_odds = generator.uniform(*SLOPES, n_items) * distances
    solves = generator.logistic(size=log_odds.shape) < log_odds

    place_in_form = np.arange(n_items) - 12 * grade[:, None]
    is_seen = (place_in_form >= 0) & (place_in_form < 18)
    responses = pd.DataFrame(np.where(is_seen, solves, np.nan), columns=data.responses.columns)
    is_link = is_seen.mean(axis=0) > 1.5 / n_grades
    return replace(data, responses=responses, truth=data.truth[is_link])
