"""Rows of text cells, with the header found and everything that is not the table removed."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ift_torch.data.responses import response_value
from ift_torch.errors import InputError, counted
from ift_torch.files.formats.extra_rows import leading_extras, trailing_extras
from ift_torch.files.request import Note, Request, Use, check_width, distinct_names

HEADER_SEARCH, LAST_ROWS = 100, 12
CELLS_PER_BLOCK = 500_000
ROW_NUMBER_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1")
BLANKS = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Cells(NamedTuple):
    """A column of text. Most have few distinct cells, and only those need to be understood."""

    codes: np.ndarray  # each row's position in `texts`
    texts: pa.Array

    @classmethod
    def from_text(cls, column: pa.ChunkedArray) -> "Cells":
        if not (coded := _single_characters(column)):
            whole = column.dictionary_encode().combine_chunks()
            coded = whole.indices.to_numpy(), whole.dictionary
        codes, texts = coded
        trimmed = compute.utf8_trim(texts, BLANKS).dictionary_encode()
        if len(trimmed.dictionary) < len(texts):
            codes = trimmed.indices.to_numpy().take(codes)
        return cls(codes.astype(np.min_scalar_type(len(texts)), copy=False), trimmed.dictionary)

    def equal(self, text: str) -> np.ndarray:
        is_equal = compute.equal(self.texts, text).to_numpy(zero_copy_only=False)
        return is_equal[self.codes] if is_equal.any() else np.zeros(len(self.codes), dtype=bool)

    def of(self, rows: np.ndarray) -> "Cells":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Cells(codes.astype(self.codes.dtype), self.texts.take(used))


class Body(NamedTuple):
    columns: dict[int, Cells]
    last_rows: list[list[str]]  # with all their cells


FastParser = Callable[[int, int, Sequence[int]], Body | None]
"""From the first line, the width and the columns wanted to the body, if it is regular."""


class Grid(NamedTuple):
    header: list[str]
    columns: dict[str, Cells]
    uses: dict[str, Use]
    faults: dict[str, str]
    key: dict[str, str] | None

    @classmethod
    def from_rows(
        cls,
        rows: Iterable[Row],
        name: str,
        request: Request,
        notes: list[Note],
        fast: FastParser | None = None,
    ) -> "Grid":
        filled = (row for row in rows if any(map(str.strip, row[1])))
        titles, first_rows = _header_and_first_rows(filled, name, notes)
        key_row = first_rows.pop(0)[1] if request.first_row_is_key else None
        if not first_rows:
            raise InputError(f"{name} has a key but no persons. It needs one row per person.")
        sample = [cells for _, cells in first_rows if len(cells) == len(titles)]
        distinct, faults = distinct_names(
            [title or f"column_{j + 1}" for j, title in enumerate(titles)], name
        )
        position = dict(
            list(zip(distinct, range(len(distinct)), strict=True))[_n_row_numbers(titles, sample) :]
        )
        uses = request.choose(list(position))
        wanted = sorted({0, *(position[title] for title in uses)})

        body = fast(first_rows[0][0], len(titles), wanted) if fast else None
        if (
            body is None or _in_every_column(body, dict.fromkeys(wanted, "")).any()
        ):  # a row may be blank
            body = _body_of(
                _table_rows(chain(first_rows, filled), len(titles), name, notes), wanted
            )
        is_person = _persons(body, titles, sample, notes)
        columns = {title: body.columns[position[title]] for title in uses}
        if not is_person.all():
            columns = {title: cells.of(is_person) for title, cells in columns.items()}
        for title in [
            title
            for title in uses
            if not titles[position[title]] and columns[title].equal("").all()
        ]:
            del columns[title], position[title]
        key = None if key_row is None else dict(zip(distinct, map(clean, key_row), strict=False))
        return cls(list(position), columns, uses, faults, key)


def clean(cell: str) -> str:
    return cell.strip(BLANKS)


def _single_characters(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array] | None:
    """Codes and texts, if no cell is longer than a byte. Most items are so, and their bytes need no hashing."""
    if not len(column) or column.nbytes > 6 * len(column):
        return None
    _, offsets, content = column.combine_chunks().buffers()
    lengths = np.diff(np.frombuffer(offsets, np.int32, len(column) + 1))
    if lengths.max() != 1:
        return None
    is_filled = lengths > 0
    filled = content[: np.count_nonzero(is_filled)].to_pybytes()
    values = np.frombuffer(filled, np.uint8)
    characters = bytes(byte for byte in range(values.min(), values.max() + 1) if byte in filled)
    codes = np.frombuffer(
        filled.translate(bytes.maketrans(characters, bytes(range(len(characters))))), np.uint8
    )
    if len(codes) == len(column):
        return codes, pa.array(list(characters.decode()))
    with_empty = np.full(len(column), len(characters), dtype=np.uint8)
    with_empty[is_filled] = codes
    return with_empty, pa.array([*characters.decode(), ""])


def _header_and_first_rows(
    filled: Iterator[Row], name: str, notes: list[Note]
) -> tuple[list[str], list[Row]]:
    top: list[Row] = []
    for row in islice(filled, HEADER_SEARCH):
        check_width(len(row[1]), name)
        top.append(row)
    if not top:
        raise InputError(f"{name} is empty. It needs a header and one row per person.")
    start = _header_position(top)
    (line, cells), body = top[start], top[start + 1 :]
    if not body:
        raise InputError(f"{name} has a header but no persons. It needs one row per person.")
    if start:
        notes.append(
            Note(f"Skipped {counted(start, 'line')} above the header, which is on line {line}.")
        )
    width = int(np.bincount([len(cells) for _, cells in body]).argmax())
    titles = _fit_header(
        [clean(cell) for cell in cells], [row for _, row in body if len(row) == width], name, notes
    )
    titles = _with_scores_named(titles)
    repeated = (
        {title for title in titles if title and titles.count(title) > 1}
        if len(titles) < 2000
        else set()
    )
    if repeated and not any(isinstance(response_value(title), str) for title in repeated):
        raise InputError(
            f"{name} seems to have no header: line {line} holds data. Add a line of column names."
        )
    extras = leading_extras([cells for _, cells in body], width)
    notes += [
        Note(f"Skipped line {line}, which holds {what}.")
        for (line, _), what in zip(body, extras, strict=False)
    ]
    return titles, body[len(extras) :]


def _with_scores_named(titles: list[str]) -> list[str]:
    """Canvas heads a question's answers "1234: its text", and the points beside them with just their maximum."""
    return [
        f"{before[:60].strip()} [Score]"
        if re.match(r"\d+: ", before) and re.fullmatch(r"\d+([.,]\d+)?", title)
        else title
        for before, title in zip(["", *titles], titles, strict=False)
    ]


