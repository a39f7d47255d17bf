from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift


def test_detection_rates(sample):
    result = ift.fit(*sample, n_permutations=0, max_splits=2)  # q1 by gender, and by age
    truth = pd.DataFrame(False, index=sample[0].columns, columns=sample[1].columns)
    assert np.isnan(ift.detection_rates(result, truth)["tpr_item"])
    truth.loc["q1", "gender"] = truth.loc["q3", ["age", "region"]] = True
    expected = {
        "tpr_item": 1 / 2,
        "fpr_item": 0,
        "tpr_item_variable": 1 / 3,
        "fpr_item_variable": 1 / 21,
    }
    assert ift.detection_rates(result, truth.iloc[::-1, ::-1]) == expected
    assert np.isnan(ift.detection_rates(ift.logistic_dif(*sample), truth)["fpr_item_variable"])
    with pytest.raises(ift.InputError, match="differ in the items q1"):
        ift.detection_rates(result, truth[1:])


@pytest.mark.parametrize("kind", ["udif", "dif"])
def test_one_deep_fit_holds_every_smaller_alpha(kind):
    data, alphas = ift.simulate("three-covariates", 300, 10, 0.4, 1.6), [0.05, 0.2, 0.5, 0.8]
    for function, options in ((ift.fit, {"n_permutations": 150}), (ift.logistic_dif, {})):
        fits = [
            function(data.responses, data.covariates, kind=kind, alpha=alpha, **options)
            for alpha in alphas
        ]
        curve = ift.roc_curve(fits[-1], data.truth, alphas).drop(columns="alpha")
        pd.testing.assert_frame_equal(
            curve, pd.DataFrame(ift.detection_rates(fit, data.truth) for fit in fits)
        )
        assert curve["fpr_item"].nunique() > 1


def test_a_curve_is_refused_where_the_fit_does_not_hold_it(sample, result):
    truth = pd.DataFrame(False, index=sample[0].columns, columns=sample[1].columns)
    with pytest.raises(ift.InputError, match="larger alpha"):
        ift.roc_curve(result, truth, [0.5])
    with pytest.raises(ift.InputError, match="stopping='global'"):
        ift.roc_curve(ift.fit(*sample, min_effect=1), truth)


def test_a_study_is_the_same_on_any_number_of_workers():
    settings = [{"n_persons": 200, "label": "small"}, {"n_persons": 400, "kind": "dif"}]
    options = {
        "scenario": "binary",
        "strength": 2,
        "n_permutations": 50,
        "methods": ("trees", "logistic"),
    }
    table = ift.run_study(settings, 3, **options)
    assert len(table) == 12
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(
            ift.run_study(settings, 3, executor=threads, **options), table
        )
    pd.testing.assert_frame_equal(ift.run_study(settings, 3, jobs=2, **options), table)
    row = table.iloc[4]
    data = ift.simulate("binary", 200, strength=2, seed=row["seed"])
    rates = ift.detection_rates(
        ift.fit(data.responses, data.covariates, n_permutations=50, seed=row["seed"]), data.truth
    )
    assert row[list(rates)].to_dict() == rates


def test_a_bad_setting_is_refused_before_anything_runs():
    with pytest.raises(ift.InputError, match="Did you mean 'n_persons'"):
        ift.run_study([{"scenario": "binary"}, {"scenario": "binary", "n_person": 9}], 10**6)


def test_a_progress_bar_goes_to_standard_error(capsys):
    ift.run_study({"scenario": "binary"}, 1, methods=["logistic"], progress=True)
    output, errors = capsys.readouterr()
    assert not output
    assert "data sets" in errors
