"""Excel workbooks, as rows of text."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

from ift_torch.advice import Message, Remedy
from ift_torch.errors import import_extra, listing, unknown_name
from ift_torch.files.formats.grid import TextTable, text_table
from ift_torch.files.formats.source import Source, reading_as
from ift_torch.files.request import Note, Request

# This stands in for the value of a formula that has none.
UNCALCULATED = "#FORMULA!"
# The strict form of a workbook has the same parts under other namespaces.
STRICT = b"http://purl.oclc.org/ooxml/"
USUAL = b"http://schemas.openxmlformats.org/"
USUAL_NAMESPACES = {
    STRICT + b"spreadsheetml/main": USUAL + b"spreadsheetml/2006/main",
    STRICT + b"officeDocument/relationships": USUAL + b"officeDocument/2006/relationships",
}
# Some programs put a prefix before each tag, as in <x:f>.
MERGED_CELL_TAG = rb"[<:]mergeCell\s"
FORMULA_TAG = rb"<(?:[\w.-]+:)?f[\s>/]"


class MergedCell(NamedTuple):
    """Its place, counted from 0."""

    column: int
    first_row: int
    end_row: int  # the one after its last


SheetContent = tuple[list[list[Any]], list[MergedCell]]


class StoredSheet(NamedTuple):
    title: str
    is_visible: bool
    read: Callable[[], SheetContent]


def read_sheet(source: Source, request: Request, notes: list[Note]) -> TextTable:
    """The sheet that was asked for, or else the first visible one that holds a table."""
    open_book = _xlsx_sheets if source.form == "xlsx" else _xls_sheets
    with _as_input_error(source.name):
        sheets = open_book(bytes(source.content()))
    candidates = _candidates(sheets, request.sheet)

    rows: list[list[str]] = []
    for position, sheet in enumerate(candidates):
        with _as_input_error(source.name):
            rows = _as_text(*sheet.read())
        if _holds_a_table(rows):
            if others := [other.title for other in candidates[position + 1 :]]:
                text = f"Read the sheet {sheet.title!r}. For another ({listing(others)}), use "
                notes.append(Note(Message(text, Remedy("sheet", others[0]), ".")))
            break

    table = text_table(enumerate(rows, start=1), source.name, request, notes)
    for name, column in table.columns.items():
        if column.equal(UNCALCULATED).any():
            table.faults[name] = (
                f"Column {name!r} holds formulas without values. Open {source.name} in Excel or "
                "LibreOffice and save it, so that they are calculated."
            )
    return table


def _as_input_error(file: str) -> AbstractContextManager[None]:
    return reading_as(file, "an Excel workbook", "Save it again, as .xlsx or CSV.")


def _candidates(sheets: list[StoredSheet], wanted: str | int | None) -> list[StoredSheet]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.is_visible] or sheets
    titles = [sheet.title for sheet in sheets]
    if str(wanted) in titles:
        return [sheets[titles.index(str(wanted))]]
    if str(wanted).isdigit() and 1 <= int(wanted) <= len(titles):
        return [sheets[int(wanted) - 1]]
    raise unknown_name("sheet", wanted, titles)


def _holds_a_table(rows: list[list[str]]) -> bool:
    """A cover sheet does not have two rows with two cells each."""
    n_filled = [sum(map(bool, row)) for row in rows]
    return sum(count >= 2 for count in n_filled) >= 2


def _xlsx_sheets(content: bytes) -> list[StoredSheet]:
    openpyxl = import_extra("openpyxl", "excel", "Reading Excel")
    content = _in_usual_form(content)
    has_merged_cells, has_formulas = _pages_hold(content, [MERGED_CELL_TAG, FORMULA_TAG])
    # The read-only way is the quicker, but does not tell which cells are merged.
    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=not has_merged_cells, data_only=True
    )

    def read(sheet: Any) -> SheetContent:
        merged = []
        if has_merged_cells:
            for area in sheet.merged_cells.ranges:
                merged.append(MergedCell(area.min_col - 1, area.min_row - 1, area.max_row))
        else:
            sheet.reset_dimensions()  # some programs state a sheet's size wrongly
        rows = [list(row) for row in sheet.iter_rows(values_only=True)]
        if has_formulas:
            # A workbook is opened either for its values or for its formulas.
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
            formulas.reset_dimensions()
            asks_to_calculate = bool(book.calculation and book.calculation.fullCalcOnLoad)
            _mark_uncalculated(rows, sheet, formulas, asks_to_calculate)
        return rows, merged

    return [
        StoredSheet(sheet.title, sheet.sheet_state == "visible", partial(read, sheet))
        for sheet in book.worksheets
    ]


def _in_usual_form(content: bytes) -> bytes:
    """openpyxl would find no sheet in a Strict Open XML workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        if not any(STRICT in archive.read(name) for name in books):
            return content
        usual = io.BytesIO()
        with zipfile.ZipFile(usual, "w") as copy:
            for name in archive.namelist():
                part = archive.read(name)
                for old, new in USUAL_NAMESPACES.items():
                    part = part.replace(old, new)
                copy.writestr(name, part)
    return usual.getvalue()


