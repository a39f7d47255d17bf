"""Items with more than two categories."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import ift_torch as ift
from tests.engine.searches import grown
from tests.helpers import (
    DECLARED,
    FORMATS,
    KINDS,
    MODELS,
    SHARED,
    assert_same_result,
    mixed_sample,
    needs_shared,
    shared_table,
)
from tests.oracle import OrderedFit, OrderedModel, cumulative_gap, holds

RATED = mixed_sample(700, 6, seed=4, n_categories=FORMATS)
QUICK = {"n_permutations": 0, "max_splits": 4, "min_leaf": 40}


@needs_shared
@pytest.mark.parametrize("name", ["anxiety", "verbal3"])
def test_deviances_shifts_and_errors_match_vgam(name):
    table = shared_table(f"{name}.csv")
    table["anger_high"] = 1 * (table.get("anger", 0) > 19)
    responses = table.filter(regex=r"^[RS]\d")
    reference = pd.DataFrame(
        json.loads((SHARED / f"reference/{name}_ordered.json").read_text())["results"]
    )
    for covariate, rows in reference.set_index("item").groupby("covariate"):
        for options, expected in (
            ({}, rows["dev_score"] - rows["dev_shift"]),
            ({"kind": "nudif"}, rows["dev_shift"] - rows["dev_shift_slope"]),
            ({"steps": "free"}, rows["dev_score"] - rows["dev_free_steps"]),
        ):
            ours = ift.scan(responses, table[covariate], **options).set_index("item")["statistic"]
            np.testing.assert_allclose(ours[rows.index], expected, atol=1e-4)
        logistic = ift.logistic_dif(responses, table[covariate], kind="dif")["statistic"]
        np.testing.assert_allclose(
            logistic[rows.index], rows["dev_score"] - rows["dev_shift_slope"], atol=1e-4
        )
        result = ift.fit(responses, table[covariate], n_permutations=0, max_depth=1)
        leaves = result.leaves.groupby(["component", "item"])["estimate"]
        np.testing.assert_allclose(
            (leaves.last() - leaves.first())["intercept"][rows.index], rows["shift"], atol=1e-4
        )
        np.testing.assert_allclose(
            leaves.first()["slope"][rows.index], rows["score_slope"], atol=1e-4
        )
        assert result.items["n_categories"][rows.index].tolist() == rows["categories"].tolist()
        for item, fit in zip(rows.index[:4], rows.itertuples(), strict=False):
            assert shift_error(responses, table[covariate], item) == pytest.approx(
                fit.shift_se, abs=1e-4
            )


def shift_error(responses, group, item):
    """The engine's standard error of the difference between two leaves."""
    estimate = grown(responses, group, item=list(responses).index(item), n_splits=1)[1].estimate
    return np.linalg.norm(estimate.whitener[0] - estimate.whitener[1])


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_trees_coefficients_and_predictions_match_a_fit_on_the_persons(options):
    responses, covariates = mixed_sample(700, 4, seed=4, gaps=True, n_categories=(4, 3))
    result = ift.fit(responses, covariates, **QUICK, **options)
    scores = result.matching_scores(responses)
    models = {
        item: OrderedModel(responses[item], scores[item], "steps" in options) for item in responses
    }
    for step in result.tests.itertuples():
        model, node, left = (
            models[step.item],
            holds(step.node, covariates),
            holds(step.left, covariates),
        )
        assert step.statistic == pytest.approx(
            model.statistic(step.component, node, left), abs=1e-6
        )
        model.trees = model.split_trees(step.component, node, left)
    for item, leaves in result.leaves.groupby("item"):
        lines, steps = leaves.query("component != 'step'"), leaves.query("component == 'step'")
        fit = models[item].fit(
            [
                [holds(rule, covariates) for rule in part["rule"]]
                for _, part in lines.groupby("component")
            ]
        )
        ours = pd.concat([lines, steps[steps["step"] != steps["step"].iloc[-1]]])
        assert ours["estimate"].to_numpy() == pytest.approx(fit.params, abs=1e-5)
        assert ours["std_error"].to_numpy() == pytest.approx(fit.bse, rel=1e-4)
        assert steps.groupby("rule")["estimate"].sum().abs().max() < 1e-9
        seen = models[item].seen
        assert result.predict_categories(covariates, scores, item)[
            seen
        ].to_numpy() == pytest.approx(fit.p, abs=1e-6)
        assert result.predict(covariates, scores)[item][seen].to_numpy() == pytest.approx(
            fit.p @ fit.values, abs=1e-6
        )


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_the_effect_is_the_mean_cumulative_gap_with_the_error_of_the_delta_method(options):
    responses, covariates = RATED
    row = (
        ift.fit(*RATED, max_splits=0, **options)
        .effects.query("item == 'q1' and variable == 'gender'")
        .iloc[0]
    )
    left, score = holds(row["left"], covariates), responses.sum(axis=1).to_numpy()
    has_one_slope, is_free = options.get("kind", "udif") == "udif", "steps" in options
    slopes = [score] if has_one_slope else [left * score, ~left * score]
    fit = OrderedFit(responses["q1"], [left, ~left, *slopes], [left, ~left] if is_free else None)

    def effect(params):
        sides = []
        for side in (0, 1):
            steps = params[2 + len(slopes) :][2 * side * is_free :][:2]
            adjacent = (params[side] + params[2 + side * (not has_one_slope)] * score)[:, None] + [
                *steps,
                -sum(steps),
            ]
            sides.append(softmax(np.pad(adjacent.cumsum(axis=1), ((0, 0), (1, 0))), axis=1))
        return 2.35 * cumulative_gap(*sides).mean()

    gradient = (
        np.array(
            [
                effect(fit.params + h) - effect(fit.params - h)
                for h in 1e-6 * np.eye(len(fit.params))
            ]
        )
        / 2e-6
    )
    assert row["effect"] == pytest.approx(effect(fit.params), abs=1e-6)
    assert row["effect_std_error"] == pytest.approx(
        np.sqrt(gradient @ fit.covariance @ gradient), rel=1e-4
    )
    assert row["harder_for"] == "gender = male"


