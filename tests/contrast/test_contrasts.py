from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.multitest import multipletests

import ift_torch as ift
from ift_torch.engine.contrasts import statistics
from tests.contrast import plain
from tests.helpers import ROOT

SHARED = ROOT.parent / "shared"
COLUMNS = ["item", "variable", "focal", "reference", "n_focal", "n_reference", "mh_delta"]
COLUMNS += ["mh_std_error", "p_value", "smd", "smd_sd", "rmsd", "category"]
COLUMNS += ["rmsd_pooled", "md_pooled"]
CURVES = ["rmsd", "rmsd_pooled", "md_pooled"]
OUTSIDE = np.random.default_rng(3).integers(0, 60, 900) / 7


def assessment(n_persons=900, gaps=False, seed=0):
    """Eight items of two to four categories. q1 and q2 are harder for language b, q3 easier."""
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {
            "language": rng.choice(
                np.array(["a", "b", "c", None]), n_persons, p=[0.4, 0.3, 0.25, 0.05]
            ),
            "sex": rng.choice(["boy", "girl"], n_persons),
        }
    )
    log_odds = rng.normal(size=(n_persons, 1)) - np.linspace(-0.7, 0.7, 8)
    log_odds[:, :3] -= np.outer(covariates["language"] == "b", [1.3, 0.8, -1.3])
    points = rng.binomial([1, 2, 1, 3, 1, 1, 2, 1], 1 / (1 + np.exp(-log_odds)))
    responses = pd.DataFrame(
        points * [1, 1, 1, 1, 1, 2, 1, 1], columns=[f"q{i}" for i in range(1, 9)]
    )
    return responses.mask(gaps & (rng.random(points.shape) < 0.2)), covariates


def scores_of(responses, covariates, **options):
    """Equated sums are those for each item, and are rounded as the trees' are."""
    result = ift.fit(responses, covariates, max_splits=0, **options)
    scores = result.matching_scores(responses)
    scoring = result._record.scoring
    if scoring.source != "equated":
        return scores
    ranks = (responses.rank(method="dense") - 1).fillna(-1).to_numpy(int).T
    points = (responses.max() / (responses.nunique() - 1)).to_numpy()
    abilities = np.linspace(-15, 15, 301)
    curves = np.array([plain.expected_rank(steps, abilities) for steps in scoring.difficulties])
    per_point = 255 // responses.max().sum()
    in_points = partial(np.interp, xp=curves.sum(axis=0), fp=points @ curves)
    anchors = np.ones(len(ranks))
    for item, saw in enumerate(ranks >= 0):
        sums = plain.item_equated(ranks[:, saw], scoring.difficulties, anchors, item, in_points)
        is_short = saw & (ranks < 0).any(axis=0)
        scores.iloc[is_short, item] = np.rint(sums[is_short[saw]] * per_point) / per_point
    return scores


@pytest.mark.parametrize(
    ("source", "reference", "options"),
    [
        ("sum", None, {}),
        ("sum", {"language": "c"}, {"anchors": ["q4", "q5", "q6", "q7", "q8"]}),
        ("equated", {"language": "a", "sex": "girl"}, {}),
        ("irt", None, {"score_model": "irt"}),
        ("outside", None, {"matching": OUTSIDE}),
    ],
)
def test_every_statistic_is_that_of_a_plain_loop(source, reference, options):
    responses, covariates = assessment(gaps=source != "sum")
    table = ift.contrasts(responses, covariates, reference=reference, **options)
    if source == "outside":
        scores = pd.DataFrame(dict.fromkeys(responses, OUTSIDE))
    else:
        scores = scores_of(responses, covariates, **options)
    assert list(table.columns) == COLUMNS
    assert len(table) == 8 * (3 if reference else 4)
    ones = np.ones(len(responses))
    for row in table.iloc[::3].itertuples():
        entries, persons, everyone = plain.tables_of(row, responses, covariates, scores, source)
        assert (row.n_focal, row.n_reference) == (persons["focal"].sum(), (~persons["focal"]).sum())
        assert row.mh_delta == pytest.approx(2.35 * plain.log_odds_ratio(entries, ones))
        assert row.p_value == pytest.approx(plain.mantel_p_value(entries))
        assert row.smd == pytest.approx(plain.mean_difference(entries, ones))
        assert row.smd_sd == pytest.approx(row.smd / persons["points"].std(ddof=0))
        gaps = plain.curve_gaps(persons, everyone, ones)
        assert table.loc[row.Index, CURVES].tolist() == pytest.approx(gaps, abs=1e-5)


