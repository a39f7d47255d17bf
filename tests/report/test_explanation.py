"""`explain` names the rule that decided. Each case is built so that one rule does."""

import re

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import DECLARED, ROOT, answers, ratings
from tests.trees.test_both import crossing_and_uniform

pytestmark = pytest.mark.filterwarnings("ignore::ift_torch.IftWarning")


def data_with(shifts, n_persons=3000, gap=0.0, seed=0, n_categories=None):
    """The first items are harder for one group by these `shifts`. Two covariates are unrelated."""
    generator = np.random.default_rng(seed)
    covariates = pd.DataFrame(generator.integers(0, 2, (n_persons, 3)), columns=["group", "b", "c"])
    group = covariates["group"].to_numpy()
    log_odds = (generator.normal(size=n_persons) - gap * group)[:, None] - np.linspace(-1, 1, 12)
    log_odds[:, : len(shifts)] -= np.outer(group, shifts)
    if n_categories:
        return ratings(generator, log_odds, n_categories), covariates
    return answers(generator, log_odds), covariates


def said(result, *arguments):
    return " ".join(result.explain(*arguments).split())


def number_after(words, text):
    return float(re.search(rf"{words} (-?\d+\.\d+)", text)[1])


def effect_of(result, item, variable="group"):
    return result.effects.set_index(["item", "variable"]).at[(item, variable), "effect"]


def test_a_flag_is_explained_by_its_test_its_effect_and_its_chance():
    result = ift.review(*data_with([1.2]))
    text = said(result, "q1", "group")
    assert text.startswith("q1: flagged by group. Its verdict is likely. 3,000 persons answered")
    assert "from 11 anchors and the item itself" in text
    assert "which reaches the level 0.013" in text
    assert number_after("The effect is", text) == pytest.approx(effect_of(result, "q1"), abs=0.005)
    assert "By b" not in text
    assert "By b" in said(result, "q1")


def test_the_level_and_who_shared_it():
    result = ift.review(*data_with([0.3] * 3, n_persons=1500, seed=1), min_effect=0)
    tests = result.tests.query("node == 'all' and component == 'intercept' and not accepted")
    missed = tests[tests["p_value"].between(0.014, 0.05)].iloc[0]
    text = said(result, missed["item"], missed["variable"])
    assert "Decided by the level" in text
    assert "gets 80% of it, and 3 covariates share it equally (group, b, c)" in text
    assert "As the only test, it would have passed." in text


def test_the_smallest_effect_before_a_test_and_after_it():
    result = ift.screen(*data_with([0.33], n_persons=12_000))
    assert 0.5 < effect_of(result, "q1") < 1
    assert "But its effect of 0." in said(result, "q1", "group")
    assert "half of min_effect = 1, a split is not even tested" in said(result, "q12", "b")


def test_the_adjustment_over_all_items():
    data = data_with([0.3], n_persons=2500, seed=0)
    assert "q1" in ift.screen(*data, min_effect=0).dif_items
    result = ift.screen(*data, min_effect=0, p_adjust="holm")
    assert "Decided by the adjustment over all items" in said(result, "q1", "group")


def test_the_end_of_the_growing(result):
    (untested, *_) = result.items.index[result.items["p_value"].isna()]
    assert "which came before its turn. Growing stopped at" in said(result, untested, "age")


@pytest.mark.parametrize("n_categories", [None, (4,)])
def test_the_anchors(n_categories):
    data = data_with([1.8] * 4, n_categories=n_categories)
    text = said(ift.screen(*data), "q12", "group")
    assert text.startswith("q12: not flagged.")
    before = effect_of(ift.screen(*data, purify=False, max_depth=1), "q12")
    assert before > 1
    assert number_after("before purification, the effect was", text) == pytest.approx(
        before, abs=0.006
    )


@pytest.mark.parametrize("n_categories", [None, (4,)])
def test_the_weights(n_categories):
    """Only persons of little weight show the DIF."""
    with_dif, covariates = data_with([1.6], n_categories=n_categories)
    without_dif, _ = data_with([0], n_categories=n_categories)
    responses = pd.concat([with_dif[:1500], without_dif[1500:]])
    options = {"purify": False, "max_depth": 1}
    result = ift.screen(responses, covariates, weights=np.repeat([1, 20], 1500), **options)
    unweighted = effect_of(ift.screen(responses, covariates, **options), "q1")
    text = said(result, "q1", "group")
    assert text.startswith("q1: not flagged.")
    assert number_after("without them the effect is", text) == pytest.approx(unweighted, abs=0.006)


def test_a_gap_in_ability():
    data = data_with([], gap=1.5)
    assert "may look otherwise" in said(ift.review(*data), "q1", "group")
    assert "A review matches on ability" in said(ift.screen(*data), "q1", "group")
    assert "SD apart" not in said(ift.screen(*data), "q1", "b")


def test_too_few_persons():
    responses, covariates = data_with([], n_persons=600)
    covariates["rare"] = np.where(np.arange(600) < 20, "yes", "no")
    covariates["home"] = np.repeat(["city", "farm", "town"], [300, 10, 290])
    result = ift.review(responses.assign(easy=1), covariates)
    assert "too few persons: no split leaves min_leaf = 50" in said(result, "q1", "rare")
    assert '"farm" had under 50 persons here' in said(result, "q1", "home")
    assert said(result, "easy") == "easy: not tested, as everyone solves it."


def test_crossing_curves_and_a_further_split():
    result = ift.review(*crossing_and_uniform())
    assert "Flagged: the test for crossing curves gave" in said(result, "q1", "group")
    text = said(result, "q1", "age")
    assert "the crossing split by group is tested first, and passed its test" in text
    assert "Among persons whose group is 1" in text


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "dif"},
        {"kind": "nudif"},
        {"max_splits": 0},
        {"max_splits": 3, "n_permutations": 0},
        {"matching": np.arange(600) % 9},
    ],
)
def test_every_item_of_any_fit_has_an_explanation(sample, options):
    result = ift.fit(*sample, **{"n_permutations": 200, **DECLARED} | options)
    for item, row in result.items.iterrows():
        text = said(result, item)
        assert ("flagged by" in text[:20]) == (row["verdict"] not in ("none", "not tested"))
        assert "It was not tested." not in text


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/result-format-*.json")), ids=str)
def test_saved_results_of_every_format_are_explained(path):
    result = ift.load(path)
    for item in result.items.index:
        assert ("Flagged: " in result.explain(item)) == (item in result.dif_items)


def test_unknown_names_are_refused(result):
    with pytest.raises(ift.InputError, match="no item 'q99'"):
        result.explain("q99")
    with pytest.raises(ift.InputError, match="Did you mean 'gender'"):
        result.explain("q1", "gendr")


def test_the_command(result, run, tmp_path):
    result.save(tmp_path / "one.json")
    ift.GroupResults({2023: result}, {}).save(tmp_path / "groups.json")
    expected = (0, result.explain("q1", "age") + "\n", "")
    assert run("explain", tmp_path / "one.json", "q1", "--variable", "age") == expected
    of_group = ("explain", tmp_path / "groups.json", "q1", "--variable", "age")
    assert run(*of_group, "--group", 2023) == expected
    assert "Name one with --group: 2023" in run(*of_group)[2]
