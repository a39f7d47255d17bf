import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ift_torch as ift
from ift_torch.study.assessment import simulate_assessment, with_codes
from tests.helpers import assert_same_result, mixed_sample

QUIZ, X = mixed_sample(300, 6, seed=0)
KEY = "BDACCA"
OFFSETS = np.where(QUIZ, 0, np.random.default_rng(0).integers(1, 4, QUIZ.shape))
NUMBERS = pd.DataFrame(
    (["ABCD".index(letter) for letter in KEY] + OFFSETS) % 4 + 1, columns=QUIZ.columns
)
LETTERS = NUMBERS.map(lambda number: "ABCD"[number - 1])
ASSESSMENT = simulate_assessment(600, 18, n_booklets=3)
QUICK = ("--n-permutations", 0, "--max-splits", 3)


def assert_points(found, expected):
    np.testing.assert_array_equal(found.to_numpy(dtype=float), np.asarray(expected, dtype=float))


@pytest.mark.parametrize("layout", ["timss", "pisa"])
@pytest.mark.parametrize("case", [str, str.upper])
def test_labels_score_the_items_and_tell_omitted_from_unseen(layout, case, tmp_path):
    codes, meta = with_codes(ASSESSMENT.points, layout)
    labels = {
        item: {code: case(text) for code, text in own.items()}
        for item, own in meta["variable_value_labels"].items()
    }
    pyreadstat.write_sav(codes, tmp_path / "a.sav", **meta | {"variable_value_labels": labels})
    raw, read = (
        ift.read_table(tmp_path / "a.sav", keep_codes=True),
        ift.read_table(tmp_path / "a.sav"),
    )
    assert_points(raw, codes)
    assert_points(ift.score_items(raw, wrong_codes=[9, 99]), ASSESSMENT.points)
    skipped = ASSESSMENT.points.mask(codes.isin([9, 99]))
    for table in (raw, read):
        assert_points(ift.score_items(table), skipped)
    options = {"covariates": ASSESSMENT.persons["female"], "n_permutations": 0, "max_splits": 2}
    result = ift.fit(ift.score_items(raw), **options)
    assert result.tests.equals(ift.fit(read, **options).tests)
    assert "Scored 18 items from their labels" in str(result)
    assert result.items["label"].iloc[1] == "Fractions 1"
    with pytest.raises(ift.InputError, match="keep_codes=True"):
        ift.score_items(read, wrong_codes=[9, 99])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_labels_outrank_codes(write, tmp_path):
    write(
        1 - QUIZ,
        tmp_path / "a",
        variable_value_labels={item: {0: "Correct", 1: "Incorrect"} for item in QUIZ},
    )
    read = ift.read_table(tmp_path / "a")
    assert_points(ift.score_items(read), QUIZ)
    assert_same_result(ift.fit(read, X, max_splits=1), ift.fit(QUIZ, X, max_splits=1))


@pytest.mark.parametrize(
    ("cells", "points"),
    [
        (["No credit", "FULL CREDIT", "Not reached"], [0, 1, np.nan]),
        (["00 - No credit", "11 - Partial credit", "21 - Full credit"], [0, 1, 2]),
        (["Incorrect response", "partially correct response", "Correct Response"], [0, 1, 2]),
        (["wrong", "Right", "-"], [0, 1, np.nan]),
        (["0.00 / 2", "1,00 / 2", "2 / 2", "-- / 2"], [0, 1, 2, np.nan]),
        (["A", "B*", "C", "Omitted or invalid"], [0, 1, 0, np.nan]),
    ],
)
def test_words(cells, points):
    assert_points(ift.score_items(pd.DataFrame({"q": cells * 5}))["q"], points * 5)


@pytest.mark.parametrize(
    ("raw", "key"),
    [
        (LETTERS, KEY),
        (LETTERS, "b,d,a,c,c,a"),
        (LETTERS, dict(zip(QUIZ, KEY, strict=True))),
        (LETTERS, pd.Series(list(KEY), QUIZ.columns)[::-1]),
        (NUMBERS, "241331"),
        (NUMBERS.astype(float), [2, 4, 1, 3, 3, 1]),
        (pd.concat([pd.DataFrame([list(KEY)], columns=QUIZ.columns), LETTERS]), "first-row"),
    ],
)
def test_keys(raw, key):
    assert_points(ift.score_items(raw, key), QUIZ)


