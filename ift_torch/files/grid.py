"""Rows of text cells, with the header found and everything that is not the table removed."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from ift_torch.data.responses import response_value
from ift_torch.errors import InputError, counted, listing

HEADER_SEARCH = 100
CELLS_PER_BLOCK = 500_000
ROW_NUMBER_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass(frozen=True)
class Grid:
    names: list[str]
    columns: list[np.ndarray]  # positions in `texts`, since a table has few distinct cells
    texts: np.ndarray

    @classmethod
    def from_rows(cls, rows: Iterable[Row], name: str, notes: list[str]) -> "Grid":
        filled = (row for row in rows if any(map(str.strip, row[1])))
        top = list(islice(filled, HEADER_SEARCH))
        if not top:
            raise InputError(f"{name} is empty. It needs a header and one row per person.")
        start = _header_position(top)
        names, body = [clean(cell) for cell in top[start][1]], top[start + 1 :]
        if not body:
            raise InputError(f"{name} has a header but no persons. It needs one row per person.")
        if start:
            notes.append(f"Skipped {counted(start, 'line')} above the header, which is on line {top[start][0]}.")
        width = int(np.bincount([len(cells) for _, cells in body]).argmax())
        codes, texts = _encode(_table_rows(chain(body, filled), width, name, notes), width)
        names = _fit_header(names, codes, texts, name, notes)
        kept = [j for j, title in enumerate(names) if title or (texts != "")[codes[:, j]].any()]
        while kept and ROW_NUMBER_NAMES.fullmatch(names[kept[0]]) and _are_row_numbers(texts[codes[:, kept[0]]]):
            kept.pop(0)
        titles = _checked_names([names[j] or f"column_{j + 1}" for j in kept], top[start][0], name)
        return cls(titles, [codes[:, j] for j in kept], texts)


def clean(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff").strip()


def _header_position(rows: list[Row]) -> int:
    cells = [[cell.strip() for cell in row if cell.strip()] for _, row in rows]
    width = int(np.bincount([len(row) for _, row in rows]).argmax())
    fullest = min(width, max(map(len, cells)))
    position = next(index for index, row in enumerate(cells) if 2 * len(row) > fullest)
    # A title with commas may pass for a header, but the real one holds no responses and fits the table better.
    for index in range(position + 1, len(cells)):
        if not all(isinstance(response_value(cell), str) for cell in cells[index]):
            break
        if len(cells[index]) > len(cells[position]) or len(cells[position]) > len(cells[index]) == width:
            position = index
    return position


def _table_rows(rows: Iterable[Row], width: int, name: str, notes: list[str]) -> Iterator[list[str]]:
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
        if (" " in cells[0].strip() or cells[0][:1] == "#") and width > 1 and not "".join(cells[1:]).strip():
            possible_notes.append((line, cells))
            continue
        while possible_notes:
            yield checked(*possible_notes.pop(0))
        yield checked(line, cells)
    if possible_notes:
        notes.append(f"Skipped the text beneath the table, from line {possible_notes[0][0]}.")


def _encode(rows: Iterator[list[str]], width: int) -> tuple[np.ndarray, np.ndarray]:
    code_of: dict[str, int] = {}
    blocks = [np.empty((0, width), dtype=np.int32)]
    while block := list(chain.from_iterable(islice(rows, max(1, CELLS_PER_BLOCK // width)))):
        positions, distinct = pd.factorize(np.array(block, dtype=object))
        codes = np.array([code_of.setdefault(clean(text), len(code_of)) for text in distinct], dtype=np.int32)
        blocks.append(codes[positions].reshape(-1, width))
    return np.asfortranarray(np.concatenate(blocks)), np.array(list(code_of), dtype=object)


def _fit_header(names: list[str], codes: np.ndarray, texts: np.ndarray, name: str, notes: list[str]) -> list[str]:
    """One name per column, or an error if it is unclear which name belongs where."""
    width = codes.shape[1]
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    if len(names) < width and not (texts != "")[codes[:, len(names) :]].any():
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and len(np.unique(codes[:, 0])) == len(codes):
        notes.append("The header is one name short, so the first column is taken for row names, as R writes them.")
        return ["", *names]
    raise InputError(
        f"The header of {name} has {counted(len(names), 'name')}, but its rows have {counted(width, 'cell')}. "
        "Give every column a name, or name the delimiter with --delimiter."
    )


def _are_row_numbers(cells: np.ndarray) -> bool:
    return all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells)


def _checked_names(names: list[str], line: int, name: str) -> list[str]:
    repeated = pd.Index(names)[pd.Index(names).duplicated()].unique()
    if not len(repeated):
        return names
    if not any(isinstance(response_value(title), str) for title in repeated):
        raise InputError(f"{name} seems to have no header: line {line} holds data. Add a line of column names.")
    raise InputError(f"Column names are repeated in {name}: {listing(repeated)}. Give each column a name of its own.")
