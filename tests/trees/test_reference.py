"""Against the numbers of the authors' R package DIFtree."""

import json

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import ROOT, SHARED, needs_shared

FIXTURES = ROOT / "tests/fixtures/diftree"


def runs(pattern):
    """The simulated files are in the project. The real ones have other licences, and are not."""
    real = [
        path
        for path in sorted(SHARED.glob(f"reference/{pattern}"))
        if not path.name.startswith("sim_")
    ]
    cases = [
        *sorted(FIXTURES.glob(pattern)),
        *(pytest.param(path, marks=needs_shared) for path in real or [SHARED]),
    ]
    return pytest.mark.parametrize("path", cases, ids=lambda path: path.stem)


def refit(path):
    reference = json.loads(path.read_text())
    folder = FIXTURES if path.parent == FIXTURES else SHARED / "data"
    table, names = pd.read_csv(folder / reference["data"]), reference["covariates"]
    options = {
        key: reference[key] for key in ("kind", "n_permutations", "max_splits") if key in reference
    }
    return ift.fit(table.drop(columns=names), table[names], **options), reference


def assert_same_steps(ours, theirs):
    for column in ("item", "component", "n", "variable"):
        assert ours[column].tolist() == theirs[column].tolist()
    np.testing.assert_allclose(ours["threshold"], theirs["threshold"].astype(float), atol=1e-6)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], atol=1e-4)


@runs("*_path.json")
def test_paths(path):
    result, reference = refit(path)
    assert_same_steps(result.tests, pd.DataFrame(reference["tests"]))
    leaves = result.leaves.groupby(["item", "component"])["estimate"]
    for item, components in reference.get("coefficients", {}).items():
        for component, values in components.items():
            np.testing.assert_allclose(
                sorted(leaves.get_group((item, component))), values, atol=1e-4
            )
    assert not set(result.leaves.query("separated")["item"]) & set(
        reference.get("coefficients", ())
    )


@runs("*_tested.json")
def test_tested_runs(path):
    result, reference = refit(path)
    shared = min(len(result.tests), len(reference["tests"]))
    ours, theirs = result.tests[:shared], pd.DataFrame(reference["tests"])[:shared]
    assert_same_steps(ours, theirs)
    p = (ours["p_value"] + theirs["p_value"]) / 2
    error = 4 * np.sqrt(2 * p * (1 - p) / 1000)
    assert ((ours["p_value"] - theirs["p_value"]).abs() <= error).all()
    assert ((ours["accepted"] == theirs["accepted"]) | ((p - ours["level"]).abs() <= error)).all()
