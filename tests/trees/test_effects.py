import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import ift_torch as ift
from ift_torch.model.record import Effect
from ift_torch.trees import effects
from tests.helpers import (
    KINDS,
    MODELS,
    answers,
    assert_same_result,
    mixed_sample,
    needs_shared,
    ratings,
    shared_table,
)
from tests.oracle import Model, glm, holds


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clustered", [False, True])
def test_effects_and_their_errors_match_statsmodels(sample, kind, clustered):
    responses, covariates = sample
    clusters = np.arange(600) % 30 if clustered else None
    result = ift.fit(*sample, kind=kind, n_permutations=0, max_splits=1, clusters=clusters)
    step, score = result.tests.iloc[0], responses.sum(axis=1).to_numpy()
    left = holds(step["left"], covariates)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": clusters, "use_correction": False}}
        if clustered
        else {}
    )
    slopes = [score] if kind == "udif" else [left * score, ~left * score]
    fit = glm(responses[step["item"]], [left, ~left, *slopes], **robust)
    gaps = np.column_stack(
        [np.ones(600), -np.ones(600), *([0 * score] if kind == "udif" else [score, -score])]
    )
    gradient = (np.sign(gaps @ fit.params) @ gaps) / 600
    inflation = np.sqrt(30 / 29) if clustered else 1
    assert step["effect"] == pytest.approx(2.35 * np.abs(gaps @ fit.params).mean())
    assert step["effect_std_error"] == pytest.approx(
        2.35 * inflation * np.sqrt(gradient @ fit.cov_params() @ gradient), rel=1e-4
    )
    if kind != "dif":
        errors = result.leaves.loc[result.leaves["item"] == step["item"], "std_error"]
        assert errors.to_numpy() == pytest.approx(inflation * fit.bse, rel=1e-4)


@pytest.mark.parametrize(
    ("size", "error", "grade"),
    [(0.99, 0.01, "A"), (1.0, 0.01, "B"), (1.49, 0.01, "B"), (1.5, 0.3, "C"), (1.5, 0.31, "B")],
)
def test_grades(size, error, grade):
    assert Effect(size, error).grade == grade


def test_crossing_curves_name_no_harder_group(sample):
    result = ift.fit(*sample, kind="nudif", n_permutations=200, max_splits=1)
    assert result.items.loc["q2", "type"] == "non-uniform"
    assert result.tests["harder_for"].isna().all()
    assert "curves cross" in str(result)
    assert "Harder" not in str(result)
    assert "among low scorers, the others among high scorers" in " ".join(str(result).split())


def test_a_slope_split_is_non_uniform_only_if_it_holds_up():
    seen = set()
    for seed in range(6):
        generator = np.random.default_rng(seed)
        x, score = generator.integers(0, 2, 800), generator.integers(0, 11, 800)
        responses = answers(
            generator, np.column_stack([0.4 * score - 3 - x, (0.3 + 0.5 * x) * score - 2])
        )
        result = ift.fit(responses, {"x": x}, matching=score, kind="dif", n_permutations=100)
        for item, steps in result.splits.groupby("item"):
            model = Model(responses[item], score)
            holds_up = chi2.sf(model.statistic("both", model.seen, x == 0), 1) <= 0.025
            expected = (
                "non-uniform" if holds_up and "slope" in set(steps["component"]) else "uniform"
            )
            assert result.items.loc[item, "type"] == expected
            seen.add((steps["component"].iloc[0], expected))
    assert {("slope", "uniform"), ("slope", "non-uniform")} <= seen


def test_passing_over_by_the_scan_changes_nothing(monkeypatch):
    data = mixed_sample(150, 8, seed=2, gaps=True)
    options = {"min_effect": 3, "stopping": "item", "purify": True, "n_permutations": 100}
    fast = ift.fit(*data, **options)
    monkeypatch.setattr(effects, "PLAINLY_FINITE", 0)
    assert_same_result(fast, ift.fit(*data, **options))


def separated_fit(kind, response):
    generator = np.random.default_rng(0)
    score, x = np.tile(np.arange(10), 22), np.arange(220) >= 200
    responses = answers(generator, np.tile(0.2 * score[:, None] - 1.5, 2))
    responses.loc[x, "q1"] = response(score[x]).astype(int)
    return ift.fit(responses, {"x": x}, matching=score, kind=kind, n_permutations=0, max_splits=1)


@pytest.mark.parametrize(
    ("kind", "response", "separated", "limit"),
    [
        ("udif", lambda score: score >= 0, [False, True, False], [1, 1, 1, 1]),
        ("nudif", lambda score: score < 5, [False, True, False, True], [1, 1, 0, 0]),
        (
            "nudif",
            lambda score: (score < 4) | (np.arange(20) == 4),
            [False, True, False, True],
            [1, 0.5, 0, 0],
        ),
    ],
    ids=["everyone solves", "the score sorts", "the score sorts but for one value"],
)
def test_separated_leaves(kind, response, separated, limit):
    result = separated_fit(kind, response)
    leaves = result.leaves.query("item == 'q1'")
    assert leaves["separated"].tolist() == separated == leaves["estimate"].isna().tolist()
    assert leaves["std_error"].isna().tolist() == separated
    predicted = result.predict(pd.DataFrame({"x": [True] * 4}), [-20, 4, 5, 60])["q1"]
    assert predicted.to_numpy() == pytest.approx(limit, abs=1e-6)
    assert 1 < result.tests["effect"][0] < 20
    assert "penalised" in str(result)


@needs_shared
@pytest.mark.parametrize("kind", ["udif", "nudif"])
def test_the_first_split_of_verbal_is_separated(kind):
    table = shared_table("verbal.csv")
    result = ift.fit(
        table.filter(regex="^S"),
        table[["gender", "anger"]],
        kind=kind,
        n_permutations=0,
        max_splits=1,
    )
    assert result.leaves["separated"].sum() == (1 if kind == "udif" else 2)
    assert np.isfinite(result.tests["effect"]).all()


SCHOOL = np.arange(1500) % 50
IS_RARE = np.arange(1500) < 70
UNEVEN = np.random.default_rng(0).gamma(3, size=1500)
ZONES = ift.Replicates.from_zones(SCHOOL // 2, SCHOOL % 2)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("n_categories", [2, 4])
@pytest.mark.parametrize(
    "design",
    [
        {"clusters": SCHOOL},
        {"weights": UNEVEN},
        {"weights": np.where(IS_RARE, 30, 1)},
        {"weights": UNEVEN, "replicates": ZONES},
    ],
    ids=["schools", "weights", "a heavy group", "zones"],
)
def test_no_design_makes_a_separated_effect_surer(design, n_categories, model):
    generator = np.random.default_rng(1)
    responses = ratings(generator, generator.normal(size=(1500, 1)) - np.zeros(6), [n_categories])
    responses.loc[IS_RARE, "q1"] = 0
    plain, designed = (
        ift.fit(responses, {"rare": IS_RARE}, max_splits=0, **model, **given).effects.iloc[0]
        for given in ({}, design)
    )
    assert plain["effect_std_error"] > 2
    assert designed["effect_std_error"] == pytest.approx(plain["effect_std_error"])
    assert designed["effect"] == pytest.approx(plain["effect"], abs=0.5)
