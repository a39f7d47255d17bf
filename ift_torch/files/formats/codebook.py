"""From a labelled file's codes to the values that they stand for."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data import facts
from ift_torch.data.covariates import label_of
from ift_torch.data.response_values import response_value
from ift_torch.data.wording import no_answers, points_by_label
from ift_torch.errors import listing
from ift_torch.files.request import STORED_USES, Note, Use

FEWEST_ITEMS_SHARING_LABELS = 4
EXACT_IN_A_FLOAT = 2**53

_ON_GUESSED_ORDER = Message(
    "Labels are taken as ordered by their codes in: {}. If not so, use ", Remedy("nominal"), "."
)


class CodebookEntry(NamedTuple):
    """What a file says about one column."""

    labels: Mapping[str, str] = {}  # by the code, as text
    missing_ranges: Sequence[tuple[Any, Any]] = ()
    measure: str = "unknown"  # or "nominal", "ordinal" or "scale"
    title: str = ""


class Stored(NamedTuple):
    """What the reader of any typed format hands over.

    Attributes:
        header: The names of all columns.
        uses: How each of the chosen ones is wanted.
        columns: Those columns, as they are stored.
        codebook: What the file says about them.
        faults: The error for each column that cannot be used.
    """

    header: list[str]
    uses: dict[str, Use]
    columns: dict[str, Any]
    codebook: dict[str, CodebookEntry]
    faults: dict[str, str]


class _Answers(NamedTuple):
    """A column, parted into answers and gaps."""

    codes: list[Any]  # those of the answers, sorted
    positions: np.ndarray  # each row's among them, or -1
    dropped: list[str]  # the codes that mean missing


def is_declared_missing(code: object, ranges: Sequence[Sequence[Any]]) -> bool:
    return any(
        isinstance(code, str) == isinstance(low, str) and low <= code <= high
        for low, high in ranges
    )


def labels_by_code(codes: Iterable[Any], labels: Iterable[Any]) -> dict[str, str]:
    """In the order of the codes, whatever the file's."""
    pairs = sorted(zip(codes, labels, strict=True), key=lambda pair: _numbers_first(pair[0]))
    return {label_of(code): str(label).strip() for code, label in pairs}


def decoded_table(stored: Stored, notes: list[Note]) -> pd.DataFrame:
    """The columns as their uses ask for them, in a table that remembers the codebook."""
    columns = {name: _with_exact_ids(column) for name, column in stored.columns.items()}
    n_sharing = Counter(tuple(entry.labels.items()) for entry in stored.codebook.values())
    value_codes = {}
    dropped_codes = {}
    for name, entry in stored.codebook.items():
        use = stored.uses[name]
        if use in STORED_USES or not (entry.labels or entry.missing_ranges):
            continue
        answers = _answers(name, stored.columns[name], entry, notes)
        if answers.dropped:
            dropped_codes[name] = answers.dropped
        is_shared = n_sharing[tuple(entry.labels.items())] >= FEWEST_ITEMS_SHARING_LABELS
        if _is_categorical(answers.codes, entry, use, is_shared=is_shared):
            columns[name] = _as_labels(answers, entry)
            levels = list(columns[name].categories)
            value_codes[name] = dict(zip(levels, map(label_of, answers.codes), strict=True))
            is_guess = columns[name].ordered and entry.measure == "unknown"
            if is_guess and use is not Use.NAMES and not points_by_label(levels):
                notes.append(Note.on(name, _ON_GUESSED_ORDER))
        elif answers.dropped:
            columns[name] = _as_codes(answers)

    known = _codebook_facts(stored.codebook)
    known[facts.FAULTS] = stored.faults
    known[facts.VALUE_CODES] = value_codes
    known[facts.DROPPED_CODES] = dropped_codes
    return facts.with_facts(pd.DataFrame(columns, copy=False), known)


def _codebook_facts(codebook: Mapping[str, CodebookEntry]) -> dict[str, Any]:
    entries = codebook.items()
    return {
        facts.COLUMN_LABELS: {name: entry.title for name, entry in entries if entry.title},
        facts.VALUE_LABELS: {name: entry.labels for name, entry in entries if entry.labels},
        facts.NOMINAL: {name: True for name, entry in entries if entry.measure == "nominal"},
        facts.MISSING_RANGES: {
            name: entry.missing_ranges for name, entry in entries if entry.missing_ranges
        },
    }


