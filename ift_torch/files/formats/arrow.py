"""Parquet and Feather files."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ift_torch.files.formats.codebook import Stored
from ift_torch.files.formats.grid import clean
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request, distinct_names


def read_arrow(source: Source, request: Request, notes: list[Note]) -> Stored:
    with reading_as(source.name, str(source.form).capitalize(), "Save or copy it again."):
        readers = _readers(source)
    header, faults = distinct_names([clean(name) for name, _ in readers], source.name)
    uses, columns = request.choose(header), {}
    reader_of = dict(zip(header, (reader for _, reader in readers), strict=True))
    for name in uses:
        try:
            columns[name] = reader_of[name]()
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            columns[name] = pd.Series(dtype=float)
            faults[name] = f"Column {name!r} cannot be read ({error}). Save it again."
    return Stored(header, uses, columns, {}, faults)


def _readers(source: Source) -> list[tuple[str, Callable[[], pd.Series]]]:
    """Each column's name, and a function that reads it."""
    from pyarrow import feather, parquet

    data = source.data
    stream = (
        pa.BufferReader(data) if isinstance(data, bytes | bytearray) else pa.memory_map(str(data))
    )
    if source.form == "parquet":
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow
    else:
        try:
            schema = pa.ipc.open_file(stream).schema
        except pa.ArrowInvalid:  # version 1 of the format
            schema = feather.read_table(stream).schema

    def read(position: int) -> pd.Series:
        is_parquet = source.form == "parquet"
        column = (
            file.read([schema.names[position]])
            if is_parquet
            else feather.read_table(stream, [position])
        )[0]
        plain = column.to_pandas()
        if pa.types.is_integer(column.type) and column.null_count and plain.abs().max() >= 2**53:
            return column.to_pandas(
                types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
            )
        return plain

    # An index that pandas stored is a column if it has a name of its own. Of a range it stores only the ends.
    indexes = [
        each
        for each in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(each, dict)
    ]
    return [
        *(
            (name, partial(read, at))
            for at, name in enumerate(schema.names)
            if not name.startswith("__index_level_")
        ),
        *(
            (
                str(each["name"]),
                partial(pd.Series, np.arange(each["start"], each["stop"], each["step"])),
            )
            for each in indexes
            if each.get("name") and each["name"] not in schema.names
        ),
    ]
