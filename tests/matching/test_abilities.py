"""Matching on ability."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from rates import ability_designs as designs
from scipy.special import softmax

import ift_torch as ift
from ift_torch.engine.irt import calibration, expectation
from ift_torch.matching import abilities
from tests.helpers import DECLARED, FORMATS, KINDS, ROOT, assert_same_result, mixed_sample

MIRT = ROOT / "tests/fixtures/mirt"
IRT = {"score_model": "irt"}


@pytest.fixture(scope="module")
def mixed():
    table = pd.read_csv(MIRT / "mixed.csv")
    return table.filter(regex="^q"), table[["group"]]


@pytest.fixture(scope="module")
def unequal():
    return designs.complete(0, gap=1.0, n_items=20)


def test_parameters_and_abilities_are_those_of_mirt(mixed):
    result, theirs = (
        ift.fit(*mixed, max_splits=0, **IRT),
        pd.read_csv(MIRT / "items.csv", index_col=0),
    )
    ours = result.calibration
    assert list(ours.columns[:4]) == ["item", "discrimination", "step", "difficulty"]
    assert ours["discrimination"].to_numpy() == pytest.approx(theirs["a"][ours["item"]], abs=0.02)
    steps = theirs.filter(regex="^b").stack().dropna()
    assert ours["difficulty"].to_numpy() == pytest.approx(steps, abs=0.02)
    abilities = pd.read_csv(MIRT / "abilities.csv")["ability"]
    assert result.matching_scores(mixed[0])["q02"].to_numpy() == pytest.approx(abilities, abs=0.02)


def test_grades_that_took_different_forms_are_calibrated_as_by_mirt():
    table = pd.read_csv(MIRT / "forms.csv")
    result = ift.fit(table.filter(regex="^q"), table[["grade", "girl"]], max_splits=0, **IRT)
    ours = result.calibration.set_index("item")[["discrimination", "difficulty"]]
    theirs = pd.read_csv(MIRT / "forms-items.csv", index_col=0)
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), abs=0.03)


@pytest.mark.parametrize("pilot_persons", [16_000, 1500])
def test_lists_of_responses_give_the_calibration_of_the_table(pilot_persons, monkeypatch):
    monkeypatch.setattr(calibration, "PILOT_PERSONS", pilot_persons)
    data = mixed_sample(5000, 8, seed=1, gaps=True, n_categories=FORMATS)
    from_table = ift.fit(*data, max_splits=0, **IRT, **DECLARED).calibration
    monkeypatch.setattr(expectation, "SPARSE_SHARE", 2)
    from_lists = ift.fit(*data, max_splits=0, **IRT, **DECLARED).calibration
    pd.testing.assert_frame_equal(from_lists, from_table, atol=1e-4)


def test_a_pilot_gives_the_calibration_of_all_persons(monkeypatch):
    data = mixed_sample(9000, 8, seed=1, gaps=True, n_categories=FORMATS)
    whole = ift.fit(*data, max_splits=0, **IRT, **DECLARED).calibration
    monkeypatch.setattr(calibration, "PILOT_PERSONS", 1500)
    pd.testing.assert_frame_equal(
        ift.fit(*data, max_splits=0, **IRT, **DECLARED).calibration, whole, atol=3e-3
    )


def test_a_gap_in_ability_raises_false_alarms_with_the_sum_alone_and_a_note_says_so(unequal):
    options = {"stopping": "item", "early_stop": True, "n_permutations": 200}
    by_sum, by_ability = (
        ift.fit(unequal.responses, unequal.covariates, **options, **more) for more in ({}, IRT)
    )
    assert len(by_sum.dif_items) >= 5 > 3 >= len(by_ability.dif_items)
    assert re.search(r"0\.[789] SD \(group\)", " ".join(str(by_sum).split()))
    assert "score_model='irt'" in str(by_sum)
    assert "SD (group)" not in str(by_ability)
    outside = ift.fit(
        unequal.responses, unequal.covariates, matching=unequal.responses.sum(axis=1), **options
    )
    assert "without matching" in " ".join(str(outside).split())


def test_groups_of_equal_ability_get_no_note(result):
    assert result.dif_items
    assert "score_model" not in str(result)


@pytest.mark.parametrize(("kind", "purify"), [*product(KINDS, [False]), ("udif", True)])
def test_predictions_are_the_fitted_model_and_survive_saving(kind, purify, tmp_path):
    responses, covariates = mixed_sample(900, 8, seed=1, gaps=True, n_categories=(2, 2, 3))
    options = {
        "kind": kind,
        "purify": purify,
        "alpha": 0.4,
        "n_permutations": 60,
        "max_splits": 3,
        "min_leaf": 40,
    }
    result = ift.fit(responses, covariates, **options, **IRT, **DECLARED)
    result.save(tmp_path / "a.json")
    loaded = ift.load(tmp_path / "a.json")
    scores = loaded.matching_scores(responses)
    residuals = responses - loaded.predict(covariates, scores)
    assert result.dif_items
    assert loaded == result
    assert abs(scores.stack().mean()) < 0.05
    # The likelihood equations: residuals add up to 0, also when weighted by the item's own score.
    for fit in loaded._record.items:
        own = np.polynomial.polynomial.polyval(scores[fit.name], fit.own_score)
        assert [residuals[fit.name].sum(), (residuals[fit.name] * own).sum()] == pytest.approx(
            [0, 0], abs=1e-4
        )
    assert loaded.plot_curves(result.dif_items[0]).axes[0].get_xlabel().startswith("Ability")


def test_the_order_of_persons_and_the_budget_do_not_matter(mixed):
    options, order = (
        {"alpha": 0.7, "n_permutations": 60, "max_splits": 2, **IRT},
        np.arange(1500)[::-1],
    )
    turned = ift.fit(*(each.iloc[order] for each in mixed), memory_budget=2**20, **options)
    assert_same_result(ift.fit(*mixed, **options), turned, 1e-6)


@pytest.mark.parametrize("n_items", [5, 12])
def test_hard_items_get_finite_values(n_items):
    data = ift.simulate("binary", 600, n_items, 0, discrimination=(1, 2))
    responses = data.responses.assign(
        q01=1 * (np.arange(600) > 0), q02=1 - data.responses["q02"], everyone=1
    )
    responses["q03"] *= 2
    responses["q04"] += 2 * data.responses["q05"] * data.responses["q04"]  # 0, 1 and 3, but never 2
    result = ift.screen(responses, data.covariates, n_permutations=60, **IRT, **DECLARED)
    found = result.calibration.set_index("item")
    assert np.isfinite(found[["discrimination", "difficulty"]].to_numpy()).all()
    assert found.loc["q02", "discrimination"] < 0
    assert found.loc["q04", "categories"].tolist() == ["0 to 1", "1 to 3"]
    assert "everyone" not in found.index
    assert np.isfinite(
        result.predict(data.covariates, result.matching_scores(responses)).to_numpy()
    ).all()


def test_what_cannot_be_calibrated_is_refused_or_named(mixed, monkeypatch):
    responses, covariates = mixed
    apart = responses.where((np.arange(1500) % 2 == 0)[:, None] == (np.arange(12) < 6))
    with pytest.raises(ift.InputError, match="no shared items link"):
        ift.fit(apart, covariates, **IRT)
    with pytest.raises(ift.InputError, match="at least 3 items"):
        ift.fit(responses[["q02", "q04"]], covariates, **IRT)
    for function in (ift.fit, ift.screen, ift.scan, ift.logistic_dif, ift.compare):
        with pytest.raises(ift.InputError, match="Leave out matching"):
            function(*mixed, matching=np.arange(1500), **IRT)
    monkeypatch.setattr(calibration, "MOST_ITERATIONS", 2)
    with pytest.warns(ift.IftWarning, match="calibration did not converge for: q01"):
        ift.fit(*mixed, max_splits=0, **IRT)


def test_the_other_functions_match_on_ability_too(unequal):
    data = unequal.responses, unequal.covariates
    assert ift.logistic_dif(*data, **IRT)["dif"].sum() <= 3 < ift.logistic_dif(*data)["dif"].sum()
    assert ift.scan(*data, **IRT)["statistic"].mean() < ift.scan(*data)["statistic"].mean() / 2
    few = [each[:1200] for each in data]
    groups = ift.screen_groups(*few, np.arange(1200) % 2, n_permutations=40, **IRT)
    assert [len(each.calibration) for each in groups.results.values()] == [20, 20]
    assert ift.compare(*few, n_permutations=40, **IRT).shape == (20, 6)
    study = ift.run_study(
        {"scenario": "binary", "guessing": 0.2}, 1, methods=["trees", "logistic"], **IRT
    )
    assert study["score_model"].tolist() == ["irt", "irt"]


def test_guessing_is_a_floor_for_items_of_two_categories():
    plain, guessed = (
        ift.simulate(
            "custom", 20_000, 2, covariates={"x": [0] * 20_000}, n_categories=[2, 3], guessing=floor
        )
        for floor in (0.0, 0.25)
    )
    assert guessed.responses["q01"].mean() == pytest.approx(
        0.25 + 0.75 * plain.responses["q01"].mean(), abs=0.01
    )
    assert guessed.responses["q02"].equals(plain.responses["q02"])
    assert (
        ift.simulate("binary", guessing=(0.1, 0.3)).parameters["guessing"].between(0.1, 0.3).all()
    )
    with pytest.raises(ift.InputError, match="no chance"):
        ift.simulate("binary", guessing=1)


@pytest.mark.parametrize("n_persons", [1, 16, 17, 30_000])
@pytest.mark.parametrize("n_patterns", [1, 40])
def test_skipping_flat_runs_of_sums_changes_no_ability(n_persons, n_patterns):
    generator = np.random.default_rng(0)
    nodes = abilities.NODES
    log_weights = -(nodes**2) * generator.uniform(1, 4, (n_patterns, 1))
    pattern = generator.integers(0, n_patterns, n_persons)
    sums = generator.integers(-3000, 3000, n_persons)
    posterior = softmax(log_weights[pattern] + np.outer(sums * abilities.SUM_STEP, nodes), axis=1)
    expected = np.rint(posterior @ nodes * abilities.LEVELS_PER_SD)
    assert (abilities._levels(log_weights, pattern, sums) == expected).all()
