import dataclasses

import numpy as np
import pandas as pd
import pytest
from benchmarks.plain_algorithm import PlainTrees
from hypothesis import given, settings
from hypothesis import strategies as st

import ift_torch as ift
from tests.helpers import KINDS, answers, mixed_sample
from tests.oracle import Model, holds


def test_the_true_tree_is_found(result):
    splits = result.splits.query("item == 'q1'")
    assert splits[["node", "left"]].to_numpy().tolist() == [
        ["all", "gender = female"],
        ["gender = male", "age <= 22"],
    ]
    assert splits["harder_for"].tolist() == ["gender = male", "age > 22"]
    assert splits["level"].tolist() == pytest.approx([0.05 / 3, 0.05 / 2])
    assert result.items.loc["q1", ["type", "variables", "n_splits", "grade"]].tolist() == [
        "uniform",
        "gender, age",
        2,
        "C",
    ]
    assert result.tests["accepted"].tolist() == [True] * (len(result.tests) - 1) + [False]
    assert pd.isna(result.tests["grade"].iloc[-1])


@pytest.mark.parametrize("kind", KINDS)
def test_trees_coefficients_and_errors_match_statsmodels(kind):
    responses, covariates = mixed_sample(700, 5, seed=4, gaps=True)
    result = ift.fit(responses, covariates, kind=kind, n_permutations=0, max_splits=6, min_leaf=40)
    scores = result.matching_scores(responses)
    models = {item: Model(responses[item], scores[item]) for item in responses}
    for step in result.tests.itertuples():
        model, node, left = (
            models[step.item],
            holds(step.node, covariates),
            holds(step.left, covariates),
        )
        assert step.n == (node & model.seen).sum()
        assert step.statistic == pytest.approx(
            model.statistic(step.component, node, left), abs=1e-6
        )
        model.trees = model.split_trees(step.component, node, left)
    for item, leaves in result.leaves.groupby("item"):
        trees = [
            [holds(rule, covariates) for rule in part["rule"]]
            for _, part in leaves.groupby("component")
        ]
        fit = models[item].fit(trees)
        assert leaves["estimate"].to_numpy() == pytest.approx(fit.params, abs=1e-6)
        assert leaves["std_error"].to_numpy() == pytest.approx(fit.bse, rel=1e-4)
        predicted = result.predict(covariates, scores)[item][models[item].seen]
        assert predicted.to_numpy() == pytest.approx(fit.fittedvalues, abs=1e-6)


def test_the_plain_algorithm_grows_the_same_trees():
    responses, covariates = mixed_sample(250, 3, seed=1)
    covariates = (
        covariates[["gender", "age"]].assign(age=lambda x: x["age"] > 22).astype({"age": int})
    )
    plain = PlainTrees(responses, covariates, "udif")
    steps, tests = (
        pd.DataFrame(plain.grow(0.05, 40, seed=0)),
        ift.fit(responses, covariates, n_permutations=40).tests,
    )
    shared = min(len(steps), len(tests))
    assert shared >= 2
    pd.testing.assert_frame_equal(
        steps[:shared].drop(columns="accepted"), tests[steps.columns[:-1]][:shared]
    )


def test_ties_go_to_the_earlier_item_and_covariate(sample):
    responses, covariates = sample
    twins = pd.DataFrame({"b": covariates["gender"], "a": covariates["gender"]})
    tests = ift.fit(
        responses.assign(twin=responses["q1"]), twins, n_permutations=0, max_splits=2
    ).tests
    assert tests[["item", "variable"]].to_numpy().tolist() == [["q1", "b"], ["twin", "b"]]


def test_limits(sample):
    deep = ift.fit(*sample, n_permutations=0, max_splits=12, max_depth=2, min_leaf=70)
    assert len(deep.splits) == 12
    assert deep.leaves["n"].min() >= 70
    assert deep.leaves["rule"].str.count(" and ").max() == 1
    assert deep.tests[["p_value", "grade"]].isna().all(axis=None)
    assert ift.fit(*sample, max_splits=0).tests.empty


