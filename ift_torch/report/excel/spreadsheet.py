"""Sheets of plain values as an Excel file, in which no text can become a formula."""

import datetime
import io
import math
import re
import textwrap
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

from ift_torch.advice import say
from ift_torch.errors import InputError, import_extra

LONGEST_TEXT = 32_767  # characters in a cell
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Excel reads _x0020_ as the character of that number, unless its first underscore is written so.
START_OF_AN_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")
UNDERSCORE = "_x005F_"
# openpyxl marks every height as fixed, and such a row would not grow as a panel types into it.
FIXED_HEIGHT = re.compile(rb'(<row [^>]*) customHeight="1"')
HEADING_FILL = "2B3442"
PANEL_HEADING_FILL = "8A5A00"
PANEL_FILL = "FFF7E6"
BAR_FILL = "8D97A6"
LINE_HEIGHT = 15  # points
TALLEST_ROW = 409
# With one date for all files, the same result always gives the same bytes. ZIP has none earlier.
NO_DATE = (1980, 1, 1, 0, 0, 0)


class SheetColumn(NamedTuple):
    """A column's heading and looks.

    Attributes:
        width: In characters.
        number_format: In Excel's notation.
        is_for_panel: Whether it is left empty, to be filled in.
        choices: What a drop-down list offers in its cells. Other entries are allowed too.
        bars_up_to: If not 0, each number is drawn as a bar, and this one fills its cell.
        is_hidden: Whether a reader must unhide it. Programs read it like any other.
    """

    heading: str
    width: float
    number_format: str = "General"
    is_for_panel: bool = False
    choices: tuple[str, ...] = ()
    bars_up_to: float = 0
    is_hidden: bool = False


class Sheet(NamedTuple):
    """A table whose heading and first `n_frozen` columns stay in view."""

    title: str
    columns: Sequence[SheetColumn]
    rows: Sequence[Sequence[Any]]
    n_frozen: int = 0


def require_excel(purpose: str) -> Any:
    """The module openpyxl, or an `InputError` that tells how to install it."""
    return import_extra("openpyxl", "excel", purpose)


def excel_bytes(sheets: Sequence[Sheet], opens_on: str) -> bytes:
    """`opens_on` is the title of the sheet that a reader sees first."""
    book = require_excel("Writing a workbook").Workbook()
    book.remove(book.active)
    for sheet in sheets:
        worksheet = book.create_sheet(sheet.title)
        _write_cells(worksheet, sheet)
        _set_heights(worksheet, sheet)
        _arrange(worksheet, sheet)
        _set_up_printing(worksheet, sheet)
        worksheet.sheet_view.tabSelected = sheet.title == opens_on
    book.active = book[opens_on]
    return _saved(book)


def _write_cells(worksheet: Any, sheet: Sheet) -> None:
    for position, column in enumerate(sheet.columns, start=1):
        heading_style = _style(worksheet.parent, column, is_heading=True)
        _put(worksheet.cell(1, position), column.heading, heading_style)
        style = _style(worksheet.parent, column, is_heading=False)
        for number, row in enumerate(sheet.rows, start=2):
            _put(worksheet.cell(number, position), row[position - 1], style)


def _style(book: Any, column: SheetColumn, *, is_heading: bool) -> str:
    """The name of a style for these cells. Styling each cell by itself is several times slower."""
    from openpyxl.styles import Alignment, Border, Font, NamedStyle, PatternFill, Side

    role = "Panel" if column.is_for_panel else "Result"
    # A number format has signs that Excel may not allow in a name.
    plain_format = re.sub(r"\W", "_", column.number_format)
    name = f"{role} heading" if is_heading else f"{role} {plain_format}"
    if name in book.named_styles:
        return name
    style = NamedStyle(name, font=Font(name="Calibri", size=11), hidden=True)
    # Numbers go left too, or they would run into the text of the next column.
    style.alignment = Alignment(wrap_text=True, vertical="top", horizontal="left")
    style.border = Border(bottom=Side("thin", color="D5DAE1"))
    if is_heading:
        style.font = Font(name="Calibri", size=11, bold=True, color="FFFFFF")
        colour = PANEL_HEADING_FILL if column.is_for_panel else HEADING_FILL
        style.fill = PatternFill("solid", fgColor=colour)
    else:
        style.number_format = column.number_format
        if column.is_for_panel:
            style.fill = PatternFill("solid", fgColor=PANEL_FILL)
    book.add_named_style(style)
    return name


