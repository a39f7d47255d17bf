"""Each remedy for an input is typed as its message words it, and must give the right result.

tests/files/scoring/test_advice.py has further ways of coding the items.
"""

import json
import shlex
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ift_torch as ift
from ift_torch.advice import Remedy, in_python
from ift_torch.cli.advice import on_command_line
from tests.helpers import mixed_sample

QUIZ, PERSONS = mixed_sample(600, 10, seed=0)
RATINGS = mixed_sample(600, 10, seed=0, n_categories=(5,))[0] + 1
CREDITS = mixed_sample(600, 10, seed=0, n_categories=(3,))[0]
X = PERSONS[["gender", "age"]]
ROW = np.arange(600)
SOME = pd.DataFrame(np.random.default_rng(0).random(QUIZ.shape) < 0.07, columns=QUIZ.columns)
OPTIONS = 1 + (np.arange(10) + np.random.default_rng(1).integers(1, 4, QUIZ.shape) * (1 - QUIZ)) % 4
QUICK = {"n_permutations": 0, "max_splits": 3}


def assert_same_tests(tests, expected):
    assert len(tests) == len(expected) > 0
    np.testing.assert_allclose(tests["statistic"], expected["statistic"])
    assert tests["variable"].tolist() == expected["variable"].tolist()


def expected_tests(points, covariates=X, **options):
    return ift.fit(points, covariates, **QUICK, **options).tests


