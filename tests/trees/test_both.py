"""Uniform and crossing DIF in one tree."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import ift_torch as ift
from ift_torch.engine.effects.gap_line import gap_line
from ift_torch.model import shrinkage
from ift_torch.trees.effects import Effects
from tests.engine.searches import grown
from tests.helpers import answers, ratings
from tests.oracle import Model, OrderedModel, holds

BOTH = {"kind": "both", "score_model": "irt"}


def crossing_and_uniform(n_persons=2400, n_items=12, n_categories=None, seed=0):
    """q1 is steeper for one group, and in it harder for the old. q2 is harder for the old."""
    generator = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {"group": generator.integers(0, 2, n_persons), "age": generator.integers(1, 5, n_persons)}
    )
    ability = generator.normal(size=n_persons)
    log_odds = 1.2 * (ability[:, None] - generator.uniform(-1, 1, n_items))
    in_group = covariates["group"] == 1
    is_old = covariates["age"] > 2
    log_odds[:, 0] = np.where(in_group, 2.4 * ability + 0.7 - 1.4 * is_old, 0.5 * ability)
    log_odds[:, 1] -= 1.1 * is_old
    if n_categories:
        return ratings(generator, log_odds, n_categories), covariates
    return answers(generator, log_odds), covariates


def shapes(result, item):
    splits = result.splits[result.splits["item"] == item]
    return splits[["component", "node", "left"]].to_numpy().tolist()


def designs():
    school = np.arange(2400) % 60
    weights = 1 + school % 4
    names = [f"q{number}" for number in range(1, 13)]
    zones = ift.Replicates.from_zones(school // 2, school % 2)
    return {
        "plain": {},
        "on the sum": {"score_model": "sum"},
        "subscales": {"subscales": {"odd": names[::2], "even": names[1::2]}},
        "schools and weights": {"clusters": school, "weights": weights},
        "replicates": {"clusters": school, "weights": weights, "replicates": zones},
        "p_adjust": {"p_adjust": "holm"},
    }


def assert_finds_both(result):
    assert shapes(result, "q1")[:2] == [
        ["both", "all", "group = 0"],
        ["intercept", "group = 1", "age <= 2"],
    ]
    assert shapes(result, "q2")[0] == ["intercept", "all", "age <= 2"]
    items = result.items.loc[["q1", "q2"]]
    assert items["type"].tolist() == ["non-uniform", "uniform"]
    assert not items["anchor"].any()
    first = result.splits.query("node == 'all' and item in ('q1', 'q2')")
    assert (first["chance_moderate"] > 0.9).all()
    assert first["shrunken_effect"].between(0.7 * first["effect"], 1.02 * first["effect"]).all()


@pytest.mark.parametrize("design", designs())
def test_one_tree_has_both_kinds(design):
    assert_finds_both(ift.screen(*crossing_and_uniform(), **BOTH | designs()[design]))


def test_with_ratings_and_booklets():
    responses, covariates = crossing_and_uniform(3600, n_categories=(4, 3))
    booklet = np.arange(3600)[:, None] % 3
    assert_finds_both(ift.screen(responses.mask(np.arange(12) % 3 == booklet), covariates, **BOTH))


@pytest.mark.parametrize("n_categories", [None, (3,)])
def test_the_statistics_and_the_final_model_are_those_of_the_persons(n_categories):
    responses, covariates = crossing_and_uniform(900, 6, n_categories)
    result = ift.fit(responses, covariates, kind="both", min_leaf=30)
    model = (OrderedModel if n_categories else Model)(responses["q1"], responses.sum(axis=1))
    tests = result.tests.query("item == 'q1'")
    assert set(tests.query("accepted")["component"]) == {"both", "intercept"}
    for test in tests.itertuples():
        split = (test.component, holds(test.node, covariates), holds(test.left, covariates))
        assert test.statistic == pytest.approx(model.statistic(*split), abs=1e-5)
        if test.accepted:
            model.trees = model.split_trees(*split)
    ours = result.leaves.query("item == 'q1' and component != 'step'")["estimate"]
    assert sorted(ours) == pytest.approx(sorted(model.fit().params[: len(ours)]), abs=1e-5)


def test_alpha_is_shared_among_the_kinds_the_covariates_and_the_leaves():
    tests = ift.screen(*crossing_and_uniform(), **BOTH, min_effect=0).tests
    at_root = tests.query("node == 'all'").groupby("component")["level"].unique().map(list)
    assert at_root.to_dict() == {"both": [0.05 / 2 * 0.2], "intercept": [0.05 / 2 * 0.8]}
    # Two leaves are open, and in each only age is left to split by.
    assert tests.query("item == 'q1'")["level"].iloc[1] == pytest.approx(0.05 * 0.8 / 2)
    for _, of_item in tests.groupby("item"):
        components = of_item["component"].tolist()
        assert components == sorted(components), "the crossing tests come first"
    assert set(tests.query("component == 'both'")["node"]) == {"all"}


def test_a_failed_crossing_test_does_not_end_the_growing():
    result = ift.fit(*crossing_and_uniform(), kind="both")
    assert {"q1", "q2"} <= set(result.dif_items)
    rejected = result.tests.query("status == 'rejected'")["component"].tolist()
    assert set(rejected[:-1]) == {"both"}
    assert rejected[-1] == "intercept"


def test_a_negligible_crossing_leaves_the_root_to_the_uniform_split():
    generator = np.random.default_rng(0)
    covariates = pd.DataFrame(generator.integers(0, 2, (30_000, 2)), columns=["a", "b"])
    ability = generator.normal(size=30_000)
    log_odds = ability[:, None] + np.linspace(-1, 1, 40)
    log_odds[:, 0] = (0.8 + 0.5 * covariates["a"]) * ability - 0.8 * covariates["b"]
    data = answers(generator, log_odds), covariates
    root = ift.screen(*data, **BOTH, min_effect=0.5).splits.query("item == 'q1'").iloc[0]
    assert root["component"] == "both"
    assert 0.5 < root["effect"] < 1
    assert shapes(ift.screen(*data, **BOTH), "q1") == [["intercept", "all", "b = 0"]]


def test_a_slight_tilt_does_not_make_uniform_dif_crossing():
    generator = np.random.default_rng(0)
    group = generator.integers(0, 2, 30_000)
    ability = generator.normal(size=30_000)
    log_odds = ability[:, None] + np.linspace(-1, 1, 30)
    log_odds[:, 0] = (0.92 + 0.17 * group) * ability - 0.8 * (group - 0.5)
    data = answers(generator, log_odds), {"group": group}
    assert shapes(ift.screen(*data, **BOTH, min_effect=0.3), "q1")[0][0] == "both"
    assert shapes(ift.screen(*data, **BOTH), "q1") == [["intercept", "all", "group = 0"]]


def test_strong_uniform_dif_survives_an_adjustment_after_a_narrow_crossing_test():
    generator = np.random.default_rng(0)
    group = generator.integers(0, 2, 2000)
    ability = generator.normal(size=2000)
    log_odds = ability[:, None] + np.linspace(-1, 1, 20)
    log_odds[:, 0] = (1 + 0.4 * group) * ability - group
    data = answers(generator, log_odds), {"group": group}
    options = {"kind": "both", "stopping": "item", "n_permutations": 20_000}
    crossing = ift.fit(*data, **options, alpha=0.5).tests.query("item == 'q1'").iloc[0]
    result = ift.fit(*data, **options, alpha=1.2 * crossing["p_value"] / 0.2, p_adjust="holm")
    assert shapes(result, "q1") == [["both", "all", "group = 0"]]
    assert result.items.loc["q1", "p_value"] == pytest.approx(1 / 20_001 / 0.8)


def test_many_covariates_get_the_draws_that_the_crossing_level_needs():
    responses, _ = crossing_and_uniform(300, 5)
    many = np.random.default_rng(0).integers(0, 2, (300, 12))
    assert ift.fit(responses, many, kind="both", max_splits=0).options["n_permutations"] == 5995


@pytest.mark.parametrize("n_categories", [None, (5,)])
def test_the_line_of_a_gap_gives_its_effect(n_categories):
    responses, covariates = crossing_and_uniform(n_categories=n_categories)
    splitter, model = grown(responses, covariates, item=1, kind="both")
    (candidate,) = [
        each
        for each in splitter.candidates([model])
        if (each.component, each.covariate) == ("both", 1)
    ]
    (measure,) = Effects(splitter).measure([candidate])
    estimate = measure.combinations.estimate
    line = gap_line(estimate, measure.comparison.sides)
    shift, tilt = line.rows @ estimate.coefficients
    assert line.weights @ np.abs(shift + tilt * line.z) == pytest.approx(measure.gap.size, rel=0.02)
    errors = line.rows @ estimate.whitener
    covariance = errors @ errors.T
    assert covariance / covariance[0, 0] == pytest.approx(np.eye(2), abs=1e-9)


@pytest.mark.parametrize(
    ("estimates", "std_errors"),
    [((0.1, 1.3), (0.4, 0.4)), ((-0.9, 0.5), (0.3, 0.2)), ((0.0, -1.27), (0.03, 0.03))],
)
def test_the_chance_of_a_crossing_split_is_that_of_a_simulation(estimates, std_errors):
    generator = np.random.default_rng(0)
    z = np.linspace(-2, 3, 30)
    weights = softmax(-(z**2) / 2)
    priors = softmax(generator.normal(size=(2, len(shrinkage.PRIOR_SDS))), axis=1)
    # Draws from the prior, kept in proportion to their likelihood, are draws from the posterior.
    drawn = []
    for estimate, std_error, prior in zip(estimates, std_errors, priors, strict=True):
        truths = generator.normal(size=2_000_000) * generator.choice(
            shrinkage.PRIOR_SDS, 2_000_000, p=prior
        )
        likelihoods = softmax(-(((truths - estimate) / std_error) ** 2) / 2)
        drawn.append(generator.choice(truths, 50_000, p=likelihoods))
    shifts, tilts = drawn
    effects = np.abs(shifts[:, None] + tilts[:, None] * z) @ weights
    found = shrinkage.shrink_crossing(np.array(estimates), np.array(std_errors), priors, z, weights)
    assert 0.1 < found.chance_moderate < 0.9
    assert found.chance_moderate == pytest.approx((effects >= 1).mean(), abs=0.015)
    assert found.size == pytest.approx(
        np.abs(shifts.mean() + tilts.mean() * z) @ weights, abs=0.015
    )


def test_the_tree_predicts_what_its_leaves_say():
    responses, covariates = crossing_and_uniform()
    result = ift.screen(responses, covariates, kind="both")
    leaves = result.leaves.query("item == 'q1'")
    log_odds = 0
    for leaf in leaves.itertuples():
        factor = 7 if leaf.component == "slope" else 1
        log_odds = log_odds + holds(leaf.rule, covariates) * leaf.estimate * factor
    assert result.predict(covariates, 7)["q1"].to_numpy() == pytest.approx(expit(log_odds))
    assert re.search(r"at scores of \d+ and \d+ out of", " ".join(str(result).split()))


def test_the_logistic_tests_have_only_the_papers_kinds():
    with pytest.raises(ift.InputError, match=r"Use one of: 'udif', 'dif', 'nudif'[.]"):
        ift.logistic_dif(*crossing_and_uniform(200), kind="both")
