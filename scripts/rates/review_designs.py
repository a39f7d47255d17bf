"""Tests with uniform and crossing DIF, whose true gaps are known for any split.

Half of the persons form a `group`, which is what all DIF is by. Their `age` has ten values, and
`region` has two. Slopes lie between 0.7 and 1.8, and difficulties between -1.5 and 1.5.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from rates.cases import DELTA_PER_LOGIT

MODELS = ("2PL", "3PL", "ratings")
GUESSING = 0.2
RATING_THRESHOLDS = (-1.5, -0.5, 0.5, 1.5)


class Size(NamedTuple):
    n_persons: int
    n_items: int

    def __str__(self) -> str:
        return f"{self.n_persons:,} x {self.n_items}"

    @property
    def n_with_dif(self) -> int:
        """15% of the items, rounded up."""
        return -(-3 * self.n_items // 20)


class Data(NamedTuple):
    """For the group, an item's log-odds are higher by `shift + tilt x ability`."""

    responses: pd.DataFrame
    covariates: pd.DataFrame
    abilities: np.ndarray
    shifts: np.ndarray
    tilts: np.ndarray

    @property
    def has_dif(self) -> np.ndarray:
        return (self.shifts != 0) | (self.tilts != 0)

    def true_effect(self, item: int, on_left: np.ndarray, on_right: np.ndarray) -> float:
        """In delta units, between two sets of persons of the same true ability."""
        group = self.covariates["group"].to_numpy()
        excess_of_group = group[on_left].mean() - group[on_right].mean()
        gaps = self.shifts[item] + self.tilts[item] * self.abilities[on_left | on_right]
        return float(DELTA_PER_LOGIT * np.abs(excess_of_group * gaps).mean())


def without_dif(size: Size, model: str, gap: float, seed: int) -> Data:
    nothing = np.zeros(size.n_items)
    return _simulated(np.random.default_rng(seed), size, nothing, nothing, model=model, gap=gap)


def uniform(size: Size, seed: int) -> Data:
    """Some items are 0.7 logits harder or easier for the group."""
    shifts = np.zeros(size.n_items)
    shifts[: size.n_with_dif] = 0.7 * (-1) ** np.arange(size.n_with_dif)
    return _simulated(np.random.default_rng(seed), size, shifts, np.zeros(size.n_items))


def crossing(size: Size, seed: int) -> Data:
    """Some items have slopes of 1.8 against 0.8, and their curves cross at the mean ability."""
    tilts = np.zeros(size.n_items)
    tilts[: size.n_with_dif] = (-1) ** np.arange(size.n_with_dif)
    return _simulated(np.random.default_rng(seed), size, np.zeros(size.n_items), tilts)


def mixed(size: Size, seed: int) -> Data:
    """A fifth of the items are shifted and a tenth are tilted, each by a random amount."""
    generator = np.random.default_rng(seed)
    kind = generator.choice(3, size.n_items, p=[0.7, 0.2, 0.1])
    shifts = np.where(kind == 1, generator.normal(0, 0.55, size.n_items), 0)
    tilts = np.where(kind == 2, generator.uniform(-1.1, 1.1, size.n_items), 0)
    return _simulated(generator, size, shifts, tilts)


def with_a_proxy(size: Size, seed: int, *, is_number: bool) -> Data:
    """The uniform design, but the `group` is known only beside a `proxy` that correlates 0.8.

    As numbers, both are normal, and the DIF is for those over the mean of the true one.
    """
    data = uniform(size, seed)
    generator = np.random.default_rng([seed, 1])
    group = data.covariates["group"].to_numpy()
    if is_number:
        true = np.abs(generator.normal(size=len(group))) * (2 * group - 1)
        proxy = 0.8 * true + 0.6 * generator.normal(size=len(group))
    else:
        true = group
        proxy = group ^ (generator.random(len(group)) < 0.1)
    return data._replace(covariates=pd.DataFrame({"group": true, "proxy": proxy}))


def _simulated(
    generator: np.random.Generator,
    size: Size,
    shifts: np.ndarray,
    tilts: np.ndarray,
    model: str = "2PL",
    gap: float = 0,
) -> Data:
    n_persons, n_items = size
    covariates = pd.DataFrame(
        {
            "group": generator.integers(0, 2, n_persons),
            "age": generator.integers(20, 30, n_persons),
            "region": generator.integers(0, 2, n_persons),
        }
    )
    group = covariates[["group"]].to_numpy()
    abilities = generator.normal(size=(n_persons, 1)) - gap * (group - 0.5)
    # A tilted item has the slope 1.3 midway between the groups, and the difficulty 0.
    slopes = np.where(tilts == 0, generator.uniform(0.7, 1.8, n_items), 1.3)
    difficulties = np.where(tilts == 0, generator.uniform(-1.5, 1.5, n_items), 0)
    log_odds = slopes * (abilities - difficulties) + (group - 0.5) * (shifts + tilts * abilities)

    if model == "ratings":
        # This is Samejima's graded model, which is not the one that is calibrated.
        points = np.digitize(log_odds + generator.logistic(size=log_odds.shape), RATING_THRESHOLDS)
    else:
        guessing = GUESSING if model == "3PL" else 0
        points = 1 * (
            generator.random(log_odds.shape) < guessing + (1 - guessing) * expit(log_odds)
        )
    responses = pd.DataFrame(points).add_prefix("q")
    return Data(responses, covariates, abilities[:, 0], shifts, tilts)
