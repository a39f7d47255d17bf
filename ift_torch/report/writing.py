"""Files written whole or not at all, under names and with cells that user text cannot abuse."""

import hashlib
import os
import re
import secrets
import tempfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import pandas as pd

from ift_torch.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_text(path: str | PathLike[str], text: str) -> None:
    write_all({Path(path).expanduser(): text})


def write_all(files: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its place first, so that a failure leaves the earlier ones as they were."""
    drafts = {path: path.with_name(f".{secrets.token_hex(8)}.tmp") for path in files}
    try:
        for path, text in files.items():
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Choose another name.")
            path.parent.mkdir(parents=True, exist_ok=True)
            with drafts[path].open("wb") as file:
                file.write(text.encode(errors="replace") if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def writable_folder(folder: str | PathLike[str]) -> Path:
    """Make the folder and try it, so that no long run ends in a refusal."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            return path
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {path}: {error.strerror}. Choose another folder."
        ) from None


def file_name(label: object) -> str:
    """Safe on any system, and distinct for distinct labels even where file names ignore case."""
    digest = hashlib.sha256(str(label).encode(errors="replace")).hexdigest()[:10]
    return f"{re.sub('[^A-Za-z0-9]+', '_', str(label)).strip('_')[:40] or 'group'}-{digest}"


def csv_text(table: pd.DataFrame) -> str:
    """A table for spreadsheets: marked as UTF-8, and with no text that they would run as a formula."""

    def as_text(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS)
            else cell
        )

    safe = table.astype(object).map(as_text).rename(columns=as_text)
    return "\ufeff" + safe.to_csv(index=False, lineterminator="\n")
