"""Error rates over the whole test, a figure for every item, and what was not compared."""

import numpy as np
import pandas as pd
import pytest
from rates import screening_designs as designs
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.multitest import multipletests

import ift_torch as ift
from tests.helpers import FORMATS, KINDS, answers, assert_same_result, mixed_sample
from tests.oracle import holds


@pytest.mark.parametrize("method", ["holm", "bh"])
def test_items_are_adjusted_as_statsmodels_does_and_pruned(method):
    data = designs.long_test(0, 12)
    responses, covariates = (
        data.responses.iloc[:, :30].assign(solved=1),
        data.covariates.assign(x=np.arange(1500) % 3),
    )
    options = {"stopping": "item", "early_stop": True, "min_effect": 0.3, "n_permutations": 1500}
    plain, adjusted = (
        ift.fit(responses, covariates, p_adjust=how, **options) for how in (None, method)
    )
    items, roots = adjusted.items.drop("solved"), plain.tests.query("node == 'all'")
    by_item = (
        roots.assign(p=(roots["p_value"] * 0.05 / roots["level"]).clip(upper=1))
        .groupby("item")["p"]
        .min()
    )
    np.testing.assert_allclose(items["p_value"], by_item.reindex(items.index))
    assert items["p_value"].isna().any()
    expected = multipletests(
        items["p_value"].fillna(1), method="holm" if method == "holm" else "fdr_bh"
    )[1]
    np.testing.assert_allclose(items["p_adjusted"].fillna(1), expected)
    assert adjusted.dif_items == [
        item for item in plain.dif_items if items["p_adjusted"][item] <= 0.05 + 1e-12
    ]
    dropped = set(plain.dif_items) - set(adjusted.dif_items)
    assert dropped
    assert set(adjusted.tests.query("status == 'pruned'")["item"]) >= dropped
    assert set(adjusted.leaves[adjusted.leaves["item"].isin(dropped)]["rule"]) == {"all"}
    assert "p_adjust" not in str(adjusted)


def test_p_adjust_takes_five_times_the_draws_that_one_item_needs(sample):
    result = ift.fit(*sample, p_adjust="holm")
    assert result.options["n_permutations"] == result.tests["n_draws"].max() == 5 * (8 * 60 - 1)
    assert "q1" in result.dif_items
    assert_same_result(result, ift.fit(*sample, **result.options))


def test_the_summary_points_to_p_adjust_only_if_chance_explains_a_quarter():
    for n_dif_items, is_advised in ((2, True), (40, False)):
        data = designs.long_test(1, n_dif_items)
        assert (
            "p_adjust=" in str(ift.fit(data.responses, data.covariates, n_permutations=60))
        ) == is_advised


