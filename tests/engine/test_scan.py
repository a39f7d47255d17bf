import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ift_torch as ift
from tests.engine.searches import grown
from tests.helpers import KINDS, answers, mixed_sample
from tests.oracle import Model, glm, holds


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gaps", [False, True])
def test_every_root_candidate_matches_statsmodels(kind, gaps):
    responses, covariates = mixed_sample(150, 5, seed=2, gaps=gaps)
    scores = ift.fit(responses, covariates, max_splits=0).matching_scores(responses)
    table = ift.scan(responses, covariates, kind=kind)
    cuts = {"gender": 3, "age": 11, "region": 15} if gaps else {"gender": 1, "age": 5, "region": 7}
    assert table.groupby("variable").size().to_dict() == {k: n * 5 * (1 + (kind == "dif")) for k, n in cuts.items()}
    for row in table[table["item"].isin(["q1", "q5"])].itertuples():
        model = Model(responses[row.item], scores[row.item])
        expected = model.statistic(row.component, model.seen, holds(row.left, covariates))
        assert row.statistic == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n_persons", "gaps"), [(300, True), (45, False)], ids=["gaps", "separated"])
def test_every_candidate_below_the_root_matches_statsmodels(kind, n_persons, gaps):
    responses, covariates = mixed_sample(n_persons, 6, seed=3, gaps=gaps)
    search, model = grown(responses, covariates, item=1, n_splits=3, kind=kind)
    plain = Model(responses["q2"], search.scores.per_person()[:, 1])

    def members(tree, path):
        inside = plain.seen.copy()
        for depth, side in enumerate(path):
            rule = model.trees[tree][path[:depth]]
            inside &= rule.route(search.sample.covariates[rule.covariate].values)[0] == (side == "L")
        return inside

    plain.trees = [[members(tree, path) for path in {group[tree] for group in model.groups}] for tree in (0, 1)]
    rows, scan = search.scan([model])
    found = np.argwhere(scan.statistics != -np.inf)
    assert len(found) > 15
    for row, covariate, cut in found:
        _, component, path = rows[row]
        order = scan.orders[covariate][row] if covariate in scan.orders else None
        left = search.left_bins(covariate, cut, order)[search.covariates[covariate].bins]
        expected = plain.statistic(component, members(component == "slope", path), left)
        assert scan.statistics[row, covariate, cut] == pytest.approx(expected, abs=1e-5)


def test_many_levels_are_cut_along_their_effects():
    generator = np.random.default_rng(0)
    level = generator.integers(0, 12, 900)
    responses = answers(generator, generator.normal(size=(900, 1)) + np.outer(level % 3 == 0, [2, 0, 0, 0, 0, 0]))
    covariates = pd.DataFrame({"land": [f"L{code:02}" for code in level]})
    table = ift.scan(responses, covariates).query("item == 'q1'")
    score = responses.sum(axis=1)
    p = expit(glm(responses["q1"], [np.ones(900), score]).params @ [np.ones(900), score])
    sums = pd.DataFrame({"r": responses["q1"] - p, "w": p * (1 - p)}).groupby(covariates["land"]).sum()
    order = (sums["r"] / sums["w"]).sort_values().index
    for count, row in enumerate(table.itertuples(), start=1):
        left, model = covariates["land"].isin(order[:count]).to_numpy(), Model(responses["q1"], score)
        assert (holds(row.left, covariates) == left).all()
        assert row.statistic == pytest.approx(model.statistic("intercept", model.seen, left), abs=1e-6)
    assert count == 11


def test_a_leaf_with_few_of_many_levels_tries_every_subset():
    generator = np.random.default_rng(0)
    level = generator.integers(0, 12, 900)
    responses = answers(generator, generator.normal(size=(900, 1)) + np.outer(level < 5, [4, 0, 0, 0, 0, 0]))
    search, model = grown(responses, {"land": level.astype(str)}, n_splits=1)
    assert sorted(np.isfinite(search.scan([model])[1].statistics).sum(axis=(1, 2))) == [2**4 - 1, 2**6 - 1]


@pytest.mark.parametrize(
    ("thresholds", "distinct", "count"), [("auto", 64, 63), ("auto", 65, 19), ("all", 90, 89), (4, 90, 4), (9, 3, 2)]
)
def test_thresholds(sample, thresholds, distinct, count):
    x = np.arange(600) % distinct * 0.37
    table = ift.scan(sample[0], {"x": x}, thresholds=thresholds).query("item == 'q1'")
    quantiles = np.quantile(x, np.arange(1, count + 1) / (count + 1))
    assert table["threshold"].to_numpy() == pytest.approx(np.unique(x)[:-1] if count == distinct - 1 else quantiles)
    for row in table.itertuples():
        assert (holds(row.left, pd.DataFrame({"x": x})) == (x <= row.threshold)).all()


def test_joint_counting_of_many_persons_equals_counting_each_covariate():
    responses, covariates = mixed_sample(20_000, 4, seed=0, gaps=False)
    assert len(grown(responses, covariates)[0].persons.packs) == 1
    together = ift.scan(responses, covariates)
    for name in covariates:
        alone = ift.scan(responses, covariates[name])["statistic"].to_numpy()
        assert together.loc[together["variable"] == name, "statistic"].to_numpy() == pytest.approx(alone, abs=1e-7)


def test_min_leaf_holds_on_both_sides(sample):
    everything, table = ift.scan(*sample), ift.scan(*sample, min_leaf=160)
    sizes = everything["left"].map(lambda rule: holds(rule, sample[1]).sum())
    assert table["left"].tolist() == everything.loc[sizes.between(160, 440), "left"].tolist()
