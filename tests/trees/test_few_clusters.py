"""Intervals and tests where one side lies in few schools."""

import numpy as np
import pytest
from rates import contrast_designs as designs
from scipy import stats

import ift_torch as ift

DESIGNS = ["clusters", "zones", "Fay"]


def effective(weights, units):
    totals = np.bincount(units, weights)
    return totals.sum() ** 2 / (totals**2).sum()


def expected_freedom(data, design):
    """The degrees of freedom, and the factor for the variance."""
    is_focal = data["covariates"]["focal"]
    school = np.arange(len(is_focal)) // designs.PUPILS_PER_SCHOOL
    n_schools = effective(data["weights"] * is_focal, school)
    n_zones = np.inf if design == "clusters" else effective(data["weights"] * is_focal, school // 2)
    factor = n_schools / (n_schools - 1)
    # The trees' sandwich has a factor for all 150 schools already.
    factors = {"clusters": factor * 149 / 150, "zones": 1, "Fay": factor}
    return min(n_schools - 1, n_zones), factors[design]


@pytest.mark.parametrize("seed", [0, 1], ids=["paired at random", "paired with each other"])
@pytest.mark.parametrize("design", DESIGNS)
def test_an_interval_has_the_degrees_of_freedom_of_the_smaller_side(design, seed, tmp_path):
    data = designs.schools(seed, "2PL", 12, design)
    result = ift.fit(**data, n_permutations=0, max_splits=1)
    effects = result.effects
    df, factor = expected_freedom(data, design)
    margins = stats.t.ppf(0.975, df) * np.sqrt(factor) * effects["effect_std_error"]
    assert (effects["effect_high"] - effects["effect"]).to_numpy() == pytest.approx(margins)
    result.save(tmp_path / "result.json")
    assert ift.load(tmp_path / "result.json").effects.equals(effects)


def test_without_a_design_an_interval_is_normal():
    data = designs.two_groups(0, "2PL", n_items=6)
    effects = ift.fit(**data, n_permutations=0, max_splits=1).effects
    margins = 1.959964 * effects["effect_std_error"]
    assert effects["effect_low"].to_numpy() == pytest.approx(effects["effect"] - margins, abs=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_contrasts_find_the_same_freedom_from_replicates_alone(design):
    data = designs.schools(1, "Ratings", 12, design)
    df, _ = expected_freedom(data, design)
    # Where the model's variance is the larger one, the degrees of freedom are more.
    assert ift.contrasts(**data)["df"].min() == pytest.approx(df)
