import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.consequences import comparisons, gaps, item_error
from ift_torch.engine.irt import acceleration, recalibration
from ift_torch.engine.irt.influence import ItemResiduals
from tests.consequences.conftest import QUICK, unfair_test
from tests.consequences.plain import plain_gaps
from tests.helpers import DECLARED, ROOT, needs_shared, shared_table

UNTESTED = {"n_permutations": 0, "max_depth": 1, "score_model": "irt", "consequences": True}
NO_SPLITS = {"max_splits": 0, "score_model": "irt", "consequences": True}
FIGURES = ["gap", "gap_std_error", "gap_split", "gap_split_std_error", "gap_dropped", "change"]
MIRT = pd.read_csv(ROOT / "tests/fixtures/mirt/gaps.csv", dtype={"level": str, "reference": str})


def test_splitting_takes_the_dif_out_of_the_gap():
    responses, covariates = unfair_test(8000, seed=1)
    (gap,) = ift.fit(responses, covariates[["sex"]], **QUICK).gaps.itertuples()
    assert (gap.variable, gap.level, gap.reference) == ("sex", "boy", "girl")
    assert gap.n == (covariates["sex"] == "boy").sum()
    assert gap.gap < -0.6
    assert [gap.gap_split, gap.gap_dropped] == pytest.approx([-0.4, -0.4], abs=0.06)
    assert gap.change == pytest.approx(gap.gap_split - gap.gap)
    assert gap.change > 5 * gap.change_std_error
    # All DIF is flagged, so none is left to widen the error.
    assert gap.gap_std_error <= gap.gap_split_std_error < 2 * gap.gap_std_error


@needs_shared
@pytest.mark.parametrize("case", list(MIRT.itertuples()), ids=MIRT["file"] + " " + MIRT["variable"])
def test_the_gaps_are_those_of_mirt(case):
    table = shared_table(case.file)
    split = case.split.split()
    result = ift.fit(
        table.filter(regex=case.pattern),
        table[[case.variable]],
        max_splits=len(split),
        reference={case.variable: case.reference},
        **UNTESTED,
    )
    assert result.dif_items == split
    (ours,) = result.gaps.itertuples()
    assert ours.level == case.level
    for name in ("gap", "gap_split", "gap_dropped"):
        assert getattr(ours, name) == pytest.approx(getattr(case, name), abs=0.01)


@needs_shared
@pytest.mark.parametrize(
    ("file", "items"), [("timss2011_austria.csv", "^M0"), ("pisa2012_germany.csv", "^PM")]
)
def test_the_gap_by_sex_is_that_of_the_released_plausible_values(file, items):
    table = shared_table(file).dropna(subset="female")
    design = {"weights": table["weight"], "reference": {"female": 0}}
    result = ift.fit(table.filter(regex=items), table[["female"]], **design, **NO_SPLITS)
    means = (table["math_pv1"] * table["weight"]).groupby(table["female"]).sum()
    means /= table.groupby("female")["weight"].sum()
    within = table["math_pv1"] - table["female"].map(means)
    sd = np.sqrt(np.average(within**2, weights=table["weight"]))
    assert result.gaps["gap"][0] == pytest.approx((means[1] - means[0]) / sd, abs=0.04)


@pytest.mark.parametrize("n_categories", [(2,), (2, 4, 3)])
def test_the_three_calibrations_are_those_of_a_plain_optimiser(n_categories):
    responses, covariates = unfair_test(1500, 7, n_categories=n_categories)
    generator = np.random.default_rng(0)
    responses = responses.mask(generator.random(responses.shape) < 0.1)
    is_boy = covariates["sex"] == "boy"
    level = np.where(is_boy, 2, generator.integers(0, 2, 1500))
    weights = generator.uniform(0.3, 1.7, 1500)
    data = responses, pd.DataFrame({"level": level})
    result = ift.fit(*data, weights=weights, reference={"level": 0}, max_splits=2, **UNTESTED)
    tables = {
        "gap": responses,
        "gap_split": result.split_items(*data),
        "gap_dropped": responses.drop(columns=result.dif_items),
    }
    for name, table in tables.items():
        np.testing.assert_allclose(result.gaps[name], plain_gaps(table, level, weights), atol=0.01)


