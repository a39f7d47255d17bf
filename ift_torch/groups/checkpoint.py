"""Finished groups on disk, each under a name that holds a digest of its data, options and release."""

import hashlib
from dataclasses import fields, is_dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.errors import InputError, listing
from ift_torch.options import Options
from ift_torch.report.writing import file_name, writable_folder
from ift_torch.result import Result, load
from ift_torch.version import __version__


def fingerprint(sample: Sample, options: Options) -> str:
    """A digest of every option and input. It takes whatever fields they have, so that none can be forgotten."""
    digest = hashlib.sha256()

    def add(value: object) -> None:
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype.str)).encode())
            digest.update(np.ascontiguousarray(value).data)
        elif is_dataclass(value):
            add(tuple((field.name, getattr(value, field.name)) for field in fields(value)))
        elif isinstance(value, tuple):
            digest.update(f"({len(value)}".encode())
            for part in value:
                add(part)
        else:
            digest.update(ascii(value).encode() + b",")

    add((__version__, options, sample))
    return digest.hexdigest()[:32]


class Checkpoint:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = writable_folder(folder)
        self.outdated: dict[object, str] = {}
        """The groups that only another release has finished, with that release."""

    def read(self, group: object, digest: str) -> Result | None:
        """The stored result, unless it is absent or damaged."""
        if result := _load(self._path(group, digest)):
            return result
        for path in sorted(self.folder.glob(f"{file_name(group)}-*.json")):
            if (other := _load(path)) and other._record.version != __version__:
                self.outdated[group] = other._record.version
        return None

    def write(self, group: object, digest: str, result: Result) -> None:
        result.save(self._path(group, digest))

    def notes(self) -> list[str]:
        releases = listing(sorted(set(self.outdated.values())))
        note = (
            f"The checkpoint holds results of ift-torch {releases} for: {listing(self.outdated, 20)}. These groups "
            f"are redone with {__version__}, so that all come from one release. The old files are left as they are."
        )
        return [note] if self.outdated else []

    def _path(self, group: object, digest: str) -> Path:
        return self.folder / f"{file_name(group)}-{digest}.json"


def _load(path: Path) -> Result | None:
    try:
        return load(path)
    except InputError:
        return None
