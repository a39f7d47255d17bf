"""Whole fits of odd designs never crash, and the memory budget never changes a p-value.

Set IFT_TORCH_EXAMPLES to a few thousand for a long search, which then takes a new seed each time.
"""

import os
from contextlib import suppress

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ift_torch as ift
from tests.helpers import MODELS, ratings

LONG_SEARCH = int(os.environ.get("IFT_TORCH_EXAMPLES", "0"))

# A block holds a power of two of draws, so the last block is at its edge sizes around those.
DRAWS = [2**power + offset for power in range(6, 12) for offset in (-2, -1, 0, 1)]
COVARIATES = ["binary", "ordered", "number", "few levels", "many levels", "of the school", "mixed"]


def covariate(generator, scale, school):
    n_persons = len(school)
    if scale == "binary":
        return generator.integers(0, 2, n_persons)
    if scale == "ordered":
        return generator.integers(0, 5, n_persons)
    if scale == "number":
        return generator.normal(size=n_persons)
    if scale == "few levels":
        return generator.choice(list("abcd"), n_persons, p=[0.5, 0.3, 0.17, 0.03])
    if scale == "many levels":
        return generator.choice(list("abcdefghijklm"), n_persons)
    if scale == "of the school":
        return school % 3
    return np.where(school % 3 > 0, school % 2, generator.integers(0, 2, n_persons))


@st.composite
def designs(draw):
    """The keywords of a call of `fit`."""
    generator = np.random.default_rng(draw(st.integers(0, 2**16)))
    n_persons = draw(st.sampled_from([2, 3, 5, 9, 17, 40, 130, 600]))
    n_items = draw(st.integers(2, 5))
    n_categories = draw(st.sampled_from([(2,), (3,), (2, 5)]))
    school = generator.integers(0, draw(st.sampled_from([1, 2, 12, 45])), n_persons)
    scales = draw(st.lists(st.sampled_from(COVARIATES), min_size=1, max_size=2, unique=True))
    covariates = pd.DataFrame({scale: covariate(generator, scale, school) for scale in scales})

    log_odds = generator.normal(size=(n_persons, 1)) - generator.normal(size=n_items)
    log_odds[:, 0] += draw(st.sampled_from([0, 1, 5])) * (covariates.iloc[:, 0].factorize()[0] % 2)
    responses = ratings(generator, log_odds, n_categories)
    if draw(st.booleans()):
        responses = responses.mask(generator.random(responses.shape) < 0.15)
    if draw(st.booleans()):
        covariates = covariates.mask(generator.random(covariates.shape) < 0.15)

    return {
        "responses": responses,
        "covariates": covariates,
        "scale": (0, 4),
        "n_permutations": draw(st.sampled_from(DRAWS)),
        "clusters": school if draw(st.booleans()) else None,
        "weights": generator.gamma(2, size=n_persons) if draw(st.booleans()) else None,
        "min_leaf": draw(st.sampled_from([1, 1, 4, 20])),
        "early_stop": draw(st.booleans()),
        "stopping": draw(st.sampled_from(["global", "item"])),
        "purify": draw(st.booleans()),
        "max_depth": draw(st.integers(1, 2)),
        **draw(st.sampled_from(MODELS)),
    }


def outcomes(design, memory_budget):
    """The tests' outcomes, or None if the input is refused."""
    with suppress(ift.InputError):
        tests = ift.fit(**design, memory_budget=memory_budget).tests
        return tests[["item", "variable", "p_value", "n_draws", "accepted"]].to_numpy().tolist()
    return None


@settings(
    max_examples=LONG_SEARCH or 40,
    derandomize=not LONG_SEARCH,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(design=designs(), memory_budget=st.sampled_from([3 * 10**5, 10**6, 10**7, 2**32]))
def test_any_design_runs_and_has_the_same_p_values_at_every_budget(design, memory_budget):
    assert outcomes(design, memory_budget) == outcomes(design, None)
