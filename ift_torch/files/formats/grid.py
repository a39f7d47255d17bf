"""From rows of text cells to a table's columns, without anything that is not the table."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ift_torch.errors import InputError, counted
from ift_torch.files.formats.coded_text import CodedText, clean
from ift_torch.files.formats.extra_rows import is_remark, is_text, trailing_extras
from ift_torch.files.formats.header import Row, n_numbering_columns, titles_and_first_rows
from ift_torch.files.request import Note, Request, Use, distinct_names

# So many rows at the end are kept whole, to be searched for totals and averages.
LAST_ROWS = 12
CELLS_PER_BLOCK = 500_000


class Body(NamedTuple):
    """The rows below the header."""

    columns: dict[int, CodedText]  # the wanted ones, by their positions
    last_rows: list[list[str]]  # with all their cells


# Takes the first line's number, the width and the wanted columns. Gives None for a flawed table.
FastParser = Callable[[int, int, Sequence[int]], Body | None]


class TextTable(NamedTuple):
    """A text file or a sheet, whose cells are still text.

    Attributes:
        header: The names of all columns.
        columns: The wanted ones.
        uses: How each of those is wanted.
        faults: The error for each column that cannot be used.
        key: Each column's right answer, if the first row held them.
    """

    header: list[str]
    columns: dict[str, CodedText]
    uses: dict[str, Use]
    faults: dict[str, str]
    key: dict[str, str] | None


def text_table(
    rows: Iterable[Row],
    file: str,
    request: Request,
    notes: list[Note],
    fast_parser: FastParser | None = None,
) -> TextTable:
    """Find the table among the rows. With a `fast_parser`, only the first rows may be needed."""
    filled_rows = ((line, cells) for line, cells in rows if any(map(str.strip, cells)))
    titles, first_rows = titles_and_first_rows(filled_rows, file, notes)
    names = [title or f"column_{number}" for number, title in enumerate(titles, 1)]
    names, faults = distinct_names(names, file)
    key = _take_key(first_rows, names, file) if request.first_row_is_key else None

    sample = [cells for _, cells in first_rows if len(cells) == len(titles)]
    start = n_numbering_columns(titles, sample)
    position_of = {names[position]: position for position in range(start, len(names))}
    uses = request.choose(list(position_of))
    # The first column is always parsed, since it helps to tell persons from other rows.
    wanted = sorted({0, *(position_of[name] for name in uses)})

    first_line, _ = first_rows[0]
    body = fast_parser(first_line, len(titles), wanted) if fast_parser else None
    if body is None or _may_have_blank_rows(body):
        all_rows = chain(first_rows, filled_rows)
        body = _parsed_slowly(_table_rows(all_rows, len(titles), file, notes), wanted)

    is_person = _persons(body, titles, sample, notes)
    has_only_persons = is_person.all()
    columns = {}
    for name in uses:
        column = body.columns[position_of[name]]
        if not has_only_persons:
            column = column.of(is_person)
        if titles[position_of[name]] or not column.equal("").all():
            columns[name] = column
        else:
            del position_of[name]  # it has neither a name nor a cell
    return TextTable(list(position_of), columns, uses, faults, key)


def _take_key(first_rows: list[Row], names: list[str], file: str) -> dict[str, str]:
    """Take the first row away, and return its cells by column."""
    _, cells = first_rows.pop(0)
    if not first_rows:
        raise InputError(f"{file} has a key but no persons. It needs one row per person.")
    return dict(zip(names, map(clean, cells), strict=False))


def _may_have_blank_rows(body: Body) -> bool:
    """Only the columns that were not parsed can tell a blank row from a person with gaps."""
    return bool(_rows_holding(body, dict.fromkeys(body.columns, "")).any())


def _table_rows(
    rows: Iterable[Row], width: int, file: str, notes: list[Note]
) -> Iterator[list[str]]:
    """The rows, all of one width, less any remarks beneath the table."""
    # What looks like a remark is held back, since it is a person if the table goes on.
    held_back: list[Row] = []
    for row in rows:
        held_back.append(row)
        if width > 1 and is_remark(row[1]):
            continue
        for line, cells in held_back:
            if len(cells) != width:
                raise InputError(
                    f"Line {line} of {file} has {counted(len(cells), 'cell')}, but most lines "
                    f"have {width}. The file may be cut off, or a cell may hold an unquoted "
                    "delimiter. Correct that line."
                )
            yield cells
        held_back.clear()
    if held_back:
        line, _ = held_back[0]
        notes.append(Note(f"Skipped the text beneath the table, from line {line}."))


def _parsed_slowly(rows: Iterator[list[str]], wanted: Sequence[int]) -> Body:
    """Rows go to Arrow in blocks, since Python's strings take ten times the memory."""
    last_rows: deque[list[str]] = deque(maxlen=LAST_ROWS)
    chunks: dict[int, list[pa.Array]] = {position: [] for position in wanted}
    for first_row in rows:
        block = [first_row, *islice(rows, CELLS_PER_BLOCK // len(first_row))]
        last_rows.extend(block[-LAST_ROWS:])
        for position in wanted:
            chunks[position].append(pa.array([row[position] for row in block], pa.string()))
    columns = {}
    for position in wanted:
        text = pa.chunked_array(chunks.pop(position), pa.string())
        columns[position] = CodedText.from_text(text)
    return Body(columns, list(last_rows))


def _persons(
    body: Body, titles: list[str], sample: list[list[str]], notes: list[Note]
) -> np.ndarray:
    """False for summaries at the end, and for the headers of files that were pasted together."""
    is_person = np.ones(len(body.columns[0].codes), dtype=bool)
    # A title that is a number could be a response too, so it shows no header.
    worded = {position: titles[position] for position in body.columns if is_text(titles[position])}
    if worded:
        is_person &= ~_rows_holding(body, worded)
    if n_headers := int((~is_person).sum()):
        notes.append(Note(f"Skipped {counted(n_headers, 'row')} in which the header is repeated."))

    extras = trailing_extras(body.last_rows, sample)
    notes += [Note(f"Skipped a row at the end, which holds {what}.") for what in extras]
    is_person[len(is_person) - len(extras) :] = False
    return is_person


def _rows_holding(body: Body, text_by_column: dict[int, str]) -> np.ndarray:
    """Whether each row holds the given text in all of the given columns."""
    holds = np.ones(len(body.columns[0].codes), dtype=bool)
    for position, text in text_by_column.items():
        holds &= body.columns[position].equal(text)
        if not holds.any():
            break
    return holds
