"""Responses as people code them, to points counted from 0 and a mark for the gaps."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.coherence import Coherence
from ift_torch.data.checks.plausibility import (
    Refusal,
    RefusedValues,
    ValueFault,
    points_of_scoring_code,
    refused_values,
)
from ift_torch.data.checks.value_counts import Value, ValueCounts
from ift_torch.data.facts import FAULTS, POINTS, fact
from ift_torch.data.frames import plain_name, refuse_if_unclear
from ift_torch.data.response_values import (
    distinct_cells,
    distinct_responses,
    points_of_words,
    response_value,
)
from ift_torch.errors import InputError, listing, unknown_name, warn
from ift_torch.options import MOST_POINTS, Scale

__all__ = [
    "GAP",
    "Responses",
    "code_responses",
    "count_points",
    "declared_ranges",
    "distinct_cells",
    "distinct_responses",
    "points_of_words",
    "response_value",
    "settled_scale",
]

GAP = -1
# A cell that cannot be points holds this until it is refused.
INVALID = -2
ROWS_PER_BLOCK = 4096

Range = tuple[int, int]


class Responses(NamedTuple):
    """The coded responses.

    Attributes:
        points: [items, persons], int8: from 0, or GAP.
        lowest: Each item's value that counts as 0 points.
        warnings: Doubts about whether the values are points, and in the right direction.
    """

    points: np.ndarray
    lowest: tuple[int, ...]
    warnings: tuple[Message, ...] = ()


def code_responses(
    table: pd.DataFrame, scale: Scale = "auto", *, correlate: bool = True
) -> Responses:
    """Count the responses from 0, and refuse what looks like a code unless `scale` declares it.

    Args:
        table: Persons x items.
        scale: As in `fit`.
        correlate: Whether to check that the items rise with the rest of the test.
    """
    for name in table.attrs.get(FAULTS, {}).keys() & set(table.columns):
        refuse_if_unclear(table[name])
    declared = declared_ranges(scale, table.columns)
    lowest = np.array([0 if ends is None else ends[0] for ends in declared])
    highest = np.array([MOST_POINTS if ends is None else ends[1] for ends in declared])
    points = _code_table(table, lowest, highest)
    names = [plain_name(name) for name in table.columns]

    # An item with nothing but 0 and 1 needs no closer look, which keeps large tests quick.
    tops = points.max(axis=1, initial=0)
    is_faulty = points.min(axis=1, initial=0) == INVALID
    counted = {
        item: _value_counts(table.iloc[:, item], points[item], declared[item], is_faulty[item])
        for item in np.flatnonzero(is_faulty | (tops > 1)).tolist()
    }
    n_binary = int(((tops == 1) & ~is_faulty).sum())
    if refused := refused_values(list(counted.values()), n_binary):
        message = Refusal(refused, list(counted.values()), len(names)).message()
        raise InputError(Message(message, *_advice_on_key(points, names, counted, refused)))

    may_start_at_one = _may_start_at_one(table, declared, counted)
    for item in _ratings_from_one(points, tops, may_start_at_one):
        lowest[item] = 1
        points[item, points[item] > 0] -= 1

    warnings = []
    if correlate:
        doubtful = {
            item: counts
            for item, counts in counted.items()
            if len(counts.counts) > 2 and not counts.is_trusted
        }
        warnings = Coherence(points, lowest.tolist(), names, doubtful).check()
    return Responses(points, tuple(lowest.tolist()), tuple(warnings))


def settled_scale(table: pd.DataFrame, scale: Scale) -> Scale:
    """The scale as the whole table shows it, for parts too small to tell points from codes.

    Parts that get this scale do not doubt their values, so such doubts are issued here, once.
    If the table has a fault, each part is left to find it, so that only those that hold it fail.
    """
    try:
        responses = code_responses(table, scale)
    except InputError:
        return scale
    warn(warning for warning in responses.warnings if warning.kind != "falling")
    tops = responses.points.max(axis=1).tolist()
    return {
        str(name): (lowest, lowest + max(top, 1))
        for name, lowest, top in zip(table.columns, responses.lowest, tops, strict=True)
    }


def declared_ranges(scale: Scale, items: pd.Index) -> list[Range | None]:
    """Each item's lowest and highest value, or None where `scale` leaves them open."""
    if not isinstance(scale, Mapping):
        return [None if isinstance(scale, str) else scale] * len(items)
    names = [str(name) for name in items]
    if unknown := sorted(scale.keys() - set(names)):
        raise unknown_name("item", unknown[0], names)
    return [scale.get(name) for name in names]


