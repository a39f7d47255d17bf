"""`read_table`: find out what kind of file this is, and hand it to the right reader."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ift_torch.data.tables import as_table
from ift_torch.errors import InputError, import_extra, listing, unknown_name, warn
from ift_torch.files.cells import Conventions, tidy_text_columns, typed_table
from ift_torch.files.delimited import delimited_grid
from ift_torch.files.grid import Grid
from ift_torch.files.labelled import read_labelled
from ift_torch.options import check_choice

COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
SUFFIXES = {".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat", ".sav": "sav", ".parquet": "parquet"}


def read_table(
    path: str | PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file, as people save them.

    Whatever had to be guessed is reported as an `IftWarning`.

    Args:
        path: A file's name, an open file, or "-" for standard input. It may be compressed.
        sheet: An Excel sheet's name, or its position counted from 1.
        encoding: The text's encoding, such as "cp1250".
        delimiter: What stands between the cells.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("date_order", date_order, (None, "dmy", "mdy"))
    name, content = _load(path)
    suffix = Path(name.casefold().removesuffix(".gz")).suffix
    form = next((form for start, form in SIGNATURES.items() if content.startswith(start)), SUFFIXES.get(suffix))
    if sheet is not None and form not in ("xlsx", "xls"):
        raise InputError(f"{name} is not an Excel workbook, so it has no sheets. Leave out the sheet.")
    notes: list[str] = []
    if form is None:
        grid, delimiter = delimited_grid(content, name, encoding, delimiter, notes)
        table = typed_table(grid, Conventions(delimiter, decimal, date_order), notes)
    elif form in ("xlsx", "xls"):
        table = typed_table(
            _sheet_grid(content, name, form, sheet, notes), Conventions(None, decimal, date_order), notes
        )
    else:
        table = _read_parquet(content, name) if form == "parquet" else read_labelled(content, name, form, notes)
        table = tidy_text_columns(as_table(table, name, ""), Conventions(None, decimal, date_order), notes)
    warn(notes)
    return table


def _load(path: Any) -> tuple[str, bytes]:
    if isinstance(path, str) and path == "-":
        name, content = "standard input", sys.stdin.buffer.read()
    elif hasattr(path, "read"):
        name, content = str(getattr(path, "name", "the file")), path.read()
        content = content.encode() if isinstance(content, str) else content
    elif isinstance(path, str | PathLike):
        name = str(path)
        try:
            content = Path(path).expanduser().read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    else:
        raise InputError(f"Cannot read a {type(path).__name__}. Give the name of a file.")
    try:
        for start, decompress in COMPRESSIONS.items():
            content = decompress(content) if content.startswith(start) else content
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [each for each in archive.namelist() if not each.startswith("__MACOSX") and each[-1:] != "/"]
            content = archive.read(members[0]) if len(members) == 1 else content
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {name} ({error}). It is damaged: save or copy it again.") from None
    return name, content


def _read_parquet(content: bytes, name: str) -> pd.DataFrame:
    import_extra("pyarrow", "parquet", "Reading Parquet")
    try:
        table = pd.read_parquet(io.BytesIO(content))
        return table.reset_index(drop=not any(table.index.names))
    except Exception as error:  # the readers of binary formats raise all sorts on damaged files
        raise InputError(f"Cannot read {name} as Parquet ({error}). Save or copy it again.") from None


def _sheet_grid(content: bytes, name: str, form: str, sheet: str | int | None, notes: list[str]) -> Grid:
    engine = "openpyxl" if form == "xlsx" else "xlrd"
    import_extra(engine, "excel", "Reading Excel")
    try:
        sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine)
    except Exception as error:
        raise InputError(
            f"Cannot read {name} as an Excel workbook ({error}). Save it again, as .xlsx or CSV."
        ) from None
    titles = list(sheets)
    if sheet is None:
        tables = [title for title in titles if min(sheets[title].shape) >= 2] or titles
        sheet = tables[0]
        if len(tables) > 1:
            notes.append(f"Read the sheet {sheet!r}. For another ({listing(tables[1:])}), use --sheet.")
    elif str(sheet) not in titles:
        if not (str(sheet).isdigit() and 1 <= int(sheet) <= len(titles)):
            raise unknown_name("sheet", sheet, titles)
        sheet = titles[int(sheet) - 1]
    rows: Iterable[list[str]] = ([_cell_text(cell) for cell in row] for row in sheets[str(sheet)].to_numpy())
    return Grid.from_rows(enumerate(rows, start=1), name, notes)


def _cell_text(cell: Any) -> str:
    # With an exponent, a true number such as 1.234 cannot be taken for 1234.
    text = str(cell)
    return f"{text}e0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
