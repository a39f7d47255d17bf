"""A quick run of the script behind the manual's error rates, so that it cannot rot."""

import sys

import error_rates
import pytest


@pytest.mark.parametrize("name", error_rates.TABLES)
def test_every_table_can_be_measured(name, monkeypatch):
    monkeypatch.setattr(error_rates.review_cases, "N_SEEDS", 1)
    cases = error_rates.TABLES[name]()
    if not cases:
        pytest.skip("The real files are absent.")
    case = cases[-1].with_at_most(1 if name.startswith("review") else 2)
    (rows,) = error_rates.measure([case], jobs=1)
    assert len(rows) > 0
    assert rows.notna().any(axis=None)


def test_the_command_prints_a_table(monkeypatch, capsys):
    arguments = ["--only", "thresholds", "--data-sets", "1", "--jobs", "1"]
    monkeypatch.setattr(sys, "argv", ["error_rates.py", *arguments])
    error_rates.main()
    assert "| 20,000 persons | 1.5 above 0.6 | 1 | 1.000" in capsys.readouterr().out
