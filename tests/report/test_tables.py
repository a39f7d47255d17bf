"""The manual gives the meaning of every column."""

import re

import pytest

import ift_torch as ift
from ift_torch.report.tables import result_tables
from ift_torch.report.text import agreement
from tests.helpers import ROOT

SECTIONS = {
    "`items`": result_tables.ITEMS,
    "`tests` and `splits`": result_tables.TESTS,
    "`effects`": result_tables.EFFECTS,
    "`leaves`": result_tables.LEAVES,
    "`impact`": result_tables.IMPACT,
    "`calibration`": result_tables.CALIBRATION,
    "The tables of several groups": agreement.AGREEMENT,
    "The table of `ift.scan`": result_tables.SCAN,
}


def explained(heading, page="results.md"):
    """The names in the first column of the table under a heading of a page in docs/."""
    text = (ROOT / "docs" / page).read_text()
    section = text.split(f"# {heading}\n")[1].split("\n#")[0]
    first_cells = re.findall(r"^\| (.*?) \|", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(first_cells)))


@pytest.mark.parametrize("heading", SECTIONS)
def test_every_column_of_a_result_is_explained(heading):
    assert explained(heading) == set(SECTIONS[heading])


def test_the_source_and_the_logistic_table_are_explained(sample, result):
    assert explained("Where a result came from") == set(result.source)
    by_covariate = ift.logistic_dif(*sample, by_covariate=True).set_index(["item", "variable"])
    columns = {*ift.logistic_dif(*sample), *by_covariate}
    assert explained("Logistic regression tests", "contrasts.md") == columns