@pytest.mark.parametrize(("reference", "source"), [(None, "sum"), ({"language": "a"}, "equated")])
@pytest.mark.parametrize("design", ["weights", "clusters", "both", "replicates"])
def test_a_design_gives_its_sandwich_or_replicates_but_never_less(design, reference, source):
    responses, covariates = assessment(200 if design == "weights" else 600, gaps=source != "sum")
    covariates = covariates[["language"]]
    rng = np.random.default_rng(1)
    n_persons = len(responses)
    weights = np.ones(n_persons) if design == "clusters" else rng.lognormal(0, 0.6, n_persons)
    clusters = np.arange(n_persons) % (n_persons if design == "weights" else 15)
    replicates = weights[:, None] * rng.choice([0.5, 1.5], (15, 24))[clusters % 15]
    options = {
        "weights": {"weights": weights},
        "clusters": {"clusters": clusters},
        "both": {"weights": weights, "clusters": clusters},
        "replicates": {"weights": weights, "replicates": ift.Replicates(replicates, fay=0.5)},
    }[design]
    replicates = replicates * weights.sum() / replicates.mean(axis=1).sum()
    table = ift.contrasts(responses, covariates, reference=reference, min_group=20, **options)
    floors = ift.contrasts(responses, covariates, reference=reference, min_group=20)["mh_std_error"]
    scores = scores_of(responses, covariates, weights=options.get("weights"))
    assert (table["mh_std_error"] > floors).any()
    for row in table.iloc[:: 7 if design == "weights" else 3].itertuples():
        entries, persons, everyone = plain.tables_of(row, responses, covariates, scores, source)
        estimate = plain.log_odds_ratio(entries, weights)
        if design == "replicates":
            again = [plain.log_odds_ratio(entries, column) for column in replicates.T]
            variance = np.mean(np.square(again - estimate)) / 0.25
        else:
            variance = plain.sandwich(entries, weights, clusters)
        n_units = plain.effective_clusters(persons, weights, clusters)
        if design == "weights":
            n_units = entries["share"].sum()
        of_design = 2.35 * np.sqrt(variance * n_units / (n_units - 1))
        std_error = max(of_design, floors[row.Index])
        df = np.inf if design == "weights" else (n_units - 1) * (std_error / of_design) ** 4
        assert row.mh_delta == pytest.approx(2.35 * estimate, abs=1e-6)
        # With weights alone, a shared person's two influences are squared apart.
        is_exact = design != "weights" or source == "sum"
        assert row.mh_std_error == pytest.approx(std_error, rel=1e-5 if is_exact else 0.1)
        assert getattr(row, "df", np.inf) == pytest.approx(df, rel=1e-4)
        t = abs(row.mh_delta / row.mh_std_error)
        assert row.p_value == pytest.approx(2 * plain.stats.t.sf(t, df), rel=1e-3)
        assert row.smd == pytest.approx(plain.mean_difference(entries, weights), abs=1e-7)
        gaps = plain.curve_gaps(persons, everyone, weights)
        assert table.loc[row.Index, CURVES].tolist() == pytest.approx(gaps, abs=1e-5)


