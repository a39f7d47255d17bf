"""The saved form of a result: strict JSON, with a format version and a checksum.

`tests`, `leaves`, `items`, `effects` and `impact` are for other programs to read. A result is rebuilt from `model`.
A change to `Options` or to the classes in `model/` is a change of format: raise the version, and add a migration.
"""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from ift_torch.errors import InputError
from ift_torch.model.record import Record
from ift_torch.report import tables
from ift_torch.storage.migrations import MIGRATIONS

FORMAT_VERSION = 3

Name = str | int


def to_json(record: Record) -> str:
    rows = {part: rows_of(record) for part, (rows_of, _) in tables.SAVED.items()}
    return _dump({"format_version": FORMAT_VERSION, **rows, **_model(record)})


def groups_to_json(records: Mapping[Name, Record], failures: Mapping[Name, str]) -> str:
    return _dump(
        {
            "format_version": FORMAT_VERSION,
            **{
                part: [
                    {"group": name, **row}
                    for name, record in records.items()
                    for row in rows_of(record)
                ]
                for part, (rows_of, _) in tables.SAVED.items()
            },
            "failures": [{"group": name, "reason": reason} for name, reason in failures.items()],
            "groups": [{"group": name, **_model(record)} for name, record in records.items()],
        }
    )


def _dump(content: dict[str, Any]) -> str:
    return (
        msgspec.json.format(json.dumps(content, allow_nan=False), indent=1) + "\n"
    )  # json is slow to indent


def read_record(path: str | PathLike[str]) -> Record:
    content = read_document(path)
    if "groups" in content:
        raise InputError(
            f"{path} holds the results of several groups. Open it with ift.GroupResults.load."
        )
    return _record_of(content, content["format_version"], path)


def read_groups(path: str | PathLike[str]) -> tuple[dict[Name, Record], dict[Name, str]]:
    content = read_document(path)
    if "groups" not in content:
        raise InputError(f"{path} holds one result, not several groups. Open it with ift.load.")
    try:
        records = {
            entry["group"]: _record_of(entry, content["format_version"], path)
            for entry in content["groups"]
        }
        return records, {entry["group"]: entry["reason"] for entry in content["failures"]}
    except (KeyError, TypeError) as error:
        raise _damaged(path, f"its list of groups is broken: {error}") from None


def read_document(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is not valid JSON: {error}") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no valid format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade ift-torch."
        )
    for part in ("tests", "leaves", "items"):
        if not isinstance(content.get(part), list):
            raise _damaged(path, f"it lacks its {part!r}")
    return content


def _model(record: Record) -> dict[str, Any]:
    model = msgspec.to_builtins(record, enc_hook=str)
    return {"model": model, "checksum": _checksum(model)}


def _record_of(content: Any, version: int, path: object) -> Record:
    if "model" not in content or _checksum(content["model"]) != content.get("checksum"):
        raise _damaged(path, "its model is absent or does not match its checksum")
    try:
        model = content["model"]
        for older in range(version, FORMAT_VERSION):
            model = MIGRATIONS[older](model)
        return msgspec.convert(model, Record)
    except (msgspec.ValidationError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is no saved result ({cause}). Restore it, or run the fit again."
    )


def _checksum(model: Any) -> str:
    # Blind to layout and to 1.0 written as 1, so that a file survives other JSON tools.
    plain = json.loads(
        json.dumps(model), parse_int=float, parse_float=lambda text: float(text) + 0.0
    )
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