def _header_position(rows: list[Row]) -> int:
    cells = [[cell.strip() for cell in row if cell.strip()] for _, row in rows]
    width = int(np.bincount([len(row) for _, row in rows]).argmax())
    fullest = min(width, max(map(len, cells)))
    position = next(index for index, row in enumerate(cells) if 2 * len(row) > fullest)
    # A title with commas may pass for a header, but the real one holds no responses and fits the table better.
    for index in range(position + 1, len(cells)):
        if not all(isinstance(response_value(cell), str) for cell in cells[index]) or len(
            set(cells[index])
        ) < 0.8 * len(cells[index]):
            break
        if (
            len(cells[index]) > len(cells[position])
            or len(cells[position]) > len(cells[index]) == width
        ):
            position = index
    return position


def _fit_header(
    names: list[str], sample: list[list[str]], name: str, notes: list[Note]
) -> list[str]:
    """One name per column, or an error if it is unclear which name belongs where."""
    width = len(sample[0])
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    if len(names) < width and not any(cell.strip() for row in sample for cell in row[len(names) :]):
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and len({row[0] for row in sample}) == len(sample):
        notes.append(
            Note(
                "The header is one name short, so the first column is taken for row names, as R writes them."
            )
        )
        return ["", *names]
    raise InputError(
        f"The header of {name} has {counted(len(names), 'name')}, but its rows have {counted(width, 'cell')}. "
        "Give every column a name, or name the delimiter with --delimiter."
    )


