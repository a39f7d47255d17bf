"""The folder of `--out`. It shows one run only, and yet no file of the user's is lost from it."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from os.path import lexists
from pathlib import Path

from ift_torch.errors import InputError, listing, warn
from ift_torch.report.manifest import Manifest, digest_of, digest_of_file
from ift_torch.report.tables.csv_files import BYTE_ORDER_MARK
from ift_torch.report.writing import (
    Content,
    check_writable,
    is_read_only,
    uninterrupted,
    writable_folder,
    write_all,
)

MANIFEST = ".ift-torch.json"
SUPERSEDED = "superseded"

# Releases up to 0.3.0 wrote no manifest, so their files are known by name and by how they begin.
# Later kinds of file need no entry here.
EARLY_TABLES = {
    "tests.csv": "item,component,node,n,variable,",
    "splits.csv": "item,component,node,n,variable,",
    "leaves.csv": "item,component,rule,n,estimate,",
    "items.csv": "item,dif,testable,type,variables,",
    "effects.csv": "item,variable,left,n_left,n_right,",
    "impact.csv": "variable,level,n,points,points_sd",
    "calibration.csv": "item,discrimination,step,difficulty,categories",
    "flags.csv": "item,",
    "agreement.csv": "item,variable,harder_for,n_groups,",
    "comparison.csv": "item,",
}
EARLY_GROUP_PAGE = re.compile(r"\w+-[0-9a-f]{10}\.html")
EARLY_FOOTER = "<footer>Made with ift-torch "


def prepare(name: str, file_names: Iterable[str]) -> Path:
    """Make the folder, and try the files' places, so that no long run ends in a refusal."""
    folder = writable_folder(name)
    for file_name in (*file_names, MANIFEST):
        check_writable(folder / file_name)
    return folder


def publish(folder: Path, files: Mapping[str, Content]) -> None:
    """Put a run's files in the place of the last run's.

    Args:
        folder: The folder of `--out`.
        files: The text or bytes of each file, by its name within the folder. Any name will do.
    """
    contents = {folder / name: content for name, content in files.items()}
    for path in contents:
        check_writable(path)
    manifest = Manifest(folder / MANIFEST)
    early = [] if manifest.digests else _early_outputs(folder)
    stale = [path for path in early if path not in contents]
    in_the_way = [path for path in contents if _would_be_lost(path, contents[path], manifest)]
    to_move = [path for path in stale if _looks_untouched(path, folder)]

    with uninterrupted():
        with _keeping_copies([*in_the_way, *to_move], folder):
            staying = manifest.replace_files(contents)
        for path in to_move:
            with suppress(OSError):
                path.unlink()
                path.parent.rmdir()  # This fails, as it should, unless the folder is empty.
    staying += [path for path in stale if path.exists()]
    if staying:
        message = (
            f"These files in {folder} are from an earlier run. They stay, since they are open, "
            f"changed or protected: {_names(staying, folder)}."
        )
        warn([message])


def publish_alone(path: Path, content: Content) -> None:
    """Write one file that no manifest lists. An earlier one may hold a panel's decisions."""
    is_in_the_way = _would_be_lost(path, content, manifest=None)
    with uninterrupted(), _keeping_copies([path] if is_in_the_way else [], path.parent):
        write_all({path: content})


def keep_elsewhere(out: Path, choices: Iterable[Mapping[str, Content]]) -> Path | None:
    """Write a finished run that could not go to `out` into a new folder, if there is any way.

    Args:
        out: The folder or the workbook that the user named.
        choices: The run's files, and then fewer of them, in case there is little room.
    """
    out = out.resolve()
    # Nobody would look for their results above the folder that they work in.
    beside = out if out == Path.cwd() else out.parent
    name = f"{out.name.removesuffix('.xlsx')}-new"
    for files in choices:
        with suppress(InputError):
            return _publish_anew(beside, name, files)
        # The folder for temporary files is often on another disk. Only its owner can open this one.
        with suppress(InputError, OSError), ExitStack() as on_failure:
            private = Path(tempfile.mkdtemp(prefix="ift-torch-"))
            on_failure.callback(private.rmdir)
            folder = _publish_anew(private, name, files)
            on_failure.pop_all()
            return folder
    return None


def _publish_anew(parent: Path, name: str, files: Mapping[str, Content]) -> Path:
    folder = _unused(parent, name)
    publish(folder, files)
    return folder


def _unused(parent: Path, name: str) -> Path:
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(parent / each for each in names if not lexists(parent / each))


def _would_be_lost(path: Path, content: Content, manifest: Manifest | None) -> bool:
    """Whether writing `content` would destroy something other than the last run's own output."""
    if not path.is_file() or path.stat().st_size == 0:
        return False
    is_ours = manifest is not None and manifest.is_unchanged(path)
    return not is_ours and digest_of_file(path) != digest_of(content)


@contextmanager
def _keeping_copies(paths: list[Path], folder: Path) -> Iterator[None]:
    """Copy files that this block replaces into a new folder within `folder`, and say where."""
    if not paths:
        yield
        return
    store = _unused(folder, SUPERSEDED)
    try:
        for path in paths:
            _copy(path, store / path.relative_to(folder))
        yield
    except InputError:
        # Nothing was replaced, so no copy is needed, and one may be incomplete.
        shutil.rmtree(store, ignore_errors=True)
        raise
    message = (
        f"Files that may hold work of yours were in the way, and are kept in {store}: "
        f"{_names(paths, folder)}."
    )
    warn([message])


def _copy(path: Path, copy: Path) -> None:
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, copy)
    except OSError as error:
        raise InputError(
            f"{path} is in the way, and no copy of it can be kept: {error.strerror}. "
            "Move it, or choose another folder."
        ) from None


def _early_outputs(folder: Path) -> list[Path]:
    """The tables and the groups' pages that a release without a manifest left in the folder."""
    if not (folder / "result.json").is_file():
        return []
    found = []
    for name, header in EARLY_TABLES.items():
        beginnings = (BYTE_ORDER_MARK + header, f"{BYTE_ORDER_MARK}group,{header}")
        if _text_of(folder / name).startswith(beginnings):
            found.append(folder / name)
    for page in sorted(folder.glob("groups/*.html")):
        if EARLY_GROUP_PAGE.fullmatch(page.name) and EARLY_FOOTER in _text_of(page):
            found.append(page)
    return found


def _looks_untouched(path: Path, folder: Path) -> bool:
    """Those releases wrote result.json last, so a younger file has been edited.

    Copying a folder changes its dates. So this is no proof, and such a file is only moved aside.
    """
    is_younger = path.stat().st_mtime > (folder / "result.json").stat().st_mtime
    return not (is_younger or path.is_symlink() or is_read_only(path))


def _text_of(path: Path) -> str:
    """Empty if there is no plain file to read."""
    with suppress(OSError):
        if path.is_file():
            return path.read_text(encoding="utf-8", errors="replace")
    return ""


def _names(paths: Iterable[Path], folder: Path) -> str:
    return listing((path.relative_to(folder) for path in paths), 12)
