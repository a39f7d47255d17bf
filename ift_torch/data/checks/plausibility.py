"""Points or codes? A missing code or an option's number must never pass for points."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from ift_torch.data.checks.marks import recoding_to_whole
from ift_torch.data.tables import where
from ift_torch.errors import InputError, listing, option
from ift_torch.options import MOST_POINTS

USUAL_CODES = {*range(6, 10), *range(96, 100)}
WIDE_GAP = 3  # unused values
FEWEST_ABOVE_ONE = 5
MOST_PLAIN_MARKS = 50  # a higher value that stands alone is no mark

Value = float | str

IN_PYTHON = "(in Python: ift.score_items)"


class ValueCounts(NamedTuple):
    """An item that holds more than 0 and 1."""

    column: pd.Series
    counts: dict[Value, int]
    declared: tuple[int, int] | None
    is_trusted: bool  # declared, or scored by this package
    first_row: Callable[[Value], int]

    @property
    def whole_numbers(self) -> list[float]:
        return sorted(
            value for value in self.counts if not isinstance(value, str) and value % 1 == 0
        )

    @property
    def n_above_one(self) -> int:
        return sum(
            self.counts[value] for value in self.whole_numbers if 1 < value < min(USUAL_CODES)
        )


def check_points(tallies: Sequence[ValueCounts], n_binary: int, n_items: int) -> None:
    """Raise one error that names every item whose values cannot be, or may not be, points."""
    in_test = {value for tally in tallies for value in tally.whole_numbers}
    has_ratings = any(len(tally.whole_numbers) > 2 for tally in tallies)
    # Where most items are ratings, one whose upper values are rare is no surprise.
    is_mostly_binary = 2 * sum(
        tally.n_above_one >= FEWEST_ABOVE_ONE for tally in tallies
    ) <= n_binary + len(tallies)
    faults: dict[str, list[tuple[ValueCounts, list[Value]]]] = {}
    for tally in tallies:
        for kind, values in _faults(tally, in_test if not n_binary else {0.0, 1.0}, has_ratings):
            if values and (kind != "rare" or is_mostly_binary):
                faults.setdefault(kind, []).append((tally, values))
    if faults:
        parts = [
            (_finding(found), _remedy(kind, found, tallies, n_items))
            for kind, found in faults.items()
        ]
        raise InputError(" ".join(text for part in parts for text in part))


def _faults(
    tally: ValueCounts, in_test: set[float], has_ratings: bool
) -> Iterator[tuple[str, list[Value]]]:
    counts, whole = tally.counts, tally.whole_numbers
    texts: list[Value] = [value for value in counts if isinstance(value, str)]
    are_answers = len(texts) > 1 and 2 * sum(counts[text] for text in texts) > sum(counts.values())
    yield "options" if are_answers else "text", sorted(texts)
    numbers = [value for value in counts if not isinstance(value, str)]
    yield "infinite", [value for value in numbers if math.isinf(value)]
    yield "fraction", [value for value in sorted(numbers) if math.isfinite(value) and value % 1]
    if tally.declared:
        yield (
            "undeclared",
            [value for value in whole if not tally.declared[0] <= value <= tally.declared[1]],
        )
    if tally.is_trusted or not whole:
        return
    codes = _codes(whole, in_test)
    scoring_codes = [value for value in codes if 10 <= value < 90]
    are_scoring_codes = len(scoring_codes) > 1 or 5 * sum(
        counts[code] for code in scoring_codes
    ) > sum(counts.values())
    yield "two digits", [code for code in scoring_codes if are_scoring_codes]
    yield "code", [code for code in codes if not (are_scoring_codes and code in scoring_codes)]
    points = [value for value in whole if value not in codes]
    higher: list[Value] = [value for value in points if value > 1]
    if points in ([1, 2], [2]) and not has_ratings:
        yield "1/2", [2.0]
    elif points[:1] == [0] and sum(counts[value] for value in higher) < FEWEST_ABOVE_ONE:
        yield "rare", higher


def _codes(values: list[float], in_test: set[float]) -> list[float]:
    """The negative values, and all from the first suspicious gap on."""
    negative, rest = (
        [value for value in values if value < 0],
        [value for value in values if value >= 0],
    )
    # The lowest value may stand on the other items' values, as on a rating whose low end nobody chose.
    below = max((value for value in in_test if rest and 0 <= value < rest[0]), default=0)
    for position, value in enumerate(rest):
        gap = value - below - 1
        if gap >= WIDE_GAP or (gap > 0 and value in USUAL_CODES) or value > MOST_POINTS:
            return negative + rest[position:]
        below = value
    return negative


def _finding(found: list[tuple[ValueCounts, list[Value]]]) -> str:
    if len(found) > 3:
        values = sorted({value for _, own in found for value in own}, key=_numbers_first)
        names = listing((tally.column.name for tally, _ in found), 12)
        return f"The items {names} hold {listing(map(_shown, values), 20)}."
    return " ".join(
        f"Item {tally.column.name!r} has the value {_shown(own[0])} in {where(tally.column, tally.first_row(own[0]))}"
        + (f", and also {listing(map(_shown, own[1:]), 12)}." if own[1:] else ".")
        for tally, own in found
    )


def _remedy(
    kind: str,
    found: list[tuple[ValueCounts, list[Value]]],
    tallies: Sequence[ValueCounts],
    n_items: int,
) -> str:
    """`--scale` silences these checks, so it is offered only for values that points could well have."""
    values, own = (
        sorted({value for _, each in found for value in each}, key=_numbers_first),
        [each for each, _ in found],
    )
    numbers, scale = (
        [value for value in values if not isinstance(value, str)],
        scale_option(own, n_items),
    )
    codes = [value if isinstance(value, str) else _shown(value) for value in values]
    can_be_named = len(codes) <= 12 and all(len(code) <= 40 and "," not in code for code in codes)
    if_missing = (
        f" If it means missing, use {option('--missing-codes', codes)} {IN_PYTHON}." * can_be_named
    )
    if_points = f" If it is points, say so with {scale}." * all(map(_could_be_points, own))
    if kind == "fraction":
        recoding = recoding_to_whole(
            [[v for v in tally.counts if not isinstance(v, str)] for tally in tallies], n_items
        )
        return f"Points must be whole numbers. {recoding}"
    if kind == "two digits":
        tens = sorted({int(value // 10) for value in numbers})
        recoding = option("--recode", [f"{ten}0:{ten}9={ten if ten < 7 else 0}" for ten in tens])
        remedy = f"If they are those of TIMSS or PIRLS, give them their points with {recoding} {IN_PYTHON}."
        return f"These look like two-digit scoring codes. {remedy}{if_points}"
    return {
        "undeclared": f"That is outside the declared scale. Correct the cells.{if_missing}"
        + " Or widen the scale." * bool(if_points),
        "options": "These look like unscored answers. Score them with --key, or give each its points with --recode "
        f"{IN_PYTHON}.",
        "text": f"Responses must be points. Correct the cells, or give words their points with --recode.{if_missing}",
        "infinite": "An infinite response is no score: correct the cell.",
        "code": f"That looks like a code rather than points.{if_missing} If it counts as wrong, use --wrong-codes."
        + if_points,
        "rare": f"The rest is 0/1, so that may be a slip: correct the cells.{if_points}",
        "1/2": f"With no 0, that seems to be coded 1/2. If 2 means right, use {scale}. "
        "If 1 does, use --recode 1=1,2=0.",
    }[kind]


def _could_be_points(tally: ValueCounts) -> bool:
    """All or nothing, as in 0 or 5; a run with few holes, as in -2 to 2; or many marks, as for an essay."""
    values = tally.whole_numbers or [0.0]
    is_run = len(values) >= (values[-1] - values[0] + 1) * (1 if values[0] < 0 else 0.5)
    is_all_or_nothing = len(values) == 2 and values[0] == 0 and values[1] <= MOST_PLAIN_MARKS
    after_gap = [high for low, high in pairwise(values) if high - low > 1 and high in USUAL_CODES]
    is_dense = is_run or (len(values) > 12 and values[0] >= 0)
    return values[-1] - values[0] <= MOST_POINTS and (
        is_all_or_nothing or (is_dense and not after_gap)
    )


def scale_option(tallies: Sequence[ValueCounts], n_items: int) -> str:
    """It declares these items alone, so that the others are still checked."""

    def ends(values: list[float]) -> str:
        return f"{min(*values, 1):.0f}:{max(*values, 1):.0f}"

    names = [str(tally.column.name) for tally in tallies]
    if len(names) == n_items or len(names) > 12 or any("=" in name for name in names):
        values = [value for each in tallies for value in each.whole_numbers] + [0.0] * (
            len(names) < n_items
        )
        return f"--scale {ends(values or [0])}"
    return option(
        "--scale",
        [
            f"{name}={ends(each.whole_numbers or [0])}"
            for name, each in zip(names, tallies, strict=True)
        ],
    )


def _shown(value: Value) -> str:
    return repr(value[:40]) if isinstance(value, str) else f"{value:.15g}"


def _numbers_first(value: Value) -> tuple[bool, Value]:
    return isinstance(value, str), value
