"""`review` is a set of defaults over the one engine."""

import json

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ift_torch as ift
from ift_torch.options import seed_for
from tests.helpers import assert_same_result, without_source
from tests.parallel.test_workers import LOOPBACK
from tests.trees.test_both import crossing_and_uniform

OWN_DEFAULTS = {
    "kind": "both",
    "score_model": "irt",
    "until_decided": True,
    "missing_group": False,
    "consequences": True,
}


@pytest.fixture(scope="module")
def data():
    return crossing_and_uniform(n_persons=1600)


@pytest.fixture(scope="module")
def reviewed(data):
    return ift.review(*data)


def test_it_is_screen_with_five_other_defaults(data, reviewed):
    screened = ift.screen(*data, **OWN_DEFAULTS)
    assert reviewed.options == screened.options
    assert_same_result(reviewed, screened)
    assert reviewed.items["type"].head(2).tolist() == ["non-uniform", "uniform"]


def test_fit_repeats_it(data, reviewed):
    assert_same_result(reviewed, ift.fit(*data, **reviewed.options))


@pytest.mark.parametrize(
    ("given", "follows"),
    [
        ({"matching": np.arange(1600) % 7}, {"score_model": "sum", "purify": False}),
        ({"steps": "free"}, {"kind": "udif"}),
        ({"n_permutations": 300}, {"until_decided": False}),
        ({"anchors": ["q3", "q4", "q5", "q6"]}, {"purify": False, "score_model": "irt"}),
    ],
)
def test_a_default_gives_way_to_a_choice(data, given, follows):
    options = ift.review(*data, max_splits=0, **given).options
    assert {name: options[name] for name in follows} == follows


def test_two_items_are_matched_on_the_sum_with_a_warning(data):
    responses, covariates = data
    with pytest.warns(ift.IftWarning) as caught:
        result = ift.review(responses[["q3", "q4"]], covariates)
    assert any("cannot be calibrated" in str(warning.message) for warning in caught)
    assert result.options["score_model"] == "sum"


@pytest.mark.parametrize("keywords", [{"jobs": 2}, {"checkpoint": "kept"}])
def test_workers_need_groups(data, keywords):
    with pytest.raises(ift.InputError, match="Give by"):
        ift.review(*data, **keywords)


def test_a_mistyped_keyword_is_answered_with_the_nearest(data):
    with pytest.raises(TypeError, match="min_leaf"):
        ift.review(*data, min_laef=3)


def test_each_group_gets_its_own_review_here_and_on_dask(data):
    responses, covariates = data
    by = np.repeat(["north", "south"], 800)
    here = ift.review(responses, covariates, by=by)
    alone = ift.review(responses[:800], covariates[:800], seed=seed_for(0, "north"))
    assert_same_result(here.results["north"], alone)
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        on_dask = ift.review(responses, covariates, by=by, executor=client)
    pd.testing.assert_frame_equal(on_dask.items, here.items)


def test_a_checkpoint_of_a_screening_is_not_taken_for_a_review(data, tmp_path):
    keywords = {"by": np.repeat(["north", "south"], 800), "checkpoint": tmp_path, "max_splits": 0}
    ift.screen_groups(*data, **keywords, **OWN_DEFAULTS)
    groups = ift.review(*data, **keywords)
    assert [group["model"]["call"] for group in json.loads(groups.to_json())["groups"]] == [
        "review",
        "review",
    ]


def test_the_command_gives_the_result_of_the_call(data, reviewed, run, tmp_path):
    data[0].join(data[1]).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--covariates", "group,age", "--items", "q*", "--json"]
    status, output, _ = run("review", tmp_path / "a.csv", *flags)
    assert status == 0
    assert without_source(output) == without_source(reviewed.to_json())


def test_stability_and_studies_take_its_defaults(data):
    table = ift.stability(*data, screening="review", n_samples=2)
    same = ift.stability(*data, screening=True, n_samples=2, **OWN_DEFAULTS)
    pd.testing.assert_frame_equal(table, same)

    setting = {"scenario": "nonuniform-mixed", "n_persons": 600, "n_items": 10}
    study = ift.run_study([setting], 2, methods=["review"])
    same = ift.run_study([setting], 2, methods=["screen"], **OWN_DEFAULTS)
    rates = [name for name in study.columns if name.startswith(("tpr", "fpr"))]
    assert rates
    pd.testing.assert_frame_equal(study[rates], same[rates])
