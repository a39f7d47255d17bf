"""Abilities and decisions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import ift_torch as ift
from ift_torch.consequences.estimate import _linked
from tests.consequences.conftest import QUICK, unfair_test
from tests.helpers import ROOT, needs_shared, shared_table

NODES = np.linspace(-8, 8, 401)


def plain_ability(points, curves):
    posterior = np.exp(-(NODES**2) / 2)
    for value, curve in zip(points, curves, strict=True):
        if not np.isnan(value):
            steps = [np.zeros(401), *(step + curve.slope * NODES for step in curve.intercepts)]
            posterior *= softmax(np.cumsum(steps, axis=0), axis=0)[int(value)]
    mean = np.average(NODES, weights=posterior)
    return mean, np.sqrt(np.average((NODES - mean) ** 2, weights=posterior))


def test_abilities_are_posterior_means_under_one_prior():
    responses, covariates = unfair_test(n_categories=(3, 2))
    responses = responses.mask(np.random.default_rng(0).random(responses.shape) < 0.1)
    result = ift.fit(responses, covariates[["sex"]], **QUICK)
    table = result.abilities(responses, covariates)
    found = result._record.consequences
    assert result.dif_items == ["q1", "q2"]
    for person in range(20):
        side = int(covariates["sex"][person] == "girl")
        own = [curves[side] if len(curves) > 1 else curves[0] for curves in found.split]
        points = responses.iloc[person]
        expected = [*plain_ability(points, found.as_scored), *plain_ability(points, own)]
        assert table.iloc[person].tolist() == pytest.approx(expected, abs=1e-4)


def test_the_abilities_as_scored_are_those_of_mirt():
    responses = pd.read_csv(ROOT / "tests/fixtures/mirt/mixed.csv").iloc[:, :12]
    noise = {"x": np.arange(len(responses)) % 2}
    result = ift.fit(responses, noise, max_splits=0, consequences=True)
    theirs = pd.read_csv(ROOT / "tests/fixtures/mirt/abilities.csv")["ability"]
    np.testing.assert_allclose(result.abilities(responses, noise)["ability"], theirs, atol=0.03)


def test_adjusting_raises_those_for_whom_the_items_are_harder(unfair, reviewed):
    table = reviewed.abilities(*unfair)
    change = (table["adjusted"] - table["ability"]).groupby(unfair[1]["sex"]).mean()
    assert change["boy"] > 0.05
    assert change["girl"] < -0.05


def test_both_abilities_are_on_the_scale_of_the_unflagged_items(unfair, reviewed):
    responses, covariates = unfair
    table = reviewed.abilities(responses.assign(q1=np.nan, q2=np.nan), covariates)
    slope, shift = np.polyfit(table["ability"], table["adjusted"], 1)
    assert (slope, shift) == pytest.approx((1, 0), abs=0.015)


def test_linking_undoes_a_change_of_scale():
    before = np.array([[0.5, 0, 1.2], [-1, 0.4, 0.8], [0.2, 0, 1.5]])
    has_step = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 0]], dtype=bool)
    slopes = before[:, -1:]
    after = before + 0.3 * slopes * has_step + 0.2 * slopes * [0, 0, 1]
    after[2, 0] += 1
    information = np.tile(np.diag([3.0, 2, 1]), (3, 1, 1))
    linked = _linked(after, before, has_step, information, np.array([True, True, False]))
    np.testing.assert_allclose(linked - before, [[0, 0, 0], [0, 0, 0], [1, 0, 0]], atol=1e-12)


def test_new_persons_get_the_same_from_a_saved_result(unfair, reviewed, tmp_path):
    responses, covariates = unfair
    reviewed.save(tmp_path / "result.json")
    loaded = ift.load(tmp_path / "result.json")
    assert loaded == reviewed
    some = loaded.abilities(responses.iloc[[7, 3], ::-1], covariates.iloc[[3, 7]])
    pd.testing.assert_frame_equal(some, reviewed.abilities(*unfair).iloc[[7, 3]])
    assert loaded.abilities(responses[:0], covariates[:0]).shape == (0, 4)


def test_a_saved_result_does_not_grow_with_the_persons(reviewed):
    larger = ift.fit(*unfair_test(12_000), **reviewed.options)
    assert len(larger.to_json()) < 1.5 * len(reviewed.to_json())


def test_whoever_answered_nothing_has_no_ability_and_is_not_passed_by_a_credit(unfair, reviewed):
    responses, covariates = unfair
    responses = responses.mask(np.tile(np.arange(1200)[:, None] == 0, 10))
    with pytest.warns(ift.IftWarning, match="1 person with no response"):
        table = reviewed.abilities(responses, covariates)
    assert table.isna().sum().tolist() == [1] * 4
    with pytest.warns(ift.IftWarning, match="counts as 0 points. That affects 1 person"):
        outcomes = reviewed.decisions(responses, covariates, 2, remedy="credit", persons=True)
    assert outcomes["passed_after"].tolist() == [False] + [True] * 1199


def test_without_flags_nobody_moves():
    data = unfair_test(dif=0)
    result = ift.fit(*data, **QUICK)
    table = result.abilities(*data)
    assert table["ability"].equals(table["adjusted"])
    for remedy in ("split", "credit", "drop"):
        assert not result.decisions(*data, 5, remedy=remedy)[["gained", "lost"]].any(axis=None)


def test_a_subscale_must_be_named_and_needs_only_its_own_items():
    responses, covariates = unfair_test(n_items=12)
    subscales = {"first": list(responses)[:6], "second": list(responses)[6:]}
    result = ift.fit(responses, covariates, subscales=subscales, **QUICK)
    with pytest.raises(ift.InputError, match="subscale='first'"):
        result.abilities(responses, covariates)
    own = result.abilities(responses[subscales["second"]], covariates, "second")
    assert own["ability"].corr(responses[subscales["second"]].sum(axis=1)) > 0.98
    for subscale, items in ((None, list(responses)), ("first", subscales["first"])):
        options = {"remedy": "credit", "persons": True, "subscale": subscale}
        outcomes = result.decisions(responses, covariates, 4, **options)
        assert outcomes["passed"].equals(responses[items].sum(axis=1) >= 4)


@pytest.mark.parametrize(
    ("options", "items", "cut_on_the_rest"),
    [
        ({"remedy": "credit"}, ["q1", "q2"], 3),
        ({"remedy": "drop"}, ["q1", "q2"], 4),
        ({"remedy": "drop", "items": "q7"}, ["q7"], 4.5),
        ({"remedy": "drop", "new_cut": 6}, ["q1", "q2"], 6),
        ({"remedy": "credit", "items": ["q9", "q9"]}, ["q9"], 4),
    ],
)
def test_crediting_and_dropping_follow_their_rules(
    unfair, reviewed, options, items, cut_on_the_rest
):
    responses, covariates = unfair
    outcomes = reviewed.decisions(*unfair, 5, persons=True, **options)
    passed = responses.sum(axis=1) >= 5
    after = responses.drop(columns=items).sum(axis=1) >= cut_on_the_rest
    assert outcomes.equals(pd.DataFrame({"passed": passed, "passed_after": after}))
    counts = reviewed.decisions(*unfair, 5, **options)
    boys = covariates["sex"] == "boy"
    expected = [boys, passed, after, after & ~passed, passed & ~after]
    assert counts.iloc[0].tolist() == ["sex", "boy", *((who & boys).sum() for who in expected)]
    assert counts.groupby("variable")["n"].sum().tolist() == [1200, 1200]


def test_splitting_passes_as_many_and_the_ablest(unfair, reviewed):
    outcomes = reviewed.decisions(*unfair, 6, persons=True)
    table = reviewed.abilities(*unfair)
    for column, ability in (("passed", "ability"), ("passed_after", "adjusted")):
        assert outcomes[column].sum() == (unfair[0].sum(axis=1) >= 6).sum()
        assert table[ability][outcomes[column]].min() >= table[ability][~outcomes[column]].max()
    boys = reviewed.decisions(*unfair, 6).iloc[0]
    assert boys.gained > 3 * boys.lost
    one_item = reviewed.decisions(*unfair, 6, items=["q1"])
    assert 0 < one_item["gained"][0] < boys.gained


def test_a_tie_at_the_last_place_is_warned_of(unfair, reviewed):
    # Two patterns of which the abler has the fewer points, from 0/1 items with unequal slopes.
    patterns = pd.DataFrame(
        (np.arange(1024)[:, None] >> np.arange(10)) % 2, columns=list(unfair[0])
    )
    alike = unfair[1].iloc[[0] * 1024].reset_index(drop=True)
    abilities = reviewed.abilities(patterns, alike)["ability"]
    abler = abilities[patterns.sum(axis=1) == 4].idxmax()
    passing = abilities[patterns.sum(axis=1) == 5].idxmin()
    three = patterns.iloc[[abler, abler, passing]].reset_index(drop=True)
    with pytest.warns(ift.IftWarning, match="order of the rows"):
        outcomes = reviewed.decisions(three, alike[:3], 5, persons=True)
    assert outcomes["passed"].tolist() == [True, False, False]


def test_doubtful_flags_get_no_remedy_unless_they_are_named(unfair, reviewed, monkeypatch):
    monkeypatch.setattr("ift_torch.model.verdicts.by_chance", lambda _: "doubtful")
    assert not reviewed.decisions(*unfair, 5, remedy="credit")["gained"].any()


def test_new_and_missing_levels_are_counted(unfair, reviewed):
    responses, covariates = (table[:6] for table in unfair)
    covariates = covariates.assign(sex=["girl", "other", None, "boy", "boy", "other"])
    counts = reviewed.decisions(responses, covariates, 5, remedy="drop").query("variable == 'sex'")
    assert dict(zip(counts["level"], counts["n"], strict=True)) == {
        "boy": 2,
        "girl": 1,
        "other": 2,
        "missing": 1,
    }


@needs_shared
def test_crediting_the_known_item_of_an_admission_test_passes_seven_of_each_sex():
    table = shared_table("msatb.csv")
    data = table.drop(columns="gender"), table[["gender"]]
    counts = ift.fit(*data, max_splits=0).decisions(*data, 12, remedy="credit", items=["Item49"])
    assert counts["gained"].tolist() == [7, 7]


@pytest.mark.parametrize(
    ("cut", "options", "text"),
    [
        (11, {}, "outside the range of points. Give one from 0 to 10"),
        (-1, {}, "outside the range"),
        ("5", {}, "finite number"),
        (5, {"remedy": "remove"}, "'split', 'credit', 'drop'"),
        (5, {"items": ["q11"]}, "no item 'q11'"),
        (5, {"items": ["q5"]}, "not flagged: q5"),
        (5, {"new_cut": 4}, "remedy='drop'"),
        (5, {"remedy": "drop", "new_cut": 9}, "from 0 to 8"),
        (5, {"remedy": "drop", "items": [f"q{j}" for j in range(1, 11)]}, "No points would be"),
    ],
)
def test_a_decision_that_cannot_be_made_is_refused(unfair, reviewed, cut, options, text):
    with pytest.raises(ift.InputError, match=text):
        reviewed.decisions(*unfair, cut, **options)


@pytest.mark.parametrize("remedy", ["split", "credit"])
def test_booklets_are_refused_and_skipped_answers_are_not(unfair, reviewed, remedy):
    responses, covariates = unfair
    short_form = responses.copy().astype(float)
    short_form.iloc[:200, -2:] = np.nan
    with pytest.raises(ift.InputError, match="different booklets"):
        reviewed.decisions(short_form, covariates, 5, remedy=remedy)
    skipped = responses.mask(np.random.default_rng(0).random(responses.shape) < 0.1)
    with pytest.warns(ift.IftWarning, match="counts as 0 points"):
        counts = reviewed.decisions(skipped, covariates, 5, remedy=remedy)
    assert counts["passed"][:2].sum() == (skipped.sum(axis=1) >= 5).sum()


def test_a_cut_on_ratings_is_said_to_count_from_0():
    responses, covariates = unfair_test(300, n_categories=(4,))
    result = ift.fit(responses + 1, covariates, max_splits=0)
    with pytest.warns(ift.IftWarning, match="cut of 15 points is a sum of 25"):
        outcomes = result.decisions(responses + 1, covariates, 15, remedy="drop", persons=True)
    assert outcomes["passed"].equals(responses.sum(axis=1) >= 15)
