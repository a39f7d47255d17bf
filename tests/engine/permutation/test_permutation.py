from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
import torch

import ift_torch as ift
from ift_torch.engine.permutation import ceiling, drawn_tables, p_values
from ift_torch.engine.splits import bracket as bounds
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.refits import Refitter
from ift_torch.engine.splits.small_side import SmallSideBound
from tests.engine.permutation.plain_draws import count_reaching
from tests.engine.searches import grown
from tests.helpers import (
    DECLARED,
    FORMATS,
    KINDS,
    MODELS,
    answers,
    assert_same_result,
    mixed_sample,
)
from tests.oracle import Model, OrderedModel

RESPONSE = np.array([0, 1, 0, 0, 1, 1, 0, 1])
SCORE = np.array([0, 0, 1, 2, 1, 2, 3, 3])
N_DRAWS = 8000


def assert_p_value_is(exact, response, score, x, **options):
    responses = pd.DataFrame({"q": response, "constant": 0})
    tests = ift.fit(
        responses, {"x": x}, matching=score, n_permutations=N_DRAWS, max_splits=1, **options
    ).tests
    assert 0.01 < exact < 0.99
    assert tests["p_value"][0] == pytest.approx(
        exact, abs=4 * np.sqrt(exact * (1 - exact) / N_DRAWS)
    )
    return tests.iloc[0]


def exact_p_value(response, score, observed, arrangements, component="intercept", model=None):
    model, known = model or Model(response, score), {}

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
        monkeypatch.setattr(drawn_tables, "FEWEST_PERSONS", -np.inf)
    x = {
        "udif": (0, 2, 0, 1, 1, 2, 0, 1),
        "dif": (2, 0, 0, 0, 2, 1, 1, 1),
        "nudif": (0, 2, 0, 1, 1, 0, 2, 1),
    }[kind]
    table = ift.scan({"q": RESPONSE, "c": 0 * SCORE}, {"x": x}, matching=SCORE, kind=kind)
    component = table["component"][table["statistic"].round(6).argmax()]
    exact = exact_p_value(RESPONSE, SCORE, x, set(permutations(x)), component)
    assert assert_p_value_is(exact, RESPONSE, SCORE, x, kind=kind)["component"] == component


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_p_value_of_an_ordered_item_matches_full_enumeration(options):
    response, score = (
        np.array([0, 2, 1, 0, 1, 2, 0, 2, 1, 1]),
        np.array([0, 0, 1, 2, 1, 2, 1, 3, 3, 0]),
    )
    arrangements = [np.isin(range(10), chosen).astype(int) for chosen in combinations(range(10), 5)]
    x, options = arrangements[140], options | DECLARED
    table = ift.scan({"q": response, "c": 0 * score}, {"x": x}, matching=score, **options)
    component, model = (
        table["component"][table["statistic"].argmax()],
        OrderedModel(response, score, "steps" in options),
    )
    assert_p_value_is(
        exact_p_value(response, score, x, arrangements, component, model),
        response,
        score,
        x,
        **options,
    )


def test_dealing_some_clusters_and_shuffling_within_others_matches_full_enumeration():
    generator, clusters = np.random.default_rng(1), np.repeat(np.arange(6), [2, 3, 1, 3, 4, 3])
    score, response = generator.integers(0, 4, 16), generator.integers(0, 2, 16)
    ways = product(
        *(sorted(set(permutations(each))) for each in ((0, 0, 1, 1), (0, 0, 1, 1), (0, 1, 1)))
    )
    arrangements = [(*np.repeat(dealt, [2, 3, 1, 3]), *one, *other) for dealt, one, other in ways]
    x = arrangements[31]
    assert_p_value_is(
        exact_p_value(response, score, x, arrangements), response, score, x, clusters=clusters
    )


def test_shuffling_within_clusters_matches_full_enumeration():
    x, clusters = (0, 2, 0, 1, 1, 2, 0, 1), [0, 0, 0, 0, 0, 1, 1, 1]
    arrangements = [a + b for a, b in product(set(permutations(x[:5])), set(permutations(x[5:])))]
    assert_p_value_is(
        exact_p_value(RESPONSE, SCORE, x, arrangements), RESPONSE, SCORE, x, clusters=clusters
    )


