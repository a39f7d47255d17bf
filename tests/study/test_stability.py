from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.study import stability

QUICK = {"n_samples": 6, "n_permutations": 100}


@pytest.fixture(scope="module")
def data():
    shifts = {"q01": lambda x: 2.0 * (x["x3"] > 0.5), "q02": lambda x: -2.0 * x["x1"]}
    return ift.simulate("custom", 1200, 10, difficulty_shifts=shifts, discrimination=(1, 1))


def test_true_splits_come_back_with_their_thresholds_on_any_workers(data):
    table = ift.stability(data.responses, data.covariates, **QUICK)
    assert list(table.columns) == ["item", "variable", "share", "threshold_low", "threshold_high"]
    shares = table.pivot(index="item", columns="variable", values="share")
    assert (shares[data.truth].stack().dropna() == 1).all()
    assert shares[~data.truth].stack().mean() < 0.05
    low, high = table.set_index(["item", "variable"]).loc["q01", "x3"].iloc[1:]
    assert 0 < low < 0.55 and 0.45 < high < 1
    with ThreadPoolExecutor(2) as threads:
        again = ift.stability(data.responses, data.covariates, executor=threads, **QUICK)
    pd.testing.assert_frame_equal(again, table)


def test_samples_hold_whole_clusters_and_nobody_twice(data, monkeypatch):
    seen = []

    def refit(fits):
        for position, fit in enumerate(fits):
            seen.append((fit.sample.covariates[0].values, fit.options))
            yield position, stability.PartFit(set(), {}, ())

    monkeypatch.setattr(stability, "_refit", refit)
    person = np.arange(1200)
    ift.stability(
        data.responses,
        {"height": person + 0.5},
        clusters=person % 40,
        fraction=0.25,
        screening=True,
        **QUICK,
    )
    for ids, options in seen:
        assert len(np.unique(ids)) == len(ids) == 300
        assert len(np.unique(ids % 40)) == 10
        assert options.min_leaf == 50
    assert len({ids.tobytes() for ids, _ in seen}) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fraction": 1}, "no part"),
        ({"n_samples": 0}, "at least 1"),
        ({"n_sample": 5}, "'n_samples'"),
    ],
)
def test_faults_are_refused(data, options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.stability(data.responses, data.covariates, **options)


def test_a_part_that_could_not_be_tested_is_not_counted(data):
    # About half of the halves have the 50 persons that a side needs.
    is_rare = np.arange(1200) < 100
    responses = data.responses.assign(q05=data.responses["q05"].mask(is_rare, 0))
    covariates = {"rare": is_rare, "rarer": np.arange(1200) >= 1140}
    with pytest.warns(ift.IftWarning) as caught:
        table = ift.stability(responses, covariates, screening=True, **QUICK)
    shares = table.pivot(index="item", columns="variable", values="share")
    assert shares.loc["q05", "rare"] == 1
    assert shares["rarer"].isna().all()
    said = [str(warning.message) for warning in caught]
    assert any("'rare' could be tested in fewer than all 6 samples" in text for text in said)
    assert any("'rarer' could not be tested in any sample" in text for text in said)
    (passed_on,) = [text for text in said if "'rarer' could not be tested: none" in text]
    assert passed_on.startswith("In 6 of the 6 samples")


def test_a_warning_on_the_whole_sample_is_not_repeated_for_its_parts(data):
    responses = data.responses.assign(q10=1 - data.responses["q10"])
    with pytest.warns(ift.IftWarning) as caught:
        ift.stability(responses, data.covariates, **QUICK)
    assert sum("fall as the rest" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("design", [None, "clusters", "weights", "matching"])
def test_the_order_of_the_rows_does_not_matter(data, design):
    generator = np.random.default_rng(0)
    covariates = data.covariates.mask(generator.random(data.covariates.shape) < 0.05)
    columns = {
        "clusters": generator.choice(list("abcdefghijklmnopqrstuvwxyz"), 1200),
        "weights": generator.integers(1, 4, 1200),
        "matching": data.responses.sum(axis=1).to_numpy() + generator.integers(0, 2, 1200),
    }

    def table_for(rows):
        given = {design: columns[design][rows]} if design else {}
        tables = data.responses.iloc[rows], covariates.iloc[rows]
        return ift.stability(*tables, alpha=0.5, max_splits=5, **QUICK, **given)

    first = table_for(np.arange(1200))
    assert first["share"].between(0.1, 0.9).any()
    pd.testing.assert_frame_equal(table_for(generator.permutation(1200)), first)
