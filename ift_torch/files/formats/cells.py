"""Columns of text to numbers, dates, truth values or levels."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ift_torch.data.facts import FAULTS, UNCLEAR, with_facts
from ift_torch.data.tables import Unclear
from ift_torch.data.wording import MISSING_WORDS, is_a_mark, means_missing
from ift_torch.errors import listing
from ift_torch.files.formats.dates import as_dates, as_durations
from ift_torch.files.formats.grid import Cells, Grid, clean
from ift_torch.files.request import Note, Use

_GROUPS = " '\u2019\u00a0\u202f"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GROUPS}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][-+]?[0-9]+)?|[-+]?[iI]nf"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _GROUPS) for mark, other in (".,", ",.")}
_TO_ASCII = {0x2212: "-"} | {
    wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)
}  # minus, full-width digits
_UNIT = re.compile(r"\s?[%$€£]\s?")
MOST_EXACT_DIGITS = 15
MANY_TEXTS = 300


@dataclass(frozen=True)
class Conventions:
    delimiter: str | None
    decimal: str | None
    date_order: str | None


def typed_table(grid: Grid, conventions: Conventions, notes: list[Note]) -> pd.DataFrame:
    columns = {
        name: _PlainNumbers.of(cells, grid.uses[name])
        or _TextColumn(name, cells.codes, cells.texts.to_pylist(), grid.uses[name])
        for name, cells in grid.columns.items()
    }
    grid.columns.clear()
    typed, unclear = _with_types(columns, conventions, notes)
    return with_facts(pd.DataFrame(typed, copy=False), {UNCLEAR: unclear, FAULTS: grid.faults})


def tidy_text_columns(
    table: pd.DataFrame, uses: Mapping[str, Use], conventions: Conventions, notes: list[Note]
) -> pd.DataFrame:
    """Give the text columns of a typed file the care that a CSV file's get."""
    columns: dict[str, _TextColumn | _PlainNumbers] = {}
    for name, dtype in table.dtypes.items():
        if (
            dtype.kind in "OU"
            and not isinstance(dtype, pd.CategoricalDtype)
            and pd.api.types.infer_dtype(table[name]) == "string"
        ):
            positions, distinct = pd.factorize(table[name].fillna(""))
            columns[name] = _TextColumn(
                name, positions, [clean(text) for text in distinct], uses[name]
            )
    typed, unclear = _with_types(columns, conventions, notes)
    for name, column in typed.items():
        table[name] = column
    return with_facts(table, {UNCLEAR: unclear})


def _with_types(
    columns: dict[str, "_TextColumn | _PlainNumbers"], conventions: Conventions, notes: list[Note]
) -> tuple[dict[str, Any], dict[str, str]]:
    shown = {
        column.marks[0]
        for column in columns.values()
        if len(column.marks) == 1 and not column.are_ticks
    }
    has_decimal_comma = conventions.decimal == ","
    if conventions.decimal is None and len(shown) == 1:
        conventions = replace(conventions, decimal=shown.pop())
    typed, unclear = {}, {}
    for name in list(columns):
        column = columns.pop(name)
        if isinstance(column, _PlainNumbers):
            typed[name] = column.values
            continue
        if column.are_ticks and not has_decimal_comma:
            typed[name] = column.spread(column.known).astype("category")
            text = "In {}, cells with commas are taken for lists of ticked boxes. If they are numbers, use --decimal ,"
            notes.append(Note.on(name, text))
            continue
        try:
            typed[name] = column.typed(conventions, notes)
        except Unclear as doubt:
            # Only an error if the column is used.
            typed[name], unclear[name] = column.spread(column.known), f"Column {name!r} {doubt}"
    return typed, unclear


class _PlainNumbers(NamedTuple):
    """A column with many distinct cells, all of them numbers beyond doubt. Arrow converts those."""

    values: np.ndarray
    marks: str
    are_ticks: bool = False

    @classmethod
    def of(cls, cells: Cells, use: Use) -> "_PlainNumbers | None":
        if len(cells.texts) < MANY_TEXTS:
            return None
        texts = compute.if_else(
            compute.is_in(cells.texts, pa.array(["", "NA", "NaN", "."])), None, cells.texts
        )

        def all_match(pattern: str) -> bool:
            return bool(
                compute.all(compute.match_substring_regex(texts, f"^(?:{pattern})$")).as_py()
            )

        if all_match(r"0|-?[1-9]\d{0,14}"):
            return cls(
                compute.cast(texts, pa.int64()).to_numpy(zero_copy_only=False).take(cells.codes),
                ".,",
            )
        for mark in ".," if use not in (Use.NAMES, Use.KEY) else "":
            could_be_thousands = rf"-?(\d+|[1-9]\d{{0,2}}[{mark}]\d{{3}})"
            if all_match(rf"-?\d{{1,15}}([{mark}]\d+)?([eE][-+]?\d+)?") and not all_match(
                could_be_thousands
            ):
                numbers = compute.cast(
                    texts if mark == "." else compute.replace_substring(texts, ",", "."),
                    pa.float64(),
                )
                return cls(numbers.to_numpy(zero_copy_only=False).take(cells.codes), mark)
        return None