def test_the_sampling_errors_are_those_of_refitting_every_replicate(monkeypatch):
    monkeypatch.setattr(recalibration, "TOLERANCE", 1e-7)
    monkeypatch.setattr(gaps, "link_variance", lambda _: 0.0)
    responses, covariates = unfair_test(900, 8, n_categories=(2, 3))
    responses = responses.mask(np.random.default_rng(0).random(responses.shape) < 0.1)
    covariates["age"] = covariates["age"] // 2
    generator = np.random.default_rng(1)
    weights = generator.uniform(0.3, 1.7, 900)
    # Each replicate is so near the full weights that a refit moves to first order only.
    columns = weights[:, None] * (1 + generator.choice([-0.1, 0.1], (900, 5)))
    replicates = ift.Replicates(columns, factor=20)

    def fitted(**design):
        result = ift.fit(responses, covariates, max_splits=2, **UNTESTED, **design, **DECLARED)
        assert result.dif_items == ["q1", "q2"]
        return result.gaps

    monkeypatch.setattr("ift_torch.consequences.sampling_error.variance_units", lambda _: None)
    ours = fitted(weights=weights, replicates=replicates)
    refits = [fitted(weights=column) for column in columns.T]
    for name in ("gap", "change"):
        variance = 20 * sum((refit[name] - ours[name]) ** 2 for refit in refits)
        np.testing.assert_allclose(ours[f"{name}_std_error"], np.sqrt(variance), rtol=0.05)


def test_copies_of_a_person_in_one_cluster_add_no_precision(unfair):
    responses, covariates = (table[:500] for table in unfair)
    once = ift.fit(responses, covariates[["sex"]], **NO_SPLITS).gaps
    rows = np.repeat(np.arange(500), 4)
    data = responses.to_numpy()[rows], covariates[["sex"]].to_numpy()[rows]
    apart, together = (ift.fit(*data, clusters=each, **NO_SPLITS).gaps for each in (None, rows))
    assert apart["gap_std_error"][0] == pytest.approx(once["gap_std_error"][0] / 2, rel=0.02)
    assert together["gap_std_error"][0] == pytest.approx(once["gap_std_error"][0], rel=0.02)


def test_few_schools_widen_the_interval(unfair):
    responses, covariates = unfair
    result = ift.fit(responses, covariates[["sex"]], clusters=np.arange(1200) % 5, **NO_SPLITS)
    (gap,) = result._record.consequences.gaps
    assert gap.margin(1) == pytest.approx(2.78, abs=0.03)


def test_the_link_error_is_a_jackknife_of_refits():
    responses, covariates = unfair_test(3000, 12, seed=2, dif=0.5)
    data = responses, covariates[["sex"]]
    result = ift.fit(*data, max_splits=1, **UNTESTED)
    rest = responses.drop(columns=result.dif_items)
    without = [ift.fit(rest.drop(columns=item), data[1], **NO_SPLITS).gaps["gap"] for item in rest]
    by_refits = np.sqrt((len(without) - 1) * np.var(without))
    assert result.gaps["change_std_error"][0] == pytest.approx(by_refits, rel=0.15)


def test_the_bias_is_what_leaves_most_items_without_dif():
    slopes = np.linspace(0.8, 1.6, 20)
    effects = np.where(np.arange(20) < 3, -0.9, 0) + 0.12 * slopes
    precise = item_error.ItemEffects(np.arange(20), slopes, effects, np.full(20, 0.03**2))
    bias, variance = item_error.bias_from_dif(precise)
    assert bias == pytest.approx(-0.12, abs=0.005)
    scattered = precise._replace(effects=effects + np.resize([-0.25, 0, 0.25], 20))
    assert item_error.bias_from_dif(scattered)[1] > 20 * variance


def test_an_items_effect_is_the_levels_residual_less_the_references():
    sums = ItemResiduals(np.array([[4.0, 1], [-3, 0]]), np.array([[20.0, 5], [30, 0]]))
    found = item_error.item_effects(sums, (0, 1), np.array([1, 2]), np.arange(2), np.ones(2))
    assert found.effects.tolist() == pytest.approx([0.3])
    assert found.variances.tolist() == pytest.approx([1 / 20 + 2 / 30])


def test_dif_that_was_not_flagged_widens_the_error_after_splitting():
    fair, unfair = (unfair_test(6000, dif=dif) for dif in (0, 1.3))
    (one,), (other,) = (
        ift.fit(responses, covariates[["sex"]], **NO_SPLITS).gaps.itertuples()
        for responses, covariates in (fair, unfair)
    )
    assert one.gap_split_std_error < 1.3 * one.gap_std_error
    assert abs(other.gap_split + 0.4) < 2 * other.gap_split_std_error
    assert abs(other.gap_split + 0.4) > 4 * other.gap_std_error


