"""Excel workbooks, as rows of text."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

from ift_torch.errors import import_extra, listing, unknown_name
from ift_torch.files.formats.grid import Grid
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request

UNCALCULATED = "#FORMULA!"

Merged = Iterable[tuple[int, int, int]]
"""The column, the first row and the row after the last of each merged cell, counted from 0."""


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    read: Callable[[], tuple[list[list[Any]], Merged]]


def sheet_grid(source: Source, request: Request, notes: list[Note]) -> Grid:
    with _as_input_error(source.name):
        sheets = (_xlsx_sheets if source.form == "xlsx" else _xls_sheets)(bytes(source.content()))
    titles, wanted = [sheet.title for sheet in sheets], request.sheet
    if wanted is None:
        sheets = [sheet for sheet in sheets if sheet.is_visible] or sheets
    elif str(wanted) in titles:
        sheets = [sheets[titles.index(str(wanted))]]
    elif str(wanted).isdigit() and 1 <= int(wanted) <= len(titles):
        sheets = [sheets[int(wanted) - 1]]
    else:
        raise unknown_name("sheet", wanted, titles)
    rows: list[list[str]] = []
    for position, sheet in enumerate(sheets):
        with _as_input_error(source.name):
            rows = _as_text(*sheet.read())
        if sum(sum(map(bool, row)) >= 2 for row in rows) >= 2:
            if others := [each.title for each in sheets[position + 1 :]]:
                notes.append(
                    Note(
                        f"Read the sheet {sheet.title!r}. For another ({listing(others)}), use --sheet."
                    )
                )
            break
    grid = Grid.from_rows(enumerate(rows, start=1), source.name, request, notes)
    for name in (name for name, cells in grid.columns.items() if cells.equal(UNCALCULATED).any()):
        grid.faults[name] = (
            f"Column {name!r} holds formulas without values. Open {source.name} in Excel or LibreOffice and save it, "
            "so that they are calculated."
        )
    return grid


def _as_input_error(name: str) -> AbstractContextManager[None]:
    return reading_as(name, "an Excel workbook", "Save it again, as .xlsx or CSV.")


def _xlsx_sheets(content: bytes) -> list[Sheet]:
    openpyxl = import_extra("openpyxl", "excel", "Reading Excel")
    # The quick way to read a workbook does not tell which cells are merged.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = [archive.read(each) for each in archive.namelist() if "worksheets/" in each]
    has_merged, has_formulas = (
        any(re.search(sign, page) for page in pages) for sign in (b"mergeCell ", b"<f[ >]")
    )
    del pages
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=not has_merged, data_only=True)

    def read(sheet: Any) -> tuple[list[list[Any]], Merged]:
        if not has_merged:
            sheet.reset_dimensions()
        merged = [
            (area.min_col - 1, area.min_row - 1, area.max_row)
            for area in (sheet.merged_cells.ranges if has_merged else ())
        ]
        rows = [list(row) for row in sheet.iter_rows(values_only=True)]
        if has_formulas:
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
            formulas.reset_dimensions()
            _mark_uncalculated(
                rows, sheet, formulas, bool(book.calculation and book.calculation.fullCalcOnLoad)
            )
        return rows, merged

    return [
        Sheet(sheet.title, sheet.sheet_state == "visible", partial(read, sheet))
        for sheet in book.worksheets
    ]


def _mark_uncalculated(
    rows: list[list[Any]], values: Any, formulas: Any, asks_to_calculate: bool
) -> None:
    """A program that writes formulas leaves their values empty, or all 0, until a spreadsheet has opened the file."""
    cells = [
        (row, column, value)
        for row, *both in zip(rows, formulas.iter_rows(), values.iter_rows(), strict=False)
        for column, (formula, value) in enumerate(zip(*both, strict=False))
        if formula.data_type == "f"
    ]
    are_placeholders = asks_to_calculate and not any(cell.value for *_, cell in cells)
    for row, column, cell in cells:
        if cell.data_type == "n" and (
            cell.value is None or are_placeholders
        ):  # an empty text is a value
            row[column] = UNCALCULATED


def _xls_sheets(content: bytes) -> list[Sheet]:
    xlrd = import_extra("xlrd", "excel", "Reading Excel")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    convert: dict[int, Callable[[Any], Any]] = {
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def read(sheet: Any) -> tuple[list[list[Any]], Merged]:
        rows = [
            [convert[c.ctype](c.value) if c.ctype in convert else c.value for c in row]
            for row in sheet.get_rows()
        ]
        return rows, [(column, first, end) for first, end, column, _ in sheet.merged_cells]

    return [
        Sheet(sheet.name, not sheet.visibility, partial(read, sheet)) for sheet in book.sheets()
    ]


def _as_text(cells: list[list[Any]], merged: Merged) -> list[list[str]]:
    """A merged cell holds for all its rows. An error such as #REF! stays text, since it is no gap."""
    width = max(
        (column + 1 for row in cells for column, cell in enumerate(row) if cell not in (None, "")),
        default=0,
    )
    rows = [[*map(_cell_text, row[:width]), *[""] * (width - len(row))] for row in cells]
    for column, first, end in merged:
        for row in rows[first + 1 : end] if column < width else ():
            row[column] = rows[first][column]
    return rows


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # With an exponent, a true number such as 1.234 cannot be taken for 1234.
    text = "" if cell is None else str(cell)
    return (
        f"{text}e0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
    )