def test_shuffling_whole_clusters_matches_full_enumeration():
    generator = np.random.default_rng(4)
    clusters = np.repeat(np.arange(10), generator.integers(2, 7, 10))
    score, response = (
        generator.integers(0, 4, len(clusters)),
        generator.integers(0, 2, len(clusters)),
    )
    arrangements = [np.isin(clusters, chosen).astype(int) for chosen in combinations(range(10), 5)]
    x = arrangements[7]
    assert_p_value_is(
        exact_p_value(response, score, x, arrangements), response, score, x, clusters=clusters
    )


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("n_categories", [None, (5,)])
@pytest.mark.parametrize(
    ("n_persons", "n_splits"), [(40, 0), (40, 3), (400, 0), (400, 3), (30_000, 1)]
)
def test_the_bounds_hold_the_statistic(options, n_categories, n_persons, n_splits):
    data = mixed_sample(n_persons, 6, seed=5, n_categories=n_categories)
    splitter, model = grown(*data, item=1, n_splits=n_splits, **options, **DECLARED)
    generator, decided = np.random.default_rng(0), 0
    for _, component, path, _ in splitter.scan([model]):
        leaf = model.leaf(component, path)
        stack, counts = (
            LeafStack(splitter.prepared.space, [leaf]),
            model.estimate.table.counts[list(leaf.subgroups)].ravel(),
        )
        shares = generator.choice([0.005, 0.03, 0.1, 0.5, 0.97], (200, 1))
        left = torch.tensor(generator.binomial(counts.astype(int), shares), dtype=torch.float64)
        statistics, cells = (
            Refitter(stack).fit(np.zeros(200, dtype=int), left)[:, 0],
            LeafCells.of(stack),
        )
        bracket, small_side = Bracket.of(stack, cells), SmallSideBound.of(stack, cells)
        lower, upper = bracket(bracket.contributions @ left.T)
        upper = upper.fmin(small_side((small_side.contributions @ left.T)[..., None], 0)[..., 0])
        assert (lower[0].numpy() <= statistics + 1e-6).all()
        assert (statistics <= upper[0].numpy() + 1e-6).all()
        decided += int((upper < 15).sum())
    assert decided > 20 or n_persons == 40


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize(("n_persons", "n_categories"), [(60, None), (400, None), (150, FORMATS)])
def test_the_bounds_change_no_result(options, n_persons, n_categories, monkeypatch):
    responses, covariates = mixed_sample(n_persons, 4, seed=6, gaps=True, n_categories=n_categories)
    covariates["land"] = np.random.default_rng(0).choice(list("abcdefghij"), n_persons)
    options = (
        options
        | DECLARED
        | {"stopping": "item", "alpha": 0.6, "n_permutations": 40, "max_depth": 2, "min_leaf": 2}
    )
    options |= {"max_splits": 5, "matching": responses.sum(axis=1)}
    fast = ift.fit(responses, covariates, **options)
    monkeypatch.setattr(bounds, "MARGIN", np.inf)
    assert fast.tests["p_value"].nunique() > 1
    assert_same_result(fast, ift.fit(responses, covariates, **options), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"n_permutations": 70},
        {"n_permutations": 37, "kind": "nudif", "memory_budget": 2**20},
        {"n_permutations": 64, "kind": "dif", "clusters": np.arange(1300) // 26, "min_leaf": 60},
        {"n_permutations": 200, "steps": "free", "early_stop": True, "alpha": 0.3},
    ],
    ids=["persons", "small blocks", "clusters", "early stop"],
)
def test_the_plain_twin_gets_the_same_counts_from_the_same_shuffles(options, monkeypatch):
    responses, _ = mixed_sample(1300, 5, seed=2, n_categories=(2, 3))
    generator, runs, run = np.random.default_rng(0), [], p_values.run_tests
    covariates = {
        "most": generator.random(1300) < 0.8,  # a bin that needs several bags
        "x": np.where(generator.random(1300) < 0.05, np.nan, generator.normal(size=1300)),
        "land": (np.arange(1300) // 26 % 10).astype(str),
    }

    def spy(drawing, tests, **how):
        outcomes = run(drawing, tests, **how)
        runs.extend((drawing, *pair) for pair in zip(tests, outcomes, strict=True))
        return outcomes

    monkeypatch.setattr("ift_torch.trees.splitter.run_tests", spy)
    options = (
        {"stopping": "item", "alpha": 0.6, "max_splits": 3, "thresholds": 4} | DECLARED | options
    )
    ift.fit(responses.iloc[:, 3:], covariates, matching=responses.sum(axis=1), **options)
    assert sum(0 < outcome.n_reaching < outcome.n_draws for *_, outcome in runs) >= 2
    for drawing, test, outcome in runs[:6]:
        assert outcome.n_reaching == count_reaching(drawing, test, outcome.n_draws)


@pytest.mark.parametrize(
    ("options", "shuffled"),
    [
        *zip(
            MODELS * 2,
            ["persons", "within clusters", "whole clusters", "countries"] * 2,
            strict=False,
        )
    ],
    ids=str,
)
def test_no_real_draw_reaches_the_ceiling_that_spares_the_draws(options, shuffled, monkeypatch):
    n = (
        240_000 if options.get("kind") == "nudif" or "steps" in options else 60_000
    )  # two new coefficients need more persons
    responses, covariates = mixed_sample(n, 8, seed=0, n_categories=(3,))
    school = np.arange(n) // (2 if shuffled == "whole clusters" else 30)
    x = school % 2 if shuffled == "whole clusters" else covariates["age"] > 22
    x = (np.arange(n) % 12).astype(str) if shuffled == "countries" else x
    splitter, model = grown(
        responses,
        {"x": x},
        item=3,
        clusters=None if shuffled == "persons" else school,
        **options,
        **DECLARED,
    )
    candidate, ceilings, find = splitter.candidates([model])[0], [], ceiling.ceiling
    splitter.prepared.drawing = splitter.prepared.drawing._replace(n_draws=100)

    def reaching(statistic):
        candidate.statistic = statistic
        return splitter.test([candidate], early_stop=False)[0].n_reaching

    monkeypatch.setattr(
        ceiling, "ceiling", lambda *arguments: ceilings.append(find(*arguments)) or ceilings[-1]
    )
    assert reaching(1e4) == 0
    assert 80 < ceilings[0] < 2500
    monkeypatch.setattr(ceiling, "LOWEST_CEILING", np.inf)
    assert reaching(ceilings[0] / 4) == 0 < reaching(2)


@pytest.mark.parametrize("kind", KINDS)
def test_stopping_early_changes_no_verdict(kind):
    data = mixed_sample(500, 8, seed=4, gaps=True)
    full, early = (
        ift.screen(*data, kind=kind, early_stop=stop, min_effect=0.5).tests
        for stop in (False, True)
    )
    pd.testing.assert_frame_equal(
        *(each.drop(columns=["p_value", "n_draws"]) for each in (full, early))
    )
    is_cut_short = early["n_draws"] < 1000
    assert (full["n_draws"] == 1000).all()
    assert is_cut_short.sum() > 5
    assert (early["status"][is_cut_short] == "rejected").all()
    assert early["p_value"][~is_cut_short].equals(full["p_value"][~is_cut_short])
    errors = (early["p_value"] - full["p_value"]) / np.sqrt(full["p_value"] / early["n_draws"])
    assert errors.abs().max() < 4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("levels", [2, 12])
def test_false_alarms_stay_near_alpha(kind, levels):
    found = []
    for seed in range(8):
        generator = np.random.default_rng(seed)
        responses = answers(
            generator, generator.normal(size=(400, 1)) - generator.normal(0, 0.7, 25)
        )
        x = generator.integers(0, levels, 400).astype(str)
        tests = ift.fit(
            responses, {"x": x}, kind=kind, stopping="item", max_depth=1, n_permutations=99
        ).tests
        found += (
            tests.drop_duplicates(["item", "component"])
            .query("component != 'slope'")["p_value"]
            .tolist()
        )
    assert len(found) == 200
    assert 0.01 <= np.mean(np.array(found) <= 0.05) <= 0.095
    assert np.mean(found) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("n_draws", [256, 512, 1024])
def test_a_last_block_of_one_draw_counts_like_any_other(n_draws):
    """With 2^k draws the last one is alone in its block. In small leaves that draw is open."""
    data = mixed_sample(60, 12, seed=2)
    options = {"n_permutations": n_draws, "stopping": "item", "max_depth": 1}
    usual = ift.fit(*data, **options)
    in_small_blocks = ift.fit(*data, **options, memory_budget=10**6)
    assert (usual.tests["n_draws"] == n_draws).all()
    assert usual.tests["p_value"].tolist() == in_small_blocks.tests["p_value"].tolist()


def test_under_p_adjust_a_test_ends_at_the_first_look_by_which_50_draws_have_reached_it():
    data = mixed_sample(500, 30, seed=4)
    options = {"p_adjust": "bh", "min_effect": 0, "purify": False, "max_depth": 1}
    chosen = ift.screen(*data, **options)
    n_draws = chosen.tests["n_draws"].max()
    given = ift.screen(*data, **options, n_permutations=n_draws)
    unstopped = ift.screen(*data, **options, early_stop=False)

    def n_reaching(tests):
        return (tests["p_value"] * (tests["n_draws"] + 1)).round() - 1

    is_cut_short = chosen.tests["n_draws"] < n_draws
    assert (n_reaching(chosen.tests)[is_cut_short] >= 50).all()
    # Each look doubles the draws, so one that comes too late would have about twice as many.
    assert n_reaching(chosen.tests)[chosen.tests["n_draws"] > 256].max() < 130
    assert (n_reaching(given.tests)[given.tests["n_draws"] < n_draws] >= n_draws / 60 - 1).all()
    assert chosen.tests["n_draws"].sum() < 0.8 * given.tests["n_draws"].sum()
    assert (unstopped.tests["n_draws"] == n_draws).all()
    assert chosen.dif_items == given.dif_items == unstopped.dif_items != []


def test_a_draw_whose_fit_fails_counts_against_the_split(monkeypatch):
    def tested(verdict):
        monkeypatch.setattr(Refitter, "reach", lambda _, rows, *__: np.full(len(rows), verdict))
        return ift.fit(*mixed_sample(60, 5, seed=3), n_permutations=200, max_splits=1)

    missing, reaching, failing = map(tested, [0.0, 1.0, np.nan])
    assert missing.tests["p_value"][0] < reaching.tests["p_value"][0]
    assert failing.tests["p_value"][0] == reaching.tests["p_value"][0]
    assert "converge" in " ".join(failing.warnings)
    assert "converge" not in " ".join(reaching.warnings)