@pytest.mark.parametrize(("name", "prefix"), [("spisa.csv", "q"), ("msatb.csv", "Item")])
def test_binary_items_have_the_statistics_of_statsmodels(name, prefix):
    if not SHARED.exists():
        pytest.skip("The real files are absent.")
    data = pd.read_csv(SHARED / "data" / name)
    responses = data.filter(regex=f"^{prefix}")
    corrected = ift.contrasts(responses, data[["gender"]], correct=True)["p_value"]
    for row in ift.contrasts(responses, data[["gender"]]).itertuples():
        is_focal = data["gender"].astype(str) == row.focal
        cells = 2 * ~is_focal + 1 - responses[row.item]
        by_score = cells.groupby(responses.sum(axis=1))
        tables = [np.bincount(of, minlength=4).reshape(2, 2) for _, of in by_score if len(of) > 1]
        theirs = StratifiedTable(tables)
        assert row.mh_delta == pytest.approx(2.35 * theirs.logodds_pooled)
        assert row.mh_std_error == pytest.approx(2.35 * theirs.logodds_pooled_se)
        assert row.p_value == pytest.approx(theirs.test_null_odds().pvalue, abs=1e-12)
        with_correction = theirs.test_null_odds(correction=True).pvalue
        assert corrected[row.Index] == pytest.approx(with_correction, abs=1e-12)


def test_mantels_test_is_that_of_coin():
    folder = ROOT / "tests/fixtures/contrasts"
    data = pd.read_csv(folder / "countries.csv")
    table = ift.contrasts(data.filter(regex="^q"), data[["country"]])
    theirs = table.merge(pd.read_csv(folder / "from-r.csv"), on=["item", "focal"])
    assert len(theirs) == len(table)
    assert theirs["p_value"].to_numpy() == pytest.approx(theirs["coin_p_value"], abs=1e-9)
    assert theirs["rmsd"].corr(theirs["mirt_rmsd"]) > 0.95


@pytest.mark.parametrize("n_countries", [2, 3, 12])
def test_the_pooled_distances_are_near_mirts(n_countries):
    folder = ROOT / "tests/fixtures/contrasts"
    theirs = pd.read_csv(folder / "pooled-from-r.csv").query(f"n_countries == {n_countries}")
    data = pd.read_csv(folder / "countries.csv")
    data = data[data["country"].isin(theirs["focal"])]
    table = ift.contrasts(data.filter(regex="^q"), data[["country"]], score_model="irt")
    both = table.merge(theirs, on=["item", "focal"])
    assert len(both) == len(table)
    assert (both["rmsd_pooled"] - both["mirt_rmsd"]).abs().mean() < 0.01
    assert both["md_pooled"].to_numpy() == pytest.approx(both["mirt_md"], abs=0.01)
    large = both[both["mirt_rmsd"] > 0.08]
    assert (large["rmsd_pooled"] / large["mirt_rmsd"]).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("n_strata", "per_stratum"), [(4, 300), (300, 4)])
