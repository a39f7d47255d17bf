from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
import torch
from ift_torch.engine.candidates import Candidates

import ift_torch as ift
from ift_torch.engine import draws, permutation
from ift_torch.engine.bracket import Bracket, SmallSideBound
from ift_torch.trees.item import parents_of
from tests.engine.searches import grown
from tests.helpers import KINDS, answers, mixed_sample
from tests.oracle import Model

RESPONSE = np.array([0, 1, 0, 0, 1, 1, 0, 1])
SCORE = np.array([0, 0, 1, 2, 1, 2, 3, 3])
N_DRAWS = 20_000


def assert_p_value_is(exact, response, score, x, **options):
    responses = pd.DataFrame({"q": response, "constant": 0})
    tests = ift.fit(responses, {"x": x}, matching=score, n_permutations=N_DRAWS, max_splits=1, **options).tests
    assert 0.02 < exact < 0.9
    assert tests["p_value"][0] == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / N_DRAWS))
    return tests.iloc[0]


def exact_p_value(response, score, observed, arrangements, component="intercept"):
    model, known = Model(response, score), {}

    def largest(x):
        lefts = [tuple(np.asarray(x) <= cut) for cut in np.unique(x)[:-1]]
        for left in set(lefts) - set(known):
            known[left] = model.statistic(component, model.seen, np.array(left))
        return max(known[left] for left in lefts)

    return np.mean([largest(x) >= largest(observed) - 1e-6 for x in arrangements])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("direct", [False, True], ids=["shuffled", "drawn tables"])
def test_p_value_matches_full_enumeration(kind, direct, monkeypatch):
    if direct:
        monkeypatch.setattr(draws, "PERSONS_PER_TABLE", -1000)
    x = {"udif": (0, 2, 0, 1, 1, 2, 0, 1), "dif": (2, 0, 0, 0, 2, 1, 1, 1), "nudif": (0, 2, 0, 1, 1, 0, 2, 1)}[kind]
    table = ift.scan({"q": RESPONSE, "c": 0 * SCORE}, {"x": x}, matching=SCORE, kind=kind)
    component = table["component"][table["statistic"].round(6).argmax()]
    exact = exact_p_value(RESPONSE, SCORE, x, set(permutations(x)), component)
    assert assert_p_value_is(exact, RESPONSE, SCORE, x, kind=kind)["component"] == component


@pytest.mark.parametrize("direct", [False, True], ids=["shuffled", "drawn tables"])
def test_shuffling_within_clusters_matches_full_enumeration(direct, monkeypatch):
    if direct:
        monkeypatch.setattr(draws, "PERSONS_PER_TABLE", -1000)
    x, clusters = (0, 2, 0, 1, 1, 2, 0, 1), [0, 0, 0, 0, 0, 1, 1, 1]
    arrangements = [a + b for a, b in product(set(permutations(x[:5])), set(permutations(x[5:])))]
    assert_p_value_is(exact_p_value(RESPONSE, SCORE, x, arrangements), RESPONSE, SCORE, x, clusters=clusters)


def test_shuffling_whole_clusters_matches_full_enumeration():
    generator = np.random.default_rng(4)
    clusters = np.repeat(np.arange(10), generator.integers(2, 7, 10))
    score, response = generator.integers(0, 4, len(clusters)), generator.integers(0, 2, len(clusters))
    arrangements = [np.isin(clusters, chosen).astype(int) for chosen in combinations(range(10), 5)]
    x = arrangements[7]
    assert_p_value_is(exact_p_value(response, score, x, arrangements), response, score, x, clusters=clusters)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n_persons", "n_splits"), [(40, 0), (40, 3), (400, 0), (400, 3), (30_000, 1)])
def test_the_bounds_hold_the_statistic(kind, n_persons, n_splits):
    search, model = grown(*mixed_sample(n_persons, 6, seed=5), item=1, n_splits=n_splits, kind=kind)
    generator, parent, decided = np.random.default_rng(0), parents_of([model]), 0
    for _, component, path in search.scan([model])[0]:
        leaf = model.leaf(component, path)
        counts = parent.counts[0, list(leaf.groups)].ravel()
        shares = generator.choice([0.01, 0.03, 0.1, 0.5, 0.97], (400, 1))
        left = torch.tensor(generator.binomial(counts.astype(int), shares), dtype=torch.float64)
        statistics = Candidates(search.space, parent, [leaf]).fit(torch.zeros(400, dtype=torch.long), left)[:, 0]
        bracket = Bracket(search.space, parent, model.estimate.whitener, leaf, np.arange(len(counts)))
        lower, upper = bracket((left @ bracket.terms).T)
        if component != "both":
            upper = upper.minimum(SmallSideBound(search.space, parent, model.estimate.whitener, leaf)(left))
        assert (lower <= statistics + 1e-6).all()
        assert (statistics <= upper + 1e-6).all()
        decided += int((upper < 15).sum())
    assert decided > 100 or n_persons == 40


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_persons", [60, 400])
def test_the_bounds_change_no_p_value(kind, n_persons, monkeypatch):
    responses, covariates = mixed_sample(n_persons, 4, seed=6, gaps=True)
    covariates["land"] = np.random.default_rng(0).choice(list("abcdefghij"), n_persons)
    options = {"kind": kind, "stopping": "item", "alpha": 0.6, "n_permutations": 60, "max_depth": 2, "min_leaf": 2}
    fast = ift.fit(responses, covariates, **options).tests
    monkeypatch.setattr(permutation, "BRACKET_MARGIN", np.inf)
    assert fast["p_value"].nunique() > 10
    assert fast["p_value"].tolist() == ift.fit(responses, covariates, **options).tests["p_value"].tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("levels", [2, 12])
def test_false_alarms_stay_near_alpha(kind, levels):
    p_values = []
    for seed in range(8):
        generator = np.random.default_rng(seed)
        responses = answers(generator, generator.normal(size=(400, 1)) - generator.normal(0, 0.7, 25))
        x = generator.integers(0, levels, 400).astype(str)
        tests = ift.fit(responses, {"x": x}, kind=kind, stopping="item", max_depth=1, n_permutations=99).tests
        p_values += tests.drop_duplicates(["item", "component"]).query("component != 'slope'")["p_value"].tolist()
    assert len(p_values) == 200
    assert 0.01 <= np.mean(np.array(p_values) <= 0.05) <= 0.095
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.07)
