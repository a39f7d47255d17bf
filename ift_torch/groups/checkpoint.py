"""Finished groups on disk, so that an interrupted run can go on where it stopped.

A file's name holds a digest of the group's data, the options and the release. A rerun in which any
of these differs looks for another name, and so can never pick up a stale result.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ift_torch.advice import Message
from ift_torch.data.sample import Sample
from ift_torch.errors import InputError, listing
from ift_torch.options import Options
from ift_torch.report.writing import file_name, writable_folder
from ift_torch.result import Result
from ift_torch.storage.documents import read_document, record_in
from ift_torch.version import __version__


def fingerprint(sample: Sample, options: Options, call: str) -> str:
    """A digest of all that a group's result depends on."""
    digest = hashlib.sha256()
    for piece in _as_bytes((__version__, call, options, sample)):
        digest.update(piece)
    return digest.hexdigest()[:32]


def _as_bytes(value: object) -> Iterator[bytes | memoryview]:
    """The content of a value, piece by piece.

    Shapes, lengths and commas are part of it, or (1, 23) and (12, 3) would give the same bytes.
    """
    if isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype.str)).encode()
        yield np.ascontiguousarray(value).data
    elif is_dataclass(value):
        # Whatever fields there are get taken, so that a new option cannot be forgotten here.
        named_values = tuple((field.name, getattr(value, field.name)) for field in fields(value))
        yield from _as_bytes(named_values)
    elif isinstance(value, tuple):
        yield f"({len(value)}".encode()
        for part in value:
            yield from _as_bytes(part)
    else:
        yield ascii(value).encode() + b","


class Checkpoint:
    """A folder with one saved result for each finished group.

    Attributes:
        outdated: The groups that only another release has finished, each with that release.
        unwritten: The groups that could not be stored, each with the reason.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = writable_folder(folder)
        self.outdated: dict[object, str] = {}
        self.unwritten: dict[object, str] = {}

    def read(self, group: object, digest: str) -> Result | None:
        """The stored result, unless it is absent or damaged."""
        result = _load_if_whole(self._path(group, digest))
        if result is None:
            self._look_for_other_releases(group)
        return result

    def write(self, group: object, digest: str, result: Result) -> None:
        """A full disk costs the run its way to resume, but not its results."""
        try:
            result.save(self._path(group, digest))
        except InputError as error:
            self.unwritten[group] = error.message

    def notes(self) -> list[str]:
        return [*self._outdated_notes(), *self._unwritten_notes()]

    def _unwritten_notes(self) -> list[str]:
        if not self.unwritten:
            return []
        reason = next(iter(self.unwritten.values()))
        return [f"These groups are not in the checkpoint: {listing(self.unwritten, 20)}. {reason}"]

    def _outdated_notes(self) -> list[str]:
        """Tells the user why groups that look finished were screened again."""
        if not self.outdated:
            return []
        releases = listing(sorted(set(self.outdated.values())))
        note = Message(
            f"The checkpoint holds results of ift-torch {releases} for: "
            f"{listing(self.outdated, 20)}. These groups are redone with {__version__}, so that "
            "all come from one release. The old files are left as they are.",
            kind="outdated_checkpoint",
        )
        return [note]

    def _look_for_other_releases(self, group: object) -> None:
        for path in sorted(self.folder.glob(f"{file_name(group)}-*.json")):
            result = _load_if_whole(path)
            if result is not None and result._record.version != __version__:
                self.outdated[group] = result._record.version

    def _path(self, group: object, digest: str) -> Path:
        return self.folder / f"{file_name(group)}-{digest}.json"


def _load_if_whole(path: Path) -> Result | None:
    try:
        return Result(record_in(read_document(path), path))
    except InputError:
        return None
