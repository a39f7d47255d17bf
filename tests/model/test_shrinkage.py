"""Shrunken effects, and the ranges of thresholds."""

import re

import numpy as np
import pandas as pd
import pytest
from rates import chance_cases as cases
from scipy import integrate, optimize, special, stats

import ift_torch as ift
from ift_torch.model import shrinkage
from ift_torch.model.search_correction import single_z
from ift_torch.study.assessment import simulate_assessment
from tests.helpers import mixed_sample

NEW = ["shrunken_effect", "chance_moderate"]


@pytest.mark.parametrize(
    ("sizes", "ordered", "has_missing", "min_leaf"),
    [
        ([40] * 20, True, False, 50),
        ([60, 150, 250, 100, 20], True, True, 1),
        ([2] * 300, True, False, 10),
        ([100] * 3, False, False, 1),
        ([500, 100, 50, 30, 10, 5], False, False, 50),
        ([80] * 11, False, False, 1),
    ],
)
def test_undoing_the_search_leaves_a_standard_normal(sizes, ordered, has_missing, min_leaf):
    sizes, n = np.array(sizes, dtype=float), sum(sizes)
    sums = np.random.default_rng(0).normal(size=(1500, len(sizes))) * np.sqrt(sizes)
    sums -= sums.sum(axis=1, keepdims=True) * sizes / n
    if ordered:
        cuts = np.tri(len(sizes) - has_missing, len(sizes))
        cuts = np.vstack([cuts, cuts + np.eye(len(sizes))[-1] * has_missing])
    else:
        cuts = np.arange(2 ** len(sizes))[:, None] >> np.arange(len(sizes)) & 1
    cuts = cuts[np.minimum(cuts @ sizes, n - cuts @ sizes) >= min_leaf]
    best = np.abs(sums @ cuts.T / np.sqrt(cuts @ sizes * (1 - cuts @ sizes / n))).max(axis=1)
    undone = [
        single_z(z, sizes, ordered=ordered, has_missing=has_missing, min_leaf=min_leaf)
        for z in best
    ]
    assert np.sqrt(np.mean(np.square(undone))) == pytest.approx(1, abs=0.1)
    assert (
        58 < single_z(60, sizes, ordered=ordered, has_missing=has_missing, min_leaf=min_leaf) < 60
    )


def test_the_posterior_is_the_integral():
    prior, effect, std_error = np.r_[0, np.random.default_rng(0).dirichlet(np.ones(14))], 1.4, 0.5
    truth = np.linspace(-8, 8, 32_001)
    density = (
        stats.norm.pdf(truth[:, None], 0, shrinkage.PRIOR_SDS)
        @ prior
        * stats.norm.pdf(effect, truth, std_error)
    )
    mean, chance = integrate.trapezoid(
        [truth * density, (np.abs(truth) >= 1) * density]
    ) / integrate.trapezoid(density)
    (found,) = shrinkage.shrink(np.array([effect]), np.array([std_error]), prior)
    assert [found.size, found.chance_moderate] == pytest.approx([mean, chance], abs=1e-3)


def test_the_prior_has_the_spread_of_the_true_effects():
    effects = np.random.default_rng(0).normal(0, np.hypot(0.8, 0.5), 4000)
    prior = shrinkage.learn_prior(np.abs(effects), np.full(4000, 0.5))
    assert np.sqrt(prior @ shrinkage.PRIOR_SDS**2) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("n_large", "size", "std_error"), [(0, 0, 0.4), (3, 1.8, 0.4), (1, 6, 0.01), (30, 0.5, 2)]
)
def test_the_prior_is_the_penalised_maximum_and_never_collapses(n_large, size, std_error):
    generator = np.random.default_rng(0)
    std_errors = std_error * generator.uniform(0.5, 2, 30)
    effects = np.abs(generator.normal(size * (np.arange(30) < n_large), std_errors))
    sds = np.hypot(shrinkage.PRIOR_SDS, std_errors[:, None])
    likelihoods = stats.norm.pdf(effects[:, None], 0, sds)

    def loss(logits):
        log_shares = special.log_softmax(logits)
        return -np.log(likelihoods @ np.exp(log_shares)).sum() - shrinkage.EVEN_PRIOR @ log_shares

    best = special.softmax(optimize.minimize(loss, np.zeros(15)).x)
    prior = shrinkage.learn_prior(effects, std_errors)
    ours, theirs = (
        [found.size for found in shrinkage.shrink(effects, std_errors, shares)]
        for shares in (prior, best)
    )
    assert ours == pytest.approx(theirs, abs=0.005)
    assert prior[shrinkage.PRIOR_SDS > 1].sum() > 0.01


def test_a_flattering_standard_error_does_not_reach_the_shrinkage():
    """Replicates that all but equal the weights claim that every effect is known exactly."""
    data = ift.simulate("binary", 400, 5, dif_share=0)
    jitter = np.random.default_rng(0).uniform(0.99, 1.01, (400, 10))
    design = {"weights": np.ones(400), "replicates": ift.Replicates(jitter, factor=0.1)}
    effects = ift.fit(data.responses, data.covariates, **design).effects
    plain = ift.fit(data.responses, data.covariates).effects
    assert (effects["effect_std_error"] < 0.02).all()
    assert effects[NEW].to_numpy() == pytest.approx(plain[NEW].to_numpy(), abs=0.03)


