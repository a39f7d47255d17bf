import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ift_torch as ift
from ift_torch.engine.splits.refits import Refitter
from ift_torch.trees import chosen
from tests.engine.permutation.plain_draws import plain_statistics
from tests.helpers import DECLARED, FORMATS, MODELS, mixed_sample
from tests.oracle import Model

SCHOOL = np.arange(400) // 10


@pytest.fixture(scope="module")
def data():
    responses, covariates = mixed_sample(400, 6, seed=2, gaps=True, n_categories=FORMATS)
    land = np.random.default_rng(0).choice(list("abcdefghij"), 400)
    return responses, covariates.assign(land=land, type=SCHOOL % 3)


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize(
    ("variable", "design"),
    [
        ("age", {"n_permutations": 32}),
        ("region", {"n_permutations": 1}),
        ("land", {"n_permutations": 15, "memory_budget": 2**19}),
        ("type", {"n_permutations": 21, "clusters": SCHOOL, "min_leaf": 120}),
    ],
)
def test_every_draw_has_the_plain_twins_statistic(data, variable, design, options, monkeypatch):
    plain = []
    fast = chosen.null_distribution

    def spy(drawing, test):
        plain.append(plain_statistics(drawing, test, drawing.n_draws))
        return fast(drawing, test)

    monkeypatch.setattr(chosen, "null_distribution", spy)
    test = ift.split_test(*data, "q4", variable, **design, **options, **DECLARED)
    assert test.n_draws == len(test.null_distribution) == design["n_permutations"]
    assert test.null_distribution == pytest.approx(np.max(plain, axis=0), abs=1e-6)


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("n_persons", [30, 400, 30_000], ids=["ties", "shuffled", "drawn tables"])
def test_the_p_value_is_the_same_without_keeping_the_draws(n_persons, options):
    data = mixed_sample(n_persons, 5, seed=3, n_categories=(2, 3))
    options = {"n_permutations": 200, **options, **DECLARED}
    kept = ift.split_test(*data, "q4", "age", **options)
    counted = ift.split_test(*data, "q4", "age", keep_draws=False, **options)
    n_reaching = (kept.null_distribution >= kept.statistic - 1e-6).sum()
    assert kept.p_value == counted.p_value == (1 + n_reaching) / 201
    assert counted.null_distribution is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": SCHOOL, "score_model": "irt"},
        {"anchors": ["q3", "q4", "q5", "q6"]},
        {"subscales": {"a": ["q1", "q3", "q5"], "b": ["q2", "q4", "q6"]}},
        {"purify": True, "min_effect": 1.0, "min_leaf": 20},
    ],
    ids=lambda options: ",".join(options),
)
def test_it_is_the_test_that_fit_makes_at_the_root(data, options):
    options = {"n_permutations": 150, **options, **DECLARED}
    tests = ift.fit(*data, stopping="item", max_depth=1, **options).tests
    for row in tests.iloc[[0, -1]].itertuples():
        test = ift.split_test(*data, row.item, row.variable, **options)
        assert test.statistic == pytest.approx(row.statistic, abs=1e-6)
        assert (test.p_value, test.left, test.n) == (row.p_value, row.left, row.n)
        assert test.threshold == pytest.approx(row.threshold, nan_ok=True)


def test_one_item_is_enough_with_an_outside_score(tmp_path):
    responses, covariates = mixed_sample(500, 6, seed=1)
    score = responses.sum(axis=1)
    test = ift.split_test(responses["q1"], covariates, "q1", "gender", matching=score)
    model = Model(responses["q1"].to_numpy(), score.to_numpy())
    is_female = (covariates["gender"] == "female").to_numpy()
    assert test.statistic == pytest.approx(model.statistic("intercept", model.seen, is_female))

    alone = responses[["q1"]]
    assert ift.scan(alone, covariates, matching=score)["statistic"].max() == pytest.approx(
        test.statistic
    )
    for call in (ift.fit, ift.screen):
        result = call(alone, covariates, matching=score)
        assert result.dif_items == ["q1"]
        assert result.tests["p_value"][0] == test.p_value
        assert "q1" in str(result)
        result.to_html(tmp_path / "report.html")
    with pytest.raises(ift.InputError, match=r"at least two items.*matching"):
        ift.split_test(alone, covariates, "q1", "gender")


@pytest.mark.parametrize(
    ("item", "variable", "options", "message"),
    [
        ("q9", "age", {}, "q9"),
        ("q1", "ag", {}, "age"),
        ("same", "age", {}, "no two persons answer it differently"),
        ("q1", "constant", {}, "two different values"),
        ("q1", "age", {"min_leaf": 300}, "300 persons on each side"),
        ("q1", "half", {"clusters": np.arange(400) // 100}, "5 clusters on each side"),
        ("q1", "age", {"n_permutations": 0}, "n_permutations"),
        ("q1", "age", {"keep_draws": "no"}, "keep_draws"),
        ("q1", "age", {"max_splits": 2}, "though fit has"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_its_cause(data, item, variable, options, message):
    responses = data[0].assign(same=1)
    covariates = data[1].assign(constant=1, half=np.arange(400) // 200)
    with pytest.raises(ift.InputError, match=message):
        ift.split_test(responses, covariates, item, variable, **options, **DECLARED)


def test_a_draw_whose_fit_fails_counts_against_the_split(data, monkeypatch):
    fit = Refitter.fit

    def failing(self, rows, left):
        fits = fit(self, rows, left)
        if len(rows) > 50:  # which the scan's few cuts are not
            fits[0] = np.nan
        return fits

    monkeypatch.setattr(Refitter, "fit", failing)
    with pytest.warns(ift.IftWarning, match="converge"):
        test = ift.split_test(*data, "q1", "gender", n_permutations=63, **DECLARED)
    assert np.isnan(test.null_distribution).sum() == 1
    assert test.p_value == 2 / 64


def test_the_plot_shows_every_draw_and_the_observed_statistic(data):
    responses = data[0].rename(columns={"q1": "$q_1$"})
    test = ift.split_test(responses, data[1], "$q_1$", "age", **DECLARED)
    (ax,) = test.plot().axes
    assert ax.patches[0].get_data().values.sum() == 1000
    assert ax.lines[-1].get_xdata()[0] == test.statistic < ax.get_xlim()[1]
    given = Figure().subplots()
    assert test.plot(given) is given.figure
    with pytest.raises(ift.InputError, match="keep_draws"):
        ift.split_test(*data, "q1", "age", keep_draws=False, **DECLARED).plot()
    assert pd.notna(test.threshold)


def test_draws_that_could_not_be_kept_are_refused_at_once(sample, monkeypatch):
    monkeypatch.setattr("ift_torch.analyses.one_split.BYTES_TO_KEEP_A_DRAW", 2**45)
    with pytest.raises(ift.InputError, match="more than this machine has room for") as caught:
        ift.split_test(*sample, "q1", "gender")
    (remedy,) = caught.value.remedies
    test = ift.split_test(*sample, "q1", "gender", **{remedy.option: remedy.value})
    assert test.p_value == 1 / 1001
