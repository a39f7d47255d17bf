"""Each refusal's advice is followed, and must end in the result that the user meant.

test_following_advice.py types the commonest remedies word for word. This file has the others.
"""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import Remedy
from tests.test_following_advice import (
    CREDITS,
    QUIZ,
    ROW,
    SOME,
    X,
    advised,
    as_keywords,
    assert_same_tests,
    expected_tests,
    follow,  # noqa: F401
    to_fill_in,
    typed,
)

WRONG = QUIZ == 0
SCORE = QUIZ.sum(axis=1)


def marked(right, wrong, omitted=0):
    return (right * QUIZ).astype(float).mask(WRONG, wrong).mask(WRONG & SOME, omitted)


MARKS = {
    "4 and -1": marked(4, -1),
    "4 and -1, none omitted": marked(4, -1, -1),
    "3 and -1, with a code": marked(3, -1, -99),
    "1 and -1": marked(1, -1, -1),
    "1 and -1, some omitted": marked(1, -1),
    "1 and -1/4": marked(1, -0.25),
    "2 and -2/3": marked(2, -0.67),
    "4 or 2 for a right answer": marked(4, -1).assign(q3=marked(2, -0.5)["q3"]),
    "0 and 5": marked(5, 0),
    "0 and 5, with a code": marked(5, 0, 99),
    "0 and 10": marked(10, 0),
    "0 and 100": marked(100, 0),
    "0 and 1000": marked(1000, 0),
    "5 in one item": QUIZ.assign(q2=5 * QUIZ["q2"]),
    "-1 in one item": QUIZ.assign(q2=marked(4, -1)["q2"]),
}


def all_ends(responses, scale="auto", depth=0, **scoring):
    """The points at the end of every chain of remedies that say what to type."""
    try:
        points = ift.score_items(responses, scale=scale, **scoring)
    except ift.InputError as error:
        assert depth < 3, error
        remedies = [remedy for remedy in error.remedies if remedy.value is not None]
        assert remedies, error
        for remedy in remedies:
            options = {"scale": scale, **scoring, remedy.option: remedy.value}
            yield from all_ends(responses, depth=depth + 1, **options)
    else:
        yield points


@pytest.mark.parametrize("case", MARKS)
def test_no_advice_on_marks_loses_a_right_answer(case):
    ends = list(all_ends(MARKS[case]))
    for points in ends:
        is_best = points == points.max()
        pd.testing.assert_frame_equal(is_best, QUIZ == 1)
        assert (points.nunique() > 1).all()
    assert any((points.nunique() == 2).all() and points.notna().all(axis=None) for points in ends)


def test_negative_marking_on_the_command_line(follow):  # noqa: F811
    X.join(MARKS["4 and -1"]).to_csv("a.csv", index=False)
    tests = follow("a.csv --covariates gender,age", Remedy("recode", {-1: 0, 0: 0, 4: 1}))
    assert_same_tests(tests, expected_tests(QUIZ))


@pytest.mark.parametrize(
    ("responses", "scale"),
    [
        (QUIZ.replace({0: 5}), "auto"),
        (QUIZ.astype(object).replace({1: "x"}), "auto"),
        (CREDITS + 1, (0, 1)),
    ],
    ids=["1 for yes and 5 for no", "a cross for right", "too narrow a scale"],
)
def test_real_responses_are_never_advised_to_be_missing(responses, scale):
    with pytest.raises(ift.InputError) as caught:
        ift.score_items(responses, scale=scale)
    assert "missing_codes" not in {remedy.option for remedy in caught.value.remedies}


