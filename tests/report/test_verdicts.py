"""The verdict, in the table of every result and at the head of a review."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.model.record import Shrunken
from ift_torch.report.text import formats
from tests.report.test_columns import as_numbers, assert_columns, inputs, tables_of  # noqa: F401

# By flagged item. They lie on both sides of each limit.
CHANCES = {"q1": 0.2499, "q3": 0.75, "q9": None, "q11": 0.7499}
VERDICTS = {"q3": "likely", "q11": "possible", "q9": "possible", "q1": "doubtful"}


def with_chances(result, chances):
    record = result._record

    def changed(split):
        chance = chances.get(record.items[split.item].name)
        return replace(split, shrunken=None if chance is None else Shrunken(1.2, chance))

    return ift.Result(replace(record, tried_splits=tuple(map(changed, record.tried_splits))))


@pytest.fixture(scope="module")
def reviewed(inputs):  # noqa: F811
    responses, covariates = inputs
    with pytest.warns(ift.IftWarning, match="Not testable"):
        result = ift.review(responses.assign(easy=1), covariates, max_depth=1, kind="udif")
    assert result.dif_items == list(CHANCES)
    return with_chances(result, CHANCES)


def test_the_chance_decides(reviewed):
    expected = dict.fromkeys(reviewed.items.index, "none") | VERDICTS | {"easy": "not tested"}
    assert reviewed.items["verdict"].to_dict() == expected
    assert with_chances(reviewed, {"q1": 0.25}).items.at["q1", "verdict"] == "possible"


@pytest.mark.parametrize("options", [{"max_splits": 0}, {"max_splits": 2, "n_permutations": 0}])
def test_without_tests_there_is_no_verdict(sample, options):
    assert set(ift.fit(*sample, **options).items["verdict"]) == {"not tested"}


@pytest.mark.parametrize(
    ("chance", "shown"), [(0.2499, "24%"), (0.25, "25%"), (0.7499, "74%"), (0.75, "75%")]
)
def test_a_chance_is_not_rounded_into_another_verdict(chance, shown):
    assert formats.chance(chance) == shown


def test_it_leads_the_summary_which_has_no_grade(reviewed):
    text = str(reviewed)
    assert text.splitlines()[3:5] == [
        "Of 14 items tested, DIF is likely in 1 (q3), and possible in 2 (q11 and q9).",
        "DIF is doubtful in 1 flagged item, where it is probably small or absent: q1.",
    ]
    assert re.findall(r"^  (q\d+) +(\w+)", text, re.MULTILINE) == list(VERDICTS.items())
    assert "grade" not in text.lower()
    assert "grade" not in reviewed._repr_html_().lower()


def test_only_doubtful_flags_are_no_finding(reviewed):
    text = str(with_chances(reviewed, dict.fromkeys(CHANCES, 0.1)))
    assert "No DIF that matters was found in 14 items tested.\nDIF is doubtful in 4" in text


def test_it_leads_the_page_and_the_grade_is_in_the_table_of_all_items(reviewed, tmp_path):
    tables = tables_of(reviewed, tmp_path)
    splits = reviewed.splits.set_index("item").loc[list(VERDICTS)]
    expected = {
        "Item": list(VERDICTS),
        "Verdict": VERDICTS.values(),
        "Harder for": splits["harder_for"].str.replace(r" in \{(.*)\}", r" = \1", regex=True),
        "Shrunken effect": [1.2, 1.2, round(splits.at["q9", "effect"], 1), 1.2],
        "Chance": [75.0, 74.0, np.nan, 24.0],
    }
    assert_columns(as_numbers(tables["flagged"], "Chance"), expected)
    by_item = tables["all"].groupby("Item", sort=False).first()
    assert by_item["Verdict"].to_dict() == reviewed.items["verdict"].to_dict()
    assert by_item.at["q3", "Grade"] == reviewed.items.at["q3", "grade"]


def test_it_leads_the_workbook(reviewed, tmp_path):
    reviewed.to_excel(tmp_path / "a.xlsx")
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None, index_col=None)
    flags = sheets["Flags"]
    assert list(flags.columns[:3]) == ["Order", "Item", "Verdict"]
    assert list(zip(flags["Item"], flags["Verdict"], strict=True)) == list(VERDICTS.items())
    assert flags.columns.get_loc("Grade") > flags.columns.get_loc("Reviewer")
    assert flags["Grade"].tolist() == reviewed.items.loc[flags["Item"], "grade"].tolist()
    assert sheets["All items"]["Verdict"].tolist() == reviewed.items["verdict"].tolist()


def test_groups_count_each_item_with_its_strongest_verdict(reviewed, tmp_path):
    other = with_chances(reviewed, {"q1": 0.1, "q3": 0.1, "q9": 0.1, "q11": 0.9})
    groups = ift.GroupResults({"a": reviewed, "b": other}, {})
    text = " ".join(str(groups).split())
    assert "DIF is likely in 2 (q11 and q3), and possible in 1 (q9)." in text
    assert "q11 possible likely q3 likely doubtful q9 possible doubtful q1 doubtful" in text
    counts = tables_of(groups, tmp_path)["groups"]
    assert counts[["Likely", "Possible", "Doubtful"]].astype(int).to_numpy().tolist() == [
        [1, 2, 1],
        [1, 0, 3],
    ]
