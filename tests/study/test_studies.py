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


def test_screen_and_functions_are_methods_and_a_tuple_keeps_its_column():
    def by_hand(data):
        return ift.screen(data.responses, data.covariates, n_permutations=60, early_stop=False)

    methods = {"ours": "screen", "by hand": by_hand, "guess": lambda _: ["q01", "q20"]}
    settings = [{"discrimination": ends} for ends in ((1, 1), [1.5, 2])]
    shared = {"scenario": "binary", "strength": 2, "n_permutations": 60}
    table = ift.run_study(settings, 2, methods=methods, **shared)
    assert table["discrimination"].unique().tolist() == [(1, 1), (1.5, 2)]
    rates = table.groupby("method")[["tpr_item", "fpr_item"]].mean()
    assert rates.loc["guess"].tolist() == pytest.approx([1 / 2, 1 / 18])
    assert rates.loc[["ours", "by hand"], "tpr_item"].tolist() == [1, 1]
    named = ift.run_study(settings, 1, methods=["trees", by_hand], **shared)
    assert named["method"].unique().tolist() == ["trees", "by_hand"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"mine": lambda _: ["q1"]}}, "'mine': There is no item 'q1'"),
        ({"methods": {"mine": lambda _: None}}, "'mine' returned None"),
        ({"methods": {"mine": lambda _: []}, "alphas": [0.05]}, "only the flagged items"),
        ({"methods": [lambda _: [], lambda _: []]}, "Two methods"),
        ({"methods": "screen", "alphas": [0.05]}, "no results for other alphas"),
    ],
)
def test_a_method_that_cannot_be_rated_is_refused(options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.run_study({"scenario": "binary"}, 1, **options)
