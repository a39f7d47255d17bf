"""Files written whole or not at all, and under names that user text cannot abuse.

A file is first written as a draft beside its place, and then renamed, so that an interruption
never leaves half of it. But a rename puts a new file in the place of the old one. Where that would
lose something, such as a second name of the file or its owner, the file is written in place.
"""

import errno
import hashlib
import os
import re
import secrets
import shutil
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path

from ift_torch.errors import InputError

ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

Content = str | bytes


def write_file(path: str | PathLike[str], content: Content) -> None:
    """Write one file, as `write_all` does."""
    write_all({expanded(path): content})


def expanded(path: str | PathLike[str]) -> Path:
    """A leading ~ is the home folder. `Path.expanduser` would fail on a name such as ~draft."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def write_all(files: Mapping[Path, Content]) -> None:
    """Write the files, and make their folders. Links are followed, and permissions are kept.

    Either all the files are written, or all earlier ones stay as they were. So every draft is
    written before any file is replaced, and if one cannot be replaced, the others are put back.

    Raises:
        InputError: If one of the paths cannot be written.
    """
    for path in files:
        check_writable(path)
    with ExitStack() as in_any_case, ExitStack() as on_failure:
        drafts = {}
        for path, content in files.items():
            with _refusing(path):
                if _can_be_replaced(path):
                    _make_folders(_target(path).parent, on_failure)
                    drafts[path] = _temporary_name(path, on_failure)
                    _write_draft(drafts[path], _target(path), encoded(content))
                elif not _is_plain_file(path):
                    _write_to_stream(path, encoded(content))
        with uninterrupted(), ExitStack() as undo:
            for path, content in files.items():
                with _refusing(path):
                    if path in drafts:
                        _replace(path, drafts[path], _temporary_name(path, in_any_case), undo)
                    elif _is_plain_file(path):
                        undo.callback(_quietly, path.write_bytes, path.read_bytes())
                        path.write_bytes(encoded(content))
            undo.pop_all()
            on_failure.pop_all()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C, or a request to end the program, takes effect only after this block."""
    if threading.current_thread() is not threading.main_thread():
        # No other thread is ever interrupted, nor may it set a handler.
        yield
        return
    received: list[int] = []
    # A handler of None was set outside Python, and could not be put back.
    numbers = [
        each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) is not None
    ]
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _replace(path: Path, draft: Path, backup: Path, undo: ExitStack) -> None:
    target = _target(path)
    if target.exists():
        try:
            backup.hardlink_to(target)  # This takes no room on the disk.
        except OSError:
            shutil.copy2(target, backup)
        undo.callback(_quietly, backup.replace, target)
    else:
        undo.callback(_quietly, target.unlink)
    draft.replace(target)


def _temporary_name(path: Path, clean_up: ExitStack) -> Path:
    name = _target(path).with_name(f".{secrets.token_hex(8)}.tmp")
    clean_up.callback(_quietly, name.unlink)
    return name


def _make_folders(folder: Path, clean_up: ExitStack) -> None:
    for each in (*reversed(folder.parents), folder):
        if not each.exists():
            each.mkdir(exist_ok=True)
            clean_up.callback(_quietly, each.rmdir)


def _quietly(action: Callable[..., object], *arguments: object) -> None:
    """A failure to tidy up must not hide the error that made it necessary."""
    with suppress(OSError):
        action(*arguments)


def check_writable(path: Path) -> None:
    """Raise an `InputError` if a folder, or a read-only or locked file, is in the way."""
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
    if stat.S_ISREG(status.st_mode):
        # On Windows, this fails for a file that is open in Excel.
        with _refusing(path):
            os.close(os.open(path, os.O_WRONLY))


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


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turn the system's errors into an `InputError` that names the path."""
    try:
        yield
    except (OSError, ValueError) as error:
        remedy = "Choose another place."
        if isinstance(error, PermissionError) and os.path.isfile(path):  # noqa: PTH113
            remedy = "If it is open in Excel or another program, close it."
        elif getattr(error, "errno", None) in NO_ROOM:
            remedy = "Make room on that disk, or choose another."
        raise InputError(f"Cannot write {path}: {_cause(error)}. {remedy}") from None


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


def _is_plain_file(path: Path) -> bool:
    """Only in such a file can what was written be taken back."""
    return _descriptor(path) is None and path.is_file()


def _write_to_stream(path: Path, content: bytes) -> None:
    descriptor = _descriptor(path)
    if descriptor is None:
        path.write_bytes(content)
        return
    # The stream may lead to a log file, which opening it again by name would empty.
    sys.stdout.flush()
    with open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)
