"""Each person's answers as one string, as scanners write them."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

QUIZ, X = mixed_sample(400, 20, seed=0)
KEY = np.arange(20) % 4
CHOSEN = np.where(QUIZ, KEY, (KEY + np.random.default_rng(0).integers(1, 4, QUIZ.shape)) % 4)


def strings(positions, options):
    return ["".join(options[position] for position in row) for row in np.atleast_2d(positions)]


@pytest.mark.parametrize("options", ["ABCD", "1234", "0123"])
@pytest.mark.parametrize("flags", [(), ("--items", "answers")], ids=["guessed", "named"])
def test_a_string_as_long_as_the_key_is_split(options, flags, fit):
    X.assign(answers=strings(CHOSEN, options)).to_csv("a.csv", index=False)
    tests, _ = fit("a.csv", "--key", *strings(KEY, options), *flags)
    expected = ift.fit(QUIZ, X[["gender", "age"]], n_permutations=0, max_splits=3).tests
    np.testing.assert_allclose(tests["statistic"], expected["statistic"])


def test_several_parts_make_up_the_key_and_a_full_stop_is_a_gap():
    raw = pd.DataFrame({"first": ["AB", "A.", "CB"], "second": ["CDA", "CCA", "DDB"]})
    expected = [[1, 1, 1, 1, 1], [1, np.nan, 1, 0, 1], [0, 1, 0, 1, 0]]
    np.testing.assert_array_equal(ift.score_items(raw, key="ABCDA"), expected)


def test_a_short_string_is_refused_since_its_answers_would_shift():
    answers = strings(CHOSEN, "ABCD")
    answers[6] = answers[6][1:]
    with pytest.raises(ift.InputError, match=r"not 20 characters long in 1 row \(7\)"):
        ift.score_items({"answers": answers}, key=strings(KEY, "ABCD")[0])
