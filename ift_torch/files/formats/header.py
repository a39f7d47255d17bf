"""Where a table's header is, among the titles and other lines above it, and what it names."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError, counted
from ift_torch.files.formats.coded_text import clean
from ift_torch.files.formats.extra_rows import is_text, leading_extras
from ift_torch.files.request import Note, check_width

ROWS_SEARCHED = 100
# What pandas and R's readr call a column that had no name.
ROW_NUMBER_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1")
LONGEST_QUESTION = 60  # characters of it that name a column

Row = tuple[int, list[str]]  # a line's number, and its cells


def titles_and_first_rows(
    rows: Iterator[Row], file: str, notes: list[Note]
) -> tuple[list[str], list[Row]]:
    """One title for each column, and those persons' rows that were taken from `rows` on the way."""
    top = []
    for line, cells in islice(rows, ROWS_SEARCHED):
        check_width(len(cells), file)
        top.append((line, cells))
    if not top:
        raise InputError(f"{file} is empty. It needs a header and one row per person.")

    position = _header_position([cells for _, cells in top])
    header_line, header = top[position]
    body = top[position + 1 :]
    if not body:
        raise InputError(f"{file} has a header but no persons. It needs one row per person.")
    if position:
        skipped = counted(position, "line")
        notes.append(Note(f"Skipped {skipped} above the header, which is on line {header_line}."))

    body_cells = [cells for _, cells in body]
    width = _usual_width(body_cells)
    sample = [cells for cells in body_cells if len(cells) == width]
    titles = _one_per_column([clean(cell) for cell in header], sample, file, notes)
    titles = _with_scores_named(titles)
    if _holds_data(titles):
        raise InputError(
            f"{file} seems to have no header: line {header_line} holds data. "
            "Add a line of column names."
        )

    extras = leading_extras(body_cells, width)
    for (line, _), what in zip(body, extras, strict=False):
        notes.append(Note(f"Skipped line {line}, which holds {what}."))
    return titles, body[len(extras) :]


def n_numbering_columns(titles: list[str], sample: list[list[str]]) -> int:
    """How many columns at the start are empty, or only number the rows as pandas and R do."""
    for position, title in enumerate(titles[:-1]):
        cells = {row[position].strip() for row in sample}
        numbers_the_rows = len(cells) == len(sample) and all(map(str.isdigit, cells))
        is_empty = cells == {""} and not title
        if not is_empty and not (numbers_the_rows and ROW_NUMBER_NAMES.fullmatch(title)):
            return position
    return len(titles) - 1


def _usual_width(rows: Sequence[list[str]]) -> int:
    return int(np.bincount([len(row) for row in rows]).argmax())


def _header_position(rows: list[list[str]]) -> int:
    """The first row that is more than half full, unless one just below it is the better header."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    width = _usual_width(rows)
    fullest = min(width, max(map(len, filled)))
    best = next(position for position, row in enumerate(filled) if 2 * len(row) > fullest)

    # A title with commas may pass for a header, but the real one fits the table better.
    for position in range(best + 1, len(filled)):
        row = filled[position]
        could_be_names = all(map(is_text, row)) and len(set(row)) >= 0.8 * len(row)
        if not could_be_names:
            break
        if len(row) > len(filled[best]) or len(filled[best]) > len(row) == width:
            best = position
    return best


def _one_per_column(
    names: list[str], sample: list[list[str]], file: str, notes: list[Note]
) -> list[str]:
    """One name per column, or an error if it is unclear which name belongs where."""
    width = len(sample[0])
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    has_unnamed_cells = any(cell.strip() for row in sample for cell in row[len(names) :])
    if len(names) < width and not has_unnamed_cells:
        return names + [""] * (width - len(names))
    first_cells_differ = len({row[0] for row in sample}) == len(sample)
    if len(names) == width - 1 and first_cells_differ:
        text = (
            "The header is one name short, so the first column is taken for row names, "
            "as R writes them."
        )
        notes.append(Note(text))
        return ["", *names]
    raise InputError(
        Message(
            f"The header of {file} has {counted(len(names), 'name')}, but its rows have "
            f"{counted(width, 'cell')}. Give every column a name, or name the delimiter with ",
            Remedy("delimiter"),
            ".",
        )
    )


def _with_scores_named(titles: list[str]) -> list[str]:
    """Canvas heads the answers "1234: the question", and their points with just the maximum."""
    named = list(titles)
    for position in range(1, len(titles)):
        question = titles[position - 1]
        if re.match(r"\d+: ", question) and re.fullmatch(r"\d+([.,]\d+)?", titles[position]):
            named[position] = f"{question[:LONGEST_QUESTION].strip()} [Score]"
    return named


def _holds_data(titles: list[str]) -> bool:
    """Columns may be numbered, but only a person's responses repeat numbers and nothing else."""
    repeated = [title for title, count in Counter(titles).items() if title and count > 1]
    return bool(repeated) and not any(map(is_text, repeated))
