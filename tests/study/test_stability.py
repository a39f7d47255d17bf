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

    def refit(sample, options, *_):
        seen.append((sample.covariates[0].values, options))
        return {}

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