@pytest.mark.parametrize("kind", KINDS)
def test_the_logistic_test_matches_a_fit_on_the_persons(kind):
    responses, covariates = RATED
    score, terms = responses.sum(axis=1), [covariates["age"] - 22, covariates["gender"] == "male"]
    table = ift.logistic_dif(responses, covariates[["age", "gender"]], kind=kind)
    designs = [
        [np.ones(700), score],
        [np.ones(700), score, *terms],
        [np.ones(700), score, *terms, *(score * t for t in terms)],
    ]
    null, full = {"udif": (0, 1), "dif": (0, 2), "nudif": (1, 2)}[kind]
    for item, row in table.iterrows():
        empty, before, after = (
            OrderedFit(responses[item], d).deviance
            for d in ([np.ones(700)], designs[null], designs[full])
        )
        assert row["statistic"] == pytest.approx(before - after, abs=1e-6)
        assert row["df"] == len(designs[full]) - len(designs[null])
        assert row["delta_r2"] == pytest.approx(
            (np.exp((before - empty) / 700) - np.exp((after - empty) / 700))
            / -np.expm1(-empty / 700)
        )


def test_ratings_from_1_are_counted_from_0_and_keep_their_names():
    responses, covariates = mixed_sample(700, 6, seed=4, n_categories=(4,))
    from_0, from_1 = (ift.fit(responses + origin, covariates, **QUICK) for origin in (0, 1))
    pd.testing.assert_frame_equal(from_0.tests, from_1.tests)
    assert from_1.matching_scores(responses + 1).equals(from_0.matching_scores(responses))
    assert from_1.leaves.query("item == 'q1'")["step"].dropna().tolist() == [
        "1 to 2",
        "2 to 3",
        "3 to 4",
    ]
    assert list(from_1.predict_categories(covariates, 5, "q1").columns) == [1, 2, 3, 4]
    assert_same_result(from_1, ift.fit(responses + 1, covariates, scale=(1, 4), **QUICK))
    pd.testing.assert_frame_equal(
        from_0.tests, ift.fit(responses - 2, covariates, scale=(-2, 1), **QUICK).tests
    )
    text = str(from_1)
    assert 'Lower scores when gender is "male"' in text
    assert "arder" not in text


