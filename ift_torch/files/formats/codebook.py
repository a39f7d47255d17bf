"""From a labelled file's codes to the values that they stand for."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.facts import (
    COLUMN_LABELS,
    DROPPED_CODES,
    FAULTS,
    MISSING_RANGES,
    VALUE_CODES,
    VALUE_LABELS,
    with_facts,
)
from ift_torch.data.responses import response_value
from ift_torch.data.wording import no_answers, points_by_label
from ift_torch.errors import listing
from ift_torch.files.request import Note, Use

FEWEST_ITEMS_SHARING_LABELS = 4


class Entry(NamedTuple):
    """What a file says about one column."""

    labels: Mapping[str, str] = {}  # by the code, as text
    missing_ranges: Sequence[tuple[Any, Any]] = ()
    measure: str = "unknown"  # or "nominal", "ordinal" or "scale"
    title: str = ""


class Stored(NamedTuple):
    """What the reader of any typed format hands over: the chosen columns as stored, and what is said of them."""

    header: list[str]  # all columns
    uses: dict[str, Use]
    columns: dict[str, Any]
    codebook: dict[str, Entry]
    faults: dict[str, str]


def is_declared_missing(code: object, ranges: Sequence[Sequence[Any]]) -> bool:
    return any(
        isinstance(code, str) == isinstance(low, str) and low <= code <= high
        for low, high in ranges
    )


def decoded_table(stored: Stored, notes: list[Note]) -> pd.DataFrame:
    _, uses, columns, codebook, faults = stored
    shared = Counter(tuple(entry.labels.items()) for entry in codebook.values())
    decoded, codes, dropped = {name: _exact(column) for name, column in columns.items()}, {}, {}
    dtype_of = cache(
        pd.CategoricalDtype
    )  # many columns share their labels, and a new type is slow to make
    for name, entry in codebook.items():
        if uses[name] in (Use.CODES, Use.KEY) or not (entry.labels or entry.missing_ranges):
            continue
        positions, answers, dropped[name] = _without_missing(name, columns[name], entry, notes)
        could_be_item = uses[name] is Use.VALUES
        is_shared = shared[tuple(entry.labels.items())] >= FEWEST_ITEMS_SHARING_LABELS
        if not _is_categorical(answers, entry, could_be_item=could_be_item, is_shared=is_shared):
            values = np.array(
                [*answers, np.nan],
                dtype=object if any(isinstance(each, str) for each in answers) else float,
            )
            decoded[name] = values[positions] if dropped[name] else columns[name]
            continue
        names = _distinct_names(answers, entry.labels)
        is_ordered = (
            len(answers) > 2
            and entry.measure != "nominal"
            and not any(isinstance(c, str) for c in answers)
        )
        decoded[name] = pd.Categorical.from_codes(
            positions, dtype=dtype_of(tuple(names), is_ordered), validate=False
        )
        codes[name] = dict(zip(names, map(label_of, answers), strict=True))
        if (
            is_ordered
            and entry.measure == "unknown"
            and uses[name] is not Use.NAMES
            and not points_by_label(names)
        ):
            notes.append(
                Note.on(
                    name,
                    "Labels are taken as ordered by their codes in: {}. If not so, use --nominal.",
                )
            )
    facts: dict[str, Any] = {
        FAULTS: faults,
        COLUMN_LABELS: {name: entry.title for name, entry in codebook.items() if entry.title},
        VALUE_CODES: codes,
        VALUE_LABELS: {name: entry.labels for name, entry in codebook.items() if entry.labels},
        MISSING_RANGES: {
            name: entry.missing_ranges for name, entry in codebook.items() if entry.missing_ranges
        },
        DROPPED_CODES: {name: own for name, own in dropped.items() if own},
    }
    return with_facts(pd.DataFrame(decoded, copy=False), facts)


def labels_by_code(codes: Iterable[Any], labels: Iterable[Any]) -> dict[str, str]:
    """In the order of the codes, whatever the file's."""
    pairs = sorted(
        zip(codes, labels, strict=True), key=lambda pair: (isinstance(pair[0], str), pair[0])
    )
    return {label_of(code): str(label).strip() for code, label in pairs}


