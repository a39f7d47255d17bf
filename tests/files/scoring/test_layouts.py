"""Exports with several columns for each question."""

import json

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

QUIZ, PERSONS = mixed_sample(500, 8, seed=0)
RATED = mixed_sample(500, 8, seed=0, n_categories=(5,))[0] + 1
GENERATOR = np.random.default_rng(0)
WORDS = ["river", "planet", "metal", "poet", "verb", "angle", "organ", "empire"]
VERSION = np.arange(500) % 2


class Question:
    """The cells that an export might have for one question."""

    def __init__(self, position):
        self.number = position + 1
        self.text = f"Which {WORDS[position]}?"
        self.points = QUIZ.iloc[:, position]
        self.rating = RATED.iloc[:, position]
        miss = GENERATOR.integers(1, 4, 500) * (1 - self.points)
        self.key = 1 + position % 4
        self.option = 1 + (position + miss) % 4
        self.key_by_version = 1 + (position + VERSION) % 4
        self.option_by_version = 1 + (position + VERSION + miss) % 4
        self.letter = self.option.map(dict(enumerate("ABCD", 1)))
        self.true_or_false = (self.points == position % 2).map({True: "True", False: "False"})


# For each export, a question's columns and the name of the one that is to be the item.
EXPORTS = {
    "answer, key and marks": lambda q: (
        {f"Q {q.number} Options": q.letter, f"Q {q.number} Key": "A"},
        {f"Q {q.number} Marks": q.points},
    ),
    "numbered options": lambda q: (
        {f"Stu{q.number}": q.option, f"PriKey{q.number}": q.key},
        {f"Points{q.number}": q.points},
        {f"Mark{q.number}": q.points.map({1: "C", 0: "X"})},
    ),
    "a key for each version": lambda q: (
        {f"#{q.number} Response": q.option_by_version, f"#{q.number} Key": q.key_by_version},
        {f"#{q.number} Earned": q.points},
        {f"#{q.number} Possible": 1},
    ),
    "times": lambda q: ({}, {f"q{q.number}": q.points}, {f"q{q.number}_ms": GENERATOR.random(500)}),
    "points before the question's text": lambda q: (
        {q.text: q.letter + " it is"},
        {f"Punkte \u2013 {q.text}": 5 * q.points},
        {f"Feedback \u2013 {q.text}": np.where(np.arange(500) % 40, None, "Well done")},
    ),
    "true or false": lambda q: ({q.text: q.true_or_false}, {f"Points - {q.text}": q.points}),
    "a score after the question's text": lambda q: (
        {q.text: q.option},
        {f"{q.text} [Puntuaci\u00f3n]": q.points.map("{:.2f} / 1".format)},
        {f"{q.text} [Comentarios]": ""},
    ),
    "a form that was never graded": lambda q: (
        {},
        {q.text: q.rating},
        {f"{q.text} [Score]": "-- / 0", f"{q.text} [Feedback]": ""},
    ),
}


def export(columns_of):
    columns = {"Name": [f"pupil {row}" for row in range(500)], "Total points": QUIZ.sum(axis=1)}
    columns["gender"] = PERSONS["gender"]
    items = []
    for position in range(8):
        before, item, *after = columns_of(Question(position))
        for part in (before, item, *after):
            columns |= part
        items += item
    return pd.DataFrame(columns), items


@pytest.fixture
def fitted(run, tmp_path):
    def call(table, *flags):
        table.to_csv(tmp_path / "a.csv", index=False)
        quick = "--n-permutations", 0, "--max-splits", 2, "--json"
        status, output, errors = run(
            "fit", tmp_path / "a.csv", "--covariates", "gender", *quick, *flags
        )
        assert status == 0, errors
        saved = json.loads(output)
        statistics = [row["statistic"] for row in saved["tests"]]
        return [row["item"] for row in saved["items"]], statistics, errors

    return call


def statistics_of(points):
    result = ift.fit(points, PERSONS[["gender"]], n_permutations=0, max_splits=2)
    return pytest.approx(result.tests["statistic"].tolist())


@pytest.mark.parametrize("name", EXPORTS)
def test_the_columns_of_points_are_the_items(name, fitted):
    table, expected = export(EXPORTS[name])
    items, statistics, errors = fitted(table)
    assert items == expected
    assert statistics == statistics_of(RATED if "never graded" in name else QUIZ)
    assert "warning" not in errors


def test_with_a_key_the_answers_are_the_items(fitted):
    table, _ = export(EXPORTS["numbered options"])
    items, statistics, _ = fitted(table, "--key", "12341234")
    assert items == [f"Stu{number}" for number in range(1, 9)]
    assert statistics == statistics_of(QUIZ)


def test_a_question_that_is_not_marked_is_no_item(fitted):
    table, expected = export(EXPORTS["true or false"])
    table.insert(3, "Points - gender", np.nan)
    assert fitted(table)[0] == expected


def test_an_item_without_companions_is_kept(fitted):
    table, expected = export(EXPORTS["times"])
    assert fitted(table.assign(q9=QUIZ["q3"][::-1].to_numpy()))[0] == [*expected, "q9"]


def test_a_code_among_the_points_is_still_refused(run, tmp_path):
    table, items = export(EXPORTS["answer, key and marks"])
    table.loc[:20, items] = 9
    table.to_csv(tmp_path / "a.csv", index=False)
    assert "--missing-codes 9" in run("fit", tmp_path / "a.csv", "--covariates", "gender")[2]


@pytest.mark.parametrize("second", ["points", "rating", "letter"])
def test_the_parts_of_a_question_are_all_items(second, fitted):
    columns = {}
    key = []
    for number in range(1, 5):
        one, other = Question(number - 1), Question(number + 3)
        columns[f"q{number}a"] = one.letter if second == "letter" else one.points
        columns[f"q{number}b"] = getattr(other, second)
        key += ["ABCD"[one.key - 1], "ABCD"[other.key - 1]]
    flags = ("--key", "".join(key)) if second == "letter" else ()
    assert fitted(PERSONS[["gender"]].assign(**columns), *flags)[0] == list(columns)
