"""SPSS, Stata and SAS files, as they are stored: codes, with their labels and declared missing values beside them."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.errors import import_extra
from ift_torch.files.formats.codebook import Entry, Stored, labels_by_code
from ift_torch.files.formats.encoding import iconv_name
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request, check_width

PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
DURATIONS = re.compile(r"[DM]?TIME|HHMM|MMSS|HOUR|TOD|%TC_?HH")  # how their formats begin


def read_labelled(source: Source, request: Request, notes: list[Note]) -> Stored:
    form = str(source.form)
    pyreadstat = import_extra("pyreadstat", "stat", f"Reading {PROGRAMS[form]} files")
    options: dict[str, Any] = {"output_format": "dict"} | (
        {"user_missing": True} if form in ("sav", "dta", "sas7bdat") else {}
    )
    if request.encoding and form != "por":
        options["encoding"] = iconv_name(request.encoding)
    remedy = "Check its --encoding." if request.encoding else "Save it again."
    with source.on_disk() as path, reading_as(source.name, f"{PROGRAMS[form]} data", remedy):
        read = partial(getattr(pyreadstat, f"read_{form}"), str(path), **options)
        header = read(metadataonly=True)[1].column_names
        check_width(len(header), source.name)
        uses = request.choose(header)
        columns, meta, faults = _read_columns(read, list(uses) or header[:1], header)
        labels = meta.variable_value_labels
        if PROGRAMS[form] == "SAS" and (catalog := _sas_catalog(Path(source.name))):
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            labels = {
                column: formats[key]
                for column, key in meta.variable_to_label.items()
                if key in formats
            }
        arrays = {name: _as_array(columns.pop(name)) for name in uses}  # each list is freed at once
        # The library would turn a duration into a time of day, and so lose its days.
        if timed := [
            name
            for name in uses
            if DURATIONS.match(str(meta.original_variable_types.get(name)).upper())
        ]:
            for name, values in read(usecols=timed, disable_datetime_conversion=True)[0].items():
                numbers = pd.to_numeric(pd.Series(values), errors="coerce")
                for low, high in _entry(name, labels, meta).missing_ranges:
                    numbers = (
                        numbers.mask(numbers.between(low, high))
                        if isinstance(low, float)
                        else numbers
                    )
                arrays[name] = pd.to_timedelta(numbers, "ms" if form == "dta" else "s")
    codebook = {name: _entry(name, labels, meta) for name in uses}
    codebook |= {name: Entry(title=codebook[name].title) for name in timed}
    return Stored(header, uses, arrays, codebook, faults)


def _read_columns(
    read: Callable[..., Any], names: list[str], header: list[str]
) -> tuple[Any, Any, dict[str, str]]:
    """A date that no calendar holds spoils its own column, and no other."""
    chosen = {"usecols": names} if len(names) < len(header) else {}
    try:
        columns, meta = read(**chosen)
        return columns, meta, {}
    except (OverflowError, ValueError):
        columns, meta = read(**chosen, disable_datetime_conversion=True)
    faults = {}
    for name in names:
        if any(
            word in str(meta.original_variable_types.get(name)).upper()
            for word in ("DATE", "TIME", "%T", "%D", "YY")
        ):
            try:
                columns[name] = read(usecols=[name])[0][name]
            except (OverflowError, ValueError) as error:
                faults[name] = (
                    f"Column {name!r} holds a date that cannot be read ({error}). Correct that cell."
                )
    return columns, meta, faults


def _as_array(values: Any) -> Any:
    first = next((value for value in values if value is not None), 0.0)
    if isinstance(first, int | float):
        try:
            numbers = np.array(values, dtype=float)
            is_whole = isinstance(first, int) and not np.isnan(numbers).any()
            return numbers.astype(np.int64) if is_whole else numbers
        except ValueError:  # Stata's and SAS's missing values are letters
            pass
    return pd.Series(values, dtype=object).infer_objects()


def _entry(name: str, labels: dict[str, Any], meta: Any) -> Entry:
    ranges = [(each["lo"], each["hi"]) for each in meta.missing_ranges.get(name, ())]
    ranges += [(letter, letter) for letter in meta.missing_user_values.get(name, ())]
    own, title = labels.get(name, {}), meta.column_names_to_labels.get(name) or ""
    return Entry(
        labels_by_code(own, own.values()), ranges, meta.variable_measure.get(name, "unknown"), title
    )


def _sas_catalog(data: Path) -> Path | None:
    """SAS keeps value labels in a file beside the data."""
    catalogs = (data.with_suffix(".sas7bcat"), data.with_name("formats.sas7bcat"))
    return next((catalog for catalog in catalogs if catalog.is_file()), None)
