"""Weights, replicate weights and clusters."""

import json

import numpy as np
import pandas as pd
import pytest
from rates import screening_designs as designs

import ift_torch as ift
from tests.helpers import (
    FORMATS,
    KINDS,
    MODELS,
    SHARED,
    assert_same_result,
    mixed_sample,
    needs_shared,
    shared_table,
)
from tests.oracle import OrderedModel, holds

RESPONSES, COVARIATES = mixed_sample(600, 5, seed=4, n_categories=FORMATS)
SCHOOL = np.arange(600) // 25
WEIGHTS = np.random.default_rng(0).uniform(1, 9, 600)
ZONES = ift.Replicates.from_zones(SCHOOL // 2, SCHOOL % 2)
FAY = WEIGHTS[:, None] * np.random.default_rng(1).choice([0.5, 1.5], (24, 12))[SCHOOL]
QUICK = {"n_permutations": 0, "max_splits": 3, "min_leaf": 40}


def fitted(**options):
    return ift.fit(RESPONSES, COVARIATES, **QUICK | options)


@needs_shared
@pytest.mark.parametrize("name", ["pisa2012_germany", "timss2011_austria"])
def test_coefficients_and_both_errors_match_r_survey(name):
    reference = json.loads((SHARED / f"reference/{name}_weighted.json").read_text())
    more = shared_table(f"{name}_{'replicates' if name.startswith('pisa') else 'zones'}.csv").drop(
        columns="student"
    )
    table = shared_table(f"{name}.csv").join(more).query(f"booklet == {reference['booklet']}")
    table = table.dropna(subset=reference["score_items"])
    assert len(table) == int(reference["n"])
    if name.startswith("pisa"):
        replicates = ift.Replicates(table.filter(like="W_FSTR"), fay=0.5)
    else:
        replicates = ift.Replicates.from_zones(table["jkzone"], table["jkrep"], both_halves=False)
    expected, items = (
        pd.DataFrame(reference["results"]).set_index("item"),
        table[reference["score_items"]],
    )
    for error, design in (
        ("se_linearised", {"clusters": table["school"]}),
        ("se_replicate", {"replicates": replicates}),
    ):
        result = ift.fit(
            items, table["female"], weights=table["weight"], max_splits=0, scale=(0, 2), **design
        )
        effects = result.effects.set_index("item").loc[expected.index]
        signs = np.where(effects["harder_for"] == "female = 1", -1, 1)
        np.testing.assert_allclose(signs * effects["effect"] / 2.35, expected["coef"], atol=1e-4)
        np.testing.assert_allclose(effects["effect_std_error"] / 2.35, expected[error], atol=1e-4)


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("errors", ["persons", "clusters", "fay", "zones"])
def test_an_ordered_item_matches_a_weighted_fit_on_the_persons(options, errors):
    design = {
        "clusters": {"clusters": SCHOOL},
        "fay": {"replicates": ift.Replicates(FAY, fay=0.5)},
        "zones": {"replicates": ZONES},
    }
    result = fitted(weights=WEIGHTS, **design.get(errors, {}), **options)
    item = result.tests["item"][0]
    lines = result.leaves.query("item == @item and component != 'step'")
    model = OrderedModel(RESPONSES[item], RESPONSES.sum(axis=1), "steps" in options)
    model.trees = [
        [holds(rule, COVARIATES) for rule in part["rule"]] for _, part in lines.groupby("component")
    ]
    fit = model.fit(weights=WEIGHTS)
    if errors in ("persons", "clusters"):
        variances = fit.sandwich(SCHOOL if errors == "clusters" else np.arange(600)).diagonal()
    else:
        halves = [
            np.where(school // 2 == SCHOOL // 2, 2 * (school == SCHOOL), 1) * WEIGHTS
            for school in range(24)
        ]
        columns, factor = (FAY.T, 1 / 3) if errors == "fay" else (halves, 1 / 2)
        variances = factor * sum(
            (model.fit(weights=column).params - fit.params) ** 2 for column in columns
        )
    assert lines["estimate"].to_numpy() == pytest.approx(fit.params[: len(lines)], abs=1e-5)
    assert lines["std_error"].to_numpy() == pytest.approx(
        np.sqrt(variances[: len(lines)]), rel=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_tests_count_persons_and_equal_weights_change_no_estimate(kind):
    data, options = (
        mixed_sample(600, 4, seed=1, gaps=True, n_categories=FORMATS),
        {"kind": kind, "clusters": SCHOOL, "max_depth": 2},
    )
    plain, equal = (
        ift.screen(*data, **options, weights=w, n_permutations=130)
        for w in (None, np.full(600, 7.3))
    )
    assert_same_result(plain, equal, 1e-6)
    plain, weighted = (
        ift.fit(*data, **options, weights=w, n_permutations=130).tests for w in (None, WEIGHTS)
    )
    pd.testing.assert_frame_equal(
        *(each[["item", "left", "n", "statistic", "p_value"]] for each in (plain, weighted))
    )
    assert (plain["effect"] - weighted["effect"]).abs().max() > 0.01


def test_a_constant_factor_changes_nothing():
    one, other = (
        fitted(weights=c * WEIGHTS, replicates=ift.Replicates(c * FAY, factor=1 / 3))
        for c in (1, 12345.6)
    )
    assert_same_result(one, other, 1e-5)


def test_a_weight_of_0_leaves_the_person_out():
    kept = np.arange(600) % 7 > 0
    result = fitted(weights=WEIGHTS * kept, replicates=ift.Replicates(FAY * kept[:, None], fay=0.5))
    design = {"weights": WEIGHTS[kept], "replicates": ift.Replicates(FAY[kept], fay=0.5)}
    assert_same_result(result, ift.fit(RESPONSES[kept], COVARIATES[kept], **QUICK, **design), 1e-5)
    text = " ".join(str(result).split())
    assert "86 persons with a weight of 0" in text
    assert "12 replicate weights (Fay's method, 0.5)" in text
    assert json.loads(result.to_json())["model"]["design"]["std_errors"] == "replicates"


def test_min_effect_goes_by_the_population():
    data, weights = designs.oversampled(0, n_persons=30_000, share=0.8)
    flags = [
        ift.screen(data.responses, data.covariates, weights=w, n_permutations=100).dif_items
        for w in (None, weights)
    ]
    assert flags == [["q01"], []]


def test_a_replicate_that_empties_a_side_is_linearised_and_reported():
    result = ift.fit(
        RESPONSES, {"annex": SCHOOL == 3}, weights=WEIGHTS, replicates=ZONES, max_splits=0
    )
    assert result.effects["effect_std_error"].between(0.01, 3).all()
    assert "emptied a side" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: {"weights": np.r_[-1, WEIGHTS[1:]]}, "negative .* row 1"),
        (lambda: {"weights": np.r_[1, np.nan, WEIGHTS[2:]]}, "missing in row 2"),
        (lambda: {"weights": np.r_[np.inf, WEIGHTS[1:]]}, "infinite"),
        (lambda: {"weights": 0 * WEIGHTS}, "0 for everyone"),
        (lambda: {"weights": WEIGHTS[1:]}, "lengths differ"),
        (lambda: {"replicates": ZONES}, "Give weights"),
        (lambda: {"weights": WEIGHTS, "replicates": FAY}, "must come with their factor"),
        (lambda: {"replicates": ift.Replicates(FAY)}, "need their factor"),
        (lambda: {"replicates": ift.Replicates(FAY, fay=0.5, factor=1)}, "one of two ways"),
        (lambda: {"replicates": ift.Replicates(FAY, fay=1)}, "under 1"),
        (
            lambda: {"weights": WEIGHTS, "replicates": ift.Replicates(FAY[1:], fay=0.5)},
            "lengths differ",
        ),
        (lambda: {"weights": WEIGHTS, "replicates": ift.Replicates(-FAY, fay=0.5)}, "negative"),
        (
            lambda: {
                "weights": WEIGHTS,
                "replicates": ift.Replicates(FAY / WEIGHTS[:, None], fay=0.5),
            },
            "multipliers",
        ),
        (
            lambda: {
                "weights": WEIGHTS,
                "replicates": ift.Replicates.from_zones(SCHOOL, SCHOOL % 2),
            },
            "one half only",
        ),
        (
            lambda: {
                "weights": WEIGHTS,
                "replicates": ift.Replicates.from_zones(SCHOOL % 2, SCHOOL),
            },
            "two halves",
        ),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(ift.InputError, match=message):
        fitted(**design())


def test_labels_that_restart_are_pointed_out_and_several_columns_settle_them():
    covariates = pd.DataFrame({"country": SCHOOL // 12})
    with pytest.warns(ift.IftWarning, match=r"clusters=table\[\['country', 'school'\]\]"):
        ift.fit(RESPONSES, covariates, clusters=pd.Series(SCHOOL % 12, name="school"), **QUICK)
    expected = ift.fit(RESPONSES, covariates, clusters=SCHOOL, n_permutations=50)
    for both in (covariates.assign(school=SCHOOL % 12), [covariates["country"], SCHOOL % 12]):
        assert ift.fit(RESPONSES, covariates, clusters=both, n_permutations=50) == expected
    assert not expected.warnings


def test_single_sex_schools_lend_their_power():
    hits, alarms = [], []
    for seed in range(10):
        data, school = designs.single_sex_schools(seed)
        flags = ift.fit(
            data.responses, data.covariates, clusters=school, stopping="item", n_permutations=99
        ).items["dif"]
        hits, alarms = [*hits, *flags[:2]], [*alarms, *flags[2:]]
    assert np.mean(hits) > 0.7
    assert np.mean(alarms) < 0.1


def test_the_command_line_gives_the_design_of_python(run, tmp_path):
    table = COVARIATES.assign(
        id=range(600), school=SCHOOL, zone=SCHOOL // 2, half=SCHOOL % 2, TOTWGT=WEIGHTS
    ).join(RESPONSES)
    table.to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame(FAY).add_prefix("W_").assign(id=range(600))[::-1].to_csv(
        tmp_path / "b.csv", index=False
    )
    command = (
        "fit",
        tmp_path / "a.csv",
        "--covariates",
        "gender:region",
        "--n-permutations",
        0,
        "--max-splits",
        3,
        "--min-leaf",
        40,
    )
    for flags, replicates in (
        (("--jackknife", "zone,half"), ZONES),
        (
            ("--join", tmp_path / "b.csv", "--on", "id", "--replicates", "W_*", "--fay", 0.5),
            ift.Replicates(FAY, fay=0.5),
        ),
    ):
        assert run(*command, "--weights", "TOTWGT", *flags, "--out", tmp_path)[0] == 0
        assert_same_result(
            ift.load(tmp_path / "result.json"), fitted(weights=WEIGHTS, replicates=replicates), 1e-6
        )
    assert "results are unweighted. If TOTWGT" in " ".join(run(*command)[1].split())


def test_groups_and_studies_take_the_design():
    groups = ift.screen_groups(
        RESPONSES, COVARIATES, SCHOOL // 12, weights=WEIGHTS, replicates=ZONES, n_permutations=60
    )
    own, first = SCHOOL[:300], groups.results[0]
    design = {"weights": WEIGHTS[:300], "replicates": ift.Replicates.from_zones(own // 2, own % 2)}
    assert_same_result(
        first, ift.screen(RESPONSES[:300], COVARIATES[:300], **design, **first.options)
    )
    setting = {
        "scenario": "binary",
        "strength": 2.5,
        "min_effect": 1,
        "n_permutations": 40,
        "discrimination": (1, 1),
    }
    study = ift.run_study(setting, 1, weights=lambda data: np.exp(data.abilities / 4))
    assert study["tpr_item"][0] == 1
