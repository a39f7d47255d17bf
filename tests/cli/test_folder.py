"""The folder of --out shows one run, and loses nothing of the user's."""

import itertools
import json
import os
import shutil
import signal
from pathlib import Path
from unittest.mock import Mock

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


def on_renames(monkeypatch, action):
    """Call `action` with the number of renames so far and the target, before each of them."""
    replace = Path.replace
    numbers = itertools.count()

    def watched(draft, target):
        action(next(numbers), Path(target))
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", watched)


@pytest.mark.parametrize("n_done", [0, 2, 6])
def test_ctrl_c_among_the_renames_waits_for_the_whole_run(run, out, fresh, monkeypatch, n_done):
    on_renames(
        monkeypatch, lambda number, _: number == n_done and signal.raise_signal(signal.SIGINT)
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("report", SINGLE, "--out", out)[0] == 130
    finally:
        signal.signal(signal.SIGINT, handler)
    assert contents(out) == fresh


@pytest.mark.parametrize("name", ["result.json", "items.csv", "review.xlsx", MANIFEST])
@pytest.mark.parametrize("can_link", [True, False])
def test_a_file_that_is_open_costs_neither_run(run, out, fresh, monkeypatch, name, can_link):
    def as_on_windows(_, target):
        if target == out / name:
            raise PermissionError(13, "Access is denied")

    (out / "tests.csv").write_text("the panel's notes")
    (out.parent / "second name").hardlink_to(out / "leaves.csv")
    before = contents(out)
    on_renames(monkeypatch, as_on_windows)
    if not can_link:
        monkeypatch.setattr(Path, "hardlink_to", Mock(side_effect=OSError("no links here")))
    status, _, errors = run("report", SINGLE, "--out", out)
    assert status == 2
    assert f"{name}: Access is denied. If it is open in Excel" in errors
    assert f"kept in {out}-new." in errors
    assert contents(out) == before
    assert contents(out.with_name("out-new")) == fresh


def test_a_workbook_that_is_open_costs_no_run(run, tmp_path, fresh, monkeypatch):
    def as_on_windows(_, target):
        if target == tmp_path / "panel.xlsx":
            raise PermissionError(13, "Access is denied")

    (tmp_path / "panel.xlsx").write_text("decisions")
    on_renames(monkeypatch, as_on_windows)
    assert run("report", SINGLE, "--out", tmp_path / "panel.xlsx")[0] == 2
    assert (tmp_path / "panel.xlsx").read_text() == "decisions"
    kept = contents(tmp_path / "panel-new")
    assert (kept["panel.xlsx"], kept["result.json"]) == (fresh["review.xlsx"], fresh["result.json"])


def test_an_old_table_that_is_open_goes_with_the_next_run(run, out, fresh, monkeypatch):
    unlink = Path.unlink

    def as_on_windows(path, missing_ok=False):
        if path.name == "flags.csv":
            raise PermissionError(13, "Access is denied")
        unlink(path, missing_ok)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", as_on_windows)
        assert "open, changed or protected: flags.csv" in run("report", SINGLE, "--out", out)[2]
    run("report", SINGLE, "--out", out)
    assert contents(out) == fresh


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("room", [1000, 100_000], ids=["for nothing", "for all but a backup"])
def test_without_room_the_old_run_stays_whole(run, out, fresh, room):
    resource = pytest.importorskip("resource")
    (out / "items.csv").write_text("the panel's notes\n" * 10_000)
    before = contents(out)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        status, _, errors = run("report", SINGLE, "--out", out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert contents(out) == before
    if room == 1000:
        assert "Make room" in errors and "could not be kept" in errors
        assert not out.with_name("out-new").exists()
    else:
        assert contents(out.with_name("out-new")) == fresh
