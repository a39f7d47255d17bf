"""A file of several countries has as many replicates as the country that has the most."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

RESPONSES, COVARIATES = mixed_sample(1000, 6, seed=0)
IN_B = np.arange(1000) >= 500
REPLICATES = pd.DataFrame(np.random.default_rng(0).choice([0.5, 1.5], (1000, 20))).add_prefix("rw")
REPLICATES.iloc[IN_B, 12:] = np.nan


@pytest.mark.filterwarnings("ignore:.*as they are empty")
@pytest.mark.parametrize("factor", [{"fay": 0.5}, {"factor": 1}])
def test_a_country_runs_on_the_replicates_that_it_has(factor):
    gender = COVARIATES["gender"]
    replicates = ift.Replicates(REPLICATES, **factor)
    groups = ift.screen_groups(
        RESPONSES, gender, by=np.where(IN_B, "B", "A"), weights=np.ones(1000), replicates=replicates
    )
    filled = ift.Replicates(REPLICATES.iloc[IN_B, :12], **factor)
    alone = ift.screen(RESPONSES[IN_B], gender[IN_B], weights=np.ones(500), replicates=filled)
    assert groups.results["B"].splits["effect_std_error"][0] == pytest.approx(
        alone.splits["effect_std_error"][0]
    )
    assert "as they are empty: 8 replicates" in " ".join(str(groups).split())
    assert "empty" not in str(groups.results["A"])


def test_replicates_that_only_some_persons_have_are_refused():
    replicates = ift.Replicates(REPLICATES, fay=0.5)
    with pytest.raises(ift.InputError, match=r"'rw12' is missing in row 501.*screen_groups"):
        ift.fit(RESPONSES, COVARIATES, weights=np.ones(1000), replicates=replicates)
