import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.files.scoring.item_guess import guess_items
from ift_torch.files.selection import select_columns
from tests.helpers import mixed_sample, needs_shared, shared_table

ITEMS = mixed_sample(60, 8, seed=0)[0]
NAMES = list(ITEMS.columns)
WORDY = ITEMS.set_axis(
    ["apple", "river", "seven", "cloud", "stone", "paper", "tiger", "night"], axis=1
)
BINARY, AGE = np.arange(60) % 2, np.arange(60) % 30 + 18


def table(items=ITEMS, after=None, **before):
    return pd.DataFrame(before).join(items, how="right").assign(**(after or {}))


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("b, a", "b a"),
        ("q*", "q1 q2"),
        ("a:q1", "a b q1"),
        ("q?,a,q1", "q1 q2 a"),
        ("x,y", "x,y"),
        ("t[1]", "t[1]"),
    ],
)
def test_lists(spec, expected):
    assert (
        select_columns(spec, ["a", "b", "q1", "qx", "q2", "x,y", "t[1]"], {"qx"})
        == expected.split()
    )


@pytest.mark.parametrize(
    ("spec", "message"),
    [("z*", "No column matches"), ("b:a", "backwards"), ("c", "two roles"), (",", "no column")],
)
def test_bad_lists(spec, message):
    with pytest.raises(ift.InputError, match=message):
        select_columns(spec, ["a", "b", "c"], {"c"})


@pytest.mark.parametrize(
    "data",
    [
        table(id=np.arange(60), weight=1, age=AGE, sex=BINARY + 1, group=np.arange(60) % 3),
        table(after={"total": ITEMS.sum(axis=1), "wt": 1.0, "comment": np.nan}),
        table(ITEMS.assign(q3=np.where(np.arange(60) == 5, 9, ITEMS["q3"]))),
        table(ITEMS.assign(q8=ITEMS["q8"] + ITEMS["q1"], q1=ITEMS["q1"] + 1, q4=np.nan, q5=1)),
        table(ITEMS + 1, age=AGE),
        table(ITEMS.where(np.arange(480).reshape(60, 8) % 3 > 0, 9), age=AGE),
        ITEMS.iloc[:, :5].assign(age=AGE).join(ITEMS.iloc[:, 5:]),
    ],
    ids=["background", "after", "a stray", "faulty items", "all 1/2", "many 9s", "two blocks"],
)
def test_the_items_are_found_even_if_faulty(data):
    assert guess_items(data, ()) == NAMES


RATINGS = mixed_sample(300, 8, seed=0, n_categories=(5,))[0]
QUIZ = mixed_sample(300, 8, seed=0)[0]


@pytest.mark.parametrize(
    ("items", "others"),
    [
        (
            RATINGS + 1,
            {
                "sex": np.arange(300) % 2,
                "old": np.arange(300) % 3 // 2,
                "urban": np.arange(300) // 150,
            },
        ),
        (RATINGS.set_axis(WORDY.columns, axis=1) + 2, {"age": np.arange(300) % 50}),
        (QUIZ.assign(q3=QUIZ.sum(axis=1)), {"grade": np.arange(300) % 4}),
        (QUIZ.assign(q3=np.where(QUIZ["q3"], 10 + np.arange(300) % 7, 70)), {}),
        (
            QUIZ.assign(open1=RATINGS["q3"], open2=RATINGS["q4"]),
            {"att1": RATINGS["q5"] + 1, "att2": RATINGS["q6"] + 1},
        ),
        (QUIZ, {"part1": QUIZ.iloc[:, :4].sum(axis=1), "part2": QUIZ.iloc[:, 4:].sum(axis=1)}),
    ],
    ids=[
        "ratings",
        "ratings with names",
        "many points",
        "two digits",
        "a family of its own",
        "subtotals",
    ],
)
def test_items_with_more_categories_are_found(items, others):
    assert guess_items(items.assign(**others), ()) == list(items.columns)


def test_items_need_no_naming_pattern():
    assert guess_items(table(WORDY, age=AGE), ()) == list(WORDY.columns)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table(elite=BINARY), r"elite \(named unlike"),
        (table(after={"x1": BINARY, "x2": 1 - BINARY}), "x1 .*x2 "),
        (table(WORDY, elite=np.where(BINARY, "yes", "no")), r"elite \(coded yes/no"),
        (table(WORDY, elite=BINARY, age=AGE), r"elite \(placed apart"),
    ],
)
def test_a_doubtful_column_is_left_out_and_the_advice_drops_no_item(data, message):
    with pytest.warns(ift.IftWarning, match=message) as caught:
        items = guess_items(data, ())
    assert items in (NAMES, list(WORDY.columns))
    (remedy,) = caught[0].message.remedies
    assert set(select_columns(remedy.value, list(data.columns))) == set(data.columns) - {"age"}


def test_one_item_is_no_test():
    with pytest.raises(ift.InputError, match="at least two items"):
        guess_items(pd.DataFrame({"age": AGE, "q": BINARY}), ())


@pytest.mark.parametrize("name", ["time", "year", "wave"])
def test_an_item_may_be_named_like_an_occasion(name):
    items = WORDY.rename(columns={"river": name})
    assert guess_items(items, ()) == list(items.columns)


@needs_shared
@pytest.mark.parametrize(
    ("name", "taken", "count"),
    [
        ("verbal", "gender", 24),
        ("msatb", "gender", 20),
        ("timss2011_austria", "female", 174),
        ("spisa", "elite", 45),
    ],
)
def test_real_files(name, taken, count):
    assert len(guess_items(shared_table(f"{name}.csv"), {taken})) == count
