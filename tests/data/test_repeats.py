import warnings

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

RESPONSES, COVARIATES = mixed_sample(400, 6, seed=0, gaps=True)
ROWS = np.random.default_rng(0).integers(0, 400, 400)


def bootstrap_warnings(responses, covariates, **options):
    with warnings.catch_warnings(action="ignore"):
        result = ift.fit(responses, covariates, max_splits=0, **options)
    return [text for text in result.warnings if "bootstrap" in text]


@pytest.mark.parametrize("as_given", [pd.DataFrame.copy, pd.DataFrame.to_numpy])
def test_a_bootstrap_sample_is_named_and_pointed_to_stability(as_given):
    (text,) = bootstrap_warnings(as_given(RESPONSES.iloc[ROWS]), COVARIATES.iloc[ROWS])
    assert text.startswith(f"{400 - len(set(ROWS))} of the 400 rows")
    assert "ift.stability" in text


def test_stacked_tables_share_their_index_but_no_persons():
    index = np.arange(400) % 200
    assert not bootstrap_warnings(RESPONSES.set_axis(index), COVARIATES.set_axis(index))


def test_only_clusters_that_hold_the_copies_together_settle_it():
    sample = (RESPONSES.iloc[ROWS], COVARIATES.iloc[ROWS])
    assert not bootstrap_warnings(*sample, clusters=ROWS // 10)
    assert bootstrap_warnings(*sample, clusters=np.arange(400) // 10)