def test_without_flags_the_gaps_are_given_and_the_change_is_0():
    found = ift.fit(*unfair_test(dif=0), **QUICK).gaps
    assert found["variable"].tolist() == ["sex", "age", "age", "age"]
    assert (found[["change", "change_std_error"]] == 0).all(axis=None)
    assert found["gap"].equals(found["gap_split"])
    assert found["gap"].equals(found["gap_dropped"])


@pytest.mark.parametrize("budget", [1, 200_000])
def test_neither_the_budget_nor_the_order_changes_anything(budget):
    responses, covariates = unfair_test(130, 5, dif=3)
    options = UNTESTED | {"max_splits": 1, "min_leaf": 30}
    ours = ift.fit(responses, covariates, **options)._record.consequences
    small = ift.fit(responses[::-1], covariates[::-1], memory_budget=budget, **options)
    assert small._record.consequences == ours


def test_acceleration_ends_where_plain_em_does(unfair, monkeypatch):
    quick = ift.fit(*unfair, max_splits=2, **UNTESTED).gaps
    monkeypatch.setattr(acceleration.Accelerator, "next_start", lambda self, start, end: end)
    monkeypatch.setattr(recalibration, "TOLERANCE", 1e-6)
    plain = ift.fit(*unfair, max_splits=2, **UNTESTED).gaps
    pd.testing.assert_frame_equal(quick, plain, atol=3e-4)


def test_a_calibration_that_does_not_settle_is_warned_of(unfair, monkeypatch):
    monkeypatch.setattr(recalibration, "MOST_ITERATIONS", 1)
    assert "did not converge" in " ".join(ift.fit(*unfair, **NO_SPLITS).warnings)


def test_a_large_bank_gets_about_the_same_errors(monkeypatch):
    responses, covariates = unfair_test(3000, 30, dif=2)
    data = responses.mask(np.random.default_rng(0).random(responses.shape) < 0.5), covariates
    full = ift.fit(*data, max_splits=2, **UNTESTED).gaps
    monkeypatch.setattr(gaps, "MOST_PARAMETERS", 10)
    pd.testing.assert_frame_equal(ift.fit(*data, max_splits=2, **UNTESTED).gaps, full, rtol=0.06)


def test_the_sum_or_an_outside_score_gives_the_same_gaps(unfair):
    by_ability = ift.fit(*unfair, max_splits=2, **UNTESTED).gaps
    for matching in (None, unfair[0].sum(axis=1)):
        options = UNTESTED | {"score_model": "sum", "matching": matching}
        pd.testing.assert_frame_equal(ift.fit(*unfair, max_splits=2, **options).gaps, by_ability)


def test_each_subscale_has_the_gaps_of_a_run_of_its_own():
    responses, covariates = unfair_test(n_items=12)
    covariates["age"] //= 1
    responses.iloc[:300, 6:] = np.nan
    school = np.arange(1200) % 40
    design = {"weights": 1 + school % 3, "clusters": school}
    subscales = {"first": list(responses)[:6], "second": list(responses)[6:]}
    both = ift.fit(responses, covariates, subscales=subscales, **design, **QUICK).gaps
    for name, items in subscales.items():
        alone = ift.fit(responses[items], covariates, **design, **QUICK).gaps
        ours = both[both["subscale"] == name]
        np.testing.assert_allclose(ours[["n", *FIGURES]], alone[["n", *FIGURES]], atol=2e-4)


def test_a_crossing_item_is_split_too():
    responses, covariates = unfair_test(3000, dif=0)
    is_boy = covariates["sex"] == "boy"
    responses["q5"] = responses["q5"].mask(is_boy, np.random.default_rng(0).integers(0, 2, 3000))
    result = ift.review(responses, covariates[["sex"]])
    assert result.items["type"]["q5"] == "non-uniform"
    slopes = sorted(curve.slope for curve in result._record.consequences.split[4])
    assert slopes == pytest.approx([0, 1.35], abs=0.25)


def test_each_group_has_its_gaps(unfair):
    by = np.arange(1200) % 2
    groups = ift.review(*unfair, by=by, reference={"sex": "boy"})
    found = groups.gaps.query("variable == 'sex'")
    assert found[["group", "level"]].to_numpy().tolist() == [[0, "girl"], [1, "girl"]]
    assert found["gap"][0] == groups.results[0].gaps["gap"][0]


