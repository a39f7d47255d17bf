"""Parquet and Feather files."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ift_torch.data.frames import from_arrow
from ift_torch.files.formats.codebook import EXACT_IN_A_FLOAT, Stored
from ift_torch.files.formats.coded_text import clean
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request, distinct_names

# Each column's name, and a function that reads it.
ColumnReaders = list[tuple[str, Callable[[], pd.Series]]]


def read_arrow(source: Source, request: Request, notes: list[Note]) -> Stored:
    data = source.data
    # The file is not mapped into memory, since the table must outlive a change to it.
    with pa.OSFile(str(data)) if isinstance(data, Path) else pa.BufferReader(data) as stream:
        with reading_as(source.name, str(source.form).capitalize(), "Save or copy it again."):
            file = _ArrowFile(stream, is_parquet=source.form == "parquet")
            readers = [*file.column_readers(), *file.range_readers(notes)]
        header, faults = distinct_names([clean(name) for name, _ in readers], source.name)
        uses = request.choose(header)
        reader_of = {name: read for name, (_, read) in zip(header, readers, strict=True)}
        columns = {}
        for name in uses:
            try:
                columns[name] = reader_of[name]()
            except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
                columns[name] = pd.Series(dtype=float)
                faults[name] = f"Column {name!r} cannot be read ({error}). Save it again."
    return Stored(header, uses, columns, {}, faults)


class _ArrowFile:
    """Reads the columns one by one, so that a faulty one spoils no other."""

    def __init__(self, stream: pa.NativeFile, *, is_parquet: bool) -> None:
        from pyarrow import feather, parquet

        self.stream = stream
        self.parquet = parquet.ParquetFile(stream) if is_parquet else None
        if self.parquet is not None:
            schema = self.parquet.schema_arrow
        else:
            try:
                schema = pa.ipc.open_file(stream).schema
            except pa.ArrowInvalid:  # version 1 of Feather
                schema = feather.read_table(stream).schema
        self.names = schema.names
        self.categories = _categories_of(schema, self.parquet) if is_parquet else {}
        self.indexes = (schema.pandas_metadata or {}).get("index_columns", ())

    def column_readers(self) -> ColumnReaders:
        """An index that pandas stored counts as a column only if it has a name of its own."""
        return [
            (name, partial(self._series, position))
            for position, name in enumerate(self.names)
            if not name.startswith("__index_level_")
        ]

    def range_readers(self, notes: list[Note]) -> ColumnReaders:
        """For a named index that is a range, of which pandas stores only the ends."""
        readers: ColumnReaders = []
        for index in self.indexes:
            if not isinstance(index, dict) or not index.get("name") or index["name"] in self.names:
                continue
            name = str(index["name"])
            ends = (index["start"], index["stop"], index["step"])
            # Arrow keeps the ends when rows are filtered out, and they then tell nobody's ID.
            if self.names and len(range(*ends)) != len(self._column(0)):
                text = (
                    f"The stored index {name!r} does not fit the number of rows, and is left out."
                )
                notes.append(Note(text))
            else:
                readers.append((name, partial(pd.Series, np.arange(*ends))))
        return readers

    def _column(self, position: int) -> pa.ChunkedArray:
        from pyarrow import feather

        if self.parquet is not None:
            return self.parquet.read([self.names[position]])[0]
        return feather.read_table(self.stream, [position])[0]

    def _series(self, position: int) -> pd.Series:
        column = self._column(position)
        series = from_arrow(column)
        # Gaps turn whole numbers into floats, in which long IDs would merge.
        became_floats = pa.types.is_integer(column.type) and column.null_count
        if became_floats and series.abs().max() >= EXACT_IN_A_FLOAT:
            nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
            series = column.to_pandas(types_mapper=nullable.get)
        name = self.names[position]
        if name in self.categories and _is_sorted_by_value(column.type):
            series = series.astype(pd.CategoricalDtype(ordered=self.categories[name]))
        # Arrow lends pandas its own memory, which cannot be changed.
        return series.copy()


def _categories_of(schema: pa.Schema, parquet: Any) -> dict[str, bool]:
    """The columns that were written as categories, and whether each is ordered.

    Arrow reads only categories of text back as such, but the file's metadata name them all.
    """
    categories = {
        column["field_name"]: bool((column.get("metadata") or {}).get("ordered"))
        for column in (schema.pandas_metadata or {}).get("columns", ())
        if column.get("pandas_type") == "categorical" and "field_name" in column
    }
    if encoded := (parquet.metadata.metadata or {}).get(b"ARROW:schema"):
        for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded))):
            if pa.types.is_dictionary(field.type):
                categories[field.name] = field.type.ordered
    return categories


def _is_sorted_by_value(stored: pa.DataType) -> bool:
    """Numbers and dates have an order of their own, which stands in for the one that was lost."""
    return bool(pa.types.is_primitive(stored) or pa.types.is_decimal(stored))