def test_the_bands_of_a_slider_fit_its_declared_scale():
    sliders = 1 + (30 * CREDITS + np.random.default_rng(0).integers(0, 40, CREDITS.shape))
    (remedy,) = advised(lambda: expected_tests(sliders, scale=(1, 100)), "recode")
    bands = ift.score_items(sliders, recode=remedy.value, scale=(1, 100))
    assert_same_tests(
        expected_tests(bands, scale=(1, 100)), expected_tests((sliders - 1) // 10, scale=(0, 9))
    )


def test_words_that_need_their_points():
    words = CREDITS.replace({0: "never", 1: "at times", 2: "often"})
    assert advised(lambda: expected_tests(words), "recode") == [Remedy("recode")]
    given = Remedy("recode", {"never": 0, "at times": 1, "often": 2})
    assert_same_tests(expected_tests(typed(given, responses=words)), expected_tests(CREDITS))


UNLINKED = QUIZ.where((ROW[:, None] % 2) == (np.arange(10) % 2))


@pytest.mark.parametrize(
    ("responses", "options"),
    [
        (UNLINKED, {}),
        (UNLINKED, {"score_model": "irt"}),
        (QUIZ[["q1"]], {}),
    ],
    ids=["booklets without a link", "the same under irt", "one item"],
)
def test_an_outside_score_mends_it(responses, options):
    assert advised(lambda: expected_tests(responses, **options), "matching")
    first = ift.scan(responses, X, matching=SCORE).query("item == 'q1'")
    seen = responses["q1"].notna()
    meant = ift.scan(QUIZ[seen], X[seen], matching=SCORE[seen]).query("item == 'q1'")
    np.testing.assert_allclose(first["statistic"], meant["statistic"])


def test_outside_scores_for_subscales():
    subscales = {"one": ["q1"], "rest": list(QUIZ)[1:]}
    advised(lambda: expected_tests(QUIZ, subscales=subscales), "matching")
    (remedy,) = advised(
        lambda: expected_tests(QUIZ, subscales=subscales, matching=SCORE), "matching"
    )
    keywords = as_keywords(remedy, table={"COLUMN": SCORE})
    assert_same_tests(expected_tests(QUIZ, subscales=subscales, **keywords), expected_tests(QUIZ))


def test_items_in_no_subscale():
    subscales = {"all": list(QUIZ)[:8]}
    (remedy,) = advised(lambda: expected_tests(QUIZ, subscales=subscales), "exclude")
    tests = expected_tests(typed(remedy, responses=QUIZ), subscales=subscales)
    assert_same_tests(tests, expected_tests(QUIZ.iloc[:, :8]))


def test_too_few_items_to_calibrate():
    two = QUIZ[["q1", "q2"]]
    (remedy,) = advised(lambda: expected_tests(two, score_model="irt"), "score_model")
    assert_same_tests(expected_tests(two, **as_keywords(remedy)), expected_tests(two))


@pytest.mark.parametrize("role", ["weights", "clusters", "matching"])
def test_a_name_in_place_of_its_column(role):
    table = pd.DataFrame({"w": 1 + ROW % 30})
    (remedy,) = advised(lambda: expected_tests(QUIZ, **{role: "w"}), role)
    tests = expected_tests(QUIZ, **as_keywords(remedy, table=table))
    pd.testing.assert_frame_equal(tests, expected_tests(QUIZ, **{role: table["w"]}))


def test_schools_given_as_a_covariate(monkeypatch):
    monkeypatch.setattr("ift_torch.data.covariates.MOST_LEVELS", 20)
    table = X.assign(school=[f"s{row % 30}" for row in ROW])
    (remedy,) = advised(lambda: expected_tests(QUIZ, table), "clusters")
    tests = expected_tests(QUIZ, X, **as_keywords(remedy, table=table))
    np.testing.assert_allclose(
        tests["effect_std_error"], expected_tests(QUIZ, clusters=ROW % 30)["effect_std_error"]
    )


def test_levels_that_look_like_numbers():
    table = pd.DataFrame(
        {"class": np.array(["1", "2", "3", "4", "4b"])[np.minimum(ROW % 41 // 10, 4)]}
    )
    (remedy,) = advised(lambda: expected_tests(QUIZ, table), "nominal")
    meant = "class " + table["class"]
    assert_same_tests(expected_tests(QUIZ, typed(remedy, table=table)), expected_tests(QUIZ, meant))


def test_a_side_that_is_too_small():
    advised(lambda: ift.split_test(QUIZ, X, "q1", "gender", min_leaf=400), "min_leaf")
    test = ift.split_test(QUIZ, X, "q1", "gender", min_leaf=200)
    assert test.statistic == pytest.approx(expected_tests(QUIZ)["statistic"][0])


def test_a_plot_of_draws_that_were_not_kept():
    test = ift.split_test(QUIZ, X, "q1", "gender", keep_draws=False)
    (remedy,) = advised(test.plot, "keep_draws")
    again = ift.split_test(QUIZ, X, "q1", "gender", **as_keywords(remedy))
    assert again.plot().axes and again.p_value == test.p_value


def test_untested_splits_that_cannot_be_compared():
    options = {"n_permutations": 0, "max_splits": 1}
    (remedy,) = advised(lambda: ift.compare(QUIZ, X, **options), "n_permutations")
    assert ift.compare(QUIZ, X, **options | as_keywords(remedy))["trees_udif"]["q1"] == "x"


def test_replicates_that_some_countries_lack():
    factors = np.random.default_rng(0).choice([0.5, 1.5], (600, 8))
    factors[:300, 6:] = np.nan
    design = {"weights": np.ones(600), "replicates": ift.Replicates(factors, fay=0.5)}
    advised(lambda: ift.screen(QUIZ, X, **design), "by")
    first = ift.screen_groups(QUIZ, X, by=ROW // 300, **design).results[0]
    alone = {"weights": np.ones(300), "replicates": ift.Replicates(factors[:300, :6], fay=0.5)}
    pd.testing.assert_frame_equal(
        first.tests, ift.fit(QUIZ[:300], X[:300], **alone, **first.options).tests
    )


def test_a_curve_of_rates_needs_one_sequence_of_tests():
    data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
    revised = ift.fit(data.responses, data.covariates, stopping="item")
    (remedy,) = advised(lambda: ift.roc_curve(revised, data.truth), "stopping")
    result = ift.fit(data.responses, data.covariates, **as_keywords(remedy))
    assert ift.roc_curve(result, data.truth)["tpr_item"].max() == 1


def test_a_covariate_that_is_declared_nominal_but_not_chosen(follow):  # noqa: F811
    X.join(QUIZ).to_csv("a.csv", index=False)
    remedy = Remedy("covariates", ["gender", "age"])
    tests = follow("a.csv --items q* --covariates gender --nominal age", remedy)
    assert_same_tests(tests, expected_tests(QUIZ, X.astype("category")))


def test_a_key_for_fewer_items_than_were_guessed(follow):  # noqa: F811
    X.join(QUIZ.replace({0: "A", 1: "B"})).assign(q11="C").to_csv("a.csv", index=False)
    tests = follow(f"a.csv --covariates gender,age --key {'B' * 10}", to_fill_in("items", "q1:q10"))
    assert_same_tests(tests, expected_tests(QUIZ))


def test_ids_that_start_again_in_a_joined_file(run, follow):  # noqa: F811
    keys = {"country": ROW // 300, "id": ROW % 300}
    QUIZ.assign(**keys).to_csv("test.csv", index=False)
    X.assign(**keys)[::-1].to_csv("about.csv", index=False)
    command = "test.csv --items q* --join about.csv --covariates gender,age --on"
    assert "Add a column to --on" in run("fit", *f"{command} id".split())[2]
    assert_same_tests(follow(f"{command} country,id"), expected_tests(QUIZ))


def test_counts_that_are_weights(follow, run):  # noqa: F811
    weights = 0.5 + ROW % 3
    X.join(QUIZ).assign(w=weights).to_csv("a.csv", index=False)
    assert "--weights w" in run("fit", "a.csv", "--covariates", "gender,age", "--counts", "w")[2]
    tests = follow("a.csv --covariates gender,age --weights w")
    np.testing.assert_allclose(tests["effect"], expected_tests(QUIZ, weights=weights)["effect"])


def test_a_share_of_items_that_cannot_be_halved():
    (remedy,) = advised(lambda: ift.simulate("binary", n_items=10, dif_share=0.3), "dif_share")
    assert ift.simulate("binary", n_items=10, **as_keywords(remedy)).truth.sum(axis=None) == 4


def test_own_covariates_in_a_scenario_of_the_paper():
    options = {"n_persons": 600, "covariates": X[["age"]]}
    (remedy,) = advised(lambda: ift.simulate("binary", **options), "scenario")
    assert list(ift.simulate(**options, **as_keywords(remedy)).covariates) == ["age"]
