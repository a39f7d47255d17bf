"""`read_table`: find out what kind of file this is, and hand it to the right reader."""

from collections.abc import Sequence
from os import PathLike
from typing import IO, Any, Literal

import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.facts import FAULTS
from ift_torch.errors import InputError, warn
from ift_torch.files.formats.arrow import read_arrow
from ift_torch.files.formats.codebook import decoded_table
from ift_torch.files.formats.column_types import Conventions, tidy_text_columns, typed_table
from ift_torch.files.formats.delimited import read_delimited
from ift_torch.files.formats.labelled import read_labelled
from ift_torch.files.formats.r_data import read_r
from ift_torch.files.formats.source import Source, open_source
from ift_torch.files.formats.workbook import read_sheet
from ift_torch.files.request import Note, Reading, Request, Use, sentences
from ift_torch.files.selection import select_columns
from ift_torch.options import check_choice

READERS = {"parquet": read_arrow, "feather": read_arrow, "rds": read_r, "rda": read_r}
WORKBOOKS = ("xlsx", "xls")
# The data frames of an R file are chosen like sheets.
FORMS_WITH_SHEETS = (*WORKBOOKS, "rda", "rds")


def read_table(
    path: str | PathLike[str] | IO[Any],
    columns: str | Sequence[str] | None = None,
    keep_codes: bool = False,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Feather, SPSS, Stata, SAS or R file, as people save them.

    Whatever had to be guessed is reported as an `IftWarning`.

    Args:
        path: A file's name, an open file, or "-" for standard input. It may be compressed.
        columns: Names, globs and first:last ranges, as a list or with commas. Only these columns
            are parsed.
        keep_codes: Leave missing codes and labelled codes as they are stored, as `score_items`
            needs them to tell omitted responses from unseen items.
        sheet: An Excel sheet's name, or its position counted from 1; or a data frame's name in an
            .rda file.
        encoding: The text's encoding, such as "cp1250".
        delimiter: What stands between the cells.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.

    Returns:
        One row per person. The table remembers the file's labels, for `score_items` and reports.

    Raises:
        InputError: If the file cannot be read. A fault in one column is only a warning here, and
            becomes an error when that column is used.

    Examples:
        >>> import io
        >>> ift.read_table(io.StringIO("ses;q1;q2\\n0,5;1;0\\n-1,25;1;1\\n"), columns="ses,q1")
            ses  q1
        0  0.50   1
        1 -1.25   1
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
    """As `read_table`, but the notes and faults are left for the caller to report."""
    check_choice("decimal", request.decimal, (None, ".", ","))
    check_choice("date_order", request.date_order, (None, "dmy", "mdy"))
    source = open_source(path)
    if request.sheet is not None and source.form not in FORMS_WITH_SHEETS:
        raise InputError(
            f"{source.name} is not an Excel workbook, so it has no sheets. Leave out the sheet."
        )
    if source.form not in (None, *WORKBOOKS):
        return _read_typed(source, request)

    notes: list[Note] = []
    if source.form in WORKBOOKS:
        text = read_sheet(source, request, notes)
        delimiter = None
    else:
        text, delimiter = read_delimited(source, request, notes)
    del source  # an unpacked file may be large
    table = typed_table(text, Conventions(delimiter, request.decimal, request.date_order), notes)
    return Reading(table, text.header, notes, text.key)


def _read_typed(source: Source, request: Request) -> Reading:
    """Read a format whose columns have types of their own."""
    notes: list[Note] = []
    read = READERS.get(str(source.form), read_labelled)
    stored = read(source, request, notes)
    table = decoded_table(stored, notes)
    key = None
    if request.first_row_is_key and len(table):
        first_row = {name: column.iloc[0] for name, column in table.items()}
        key = {name: "" if pd.isna(cell) else label_of(cell) for name, cell in first_row.items()}
        table = table.iloc[1:].reset_index(drop=True)
    conventions = Conventions(None, request.decimal, request.date_order)
    table = tidy_text_columns(table, stored.uses, conventions, notes)
    return Reading(table, stored.header, notes, key)