@pytest.mark.parametrize("covariate", cases.COVARIATES)
def test_flags_shrink_to_the_truth(covariate):
    rows = [
        row for seed in range(10) for row in cases.one_covariate(covariate, "normal, SD 0.6", seed)
    ]
    means = pd.DataFrame(rows).mean()
    assert abs(means["Shrunken"] - means["Truth"]) < 0.25 < means["Effect"] - means["Truth"]
    assert means["Chance"] == pytest.approx(means["True share"], abs=0.2)


def test_every_table_has_the_values_and_the_summary_leads_with_them():
    data = simulate_assessment(2500, 40, n_booklets=4)
    persons = data.persons
    replicates = ift.Replicates.from_zones(persons["zone"], persons["half"])
    design = {"clusters": persons["school"], "weights": persons["weight"], "replicates": replicates}
    result = ift.screen(data.points, persons[["female", "books"]], n_permutations=200, **design)
    splits, items, effects = result.splits, result.items, result.effects
    assert effects[NEW].notna().all(axis=None)
    assert (effects["shrunken_effect"] <= effects["effect"]).all()
    assert items[NEW].notna().all(axis=1).equals(items["dif"])
    leading = (
        splits.sort_values(NEW[::-1], ascending=False)
        .drop_duplicates("item")
        .set_index("item")[NEW]
    )
    assert len(leading) > 2
    pd.testing.assert_frame_equal(items.loc[leading.index, NEW], leading)
    text = str(result)
    assert f"moderate or large in about {leading['chance_moderate'].sum():.0f} of these" in text
    assert sorted(leading.index, key=text.index) == list(leading.index)
    strokes = result.plot_effects("female").axes[0].collections[-1].get_offsets()[:, 0]
    assert sorted(np.abs(strokes)) == pytest.approx(
        sorted(effects.query("variable == 'female'")["shrunken_effect"])
    )


@pytest.mark.parametrize(
    ("n_items", "options", "reason"),
    [
        (4, {}, "at least 5 compared items"),
        (12, {"kind": "dif"}, "kind='udif'"),
        (12, {"steps": "free"}, "'common'"),
    ],
)
def test_what_cannot_be_had_is_missing_with_its_reason(n_items, options, reason):
    result = ift.fit(
        *mixed_sample(400, n_items, seed=0), n_permutations=150, max_splits=1, **options
    )
    assert all(
        table[NEW].isna().all(axis=None) for table in (result.tests, result.items, result.effects)
    )
    assert reason in " ".join(str(result).split())


def test_a_separated_split_is_not_shrunken():
    responses, covariates = mixed_sample(400, 12, seed=0)
    responses.loc[covariates["gender"] == "male", "q5"] = 1
    result = ift.fit(responses, covariates, n_permutations=150, max_splits=1)
    assert result.items.loc["q5", NEW].isna().all()
    assert "separated or its fit failed: q5 by gender" in " ".join(str(result).split())


def test_a_range_is_the_cuts_that_fit_nearly_as_well_and_one_more_each_way():
    responses, covariates = mixed_sample(900, 8, seed=1, gaps=True)
    result = ift.fit(
        responses, covariates, n_permutations=0, max_splits=30, max_depth=1, min_leaf=30
    )
    table, splits = ift.scan(responses, covariates, min_leaf=30), result.splits
    assert splits["threshold_low"].notna().equals(splits["threshold"].notna())
    assert splits["threshold"].count() > 1
    for split in splits.dropna(subset="threshold").itertuples():
        own = table[(table["item"] == split.item) & (table["variable"] == split.variable)].dropna(
            subset="threshold"
        )
        near, every = own["threshold"][own["statistic"] >= split.statistic - 7.35], own["threshold"]
        expected = (
            np.fmin(every[every < near.min()].max(), near.min()),
            np.fmax(every[every > near.max()].min(), near.max()),
        )
        assert (split.threshold_low, split.threshold_high) == expected
        band = ift.plot_scan(table, split.item, split.variable).axes[0].patches[0]
        assert (band.get_x(), band.get_x() + band.get_width()) == pytest.approx(expected)
    assert re.search(r"Any cut from \d+ to \d+ fits about as well", " ".join(str(result).split()))


def test_the_prior_of_deeper_splits_is_three_equal_parts():
    all_at_one_sd = np.eye(len(shrinkage.PRIOR_SDS))[4]
    at_twice_that = np.isclose(shrinkage.PRIOR_SDS, 2 * shrinkage.PRIOR_SDS[4])
    deeper = shrinkage.for_deeper_splits(all_at_one_sd)
    assert deeper == pytest.approx((all_at_one_sd + at_twice_that + shrinkage.EVEN_PRIOR) / 3)
    assert deeper.sum() == pytest.approx(1)
