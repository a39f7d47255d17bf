"""Columns of text to numbers, dates, truth values or levels."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ift_torch.advice import Message, Remedy
from ift_torch.data.facts import FAULTS, UNCLEAR, with_facts
from ift_torch.data.frames import Unclear
from ift_torch.data.wording import MISSING_WORDS, is_a_mark, means_missing
from ift_torch.errors import listing
from ift_torch.files.formats import numerals
from ift_torch.files.formats.codebook import EXACT_IN_A_FLOAT
from ift_torch.files.formats.coded_text import CodedText, clean
from ift_torch.files.formats.dates import as_dates, as_durations
from ift_torch.files.formats.grid import TextTable
from ift_torch.files.request import STORED_USES, Note, Use

MOST_EXACT_DIGITS = 15
# From so many distinct cells on, it pays to let Arrow convert a column.
MANY_TEXTS = 300
MOST_TEXTS_SEARCHED = 3000

# The uses in which a column's cells name something, so that no two of them may merge.
NAMING_USES = (Use.NAMES, Use.KEY, Use.ID)

_ON_TICKED_BOXES = Message(
    "In {}, cells with commas are taken for lists of ticked boxes. If they are numbers, use ",
    Remedy("decimal", ","),
    ".",
)


class Conventions(NamedTuple):
    """How a file writes its cells. Each is None where it is not known."""

    delimiter: str | None
    decimal: str | None
    date_order: str | None


class _PlainNumbers(NamedTuple):
    """A column with many distinct cells, all of which are numbers beyond doubt."""

    values: np.ndarray
    marks: Sequence[str]  # the decimal marks that fit it
    are_ticks: bool = False


class _TextColumn:
    """Any other column, which is understood from its distinct cells.

    Attributes:
        positions: Each row's position among all the distinct cells.
        is_known: Whether each of those is a value, and no gap.
        known: The cells that are.
        numerals: The same, as they would be read if they are numbers.
        marks: The decimal marks under which they all are numbers.
    """

    def __init__(self, name: str, positions: np.ndarray, texts: list[str], use: Use) -> None:
        self.name = name
        self.positions = positions
        self.use = use
        self.notes: list[str] = []

        answers = self._answers(texts)
        self.is_known = np.array([text in answers for text in texts], dtype=bool)
        self.known = [text for text in texts if text in answers]
        self.are_ticks = use in (Use.VALUES, Use.LEVELS) and numerals.are_ticked_boxes(self.known)

        self.numerals = numerals.plain_numerals(self.known)
        self.marks = numerals.possible_marks(self.numerals)
        if not self.marks and use not in NAMING_USES:
            self._read_ledger_negatives()

    def _answers(self, texts: list[str]) -> set[str]:
        """The cells that are no gaps."""
        words = [text for text in texts if text.casefold() not in MISSING_WORDS]
        answers = set(words)
        # Among two-letter codes, NA is Namibia or North America.
        if answers - {"NO"} and all(re.fullmatch("[A-Z]{2}", word) for word in words):
            answers.add("NA")
        if self.use not in STORED_USES and (gaps := _words_for_gaps(words)):
            self.notes.append(f"In {{}}, these are taken as missing: {listing(map(repr, gaps))}.")
            answers.difference_update(gaps)
        return answers

    def _read_ledger_negatives(self) -> None:
        if signed := numerals.with_leading_minus(self.numerals):
            self.numerals = signed
            self.marks = numerals.possible_marks(signed)
            self.notes.append(
                "In {}, numbers in brackets or with a minus behind them are taken as negative."
            )

    def typed(self, conventions: Conventions) -> Any:
        """One value per row. Raises `Unclear` if the cells can be read in two ways."""
        if self.use is Use.ID:
            return self.as_text()
        # Long IDs stay text, since as floats they would merge.
        has_long_ids = any(len(text) > MOST_EXACT_DIGITS and text.isdigit() for text in self.known)
        if self.marks and not has_long_ids:
            return self._as_numbers(conventions)
        if {text.casefold() for text in self.known} <= {"true", "false"}:
            return self._as_truth_values()
        if self.use is Use.KEY:
            return self.as_text()
        times = as_dates(self.known, conventions.date_order)
        if times is None and self.use is not Use.NAMES:
            times = as_durations(self.known)
        return self._spread(self._merged_levels() if times is None else times)

    def as_text(self) -> pd.Series:
        return self._spread(self.known)

    def _as_numbers(self, conventions: Conventions) -> np.ndarray | pd.Series:
        numbers = numerals.to_numbers(self.numerals, self._decimal_mark(conventions))
        if self.use in NAMING_USES:
            # Names such as 1.1 and 1.10 differ, though 1 and 1.0 do not.
            names = {re.sub(r"[.,]0*$", "", text) for text in self.known}
            if len(set(numbers)) < len(names):
                return self.as_text()

        by_text = np.full(len(self.is_known), np.nan)
        by_text[self.is_known] = numbers
        if (np.abs(by_text) < EXACT_IN_A_FLOAT).all() and (by_text % 1 == 0).all():
            by_text = by_text.astype(np.int64)
        # Points from 0 up are their own positions, which spares the looking up.
        if np.array_equal(by_text, np.arange(len(by_text))):
            return self.positions.astype(by_text.dtype)
        return by_text.take(self.positions)

    def _as_truth_values(self) -> pd.Series:
        values = pd.array([text.casefold() == "true" for text in self.known], dtype="boolean")
        column = self._spread(values)
        return column.astype(bool) if self.is_known.all() else column

    def _spread(self, values: Any) -> pd.Series:
        """One value per row, from one for each of the known cells."""
        places = np.where(self.is_known, np.cumsum(self.is_known) - 1, -1)
        return pd.Series(pd.Series(values).array.take(places[self.positions], allow_fill=True))

    def _decimal_mark(self, conventions: Conventions) -> str:
        marked = [text for text in self.numerals if "." in text or "," in text]
        if len(self.marks) == 1 or not marked:
            return self.marks[0]
        # What is left are cells such as 1,234, which may be about one or over a thousand.
        if conventions.decimal:
            return conventions.decimal
        usual = "," if conventions.delimiter == ";" else "."
        if all(usual in text for text in marked):
            return usual
        if all("." in text for text in self.numerals):
            return "."
        raise Unclear(
            Message(
                f"holds numbers such as {marked[0]!r}, whose mark may part decimals or thousands. "
                "Name the decimal mark with ",
                Remedy("decimal", ","),
                " or ",
                Remedy("decimal", "."),
                ".",
            )
        )

    def _merged_levels(self) -> list[str]:
        """The known cells, with spellings that differ in case or spacing as the commonest."""
        counts = np.bincount(self.positions, minlength=len(self.is_known))[self.is_known]
        folded = [_folded(text) for text in self.known]
        spelling: dict[str, str] = {}
        for position in np.argsort(-counts, kind="stable"):
            spelling.setdefault(folded[position], self.known[position])

        # In IDs, case may matter.
        are_ids = len(spelling) > 0.4 * counts.sum() > 8
        if are_ids:
            return self.known
        levels = [spelling[text] for text in folded]
        changes = {old: new for old, new in zip(self.known, levels, strict=True) if old != new}
        if changes and not spelling.keys() <= {"yes", "no"}:
            shown = listing(f"{old!r} as {new!r}" for old, new in changes.items())
            self.notes.append(f"In column {{}}, spellings of one level were merged: read {shown}.")
        return levels


Untyped = dict[str, _TextColumn | _PlainNumbers]


def typed_table(table: TextTable, conventions: Conventions, notes: list[Note]) -> pd.DataFrame:
    """The columns with their types. They are taken out of `table`, to free their memory."""
    columns: Untyped = {}
    for name in list(table.columns):
        text = table.columns.pop(name)
        use = table.uses[name]
        numbers = _plain_numbers(text, use)
        columns[name] = numbers or _TextColumn(name, text.codes, text.texts.to_pylist(), use)
    typed, unclear = _with_types(columns, conventions, notes)
    return with_facts(pd.DataFrame(typed, copy=False), {UNCLEAR: unclear, FAULTS: table.faults})


def tidy_text_columns(
    table: pd.DataFrame, uses: Mapping[str, Use], conventions: Conventions, notes: list[Note]
) -> pd.DataFrame:
    """Give the text columns of a typed file the care that a CSV file's get."""
    columns: Untyped = {}
    for name, dtype in table.dtypes.items():
        could_be_text = dtype.kind in "OU" and not isinstance(dtype, pd.CategoricalDtype)
        if could_be_text and pd.api.types.infer_dtype(table[name]) == "string":
            positions, distinct = pd.factorize(table[name].fillna(""))
            columns[name] = _TextColumn(name, positions, list(map(clean, distinct)), uses[name])
    typed, unclear = _with_types(columns, conventions, notes)
    for name, column in typed.items():
        table[name] = column
    return with_facts(table, {UNCLEAR: unclear})


