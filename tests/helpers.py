"""Data and comparisons that several tests share."""

import json
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
KINDS = ["udif", "dif", "nudif"]
MODELS = [{"kind": kind} for kind in KINDS] + [{"steps": "free"}]
FORMATS = (4, 3, 2, 5)
DECLARED = {"scale": (0, 4)}  # tiny samples are too small to tell points from codes
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the folder ../shared with the real data is absent"
)


def without_source(text):
    """A saved result, less what tells the command line's from Python's."""
    document = json.loads(text)
    for saved in document.get("groups", [document]):
        del saved["model"]["provenance"], saved["checksum"]
    return document


def shared_table(name):
    return pd.read_csv(SHARED / "data" / name)


def answers(generator, log_odds):
    correct = (generator.random(log_odds.shape) < expit(log_odds)).astype(int)
    return pd.DataFrame(correct, columns=[f"q{j + 1}" for j in range(log_odds.shape[1])])


def ratings(generator, log_odds, n_categories):
    """Points from a partial-credit model. The items take the numbers of categories in turn."""
    columns = {}
    for j, k in zip(range(log_odds.shape[1]), cycle(n_categories)):
        adjacent = log_odds[:, j, None] - np.linspace(-1, 1, k + 1)[1:-1]
        p = softmax(np.pad(adjacent.cumsum(axis=1), ((0, 0), (1, 0))), axis=1)
        columns[f"q{j + 1}"] = (generator.random((len(p), 1)) > p.cumsum(axis=1)[:, :-1]).sum(
            axis=1
        )
    return pd.DataFrame(columns)


def mixed_sample(n_persons, n_items, seed, gaps=False, n_categories=None):
    """Covariates of every scale, and two items with DIF.

    q1 is harder for men, more so for old ones, and q2 is steeper in the north.
    """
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
    responses = (
        ratings(generator, 0.7 * log_odds, n_categories)
        if n_categories
        else answers(generator, log_odds)
    )
    if gaps:
        covariates = covariates.mask(generator.random(covariates.shape) < 0.08)
        responses = responses.mask(generator.random(responses.shape) < 0.08)
    return responses, covariates


def assert_same_result(one, other, tolerance=1e-7, ignore=None):
    for table in ("tests", "leaves", "items", "effects"):
        frames = (
            getattr(each, table).drop(columns=ignore or [], errors="ignore")
            for each in (one, other)
        )
        pd.testing.assert_frame_equal(*frames, rtol=tolerance, atol=tolerance)
