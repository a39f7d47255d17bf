"""Data and comparisons that several tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
KINDS = ["udif", "dif", "nudif"]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared with the real data is absent")


def shared_table(name):
    return pd.read_csv(SHARED / "data" / name)


def answers(generator, log_odds):
    correct = (generator.random(log_odds.shape) < expit(log_odds)).astype(int)
    return pd.DataFrame(correct, columns=[f"q{j + 1}" for j in range(log_odds.shape[1])])


def mixed_sample(n_persons, n_items, seed, gaps=False):
    """Covariates of every scale. q1 is harder for men, more so for old ones, and q2 is steeper in the north."""
    generator = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {
            "gender": generator.choice(["female", "male"], n_persons),
            "age": generator.integers(20, 26, n_persons).astype(float),
            "region": generator.choice(["east", "north", "south", "west"], n_persons),
        }
    )
    log_odds = 1.3 * generator.normal(size=(n_persons, 1)) - np.linspace(-0.8, 0.8, n_items)
    log_odds[:, 0] -= (covariates["gender"] == "male") * (1.2 + 1.8 * (covariates["age"] > 22))
    log_odds[:, 1] *= np.where(covariates["region"] == "north", 3.5, 0.4)
    responses = answers(generator, log_odds)
    if gaps:
        covariates = covariates.mask(generator.random(covariates.shape) < 0.08)
        responses = responses.mask(generator.random(responses.shape) < 0.08)
    return responses, covariates


def assert_same_result(one, other, tolerance=1e-7):
    for table in ("tests", "leaves", "items"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), rtol=tolerance, atol=tolerance)
