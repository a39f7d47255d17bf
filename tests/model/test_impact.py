import numpy as np
import pandas as pd
import pytest
from rates import estimate_cases as cases

import ift_torch as ift
from tests.helpers import DECLARED, ROOT, answers, mixed_sample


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
    scores = responses.sum(axis=1)
    own = result.predict(covariates, scores)[result.dif_items].sum(axis=1)
    expected = own - own.groupby(scores).transform("mean")
    assert scores.value_counts().min() >= 10
    assert result.score_shifts(covariates, scores).to_numpy() == pytest.approx(expected, abs=1e-9)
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


@pytest.mark.parametrize(
    "options",
    [{}, {"purify": True}, {"score_model": "irt"}, {"kind": "dif"}, {"missing": "wrong"}],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_shifts_average_0_although_the_groups_differ_in_ability(options, weighted):
    generator = np.random.default_rng(0)
    covariates = pd.DataFrame(generator.integers(0, 2, (1500, 2)), columns=["able", "other"])
    log_odds = (generator.normal(size=1500) + 1.5 * covariates["able"].to_numpy())[:, None]
    log_odds = log_odds - np.r_[2.2, 2, np.linspace(-1, 2, 10)]
    log_odds[:, :2] += 1.5 * covariates[["able"]].to_numpy()
    responses = answers(generator, log_odds).mask(generator.random(log_odds.shape) < 0.2)
    weights = generator.gamma(2, size=1500) if weighted else np.ones(1500)
    result = ift.fit(
        responses, covariates, weights=weights, n_permutations=200, max_splits=3, **options
    )
    shifts = result.score_shifts(covariates, result.matching_scores(responses))
    assert shifts.abs().max() > 0.2
    assert np.average(shifts, weights=weights) == pytest.approx(0, abs=1e-9)
    for name in covariates:
        points = result.impact.query("variable == @name")["points"]
        assert points @ np.bincount(covariates[name], weights) == pytest.approx(0, abs=1e-5)


def test_no_band_of_scores_could_point_to_a_person():
    responses, covariates = mixed_sample(150, 30, seed=1)
    result = ift.fit(responses, covariates, n_permutations=0, max_splits=2)
    for item in result._record.flagged:
        edges = result._record.impact.compositions[item].edges
        sizes = np.bincount(np.searchsorted(edges, responses.sum(axis=1)))
        assert len(sizes) > 5 and sizes.min() >= 10


def test_the_shifts_of_an_earlier_release_come_with_a_warning():
    result = ift.load(ROOT / "tests/fixtures/result-format-4.json")
    with pytest.warns(ift.IftWarning, match="do not average 0"):
        assert len(result.impact)


def test_more_rules_than_a_number_has_bits_still_part_the_persons():
    rng = np.random.default_rng(0)
    responses = 1 * (rng.normal(size=(120, 1)) > rng.logistic(size=(120, 90)))
    covariates = pd.DataFrame(rng.integers(0, 2, (120, 150))).add_prefix("x")
    result = ift.fit(responses, covariates, n_permutations=0, max_depth=1, min_leaf=20)
    assert result.splits["variable"].nunique() > 64
    shifts = result.score_shifts(covariates, result.matching_scores(responses))
    points = result.impact.query("variable == 'x0'")["points"]
    assert points.to_numpy() == pytest.approx(shifts.groupby(covariates["x0"]).mean(), abs=1e-6)
