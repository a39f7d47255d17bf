import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ift_torch as ift
from ift_torch.engine.counting import persons
from ift_torch.study.assessment import simulate_assessment
from tests.engine.searches import grown
from tests.helpers import DECLARED, KINDS, MODELS, answers, assert_same_result, mixed_sample
from tests.oracle import Model, OrderedModel, glm, holds


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gaps", [False, True])
def test_every_root_candidate_matches_statsmodels(kind, gaps):
    responses, covariates = mixed_sample(150, 5, seed=2, gaps=gaps)
    scores = ift.fit(responses, covariates, max_splits=0).matching_scores(responses)
    table = ift.scan(responses, covariates, kind=kind)
    cuts = {"gender": 3, "age": 11, "region": 15} if gaps else {"gender": 1, "age": 5, "region": 7}
    assert table.groupby("variable").size().to_dict() == {
        k: n * 5 * (1 + (kind == "dif")) for k, n in cuts.items()
    }
    for row in table[table["item"].isin(["q1", "q5"])].itertuples():
        model = Model(responses[row.item], scores[row.item])
        expected = model.statistic(row.component, model.seen, holds(row.left, covariates))
        assert row.statistic == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("model_options", MODELS, ids=str)
@pytest.mark.parametrize("n_categories", [None, (3,)])
@pytest.mark.parametrize(
    ("n_persons", "gaps"), [(300, True), (45, False)], ids=["gaps", "separated"]
)
def test_every_candidate_below_the_root_matches_a_fit_on_the_persons(
    model_options, n_categories, n_persons, gaps
):
    responses, covariates = mixed_sample(n_persons, 6, seed=3, gaps=gaps, n_categories=n_categories)
    splitter, model = grown(responses, covariates, item=1, n_splits=3, **model_options, **DECLARED)
    response, score, partition = (
        responses["q2"],
        splitter.roster_of[1].scores.per_person()[:, 1],
        model.partition,
    )
    plain = (
        OrderedModel(response, score, "steps" in model_options)
        if n_categories
        else Model(response, score)
    )

    def members(tree, path):
        inside = plain.seen.copy()
        for depth, side in enumerate(path):
            rule = partition.trees[tree][path[:depth]]
            inside &= rule.route(splitter.prepared.sample.covariates[rule.covariate].values)[0] == (
                side == "L"
            )
        return inside

    plain.trees = [
        [members(tree, path) for path in {each[tree] for each in partition.subgroups}]
        for tree in (0, 1)
    ]
    compared = 0
    for _, component, path, (scans, row) in splitter.scan([model], every_cut=True):
        for prepared, scan in zip(splitter.prepared.covariates, scans, strict=True):
            for cut in np.flatnonzero(scan.statistics[row] != -np.inf)[:: 4 if n_categories else 2]:
                left = scan.cuts.left_bins(
                    np.array([cut]), None if scan.orders is None else scan.orders[[row]]
                )[0]
                expected = plain.statistic(
                    component, members(component == "slope", path), left[prepared.bins]
                )
                assert scan.statistics[row, cut] == pytest.approx(expected, abs=1e-5)
                compared += 1
    assert compared > (4 if n_categories else 8)


def test_many_levels_are_cut_along_their_effects():
    generator = np.random.default_rng(0)
    level = generator.integers(0, 12, 900)
    responses = answers(
        generator, generator.normal(size=(900, 1)) + np.outer(level % 3 == 0, [2, 0, 0, 0, 0, 0])
    )
    covariates = pd.DataFrame({"land": [f"L{code:02}" for code in level]})
    table = ift.scan(responses, covariates).query("item == 'q1'")
    score = responses.sum(axis=1)
    p = expit(glm(responses["q1"], [np.ones(900), score]).params @ [np.ones(900), score])
    sums = (
        pd.DataFrame({"r": responses["q1"] - p, "w": p * (1 - p)}).groupby(covariates["land"]).sum()
    )
    order = (sums["r"] / sums["w"]).sort_values().index
    for count, row in enumerate(table.itertuples(), start=1):
        left, model = (
            covariates["land"].isin(order[:count]).to_numpy(),
            Model(responses["q1"], score),
        )
        assert (holds(row.left, covariates) == left).all()
        assert row.statistic == pytest.approx(
            model.statistic("intercept", model.seen, left), abs=1e-6
        )
    assert count == 11


def test_a_leaf_with_few_of_many_levels_tries_every_subset():
    generator = np.random.default_rng(0)
    level = generator.integers(0, 12, 900)
    responses = answers(
        generator, generator.normal(size=(900, 1)) + np.outer(level < 5, [4, 0, 0, 0, 0, 0])
    )
    splitter, model = grown(responses, {"land": level.astype(str)}, n_splits=1)
    assert sorted(scan.covariates[0].n_cuts[scan.row] for *_, scan in splitter.scan([model])) == [
        2**4 - 1,
        2**6 - 1,
    ]


@pytest.mark.parametrize(
    ("thresholds", "distinct", "count"),
    [("auto", 64, 63), ("auto", 65, 19), ("all", 90, 89), (4, 90, 4), (9, 3, 2)],
)
def test_thresholds(sample, thresholds, distinct, count):
    x = np.arange(600) % distinct * 0.37
    table = ift.scan(sample[0], {"x": x}, thresholds=thresholds).query("item == 'q1'")
    quantiles = np.quantile(x, np.arange(1, count + 1) / (count + 1))
    assert table["threshold"].to_numpy() == pytest.approx(
        np.unique(x)[:-1] if count == distinct - 1 else quantiles
    )
    for row in table.itertuples():
        assert (holds(row.left, pd.DataFrame({"x": x})) == (x <= row.threshold)).all()


@pytest.mark.parametrize("gaps", [False, True])
def test_counting_many_persons_in_lanes_and_joint_tables_equals_counting_each(gaps, monkeypatch):
    responses, covariates = mixed_sample(40_000, 9, seed=0, gaps=gaps, n_categories=(2, 2, 3))
    options = {"matching": responses.sum(axis=1)}
    assert len(grown(responses, covariates, **DECLARED)[0].prepared.persons._packs(40)) < 3
    fast = ift.scan(responses, covariates, **options, **DECLARED)
    monkeypatch.setattr(persons, "MANY_PERSONS", np.inf)
    monkeypatch.setattr(persons, "MOST_JOINT_BINS", 0)
    pd.testing.assert_frame_equal(
        fast, ift.scan(responses, covariates, **options, **DECLARED), rtol=1e-9
    )


def test_rosters_count_what_all_persons_do(monkeypatch):
    data = simulate_assessment(1400, 21, n_booklets=7)
    options = {
        "clusters": data.persons["school"],
        "weights": data.persons["weight"],
        "n_permutations": 0,
        "max_splits": 9,
    }
    fast = ift.fit(data.points, data.persons[["female", "books"]], **options)
    monkeypatch.setattr("ift_torch.trees.prepared.WORTH_ROSTERS", 0)
    assert_same_result(fast, ift.fit(data.points, data.persons[["female", "books"]], **options))


def test_min_leaf_holds_on_both_sides(sample):
    everything, table = ift.scan(*sample), ift.scan(*sample, min_leaf=160)
    sizes = everything["left"].map(lambda rule: holds(rule, sample[1]).sum())
    assert table["left"].tolist() == everything.loc[sizes.between(160, 440), "left"].tolist()
