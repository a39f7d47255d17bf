"""Responses as people code them, to points counted from 0 and a mark for the gaps."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.checks.coherence import check_coherence
from ift_torch.data.checks.plausibility import ValueCounts, check_points
from ift_torch.data.facts import FAULTS, POINTS, VALUE_CODES, VALUE_LABELS, fact
from ift_torch.data.tables import refuse_if_unclear
from ift_torch.data.wording import (
    MISSING_WORDS,
    means_missing,
    points_by_label,
    points_by_order,
    points_out_of,
)
from ift_torch.errors import InputError, unknown_name
from ift_torch.options import MOST_POINTS, Scale

GAP = -1
INVALID = -2
WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}
ROWS_PER_BLOCK = 4096


class Responses(NamedTuple):
    points: np.ndarray  # [items, persons], int8: from 0, or GAP
    lowest: tuple[int, ...]  # each item's value that counts as 0 points
    warnings: tuple[str, ...] = ()


def response_value(value: Any) -> float | str:
    """A cell as a number, NaN if it is missing, or else its trimmed text."""
    text = str(value).strip()
    if value is None or text.casefold() in MISSING_WORDS:
        return np.nan
    try:
        return float(WORDS.get(text.casefold(), text.replace(",", ".").replace("_", " ")))
    except ValueError:
        points = points_out_of(text)
        return text if points is None else points


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the column's distinct cells, which is -1 if it is empty, and those cells."""
    try:
        positions, distinct = pd.factorize(column)
    except TypeError:
        positions, distinct = pd.factorize(column.map(str))
    return positions, list(distinct)


def points_of_words(column: pd.Series, texts: Iterable[str]) -> dict[str, float] | None:
    """The points that a column's labels give: by their credit, or else by their order if they have no codes."""
    by_credit = points_by_label({*texts, *(fact(column, VALUE_LABELS) or {}).values()})
    if (
        by_credit is not None
        or not getattr(column.dtype, "ordered", False)
        or fact(column, VALUE_CODES)
    ):
        return by_credit
    categories = tuple(str(each).strip() for each in column.cat.categories)
    points = points_by_order(categories)
    are_words = any(
        isinstance(response_value(each), str) for each in categories if not math.isnan(points[each])
    )
    return points if are_words else None


def distinct_responses(column: pd.Series) -> tuple[np.ndarray, list[float | str]]:
    """Each row's position among the column's distinct values, and those values. NaN comes last.

    Words that give credit count as their points, and other labels as their codes.
    """
    positions, cells = distinct_cells(column)
    texts, codes = (
        [cell for cell in cells if isinstance(cell, str)],
        fact(column, VALUE_CODES) or {},
    )
    points = points_of_words(column, texts) if texts else None
    if points is None:
        points = {text: np.nan for text in texts if means_missing(text)}
    values = [points.get(cell) if isinstance(cell, str) else None for cell in cells]
    return positions, [
        *(
            response_value(codes.get(cell, cell)) if value is None else value
            for cell, value in zip(cells, values, strict=True)
        ),
        np.nan,
    ]


def code_responses(
    table: pd.DataFrame, scale: Scale = "auto", *, correlate: bool = True
) -> Responses:
    """Refuses what may be a code rather than points, unless `scale` declares it."""
    for name in table.attrs.get(FAULTS, {}).keys() & set(table.columns):
        refuse_if_unclear(table[name])
    declared = declared_ranges(scale, table.columns)
    lowest = np.array([0 if ends is None else ends[0] for ends in declared])
    highest = np.array([MOST_POINTS if ends is None else ends[1] for ends in declared])
    points = _code_table(table, lowest, highest)
    tops, is_faulty = points.max(axis=1, initial=0), points.min(axis=1, initial=0) == INVALID
    tallies = {
        item: _tally(table.iloc[:, item], points[item], declared[item], is_faulty[item])
        for item in np.flatnonzero(is_faulty | (tops > 1)).tolist()
    }
    check_points(
        list(tallies.values()), n_binary=int(((tops == 1) & ~is_faulty).sum()), n_items=len(tops)
    )
    from_zero = {
        name
        for name, dtype in table.dtypes.items()
        if getattr(dtype, "ordered", False) and points_of_words(table[name], ())
    }
    from_zero |= {name for name, (low, _) in table.attrs.get(POINTS, {}).items() if low == 0}
    is_open = np.array([ends is None for ends in declared])
    is_open &= [
        name not in from_zero or (item in tallies and not tallies[item].is_trusted)
        for item, name in enumerate(table.columns)
    ]
    for item in _ratings_from_one(points, tops, is_open):
        lowest[item] = 1
        points[item] -= points[item] > 0
    doubtful = {
        item: tally
        for item, tally in tallies.items()
        if len(tally.counts) > 2 and not tally.is_trusted
    }
    warnings = check_coherence(points, list(table.columns), doubtful) if correlate else []
    return Responses(points, tuple(lowest.tolist()), tuple(warnings))


