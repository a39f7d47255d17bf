import csv
import io
import json
import os
from dataclasses import fields, is_dataclass, replace
from typing import get_args

import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import Message, Remedy
from ift_torch.model.record import Record
from ift_torch.report.tables.csv_files import csv_text
from ift_torch.report.writing import write_all
from ift_torch.storage.documents import FORMAT_VERSION
from ift_torch.storage.migrations import from_format_3
from tests.helpers import ROOT, assert_same_result, mixed_sample


def shape_of(kind):
    if is_dataclass(kind):
        return {field.name: shape_of(field.type) for field in fields(kind)}
    return [shape_of(part) for part in get_args(kind)] or getattr(kind, "__name__", "...")


@pytest.mark.parametrize("case", ["purified", "separated", "no DIF", "ordered"])
def test_a_loaded_result_behaves_like_the_original(awkward, case, tmp_path):
    result, (responses, covariates) = awkward[case]
    result.save(tmp_path / "result.json")
    content = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert [len(content[table]) for table in ("tests", "leaves", "items")] == [
        len(result.tests),
        len(result.leaves),
        len(result.items),
    ]
    loaded, scores = ift.load(tmp_path / "result.json"), result.matching_scores(responses)
    assert_same_result(loaded, result, 0)
    assert loaded.matching_scores(responses).equals(scores)
    assert loaded.predict(covariates, scores).equals(result.predict(covariates, scores))
    assert str(loaded) == str(result)
    for name, each in (("a", loaded), ("b", result)):
        each.to_html(tmp_path / name)
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


def test_nothing_about_one_person_is_kept(awkward):
    sizes = [
        len(ift.fit(*mixed_sample(n, 8, seed=0), n_permutations=0, max_splits=1).to_json())
        for n in (1000, 50_000)
    ]
    assert sizes[1] < 1.3 * sizes[0]
    for result, _ in awkward.values():
        groups = [
            group
            for item in json.loads(result.to_json())["model"]["items"]
            for group in item["subgroups"]
        ]
        assert min(band[1] for group in groups for band in group["bands"]) >= 10
        assert all(sum(band[1] for band in group["bands"]) in (0, group["n"]) for group in groups)


def test_the_stored_model_has_the_shape_of_its_format():
    """If this fails, a field or an option has changed. Raise the version, and add a migration."""
    stored = json.loads((ROOT / f"tests/fixtures/schema-format-{FORMAT_VERSION}.json").read_text())
    assert shape_of(Record) == stored


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_a_released_format_still_opens(version):
    """These files are kept for good, and are never regenerated."""
    folder, name = ROOT / "tests/fixtures", f"result-format-{version}.json"
    result, stored = ift.load(folder / name), json.loads((folder / name).read_text())
    for table in stored.keys() & {"tests", "leaves", "effects", "impact", "calibration"}:
        rows = getattr(result, table).astype(object).where(pd.notna, None)
        assert rows[list(stored[table][0])].to_dict("records") == stored[table]
    persons = pd.read_csv(folder / f"persons-format-{version}.csv")
    scores = result.matching_scores(persons)
    assert scores["q1"].to_numpy() == pytest.approx(persons["score"])
    assert result.predict(persons, scores)["q1"].to_numpy() == pytest.approx(persons["expected"])
    assert "jackknife over 12 zones" in " ".join(str(result).split())
    assert list(ift.GroupResults.load(folder / f"groups-format-{version}.json").results) == [
        "north",
        "south",
    ]


@pytest.mark.parametrize(("version", "call"), [(4, "Screening"), (5, "Review")])
def test_a_saved_result_knows_its_call_its_verdicts_and_its_rivals(version, call):
    result = ift.load(ROOT / f"tests/fixtures/result-format-{version}.json")
    assert str(result).startswith(call)
    assert (result.items["verdict"] != "none").tolist() == result.items["dif"].tolist()
    assert result.splits["rivals"].notna().all() == (version == 5)


def test_format_2_reports_and_says_what_it_lacks(run, tmp_path):
    path = ROOT / "tests/fixtures/result-format-2.json"
    assert run("report", path, "--out", tmp_path)[0] == 0
    assert (
        "It lacks shrunken effects, the ranges of thresholds and the impact"
        in (tmp_path / "report.html").read_text()
    )
    assert not (tmp_path / "impact.csv").exists()
    result = ift.load(path)
    assert ift.load(tmp_path / "result.json") == result
    assert result.effects["shrunken_effect"].isna().all()
    with pytest.warns(ift.IftWarning, match="lacks"):
        assert result.impact.empty
    for call in (
        lambda: result.plot_impact("gender"),
        lambda: result.score_shifts({"gender": ["male"]}, 3),
    ):
        with pytest.raises(ift.InputError, match="run it again"):
            call()
    assert (
        run("report", path.with_name("groups-format-2.json"), "--out", tmp_path / "groups")[0] == 0
    )