def _with_types(
    columns: Untyped, conventions: Conventions, notes: list[Note]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The typed columns, and the errors for those that stay text because they are unclear."""
    has_decimal_comma = conventions.decimal == ","
    conventions = conventions._replace(decimal=conventions.decimal or _evident_mark(columns))
    typed: dict[str, Any] = {}
    unclear: dict[str, str] = {}
    for name in list(columns):
        column = columns.pop(name)
        if isinstance(column, _PlainNumbers):
            typed[name] = column.values
            continue
        if column.are_ticks and not has_decimal_comma:
            typed[name] = column.as_text().astype("category")
            column.notes.append(_ON_TICKED_BOXES)
        else:
            try:
                typed[name] = column.typed(conventions)
            except Unclear as doubt:
                # This becomes an error only if the column is used.
                typed[name] = column.as_text()
                unclear[name] = Message(f"Column {name!r} ", *doubt.args)
        notes += [Note.on(name, text) for text in column.notes]
    return typed, unclear


def _evident_mark(columns: Untyped) -> str | None:
    """The decimal mark of the columns that allow only one, if they agree."""
    marks = {
        column.marks[0]
        for column in columns.values()
        if len(column.marks) == 1 and not column.are_ticks
    }
    return marks.pop() if len(marks) == 1 else None


def _plain_numbers(column: CodedText, use: Use) -> _PlainNumbers | None:
    """A quick way for measurements and weights, whose cells are too many for Python."""
    if len(column.texts) < MANY_TEXTS:
        return None
    is_gap = compute.is_in(column.texts, pa.array(["", "NA", "NaN", "."]))
    texts = compute.if_else(is_gap, None, column.texts)

    def all_match(pattern: str) -> bool:
        return bool(compute.all(compute.match_substring_regex(texts, f"^(?:{pattern})$")).as_py())

    def by_row(numbers: pa.Array) -> np.ndarray:
        return numbers.to_numpy(zero_copy_only=False).take(column.codes)

    if all_match(r"0|-?[1-9]\d{0,14}"):
        return _PlainNumbers(by_row(compute.cast(texts, pa.int64())), numerals.DECIMAL_MARKS)
    if use in NAMING_USES:
        return None
    for mark in numerals.DECIMAL_MARKS:
        decimals = rf"-?\d{{1,15}}([{mark}]\d+)?([eE][-+]?\d+)?"
        could_be_thousands = rf"-?(\d+|[1-9]\d{{0,2}}[{mark}]\d{{3}})"
        if all_match(decimals) and not all_match(could_be_thousands):
            with_points = texts if mark == "." else compute.replace_substring(texts, ",", ".")
            return _PlainNumbers(by_row(compute.cast(with_points, pa.float64())), [mark])
    return None


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _words_for_gaps(words: list[str]) -> list[str]:
    """Labels such as "Omitted", and among numbers also marks such as "-"."""
    if len(words) > MOST_TEXTS_SEARCHED:
        # Cells that end in a digit are the least likely to be gaps, so they are searched last.
        words = sorted(words, key=lambda word: word[-1].isdigit())[:MOST_TEXTS_SEARCHED]
    labels = [word for word in words if not word.isdigit() and means_missing(word)]
    marks = [word for word in words if is_a_mark(word)]
    others = list(set(words) - {*labels, *marks})
    if not others and not marks:
        # With nothing beside them, such labels are the column's levels.
        return []
    if not marks or len(others) < 2:
        return labels
    are_numbers = all(map(numerals.is_number, others)) or numerals.with_leading_minus(others)
    return labels + marks if are_numbers else labels