def _code_table(table: pd.DataFrame, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """[items, persons]: the points from 0, GAP or INVALID."""
    n_persons, n_items = table.shape
    points = np.empty((n_items, n_persons), dtype=np.int8)
    is_plain = [isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes]
    if all(is_plain) and len(set(table.dtypes)) == 1:
        # A block of rows stays in the cache, whichever way the table lies in memory.
        for start in range(0, n_persons, ROWS_PER_BLOCK):
            rows = slice(start, start + ROWS_PER_BLOCK)
            points[:, rows] = _code_numbers(table.iloc[rows].to_numpy(), lowest, highest).T
        return points
    for item, (_, column) in enumerate(table.items()):
        if is_plain[item]:
            points[item] = _code_numbers(column.to_numpy(), lowest[item], highest[item])
        else:
            positions, values = distinct_responses(column)
            # Infinity lies outside every scale, so a text comes out as INVALID.
            numbers = np.array([np.inf if isinstance(value, str) else value for value in values])
            points[item] = _code_numbers(numbers, lowest[item], highest[item])[positions]
    return points


def _code_numbers(numbers: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    are_whole_from_zero = numbers.dtype.kind != "f" and not lowest.any()
    if are_whole_from_zero and numbers.min() >= 0 and numbers.max() <= highest.min():
        return numbers.astype(np.int8)
    # R's NA is a signalling NaN, of which NumPy would warn.
    with np.errstate(invalid="ignore"):
        shifted = numbers - lowest.astype(float)
        # Whatever is not a small whole number comes out as another number.
        points = shifted.astype(np.int8)
        is_valid = (points == shifted) & (points >= 0) & (points <= highest - lowest)
    gap_or_invalid = np.isnan(shifted) * np.int8(GAP - INVALID) + np.int8(INVALID)
    return points * is_valid + gap_or_invalid * ~is_valid


def count_points(points: np.ndarray) -> np.ndarray:
    """How many of an item's responses have 0, 1, 2 and so on points."""
    # Seen as unsigned bytes, the negative marks lie above all points, where the slice drops them.
    return np.bincount(points.view(np.uint8))[: MOST_POINTS + 1]


def _value_counts(
    column: pd.Series, points: np.ndarray, declared: Range | None, is_faulty: bool
) -> ValueCounts:
    if is_faulty:
        refuse_if_unclear(column)
        return ValueCounts(column, _count_cells(column), declared, is_trusted=declared is not None)
    lowest = declared[0] if declared else 0
    sizes = count_points(points).tolist()
    counts: dict[Value, int] = {
        float(lowest + position): size for position, size in enumerate(sizes) if size
    }
    scored = fact(column, POINTS)
    is_scored = bool(scored) and all(scored[0] <= value <= scored[1] for value in counts)
    return ValueCounts(column, counts, declared, is_trusted=is_scored or declared is not None)


def _count_cells(column: pd.Series) -> dict[Value, int]:
    positions, values = distinct_responses(column)
    sizes = np.bincount(positions[positions >= 0], minlength=len(values)).tolist()
    counts: dict[Value, int] = {}
    for value, size in zip(values, sizes, strict=True):
        if not pd.isna(value):
            counts[value] = counts.get(value, 0) + size
    return counts


def _advice_on_key(
    points: np.ndarray,
    names: Sequence[str | int],
    counted: Mapping[int, ValueCounts],
    refused: Sequence[RefusedValues],
) -> list[str | Remedy]:
    """For items that look like unscored options once their codes are set aside.

    A raw file has both. Advice on the codes alone would let the options' numbers pass for points.
    """
    if any(entry.fault not in (ValueFault.CODE, ValueFault.TWO_DIGITS) for entry in refused):
        return []
    mended = points.copy()
    position_of = {counts.name: item for item, counts in counted.items()}
    recoded = set()
    for counts, fault, codes in refused:
        item = position_of[counts.name]
        for code in map(float, codes):
            is_scoring_code = fault is ValueFault.TWO_DIGITS
            replacement = points_of_scoring_code(code) if is_scoring_code else GAP
            mended[item, points[item] == code] = replacement
        if fault is ValueFault.TWO_DIGITS:
            recoded.add(item)
    doubtful = {
        item: counts
        for item, counts in counted.items()
        if not counts.is_trusted
        and item not in recoded
        and np.count_nonzero(count_points(mended[item])) > 2
    }
    if not doubtful:
        return []
    coherence = Coherence(mended, [0] * len(names), names, doubtful)
    is_sound = not coherence.is_weak and not coherence.is_disordered
    if is_sound or coherence.is_misled_by_adaptive_design:
        return []
    return [
        f" Even without the codes, {listing((names[item] for item in doubtful), 12)} do not "
        "behave like points. If they hold the options that were chosen, score them with ",
        Remedy("key"),
        ".",
    ]


def _may_start_at_one(
    table: pd.DataFrame, declared: Sequence[Range | None], counted: Mapping[int, ValueCounts]
) -> np.ndarray:
    """Whether each item's lowest value is left to be guessed."""
    from_zero = {name for name, (lowest, _) in table.attrs.get(POINTS, {}).items() if lowest == 0}
    for name, dtype in table.dtypes.items():
        if getattr(dtype, "ordered", False) and points_of_words(table[name], ()):
            from_zero.add(name)
    is_open = []
    for item, name in enumerate(table.columns):
        # The table's facts may be stale, as they are after a user adds 1 to scored items.
        is_distrusted = item in counted and not counted[item].is_trusted
        is_open.append(declared[item] is None and (name not in from_zero or is_distrusted))
    return np.array(is_open, dtype=bool)


def _ratings_from_one(points: np.ndarray, tops: np.ndarray, is_open: np.ndarray) -> list[int]:
    """The items that start at 1.

    An item that merely lacks a 0 does not, if most of its peers have one. Its peers are the items
    with the same highest value.
    """
    if tops.max() < 2:
        return []
    has_zero = np.array([(row == 0).any() for row in points])
    if not has_zero[is_open].any():
        return np.flatnonzero(is_open & (tops > 0)).tolist()
    are_peers = tops[:, None] == tops
    share_with_zero = (are_peers & has_zero).sum(axis=1) / are_peers.sum(axis=1)
    return np.flatnonzero(is_open & ~has_zero & (tops > 1) & (share_with_zero <= 0.5)).tolist()