def test_format_1_reports_and_says_what_it_lacks(run, tmp_path):
    path = ROOT / "tests/fixtures/result-format-1.json"
    assert run("report", path, "--out", tmp_path)[0] == 0
    assert "It lacks the effects of unflagged items" in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "effects.csv").exists()
    result = ift.load(path)
    assert ift.load(tmp_path / "result.json") == result
    assert (result.items["n_categories"] == 2).all()
    with pytest.warns(ift.IftWarning, match="lacks"):
        assert result.effects.empty
    with pytest.raises(ift.InputError, match="run it again"):
        result.plot_effects("gender")
    assert (
        run("report", path.with_name("groups-format-1.json"), "--out", tmp_path / "groups")[0] == 0
    )


def test_format_1_still_opens():
    """These files are kept for good, and are never regenerated."""
    folder = ROOT / "tests/fixtures"
    result, stored = (
        ift.load(folder / "result-format-1.json"),
        json.loads((folder / "result-format-1.json").read_text()),
    )
    for table in ("tests", "leaves"):
        rows = getattr(result, table).astype(object).where(pd.notna, None)
        assert rows[list(stored[table][0])].to_dict("records") == stored[table]
    persons = pd.read_csv(folder / "persons-format-1.csv")
    scores = result.matching_scores(persons)
    assert scores["q1"].to_numpy() == pytest.approx(persons["score"])
    assert result.predict(persons, scores)["q1"].to_numpy() == pytest.approx(persons["probability"])
    assert list(ift.GroupResults.load(folder / "groups-format-1.json").results) == [
        "north",
        "south",
    ]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:900], "not valid JSON"),
        (lambda text: "[1]", "no valid format_version"),
        (lambda text: text.replace('"format_version": ', '"format_version": 1'), "newer.*Upgrade"),
        (lambda text: text.replace('"leaves"', '"leafs"'), "lacks its 'leaves'"),
        (lambda text: text.replace('"value": -', '"value": ', 1), "checksum"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(result, tmp_path, damage, message):
    (tmp_path / "a.json").write_text(damage(result.to_json()))
    with pytest.raises(ift.InputError, match=message):
        ift.load(tmp_path / "a.json")


def test_a_file_survives_other_json_tools(result, tmp_path):
    content = json.loads(
        result.to_json(),
        parse_float=lambda text: int(float(text)) if float(text).is_integer() else float(text),
    )
    (tmp_path / "a.json").write_text(json.dumps(content, sort_keys=True), encoding="utf-16")
    assert ift.load(tmp_path / "a.json") == result


def test_a_failed_write_leaves_earlier_files_whole(tmp_path, monkeypatch):
    files = dict.fromkeys([tmp_path / "a", tmp_path / "b"], "old")
    write_all(files)
    outcomes = iter([None, OSError(28, "No space left on device")])

    def sync(descriptor):
        if error := next(outcomes):
            raise error

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(ift.InputError, match="No space left"):
        write_all(dict.fromkeys(files, "new"))
    assert {path: path.read_text() for path in tmp_path.iterdir()} == files


def test_a_spreadsheet_runs_no_formula():
    text = csv_text(
        pd.DataFrame({"=a": ["=SUM(A1)", "+1", "@x", "plain"], "b": [-1.5, 2, None, 0]})
    )
    rows = list(csv.reader(io.StringIO(text.removeprefix("\ufeff"))))
    assert rows == [
        ["'=a", "b"],
        ["'=SUM(A1)", "-1.5"],
        ["'+1", "2.0"],
        ["'@x", ""],
        ["plain", "0.0"],
    ]


def test_a_saved_warning_keeps_its_kind_its_items_and_its_remedies(result, tmp_path):
    remedies = Remedy("scale", {"q1": (1, 5)}), Remedy("recode", {1: 1, 2: 0}), Remedy("key")
    warning = Message("Use ", *remedies, kind="codes", items=["q1", 7])
    without_literal = Message("Use ", Remedy("missing_codes", [float("inf")]))
    record = replace(result._record, warnings=(warning, without_literal, "Plain."))
    ift.Result(record).save(tmp_path / "a.json")
    loaded = ift.load(tmp_path / "a.json").warnings
    assert loaded == record.warnings
    assert (loaded[0].kind, loaded[0].items, loaded[0].remedies) == ("codes", ("q1", 7), remedies)


def test_the_note_on_score_gaps_of_format_3_gets_its_kind():
    model = json.loads((ROOT / "tests/fixtures/result-format-3.json").read_text())["model"]
    gap = "The sides of some flagged splits differ in the matching score, by up to: 0.7 SD (sex)."
    notes = from_format_3(model | {"notes": [gap, "Another."]})["notes"]
    assert [note["kind"] for note in notes] == ["score_gap", ""]
