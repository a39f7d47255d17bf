"""`read_table`: find out what kind of file this is, and hand it to the right reader."""

from collections.abc import Sequence
from os import PathLike
from typing import IO, Any

import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.facts import FAULTS
from ift_torch.errors import InputError, warn
from ift_torch.files.formats.arrow import read_arrow
from ift_torch.files.formats.cells import Conventions, tidy_text_columns, typed_table
from ift_torch.files.formats.codebook import decoded_table
from ift_torch.files.formats.delimited import delimited_grid
from ift_torch.files.formats.labelled import read_labelled
from ift_torch.files.formats.r_data import read_r
from ift_torch.files.formats.source import open_source
from ift_torch.files.formats.workbook import sheet_grid
from ift_torch.files.request import Note, Reading, Request, Use, sentences
from ift_torch.files.selection import select_columns
from ift_torch.options import check_choice

READERS = {"parquet": read_arrow, "feather": read_arrow, "rds": read_r, "rda": read_r}


def read_table(
    path: str | PathLike[str] | IO[Any],
    columns: str | Sequence[str] | None = None,
    keep_codes: bool = False,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Feather, SPSS, Stata, SAS or R file, as people save them.

    Whatever had to be guessed is reported as an `IftWarning`.

    Args:
        path: A file's name, an open file, or "-" for standard input. It may be compressed.
        columns: Names, globs and first:last ranges, as a list or with commas. Only these columns are parsed.
        keep_codes: Leave missing codes and labelled codes as they are stored, as `score_items` needs them to
            tell omitted responses from unseen items.
        sheet: An Excel sheet's name, or its position counted from 1; or a data frame's name in an .rda file.
        encoding: The text's encoding, such as "cp1250".
        delimiter: What stands between the cells.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
    """
    check_choice("keep_codes", keep_codes, (False, True))

    def choose(header: list[str]) -> dict[str, Use]:
        chosen = header if columns is None else select_columns(columns, header)
        return dict.fromkeys(chosen, Use.CODES if keep_codes else Use.VALUES)

    request = Request(
        choose,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
    )
    table, _, notes, _ = read_file(path, request)
    faults = [fault for name, fault in table.attrs.get(FAULTS, {}).items() if name in table.columns]
    warn([*sentences(notes, table.columns), *dict.fromkeys(faults)])
    return table


def read_file(path: Any, request: Request) -> Reading:
    check_choice("decimal", request.decimal, (None, ".", ","))
    check_choice("date_order", request.date_order, (None, "dmy", "mdy"))
    source, notes = open_source(path), list[Note]()
    if request.sheet is not None and source.form not in ("xlsx", "xls", "rda", "rds"):
        raise InputError(
            f"{source.name} is not an Excel workbook, so it has no sheets. Leave out the sheet."
        )
    if source.form in (None, "xlsx", "xls"):
        grid, delimiter = (
            (sheet_grid(source, request, notes), None)
            if source.form
            else delimited_grid(source, request, notes)
        )
        del source
        table = typed_table(
            grid, Conventions(delimiter, request.decimal, request.date_order), notes
        )
        return Reading(table, grid.header, notes, grid.key)
    stored = READERS.get(str(source.form), read_labelled)(source, request, notes)
    table, key = decoded_table(stored, notes), None
    if request.first_row_is_key and len(table):
        key = {
            name: "" if pd.isna(cell := table[name].iloc[0]) else label_of(cell)
            for name in table.columns
        }
        table = table.iloc[1:].reset_index(drop=True)
    table = tidy_text_columns(
        table, stored.uses, Conventions(None, request.decimal, request.date_order), notes
    )
    return Reading(table, stored.header, notes, key)