def test_a_warning_says_where_no_split_could_be_tried(sample):
    responses, covariates = sample
    assert "'gender' could not be tested" in ift.fit(*sample, min_leaf=301).warnings[0]
    rare = responses.assign(q8=responses["q8"][:90])
    (warning,) = ift.fit(rare, covariates, min_leaf=50, max_splits=0).warnings
    assert warning.endswith("DIF was not sought, in: q8.")


def test_dif_halves_the_level(sample):
    assert ift.fit(*sample, kind="dif", max_splits=1).tests["level"][0] == pytest.approx(0.05 / 6)


def test_constant_items_and_covariates_are_reported_and_the_rest_goes_on(sample, result):
    responses, covariates = sample
    with pytest.warns(ift.IftWarning) as caught:
        fit = ift.fit(
            responses.assign(all=1, none=0, unseen=np.nan),
            covariates.assign(year=2020),
            n_permutations=300,
        )
    assert "'year' is constant" in str(caught[0].message)
    assert "all, none, unseen" in str(caught[1].message)
    assert fit.tests["statistic"].to_numpy() == pytest.approx(result.tests["statistic"])
    assert fit.tests["level"].tolist() == result.tests["level"].tolist()
    assert not fit.items["testable"][-3:].any()
    assert fit.items["grade"][-3:].isna().all()
    np.testing.assert_array_equal(fit.predict(covariates[:1], [4]).iloc[0, -3:], [1, 0, np.nan])
    assert ift.fit(responses, {"year": [1] * 600}).dif_items == []


def test_item_stopping_closes_one_covariate_at_a_time(sample):
    tests = ift.fit(*sample, stopping="item", n_permutations=100).tests
    assert not tests.duplicated(["item", "node", "variable"]).any()
    for _, steps in tests.groupby("item"):
        assert steps["accepted"].any() or sorted(steps["variable"]) == ["age", "gender", "region"]


def test_min_effect_prunes_from_the_bottom_and_lets_interactions_through():
    generator = np.random.default_rng(0)
    x = pd.DataFrame(generator.integers(0, 2, (60_000, 2)), columns=["a", "b"])
    ability = generator.integers(-2, 3, 60_000)
    shifts = np.column_stack(
        [0.7 * x["a"] * x["b"], 0.3 * x["a"], 0.1 * x["a"], x["a"] + 0.3 * x["a"] * x["b"]]
    )
    responses = answers(generator, ability[:, None] - shifts)
    result = ift.fit(
        responses, x, matching=ability, min_effect=1, stopping="item", n_permutations=100
    )
    status = result.tests.groupby("item")["status"].agg(list).to_dict()
    assert status == {
        "q1": ["accepted", "accepted"],
        "q2": ["pruned"],
        "q4": ["accepted", "pruned"],
    }
    assert result.splits.query("item == 'q1'")["grade"].tolist() == ["A", "C"]
    model = Model(responses["q4"], ability)
    expected = model.fit(
        model.split_trees("intercept", model.seen, (x["a"] == 0).to_numpy())
    ).params
    assert result.leaves.query("item == 'q4'")["estimate"].to_numpy() == pytest.approx(
        expected, abs=1e-6
    )


def test_a_result_cannot_be_changed(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.tests = None
    table = result.items
    table.loc["q1", "dif"] = False
    assert result.items.loc["q1", "dif"]


@settings(max_examples=24, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from([4, 12, 60, 2000]), st.sampled_from(KINDS))
def test_deep_trees_on_degenerate_data_solve_their_likelihood_equations(seed, n_persons, kind):
    generator = np.random.default_rng(seed)
    responses = answers(
        generator, 3 * generator.normal(size=(n_persons, 1)) + generator.normal(size=3)
    )
    noise = generator.normal(size=n_persons)
    covariates = pd.DataFrame(
        {"leak": responses["q1"], "x": noise, "land": np.round(3 * noise).astype(str)}
    )
    covariates = covariates.mask(generator.random(covariates.shape) < 0.2).astype(
        {"land": "category"}
    )
    result = ift.fit(responses, covariates, kind=kind, n_permutations=0, max_splits=6)
    assert "converge" not in str(result)
    residuals = responses - result.predict(covariates, responses.sum(axis=1))
    assert residuals.sum().abs().max() < 1e-5
    assert residuals.mul(responses.sum(axis=1), axis=0).sum().abs().max() < 1e-5
