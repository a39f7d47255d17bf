"""Whether the persons without a value may be a side by themselves."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.engine.permutation.p_values import run_tests
from tests.engine.permutation.plain_draws import count_reaching
from tests.engine.searches import grown
from tests.helpers import answers, mixed_sample
from tests.oracle import holds


def hard_for_the_missing():
    generator = np.random.default_rng(0)
    is_missing = generator.random(2000) < 0.05
    log_odds = generator.normal(size=(2000, 1)) + np.zeros(10)
    log_odds[:, 0] -= 2 * is_missing
    books = np.where(is_missing, np.nan, generator.integers(1, 3, 2000))
    # With these three, the missing values would be a side under another name.
    books[np.flatnonzero(~is_missing)[:3]] = 0
    return answers(generator, log_odds), pd.DataFrame({"books": books})


def test_the_missing_values_take_the_headline_only_if_they_may():
    data = hard_for_the_missing()
    allowed = ift.screen(*data).splits.query("item == 'q1'").iloc[0]
    assert allowed["harder_for"] in ("books is missing", "books <= 0 or missing")
    result = ift.screen(*data, missing_group=False)
    assert "q1" not in result.dif_items
    assert set(result.effects["left"]) <= {"books <= 1", "books <= 1 or missing"}


@pytest.mark.parametrize("min_leaf", [1, 60])
def test_just_the_cuts_with_enough_known_values_remain(min_leaf):
    responses, covariates = mixed_sample(300, 4, seed=1, gaps=True)
    all_cuts = ift.scan(responses, covariates).query("item == 'q1'")
    persons = covariates[responses["q1"].notna()]
    expected = []
    for cut in all_cuts.itertuples():
        known = persons.dropna(subset=cut.variable)
        n_left = len(known) if cut.left.endswith("not missing") else holds(cut.left, known).sum()
        if min(n_left, len(known) - n_left) >= min_leaf:
            expected.append(cut.left)
    cuts = ift.scan(responses, covariates, missing_group=False, min_leaf=min_leaf)
    assert cuts.query("item == 'q1'")["left"].tolist() == expected
    assert 0 < len(expected) < len(all_cuts)


@pytest.mark.parametrize("clusters", [None, np.arange(300) % 30], ids=["persons", "schools"])
def test_the_draws_have_the_same_cuts_as_the_data(clusters):
    responses, covariates = mixed_sample(300, 4, seed=1, gaps=True)
    lands = pd.Series(list("abcdefghij") * 30).mask(covariates["age"].isna())
    options = {"missing_group": False, "min_leaf": 45, "n_permutations": 60, "clusters": clusters}
    splitter, model = grown(responses, covariates.assign(land=lands), item=2, **options)
    drawing = splitter.prepared.drawing
    tests = [splitter.test_of(candidate) for candidate in splitter.candidates([model])]
    assert len(tests) == 4
    outcomes = run_tests(drawing, tests, early_stop=False)
    assert [outcome.n_reaching for outcome in outcomes] == [
        count_reaching(drawing, test, 60) for test in tests
    ]
