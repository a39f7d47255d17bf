"""The folder of `--out`. It shows one run only, and yet no file of the user's is lost from it."""

import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from os.path import lexists
from pathlib import Path

from ift_torch.errors import InputError, listing, warn
from ift_torch.report.manifest import Manifest, digest_of, digest_of_file
from ift_torch.report.writing import (
    BYTE_ORDER_MARK,
    Content,
    check_writable,
    is_read_only,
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

    _keep_copies([*in_the_way, *to_move], folder)
    staying = manifest.replace_files(contents)
    for path in to_move:
        with suppress(OSError):
            path.unlink()
            path.parent.rmdir()  # This fails, as it should, unless the folder is empty.
    staying += [path for path in stale if path.exists()]
    if staying:
        message = (
            f"These files in {folder} are from an earlier run. They stay, since they have been "
            f"changed or protected: {_names(staying, folder)}."
        )
        warn([message])


def publish_alone(path: Path, content: Content) -> None:
    """Write one file that no manifest lists. An earlier one may hold a panel's decisions."""
    if path.is_file() and path.stat().st_size and digest_of_file(path) != digest_of(content):
        _keep_copies([path], path.parent)
    write_all({path: content})


def _would_be_lost(path: Path, content: Content, manifest: Manifest) -> bool:
    """Whether writing `content` would destroy something other than the last run's own output."""
    if not path.is_file() or path.stat().st_size == 0:
        return False
    return not manifest.is_unchanged(path) and digest_of_file(path) != digest_of(content)


def _keep_copies(paths: list[Path], folder: Path) -> None:
    """Copy the files into a new folder within `folder`, and say where they are."""
    if not paths:
        return
    names = (SUPERSEDED if number == 1 else f"{SUPERSEDED}-{number}" for number in count(1))
    store = next(folder / name for name in names if not lexists(folder / name))
    for path in paths:
        copy = store / path.relative_to(folder)
        try:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, copy)
        except OSError as error:
            raise InputError(
                f"{path} is in the way, and no copy of it can be kept: {error.strerror}. "
                "Move it, or choose another folder."
            ) from None
    message = (
        f"Files that may hold work of yours were in the way, and are kept in {store}: "
        f"{_names(paths, folder)}."
    )
    warn([message])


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
