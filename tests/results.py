"""Fitted results that the tests of the report and of the saved format share."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import FORMATS, answers, mixed_sample

HOSTILE = ["<script>alert(1)</script>", "$x_1$ \\frac{$", "=SUM(A1)", "_a/b"]


@pytest.fixture(scope="session")
def hostile():
    """A result whose every name and label could be taken for markup."""
    generator = np.random.default_rng(0)
    group = generator.integers(0, 2, 600)
    responses = answers(
        generator, generator.normal(size=(600, 1)) + np.outer(group, [2, -2, 2, -2])
    )
    covariates = pd.DataFrame(
        {"_$a^$<b>": np.array(["$x_1$", "<img src=x onerror=alert(1)>\x1b"])[group]}
    )
    return ift.fit(responses.set_axis(HOSTILE, axis=1), covariates, n_permutations=50)


@pytest.fixture(scope="session")
def awkward():
    """Results and their data: purified booklets with clusters, separated leaves, and no DIF."""
    gappy, tiny = mixed_sample(900, 8, seed=1, gaps=True), mixed_sample(45, 6, seed=3)
    tiny = tiny[0].assign(everyone=1, unseen=np.nan), tiny[1]
    rated = mixed_sample(900, 6, seed=2, gaps=True, n_categories=FORMATS)
    design = {
        "weights": 1 + np.arange(900) % 3,
        "scale": {"q1": (0, 3)},
        "steps": "free",
        "p_adjust": "bh",
    }
    results = {
        "ordered": (ift.screen(*rated, **design, n_permutations=400), rated),
        "purified": (
            ift.screen(*gappy, kind="dif", clusters=np.arange(900) % 30, n_permutations=130),
            gappy,
        ),
        "separated": (ift.fit(*tiny, kind="nudif", n_permutations=0, max_splits=5), tiny),
        "no DIF": (ift.fit(*tiny, max_splits=0), tiny),
    }
    assert results["separated"][0].leaves.query("item.str.startswith('q')")["separated"].any()
    assert len(results["purified"][0].anchors) < 8
    return results
