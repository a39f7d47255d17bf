import numpy as np
import pandas as pd
import pytest
from rates import estimate_cases as cases

import ift_torch as ift
from tests.helpers import DECLARED, mixed_sample


@pytest.mark.parametrize(
    "options", [{"purify": True}, {"kind": "dif"}, {"score_model": "irt"}], ids=str
)
def test_the_impact_is_the_weighted_mean_of_the_persons_shifts(options):
    responses, covariates = mixed_sample(900, 8, seed=1, gaps=True, n_categories=(2, 2, 3))
    covariates["height"], weights = (
        np.random.default_rng(0).normal(size=900),
        1 + np.arange(900) % 3,
    )
    options = options | {"n_permutations": 200, "max_splits": 4, "min_leaf": 40, **DECLARED}
    result = ift.fit(responses, covariates, weights=weights, **options)
    shifts, impact = (
        result.score_shifts(covariates, result.matching_scores(responses)),
        result.impact,
    )
    assert list(impact.columns) == ["variable", "level", "n", "points", "points_sd", "subscale"]
    assert shifts.abs().max() > 0.1
    for name, levels in (
        ("gender", covariates["gender"].fillna("missing")),
        ("height", pd.qcut(covariates["height"], 4)),
    ):
        sums = (
            pd.DataFrame({"shift": shifts * weights, "weight": weights})
            .groupby(levels, observed=True)
            .sum()
        )
        own = impact[impact["variable"] == name]
        assert sorted(own["points"]) == pytest.approx(sorted(sums["shift"] / sums["weight"]))
        assert own["n"].sum() == 900


def test_a_shift_is_the_own_prediction_less_everyones_at_that_score(sample, result):
    responses, covariates = sample
    at_four = result.predict(covariates, 4)[result.dif_items].sum(axis=1)
    assert result.score_shifts(covariates, 4).to_numpy() == pytest.approx(at_four - at_four.mean())
    impact = result.impact
    assert impact["points_sd"].to_numpy() == pytest.approx(
        impact["points"] / responses.sum(axis=1).std(ddof=0)
    )
    totals, women = (
        result.plot_impact("gender").axes[0].lines[0].get_data(),
        covariates["gender"] == "female",
    )
    assert totals[1][7] == pytest.approx(
        result.predict(covariates[women], totals[0][7]).sum(axis=1).mean()
    )
    worst = impact.query("variable == 'gender'").nsmallest(1, "points").iloc[0]
    loss = f'is "{worst["level"]}", persons lose {-worst["points"]:.2f} of 8 points'
    assert loss in " ".join(str(result).split())


def test_shifts_are_near_the_truth():
    assert cases.shift_error(0)["Larger relative error"] < 0.15


def test_without_flags_nothing_shifts_and_a_tiny_level_tells_of_nobody(sample):
    responses, covariates = sample
    covariates = covariates.assign(region=covariates["region"].where(covariates.index > 0, "moon"))
    impact = ift.fit(responses, covariates, max_splits=0).impact.set_index("level")
    assert np.isnan(impact.loc["moon", "points"])
    assert (impact["points"].drop("moon") == 0).all()
