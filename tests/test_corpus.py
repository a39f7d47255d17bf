"""Real tests and questionnaires: whatever is valid runs, and what is not is told what it is."""

import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import Message
from ift_torch.files.inputs.persons import other_version_warnings
from ift_torch.files.scoring.item_guess import item_guess
from ift_torch.files.selection import select_columns
from tests.helpers import SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::ift_torch.IftWarning")]

CORPUS = SHARED / "corpus"
INDEX = pd.read_csv(CORPUS / "index.csv", index_col="name") if CORPUS.is_dir() else None
# These have about 100 categories, which is past the stated limit.
SLIDERS = ["privacy", "epia"]


def names(*truths):
    if INDEX is None:
        return []
    return [name for name in INDEX.index[INDEX["truth"].isin(truths)] if name not in SLIDERS]


def load(name):
    table = pd.read_csv(CORPUS / f"{name}.csv")
    return table[INDEX.at[name, "items"].split(",")], table[INDEX.at[name, "covariates"].split(",")]


def fit(responses, covariates):
    """One split without a test is enough to pass through the checks and the models."""
    return ift.fit(responses, covariates, n_permutations=0, max_splits=1)


def advice_on(responses, covariates):
    """The options that the refusal advises, each with its value."""
    with pytest.raises(ift.InputError) as caught:
        fit(responses, covariates)
    return {remedy.option: remedy.value for remedy in caught.value.remedies}


@pytest.mark.parametrize("name", names("valid", "multidimensional", "needs_reversal"))
def test_valid_data_run_with_every_item(name):
    responses, covariates = load(name)
    result = fit(responses, covariates)
    assert list(result.items.index) == list(responses.columns)
    assert result.items["testable"].tolist() == (responses.nunique() > 1).tolist()


@pytest.mark.parametrize("name", names("valid", "multidimensional", "needs_reversal"))
def test_the_defaults_of_review_run_on_valid_data(name):
    responses, covariates = load(name)
    result = ift.review(responses, covariates, purify=False, max_splits=1, n_permutations=0)
    assert result.options["score_model"] == "irt"
    # Under 100 persons, no split can leave 50 on each side.
    assert result.items["testable"].any() == (len(responses) >= 100)
    assert "calibration" not in {Message(warning).kind for warning in result.warnings}


@pytest.mark.parametrize("name", SLIDERS)
def test_sliders_run_in_the_bands_that_are_advised(name):
    responses, covariates = load(name)
    bands = ift.score_items(responses, recode=advice_on(responses, covariates)["recode"])
    assert fit(bands, covariates).items["testable"].all()
    assert bands.corrwith(responses).min() > 0.95


@pytest.mark.parametrize("name", names("unscored"))
def test_unscored_options_are_told_of_the_key(name):
    assert "key" in advice_on(*load(name))


def test_a_missing_code_is_named():
    responses, covariates = load("pirls_missing")
    assert advice_on(responses, covariates)["missing_codes"] == [9]
    assert fit(ift.score_items(responses, missing_codes=[9]), covariates).items["testable"].all()


@pytest.mark.parametrize("name", names("needs_reversal"))
def test_the_reversed_items_are_the_ones_advised_to_be_turned(name):
    responses, covariates = load(name)
    with pytest.warns(ift.IftWarning, match="another trait") as caught:
        fit(responses, covariates)
    remedies = [remedy for warning in caught for remedy in warning.message.remedies]
    (turned,) = [remedy.value for remedy in remedies if remedy.option == "reverse"]
    assert turned == select_columns(INDEX.at[name, "reversed_items"], list(responses.columns))


@pytest.mark.parametrize("name", names("valid", "multidimensional", "needs_reversal"))
def test_the_guess_of_the_items_drops_none_in_silence(name):
    """Each item is taken, or else is in the list that a warning offers."""
    responses, covariates = load(name)
    table = covariates.join(responses)
    guess = item_guess(table, taken=set(covariates.columns))
    offered = set(guess.items)
    for warning in guess.warnings:
        (remedy,) = warning.remedies
        offered.update(select_columns(remedy.value, list(table.columns)))
    assert set(responses.columns[responses.nunique() > 1]) <= offered


@pytest.mark.parametrize("name", names("valid"))
def test_no_sound_set_is_taken_for_a_mistake_in_its_layout(name):
    responses, covariates = load(name)
    whole_weights = pd.Series(1 + responses.index % 3, name="weight")
    # Untested splits give more flags than tests would, and so more chances of a warning.
    result = ift.fit(responses, covariates, weights=whole_weights, n_permutations=0, max_splits=6)
    kinds = {Message(warning).kind for warning in result.warnings}
    assert not kinds & {"two_tests", "pattern_counts", "shuffled_versions"}
    assert not other_version_warnings(responses, covariates, {"covariates": []})
