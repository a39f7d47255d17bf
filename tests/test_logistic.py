import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from statsmodels.stats.multitest import multipletests

import ift_torch as ift
from tests.helpers import KINDS, mixed_sample, needs_shared, shared_table
from tests.oracle import glm


def assert_matches_statsmodels(responses, covariates, score=None, terms=None, **options):
    tables = {kind: ift.logistic_dif(responses, covariates, kind=kind, **options) for kind in KINDS}
    score = (responses.sum(axis=1) if score is None else score).to_numpy()
    terms = pd.get_dummies(covariates, drop_first=True).to_numpy(float) if terms is None else terms
    for item, response in responses.items():
        seen = response.notna().to_numpy()
        columns = [np.ones(len(score)), score, terms, terms * score[:, None]]
        fits = [
            glm(response[seen], [column[seen] for column in columns[:width]])
            for width in (1, 2, 3, 4)
        ]
        r2 = [
            np.expm1((fit.deviance - fits[0].deviance) / seen.sum())
            / np.expm1(-fits[0].deviance / seen.sum())
            for fit in fits
        ]
        for kind, (null, full) in zip(KINDS, ((1, 2), (1, 3), (2, 3)), strict=True):
            statistic, df = (
                fits[null].deviance - fits[full].deviance,
                fits[full].df_model - fits[null].df_model,
            )
            found = tables[kind].loc[item, ["statistic", "df", "p_value", "delta_r2"]].tolist()
            assert found == pytest.approx(
                [statistic, df, chi2.sf(statistic, df), r2[full] - r2[null]], abs=1e-6
            )


@pytest.mark.parametrize(
    "names", [["region"], ["gender", "age", "region"]], ids=["classical", "extended"]
)
def test_seeded_data(sample, names):
    assert_matches_statsmodels(sample[0], sample[1][names], memory_budget=10**6)


@needs_shared
@pytest.mark.parametrize(
    ("name", "items"),
    [
        ("msatb", "^Item"),
        ("verbal", "^S"),
        ("spisa", "^q"),
        ("sim_uniform", "^q"),
        ("sim_mixed", "^q"),
    ],
)
def test_real_files(name, items):
    table = shared_table(f"{name}.csv")
    responses = table.filter(regex=items)
    assert_matches_statsmodels(responses, table.drop(columns=responses.columns))
    assert (
        name != "msatb"
        or ift.logistic_dif(responses, table["gender"], p_adjust="holm").loc["Item49", "dif"]
    )


def test_gaps():
    responses, covariates = mixed_sample(900, 6, seed=0, gaps=True)
    score = ift.fit(responses, covariates, max_splits=0).matching_scores(responses)["q1"]
    terms = pd.get_dummies(covariates.fillna({"age": 0}), drop_first=True, dummy_na=True).assign(
        gap=covariates["age"].isna()
    )
    assert_matches_statsmodels(responses, covariates, score, terms.to_numpy(float))


def test_an_outside_score(sample):
    score = 500 + 30 * sample[0].sum(axis=1) + np.random.default_rng(0).normal(0, 40, 600)
    assert_matches_statsmodels(*sample, score, matching=score)


def test_collinear_covariates_cost_degrees_of_freedom(sample):
    responses, covariates = sample
    doubled = covariates.assign(
        months=12 * covariates["age"] + 3, male=covariates["gender"] == "male"
    )
    pd.testing.assert_frame_equal(
        *(ift.logistic_dif(responses, x, kind="dif") for x in (doubled, covariates))
    )
    table = ift.logistic_dif(responses, {"score": responses.sum(axis=1)})
    assert (table["df"] == 0).all()
    assert table["p_value"].isna().all()
    assert not table["dif"].any()


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("BH", "fdr_bh")])
def test_adjustment_leaves_out_the_untestable(sample, ours, theirs):
    table = ift.logistic_dif(sample[0].assign(constant=1), sample[1], p_adjust=ours)
    assert table["p_value"][:-1].to_numpy() == pytest.approx(
        multipletests(table["p_unadjusted"][:-1], method=theirs)[1]
    )
    assert np.isnan(table["p_value"].iloc[-1])


def test_compare(sample):
    table = ift.compare(*sample, n_permutations=150)
    assert table.loc["q2", "trees_dif"] == "x (non)"
    for kind in KINDS:
        assert (table[f"trees_{kind}"] != "").equals(
            ift.fit(*sample, kind=kind, n_permutations=150).items["dif"]
        )
        assert (table[f"logistic_{kind}"] == "x").equals(
            ift.logistic_dif(*sample, kind=kind)["dif"]
        )