def advised(call, option):
    """The remedies with this option, of the error or the warnings that the call gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call()
            messages = [warning.message for warning in caught]
        except ift.InputError as error:
            messages = [error]
    remedies = []
    for message in messages:
        for remedy in getattr(message, "remedies", ()):
            if remedy.option == option:
                assert in_python(remedy) in str(message)
                remedies.append(remedy)
    assert remedies, messages
    return remedies


def typed(remedy, **names):
    """The value of the remedy's Python wording, in which the user's data go by these names."""
    return eval(in_python(remedy), {"ift": ift, "pd": pd}, names)


def as_keywords(remedy, **names):
    return eval(f"dict({in_python(remedy)})", {"ift": ift}, names)


@pytest.fixture
def follow(run, tmp_path, monkeypatch):
    """Run a command, see that it advises the remedies, and give the tests of a run with them."""
    monkeypatch.chdir(tmp_path)

    def call(arguments, *remedies):
        command = ["fit", *shlex.split(arguments), "--n-permutations", 0, "--max-splits", 3]
        _, output, errors = run(*command)
        said = " ".join((output + errors).split())
        for remedy in remedies:
            # A remedy in a pair is advised without a value, which the user then supplies.
            shown, given = remedy if isinstance(remedy, tuple) else (remedy, remedy)
            assert on_command_line(shown) in said
            command += shlex.split(on_command_line(given))
        status, output, errors = run(*command, "--json")
        assert status == 0, errors
        return pd.DataFrame(json.loads(output)["tests"])

    return call


def to_fill_in(option, value):
    return Remedy(option), Remedy(option, value)


# The responses


class Miscoded(NamedTuple):
    responses: pd.DataFrame
    option: str
    meant: pd.DataFrame


MISCODED = {
    "a missing code": Miscoded(QUIZ.mask(SOME, -9), "missing_codes", QUIZ.mask(SOME)),
    "a code for omitted": Miscoded(QUIZ.mask(SOME, 9), "wrong_codes", QUIZ.mask(SOME, 0)),
    "2 for omitted": Miscoded(QUIZ.mask((QUIZ == 0) & (OPTIONS < 3), 2), "wrong_codes", QUIZ),
    "don't know": Miscoded(RATINGS.mask(SOME, 6), "missing_codes", RATINGS.mask(SOME)),
    "halves": Miscoded(CREDITS / 2, "recode", CREDITS),
    "two digits": Miscoded(CREDITS.replace({0: 70, 1: 11, 2: 20}), "recode", CREDITS),
    "1 right, 2 wrong": Miscoded(2 - QUIZ, "recode", QUIZ),
    "1 wrong, 2 right": Miscoded(QUIZ + 1, "scale", QUIZ),
    "-2 to 2": Miscoded(RATINGS - 3, "scale", RATINGS),
    "reversed": Miscoded(RATINGS.assign(q4=6 - RATINGS["q4"]), "reverse", RATINGS),
}


@pytest.mark.parametrize("case", MISCODED)
def test_miscoded_responses(case, follow):
    responses, option, meant = MISCODED[case]
    expected = expected_tests(meant)
    (remedy,) = advised(lambda: expected_tests(responses), option)
    if option == "scale":
        assert_same_tests(expected_tests(responses, **as_keywords(remedy)), expected)
    else:
        assert_same_tests(expected_tests(typed(remedy, responses=responses)), expected)
    X.join(responses).to_csv("a.csv", index=False)
    assert_same_tests(follow("a.csv --covariates gender,age", remedy), expected)


def test_unscored_options(follow):
    assert advised(lambda: expected_tests(OPTIONS), "key") == [Remedy("key")]
    shown, given = to_fill_in("key", "1234123412")
    assert_same_tests(expected_tests(typed(given, responses=OPTIONS)), expected_tests(QUIZ))
    X.join(OPTIONS).to_csv("a.csv", index=False)
    assert_same_tests(follow("a.csv --covariates gender,age", (shown, given)), expected_tests(QUIZ))


def test_a_column_with_too_many_values_for_an_item(follow):
    responses = QUIZ.assign(seconds=ROW % 50)
    (remedy,) = advised(lambda: expected_tests(responses), "exclude")
    pd.testing.assert_frame_equal(typed(remedy, responses=responses), QUIZ)
    X.join(responses).to_csv("a.csv", index=False)
    tests = follow("a.csv --covariates gender,age --items q1:seconds", remedy)
    assert_same_tests(tests, expected_tests(QUIZ))


def test_an_item_that_was_taken_for_a_background_variable(follow):
    X.join(QUIZ.rename(columns={"q10": "bonus"})).to_csv("a.csv", index=False)
    tests = follow("a.csv --covariates gender,age", Remedy("items", "q1:bonus"))
    assert_same_tests(tests, expected_tests(QUIZ))


@pytest.mark.parametrize("policy", ["skip", "wrong"])
def test_gaps_that_would_drop_everyone(policy, follow):
    responses = QUIZ.mask(ROW[:, None] % 10 == np.arange(10))
    remedy = Remedy("missing", policy)
    assert remedy in advised(lambda: expected_tests(responses, missing="drop"), "missing")
    expected = expected_tests(responses.fillna(0) if policy == "wrong" else responses)
    assert_same_tests(expected_tests(responses, **as_keywords(remedy)), expected)
    X.join(responses).to_csv("a.csv", index=False)
    assert_same_tests(follow("a.csv --covariates gender,age --missing drop", remedy), expected)


def test_codes_that_were_lost_on_reading(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(QUIZ.mask(SOME, 9), path, missing_ranges=dict.fromkeys(QUIZ, [9]))  # noqa: RUF024
    (remedy,) = advised(lambda: ift.score_items(ift.read_table(path), wrong_codes=9), "keep_codes")
    points = ift.score_items(ift.read_table(path, **as_keywords(remedy)), wrong_codes=9)
    np.testing.assert_array_equal(points, QUIZ.mask(SOME, 0))


# The covariates


def test_a_missing_code_in_a_covariate(follow):
    table = X.assign(age=X["age"].mask(SOME["q1"], -99))
    meant = X.assign(age=X["age"].mask(SOME["q1"]))
    (remedy,) = advised(lambda: expected_tests(QUIZ, table), "covariate_missing_codes")
    pd.testing.assert_series_equal(typed(remedy, table=table), meant["age"])
    table.join(QUIZ).to_csv("a.csv", index=False)
    assert_same_tests(follow("a.csv --covariates gender,age", remedy), expected_tests(QUIZ, meant))


@pytest.mark.parametrize(("choice", "form"), [(0, "%d/%m/%Y"), (1, "%m/%d/%Y")])
def test_dates_that_can_be_read_in_two_ways(choice, form, follow):
    dates = pd.to_datetime({"year": 2024, "month": X["age"] - 19, "day": 1 + ROW % 3})
    table = X.assign(age=dates.dt.strftime(form))
    remedy = advised(lambda: expected_tests(QUIZ, table), "covariate_date_order")[choice]
    assert (typed(remedy, table=table) == dates).all()

    table.join(QUIZ).to_csv("a.csv", index=False)
    remedy = advised(lambda: ift.fit(QUIZ, ift.read_table("a.csv", "age")), "date_order")[choice]
    assert (typed(remedy, path="a.csv")["age"] == dates).all()
    expected = expected_tests(QUIZ, X.assign(age=dates))
    assert_same_tests(follow("a.csv --covariates gender,age", remedy), expected)


@pytest.mark.parametrize(("choice", "meant"), [(0, [1.2, 950]), (1, [1200, 950])])
def test_numbers_that_can_be_read_in_two_ways(choice, meant, follow):
    is_old = X["age"] > 22
    X.assign(age=np.where(is_old, "1,200", "950")).join(QUIZ).to_csv("a.csv", index=False)
    remedy = advised(lambda: ift.fit(QUIZ, ift.read_table("a.csv", "age")), "decimal")[choice]
    numbers = np.where(is_old, *meant)
    np.testing.assert_array_equal(typed(remedy, path="a.csv")["age"], numbers)
    expected = expected_tests(QUIZ, X.assign(age=numbers))
    tests = follow("a.csv --covariates gender,age", remedy)
    assert tests["left"].tolist() == expected["left"].tolist()


@pytest.mark.filterwarnings("ignore:Labels are taken as ordered")
def test_labels_that_have_no_order(follow):
    codes, regions = pd.factorize(PERSONS["region"], sort=True)
    labels = {"region": dict(enumerate(regions))}
    pyreadstat.write_dta(QUIZ.assign(region=codes), "a.dta", variable_value_labels=labels)
    expected = expected_tests(QUIZ, PERSONS[["region"]])
    (remedy,) = advised(lambda: ift.read_table("a.dta"), "nominal")
    assert_same_tests(expected_tests(QUIZ, typed(remedy, table=ift.read_table("a.dta"))), expected)
    assert_same_tests(follow("a.dta --covariates region", remedy), expected)


def test_too_many_thresholds(follow, monkeypatch):
    monkeypatch.setattr("ift_torch.data.covariates.MOST_THRESHOLDS", 300)
    table = pd.DataFrame({"ses": np.random.default_rng(0).normal(size=600)})
    (remedy,) = advised(lambda: expected_tests(QUIZ, table, thresholds="all"), "thresholds")
    expected = expected_tests(QUIZ, table, **as_keywords(remedy))
    table.join(QUIZ).to_csv("a.csv", index=False)
    assert_same_tests(follow("a.csv --covariates ses --thresholds all", remedy), expected)


# The files


def test_a_guessed_encoding(follow):
    words = X.assign(gender=X["gender"].replace({"female": "žena", "male": "pán č"}))
    words.join(QUIZ).to_csv("a.csv", index=False, encoding="cp1250")
    advised(lambda: ift.read_table("a.csv"), "encoding")
    shown, given = to_fill_in("encoding", "cp1250")
    assert typed(given, path="a.csv")["gender"].tolist() == words["gender"].tolist()
    tests = follow("a.csv --covariates gender,age", (shown, given))
    assert tests["left"].tolist() == expected_tests(QUIZ, words)["left"].tolist()


def test_an_impossible_delimiter(follow):
    X.join(QUIZ).to_csv("a.csv", index=False, sep=";")
    (remedy,) = advised(lambda: ift.read_table("a.csv", delimiter="semicolon"), "delimiter")
    assert typed(remedy, path="a.csv").shape == (600, 12)
    tests = follow("a.csv --covariates gender,age --delimiter semicolon", remedy)
    assert_same_tests(tests, expected_tests(QUIZ))


def test_another_sheet(follow):
    with pd.ExcelWriter("a.xlsx") as book:
        X.join(QUIZ)[:200].to_excel(book, sheet_name="pilot", index=False)
        X.join(QUIZ).to_excel(book, sheet_name="main study", index=False)
    (remedy,) = advised(lambda: ift.read_table("a.xlsx"), "sheet")
    assert len(typed(remedy, path="a.xlsx")) == 600
    assert_same_tests(follow("a.xlsx --covariates gender,age", remedy), expected_tests(QUIZ))


def test_a_questionnaire_that_was_stacked_on_the_test(run, follow):
    QUIZ.assign(id=ROW).to_csv("test.csv", index=False)
    about = X.assign(id=ROW, a=0, b=0, c=0)
    about[::-1].to_csv("about.csv", index=False)
    message = run("fit", "test.csv", "about.csv", "--covariates", "gender,age")[2]
    assert "use --join about.csv," in message
    tests = follow("test.csv --join about.csv --covariates gender,age", to_fill_in("on", "id"))
    assert_same_tests(tests, expected_tests(QUIZ))


# The design


def test_weights_that_were_not_used(follow):
    weights = 1.0 + ROW % 3
    X.join(QUIZ).assign(weight=weights).to_csv("a.csv", index=False)
    tests = follow("a.csv --covariates gender,age", Remedy("weights", ["weight"]))
    np.testing.assert_allclose(tests["effect"], expected_tests(QUIZ, weights=weights)["effect"])
    assert not np.allclose(tests["effect"], expected_tests(QUIZ)["effect"])


def test_replicates_without_their_factor(follow):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (600, 8))
    columns = pd.DataFrame(factors).add_prefix("rw")
    (remedy,) = advised(lambda: ift.Replicates(columns), "fay")
    by_hand = ift.Replicates(columns, factor=1 / (8 * 0.5**2))
    expected = expected_tests(QUIZ, weights=np.ones(600), replicates=by_hand)["effect_std_error"]
    tests = expected_tests(QUIZ, weights=np.ones(600), replicates=typed(remedy, columns=columns))
    np.testing.assert_allclose(tests["effect_std_error"], expected)
    X.join([QUIZ, columns]).assign(w=1).to_csv("a.csv", index=False)
    tests = follow("a.csv --covariates gender,age --items q* --weights w --replicates rw*", remedy)
    np.testing.assert_allclose(tests["effect_std_error"], expected)


def test_school_numbers_that_restart_in_each_country(follow):
    table = X.assign(country=ROW // 300, school=ROW % 300 // 10)
    covariates = table[["gender", "country"]]
    expected = expected_tests(QUIZ, covariates, clusters=ROW // 10)["effect_std_error"]
    (remedy,) = advised(
        lambda: expected_tests(QUIZ, covariates, clusters=table["school"]), "clusters"
    )
    tests = expected_tests(QUIZ, covariates, **as_keywords(remedy, table=table))
    np.testing.assert_allclose(tests["effect_std_error"], expected)
    table.join(QUIZ).to_csv("a.csv", index=False)
    tests = follow("a.csv --items q* --covariates gender,country --clusters school", remedy)
    np.testing.assert_allclose(tests["effect_std_error"], expected)


def test_copies_that_are_kept_together_count_once():
    responses = pd.concat([QUIZ, QUIZ])
    covariates = pd.concat([X, X])[["gender"]]
    (remedy,) = advised(lambda: expected_tests(responses, covariates), "index_as_clusters")
    tests = expected_tests(responses, covariates, **as_keywords(remedy, responses=responses))
    once = expected_tests(QUIZ, X[["gender"]], clusters=ROW)
    np.testing.assert_allclose(tests["effect_std_error"], once["effect_std_error"], rtol=0.01)


def test_waves_in_a_long_table(run, follow):
    waves = [QUIZ, 1 - QUIZ]
    tables = [X.join(points).assign(who=ROW, wave=wave) for wave, points in enumerate(waves)]
    long = pd.concat(tables).melt(["who", "wave", *X])
    (remedy,) = advised(lambda: ift.from_long(long, "who", "variable", "value"), "by")
    long.to_csv("a.csv", index=False)
    command = shlex.split("screen a.csv --long who,variable,value --covariates gender --out out")
    assert on_command_line(remedy) in run(*command)[2]
    assert run(*command, *shlex.split(on_command_line(remedy)))[0] == 0
    wide = pd.concat(tables, ignore_index=True)
    expected = ift.screen_groups(wide[list(QUIZ)], wide[["gender"]], by=wide["wave"])
    np.testing.assert_allclose(pd.read_csv("out/items.csv")["effect"], expected.items["effect"])


def test_items_of_another_trait(follow):
    other_trait = mixed_sample(600, 4, seed=1)[0].add_prefix("other_")
    # The two traits go against each other, so the smaller part falls as the total rises.
    other_trait = other_trait.iloc[np.argsort(-other_trait.sum(axis=1), kind="stable")]
    other_trait.index = np.argsort(QUIZ.sum(axis=1).to_numpy(), kind="stable")
    responses = QUIZ.join(other_trait)
    advised(lambda: expected_tests(responses), "subscales")
    X.join(responses).to_csv("a.csv", index=False)
    flags = "--subscale main=q* --subscale other=other_*"
    subscales = {"main": list(QUIZ), "other": list(other_trait)}
    expected = expected_tests(responses, subscales=subscales)
    assert expected["statistic"][0] == pytest.approx(expected_tests(QUIZ)["statistic"][0])
    assert_same_tests(follow(f"a.csv --covariates gender,age {flags}"), expected)