@pytest.mark.parametrize("weighted", [False, True])
def test_mantel_haenszel_matches_statsmodels_and_liu_agresti_a_loop(weighted):
    responses, covariates = mixed_sample(900, 4, seed=2, n_categories=FORMATS)
    weights = np.random.default_rng(0).uniform(1, 4, 900) if weighted else np.ones(900)
    result = ift.fit(
        responses, covariates, weights=weights if weighted else None, n_permutations=60
    )
    score = responses.sum(axis=1).to_numpy()
    for row in result.effects.itertuples():
        left, y = holds(row.left, covariates), responses[row.item].to_numpy()
        tables = [
            [
                [weights[(score == s) & side & level].sum() for level in (y >= k, y < k)]
                for side in (left, ~left)
            ]
            for s in np.unique(score)
            for k in range(1, y.max() + 1)
        ]
        ratio = sum(a * d / (a + b + c + d) for (a, b), (c, d) in tables) / sum(
            b * c / (a + b + c + d) for (a, b), (c, d) in tables
        )
        if y.max() == 1:
            ratio = StratifiedTable(list(np.array(tables))).oddsratio_pooled
        assert row.mh_effect == pytest.approx(2.35 * np.log(ratio), abs=1e-6)
    first = result.tests.iloc[0]
    assert (
        first["mh_effect"]
        == result.effects.set_index(["item", "variable"])["mh_effect"][
            first["item"], first["variable"]
        ]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_effects_hold_the_best_first_split_of_every_item_and_covariate(sample, kind):
    result = ift.fit(*sample, kind=kind, n_permutations=130)
    effects, scan = result.effects, ift.scan(*sample, kind=kind)
    best = scan.loc[scan.groupby(["item", "variable"], sort=False)["statistic"].idxmax()]
    pd.testing.assert_frame_equal(
        *(each[["item", "variable", "left", "statistic"]] for each in (effects, best.reset_index()))
    )
    assert effects["n_left"].tolist() == [holds(rule, sample[1]).sum() for rule in effects["left"]]
    assert (effects["n_left"] + effects["n_right"] == 600).all()
    tested = effects.dropna(subset="p_value").merge(
        result.tests, on=["item", "variable", "statistic", "p_value", "effect"]
    )
    assert 0 < len(tested) == effects["p_value"].count() < len(effects)


def test_there_is_no_grade_without_a_comparison(sample):
    responses, covariates = sample
    responses = responses.assign(q3=responses["q3"].mask(covariates["gender"] == "male"))
    alone = ift.fit(responses, covariates["gender"], n_permutations=60)
    assert not alone.items.loc["q3", "testable"]
    assert pd.isna(alone.items.loc["q3", "grade"])
    assert "of the 7 items tested" in str(alone)
    assert alone.predict(covariates, 4)["q3"].between(0.01, 0.99).all()
    result = ift.fit(responses, covariates, n_permutations=60)
    assert result.items.loc["q3", ["testable", "not_compared"]].tolist() == [True, "gender"]
    assert result.effects.query("not compared")[["item", "variable"]].to_numpy().tolist() == [
        ["q3", "gender"]
    ]
    assert "Not compared by gender" in str(result)
    nothing = ift.screen(responses, {"group": np.arange(600) < 40})
    assert nothing.items["grade"].isna().all()
    assert "No item could be tested" in str(nothing)


@pytest.mark.parametrize("dtype", ["str", pd.CategoricalDtype(["A", "C", "B"], ordered=True)])
def test_a_level_under_min_leaf_is_named(sample, dtype):
    group = pd.Series(np.repeat(list("ABC"), [300, 255, 45]), dtype=dtype, name="group")
    with pytest.warns(ift.IftWarning, match=r"never compared on their own: C \(45 persons\)"):
        ift.screen(sample[0], group, n_permutations=40)


def test_absentees_are_pointed_out_but_a_floor_of_ratings_is_not():
    generator = np.random.default_rng(0)
    responses, x = (
        answers(generator, generator.normal(size=(1000, 1)) + np.zeros(30)),
        {"x": np.arange(1000) % 2},
    )
    assert not ift.fit(responses, x, max_splits=0).warnings
    responses[:200] = 0
    with pytest.warns(ift.IftWarning, match=r"20% of the persons .* absentees"):
        ift.fit(responses, x, max_splits=0)
    rated = mixed_sample(1000, 20, seed=0, n_categories=(4,))[0]
    rated[:200] = 0
    assert not ift.fit(rated, x, max_splits=0).warnings


def test_the_plot_of_effects_shows_signs_and_warns_of_chosen_cuts(result):
    figure = result.plot_effects("gender")
    effects = result.effects.query("variable == 'gender'")
    signed = effects["effect"] * np.where(effects["harder_for"] == "gender = male", 1, -1)
    assert sorted(figure.axes[0].collections[1].get_offsets()[:, 0]) == pytest.approx(
        sorted(signed)
    )
    notes = [
        " ".join(" ".join(text.get_text() for text in each.texts).split())
        for each in (figure, result.plot_effects("age"))
    ]
    assert "favours gender = female" in notes[0]
    assert ["overstated" in note for note in notes] == [False, True]
    with pytest.raises(ift.InputError, match="Did you mean 'gender'"):
        result.plot_effects("gendre")
