"""Each limit between the published categories, from just below and from just above."""

import numpy as np
import pytest
from scipy import stats

from ift_torch.analyses.contrasts.categories import graded
from ift_torch.data.few_clusters import Freedom
from ift_torch.engine.contrasts.compare import Statistics
from ift_torch.model.record import Effect

HAIR = 1e-6
Z = stats.norm.ppf(0.95)
T = stats.t.ppf(0.95, 5)

# The size, its standard error, its degrees of freedom, and the grades below and above that size.
LIMITS = [
    (1.0, 0.1, None, "AB"),
    (1.5, 0.1, None, "BC"),
    (1 + 0.5 * Z, 0.5, None, "BC"),
    (1 + 0.5 * T, 0.5, 5.0, "BC"),
]


@pytest.mark.parametrize(("size", "std_error", "df", "grades"), LIMITS)
def test_the_grades_of_the_trees(size, std_error, df, grades):
    below, above = (Effect(size + hair, std_error, df=df).grade for hair in (-HAIR, HAIR))
    assert below + above == grades


def test_the_limits_themselves_belong_to_the_higher_grade():
    assert [Effect(size, 0.1).grade for size in (1.0, 1.5)] == ["B", "C"]


def category(delta=0.0, std_error=0.1, df=None, p=1e-6, smd_sd=0.0, points=(0, 1), n=50, z=0.0):
    variance = (std_error / 2.35) ** 2
    values = dict.fromkeys(Statistics._fields, 1.0) | {
        "n_focal": n,
        "n_reference": 500,
        "log_odds_ratio": delta / 2.35,
        "model_variance": variance,
        "design_variance": np.nan if df is None else variance,
        "mantel": stats.chi2.isf(p, 1),
        "mean_difference": smd_sd,
        "z_over_limit": z,
    }
    found = Statistics(**{name: np.array([[value]]) for name, value in values.items()})
    freedom = None if df is None else Freedom(np.array([[df]]), np.ones((1, 1)))
    return graded(found, freedom, [points], alpha=0.05, min_group=50)["category"].item()


@pytest.mark.parametrize(("sign", "mark"), [(1, "+"), (-1, "-")])
@pytest.mark.parametrize(("size", "std_error", "df", "grades"), LIMITS)
def test_the_categories_of_items_with_two_responses(size, std_error, df, grades, sign, mark):
    found = [category(sign * (size + hair), std_error, df) for hair in (-HAIR, HAIR)]
    assert found == [grade if grade == "A" else grade + mark for grade in grades]


@pytest.mark.parametrize(("sign", "mark"), [(1, "+"), (-1, "-")])
def test_the_categories_of_ordered_items(sign, mark):
    sizes = [0.17 - HAIR, 0.17, 0.17 + HAIR, 0.25 - HAIR, 0.25, 0.25 + HAIR]
    found = [category(smd_sd=sign * size, points=(0, 1, 2)) for size in sizes]
    assert found == ["AA", "AA", *[f"BB{mark}"] * 3, f"CC{mark}"]


def test_without_significance_any_size_is_negligible():
    p_values = (0.05 - HAIR, 0.05 + HAIR)
    assert [category(3, p=p) for p in p_values] == ["C+", "A"]
    assert [category(smd_sd=1, points=(0, 1, 2), p=p) for p in p_values] == ["CC+", "AA"]


def test_an_infinite_effect_is_large_if_it_is_significantly_over_moderate():
    assert [category(-np.inf, z=Z + hair) for hair in (-HAIR, HAIR)] == ["B-", "C-"]


def test_the_smallest_group():
    assert [category(3, n=n) for n in (49, 50)] == ["too few", "C+"]