def test_an_item_scored_0_or_2_has_two_categories_and_counts_twice(sample):
    responses, covariates = sample[0].assign(q1=2 * sample[0]["q1"]), sample[1]
    result, score = ift.fit(responses, covariates, **QUICK), responses.sum(axis=1)
    plain = ift.fit(*sample, matching=score, **QUICK)
    pd.testing.assert_frame_equal(result.tests, plain.tests)
    assert result.items.loc["q1", "n_categories"] == 2
    assert result.predict(covariates, score)["q1"].to_numpy() == pytest.approx(
        2 * plain.predict(covariates, score)["q1"]
    )


def test_a_category_that_one_leaf_never_uses_is_separated_under_free_steps():
    responses, covariates = RATED
    responses = responses.assign(
        q1=responses["q1"].mask((responses["q1"] == 1) & (covariates["gender"] == "male"), 0)
    )
    result = ift.fit(
        responses, covariates["gender"], steps="free", n_permutations=100, max_splits=1
    )
    steps = result.leaves.query("item == 'q1' and component == 'step'")
    assert steps["separated"].tolist() == [False, False, False, True, True, False]
    predicted = result.predict_categories(covariates, responses.sum(axis=1), "q1")
    assert (predicted[1] == 0).equals(covariates["gender"] == "male")
    assert predicted.sum().to_numpy() == pytest.approx(np.bincount(responses["q1"]), abs=1e-5)
    assert "penalised" in str(result)


def test_the_number_of_categories_has_a_limit():
    data = ift.simulate(
        "binary", 3000, 4, 0.5, strength=0.3, n_categories=21, discrimination=(0.3, 0.4)
    )
    result = ift.fit(data.responses, data.covariates, n_permutations=40, max_splits=1)
    assert result.items["n_categories"].max() == 21
    assert len(result.dif_items) == 1
    with pytest.raises(ift.InputError, match=r"up to 32 categories.*q01"):
        ift.fit(
            data.responses.assign(q01=data.responses.sum(axis=1) % 60),
            data.covariates,
            scale=(0, 60),
        )


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_deep_trees_on_degenerate_ratings_solve_their_likelihood_equations(options):
    for seed, n_persons in enumerate([8, 25, 25, 120]):
        responses, covariates = mixed_sample(n_persons, 4, seed, n_categories=FORMATS)
        covariates = covariates.assign(leak=responses["q1"])
        result = ift.fit(
            responses, covariates, n_permutations=0, max_splits=5, **options, **DECLARED
        )
        assert "converge" not in str(result)
        for item in responses:
            predicted = result.predict_categories(covariates, responses.sum(axis=1), item).sum()
            assert predicted.to_numpy() == pytest.approx(
                [(responses[item] == k).sum() for k in predicted.index], abs=1e-5
            )


def test_simulated_ratings_follow_the_generalised_partial_credit_model():
    data = ift.simulate("custom", 40_000, 2, n_categories=[4, 2], discrimination=(0.5, 1.5))
    (b, a), fit = (
        data.parameters.iloc[0],
        OrderedFit(data.responses["q01"], [np.ones(40_000), data.abilities]),
    )
    assert (np.abs(fit.params - [-a * b, a, a / 2, 0]) < 4 * fit.bse).all()
    assert data.responses["q02"].equals(
        ift.simulate("custom", 40_000, 2, discrimination=(0.5, 1.5)).responses["q02"]
    )
    study = ift.run_study(
        {"scenario": "binary", "n_categories": 3, "steps": "free"},
        1,
        methods=["trees", "logistic"],
        n_permutations=40,
    )
    assert study["fpr_item"].between(0, 0.3).all()


@needs_shared
@pytest.mark.parametrize(
    ("name", "covariate", "n_items", "most"),
    [
        ("pisa2012_germany", "female,repeated,gymnasium", 84, 3),
        ("czmatura", "FirstAtt,SchTypeGY", 30, 5),
        ("anxiety", "gender", 29, 5),
        ("verbal3", "gender", 24, 3),
    ],
)
def test_real_files_are_taken_whole(name, covariate, n_items, most, run):
    status, output, errors = run(
        "fit", SHARED / f"data/{name}.csv", "--covariates", covariate, "--max-splits", 1, "--json"
    )
    assert status == 0, errors
    items = pd.DataFrame(json.loads(output)["items"])
    assert (items["testable"].sum(), items["n_categories"].max()) == (n_items, most)
