"""SPSS, Stata and SAS files: their codes, with the labels and declared missing values beside."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.errors import import_extra
from ift_torch.files.formats import display_formats
from ift_torch.files.formats.codebook import CodebookEntry, Stored, labels_by_code
from ift_torch.files.formats.encoding import iconv_name
from ift_torch.files.formats.source import CHECK_THE_ENCODING, Source, reading_as
from ift_torch.files.request import Note, Request, check_width

PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
FORMS_WITH_MISSING_VALUES = ("sav", "dta", "sas7bdat")

# Takes pyreadstat's options, and gives the columns as lists, and the file's metadata.
FileReader = Callable[..., tuple[dict[str, Any], Any]]


def read_labelled(source: Source, request: Request, notes: list[Note]) -> Stored:
    form = str(source.form)
    program = PROGRAMS[form]
    pyreadstat = import_extra("pyreadstat", "stat", f"Reading {program} files")
    options = _options(form, request.encoding)
    advice = CHECK_THE_ENCODING if request.encoding else "Save it again."
    with source.on_disk() as path, reading_as(source.name, f"{program} data", advice):
        read = partial(getattr(pyreadstat, f"read_{form}"), str(path), **options)
        _, meta = read(metadataonly=True)
        header = meta.column_names
        check_width(len(header), source.name)
        uses = request.choose(header)
        displays = {name: _display(name, meta) for name in uses}
        read = partial(read, **display_formats.date_options(set(displays.values())))

        lists, meta, faults = _read_columns(read, list(uses) or header[:1], header)
        # Each list is freed as soon as it is an array.
        columns = {name: _as_array(lists.pop(name)) for name in uses}
        labels = meta.variable_value_labels
        if program == "SAS" and (catalog := _sas_catalog(Path(source.name))):
            labels = _labels_in_catalog(pyreadstat, catalog, meta)
        codebook = {name: _entry(name, labels.get(name, {}), meta) for name in uses}

        # The library turns a duration into a time of day, which loses its days.
        durations = [name for name in uses if display_formats.is_duration(displays[name])]
        if durations:
            lists, _ = read(usecols=durations, disable_datetime_conversion=True)
        for name in durations:
            columns[name] = _as_duration(lists[name], codebook[name], form)
            codebook[name] = CodebookEntry(title=codebook[name].title)
        for name in uses:
            if display_formats.is_period(displays[name]):
                columns[name] = display_formats.first_days(columns[name], displays[name])
                codebook[name] = CodebookEntry(title=codebook[name].title)
    return Stored(header, uses, columns, codebook, faults)


def _options(form: str, encoding: str | None) -> dict[str, Any]:
    options: dict[str, Any] = {"output_format": "dict"}
    if form in FORMS_WITH_MISSING_VALUES:
        options["user_missing"] = True  # this keeps their codes
    if encoding and form != "por":
        options["encoding"] = iconv_name(encoding)
    return options


def _display(name: str, meta: Any) -> str:
    return str(meta.original_variable_types.get(name))


def _read_columns(
    read: FileReader, names: list[str], header: list[str]
) -> tuple[dict[str, Any], Any, dict[str, str]]:
    """The columns, the metadata and the faults. An impossible date spoils only its own column."""
    chosen = {"usecols": names} if len(names) < len(header) else {}
    try:
        lists, meta = read(**chosen)
        return lists, meta, {}
    except (OverflowError, ValueError):
        lists, meta = read(**chosen, disable_datetime_conversion=True)
    faults = {}
    for name in names:
        if not display_formats.is_date(_display(name, meta)):
            continue
        try:
            dates, _ = read(usecols=[name])
            lists[name] = dates[name]
        except (OverflowError, ValueError) as error:
            faults[name] = (
                f"Column {name!r} holds a date that cannot be read ({error}). Correct that cell."
            )
    return lists, meta, faults


def _as_array(values: Any) -> np.ndarray | pd.Series:
    first = next((value for value in values if value is not None), 0.0)
    if isinstance(first, int | float):
        try:
            numbers = np.array(values, dtype=float)
            is_whole = isinstance(first, int) and not np.isnan(numbers).any()
            return numbers.astype(np.int64) if is_whole else numbers
        except ValueError:
            pass  # Stata's and SAS's missing values are letters
    return pd.Series(values, dtype=object).infer_objects()


def _as_duration(values: Any, entry: CodebookEntry, form: str) -> pd.Series:
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    for low, high in entry.missing_ranges:
        if isinstance(low, float):
            numbers = numbers.mask(numbers.between(low, high))
    return pd.to_timedelta(numbers, "ms" if form == "dta" else "s")


def _entry(name: str, labels: Mapping[Any, str], meta: Any) -> CodebookEntry:
    ranges = [(ends["lo"], ends["hi"]) for ends in meta.missing_ranges.get(name, ())]
    ranges += [(letter, letter) for letter in meta.missing_user_values.get(name, ())]
    return CodebookEntry(
        labels=labels_by_code(labels.keys(), labels.values()),
        missing_ranges=ranges,
        measure=meta.variable_measure.get(name, "unknown"),
        title=meta.column_names_to_labels.get(name) or "",
    )


def _sas_catalog(data: Path) -> Path | None:
    """SAS keeps value labels in a file beside the data."""
    catalogs = (data.with_suffix(".sas7bcat"), data.with_name("formats.sas7bcat"))
    return next((catalog for catalog in catalogs if catalog.is_file()), None)


def _labels_in_catalog(pyreadstat: ModuleType, catalog: Path, meta: Any) -> dict[str, Any]:
    """Each column's labels. The data name a format for the column, and the catalog defines it."""
    _, catalog_meta = pyreadstat.read_sas7bcat(str(catalog))
    formats = catalog_meta.value_labels
    return {
        column: formats[name] for column, name in meta.variable_to_label.items() if name in formats
    }
