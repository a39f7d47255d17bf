"""The folder of --out shows one run, and loses nothing of the user's."""

import json
import os
import shutil

import pytest

from ift_torch.cli import commands
from ift_torch.cli.folder import MANIFEST, publish
from ift_torch.report.manifest import digest_of
from tests.helpers import ROOT

GROUPS = ROOT / "tests/fixtures/groups-format-3.json"
SINGLE = ROOT / "tests/fixtures/result-format-1.json"


def contents(folder):
    """Every file's bytes, and None for every folder."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


@pytest.fixture
def out(run, tmp_path):
    """A folder that holds a screening by group."""
    run("report", GROUPS, "--out", tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def fresh(run, tmp_path):
    """What the second run writes into an empty folder."""
    run("report", SINGLE, "--out", tmp_path / "fresh")
    return contents(tmp_path / "fresh")


def test_nothing_of_the_first_run_stays(run, out, fresh):
    assert {"groups", "flags.csv", "impact.csv"} <= contents(out).keys() - fresh.keys()
    status, _, errors = run("report", SINGLE, "--out", out)
    assert status == 0
    assert "warning" not in errors
    assert contents(out) == fresh


def test_a_comparison_and_a_result_replace_each_other(run, out, fresh, sample, tmp_path):
    sample[1].join(sample[0]).to_csv(tmp_path / "quiz.csv", index=False)
    options = ("--items", "q1:q4", "--covariates", "gender", "--n-permutations", 50)
    assert run("compare", tmp_path / "quiz.csv", *options, "--out", out)[0] == 0
    assert set(contents(out)) == {MANIFEST, "comparison.csv", "report.html", "result.json"}
    run("report", SINGLE, "--out", out)
    assert contents(out) == fresh


def test_a_file_of_any_name_and_kind_is_cleared_away(tmp_path):
    publish(tmp_path, {"a.xlsx": b"\x00\xff", "b.csv": "b"})
    publish(tmp_path, {"b.csv": "c"})
    assert set(contents(tmp_path)) == {MANIFEST, "b.csv"}


def test_own_edited_and_protected_files_stay(run, out, fresh):
    own = dict.fromkeys(["calibration.csv", "groups/notes.html", "flags.csv"], b"mine")
    for name, content in own.items():
        (out / name).write_bytes(content)
    (out / "agreement.csv").chmod(0o444)
    protected = {"agreement.csv": (out / "agreement.csv").read_bytes()}
    errors = run("report", SINGLE, "--out", out)[2]
    assert contents(out) == fresh | own | protected | {"groups": None}
    assert "changed or protected: flags.csv, agreement.csv." in errors


def test_a_file_in_the_way_is_kept_each_time(run, out, fresh):
    for store in ("superseded", "superseded-2"):
        (out / "items.csv").write_text(f"for {store}")
        assert f"{out / store}: items.csv." in run("report", SINGLE, "--out", out)[2]
    assert (out / "superseded/items.csv").read_text() == "for superseded"
    assert (out / "superseded-2/items.csv").read_text() == "for superseded-2"
    assert (out / "items.csv").read_bytes() == fresh["items.csv"]


@pytest.mark.parametrize("manifest", [None, "{", "[]", '{"sha256": 1}'])
def test_a_run_without_a_manifest_is_moved_aside(run, out, fresh, manifest):
    (out / MANIFEST).unlink()
    first = contents(out)
    if manifest:
        (out / MANIFEST).write_text(manifest)
    run("report", SINGLE, "--out", out)
    assert contents(out / "superseded") == first
    shutil.rmtree(out / "superseded")
    assert contents(out) == fresh


def test_without_a_manifest_own_and_edited_files_stay(run, out):
    (out / MANIFEST).unlink()
    (out / "calibration.csv").write_text("item,a,b\n")
    os.utime(out / "calibration.csv", (0, 0))
    later = (out / "result.json").stat().st_mtime + 60
    os.utime(out / "flags.csv", (later, later))
    errors = run("report", SINGLE, "--out", out)[2]
    assert (out / "calibration.csv").read_text() == "item,a,b\n"
    assert (out / "flags.csv").exists()
    assert "changed or protected: flags.csv." in errors


def test_nothing_outside_the_folder_is_removed(run, out, tmp_path):
    outside = tmp_path / "outside.txt"
    outside.write_text("mine")
    listed = dict.fromkeys(["../outside.txt", str(outside)], digest_of("mine"))
    (out / MANIFEST).write_text(json.dumps({"sha256": listed}))
    assert run("report", SINGLE, "--out", out)[0] == 0
    assert outside.exists()


def test_a_refused_run_removes_nothing(run, out):
    (out / "items.csv").chmod(0o444)
    before = contents(out)
    status, _, errors = run("report", SINGLE, "--out", out)
    assert status == 2
    assert "items.csv: it is read-only" in errors
    assert contents(out) == before


@pytest.mark.parametrize("obstacle", ["flags.csv/file", "groups"])
def test_an_obstacle_is_found_before_the_file_is_read(run, tmp_path, monkeypatch, obstacle):
    (tmp_path / obstacle).parent.mkdir(exist_ok=True)
    (tmp_path / obstacle).touch()
    monkeypatch.setattr(commands, "read_inputs", pytest.fail)
    status, _, errors = run("screen", "a.csv", "--covariates", "x", "--by", "y", "--out", tmp_path)
    assert status == 2
    assert "Cannot write" in errors