class _TextColumn:
    def __init__(self, name: str, positions: np.ndarray, texts: list[str], use: Use) -> None:
        self.name, self.positions, self.use = name, positions, use
        words = [text for text in texts if text.casefold() not in MISSING_WORDS]
        # Among two-letter codes, NA is Namibia or North America.
        codes = all(re.fullmatch("[A-Z]{2}", text) for text in words) and set(words) - {"NO"}
        self.no_answers = [] if use in (Use.CODES, Use.KEY) else _no_answers(words)
        answers = set(words).difference(self.no_answers) | ({"NA"} if codes else set())
        self.is_known = np.array([text in answers for text in texts], dtype=bool)
        self.known = [text for text in texts if text in answers]
        self.numerals = [text.translate(_TO_ASCII) for text in self.known]
        if all(_UNIT.search(text) for text in self.numerals):
            self.numerals = [_UNIT.sub("", text) for text in self.numerals]
        self.marks = [
            mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, self.numerals))
        ]
        """The decimal marks under which every cell is a number."""
        self.are_ticks = use in (Use.VALUES, Use.LEVELS) and _are_ticks(self.known)

    def typed(self, conventions: Conventions, notes: list[Note]) -> Any:
        if self.no_answers:
            notes.append(
                Note.on(
                    self.name,
                    f"In {{}}, these are taken as missing: {listing(map(repr, self.no_answers))}.",
                )
            )
        # Long IDs stay text, since as floats they would merge.
        if self.marks and not any(
            len(text) > MOST_EXACT_DIGITS and text.isdigit() for text in self.known
        ):
            table = _TO_PYTHON[self._decimal_mark(conventions)]
            numbers = np.array([float(text.translate(table)) for text in self.numerals])
            # Names such as 1.1 and 1.10 differ, though 1 and 1.0 do not.
            if self.use in (Use.NAMES, Use.KEY) and len(set(numbers)) < len(
                {re.sub(r"[.,]0*$", "", text) for text in self.known}
            ):
                return self.spread(self.known)
            whole = (
                self.is_known.all() and (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
            )
            return self.spread(numbers.astype(np.int64) if whole else numbers)
        if {text.casefold() for text in self.known} <= {"true", "false"}:
            truth = self.spread(
                pd.array([text.casefold() == "true" for text in self.known], dtype="boolean")
            )
            return truth.astype(bool) if self.is_known.all() else truth
        if self.use is Use.KEY:
            return self.spread(self.known)
        dates = as_dates(self.known, conventions.date_order)
        times = as_durations(self.known) if dates is None and self.use is not Use.NAMES else dates
        return self.spread(self._merged_levels(notes) if times is None else times)

    def spread(self, values: Sequence[Any] | Any) -> Any:
        """One value per row, from one value per known text."""
        places = np.where(self.is_known, np.cumsum(self.is_known) - 1, -1)
        if isinstance(values, np.ndarray):
            by_text = (values if self.is_known.all() else np.append(values, np.nan))[places]
            is_own_code = np.array_equal(
                by_text, np.arange(len(by_text))
            )  # as scores from 0 up are
            return (
                self.positions.astype(by_text.dtype)
                if is_own_code
                else by_text.take(self.positions)
            )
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

    def _merged_levels(self, notes: list[Note]) -> list[str]:
        """Spellings that differ in case or spacing become the commonest of them."""
        counts = np.bincount(self.positions, minlength=len(self.is_known))[self.is_known]
        keys = [
            " ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in self.known
        ]
        spelling: dict[str, str] = {}
        for index in np.argsort(-counts, kind="stable"):
            spelling.setdefault(keys[index], self.known[index])
        levels = [spelling[key] for key in keys]
        merged = [(old, new) for old, new in zip(self.known, levels, strict=True) if old != new]
        if merged and len(set(keys)) > 0.4 * counts.sum() > 8:
            return self.known  # IDs, in which case may matter
        if merged and not set(keys) <= {"yes", "no"}:
            changes = listing(f"{old!r} as {new!r}" for old, new in dict(merged).items())
            notes.append(
                Note.on(
                    self.name,
                    f"In column {{}}, spellings of one level were merged: read {changes}.",
                )
            )
        return levels


def _are_ticks(texts: list[str]) -> bool:
    """Whether cells such as "1,3" list the boxes that were ticked: each in rising order, of boxes that recur."""
    if not all(re.fullmatch(r"[1-9]\d?(, ?[1-9]\d?)*", text) for text in texts):
        return False
    lists = [[int(box) for box in text.split(",")] for text in texts]
    later, first = {box for each in lists for box in each[1:]}, {each[0] for each in lists}
    if not later or any(each != sorted(set(each)) for each in lists):
        return False
    # 1,5 and 2,5 rise too, but are halves.
    return max(map(len, lists)) > 2 or (
        not later <= {5, 25, 75} and 2 * len(later & first) >= len(later)
    )


def _no_answers(words: list[str]) -> list[str]:
    """Labels such as "Omitted", and among numbers also marks such as "-"."""
    if len(words) > 10 * MANY_TEXTS:
        words = sorted(words, key=lambda text: text[-1].isdigit())[: 10 * MANY_TEXTS]
    labels = [text for text in words if not text.isdigit() and means_missing(text)]
    marks = [text for text in words if is_a_mark(text)]
    rest = set(words) - {*labels, *marks}
    is_numeric = len(rest) > 1 and all(
        any(number.fullmatch(text) for number in _NUMBERS.values()) for text in rest
    )
    return labels + (marks if is_numeric else []) if rest or marks else []
