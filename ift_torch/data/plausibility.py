"""Points or codes? A missing code or an option's number must never pass for points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.tables import where
from ift_torch.errors import InputError, listing
from ift_torch.options import MOST_POINTS

USUAL_CODES = {*range(6, 10), *range(96, 100)}
WIDE_GAP = 3  # unused values
FEWEST_ABOVE_ONE = 5
LEAST_CORRELATION = 0.25
TOP_CATEGORY_ERRORS = 3.0
MOST_PERSONS, MOST_NAMED = 100_000, 400

Value = float | str

REMEDIES = {
    "undeclared": "Correct the cells, or widen scale. If {codes} means missing, use --missing-codes {codes}.",
    "options": (
        "These look like unscored answers. Score them with --key, or give each answer its points with --recode "
        "(in Python: ift.score_items)."
    ),
    "text": (
        "Responses must be points. Correct the cells, or give words their points with --recode. If {codes} means "
        "missing, use --missing-codes {codes} (in Python: ift.score_items)."
    ),
    "infinite": "An infinite response is no score: correct the cell.",
    "fraction": "Points must be whole numbers. Correct the cells, or count half points with --recode '0.5=1,1=2'.",
    "two digits": (
        "These look like two-digit scoring codes. Give each its points with --recode, such as "
        "--recode '10:19=1,20:29=2,70:79=0' (in Python: ift.score_items). If they are points, say so with --scale."
    ),
    "code": (
        "That looks like a code rather than points. If it means missing, use --missing-codes {codes}; if it counts "
        "as wrong, --wrong-codes (in Python: ift.score_items). If it is points, say so with --scale {ends}."
    ),
    "rare": ("The rest is 0/1, so that may be a slip: correct the cells. If it is points, say so with --scale {ends}."),
    "1/2": (
        "With no 0, that seems to be coded 1/2. If 2 means right, subtract 1 or use --scale 1:2. "
        "If 1 does, use --recode '1=1,2=0'."
    ),
}


class Tally(NamedTuple):
    """An item that holds more than 0 and 1."""

    column: pd.Series
    counts: dict[Value, int]
    declared: tuple[int, int] | None
    is_trusted: bool  # declared, or scored by this package
    first_row: Callable[[Value], int]

    @property
    def whole_numbers(self) -> list[float]:
        return sorted(value for value in self.counts if not isinstance(value, str) and value % 1 == 0)

    @property
    def n_above_one(self) -> int:
        return sum(self.counts[value] for value in self.whole_numbers if 1 < value < min(USUAL_CODES))


def check_points(tallies: Sequence[Tally], n_binary: int) -> None:
    """Raise one error that names every item whose values cannot be, or may not be, points."""
    in_test = {value for tally in tallies for value in tally.whole_numbers}
    has_ratings = any(len(tally.whole_numbers) > 2 for tally in tallies)
    # Where most items are ratings, one whose upper values are rare is no surprise.
    is_mostly_binary = 2 * sum(tally.n_above_one >= FEWEST_ABOVE_ONE for tally in tallies) <= n_binary + len(tallies)
    faults: dict[str, list[tuple[Tally, list[Value]]]] = {}
    for tally in tallies:
        for kind, values in _faults(tally, in_test if not n_binary else {0.0, 1.0}, has_ratings):
            if values and (kind != "rare" or is_mostly_binary):
                faults.setdefault(kind, []).append((tally, values))
    if faults:
        raise InputError(" ".join(_complaint(kind, found) for kind, found in faults.items()))


def _faults(tally: Tally, in_test: set[float], has_ratings: bool) -> Iterator[tuple[str, list[Value]]]:
    counts, whole = tally.counts, tally.whole_numbers
    texts: list[Value] = [value for value in counts if isinstance(value, str)]
    are_answers = len(texts) > 1 and 2 * sum(counts[text] for text in texts) > sum(counts.values())
    yield "options" if are_answers else "text", sorted(texts)
    numbers = [value for value in counts if not isinstance(value, str)]
    yield "infinite", [value for value in numbers if math.isinf(value)]
    yield "fraction", [value for value in sorted(numbers) if math.isfinite(value) and value % 1]
    if tally.declared:
        yield "undeclared", [value for value in whole if not tally.declared[0] <= value <= tally.declared[1]]
    if tally.is_trusted or not whole:
        return
    codes = _codes(whole, in_test)
    scoring_codes = [value for value in codes if 10 <= value < 90]
    are_scoring_codes = len(scoring_codes) > 1 or 5 * sum(counts[code] for code in scoring_codes) > sum(counts.values())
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
    negative, rest = [value for value in values if value < 0], [value for value in values if value >= 0]
    # The lowest value may stand on the other items' values, as on a rating whose low end nobody chose.
    below = max((value for value in in_test if rest and 0 <= value < rest[0]), default=0)
    for position, value in enumerate(rest):
        gap = value - below - 1
        if gap >= WIDE_GAP or (gap > 0 and value in USUAL_CODES) or value > MOST_POINTS:
            return negative + rest[position:]
        below = value
    return negative


def _complaint(kind: str, found: list[tuple[Tally, list[Value]]]) -> str:
    values = list(dict.fromkeys(value for _, own in found for value in own))
    if len(found) <= 3:
        facts = [
            f"Item {tally.column.name!r} has the value {_shown(own[0])} "
            f"in {where(tally.column, tally.first_row(own[0]))}"
            + (f", and also {listing(map(_shown, own[1:]), 20)}." if own[1:] else ".")
            for tally, own in found
        ]
    else:
        names = listing((tally.column.name for tally, _ in found), MOST_NAMED)
        facts = [f"The items {names} hold {listing(map(_shown, sorted(values, key=_numbers_first)), 40)}."]
    whole = [value for tally, _ in found for value in tally.whole_numbers] or [0, 1]
    ends = f"{min(*whole, 1):.0f}:{max(whole):.0f}"
    codes = ",".join(_shown(value) for value in sorted(values, key=_numbers_first)[:12])
    if kind == "undeclared":
        facts.append("That is outside the declared scale.")
    return " ".join([*facts, REMEDIES[kind].format(codes=codes, ends=ends)])


def _shown(value: Value) -> str:
    return repr(value[:40]) if isinstance(value, str) else f"{value:.15g}"


def _numbers_first(value: Value) -> tuple[bool, Value]:
    return isinstance(value, str), value


def check_with_rest_score(points: np.ndarray, ratings: Mapping[int, Tally]) -> list[str]:
    """Points rise with the rest of the test, and codes do not. Returns a warning for ratings that fall."""
    if not ratings:
        return []
    points = points[:, :: math.ceil(points.shape[1] / MOST_PERSONS)]
    seen = points >= 0
    # Deviations from each item's mean, so that booklets of unequal difficulty compare.
    means = np.where(seen, points, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    total = np.zeros(points.shape[1])
    for row, mean in zip(points, means, strict=True):
        total += (row - mean) * (row >= 0)
    n_others = seen.sum(axis=0) - 1
    correlations, sagging = {}, []
    for item, tally in ratings.items():
        persons = seen[item] & (n_others > 0)
        own = points[item, persons]
        rest = (total[persons] - own + means[item]) / n_others[persons]
        if len(own) > 2 and own.std() > 0 and rest.std() > 1e-9:
            correlations[item] = float(np.corrcoef(own, rest)[0, 1])
            if correlations[item] > 0 and not tally.is_trusted and _top_sags(own, rest):
                sagging.append(tally)

    doubtful = [item for item in correlations if not ratings[item].is_trusted]
    falling = [ratings[item].column.name for item, r in correlations.items() if r * math.sqrt(seen[item].sum()) < -3]
    if doubtful and (median := float(np.median([correlations[item] for item in doubtful]))) < LEAST_CORRELATION:
        raise _unrelated([ratings[item] for item in doubtful], median, falling)
    if sagging:
        tops = ",".join(_shown(top) for top in sorted({tally.whole_numbers[-1] for tally in sagging}))
        raise InputError(
            f"In {listing((tally.column.name for tally in sagging), MOST_NAMED)}, those with the highest value "
            f"({tops}) do worse on the rest of the test than those with the next, so it may be a code. If it means "
            f"missing or wrong, use --missing-codes or --wrong-codes (in Python: ift.score_items). If it is "
            f"points, say so with --scale {_ends(sagging)}."
        )
    warning = (
        f"These items fall as the rest of the test rises: {listing(falling, 40)}. If they are worded the other way "
        "round, turn them with --reverse (in Python: reverse in ift.score_items)."
    )
    return [warning] if falling else []


def _top_sags(own: np.ndarray, rest: np.ndarray) -> bool:
    top = own.max()
    highest, second = rest[own == top], rest[own == own[own < top].max()]
    std_error = rest.std() * math.sqrt(1 / len(highest) + 1 / len(second))
    return bool(second.mean() - highest.mean() > TOP_CATEGORY_ERRORS * std_error)


def _unrelated(tallies: Sequence[Tally], median: float, falling: list[object]) -> InputError:
    values = sorted({value for tally in tallies for value in tally.whole_numbers})
    turned = f" ({listing(falling, 40)} fall as the rest rises)" if falling else ""
    return InputError(
        f"The items {listing((tally.column.name for tally in tallies), MOST_NAMED)} hold "
        f"{listing(map(_shown, values), 20)}, but hardly rise with the rest of the test (median correlation "
        f"{median:.2f}), so these may not be points. If they are unscored options, give the --key. If one value "
        f"means missing or wrong, use --missing-codes or --wrong-codes. If some are worded the other way round"
        f"{turned}, use --reverse (in Python, all in ift.score_items). If they are points, say so with "
        f"--scale {_ends(tallies)}."
    )


def _ends(tallies: Sequence[Tally]) -> str:
    values = [value for tally in tallies for value in tally.whole_numbers]
    return f"{min(values):.0f}:{max(values):.0f}"