def _numbers_first(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code


def _with_exact_ids(column: Any) -> Any:
    """Long IDs get a nullable type. A gap from a join would make floats, in which they merge."""
    is_long = column.dtype.kind in "iu" and bool((abs(column) > EXACT_IN_A_FLOAT).any())
    return pd.Series(column).convert_dtypes() if is_long else column


def _answers(name: str, column: Any, entry: CodebookEntry, notes: list[Note]) -> _Answers:
    """A code is a gap if the file declares it missing, or if its label means no answer."""
    positions, distinct = pd.factorize(column)
    codes = distinct.tolist()
    declared = _declared_missing(distinct, entry.missing_ranges)
    gap_labels = no_answers(tuple(entry.labels.values()), is_scale=entry.measure != "nominal")
    labelled = {
        code: label
        for code, label in _labels_of(codes, entry).items()
        if label in gap_labels and code not in declared
    }
    if labelled:
        shown = sorted(f"{label!r} ({label_of(code)})" for code, label in labelled.items())
        notes.append(Note.on(name, f"In {{}}, these are taken as missing: {listing(shown)}."))

    gaps = [*declared, *labelled]
    answers = sorted(set(codes).difference(gaps), key=_numbers_first)
    place_of = {code: place for place, code in enumerate(answers)}
    # An empty cell has the position -1, which picks the -1 at the end.
    places = np.array([*(place_of.get(code, -1) for code in codes), -1])
    return _Answers(answers, places[positions], [label_of(code) for code in gaps])


def _declared_missing(distinct: Any, ranges: Sequence[tuple[Any, Any]]) -> list[Any]:
    # A measurement has thousands of values, so those far from the ranges are sifted out at once.
    if isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iuf":
        ends = [end for pair in ranges for end in pair if not isinstance(end, str)]
        if not ends:
            return []
        distinct = distinct[(distinct >= min(ends)) & (distinct <= max(ends))]
    return [code for code in distinct.tolist() if is_declared_missing(code, ranges)]


def _labels_of(codes: Sequence[Any], entry: CodebookEntry) -> dict[Any, str]:
    """The label of each of the codes that has one."""
    if len(codes) > 4 * len(entry.labels):
        # It is quicker to read the few labelled codes as numbers than to write all as text.
        labelled = {*entry.labels, *map(response_value, entry.labels)}
        codes = [code for code in codes if code in labelled]
    return {code: entry.labels[label_of(code)] for code in codes if label_of(code) in entry.labels}


def _is_categorical(codes: list[Any], entry: CodebookEntry, use: Use, *, is_shared: bool) -> bool:
    """Whether a column is better told by its labels than by its codes.

    `is_shared` says whether several columns have these labels, as the items of a scale do.
    """
    could_be_item = use is Use.VALUES
    if could_be_item and (points := points_by_label(entry.labels.values())):
        # An item whose codes are its points keeps them.
        labels = [entry.labels.get(label_of(code), "") for code in codes]
        return [points.get(label) for label in labels] != list(map(response_value, codes))

    # A measurement labels only a few of its values.
    n_unlabelled = len(codes) - len(_labels_of(codes, entry))
    if not codes or 2 * n_unlabelled > len(codes) or (n_unlabelled and entry.measure == "scale"):
        return False

    # Items that are coded from 0 stay numbers, unless the file says that they have no order.
    counts_from_zero = {"0", "1"} <= set(entry.labels) and codes[:2] != [1, 2]
    if could_be_item and is_shared and counts_from_zero:
        return len(codes) > 2 and entry.measure == "nominal"
    return True


def _as_codes(answers: _Answers) -> np.ndarray:
    has_text = any(isinstance(code, str) for code in answers.codes)
    return np.array([*answers.codes, np.nan], dtype=object if has_text else float)[
        answers.positions
    ]


def _as_labels(answers: _Answers, entry: CodebookEntry) -> pd.Categorical:
    """A label that several codes share is told apart by the code."""
    labels = [entry.labels.get(label_of(code)) or label_of(code) for code in answers.codes]
    n_uses = Counter(labels)
    levels = tuple(
        label if n_uses[label] == 1 else f"{label} ({label_of(code)})"
        for code, label in zip(answers.codes, labels, strict=True)
    )
    has_text = any(isinstance(code, str) for code in answers.codes)
    is_ordered = len(levels) > 2 and entry.measure != "nominal" and not has_text
    dtype = _categorical_type(levels, is_ordered)
    return pd.Categorical.from_codes(answers.positions, dtype=dtype, validate=False)


@lru_cache(maxsize=256)
def _categorical_type(levels: tuple[str, ...], is_ordered: bool) -> pd.CategoricalDtype:
    """Many columns share their labels, and a new type is slow to make."""
    return pd.CategoricalDtype(levels, is_ordered)