def _n_row_numbers(titles: list[str], sample: list[list[str]]) -> int:
    """How many columns at the start are empty, or only number the rows as pandas and R do."""
    for position, title in enumerate(titles[:-1]):
        cells = {row[position].strip() for row in sample}
        is_numbering = len(cells) == len(sample) and all(map(str.isdigit, cells))
        if not (
            ROW_NUMBER_NAMES.fullmatch(title) and (is_numbering or (cells == {""} and not title))
        ):
            return position
    return len(titles) - 1


def _table_rows(
    rows: Iterable[Row], width: int, name: str, notes: list[Note]
) -> Iterator[list[str]]:
    """The rows, all of one width, less any notes beneath the table."""

    def checked(line: int, cells: list[str]) -> list[str]:
        if len(cells) != width:
            raise InputError(
                f"Line {line} of {name} has {counted(len(cells), 'cell')}, but most lines have {width}. The file "
                "may be cut off, or a cell may hold an unquoted delimiter. Correct that line."
            )
        return cells

    possible_notes: list[Row] = []
    for line, cells in rows:
        if (
            (" " in cells[0].strip() or cells[0][:1] == "#")
            and width > 1
            and not "".join(cells[1:]).strip()
        ):
            possible_notes.append((line, cells))
            continue
        while possible_notes:
            yield checked(*possible_notes.pop(0))
        yield checked(line, cells)
    if possible_notes:
        notes.append(Note(f"Skipped the text beneath the table, from line {possible_notes[0][0]}."))


def _body_of(rows: Iterator[list[str]], columns: Sequence[int]) -> Body:
    last_rows: deque[list[str]] = deque(maxlen=LAST_ROWS)
    parts: dict[int, list[pa.Array]] = {column: [] for column in columns}
    for first in rows:
        block = [first, *islice(rows, CELLS_PER_BLOCK // len(first))]
        last_rows.extend(block[-LAST_ROWS:])
        for column, own in parts.items():
            own.append(pa.array([row[column] for row in block], pa.string()))
    cells = {
        column: Cells.from_text(pa.chunked_array(parts.pop(column), pa.string()))
        for column in columns
    }
    return Body(cells, list(last_rows))


def _persons(
    body: Body, titles: list[str], sample: list[list[str]], notes: list[Note]
) -> np.ndarray:
    """False for a header that is repeated, as in files that were pasted together, and for summaries at the end."""
    named = {
        column: titles[column]
        for column in body.columns
        if isinstance(response_value(titles[column]), str)
    }
    is_person = (
        ~_in_every_column(body, named) if named else np.ones(len(body.columns[0].codes), dtype=bool)
    )
    if not is_person.all():
        notes.append(
            Note(
                f"Skipped {counted(int((~is_person).sum()), 'row')} in which the header is repeated."
            )
        )
    extras = trailing_extras(body.last_rows, sample)
    notes += [Note(f"Skipped a row at the end, which holds {what}.") for what in extras]
    is_person[len(is_person) - len(extras) :] = False
    return is_person


def _in_every_column(body: Body, texts: dict[int, str]) -> np.ndarray:
    """The rows that hold the given text in each of the given columns."""
    rows = np.ones(len(body.columns[0].codes), dtype=bool)
    for column, text in texts.items():
        rows &= body.columns[column].equal(text)
        if not rows.any():
            break
    return rows
