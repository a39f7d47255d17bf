"""Files that hold a typed table: Parquet, Feather, and R's .rds and .rda."""

import warnings
from typing import Any

import pandas as pd
import pyarrow as pa

from ift_torch.data.facts import FAULTS, with_facts
from ift_torch.errors import InputError, import_extra, listing, unknown_name
from ift_torch.files.grid import clean
from ift_torch.files.request import Note, Request, Use, distinct_names
from ift_torch.files.source import Source

FORMATS = {"parquet": "Parquet", "feather": "Feather", "rds": "R data", "rda": "R data"}
R_EPOCH_UNITS = {"Date": "D", "POSIXct": "s"}


def read_frame(source: Source, request: Request, notes: list[Note]) -> tuple[pd.DataFrame, list[str], dict[str, Use]]:
    """The chosen columns, all names, and each chosen column's use."""
    try:
        names, column = _from_r(source, request, notes) if source.form in ("rds", "rda") else _from_arrow(source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the readers of binary formats raise all sorts on damaged files
        form = FORMATS[str(source.form)]
        raise InputError(f"Cannot read {source.name} as {form} ({error}). Save or copy it again.") from None
    header, faults = distinct_names([clean(str(name)) for name in names.values()], source.name)
    uses, position, columns = request.choose(header), dict(zip(header, names, strict=True)), {}
    for name in uses:
        try:
            columns[name] = column(position[name]).reset_index(drop=True)
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            columns[name], faults[name] = (
                pd.Series(dtype=float),
                f"Column {name!r} cannot be read ({error}). Save it again.",
            )
    return with_facts(pd.DataFrame(columns, copy=False), {FAULTS: faults}), header, uses


def _from_arrow(source: Source) -> tuple[dict[int, str], Any]:
    """The columns' names by position, and a function that reads one."""
    from pyarrow import feather, parquet

    stream = (
        pa.BufferReader(source.data) if isinstance(source.data, bytes | bytearray) else pa.memory_map(str(source.data))
    )
    if source.form == "parquet":
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow

        def read(position: int) -> pa.Table:
            return file.read([schema.names[position]]).select([0])
    else:
        try:
            schema = pa.ipc.open_file(stream).schema
        except pa.ArrowInvalid:  # version 1 of the format
            schema = feather.read_table(stream).schema

        def read(position: int) -> pa.Table:
            return feather.read_table(stream, columns=[position])

    # An index that pandas stored is a column if it has a name of its own.
    names = {position: name for position, name in enumerate(schema.names) if not name.startswith("__index_level_")}
    return names, lambda position: read(position).column(0).to_pandas()


def _from_r(source: Source, request: Request, notes: list[Note]) -> tuple[dict[int, str], Any]:
    rdata = import_extra("rdata", "r", "Reading R files")

    def as_dates(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(pd.Series(values), unit=unit, errors="coerce").to_numpy()

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **{name: as_dates(unit) for name, unit in R_EPOCH_UNITS.items()}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes such as tibble, which are read as their base class
        parsed = rdata.parser.parse_data(bytes(source.content()), extension=f".{source.form}")
        content = rdata.conversion.convert(parsed, classes, default_encoding=request.encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"": content}
    tables = {
        str(name): each if isinstance(each, pd.DataFrame) else each.to_pandas()
        for name, each in objects.items()
        if isinstance(each, pd.DataFrame) or (hasattr(each, "to_pandas") and each.ndim == 2)
    }
    if not tables:
        raise InputError(f"{source.name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), FILE).")
    chosen = next(iter(tables)) if request.sheet is None else str(request.sheet)
    if chosen not in tables:
        raise unknown_name("data frame", chosen, tables)
    if request.sheet is None and len(tables) > 1:
        notes.append(Note(f"Read the data frame {chosen!r}. For another ({listing(list(tables)[1:])}), use --sheet."))
    return dict(enumerate(tables[chosen].columns)), lambda position: tables[chosen].iloc[:, position]