def test_the_variance_for_ordered_items_holds_in_large_and_in_sparse_strata(n_strata, per_stratum):
    rng = np.random.default_rng(0)
    cuts = np.array([-np.inf, -1, 0.2, 1.5, np.inf]) + rng.normal(size=(n_strata, 1))

    def drawn(shift, size):
        chances = np.diff(plain.special.expit(cuts - shift))
        return torch.tensor(rng.multinomial(size, chances, (3000, n_strata))).double().mT

    sides = statistics.GroupPair(drawn(1.2, per_stratum // 2), drawn(0, per_stratum))
    estimates = statistics.log_odds_ratio(sides)
    assert estimates.mean().item() == pytest.approx(1.2, abs=0.02)
    assert statistics.model_variance(sides).mean().item() == pytest.approx(
        estimates.var().item(), rel=0.07
    )


def test_categories_follow_the_rules_and_have_the_sign_of_ets():
    table = pd.concat(ift.contrasts(*assessment(seed=seed)) for seed in range(6))
    for row in table.itertuples():
        sign = "-" if row.smd < 0 else "+"
        if row.item in ("q2", "q4", "q7"):
            size = abs(row.smd_sd)
            letters = "CC" if size > 0.25 else "BB"
            expected = "AA" if row.p_value > 0.05 or size <= 0.17 else letters + sign
        else:
            size = abs(row.mh_delta)
            letters = "C" if size >= 1.5 and size - 1 > 1.645 * row.mh_std_error else "B"
            expected = "A" if row.p_value > 0.05 or size < 1 else letters + sign
        assert row.category == expected
    assert table["category"].nunique() >= 9
    assert set(table.query("item == 'q3' and focal == 'b'")["category"]) == {"C+"}


def test_what_cannot_be_compared_is_too_few_and_an_infinite_ratio_is_large():
    responses, covariates = assessment()
    responses = responses.astype(float).assign(everyone=1.0)
    in_c = covariates["language"] == "c"
    responses.loc[in_c & (in_c.cumsum() > 49), "q5"] = np.nan
    responses.loc[in_c, "q8"] = 0
    with pytest.warns(ift.IftWarning, match="everyone"):
        table = ift.contrasts(responses, covariates[["language"]], reference="a")
    of_c = table.query("focal == 'c'").set_index("item")
    assert of_c.loc["q5", ["n_focal", "category"]].tolist() == [49, "too few"]
    assert of_c.loc["everyone", ["n_focal", "category"]].tolist() == [in_c.sum(), "too few"]
    assert of_c.loc[["q5", "everyone"], "mh_delta"].isna().all()
    assert of_c.loc["q8", ["mh_delta", "category"]].tolist() == [-np.inf, "C-"]


def test_purifying_leaves_a_contrasts_own_large_items_out_of_its_score():
    responses, covariates = assessment(2000)
    first = ift.contrasts(responses, covariates, reference={"language": "a"})
    second = ift.contrasts(responses, covariates, reference={"language": "a"}, purify=True)
    is_b = first["focal"] == "b"
    anchors = first["item"][is_b & ~first["category"].str.startswith("C")]
    assert 3 <= len(anchors) < 8
    by_hand = ift.contrasts(responses, covariates, reference={"language": "a"}, anchors=anchors)
    assert second[is_b].equals(by_hand[is_b])
    assert second[~is_b].equals(first[~is_b])


def test_subscales_give_separate_runs_at_any_budget():
    responses, covariates = assessment(gaps=True)
    subscales = {"odd": ["q1", "q3", "q5", "q7"], "even": ["q2", "q4", "q6", "q8"]}
    responses.loc[:99, subscales["even"]] = np.nan
    design = {"weights": 1 + np.arange(900) % 4, "clusters": np.arange(900) % 45}
    table = ift.contrasts(responses, covariates, subscales=subscales, memory_budget=1, **design)
    for name, items in subscales.items():
        ours = table[table["subscale"] == name].drop(columns="subscale").reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, ift.contrasts(responses[items], covariates, **design))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"language": "d"}}, "no level 'd' .* Choose from: a, b, c."),
        ({"reference": {"langauge": "a"}}, "Did you mean 'language'"),
        ({"reference": "a"}, "needs its covariate"),
        ({"min_group": 0}, "at least 1"),
        ({"p_adjust": "sidak"}, "holm"),
        ({"equal_levels": "country"}, "equal_levels=.* False, True"),
        ({"correct": "yes"}, "correct=.* False, True"),
        ({"min_leaf": 5}, "no option 'min_leaf'"),
        ({"matching": np.arange(900), "purify": True}, "cannot be purified"),
    ],
)
def test_faults_are_refused(options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.contrasts(*assessment(), **options)


def test_a_covariate_with_one_known_level_is_left_out_with_a_warning():
    responses, covariates = assessment()
    covariates["language"] = covariates["language"].where(covariates["language"] == "a")
    with pytest.warns(ift.IftWarning, match="'language' has only one known level"):
        assert set(ift.contrasts(responses, covariates)["variable"]) == {"sex"}


def test_a_number_is_taken_by_its_values_unless_it_has_many():
    responses, _ = assessment()
    table = ift.contrasts(responses, {"books": 1.0 + np.arange(900) % 3}, reference={"books": 2})
    assert table[["focal", "reference"]].drop_duplicates().to_numpy().tolist() == [
        ["1", "2"],
        ["3", "2"],
    ]
    codes = pd.Series(np.arange(900) % 30, name="country")
    with pytest.raises(ift.InputError, match=r"30 values.*bands.*trees.*astype\('category'\)"):
        ift.contrasts(responses, codes)
    assert ift.contrasts(responses, codes.astype("category"))["focal"].nunique() == 30


def test_dates_are_levels_and_of_two_levels_the_first_is_named_as_the_reference():
    responses, covariates = assessment()
    days = pd.Timestamp("2024-05-06") + pd.to_timedelta(1 * (covariates["sex"] == "girl"), "D")
    by_day = ift.contrasts(responses, {"day": days})
    by_sex = ift.contrasts(responses, covariates[["sex"]])
    assert by_day.loc[0, ["focal", "reference"]].tolist() == ["2024-05-07", "2024-05-06"]
    assert by_sex.loc[0, ["focal", "reference"]].tolist() == ["girl", "boy"]
    assert by_day["mh_delta"].equals(by_sex["mh_delta"])
    turned = ift.contrasts(responses, {"day": days}, reference=pd.Timestamp("2024-05-07"))
    assert turned["mh_delta"].to_numpy() == pytest.approx(-by_day["mh_delta"])


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_p_values_are_adjusted_within_each_contrast_and_then_decide(ours, theirs):
    plain_table = ift.contrasts(*assessment(400))
    table = ift.contrasts(*assessment(400), p_adjust=ours)
    assert table["p_value"].equals(plain_table["p_value"])
    for _, rows in table.groupby(["variable", "focal"]):
        expected = multipletests(rows["p_value"], method=theirs)[1]
        assert rows["p_adjusted"].to_numpy() == pytest.approx(expected)
    passes = table["p_adjusted"] <= 0.05
    assert table["category"][passes].equals(plain_table["category"][passes])
    assert set(table["category"][~passes]) == {"A", "AA"}
    assert set(plain_table["category"][~passes]) > {"A", "AA"}


def test_by_gives_each_group_its_own_table():
    responses, covariates = assessment(1500)
    table = ift.contrasts(responses, covariates[["language"]], by=covariates["sex"])
    for sex, rows in table.groupby("group"):
        is_in = covariates["sex"] == sex
        alone = ift.contrasts(responses[is_in], covariates[["language"]][is_in])
        pd.testing.assert_frame_equal(rows.drop(columns="group").reset_index(drop=True), alone)
    assert table["group"].nunique() == 2


def test_a_warning_names_its_groups_unless_it_is_about_all():
    responses, covariates = assessment(1500)
    year = np.arange(1500) % 2 + 2022
    responses["q8"] = responses["q8"].where(year == 2022, 1)
    with pytest.warns(ift.IftWarning, match="^In 2023: .*q8"):
        ift.contrasts(responses, covariates, by=year)
    with pytest.warns(ift.IftWarning, match="^Not testable.*q8"):
        ift.contrasts(responses.assign(q8=1), covariates, by=year)


def test_satos_statistic_is_standard_normal_at_the_true_odds_ratio():
    rng = np.random.default_rng(0)
    log_odds = np.linspace(-2, 1, 6)

    def drawn(shift, size):
        correct = rng.binomial(size, plain.special.expit(log_odds + shift), (20_000, 6))
        return torch.tensor(np.stack([size - correct, correct], axis=1)).double()

    z = statistics.score_statistic(statistics.GroupPair(drawn(np.log(3), 40), drawn(0, 100)), 3.0)
    assert [z.mean().item(), z.std().item()] == pytest.approx([0, 1], abs=0.04)
