"""R's .rds and .rda files, with the labels and missing values of haven, Hmisc and foreign.

The library rdata works in two steps: it parses the file into a tree of *nodes*, and converts a node
to Python. Converting is the slower, so only the nodes of the chosen columns are converted.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError, import_extra, listing, unknown_name
from ift_torch.files.formats.codebook import CodebookEntry, Stored, labels_by_code
from ift_torch.files.formats.coded_text import clean
from ift_torch.files.formats.encoding import python_name
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request, distinct_names

RNode = Any  # rdata's RObject. That library is optional, so its types cannot be named here.

TIME_UNITS = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}
# Besides its value labels, these attributes of a column are used.
COLUMN_ATTRIBUTES = {"class", "label", "na_values", "na_range"}


def _dates(days: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return pd.to_datetime(pd.Series(days), unit="D", errors="coerce").to_numpy()


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return pd.to_datetime(pd.Series(seconds), unit="s", errors="coerce").to_numpy()


def _durations(lengths: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return pd.to_timedelta(pd.Series(lengths), TIME_UNITS[attributes["units"][0]]).to_numpy()


def _long_integers(doubles: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """The package bit64 keeps whole numbers in the bytes of doubles, with the lowest for NA."""
    return np.ma.masked_equal(np.asarray(doubles).view(np.int64), np.iinfo(np.int64).min)


# The classes that rdata does not know.
CLASSES = {"Date": _dates, "POSIXct": _moments, "difftime": _durations, "integer64": _long_integers}


def read_r(source: Source, request: Request, notes: list[Note]) -> Stored:
    reader = _RReader(source, request)
    with reading_as(source.name, "R data", "Save or copy it again."), warnings.catch_warnings():
        # rdata warns of classes such as tibble, which it reads as their base class.
        warnings.simplefilter("ignore")
        tables = reader.tables()
        table = tables[_chosen(list(tables), source.name, request.sheet, notes)]
        return reader.read_frame(table) if reader.is_frame(table) else reader.read_matrix(table)


class _RReader:
    def __init__(self, source: Source, request: Request) -> None:
        self.source = source
        self.request = request
        self.rdata = import_extra("rdata", "r", "Reading R files")
        self.convert = self.rdata.conversion.SimpleConverter(
            {**self.rdata.conversion.DEFAULT_CLASS_MAP, **CLASSES},
            default_encoding=python_name(request.encoding or "utf-8"),
        ).convert

    def tables(self) -> dict[str, RNode]:
        """The file's data frames and matrices, by name. The one in an .rds file has none."""
        content = bytes(self.source.content())
        parsed = self.rdata.parser.parse_data(content, extension=f".{self.source.form}")
        return {
            name: node
            for name, node in self._named_nodes(parsed.object)
            if self.is_frame(node) or len(self._attribute(node, "dim")) == 2
        }

    def is_frame(self, node: RNode) -> bool:
        return "row.names" in self._attribute_nodes(node)

    def read_matrix(self, node: RNode) -> Stored:
        matrix = self.convert(node)
        if hasattr(matrix, "to_pandas"):  # it has names
            frame = matrix.to_pandas().reset_index(drop=True)
        else:
            frame = pd.DataFrame(matrix).rename(columns=lambda position: f"V{position + 1}")
        header, faults = self._header(list(frame.columns))
        frame = frame.set_axis(header, axis=1)
        uses = self.request.choose(header)
        return Stored(header, uses, {name: frame[name].copy() for name in uses}, {}, faults)

    def read_frame(self, node: RNode) -> Stored:
        header, faults = self._header(self._attribute(node, "names"))
        uses = self.request.choose(header)
        column_nodes = dict(zip(header, node.value, strict=True))
        # The package foreign keeps the titles with the frame, and the others with each column.
        titles = dict(zip(header, self._attribute(node, "variable.labels"), strict=False))
        columns = {}
        codebook = {}
        for name in uses:
            values_node, labels, attributes = self._take_apart(column_nodes[name])
            try:
                columns[name] = _as_series(self.convert(values_node))
            except (ValueError, TypeError):
                columns[name] = pd.Series(dtype=float)
                faults[name] = (
                    f"Column {name!r} holds a table or a list. Give one value per person."
                )
            codebook[name] = CodebookEntry(
                labels=labels,
                missing_ranges=_missing_ranges(columns[name], attributes),
                title=str((attributes.get("label") or [titles.get(name)])[0] or ""),
            )
        return Stored(header, uses, columns, codebook, faults)

    def _header(self, names: list[Any]) -> tuple[list[str], dict[str, str]]:
        return distinct_names([clean(str(name)) for name in names], self.source.name)

    def _take_apart(self, column: RNode) -> tuple[RNode, dict[str, str], dict[str, list[Any]]]:
        """The node of a column's values, its value labels, and its other attributes."""
        nodes = self._attribute_nodes(column)
        attributes = {name: self._as_list(nodes[name]) for name in nodes.keys() & COLUMN_ATTRIBUTES}
        codes = nodes.get("labels") or nodes.get("value.labels")
        is_factor = "levels" in nodes
        if codes is None or is_factor:
            return column, {}, attributes

        # A vector of labels holds the codes, and has the labels as its names. rdata is slow to
        # convert a vector with names, so they are taken off wherever they are not needed.
        labels = labels_by_code(self._as_list(_bare(codes)), self._attribute(codes, "names"))
        needs_attributes = "dim" in nodes or CLASSES.keys() & attributes.get("class", ())
        return column if needs_attributes else _bare(column), labels, attributes

    def _named_nodes(self, node: RNode) -> Iterator[tuple[str, RNode]]:
        """An .rda file is a chain of named nodes, and so are a node's attributes."""
        if node.info.type.name != "LIST":
            yield "", node
        while node.info.type.name == "LIST":
            first, rest = node.value
            name = str(self.convert(node.tag)) if node.tag else ""
            yield name, first
            node = rest

    def _attribute_nodes(self, node: RNode) -> dict[str, RNode]:
        return dict(self._named_nodes(node.attributes)) if node.attributes else {}

    def _attribute(self, node: RNode, name: str) -> list[Any]:
        """The attribute's values, or none if the node lacks it."""
        attribute = self._attribute_nodes(node).get(name)
        return [] if attribute is None else self._as_list(attribute)

    def _as_list(self, node: RNode) -> list[Any]:
        return list(_with_tags(np.asarray(self.convert(node))).tolist())