def _pages_hold(content: bytes, patterns: Sequence[bytes]) -> list[bool]:
    """Whether each pattern occurs in the XML of any sheet."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = [archive.read(name) for name in archive.namelist() if "sheet" in name]
    return [any(re.search(pattern, page) for page in pages) for pattern in patterns]


def _mark_uncalculated(
    rows: list[list[Any]], values: Any, formulas: Any, asks_to_calculate: bool
) -> None:
    """Programs leave a formula's value empty, or 0, until a spreadsheet has opened the file."""
    computed = []
    all_rows = zip(rows, formulas.iter_rows(), values.iter_rows(), strict=False)
    for row, formula_cells, value_cells in all_rows:
        for column, (formula, cell) in enumerate(zip(formula_cells, value_cells, strict=False)):
            if formula.data_type == "f":
                computed.append((row, column, cell))
    are_placeholders = asks_to_calculate and not any(cell.value for _, _, cell in computed)
    for row, column, cell in computed:
        # A formula that gave an empty text has a value, and its type is not "n" for number.
        if cell.data_type == "n" and (cell.value is None or are_placeholders):
            row[column] = UNCALCULATED


def _xls_sheets(content: bytes) -> list[StoredSheet]:
    xlrd = import_extra("xlrd", "excel", "Reading Excel")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    # The old format stores all of these as numbers.
    converters: dict[int, Callable[[Any], Any]] = {
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def value_of(cell: Any) -> Any:
        return converters[cell.ctype](cell.value) if cell.ctype in converters else cell.value

    def read(sheet: Any) -> SheetContent:
        rows = [list(map(value_of, row)) for row in sheet.get_rows()]
        merged = [MergedCell(column, first, end) for first, end, column, _ in sheet.merged_cells]
        return rows, merged

    return [
        StoredSheet(sheet.name, not sheet.visibility, partial(read, sheet))
        for sheet in book.sheets()
    ]


def _as_text(values: list[list[Any]], merged: list[MergedCell]) -> list[list[str]]:
    """Rows of one width. A merged cell holds for all its rows."""
    width = max(map(_filled_width, values), default=0)
    rows = []
    for row in values:
        padding = [""] * (width - len(row))
        rows.append([*map(_cell_text, row[:width]), *padding])
    for column, first_row, end_row in merged:
        if column < width:
            for row in rows[first_row + 1 : end_row]:
                row[column] = rows[first_row][column]
    return rows


def _filled_width(row: list[Any]) -> int:
    width = len(row)
    while width and row[width - 1] in (None, ""):
        width -= 1
    return width


def _cell_text(value: Any) -> str:
    """An error such as #REF! stays text, since it is no gap."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    text = str(value)
    # With an exponent, a true number such as 1.234 cannot be taken for 1234.
    has_three_decimals = text[-4:-3] == "." and "e" not in text
    return f"{text}e0" if has_three_decimals else text