def settled_scale(table: pd.DataFrame, scale: Scale) -> Scale:
    """The scale as the whole table shows it, for parts of it that are too small to tell points from codes.

    If the table has a fault, each part is left to find it, so that only the parts that hold it fail.
    """
    try:
        points, lowest, _ = code_responses(table, scale)
    except InputError:
        return scale
    ranges = zip(table.columns, lowest, points.max(axis=1).tolist(), strict=True)
    return {str(name): (low, low + max(top, 1)) for name, low, top in ranges}


def declared_ranges(scale: Scale, items: pd.Index) -> list[tuple[int, int] | None]:
    if not isinstance(scale, Mapping):
        return [None if isinstance(scale, str) else scale] * len(items)
    names = [str(name) for name in items]
    for name in scale.keys() - set(names):
        raise unknown_name("item", name, names)
    return [scale.get(name) for name in names]


def _code_table(table: pd.DataFrame, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    points = np.empty(table.shape[::-1], dtype=np.int8)
    is_plain = [isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes]
    if all(is_plain) and len(set(table.dtypes)) == 1:
        # In blocks of rows, which stay in the cache whichever way the table lies in memory.
        for start in range(0, len(table), ROWS_PER_BLOCK):
            rows = slice(start, start + ROWS_PER_BLOCK)
            points[:, rows] = _code_numbers(table.iloc[rows].to_numpy(), lowest, highest).T
        return points
    for item, (_, column) in enumerate(table.items()):
        if is_plain[item]:
            points[item] = _code_numbers(column.to_numpy(), lowest[item], highest[item])
        else:
            positions, values = distinct_responses(column)
            numbers = np.array([np.inf if isinstance(value, str) else value for value in values])
            points[item] = _code_numbers(numbers, lowest[item], highest[item])[positions]
    return points


def _code_numbers(numbers: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    if (
        numbers.dtype.kind != "f"
        and not lowest.any()
        and numbers.min() >= 0
        and numbers.max() <= highest.min()
    ):
        return numbers.astype(np.int8)
    shifted = numbers - lowest.astype(float)
    is_valid = (shifted >= 0) & (shifted <= highest - lowest) & (shifted == np.rint(shifted))
    return np.where(is_valid, shifted, np.where(np.isnan(shifted), GAP, INVALID)).astype(np.int8)


def _tally(
    column: pd.Series, points: np.ndarray, declared: tuple[int, int] | None, is_faulty: bool
) -> ValueCounts:
    counts: dict[float | str, int] = {}
    if is_faulty:
        refuse_if_unclear(column)
        positions, values = distinct_responses(column)
        for value, count in zip(
            values, np.bincount(positions[positions >= 0]).tolist(), strict=False
        ):
            if not pd.isna(value):
                counts[value] = counts.get(value, 0) + count
    else:
        by_points = np.bincount(points.view(np.uint8))[: MOST_POINTS + 1]
        counts = {
            float(value + (declared or (0,))[0]): int(by_points[value])
            for value in np.flatnonzero(by_points)
        }

    def first_row(value: float | str) -> int:
        positions, values = distinct_responses(column)
        return int(np.array([each == value for each in values])[positions].argmax())

    low, high = fact(column, POINTS) or (0, -1)
    is_known = not is_faulty and all(low <= float(value) <= high for value in counts)
    return ValueCounts(column, counts, declared, is_known or declared is not None, first_row)


def _ratings_from_one(points: np.ndarray, tops: np.ndarray, is_open: np.ndarray) -> list[int]:
    """The items that start at 1. One that merely lacks a 0, among others of its range that have it, does not."""
    if tops.max() < 2:
        return []
    has_zero = np.array([(row == 0).any() for row in points])
    if not has_zero[is_open].any():
        return np.flatnonzero(is_open & (tops > 0)).tolist()
    peers = (tops[:, None] == tops) if len(set(tops[tops > 1])) > 1 else (tops > 1)[None]
    share_with_zero = (peers & has_zero).sum(axis=1) / peers.sum(axis=1)
    return np.flatnonzero(is_open & ~has_zero & (tops > 1) & (share_with_zero <= 0.5)).tolist()
