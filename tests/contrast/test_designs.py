"""Contrasts in the designs that assessments have: gaps, countries, and scores that mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from rates import contrast_designs as designs
from scipy.linalg import hadamard

import ift_torch as ift
from ift_torch.matching.sums import SumScorer


def rasch(abilities, n_items, seed=0, first_harder=0.0):
    log_odds = abilities[:, None] - np.linspace(-1.5, 1.5, n_items)
    log_odds[:, 0] -= first_harder
    solved = np.random.default_rng([seed, 7]).logistic(size=log_odds.shape) < log_odds
    return pd.DataFrame(1.0 * solved).add_prefix("q")


def normal(size):
    return np.random.default_rng(0).normal(size=size)


def heard(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **keywords)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize("lacking", ["one item", "three in ten"])
def test_groups_that_saw_different_items_get_no_dif_even_among_very_many(lacking, gap):
    is_focal = np.arange(200_000) % 3 == 0
    responses = rasch(normal(len(is_focal)) - gap * is_focal, 8)
    draws = np.random.default_rng(1).random(responses.shape)
    is_lacking = np.arange(8) == 7 if lacking == "one item" else draws < 0.3
    table, _ = heard(ift.contrasts, responses.mask(is_lacking & is_focal[:, None]), {"f": is_focal})
    deltas = table["mh_delta"].dropna()
    assert len(deltas) == 8 - (lacking == "one item")
    assert deltas.abs().max() < 0.16


def test_two_anchors_under_irt_let_every_item_be_compared():
    tables = [
        heard(ift.contrasts, **designs.two_anchors(seed, "2PL", gap=1), score_model="irt")[0]
        for seed in range(4)
    ]
    table = pd.concat(tables)
    assert set(table["category"]) == {"A"}
    assert abs(table["mh_delta"].mean()) < 0.15


COUNTRY = np.repeat(list("ABCDE"), 1500)
POPULOUS = np.where(COUNTRY == "A", 20.0, 1.0)


@pytest.fixture(scope="module")
def harder_in_a():
    return rasch(normal(len(COUNTRY)), 15, first_harder=1.0 * (COUNTRY == "A"))


def test_a_level_that_is_most_of_the_rest_is_named_and_both_remedies_work(harder_in_a):
    def first_item(**options):
        table, said = heard(
            ift.contrasts, harder_in_a, {"country": COUNTRY}, weights=POPULOUS, **options
        )
        return table.query("item == 'q0'")["category"].tolist(), said

    categories, said = first_item()
    assert "A is 87% of the rest" in said
    assert "equal_levels=True" in said
    assert categories == ["C-", "C+", "C+", "C+", "C+"]
    assert first_item(equal_levels=True) == (["C-", "A", "A", "A", "A"], "")
    assert first_item(reference={"country": "A"}) == (["C+"] * 4, "")


def fay(weights):
    school = np.arange(len(weights)) // 25
    signs = hadamard(32)[1 + school // 2 % 31] * (2 * (school[:, None] % 2) - 1)
    return ift.Replicates(weights[:, None] * (1 + 0.5 * signs), fay=0.5)


def senate_weights():
    weights = pd.Series(np.random.default_rng(2).lognormal(0, 0.4, len(COUNTRY)))
    return (weights / weights.groupby(COUNTRY).transform("sum")).to_numpy()


@pytest.mark.parametrize("design", ["clusters", "replicates"])
def test_equal_levels_are_senate_weights(harder_in_a, design):
    def table(weights, **options):
        options[design] = np.arange(len(weights)) // 25 if design == "clusters" else fay(weights)
        return ift.contrasts(harder_in_a, {"country": COUNTRY}, weights=weights, **options)

    senate = senate_weights()
    pd.testing.assert_frame_equal(table(senate * POPULOUS, equal_levels=True), table(senate))


@pytest.mark.parametrize("covariate", ["country", "sex"])
@pytest.mark.parametrize("analysis", ["contrasts", "fit"])
def test_replicates_on_another_scale_in_one_country_are_rescaled(harder_in_a, analysis, covariate):
    covariates = {"country": COUNTRY, "sex": np.arange(len(COUNTRY)) % 2}
    inputs = {"responses": harder_in_a, "covariates": {covariate: covariates[covariate]}}
    senate = senate_weights()

    def std_errors(replicates):
        design = {"weights": senate, "replicates": replicates}
        if analysis == "contrasts":
            return ift.contrasts(**inputs, **design)["mh_std_error"].to_numpy()
        result = ift.fit(**inputs, **design, n_permutations=0, max_splits=1)
        return result.effects["effect_std_error"].to_numpy()

    right, silence = heard(std_errors, fay(senate))
    rescaled, said = heard(std_errors, fay(senate * np.where(COUNTRY == "A", 1.8, 1)))
    assert "another scale" not in silence
    assert "another scale" in said
    assert ("'country' is A" in said) == (covariate == "country")
    assert rescaled == pytest.approx(right, rel=1e-4)


def test_replicates_that_cannot_be_rescaled_are_refused_with_the_cause(harder_in_a):
    senate = senate_weights()
    sex = {"sex": np.arange(len(COUNTRY)) % 2}
    with pytest.raises(ift.InputError, match="another scale in each country"):
        ift.contrasts(harder_in_a, sex, weights=senate, replicates=fay(senate * POPULOUS))


def test_the_weights_of_a_third_level_change_nothing(harder_in_a):
    tables = [
        ift.contrasts(
            harder_in_a,
            {"country": COUNTRY},
            reference="B",
            weights=senate_weights() * np.where(COUNTRY == "E", factor, 1),
        ).query("focal == 'A'")
        for factor in (1, 1000)
    ]
    assert tables[0]["mh_std_error"].to_numpy() == pytest.approx(tables[1]["mh_std_error"])


@pytest.mark.parametrize(
    ("gap", "score_model", "warns"), [(1, "sum", 1), (1, "irt", 0), (0, "sum", 0)]
)
def test_a_gap_in_ability_gets_its_caution_under_the_sum(gap, score_model, warns):
    _, said = heard(ift.contrasts, **designs.two_groups(0, "2PL", gap=gap), score_model=score_model)
    assert ("score_model='irt'" in said) == warns


def test_a_second_trait_gets_the_warning_of_the_trees():
    group = np.arange(3000) % 2
    first, own = normal((2, 3000))
    reading = rasch(first, 16).add_prefix("read")
    maths = rasch(0.5 * first + 0.87 * own - 0.8 * group, 8, seed=1).add_prefix("math")
    _, said = heard(ift.contrasts, reading.join(maths), {"group": group})
    assert "subscales" in said


def test_countries_that_lose_the_same_items_share_one_purified_score(monkeypatch):
    country = np.arange(24_000) % 40
    harder = np.select([country < 8, country < 16], [2.0, -2.0])
    responses = rasch(normal(len(country)), 12, first_harder=harder - 1.5)
    lists = []
    scores = SumScorer.scores

    def counted(scorer, anchors):
        lists.append(tuple(anchors))
        return scores(scorer, anchors)

    monkeypatch.setattr(SumScorer, "scores", counted)
    table = ift.contrasts(responses, {"country": country.astype(str)}, purify=True)
    assert table["category"].str.startswith("C").sum() >= 16
    assert len(lists) == len(set(lists)) <= 3


def test_where_not_all_large_items_can_leave_the_score_the_largest_do():
    group = np.arange(8000) % 2
    log_odds = normal((8000, 1)) + np.outer(group, [1.2, -3.0, 2.5, 0, 0])
    solved = np.random.default_rng(1).logistic(size=log_odds.shape) < log_odds
    responses = pd.DataFrame(1 * solved).add_prefix("q")
    purified, said = heard(ift.contrasts, responses, {"group": group}, purify=True)
    by_hand = ift.contrasts(responses, {"group": group}, anchors=["q0", "q3", "q4"])
    assert purified.equals(by_hand)
    assert "still holds these with large DIF: q0." in said
