"""R's .rds and .rda files, with the labels and missing values that haven, Hmisc and foreign attach to columns."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.errors import InputError, import_extra, listing, unknown_name
from ift_torch.files.formats.codebook import Entry, Stored, labels_by_code
from ift_torch.files.formats.encoding import python_name
from ift_torch.files.formats.grid import clean
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request, distinct_names

TIME_UNITS = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}
CLASSES = {
    "Date": lambda values, _: pd.to_datetime(
        pd.Series(values), unit="D", errors="coerce"
    ).to_numpy(),
    "POSIXct": lambda values, _: pd.to_datetime(
        pd.Series(values), unit="s", errors="coerce"
    ).to_numpy(),
    "difftime": lambda values, about: pd.to_timedelta(
        pd.Series(values), TIME_UNITS[about["units"][0]]
    ).to_numpy(),
    # bit64 keeps whole numbers in the bytes of doubles, with the lowest for NA.
    "integer64": lambda values, _: np.ma.masked_equal(
        np.asarray(values).view(np.int64), np.iinfo(np.int64).min
    ),
}


def read_r(source: Source, request: Request, notes: list[Note]) -> Stored:
    rdata = import_extra("rdata", "r", "Reading R files")
    classes, encoding = (
        {**rdata.conversion.DEFAULT_CLASS_MAP, **CLASSES},
        python_name(request.encoding or "utf-8"),
    )
    convert = rdata.conversion.SimpleConverter(classes, default_encoding=encoding).convert

    def attributes(stored: Any) -> Mapping[str, Any]:
        return dict(rdata.conversion.convert_attrs(stored, convert))

    with reading_as(source.name, "R data", "Save or copy it again."), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # about classes such as tibble, which are read as their base class
        parsed = rdata.parser.parse_data(bytes(source.content()), extension=f".{source.form}")
        objects = {
            str(convert(tag)) if tag else "": (each, attributes(each))
            for tag, each in _objects(parsed.object)
        }
        tables = [
            name
            for name, (_, about) in objects.items()
            if "row.names" in about or len(about.get("dim", ())) == 2
        ]
        table, about = objects[_chosen(tables, source.name, request.sheet, notes)]
        is_frame = "row.names" in about
        matrix = None if is_frame else _as_frame(convert(table))
        names = about["names"] if matrix is None else matrix.columns
        header, faults = distinct_names([clean(str(name)) for name in names], source.name)
        uses, position = request.choose(header), {name: at for at, name in enumerate(header)}
        if matrix is not None:
            return Stored(
                header, uses, {name: matrix.iloc[:, position[name]] for name in uses}, {}, faults
            )
        # Only the chosen columns are converted, which takes as long as parsing them all.
        titles = dict(zip(header, _values(about.get("variable.labels", ())), strict=False))
        columns, codebook = {}, {}
        for name in uses:
            stored, labels, own = _unlabelled(table.value[position[name]], convert)
            try:
                columns[name], tags = _column(convert(stored))
            except (ValueError, TypeError):
                columns[name], tags = pd.Series(dtype=float), []
                faults[name] = (
                    f"Column {name!r} holds a table or a list. Give one value per person."
                )
            codebook[name] = _entry(own, labels, tags, titles.get(name, ""))
    return Stored(header, uses, columns, codebook, faults)


def _objects(stored: Any) -> Iterator[tuple[Any, Any]]:
    """An .rda file is a chain of named objects, as attributes are. An .rds file is one without a name."""
    if stored.info.type.name != "LIST":
        yield None, stored
    while stored.info.type.name == "LIST":
        yield stored.tag, stored.value[0]
        stored = stored.value[1]


def _unlabelled(
    stored: Any, convert: Callable[[Any], Any]
) -> tuple[Any, dict[str, str], dict[str, Any]]:
    """A column without its value labels, which rdata is slow to convert; those labels; and its other attributes."""

    def attributes_of(each: Any) -> dict[str, Any]:
        return (
            {str(convert(tag)): value for tag, value in _objects(each.attributes)}
            if each.attributes
            else {}
        )

    own = attributes_of(stored)
    codes = own.pop("labels", None) or own.pop("value.labels", None)
    about = {
        name: convert(own[name])
        for name in own.keys() & {"class", "label", "na_values", "na_range"}
    }
    if codes is None or "levels" in own:
        return stored, {}, about
    # A vector of labels holds the codes, and has the labels as its names.
    labels = labels_by_code(
        *(_values(convert(each)) for each in (_bare(codes), attributes_of(codes)["names"]))
    )
    return (
        stored
        if "dim" in own or CLASSES.keys() & _values(about.get("class", ()))
        else _bare(stored),
        labels,
        about,
    )


def _bare(stored: Any) -> Any:
    return replace(stored, attributes=None)


def _chosen(tables: list[str], file: str, wanted: object, notes: list[Note]) -> str:
    if not tables:
        raise InputError(
            f"{file} holds no data frame. In R, save one with saveRDS(as.data.frame(x), FILE)."
        )
    if wanted is not None and str(wanted) not in tables:
        raise unknown_name("data frame", wanted, tables)
    if wanted is None and len(tables) > 1:
        notes.append(
            Note(
                f"Read the data frame {tables[0]!r}. For another ({listing(tables[1:])}), use --sheet."
            )
        )
    return tables[0] if wanted is None else str(wanted)


def _as_frame(matrix: Any) -> pd.DataFrame:
    frame = (
        matrix.to_pandas()
        if hasattr(matrix, "to_pandas")
        else pd.DataFrame(matrix).rename(columns=lambda j: f"V{j + 1}")
    )
    return frame.reset_index(drop=True)


def _column(values: Any) -> tuple[pd.Series, list[str]]:
    """Also gives the letters of its tagged missing values."""
    if isinstance(values, pd.DataFrame):
        raise TypeError
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "ib":
        kind: Any = pd.arrays.IntegerArray if values.dtype.kind == "i" else pd.arrays.BooleanArray
        column = pd.Series(kind(np.asarray(values.data), np.ma.getmaskarray(values)))
        return column, []
    values = _with_tags(values.to_numpy() if hasattr(values, "coords") else values)
    is_tagged = getattr(values, "dtype", None) == np.dtype(object)
    tags = sorted({each for each in values if isinstance(each, _Tag)}) if is_tagged else []
    return pd.Series(
        values[:, 0] if np.ndim(values) == 2 and values.shape[1] == 1 else values
    ), list(map(str, tags))


class _Tag(str):
    """The letter of a missing value, such as Stata's .a."""

    __slots__ = ()


def _with_tags(values: Any) -> Any:
    """haven keeps such a letter in a spare byte of NaN."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return values
    numbers = np.ascontiguousarray(np.ma.getdata(values))
    letters = np.isnan(numbers) * (numbers.view(np.int64) >> 32 & 0xFF)
    if not letters.any():
        return numbers
    cells = numbers.astype(object)
    cells[letters > 0] = [_Tag(chr(letter)) for letter in letters[letters > 0].tolist()]
    return cells


def _values(vector: Any) -> list[Any]:
    return list(_with_tags(np.asarray(vector)).tolist())


def _entry(about: Mapping[str, Any], labels: dict[str, str], tags: list[str], title: str) -> Entry:
    ranges = [(code, code) for code in (*_values(about.get("na_values", ())), *tags)]
    if "na_range" in about:
        low, high = _values(about["na_range"])
        ranges.append((low, high))
    return Entry(
        labels, ranges, title=str(next(iter(_values(about.get("label", ()))), title) or "")
    )
