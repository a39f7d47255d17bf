"""The saved form of a result: strict JSON, with a format version and a checksum.

The tables (`tests`, `leaves`, `items` and so on) are there for other programs to read. A result is
rebuilt from `model` alone, which holds its `Record`. So a change to `Options` or to the classes of
the record is a change of format: raise the version, and add a migration.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from ift_torch.errors import InputError
from ift_torch.model.record import Record
from ift_torch.report.tables import result_tables
from ift_torch.storage.messages import loaded_message, saved_message
from ift_torch.storage.migrations import MIGRATIONS

FORMAT_VERSION = 5
TABLES_OF_EVERY_FORMAT = ("tests", "leaves", "items")

Name = str | int


def to_json(record: Record) -> str:
    """The document of one result."""
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for table, (rows_of, _) in result_tables.SAVED.items():
        content[table] = rows_of(record)
    return _dump(content | _saved_model(record))


def groups_to_json(records: Mapping[Name, Record], failures: Mapping[Name, str]) -> str:
    """The document of several groups. Its tables are stacked, and each group has its own model."""
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for table, (rows_of, _) in result_tables.SAVED.items():
        content[table] = []
        for name, record in records.items():
            content[table] += [{"group": name, **row} for row in rows_of(record)]
    content["failures"] = [
        {"group": name, "reason": reason, "message": saved_message(reason)}
        for name, reason in failures.items()
    ]
    content["groups"] = [
        {"group": name, **_saved_model(record)} for name, record in records.items()
    ]
    return _dump(content)


def record_in(content: dict[str, Any], path: object) -> Record:
    """The one result in a document of any format."""
    return _loaded_record(content, content["format_version"], path)


def groups_in(content: dict[str, Any], path: object) -> tuple[dict[Name, Record], dict[Name, str]]:
    """The records of the groups that were screened, and the reasons of those that failed."""
    if "groups" not in content:
        raise InputError(f"{path} holds one result, not several groups. Open it with ift.load.")
    version = content["format_version"]
    records = {}
    failures = {}
    try:
        for entry in content["groups"]:
            records[entry["group"]] = _loaded_record(entry, version, path)
        for entry in content["failures"]:
            failures[entry["group"]] = _loaded_reason(entry)
    except (msgspec.ValidationError, KeyError, TypeError) as error:
        raise _damaged(path, f"its list of groups is broken: {error}") from None
    return records, failures


def read_document(path: str | PathLike[str]) -> dict[str, Any]:
    """A file's JSON, once it is known to be a saved result of a format that we can read."""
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
    for table in TABLES_OF_EVERY_FORMAT:
        if not isinstance(content.get(table), list):
            raise _damaged(path, f"it lacks its {table!r}")
    return content


def _dump(content: dict[str, Any]) -> str:
    # The standard library refuses NaN, which is no JSON, but it is slow to indent.
    compact = json.dumps(content, allow_nan=False)
    return msgspec.json.format(compact, indent=1) + "\n"


def _saved_model(record: Record) -> dict[str, Any]:
    model = msgspec.to_builtins(record, enc_hook=str)
    model["notes"] = [saved_message(note) for note in record.notes]
    model["warnings"] = [saved_message(warning) for warning in record.warnings]
    return {"model": model, "checksum": _checksum(model)}


def _loaded_record(content: Any, version: int, path: object) -> Record:
    if "model" not in content or _checksum(content["model"]) != content.get("checksum"):
        raise _damaged(path, "its model is absent or does not match its checksum")
    try:
        model = content["model"]
        for older in range(version, FORMAT_VERSION):
            model = MIGRATIONS[older](model)
        # msgspec knows nothing of messages, so they are rebuilt apart from the rest.
        record = msgspec.convert(model | {"notes": [], "warnings": []}, Record)
        notes = tuple(map(loaded_message, model["notes"]))
        warnings = tuple(map(loaded_message, model["warnings"]))
    except (msgspec.ValidationError, KeyError, TypeError, ValueError, SyntaxError) as error:
        raise _damaged(path, str(error)) from None
    return replace(record, notes=notes, warnings=warnings)


def _loaded_reason(failure: Any) -> str:
    """Up to format 3, the reason for a group's failure is plain text."""
    if "message" in failure:
        return loaded_message(failure["message"])
    return failure["reason"]


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is no saved result ({cause}). Restore it, or run the fit again."
    )


def _checksum(model: Any) -> str:
    """It is blind to layout and to 1.0 written as 1, so that a file survives other JSON tools."""

    def as_float(text: str) -> float:
        # Adding 0 turns a negative zero into a plain one.
        return float(text) + 0.0

    plain = json.loads(json.dumps(model), parse_int=float, parse_float=as_float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
