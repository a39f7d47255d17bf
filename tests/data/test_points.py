"""Points or codes?"""

import warnings

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

QUIZ, X = mixed_sample(900, 10, seed=0)
RATINGS = mixed_sample(900, 10, seed=0, n_categories=(5,))[0] + 1
ROW = np.arange(900)
OPTIONS = np.random.default_rng(0).integers(1, 4, QUIZ.shape)

REFUSED = {
    "several codes": (
        QUIZ.assign(
            q1=QUIZ["q1"].mask(ROW < 9, 6),
            q2=QUIZ["q2"].mask(ROW < 9, 99),
            q3=QUIZ["q3"].mask(ROW < 9, -9),
        ),
        r"'q1' has the value 6.*'q2'.* 99.*'q3'.* -9.*missing_codes=\[-9, 6, 99\]",
    ),
    "a code in every item": (QUIZ.mask(OPTIONS == 1, 9), "q1, q2, .*q9, q10 hold 9"),
    "a code after a rating": (
        RATINGS.assign(q4=RATINGS["q4"].mask(ROW < 30, 7)),
        "'q4' has the value 7",
    ),
    "a wide gap": (QUIZ.assign(q2=5 * QUIZ["q2"]), r"'q2' has the value 5.*scale={'q2': \(0, 5\)}"),
    "two digits": (QUIZ.assign(q2=np.where(QUIZ["q2"], 10, 70)), "recode="),
    "1/2 among 0/1": (QUIZ.assign(q2=QUIZ["q2"] + 1), "coded 1/2"),
    "options": (1 + (ROW[:10] + np.where(QUIZ, 0, OPTIONS)) % 4, "rise little.*key="),
    "letters": (
        pd.DataFrame(np.where(QUIZ, "A", np.array(list("ABCD"))[OPTIONS])),
        "unscored.*key=",
    ),
    "2 for omitted": (
        QUIZ.mask((QUIZ == 0) & (OPTIONS == 1), 2),
        r"rise little.*wrong_codes=\[2\]",
    ),
    "half points": (QUIZ.assign(q2=QUIZ["q2"].mask(ROW < 200, 0.5)), "whole numbers.*recode="),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_may_be_a_code_is_refused(case):
    responses, message = REFUSED[case]
    with pytest.raises(ift.InputError, match=message) as caught:
        ift.fit(responses, X)
    if case in ("two digits", "letters"):
        assert "missing_codes" not in str(caught.value)


@pytest.mark.parametrize("case", ["a wide gap", "1/2 among 0/1", "2 for omitted"])
def test_a_declared_scale_settles_it(case):
    assert ift.fit(REFUSED[case][0], X, scale=(0, 6), max_splits=0).items["testable"].all()


def test_a_category_out_of_order_in_one_item_only_warns():
    with pytest.warns(ift.IftWarning, match=r"In q4, those with the highest value \(6\)"):
        result = ift.fit(RATINGS.assign(q4=RATINGS["q4"].mask(ROW < 45, 6)), X, max_splits=0)
    assert result.items["testable"].all()


def test_a_long_run_after_a_gap_is_points():
    essay = np.where(ROW < 40, 0, 6 + QUIZ.sum(axis=1) + OPTIONS[:, 0])
    assert ift.fit(QUIZ.assign(essay=essay), X, max_splits=0).items["testable"].all()


def test_a_value_outside_the_declared_scale_is_refused():
    with pytest.raises(ift.InputError, match=r"'q1' has the value 5.*outside the declared scale"):
        ift.fit(RATINGS, X, scale={"q1": (1, 4)})


def test_a_note_lists_the_items_by_range():
    text = " ".join(
        str(ift.fit(QUIZ.assign(q1=RATINGS["q1"] - 1, q2=2 * QUIZ["q2"]), X, max_splits=0)).split()
    )
    assert "8 items with 0 or 1; 1 item from 0 to 4 (q1); 1 item with 0 or 2 (q2)" in text


def test_a_falling_rating_is_pointed_out():
    with pytest.warns(ift.IftWarning, match="rises: q4.*another trait.*reverse="):
        ift.fit(RATINGS.assign(q4=6 - RATINGS["q4"]), X, max_splits=0)


def test_a_rating_that_merely_lacks_its_0_keeps_its_points():
    points = (RATINGS - 1).assign(q4=(RATINGS["q4"] - 1).clip(lower=1))
    assert (
        ift.fit(points, X, max_splits=0).matching_scores(points)["q1"] == points.sum(axis=1)
    ).all()


@pytest.mark.parametrize("seed", range(10))
def test_simulated_ratings_run_as_bare_arrays(seed):
    """Their correlations are low, and an array does not say that it holds points."""
    data = ift.simulate("binary", n_categories=3, seed=seed)
    with warnings.catch_warnings(action="ignore", category=ift.IftWarning):
        result = ift.fit(data.responses.to_numpy(), data.covariates, max_splits=0)
    assert result.items["testable"].all()
