"""The checks of the matching score."""

import numpy as np
import pandas as pd
import pytest
from rates import ability_designs, score_designs

import ift_torch as ift
from ift_torch.matching.checks import residuals

pytestmark = pytest.mark.filterwarnings("ignore::ift_torch.IftWarning")
CHECKS = {"second_trait", "not_reached", "duplicate_items", "computed_item", "end_of_score"}


def doubts(responses, covariates, **options):
    """The result, and the warnings of the checks by their kind."""
    result = ift.screen(responses, covariates, n_permutations=200, **options)
    kinds = {getattr(warning, "kind", ""): warning for warning in result.warnings}
    return result, {kind: kinds[kind] for kind in CHECKS & set(kinds)}


def ratings(n_persons, n_items, gap, cuts=(-2, -0.7, 0.7, 2)):
    rng = np.random.default_rng(0)
    focal = np.arange(n_persons) % 2
    abilities = (rng.normal(size=n_persons) - gap * focal)[:, None]
    latent = np.linspace(1, 2.5, n_items) * abilities + rng.logistic(size=(n_persons, n_items))
    return pd.DataFrame(np.digitize(latent, cuts)).add_prefix("q"), {"focal": focal}


def test_flags_from_a_second_trait_are_named_and_subscales_remove_them():
    data = score_designs.two_traits(0, correlation=0.5)
    result, found = doubts(data.responses, data.covariates)
    assert len(result.dif_items) > 3
    assert list(found["second_trait"].items) == result.dif_items
    assert found["second_trait"].remedies[0].option == "subscales"
    mended, found = doubts(data.responses, data.covariates, subscales=score_designs.SUBSCALES)
    assert not mended.dif_items
    assert not found


def test_two_traits_without_flags_get_a_note_and_no_warning():
    data = score_designs.two_traits(0, correlation=0.2, gap=0, n_categories=5)
    result, found = doubts(data.responses, data.covariates)
    assert not found
    assert "more than one trait" in " ".join(str(result).split())


def test_flags_on_the_last_items_name_speed():
    data = score_designs.speeded(0)
    _, found = doubts(data.responses, data.covariates)
    assert set(found) == {"not_reached"}
    assert {"q28", "q29", "q30"} & set(found["not_reached"].items)


@pytest.mark.parametrize("name", ["2PL, 20 items", "2PL, 48 items, two stages"])
def test_strong_dif_on_one_trait_is_not_doubted(name):
    data = ability_designs.DESIGNS[name](0, gap=0.5, effect=1.0)
    result, found = doubts(data.responses[:4000], data.covariates[:4000])
    assert result.dif_items
    assert not found


@pytest.mark.parametrize("score_model", ["sum", "irt"])
def test_twin_items_are_named(score_model):
    responses, covariates = ratings(1500, 8, gap=0.7)
    responses["twin"] = responses["q3"].where(np.arange(1500) % 12 > 0, responses["q4"])
    _, found = doubts(responses, covariates, score_model=score_model)
    assert "q3 and twin" in found["duplicate_items"]
    assert found["duplicate_items"].remedies[0].value == ["twin"]


def test_repeated_items_put_no_flag_of_another_booklet_in_doubt():
    responses, covariates = ratings(3000, 12, gap=0)
    for item in ("q0", "q11"):
        responses[item] = (responses[item] + covariates["focal"]).clip(upper=4)
    responses["twin"] = responses["q3"]
    responses.loc[:1499, ["q9", "q10", "q11"]] = np.nan
    responses.loc[1500:, ["q0", "q3", "twin"]] = np.nan
    result, found = doubts(responses, covariates, score_model="irt")
    assert {"q0", "q11"} <= set(result.dif_items)
    assert "q0" in found["duplicate_items"].items
    assert "q11" not in found["duplicate_items"].items


@pytest.mark.parametrize(
    "compute",
    [
        lambda items: items.mean(axis=1).round(),
        lambda items: items["q0"] + items["q1"] + items["q2"],
        lambda items: 1 * (items.sum(axis=1) > 12),
    ],
)
def test_a_column_that_is_computed_from_the_items_is_named(compute):
    responses, covariates = ratings(1500, 6, gap=0.5)
    assert not doubts(responses, covariates)[1]
    _, found = doubts(responses.assign(extra=compute(responses)), covariates, scale=(0, 12))
    assert found["computed_item"].remedies[0].value == ["extra"]


def test_a_crowded_floor_names_the_flags_and_irt_removes_them():
    responses, covariates = ratings(4000, 9, gap=0, cuts=(1, 2.5, 4))
    is_free = np.random.default_rng(1).random(4000) < 0.15 + 0.55 * covariates["focal"]
    responses.loc[is_free] = 0
    result, found = doubts(responses, covariates, min_effect=0.3)
    assert list(found["end_of_score"].items) == result.dif_items
    mended, found = doubts(responses, covariates, min_effect=0.3, score_model="irt")
    assert len(mended.dif_items) < len(result.dif_items)
    assert not found


def test_the_sparse_products_are_the_dense_ones(monkeypatch):
    data = score_designs.two_traits(0, correlation=0.3, n_persons=600)
    responses = data.responses.to_numpy().T.astype(np.int8)
    responses[np.random.default_rng(0).random(responses.shape) < 0.3] = -1
    levels = [data.covariates["group"].to_numpy()]
    dense = residuals.residuals_of(responses, levels)
    expected = dense.first_component()
    monkeypatch.setattr(residuals, "MOST_DENSE_ITEMS", 3)
    sparse = residuals.residuals_of(responses, levels)
    assert sparse.products == pytest.approx(dense.products, abs=1e-5)
    assert sparse.first_component().size == pytest.approx(expected.size, rel=1e-3)
