"""Columns of text to numbers, dates, truth values or levels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.facts import UNCLEAR
from ift_torch.data.tables import Unclear
from ift_torch.data.wording import MISSING_WORDS
from ift_torch.errors import listing
from ift_torch.files.dates import as_dates
from ift_torch.files.grid import Grid, clean

_GROUPS = " '\u2019\u00a0\u202f"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GROUPS}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][-+]?[0-9]+)?|[-+]?[iI]nf"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _GROUPS) for mark, other in (".,", ",.")}
_TO_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}  # minus, full-width digits
_UNIT = re.compile(r"\s?[%$€£]\s?")
MOST_EXACT_DIGITS = 15


@dataclass(frozen=True)
class Conventions:
    delimiter: str | None
    decimal: str | None
    date_order: str | None


def typed_table(grid: Grid, conventions: Conventions, notes: list[str]) -> pd.DataFrame:
    columns = {}
    for name, codes in zip(grid.names, grid.columns, strict=True):
        positions, distinct = pd.factorize(codes)
        columns[name] = _TextColumn(name, positions, list(grid.texts[distinct]))
    return _with_types(pd.DataFrame(columns=grid.names), columns, conventions, notes)


def tidy_text_columns(table: pd.DataFrame, conventions: Conventions, notes: list[str]) -> pd.DataFrame:
    """Give the text columns of a typed file the care that a CSV file's get."""
    table = table.rename(columns=lambda name: clean(str(name)))
    columns = {}
    for name, column in table.items():
        if not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) == "string":
            positions, distinct = pd.factorize(column.fillna(""))
            columns[name] = _TextColumn(name, positions, [clean(text) for text in distinct])
    return _with_types(table, columns, conventions, notes)


def _with_types(
    table: pd.DataFrame, columns: dict[str, "_TextColumn"], conventions: Conventions, notes: list[str]
) -> pd.DataFrame:
    shown = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    if conventions.decimal is None and len(shown) == 1:
        conventions = replace(conventions, decimal=shown.pop())
    typed, unclear = {}, {}
    for name, column in columns.items():
        try:
            typed[name] = column.typed(conventions, notes)
        except Unclear as doubt:
            # Only an error if the column is used.
            typed[name], unclear[name] = column.spread(column.known), f"Column {name!r} {doubt}"
    result = pd.DataFrame({name: typed[name] if name in typed else table[name] for name in table.columns})
    result.attrs = table.attrs | ({UNCLEAR: unclear} if unclear else {})
    return result


class _TextColumn:
    def __init__(self, name: str, positions: np.ndarray, texts: list[str]) -> None:
        self.name, self.positions = name, positions
        words = [text for text in texts if text.casefold() not in MISSING_WORDS]
        # Among two-letter codes, NA is Namibia or North America.
        codes = all(re.fullmatch("[A-Z]{2}", text) for text in words) and set(words) - {"NO"}
        self.is_known = np.array([t.casefold() not in MISSING_WORDS or (t == "NA" and bool(codes)) for t in texts])
        self.known = [text for text, known in zip(texts, self.is_known, strict=True) if known]
        self.numerals = [text.translate(_TO_ASCII) for text in self.known]
        if all(_UNIT.search(text) for text in self.numerals):
            self.numerals = [_UNIT.sub("", text) for text in self.numerals]
        self.marks = [mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, self.numerals))]
        """The decimal marks under which every cell is a number."""

    def typed(self, conventions: Conventions, notes: list[str]) -> pd.Series:
        # Long IDs stay text, since as floats they would merge.
        if self.marks and not any(len(text) > MOST_EXACT_DIGITS and text.isdigit() for text in self.known):
            table = _TO_PYTHON[self._decimal_mark(conventions)]
            numbers = np.array([float(text.translate(table)) for text in self.numerals])
            whole = self.is_known.all() and (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
            return self.spread(numbers.astype(np.int64) if whole else numbers)
        if {text.casefold() for text in self.known} <= {"true", "false"}:
            truth = self.spread(pd.array([text.casefold() == "true" for text in self.known], dtype="boolean"))
            return truth.astype(bool) if self.is_known.all() else truth
        dates = as_dates(self.known, conventions.date_order)
        return self.spread(self._merged_levels(notes) if dates is None else dates)

    def spread(self, values: Sequence[Any] | Any) -> pd.Series:
        """One value per row, from one value per known text."""
        places = np.where(self.is_known, np.cumsum(self.is_known) - 1, -1)
        return pd.Series(pd.Series(values).array.take(places[self.positions], allow_fill=True))

    def _decimal_mark(self, conventions: Conventions) -> str:
        marked = [text for text in self.numerals if "." in text or "," in text]
        if len(self.marks) == 1 or not marked:
            return self.marks[0]
        if conventions.decimal:
            return conventions.decimal
        usual = "," if conventions.delimiter == ";" else "."
        if all(usual in text for text in marked):
            return usual
        if len(marked) == len(self.numerals) and all("." in text for text in marked):
            return "."
        raise Unclear(
            f"holds numbers such as {marked[0]!r}, whose mark may part decimals or thousands. "
            "Name the decimal mark with --decimal ',' or --decimal '.' (in Python: read_table's decimal)."
        )

    def _merged_levels(self, notes: list[str]) -> list[str]:
        """Spellings that differ in case or spacing become the commonest of them."""
        counts = np.bincount(self.positions, minlength=len(self.is_known))[self.is_known]
        keys = [" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in self.known]
        spelling: dict[str, str] = {}
        for index in np.argsort(-counts, kind="stable"):
            spelling.setdefault(keys[index], self.known[index])
        levels = [spelling[key] for key in keys]
        merged = [(old, new) for old, new in zip(self.known, levels, strict=True) if old != new]
        if merged and len(set(keys)) > 0.4 * counts.sum() > 8:
            return self.known  # IDs, in which case may matter
        if merged and not set(keys) <= {"yes", "no"}:
            changes = listing(f"{old!r} as {new!r}" for old, new in dict(merged).items())
            notes.append(f"In column {self.name!r}, spellings of one level were merged: read {changes}.")
        return levels
