"""Finished groups on disk, each under a name that holds a digest of its data and options."""

import hashlib
from os import PathLike
from pathlib import Path

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.errors import InputError
from ift_torch.options import Options
from ift_torch.report.writing import file_name, writable_folder
from ift_torch.result import Result, load


def fingerprint(sample: Sample, options: Options, device: object) -> str:
    """A digest of everything that decides a group's result."""
    covariates = [measured.covariate for measured in sample.covariates]
    digest = hashlib.sha256(ascii((options, str(device), sample.items, covariates)).encode())
    for array in (sample.responses, sample.matching, sample.clusters, *(each.values for each in sample.covariates)):
        digest.update(b"none" if array is None else repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


class Checkpoint:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = writable_folder(folder)

    def read(self, group: object, digest: str) -> Result | None:
        """The stored result, unless it is absent or damaged."""
        try:
            return load(self._path(group, digest))
        except InputError:
            return None

    def write(self, group: object, digest: str, result: Result) -> None:
        result.save(self._path(group, digest))

    def _path(self, group: object, digest: str) -> Path:
        return self.folder / f"{file_name(group)}-{digest}.json"