def _bare(node: RNode) -> RNode:
    return replace(node, attributes=None)


def _chosen(tables: list[str], file: str, wanted: object, notes: list[Note]) -> str:
    """The name of the table to read."""
    if not tables:
        raise InputError(
            f"{file} holds no data frame. In R, save one with saveRDS(as.data.frame(x), FILE)."
        )
    if wanted is not None:
        if str(wanted) not in tables:
            raise unknown_name("data frame", wanted, tables)
        return str(wanted)
    first, *others = tables
    if others:
        text = f"Read the data frame {first!r}. For another ({listing(others)}), use "
        notes.append(Note(Message(text, Remedy("sheet", others[0]), ".")))
    return first


def _as_series(values: Any) -> pd.Series:
    """Raises `TypeError` or `ValueError` unless there is one value per person."""
    if isinstance(values, pd.DataFrame):
        raise TypeError
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "ib":
        nullable: Any = (
            pd.arrays.IntegerArray if values.dtype.kind == "i" else pd.arrays.BooleanArray
        )
        return pd.Series(nullable(np.asarray(values.data), np.ma.getmaskarray(values)), copy=True)
    if hasattr(values, "coords"):  # a vector with names
        values = values.to_numpy()
    values = _with_tags(values)
    # R's scale() gives a matrix of one column.
    if np.ndim(values) == 2 and values.shape[1] == 1:
        values = values[:, 0]
    return pd.Series(values, copy=True)


class _Tag(str):
    """The letter of a missing value, such as Stata's .a."""

    __slots__ = ()


def _with_tags(values: Any) -> Any:
    """The values, with a `_Tag` for each NaN in whose fifth byte haven has stored a letter."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return values
    numbers = np.ascontiguousarray(np.ma.getdata(values))
    fifth_bytes = (numbers.view(np.int64) >> 32) & 0xFF
    is_tagged = np.isnan(numbers) & (fifth_bytes > 0)
    if not is_tagged.any():
        return numbers
    cells = numbers.astype(object)
    cells[is_tagged] = [_Tag(chr(letter)) for letter in fifth_bytes[is_tagged].tolist()]
    return cells


def _missing_ranges(
    column: pd.Series, attributes: Mapping[str, list[Any]]
) -> list[tuple[Any, Any]]:
    codes = list(attributes.get("na_values", ()))
    if column.dtype == object:
        codes += sorted({str(cell) for cell in column if isinstance(cell, _Tag)})
    ranges = [(code, code) for code in codes]
    if "na_range" in attributes:
        low, high = attributes["na_range"]
        ranges.append((low, high))
    return ranges
