"""The workbook for a review panel."""

import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import ROOT
from tests.results import HOSTILE


@pytest.fixture
def path(tmp_path):
    return tmp_path / "review.xlsx"


def test_the_flags_come_in_the_order_to_review_them_with_room_for_a_decision(result, path):
    result.to_excel(path)
    sheets = pd.read_excel(path, sheet_name=None)
    assert list(sheets) == ["Flags", "All items", "About", "Verdict"]
    flags = sheets["Flags"].set_index("Item")
    expected = result.items[result.items["dif"]].sort_values("chance_moderate", ascending=False)
    assert set(flags.index) == set(expected.index)
    chances = flags["Chance of moderate or large DIF"]
    assert chances.tolist() == pytest.approx(expected["chance_moderate"].tolist(), abs=1e-6)
    assert flags.loc["q1", "Harder for"] == "gender = male"
    assert flags.loc["q1", "Compared with"] == '"female"'
    assert flags[["Decision", "Reason", "Reviewer"]].isna().all(axis=None)
    assert sheets["All items"]["Item"].tolist() == result.items.index.tolist()
    assert sheets["About"].set_index("Topic").loc["Setting: n_permutations", "Text"] == "300"

    sheet = openpyxl.load_workbook(path)["Flags"]
    assert sheet.freeze_panes == "C2"
    assert sheet.auto_filter.ref == sheet.dimensions


def test_it_opens_on_the_verdict_with_a_line_for_each_flag(result, path):
    result.to_excel(path)
    book = openpyxl.load_workbook(path)
    assert [sheet.title for sheet in book if sheet.sheet_view.tabSelected] == ["Verdict"]
    rows = {topic: rest for topic, *rest in book.active.values}
    assert rows["Verdict"][0].startswith(str(result).splitlines()[3])
    assert "Does it change the result?" in rows
    for item, flag in result.items.query("dif").iterrows():
        assert rows[item][1] == pytest.approx(flag["shrunken_effect"])
    assert rows["q1"][0].endswith("Harder for gender = male.")


def test_beside_an_adjusted_p_value_the_plain_one_is_hidden(result, awkward, path):
    for each, expected in ((result, []), (awkward["ordered"][0], ["p"])):
        each.to_excel(path)
        sheet = openpyxl.load_workbook(path)["Flags"]
        widths = sheet.column_dimensions
        assert [cell.value for cell in sheet[1] if widths[cell.column_letter].hidden] == expected


def test_text_never_becomes_a_formula(hostile, path):
    hostile.to_excel(path)
    book = openpyxl.load_workbook(path)
    assert {cell.value for cell in book["Flags"]["B"][1:]} == set(HOSTILE)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    with zipfile.ZipFile(path) as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


def test_the_flags_of_an_item_in_several_groups_stand_together(sample, path):
    groups = ift.screen_groups(*sample, np.repeat(["=a", "b"], 300), n_permutations=100)
    groups.to_excel(path)
    flags = pd.read_excel(path)
    assert len(flags) == groups.items["dif"].sum()
    assert flags["Groups that flag it"].is_monotonic_decreasing
    assert f"group: {flags['Item'][0]}" in " ".join(str(groups).split())
    assert flags["Item"][0] == flags["Item"][1]
    assert set(flags["Group"]) == {"=a", "b"}


def test_awkward_and_earlier_results_have_a_workbook(awkward, path):
    results = [result for result, _ in awkward.values()]
    results += [ift.load(ROOT / f"tests/fixtures/result-format-{n}.json") for n in (1, 2, 3)]
    for result in results:
        result.to_excel(path)
        assert sorted(pd.read_excel(path)["Item"]) == sorted(result.dif_items)
    ift.GroupResults({}, {"a": "It failed."}).to_excel(path)
    assert "a: It failed." in pd.read_excel(path, "Verdict")["Finding"].tolist()


def test_without_the_extra_only_the_workbook_is_missing(result, run, path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ift.InputError, match=r"ift-torch\[excel\]"):
        result.to_excel(path)
    assert run("report", ROOT / "tests/fixtures/result-format-3.json", "--out", path.parent)[0] == 0
    assert (path.parent / "report.html").exists()
    assert not path.exists()