def test_a_code_that_the_labels_do_not_score_is_named(tmp_path):
    labels = {"q": {1: "Correct", 7: "Incorrect", 3: "Off task"}}
    pyreadstat.write_sav(
        pd.DataFrame({"q": [1, 7, 2, 3]}), tmp_path / "a.sav", variable_value_labels=labels
    )
    raw = ift.read_table(tmp_path / "a.sav", keep_codes=True)
    with pytest.raises(ift.InputError, match=r"q \(2, 3 \(Off task\)\)"):
        ift.score_items(raw)
    assert_points(ift.score_items(raw, recode="2=1", wrong_codes="off task")["q"], [1, 0, 1, 0])


def test_a_key_may_allow_two_answers_and_leaves_blanks_missing():
    scored = ift.score_items(
        pd.DataFrame({"q": ["A", "B", "C", None, "9"], "r": [0, 1, 1, 0, 1]}),
        {"q": "A|C"},
        missing_codes="9",
    )
    assert_points(scored.T, [[1, 0, 1, np.nan, np.nan], [0, 1, 1, 0, 1]])


@pytest.mark.parametrize(
    "recode",
    ["10:19=1,20:29=2,70:79=0,99=NA", {range(10, 20): 1, (20, 29): 2, 70: 0, 79: 0, 99: None}],
)
def test_recoding(recode):
    raw = pd.DataFrame({"open": [10, 11, 20, 70, 79, 99], "closed": [0, 1, 1, 0, 0, 1]})
    assert_points(ift.score_items(raw, recode=recode).T, [[1, 1, 2, 0, 0, np.nan], raw["closed"]])


def test_a_rating_is_reversed_within_the_range_of_its_test():
    raw = pd.DataFrame({"a": [1, 2, 3, 4, 5], "b": [1, 2, 3, 4, 5], "c": [2, 3, 4, 5, 9]})
    assert_points(ift.score_items(raw, missing_codes=9, reverse="c")["c"], [4, 3, 2, 1, np.nan])
    with pytest.raises(ift.InputError, match="'c' has the value 9"):
        ift.score_items(raw, reverse=["c"])


@pytest.mark.parametrize(
    ("raw", "options", "message"),
    [
        (LETTERS, {"key": "BDA"}, "3 answers, but there are 6 items"),
        (LETTERS, {"key": "BEACCX"}, r"Nobody gave .* q2 \(E, among .* q6 \(X"),
        (LETTERS, {"key": {"q7": "A"}}, "no item 'q7'"),
        (LETTERS, {"key": KEY, "missing_codes": "B"}, "discard real responses"),
        (QUIZ, {"missing_codes": [0]}, "discard real responses"),
        (QUIZ, {"missing_codes": [9], "wrong_codes": [9]}, "both wrong and missing"),
        (QUIZ, {"recode": "10-19"}, "cannot be read"),
        (QUIZ, {"recode": "0:5=0,3:9=1"}, "two different points"),
        (QUIZ, {"recode": "1=0.5"}, "whole numbers"),
    ],
)
def test_bad_rules_are_named(raw, options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.score_items(raw, **options)


def test_the_command_line_takes_every_form_of_key_and_code(run, tmp_path):
    def tests_of(table, *flags):
        table.to_csv(tmp_path / "a.csv", index=False)
        status, output, errors = run(
            "fit", tmp_path / "a.csv", "--covariates", "gender,age", "--json", *QUICK, *flags
        )
        assert status == 0, errors
        return json.loads(output)["tests"]

    expected, exam = tests_of(X.join(QUIZ)), X.join(LETTERS)
    pd.DataFrame({"item": QUIZ.columns, "answer": list(KEY)}).to_csv(
        tmp_path / "key.csv", index=False
    )
    pd.DataFrame({"item": QUIZ.columns, "answer": list(KEY)}).to_csv(
        tmp_path / "bare.csv", index=False, header=False
    )
    for key in (KEY, tmp_path / "key.csv", tmp_path / "bare.csv"):
        assert tests_of(exam, "--key", key) == expected
    keyed = pd.concat([pd.DataFrame([["KEY"] * 3 + list(KEY)], columns=exam.columns), exam])
    assert tests_of(keyed, "--key", "first-row") == expected
    assert tests_of(X.join(QUIZ.mask(OFFSETS == 1, -9)), "--wrong-codes", "-9,-99") == expected
    assert tests_of(X.join(11 * QUIZ + 10), "--recode", "10:19=0,20:29=1") == expected
    assert tests_of(X.join(QUIZ.assign(q1=1 - QUIZ["q1"])), "--reverse", "q1") == expected
    assert tests_of(X.join(QUIZ - 1), "--scale", "-1:0", "--items", "q*") == expected
    assert tests_of(X.join(QUIZ.assign(q1=QUIZ["q1"] + 1)), "--scale", "q1=1:2") == expected
