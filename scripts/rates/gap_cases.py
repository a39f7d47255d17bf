"""How well `gaps` recovers a known gap in ability, under several kinds of DIF.

Half of the persons form a `group`, which is half an SD less able, and which all DIF is by. Their
`region` has no bearing on anything. The test has 20 items, with slopes from 0.7 to 1.8.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ift_torch as ift
from ift_torch.report.text.gaps import moved
from rates.cases import Case, Rates, among
from rates.review_designs import GUESSING, RATING_THRESHOLDS

TRUE_GAP = -0.5
N_ITEMS = 20
SIZES = {1000: 100, 5000: 60}  # persons, and data sets
PUPILS_PER_SCHOOL = 25
SHARE_BETWEEN_SCHOOLS = 0.2  # of the variance of ability
SCHOOL_BY_ITEM_SD = 0.2  # logits

Shifts = Callable[[np.random.Generator], np.ndarray]


def _none(_: np.random.Generator) -> np.ndarray:
    return np.zeros(N_ITEMS)


def _three(_: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(N_ITEMS) < 3, -0.8, 0)


def _three_and_small(generator: np.random.Generator) -> np.ndarray:
    return _three(generator) + generator.normal(0, 0.15, N_ITEMS)


def _heavy_tails(generator: np.random.Generator) -> np.ndarray:
    return 0.2 * generator.standard_t(2, N_ITEMS).clip(-10, 10)


def _flat(generator: np.random.Generator) -> np.ndarray:
    return generator.uniform(-0.5, 0.5, N_ITEMS)


def _six_of_all_sizes(generator: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(N_ITEMS) < 6, -generator.uniform(0.2, 1.2, N_ITEMS), 0)


def _five_too_small(_: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(N_ITEMS) < 5, -0.3, 0)


DESIGNS: dict[str, tuple[Shifts, dict[str, Any]]] = {
    "no DIF": (_none, {}),
    "no DIF, in schools": (_none, {"in_schools": True}),
    "3 items, one way": (_three, {}),
    "3 items, one way, in schools": (_three, {"in_schools": True}),
    "3 items, one way, 3PL": (_three, {"model": "3PL"}),
    "3 items, one way, ratings": (_three, {"model": "ratings"}),
    "3 items, and small DIF in all": (_three_and_small, {}),
    "3 items, and small DIF in all, in schools": (_three_and_small, {"in_schools": True}),
    "DIF in all, with heavy tails": (_heavy_tails, {}),
    "DIF in all, even from -0.5 to 0.5": (_flat, {}),
    "6 items of 0.2 to 1.2, one way": (_six_of_all_sizes, {}),
    "5 items of 0.3, one way": (_five_too_small, {}),
}


def gap_cases() -> list[Case]:
    return [
        Case(name, f"{n_persons:,}", n_data_sets, partial(_rates, n_persons, shifts, **settings))
        for n_persons, n_data_sets in reversed(SIZES.items())
        for name, (shifts, settings) in DESIGNS.items()
    ]


def _rates(n_persons: int, shifts: Shifts, seed: int, **settings: Any) -> Rates:
    responses, covariates, design = _simulated(n_persons, shifts, seed, **settings)
    result = ift.review(responses, covariates, reference={"group": 0}, seed=seed, **design)
    gap = result._record.consequences.gaps[0]
    is_called_significant = bool(moved([gap]))
    return {
        "Bias as scored": gap.as_scored - TRUE_GAP,
        "Bias after splitting": gap.split - TRUE_GAP,
        "Covered as scored": abs(gap.as_scored - TRUE_GAP) <= gap.margin(gap.std_error),
        "Covered after splitting": abs(gap.split - TRUE_GAP) <= gap.margin(gap.split_std_error),
        "Change significant": is_called_significant,
        "The same, given a flag": among(bool(result.dif_items), is_called_significant),
    }


def _simulated(
    n_persons: int, shifts: Shifts, seed: int, *, in_schools: bool = False, model: str = "2PL"
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """The responses, the covariates, and the keywords for the sampling design."""
    generator = np.random.default_rng([seed, n_persons])
    group = generator.integers(0, 2, n_persons)
    abilities = generator.normal(size=n_persons)
    by_school = np.zeros((n_persons, N_ITEMS))
    design = {}
    if in_schools:
        # The schools differ in ability, in their share of the group, in weight, and item by item.
        school = np.arange(n_persons) // PUPILS_PER_SCHOOL
        n_schools = school[-1] + 1
        group = 1 * (generator.random(n_persons) < generator.beta(2, 2, n_schools)[school])
        abilities *= np.sqrt(1 - SHARE_BETWEEN_SCHOOLS)
        abilities += generator.normal(0, np.sqrt(SHARE_BETWEEN_SCHOOLS), n_schools)[school]
        by_school = generator.normal(0, SCHOOL_BY_ITEM_SD, (n_schools, N_ITEMS))[school]
        design = {"clusters": school, "weights": generator.lognormal(0, 0.4, n_schools)[school]}
    abilities += TRUE_GAP * (group - 0.5)

    slopes = generator.uniform(0.7, 1.8, N_ITEMS)
    difficulties = generator.uniform(-1.5, 1.5, N_ITEMS)
    log_odds = slopes * (abilities[:, None] - difficulties) + by_school
    log_odds += np.outer(group, shifts(generator))
    if model == "ratings":
        points = np.digitize(log_odds + generator.logistic(size=log_odds.shape), RATING_THRESHOLDS)
    else:
        guessing = GUESSING if model == "3PL" else 0
        chances = guessing + (1 - guessing) * expit(log_odds)
        points = 1 * (generator.random(log_odds.shape) < chances)
    covariates = pd.DataFrame({"group": group, "region": generator.integers(0, 2, n_persons)})
    return pd.DataFrame(points).add_prefix("q"), covariates, design
