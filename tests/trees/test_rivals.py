"""Rivals: the covariates that would explain a split about as well."""

import math

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.model.search_correction import single_z
from tests.helpers import answers


def harder_for_the_old(n_persons, n_differing, seed=0):
    """Only age matters. `retired` agrees with it but for some persons, and `shoe` is unrelated."""
    generator = np.random.default_rng(seed)
    is_old = generator.integers(0, 2, n_persons)
    retired = is_old.copy()
    retired[:n_differing] ^= 1
    shoe = generator.integers(35, 47, n_persons)
    log_odds = generator.normal(size=(n_persons, 1)) - np.linspace(-1, 1, 12)
    log_odds[:, :4] += np.outer(is_old, [-1.1, 0.9, -0.7, 0.6])
    covariates = pd.DataFrame({"age": is_old, "retired": retired, "shoe": shoe})
    return answers(generator, log_odds), covariates


def test_a_near_copy_is_a_rival_in_the_table_and_beside_the_finding(tmp_path):
    result = ift.review(*harder_for_the_old(1500, n_differing=2))
    first = result.splits.iloc[0]
    assert {first["variable"], first["rivals"]} == {"age", "retired"}
    assert f"cannot be told apart from {first['rivals']}" in " ".join(str(result).split())
    result.to_html(tmp_path / "a.html")
    assert f"This cannot be told apart from {first['rivals']}." in (tmp_path / "a.html").read_text()
    assert result.tests.query("status == 'rejected'")["rivals"].isna().all()


def test_a_clear_winner_has_none():
    result = ift.review(*harder_for_the_old(4000, n_differing=1000))
    assert result.splits.iloc[0][["variable", "rivals"]].tolist() == ["age", ""]


@pytest.mark.parametrize("seed", range(4))
def test_rivals_follow_the_rule_from_the_statistics_of_a_scan(seed):
    responses, covariates = harder_for_the_old(500, n_differing=40, seed=seed)
    result = ift.fit(responses, covariates, n_permutations=0, max_depth=1)
    best = ift.scan(responses, covariates).groupby(["item", "variable"])["statistic"].max()

    def corrected(item, variable):
        sizes = covariates[variable].value_counts().sort_index().to_numpy(dtype=float)
        z = math.sqrt(best[item, variable])
        return single_z(z, sizes, ordered=True, has_missing=False, min_leaf=1) ** 2

    found = set()
    for split in result.splits.itertuples():
        expected = [
            other
            for other in best[split.item].sort_values(ascending=False).index
            if other != split.variable
            and min(
                split.statistic - best[split.item, other],
                corrected(split.item, split.variable) - corrected(split.item, other),
            )
            < 3.84
        ]
        assert split.rivals == ", ".join(expected)
        found.add(len(expected))
    assert len(found) > 1
