import json

import pandas as pd
import pytest


@pytest.fixture
def fit(run, tmp_path, monkeypatch):
    """Run a command in a folder of its own, and give its tests as a table, and its remarks."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, covariates="gender,age", status=0):
        outcome = run(
            "fit",
            *arguments,
            "--covariates",
            covariates,
            "--n-permutations",
            0,
            "--max-splits",
            3,
            "--json",
        )
        assert outcome[0] == status, outcome[2]
        return (None if status else pd.DataFrame(json.loads(outcome[1])["tests"])), outcome[2]

    return call
