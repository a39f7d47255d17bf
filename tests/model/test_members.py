"""The nodes, who is in which leaf, the split items and the log-likelihood."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import DECLARED, FORMATS, KINDS, ROOT, mixed_sample

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    responses, covariates = mixed_sample(900, 8, seed=1, gaps=True, n_categories=FORMATS)
    options = {"n_permutations": 0, "max_splits": 8, "min_leaf": 60, **DECLARED}
    return ift.fit(responses, covariates, kind=request.param, **options), responses, covariates


def test_nodes_hold_the_leaves_and_the_splits_and_apply_fills_them(fitted):
    result, responses, covariates = fitted
    nodes = result.nodes
    assert list(nodes["item"].unique()) == result.dif_items
    keys = ["item", "component", "rule"]
    leaves = nodes[nodes["is_leaf"]].merge(result.leaves, on=keys)
    assert len(leaves) == nodes["is_leaf"].sum()
    assert leaves["estimate_x"].equals(leaves["estimate_y"])
    splits = nodes[~nodes["is_leaf"]].merge(
        result.splits, left_on=["item", "rule"], right_on=["item", "node"]
    )
    assert set(splits["variable_x"]) == set(result.splits["variable"])

    for (item, component), tree in nodes.groupby(["item", "component"]):
        sizes = tree.set_index("node")["n"]
        assert (
            tree.groupby("parent")["n"].sum().to_dict()
            == sizes[tree["node"][~tree["is_leaf"]]].to_dict()
        )
        of_persons = result.apply(covariates, component=component)[item]
        counts = of_persons[responses[item].notna()].value_counts()
        assert counts.to_dict() == sizes[tree["node"][tree["is_leaf"]]].to_dict()


def test_a_nodes_threshold_or_levels_say_who_goes_left():
    data = ift.simulate("ordinal", 1500, 10, 0.2, 2.0, discrimination=(1, 1))
    x = data.covariates["x"].astype(int)
    names = x.map(dict(enumerate("abcdef", 1)))
    for column, threshold, levels in [
        (x, 3, None),
        (names.astype(pd.CategoricalDtype(list("abcdef"), ordered=True)), np.nan, ("a", "b", "c")),
        (names, np.nan, ("a", "b", "c")),
    ]:
        result = ift.fit(data.responses, column, n_permutations=0, max_splits=1)
        root = result.nodes.iloc[0]
        assert root["threshold"] == pytest.approx(threshold, nan_ok=True)
        assert root["levels"] == levels
        assert (result.apply(column).iloc[:, 0] == 1).equals(x <= 3)


def test_the_log_likelihood_gains_half_of_each_splits_statistic(fitted):
    result, responses, covariates = fitted
    without_dif = ift.fit(responses, covariates, max_splits=0, **DECLARED)
    gains = result.log_likelihood(responses, covariates[::-1])
    gains -= without_dif.log_likelihood(responses, covariates)
    statistics = result.splits.groupby("item")["statistic"].sum().reindex(gains.index, fill_value=0)
    if result.options["kind"] == "nudif":
        # Its statistic leaves out what the split of the intercept gains.
        assert (2 * gains[result.dif_items] > statistics[result.dif_items]).all()
    else:
        assert 2 * gains.to_numpy() == pytest.approx(statistics.to_numpy(), abs=1e-4)


def test_the_log_likelihood_adds_up_over_persons_and_takes_an_outside_score(sample):
    responses, covariates = sample
    score = responses.sum(axis=1)
    result = ift.fit(
        responses[:300], covariates[:300], matching=score[:300], n_permutations=0, max_splits=2
    )
    held_out = responses[300:], covariates[300:]
    chances = result.predict(covariates[300:], score[300:])
    expected = np.log(chances.where(responses[300:] == 1, 1 - chances)).sum()
    assert result.log_likelihood(*held_out, score[300:]).to_numpy() == pytest.approx(
        expected.to_numpy()
    )
    with pytest.raises(ift.InputError, match="argument score"):
        result.log_likelihood(*held_out)


def test_a_category_that_the_fit_never_saw_is_named():
    responses, covariates = mixed_sample(400, 5, seed=0, n_categories=(4,))
    result = ift.fit(responses.assign(q2=responses["q2"].clip(upper=2)), covariates, max_splits=0)
    with pytest.warns(ift.IftWarning, match="minus infinity: q2"):
        assert np.isinf(result.log_likelihood(responses, covariates)).tolist() == [0, 1, 0, 0, 0]


def test_split_items_hold_each_response_once_and_calibrate(fitted):
    result, responses, covariates = fitted
    split = result.split_items(responses, covariates)
    for item in responses:
        columns = split.filter(regex=f"^{item}(_|$)")
        assert (columns.shape[1] > 1) == (item in result.dif_items)
        assert columns.count(axis=1).equals(responses[item].notna().astype(int))
        assert columns.max(axis=1).equals(responses[item].astype(float))
    calibration = ift.fit(split, covariates, score_model="irt", max_splits=0).calibration
    assert list(calibration["item"].unique()) == list(split.columns)


def test_a_subgroup_that_answers_alike_is_left_out_and_names_stay_distinct(sample):
    responses = sample[0].rename(columns={"q8": "q5_1"})
    is_male = sample[1]["gender"] == "male"
    responses.loc[is_male, "q5"] = 1
    result = ift.fit(responses, sample[1], n_permutations=0, max_splits=1)
    with pytest.warns(ift.IftWarning, match="left out.*: q5_2"):
        split = result.split_items(responses, sample[1])
    assert split["q5_1_"].notna().equals(~is_male)
    assert split["q5_1"].equals(responses["q5_1"].astype(float))


@pytest.mark.filterwarnings("ignore::ift_torch.IftWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_results_of_every_format_have_them(version):
    result = ift.load(FIXTURES / f"result-format-{version}.json")
    persons = pd.read_csv(FIXTURES / f"persons-format-{version}.csv")
    assert result.device == "cpu"
    assert list(result.apply(persons)) == list(result.nodes["item"].unique()) == result.dif_items
    assert result.split_items(persons, persons).shape[1] > 0
    assert (result.log_likelihood(persons, persons).dropna() <= 0).all()


def test_nobody_gives_empty_tables(sample, result):
    nobody = [table[:0] for table in sample]
    assert result.split_items(*nobody).columns.equals(result.split_items(*sample).columns)
    scores = result.matching_scores(nobody[0])
    assert len(scores) == len(result.predict(nobody[1], scores)) == 0
    assert result.score_shifts(nobody[1], scores).empty
    assert (result.log_likelihood(*nobody) == 0).all()
