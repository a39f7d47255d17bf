"""Drawing until another seed would hardly change a test's outcome."""

import numpy as np
import pytest
from scipy import stats

import ift_torch as ift
from ift_torch.engine.permutation import p_values
from ift_torch.engine.permutation.distribution import null_distribution
from ift_torch.model.monte_carlo import p_value_interval
from tests.engine.permutation.plain_draws import count_reaching
from tests.engine.searches import grown
from tests.helpers import DECLARED, FORMATS, assert_same_result, mixed_sample


def exact_interval(n_reaching, n_draws):
    return tuple(stats.binomtest(int(n_reaching), n_draws).proportion_ci(0.999))


@pytest.mark.parametrize(("n_reaching", "n_draws"), [(0, 32), (32, 32), (5, 64), (410, 32_768)])
def test_the_interval_is_the_exact_one(n_reaching, n_draws):
    expected = exact_interval(n_reaching, n_draws)
    assert p_value_interval(n_reaching, n_draws) == pytest.approx(expected)


def by_the_rule(reaches, level):
    """The draws that reach the statistic and the draws made, from every draw's outcome."""
    n_draws = 32
    while n_draws < len(reaches):
        low, high = exact_interval(reaches[:n_draws].sum(), n_draws)
        if low > level or (high < level and n_draws >= 1000):
            break
        n_draws *= 2
    return reaches[:n_draws].sum(), n_draws


@pytest.mark.parametrize("kind", ["udif", "nudif"])
def test_each_test_stops_where_the_rule_says(kind):
    data = mixed_sample(250, 6, seed=5, gaps=True)
    splitter, _ = grown(*data, kind=kind, until_decided=True, min_leaf=40, alpha=0.3)
    candidates = splitter.candidates(list(splitter.roots().values()))
    tests = [splitter.test_of(candidate) for candidate in candidates]
    drawing = splitter.prepared.drawing._replace(n_draws=2048)
    expected = [
        by_the_rule(null_distribution(drawing, test) >= test.cutoff, test.level) for test in tests
    ]
    outcomes = p_values.run_tests(drawing, tests, early_stop=False)
    assert [outcome[:2] for outcome in outcomes] == expected
    assert {32, 1024} < {outcome.n_draws for outcome in outcomes}
    quickest = min(range(len(tests)), key=lambda position: expected[position][1])
    assert count_reaching(drawing, tests[quickest], 32) == outcomes[quickest].n_reaching

    for_anchors = p_values.run_tests(drawing._replace(verdicts_only=True), tests, early_stop=True)
    for test, exact, rough in zip(tests, outcomes, for_anchors, strict=True):
        assert (rough.p_value <= test.level) == (exact.p_value <= test.level)


@pytest.mark.parametrize("p_adjust", [None, "holm"])
def test_a_test_that_needs_no_draws_reports_what_the_draws_would(p_adjust, monkeypatch):
    responses, covariates = mixed_sample(6000, 6, seed=1)
    data = responses, covariates[["gender"]]
    options = {"until_decided": True, "max_splits": 1, "alpha": 0.005, "p_adjust": p_adjust}
    spared = []
    is_above_ceiling = p_values.is_above_ceiling

    def noting(*arguments):
        spared.append(is_above_ceiling(*arguments))
        return spared[-1]

    monkeypatch.setattr(p_values, "is_above_ceiling", noting)
    quick = ift.fit(*data, **options)
    assert any(spared)
    monkeypatch.setattr(p_values, "is_above_ceiling", lambda *_: False)
    assert_same_result(quick, ift.fit(*data, **options), 0)
    assert quick.tests["n_draws"].tolist() == [16_384 if p_adjust else 2048]


def test_a_test_that_stays_close_is_said_to_be_close():
    responses, covariates = mixed_sample(400, 6, seed=2)
    data = responses, covariates[["gender"]]
    options = {"stopping": "item", "max_depth": 1}
    many = ift.fit(*data, **options, n_permutations=200_000).tests
    target = many[many["p_value"].between(0.005, 0.3)].iloc[0]
    result = ift.fit(*data, **options, until_decided=True, alpha=target["p_value"])
    close = result.tests.query("close")
    assert close["item"].tolist() == [target["item"]]
    assert close["n_draws"].tolist() == [32_768]
    said = f"stayed close, so another seed could decide them the other way: {target['item']} by"
    assert said in " ".join(str(result).split())
    assert many["close"].isna().all()


def test_a_test_can_be_close_to_the_adjusted_level():
    responses, covariates = mixed_sample(400, 6, seed=2)
    data = responses, covariates[["gender"]]
    options = {"stopping": "item", "max_depth": 1, "p_adjust": "holm"}
    many = ift.fit(*data, **options, n_permutations=200_000).items
    target = many[many["p_adjusted"].between(0.02, 0.9)].iloc[0]
    result = ift.fit(*data, **options, until_decided=True, alpha=target["p_adjusted"])
    assert target.name in result.tests.query("close")["item"].tolist()
    assert "q1" not in result.tests.query("close")["item"].tolist()


def test_a_number_of_draws_that_is_given_keeps_the_exact_rule():
    data = mixed_sample(400, 5, seed=2)
    result = ift.screen(*data, until_decided=True, n_permutations=300)
    assert result == ift.screen(*data, n_permutations=300)


def test_a_level_too_small_for_the_usual_limit_gets_more_draws():
    responses, covariates = mixed_sample(900, 5, seed=2)
    result = ift.fit(
        responses, covariates[["gender"]], until_decided=True, alpha=2e-5, max_splits=1
    )
    assert result.splits[["n_draws", "close"]].to_numpy().tolist() == [[524_288, False]]


def test_neither_the_budget_nor_the_order_of_the_persons_changes_a_draw():
    responses, covariates = mixed_sample(400, 5, seed=3, gaps=True, n_categories=FORMATS)
    options = {"until_decided": True, "max_depth": 1, **DECLARED}
    order = np.random.default_rng(0).permutation(400)
    first = ift.screen(responses, covariates, **options)
    other = ift.screen(
        responses.iloc[order], covariates.iloc[order], **options, memory_budget=2**24
    )
    assert_same_result(first, other)
    assert first.tests["n_draws"].min() == 32
    assert first.splits["n_draws"].min() >= 1000