def _put(cell: Any, value: Any, style: str) -> None:
    cell.style = style
    if not isinstance(value, str):
        cell.value = value
    elif value:
        text = NOT_IN_XML.sub("\ufffd", say(value))
        cell.value = START_OF_AN_ESCAPE.sub(UNDERSCORE, text)[:LONGEST_TEXT]
        # openpyxl would store "=A1" as a formula and "#N/A" as an error. The prefix keeps the cell
        # text even after someone edits it.
        cell.data_type = "s"
        cell.quotePrefix = value.startswith(("=", "+", "-", "@"))


def _set_heights(worksheet: Any, sheet: Sheet) -> None:
    """Not every program fits a row to its wrapped text when it opens a file."""
    # A heading leaves room for its filter's button.
    headings = [f"{column.heading} __" for column in sheet.columns]
    for number, row in enumerate([headings, *sheet.rows], start=1):
        n_lines = max(map(_n_lines, row, sheet.columns))
        worksheet.row_dimensions[number].height = min(TALLEST_ROW, LINE_HEIGHT * n_lines + 2)


def _n_lines(value: Any, column: SheetColumn) -> int:
    """A generous guess. Capitals are wider than the digits by which a column is measured."""
    if not isinstance(value, str) or len(value) < column.width / 2:
        return 1
    share_of_capitals = sum(map(str.isupper, value)) / len(value)
    per_line = math.floor(column.width / (1.05 + 0.25 * share_of_capitals))
    return max(1, len(textwrap.wrap(value, per_line)))


def _arrange(worksheet: Any, sheet: Sheet) -> None:
    """The widths, the drop-down lists, the bars, and the frozen headings with their filters."""
    from openpyxl.formatting.rule import DataBarRule
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    last_row = len(sheet.rows) + 1
    for position, column in enumerate(sheet.columns, start=1):
        letter = get_column_letter(position)
        worksheet.column_dimensions[letter].width = column.width
        worksheet.column_dimensions[letter].hidden = column.is_hidden
        if column.choices and sheet.rows:
            choices = DataValidation("list", formula1=f'"{",".join(column.choices)}"')
            choices.add(f"{letter}2:{letter}{last_row}")
            worksheet.add_data_validation(choices)
        if column.bars_up_to and sheet.rows:
            bars = DataBarRule(
                "num", 0, "num", column.bars_up_to, BAR_FILL, minLength=0, maxLength=100
            )
            worksheet.conditional_formatting.add(f"{letter}2:{letter}{last_row}", bars)
    worksheet.freeze_panes = f"{get_column_letter(sheet.n_frozen + 1)}2"
    worksheet.auto_filter.ref = f"A1:{get_column_letter(len(sheet.columns))}{last_row}"


def _set_up_printing(worksheet: Any, sheet: Sheet) -> None:
    """One page wide. A sheet that is to be filled in is printed up to its last such column."""
    for_panel = [place for place, column in enumerate(sheet.columns, 1) if column.is_for_panel]
    if for_panel:
        corner = worksheet.cell(len(sheet.rows) + 1, for_panel[-1]).coordinate
        worksheet.print_area = f"A1:{corner}"
    worksheet.page_margins.left = 0.4  # inches
    worksheet.page_margins.right = 0.4
    worksheet.print_title_rows = "1:1"
    worksheet.page_setup.orientation = "landscape"
    worksheet.sheet_properties.pageSetUpPr.fitToPage = True
    worksheet.page_setup.fitToHeight = 0  # as many pages as it takes


def _saved(book: Any) -> bytes:
    """`Workbook.save` would stamp the file, and each part of it, with the time."""
    from openpyxl.writer.excel import ExcelWriter

    book.properties.creator = "ift-torch"
    book.properties.created = datetime.datetime(*NO_DATE)
    book.properties.modified = datetime.datetime(*NO_DATE)
    stamped = io.BytesIO()
    try:
        with zipfile.ZipFile(stamped, "w") as parts:
            ExcelWriter(book, parts).save()
    except Exception as error:
        # openpyxl writes each sheet to a temporary file. With lxml, that fails in lxml's own way.
        if not isinstance(error, OSError) and type(error).__name__ != "SerialisationError":
            raise
        raise InputError(
            f"Cannot make the workbook: {error}. Make room in the folder for temporary files, or "
            "name another with the environment variable TMPDIR."
        ) from None

    plain = io.BytesIO()
    with zipfile.ZipFile(stamped) as parts, zipfile.ZipFile(plain, "w") as archive:
        for name in parts.namelist():
            part = FIXED_HEIGHT.sub(rb"\1", parts.read(name))
            archive.writestr(zipfile.ZipInfo(name, NO_DATE), part, zipfile.ZIP_DEFLATED)
    return plain.getvalue()