def test_the_reference_turns_the_sign(unfair, reviewed):
    turned = ift.review(*unfair, reference={"sex": "Boy ", "age": 13.9}).gaps
    assert turned["reference"][0] == "boy"
    assert turned["gap"][0] == -reviewed.gaps["gap"][0]
    assert turned["reference"][1].startswith("> 1")
    assert " and " not in turned["reference"][1]


@pytest.mark.parametrize(
    ("reference", "text"),
    [
        ({"sex": "man"}, "has no level 'man'.*boy, girl"),
        ({"sexe": "boy"}, "Did you mean 'sex'"),
        ({"age": "young"}, "has no level 'young'"),
        ("boy", "must map each covariate"),
    ],
)
@pytest.mark.parametrize("by", [None, np.arange(1200) % 2])
def test_an_unknown_reference_is_refused(unfair, reference, text, by):
    with pytest.raises(ift.InputError, match=text):
        ift.review(*unfair, reference=reference, by=by)


def test_a_reference_without_consequences_is_warned_of(unfair):
    with pytest.warns(ift.IftWarning, match="consequences=True"):
        ift.fit(*unfair, max_splits=0, reference={"sex": "boy"})


def test_levels_that_have_no_gap_say_why(unfair, monkeypatch):
    monkeypatch.setattr(comparisons, "MOST_LEVELS", 3)
    sizes = {"a": 500, "b": 400, "c": 251, "d": 30, "e": 19}
    town = pd.DataFrame({"town": np.repeat(list(sizes), list(sizes.values()))})
    found = ift.fit(unfair[0], town, **NO_SPLITS).gaps.set_index("level")
    assert found["gap"].notna().tolist() == [True, True, False, False]
    assert found["reason"]["d"] == "the level is not among the 3 largest"
    assert found["reason"]["e"] == "the level has fewer than 20 persons"
    from_small = ift.fit(unfair[0], town, reference={"town": "e"}, **NO_SPLITS)
    assert "By town no gap can be given, since the reference level has fewer" in str(from_small)


@pytest.mark.parametrize("missing_group", [True, False])
def test_persons_without_a_value_are_a_level_only_if_they_may_be_a_side(unfair, missing_group):
    responses, covariates = unfair
    sex = covariates[["sex"]].mask(np.arange(1200)[:, None] < 700)
    found = ift.fit(responses, sex, missing_group=missing_group, **NO_SPLITS).gaps
    assert found["level"].tolist() == ["boy", "missing"][: 1 + missing_group]
    assert set(found["reference"]) == {"girl"}


def test_where_every_item_is_split_nothing_links_the_levels(unfair):
    responses, covariates = unfair
    result = ift.fit(responses.iloc[:, :4], covariates[["sex"]], max_splits=4, **UNTESTED)
    (gap,) = result.gaps.itertuples()
    assert gap.gap < 0
    assert np.isnan([gap.gap_split, gap.gap_dropped, gap.change]).all()
    assert gap.reason == gaps.ALL_SPLIT
    assert "unknown, since every item" in " ".join(str(result).split())


def test_levels_are_linked_through_a_third():
    saw = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]], dtype=bool)
    assert item_error.are_linked(saw, 0, 1)
    assert not item_error.are_linked(saw, 3, 1)


@pytest.mark.parametrize("is_short", [True, False])
def test_where_nothing_can_be_calibrated_the_review_says_why(unfair, is_short):
    responses, covariates = unfair
    score = responses.sum(axis=1)
    apart = (np.arange(1200) % 2)[:, None] == (np.arange(10) % 2)
    responses = responses.iloc[:, :2] if is_short else responses.mask(apart)
    result = ift.review(responses, covariates, matching=score)
    assert result.gaps["gap"].isna().all()
    assert "No gap can be given, since" in str(result)
    with pytest.raises(ift.InputError, match="need 3 items" if is_short else "link the booklets"):
        result.abilities(responses, covariates)


def test_a_result_without_consequences_says_how_to_get_them(sample, result):
    with pytest.warns(ift.IftWarning, match="consequences=True"):
        assert result.gaps.empty
    for call in (result.plot_gaps, lambda: result.abilities(*sample)):
        with pytest.raises(ift.InputError, match="consequences=True"):
            call()
