"""Where a result's data came from, so that the run can be repeated. No folder or row is in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ift_torch.data.facts import COLUMN_LABELS, fact


@dataclass(frozen=True)
class InputFile:
    """A file's name without its folder. `sha256` is empty for a pipe, which is read only once."""

    name: str
    sha256: str


@dataclass(frozen=True)
class Provenance:
    """Each field is empty where it is unknown, or was not used.

    Attributes:
        command: The command line, less the folders and the flags that cannot change the result.
        files: The files that the command read.
        weights: The name of the column with the sampling weights.
        clusters: Those of the columns that gave the clusters.
        replicates: Those of the replicate weights, or of the jackknife's zone and half.
        matching: Those of the outside scores.
        by: That of the column that gave the groups.
        by_label: That column's title, if its file had one.
    """

    command: str = ""
    files: tuple[InputFile, ...] = ()
    weights: str = ""
    clusters: tuple[str, ...] = ()
    replicates: tuple[str, ...] = ()
    matching: tuple[str, ...] = ()
    by: str = ""
    by_label: str = ""


def provenance_of(arguments: Mapping[str, Any]) -> Provenance:
    """What the arguments of a call tell: the names of its columns, where they have names."""
    replicates = arguments.get("replicates")
    by = arguments.get("by")
    by_label = fact(by, COLUMN_LABELS) if isinstance(by, pd.Series) else None
    return Provenance(
        weights=", ".join(_column_names(arguments.get("weights"))),
        clusters=_column_names(arguments.get("clusters")),
        replicates=() if replicates is None else _column_names(replicates.columns),
        matching=_column_names(arguments.get("matching")),
        by=", ".join(_column_names(by)),
        by_label=str(by_label or ""),
    )


def _column_names(data: Any) -> tuple[str, ...]:
    """Of a table, a column or a list of columns, from any library. An array has none."""
    if isinstance(data, Mapping):
        names = [getattr(column, "name", None) or key for key, column in data.items()]
    elif isinstance(data, list | tuple):
        is_list_of_columns = bool(data) and isinstance(data[0], pd.Series)
        names = [getattr(column, "name", None) for column in data] if is_list_of_columns else []
    elif isinstance(data, pd.Series):
        names = [data.name]
    elif hasattr(data, "column_names"):
        names = list(data.column_names)
    elif hasattr(data, "columns"):
        names = list(data.columns)
    else:
        names = [getattr(data, "name", None)]
    return tuple(name for name in names if isinstance(name, str) and name)
