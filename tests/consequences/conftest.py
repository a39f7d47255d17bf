import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import ratings

QUICK = {"n_permutations": 300, "min_leaf": 50, "stopping": "item", "min_effect": 1.5}
QUICK |= {"purify": True, "early_stop": True, "score_model": "irt", "consequences": True}


def unfair_test(n_persons=1200, n_items=10, seed=0, n_categories=(2,), dif=1.3):
    """Boys are 0.4 SD less able than girls, and q1 and q2 are harder for them beyond that."""
    generator = np.random.default_rng(seed)
    is_boy = generator.random(n_persons) < 0.45
    covariates = pd.DataFrame(
        {"sex": np.where(is_boy, "boy", "girl"), "age": generator.uniform(10, 14, n_persons)}
    )
    abilities = generator.normal(size=n_persons) - 0.4 * is_boy
    log_odds = np.outer(abilities, np.linspace(1.6, 1, n_items)) - np.linspace(-1, 1, n_items)
    log_odds[:, :2] -= dif * is_boy[:, None]
    return ratings(generator, log_odds, n_categories), covariates


@pytest.fixture(scope="session")
def unfair():
    return unfair_test()


@pytest.fixture(scope="session")
def reviewed(unfair):
    result = ift.review(*unfair)
    assert result.dif_items == ["q1", "q2"]
    return result
