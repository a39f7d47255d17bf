import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.stats.contingency_tables import StratifiedTable

import ift_torch as ift
from ift_torch.engine.strata import statistics
from tests.contrast import plain
from tests.helpers import ROOT

SHARED = ROOT.parent / "shared"
COLUMNS = ["item", "variable", "focal", "reference", "n_focal", "n_reference", "mh_delta"]
COLUMNS += ["mh_std_error", "p_value", "smd", "smd_sd", "rmsd", "category"]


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
    return ift.fit(responses, covariates, max_splits=0, **options).matching_scores(responses)


@pytest.mark.parametrize(
    ("gaps", "reference", "options"),
    [
        (False, None, {}),
        (False, {"language": "c"}, {"anchors": ["q4", "q5", "q6", "q7", "q8"]}),
        (True, {"language": "a", "sex": "girl"}, {}),
        (True, None, {"score_model": "irt"}),
    ],
)
def test_every_statistic_is_that_of_a_plain_loop(gaps, reference, options):
    responses, covariates = assessment(gaps=gaps)
    table = ift.contrasts(responses, covariates, reference=reference, **options)
    scores = scores_of(responses, covariates, **options)
    assert list(table.columns) == COLUMNS
    assert len(table) == 8 * (3 if reference else 4)
    for row in table.iloc[::3].itertuples():
        persons = plain.persons_of(row, responses, covariates, scores, not gaps)
        ones = np.ones(len(persons))
        assert (row.n_focal, row.n_reference) == (persons["focal"].sum(), (~persons["focal"]).sum())
        assert row.mh_delta == pytest.approx(2.35 * plain.log_odds_ratio(persons, ones))
        assert row.p_value == pytest.approx(plain.mantel_p_value(persons))
        assert row.smd == pytest.approx(plain.mean_difference(persons, ones))
        assert row.smd_sd == pytest.approx(row.smd / persons["points"].std(ddof=0))
        assert row.rmsd == pytest.approx(plain.curve_distance(persons, ones), abs=1e-5)


@pytest.mark.parametrize("reference", [None, {"language": "a"}])
@pytest.mark.parametrize("design", ["weights", "clusters", "both", "replicates"])
def test_a_design_gives_its_sandwich_or_replicates_but_never_less(design, reference):
    responses, covariates = assessment(200 if design == "weights" else 600)
    covariates = covariates[["language"]]
    rng = np.random.default_rng(1)
    n_persons = len(responses)
    weights = np.ones(n_persons) if design == "clusters" else rng.lognormal(0, 0.6, n_persons)
    clusters = np.arange(n_persons) % (n_persons if design == "weights" else 15)
    replicates = weights[:, None] * rng.choice([0.5, 1.5], (15, 12))[clusters % 15]
    options = {
        "weights": {"weights": weights},
        "clusters": {"clusters": clusters},
        "both": {"weights": weights, "clusters": clusters},
        "replicates": {"weights": weights, "replicates": ift.Replicates(replicates, fay=0.5)},
    }[design]
    table = ift.contrasts(responses, covariates, reference=reference, min_group=20, **options)
    floors = ift.contrasts(responses, covariates, reference=reference, min_group=20)["mh_std_error"]
    scores = scores_of(responses, covariates)
    assert (table["mh_std_error"] > floors).any()
    for row in table.iloc[:: 7 if design == "weights" else 3].itertuples():
        persons = plain.persons_of(row, responses, covariates, scores, True)
        w = weights[persons.index]
        estimate = plain.log_odds_ratio(persons, w)
        if design == "replicates":
            again = [plain.log_odds_ratio(persons, r) for r in replicates[persons.index].T]
            std_error = np.sqrt(np.mean(np.square(again - estimate)) / 0.25)
        else:
            std_error = plain.sandwich(persons, w, clusters[persons.index])
        assert row.mh_delta == pytest.approx(2.35 * estimate, abs=1e-6)
        assert row.mh_std_error == pytest.approx(max(2.35 * std_error, floors[row.Index]), rel=1e-5)
        assert row.p_value == pytest.approx(
            2 * plain.stats.norm.sf(abs(row.mh_delta / row.mh_std_error))
        )
        assert row.smd == pytest.approx(plain.mean_difference(persons, w), abs=1e-7)
        assert row.rmsd == pytest.approx(plain.curve_distance(persons, w), abs=1e-5)


@pytest.mark.parametrize(("name", "prefix"), [("spisa.csv", "q"), ("msatb.csv", "Item")])
def test_binary_items_have_the_statistics_of_statsmodels(name, prefix):
    if not SHARED.exists():
        pytest.skip("The real files are absent.")
    data = pd.read_csv(SHARED / "data" / name)
    responses = data.filter(regex=f"^{prefix}")
    for row in ift.contrasts(responses, data[["gender"]]).itertuples():
        is_focal = data["gender"].astype(str) == row.focal
        cells = 2 * ~is_focal + 1 - responses[row.item]
        by_score = cells.groupby(responses.sum(axis=1))
        tables = [np.bincount(of, minlength=4).reshape(2, 2) for _, of in by_score if len(of) > 1]
        theirs = StratifiedTable(tables)
        assert row.mh_delta == pytest.approx(2.35 * theirs.logodds_pooled)
        assert row.mh_std_error == pytest.approx(2.35 * theirs.logodds_pooled_se)
        assert row.p_value == pytest.approx(theirs.test_null_odds().pvalue, abs=1e-12)


def test_mantels_test_is_that_of_coin_and_rmsd_follows_mirts():
    folder = ROOT / "tests/fixtures/contrasts"
    data = pd.read_csv(folder / "countries.csv")
    table = ift.contrasts(data.filter(regex="^q"), data[["country"]])
    theirs = table.merge(pd.read_csv(folder / "from-r.csv"), on=["item", "focal"])
    assert len(theirs) == len(table)
    assert theirs["p_value"].to_numpy() == pytest.approx(theirs["coin_p_value"], abs=1e-9)
    assert theirs["rmsd"].corr(theirs["mirt_rmsd"]) > 0.95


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
        ours = table[table["subscale"] == name][COLUMNS].reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, ift.contrasts(responses[items], covariates, **design))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"language": "d"}}, "no level 'd' .* Choose from: a, b, c."),
        ({"reference": {"langauge": "a"}}, "Did you mean 'language'"),
        ({"reference": "a"}, "needs its covariate"),
        ({"min_group": 0}, "at least 1"),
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
