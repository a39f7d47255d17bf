"""Negative numbers as ledgers write them, and rows of units above the numbers."""

import io

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample


def read(cells):
    text = pd.DataFrame({"q": 1, "x": cells}).to_csv(index=False)
    return ift.read_table(io.StringIO(text))["x"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["(0.52)", "1.25", ""], [-0.52, 1.25, np.nan]),
        (["0.52-", "1.25", "3"], [-0.52, 1.25, 3]),
        (["(1.234,5)", "7,25"], [-1234.5, 7.25]),
        (["($1,200.50)", "$3.00"], [-1200.5, 3]),
        ([f"({-n})" if n < 0 else str(n) for n in range(-5, 20)], range(-5, 20)),
    ],
)
def test_brackets_and_a_trailing_minus_make_a_number_negative(cells, expected):
    with pytest.warns(ift.IftWarning, match="taken as negative"):
        np.testing.assert_array_equal(read(cells), expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2+", "2", "2-", "3-"],
        ["1", "2", "2-", "3-"],
        [*map(str, range(18, 65)), "65-"],
        ["(0.5)", "(1.5)"],
        ["(0.5)", "-1.5", "2"],
    ],
    ids=["school marks", "marks without plus", "an open band", "all in brackets", "beside a minus"],
)
def test_they_are_no_signs_in_other_columns(cells):
    assert read(cells).tolist() == cells


def test_such_text_in_a_covariate_loses_its_order_with_a_warning():
    responses, _ = mixed_sample(300, 5, seed=0)
    with pytest.warns(ift.IftWarning, match=r"'\(2\)'.*write a minus before them"):
        ift.fit(responses, {"mood": ["(2)", "0", "1"] * 100}, max_splits=0)


ROWS = "".join(f"{sex},{20 + age},{age % 2},1\n" for age in range(10) for sex in "fm")


@pytest.mark.parametrize("units", [",-,-,-", ",years,points,points"])
def test_a_row_of_units_is_no_person(units):
    with pytest.warns(ift.IftWarning, match="line 2, which holds units"):
        table = ift.read_table(io.StringIO(f"sex,age,q1,q2\n{units}\n{ROWS}"))
    assert len(table) == 20
    assert table["age"].dtype == np.int64


@pytest.mark.filterwarnings("ignore:.*taken as missing")
def test_an_absentee_in_the_first_row_is_a_person():
    assert len(ift.read_table(io.StringIO(f"sex,age,q1,q2\nf,-,-,-\n{ROWS}"))) == 21


def test_a_table_that_was_copied_from_markdown():
    with pytest.warns(ift.IftWarning, match="Skipped"):
        assert ift.read_table(io.StringIO(f"```csv\nsex,age,q1,q2\n{ROWS}```\n")).shape == (20, 4)
