"""Files written whole or not at all, under names and with cells that user text cannot abuse.

A file is first written as a draft beside its place, and then renamed, so that an interruption
never leaves half of it. But a rename puts a new file in the place of the old one. Where that would
lose something, such as a second name of the file or its owner, the file is written in place.
"""

import hashlib
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

import pandas as pd

from ift_torch.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take a CSV file for UTF-8.
ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH

Content = str | bytes


def write_file(path: str | PathLike[str], content: Content) -> None:
    """Write one file, as `write_all` does."""
    write_all({expanded(path): content})


def expanded(path: str | PathLike[str]) -> Path:
    """A leading ~ is the home folder. `Path.expanduser` would fail on a name such as ~draft."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def write_all(files: Mapping[Path, Content]) -> None:
    """Write the files, and make their folders. Links are followed, and permissions are kept.

    All drafts are written before any file is replaced, so that a full disk or a path that cannot
    be written leaves the earlier files as they were.

    Raises:
        InputError: If one of the paths cannot be written.
    """
    for path in files:
        check_writable(path)
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            with _refusing(path):
                if _can_be_replaced(path):
                    drafts[path] = _target(path).with_name(f".{secrets.token_hex(8)}.tmp")
                    _write_draft(drafts[path], _target(path), encoded(content))
        # Writing in place is the likelier to fail, so it comes before any rename.
        for path, content in files.items():
            if path not in drafts:
                with _refusing(path):
                    _write_in_place(path, encoded(content))
        for path, draft in drafts.items():
            with _refusing(path):
                draft.replace(_target(path))
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def check_writable(path: Path) -> None:
    """Raise an `InputError` if a folder or a read-only file is in the way. Nothing is written."""
    with _refusing(path):
        if _descriptor(path) is not None:
            return
        try:
            status = path.stat()
        except FileNotFoundError:
            return
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"Cannot write {path}: it is a folder. Move it, or choose another name.")
    if is_read_only(path):
        raise InputError(
            f"Cannot write {path}: it is read-only. Allow writing to it, or choose another place."
        )


def is_read_only(path: Path) -> bool:
    """An administrator may write to any file, but one that is marked read-only is respected."""
    return not (path.stat().st_mode & ANY_WRITE_PERMISSION and os.access(path, os.W_OK))


def writable_folder(folder: str | PathLike[str]) -> Path:
    """Make the folder and try it, so that no long run ends in a refusal."""
    path = expanded(folder)
    try:
        _target(path).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            return path
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot write to the folder {path}: {_cause(error)}. Choose another folder."
        ) from None


def encoded(content: Content) -> bytes:
    """Text as UTF-8. A character that has no such form becomes a question mark."""
    return content.encode(errors="replace") if isinstance(content, str) else content


def file_name(label: object) -> str:
    """Safe on any system, and distinct for distinct labels even where file names ignore case."""
    readable = re.sub("[^A-Za-z0-9]+", "_", str(label)).strip("_")[:40]
    digest = hashlib.sha256(encoded(str(label))).hexdigest()[:10]
    return f"{readable or 'group'}-{digest}"


def csv_text(table: pd.DataFrame) -> str:
    """A table for spreadsheets: marked as UTF-8, with no text that they would run as a formula."""
    safe = table.astype(object).map(_never_a_formula).rename(columns=_never_a_formula)
    return BYTE_ORDER_MARK + safe.to_csv(index=False, lineterminator="\n")


def _never_a_formula(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{cell}"
    return cell


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turn the system's errors into an `InputError` that names the path."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {_cause(error)}. Choose another place.") from None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _target(path: Path) -> Path:
    """Where the path's links lead, whether or not a file is there yet."""
    return Path(os.path.realpath(path))


def _descriptor(path: Path) -> int | None:
    """The number of the open stream that a path such as /dev/stdout or /dev/fd/3 stands for."""
    streams = _target(Path("/dev/fd"))
    visited = set()
    while path not in visited:
        visited.add(path)
        folder = _target(path.parent)
        if folder == streams and path.name.isdecimal():
            return int(path.name)
        if path.is_symlink():
            path = folder / path.readlink()
    return None


def _can_be_replaced(path: Path) -> bool:
    """Whether a renamed draft would differ from the present file in nothing but its content."""
    if _descriptor(path) is not None:
        return False
    if not path.exists():
        return True
    status = path.stat()
    if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
        return False
    if sys.platform != "win32":
        is_our_group = status.st_gid in (os.getegid(), *os.getgroups())
        if status.st_uid != os.geteuid() or not is_our_group:
            return False
    return os.access(_target(path).parent, os.W_OK)


def _write_draft(draft: Path, target: Path, content: bytes) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    is_replacement = target.exists()
    # The draft of a private file must be private from its first moment.
    draft.touch(0o600 if is_replacement else 0o666, exist_ok=False)
    with draft.open("wb") as file:
        if is_replacement:
            _copy_permissions(target, draft)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_permissions(target: Path, draft: Path) -> None:
    # Some disks, such as USB sticks, keep no permissions and refuse to set them.
    with suppress(OSError):
        if sys.platform != "win32":
            os.chown(draft, -1, target.stat().st_gid)
    with suppress(OSError):
        shutil.copystat(target, draft)


def _write_in_place(path: Path, content: bytes) -> None:
    descriptor = _descriptor(path)
    if descriptor is None:
        path.write_bytes(content)
        return
    # The stream may lead to a log file, which opening it again by name would empty.
    sys.stdout.flush()
    with open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)