def _exact(column: Any) -> Any:
    """Long IDs get a type that a gap, as from a join, does not turn into floats, in which they would merge."""
    is_long = column.dtype.kind in "iu" and bool((abs(column) > 2**53).any())
    return pd.Series(column).convert_dtypes() if is_long else column


def _without_missing(
    name: str, column: Any, entry: Entry, notes: list[Note]
) -> tuple[np.ndarray, list[Any], list[str]]:
    """Each row's position among the sorted answers, or -1; those answers; and the codes that mean missing."""
    positions, distinct = pd.factorize(column)
    cells = distinct.tolist()
    declared = [
        code
        for code in _near_ranges(distinct, entry)
        if is_declared_missing(code, entry.missing_ranges)
    ]
    unanswered = no_answers(tuple(entry.labels.values()), is_scale=entry.measure != "nominal")
    labelled = [
        code
        for code, label in _labelled(cells, entry)
        if code not in declared and label in unanswered
    ]
    if labelled:
        labels = sorted(f"{entry.labels[label_of(code)]!r} ({label_of(code)})" for code in labelled)
        notes.append(Note.on(name, f"In {{}}, these are taken as missing: {listing(labels)}."))
    answers = sorted(
        set(cells) - {*declared, *labelled}, key=lambda code: (isinstance(code, str), code)
    )
    place = {code: position for position, code in enumerate(answers)}
    places = np.array([*(place.get(code, -1) for code in cells), -1])
    return places[positions], answers, [label_of(code) for code in (*declared, *labelled)]


def _near_ranges(distinct: Any, entry: Entry) -> list[Any]:
    """The codes that might be declared missing. A measurement has thousands, so they are sifted as an array."""
    if not (isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iuf"):
        return list(distinct.tolist())
    ends = [end for ends in entry.missing_ranges for end in ends if not isinstance(end, str)]
    return distinct[(distinct >= min(ends)) & (distinct <= max(ends))].tolist() if ends else []


def _labelled(codes: Sequence[Any], entry: Entry) -> list[tuple[Any, str]]:
    """The codes that have a label, each with it."""
    if len(codes) > 4 * len(
        entry.labels
    ):  # then it is quicker to read the labels' codes than to write these
        wanted = {each for text in entry.labels for each in (text, response_value(text))}
        codes = [code for code in codes if code in wanted]
    return [
        (code, entry.labels[text]) for code in codes if (text := label_of(code)) in entry.labels
    ]


def _is_categorical(
    answers: list[Any], entry: Entry, *, could_be_item: bool, is_shared: bool
) -> bool:
    """Measurements that label only a few of their values stay numbers, and so do items whose codes are points."""
    n_unlabelled = len(answers) - len(_labelled(answers, entry))
    if could_be_item and (points := points_by_label(entry.labels.values())):
        return any(
            points.get(entry.labels.get(label_of(code), "")) != response_value(code)
            for code in answers
        )
    if (
        not answers
        or 2 * n_unlabelled > len(answers)
        or (n_unlabelled and entry.measure == "scale")
    ):
        return False
    if could_be_item and is_shared and {"0", "1"} <= set(entry.labels) and answers[:2] != [1, 2]:
        return len(answers) > 2 and entry.measure == "nominal"
    return True


def _distinct_names(answers: list[Any], labels: Mapping[str, str]) -> list[str]:
    names = [labels.get(label_of(code)) or label_of(code) for code in answers]
    uses = Counter(names)
    return [
        name if uses[name] == 1 else f"{name} ({label_of(code)})"
        for code, name in zip(answers, names, strict=True)
    ]
