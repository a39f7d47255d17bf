"""A file that is written again is still the same file to its user."""

import os
import stat
import sys

import pytest

import ift_torch as ift
from ift_torch.report.writing import writable_folder, write_all, write_file

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.json"
    path.write_text("the old text")
    return path


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_file_keeps_its_permissions_and_gets_a_new_date(old, mode):
    old.chmod(mode)
    os.utime(old, (0, 0))
    write_file(old, "new")
    assert old.read_text() == "new"
    assert stat.S_IMODE(old.stat().st_mode) == mode
    assert old.stat().st_mtime > 0


def test_a_new_file_has_the_usual_permissions(old, tmp_path):
    write_file(tmp_path / "a/new.json", "new")
    assert (tmp_path / "a/new.json").stat().st_mode == old.stat().st_mode


def test_a_file_keeps_its_owner(old):
    if os.geteuid() != 0:
        pytest.skip("only an administrator can give a file away")
    os.chown(old, 1234, 1234)
    write_file(old, "new")
    assert old.read_text() == "new"
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 1234)


@pytest.mark.parametrize("target", ["old.json", "not/yet.json"])
def test_a_symbolic_link_is_followed(old, tmp_path, target):
    link = tmp_path / "link"
    link.symlink_to(target)
    write_file(link, "new")
    assert link.is_symlink()
    assert (tmp_path / target).read_text() == "new"


def test_a_link_to_a_folder_that_is_not_there_yet_is_followed(tmp_path):
    (tmp_path / "link").symlink_to("results")
    writable_folder(tmp_path / "link")
    assert (tmp_path / "results").is_dir()


def test_both_names_of_a_hard_link_get_the_new_text(old, tmp_path):
    (tmp_path / "twin").hardlink_to(old)
    write_file(old, "new")
    assert (tmp_path / "twin").read_text() == "new"


def test_standard_output_is_added_to(capfd):
    os.write(1, b"before ")
    write_file("/dev/stdout", "new")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before new after"


def test_a_named_pipe_stays_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, "new")
        assert reader.read() == b"new"
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("folder", "it is a folder"),
        ("protected", "it is read-only"),
        ("old.json/inside", "Not a directory"),
        ("loop", "symbolic links"),
        ("x" * 300, "too long"),
        ("a\0b", "null"),
    ],
    ids=["folder", "read-only", "beneath a file", "loop", "long name", "impossible name"],
)
def test_a_path_that_cannot_be_written_is_refused_and_nothing_changes(old, tmp_path, name, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "protected").touch(0o444)
    (tmp_path / "loop").symlink_to("loop")
    before = set(tmp_path.iterdir())
    with pytest.raises(ift.InputError, match=cause):
        write_all({old: "new", tmp_path / name: "new"})
    assert old.read_text() == "the old text"
    assert set(tmp_path.iterdir()) == before