TESTS = {"uniform": "udif", "any": "dif", "nonuniform": "nudif"}


@pytest.mark.parametrize("options", [{}, {"score_model": "irt", "p_adjust": "bh"}])
def test_the_table_by_covariate_is_that_of_three_calls_for_each(options):
    responses, covariates = mixed_sample(600, 6, seed=3, gaps=True, n_categories=[2, 3, 2, 4, 2, 2])
    table = ift.logistic_dif(responses, covariates, by_covariate=True, **options)
    assert list(table.columns[:2]) == ["item", "variable"]
    assert len(table) == responses.shape[1] * covariates.shape[1]
    for variable, rows in table.groupby("variable"):
        for name, kind in TESTS.items():
            alone = ift.logistic_dif(responses, covariates[[variable]], kind=kind, **options)
            assert rows[f"p_{name}"].to_numpy() == pytest.approx(alone["p_value"])


def test_the_sizes_by_covariate_are_those_of_statsmodels(sample):
    responses, covariates = sample
    table = ift.logistic_dif(responses, covariates[["age"]], by_covariate=True)
    score = responses.sum(axis=1).to_numpy()
    age = covariates["age"].to_numpy()
    columns = [np.ones(len(age)), score, age, age * score]
    for row in table.itertuples():
        empty, first, second, third = (glm(responses[row.item], columns[:n]) for n in (1, 2, 3, 4))
        gains = np.array([second.llf - first.llf, third.llf - first.llf, third.llf - second.llf])
        assert [row.r2_uniform, row.r2_any, row.r2_nonuniform] == pytest.approx(
            gains / -empty.llf, abs=1e-8
        )
        slopes = [np.asarray(fit.params)[1] for fit in (first, second)]
        assert row.beta_change == pytest.approx(abs(slopes[1] / slopes[0] - 1), abs=1e-6)


@pytest.fixture(scope="module")
def one_sided():
    """Three of twelve items are much harder for x = 1, which makes the others look easier."""
    return ift.simulate(
        "custom",
        4000,
        12,
        seed=1,
        covariates={"x": np.arange(4000) % 2, "z": np.arange(4000) // 2 % 2},
        difficulty_shifts=dict.fromkeys(range(3), lambda x: 1.5 * x["x"]),
    )


def test_purifying_ends_on_the_tests_of_its_own_anchors(one_sided):
    data = one_sided.responses, one_sided.covariates[["x"]]
    tests = ift.logistic_dif(*data, purify=True, alpha=0.001)
    assert ift.logistic_dif(*data, alpha=0.001)["dif"].sum() > 3
    assert tests.index[tests["dif"]].tolist() == ["q01", "q02", "q03"]
    assert tests.equals(ift.logistic_dif(*data, anchors=tests.index[~tests["dif"]], alpha=0.001))


def test_each_covariate_is_purified_by_itself(one_sided):
    data = one_sided.responses, one_sided.covariates
    first = ift.logistic_dif(*data, by_covariate=True, alpha=0.001)
    purified = ift.logistic_dif(*data, by_covariate=True, alpha=0.001, purify=True)
    assert purified.query("p_any <= 0.001")["item"].tolist() == ["q01", "q02", "q03"]
    assert purified.query("variable == 'z'").equals(first.query("variable == 'z'"))


def test_in_a_comparison_only_the_trees_are_purified(one_sided):
    data = one_sided.responses, one_sided.covariates[["x"]]
    flags = ift.compare(*data, purify=True, n_permutations=100, max_depth=1)
    assert (flags["logistic_udif"] == "x").equals(ift.logistic_dif(*data)["dif"])


@pytest.mark.parametrize("flags", [[], ["--no-by-covariate", "--kind", "dif"]])
def test_the_command_writes_the_table(one_sided, flags, run, tmp_path):
    one_sided.responses.join(one_sided.covariates).to_csv(tmp_path / "a.csv", index=False)
    options = ["--covariates", "x,z", "--purify", "--alpha", "0.001", "--out", tmp_path / "out"]
    status, output, _ = run("logistic", tmp_path / "a.csv", *options, *flags)
    data = one_sided.responses, one_sided.covariates
    table = ift.logistic_dif(*data, purify=True, alpha=0.001, by_covariate=not flags, kind="dif")
    assert status == 0
    assert ": 3 items (q01, q02, q03)." in output
    written = pd.read_csv(tmp_path / "out/logistic.csv")
    pd.testing.assert_frame_equal(written, table.reset_index(drop=not flags))
