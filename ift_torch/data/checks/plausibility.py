"""Points or codes? What the values alone tell, before any statistic is computed.

A missing code or an option's number must never pass for points.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from ift_torch.advice import Message, Remedy, joined
from ift_torch.data.checks.marks import recoding_to_whole
from ift_torch.data.checks.value_counts import (
    MOST_CATEGORIES,
    MOST_LETTERS_SHOWN,
    Value,
    ValueCounts,
    plain_value,
    scale_remedy,
    shown,
)
from ift_torch.data.frames import where
from ift_torch.data.response_values import first_row_with
from ift_torch.errors import listing
from ift_torch.options import MOST_POINTS

USUAL_CODES = {*range(6, 10), *range(96, 100)}
# So many unused values in a row make the next value suspect.
WIDE_GAP = 3
# On a scale with very many values, a few are unused by chance.
WIDE_GAP_ON_A_SLIDER = 15
# PISA's five missing codes, 5 to 9, are the longest run of codes in common use.
LONG_RUN = 7
FEWEST_ABOVE_ONE = 5
# A higher value that stands alone beside 0 is no mark.
MOST_PLAIN_MARKS = 50
MOST_CODES_NAMED = 12


class ValueFault(Enum):
    """Why a value is not taken as points."""

    ANSWERS = "most responses are text, such as A to D"
    TEXT = "some text among the numbers"
    INFINITE = "an infinite number"
    FRACTION = "no whole number"
    UNDECLARED = "outside the declared scale"
    TWO_DIGITS = "a scoring code of TIMSS or PIRLS"
    CODE = "negative, or apart from the item's other values"
    ONE_OR_TWO = "the item has only 1 and 2"
    RARE = "above 1 for a few persons, in a test of 0/1 items"


class RefusedValues(NamedTuple):
    item: ValueCounts
    fault: ValueFault
    values: Sequence[Value]


def refused_values(items: Sequence[ValueCounts], n_binary: int) -> list[RefusedValues]:
    """The values that cannot be points, or may well not be.

    Args:
        items: The items that hold more than 0 and 1.
        n_binary: The number of the test's other items, those with 0 and 1.
    """
    values_in_test = {value for item in items for value in item.whole_numbers}
    if n_binary:
        values_in_test = {0.0, 1.0}
    has_ratings = any(len(item.whole_numbers) > 2 for item in items)
    n_ratings = sum(map(_often_exceeds_one, items))
    is_mostly_binary = 2 * n_ratings <= n_binary + len(items)

    refused = []
    for item in items:
        faults = _impossible_values(item)
        if not item.is_trusted:
            faults |= _suspect_values(item, values_in_test)
        if has_ratings:
            faults.pop(ValueFault.ONE_OR_TWO, None)
        if not is_mostly_binary:
            # Where most items are ratings, one whose upper values are rare is no surprise.
            faults.pop(ValueFault.RARE, None)
        refused += [
            RefusedValues(item, fault, values) for fault, values in faults.items() if values
        ]
    return refused


def _often_exceeds_one(item: ValueCounts) -> bool:
    higher = [value for value in item.whole_numbers if 1 < value < min(USUAL_CODES)]
    return item.n_persons_with(higher) >= FEWEST_ABOVE_ONE


def _impossible_values(item: ValueCounts) -> dict[ValueFault, Sequence[Value]]:
    are_answers = len(item.texts) > 1 and item.share_with(item.texts) > 0.5
    finite = [number for number in item.numbers if math.isfinite(number)]
    faults: dict[ValueFault, Sequence[Value]] = {
        ValueFault.ANSWERS if are_answers else ValueFault.TEXT: item.texts,
        ValueFault.INFINITE: [number for number in item.numbers if math.isinf(number)],
        ValueFault.FRACTION: [number for number in finite if number % 1],
    }
    if item.declared:
        lowest, highest = item.declared
        outside = [value for value in item.whole_numbers if not lowest <= value <= highest]
        faults[ValueFault.UNDECLARED] = outside
    return faults


def _suspect_values(
    item: ValueCounts, values_in_test: set[float]
) -> dict[ValueFault, Sequence[Value]]:
    codes = _codes(item.whole_numbers, values_in_test)
    two_digits = _scoring_codes(item, codes)
    faults: dict[ValueFault, Sequence[Value]] = {
        ValueFault.TWO_DIGITS: two_digits,
        ValueFault.CODE: [code for code in codes if code not in two_digits],
    }
    points = [value for value in item.whole_numbers if value not in {*codes, *two_digits}]
    above_one = [value for value in points if value > 1]
    if points in ([1, 2], [2]):
        faults[ValueFault.ONE_OR_TWO] = [2.0]
    elif 0 in points and item.n_persons_with(above_one) < FEWEST_ABOVE_ONE:
        faults[ValueFault.RARE] = above_one
    return faults


def _scoring_codes(item: ValueCounts, codes: list[float]) -> list[float]:
    """The item's two-digit values, if its `codes` suggest that it is scored as in TIMSS."""
    suspects = [code for code in codes if 10 <= code < 90]
    # A single rare one, such as 77, is rather a missing code.
    if len(suspects) < 2 and item.share_with(suspects) <= 0.2:
        return []
    # A 10 is one of them too, though it may have passed as following on from another item's 9.
    return [value for value in item.whole_numbers if 10 <= value < 90]


def _codes(values: list[float], values_in_test: set[float]) -> list[float]:
    """Of an item's sorted values, the negative ones, and all from the first suspicious gap on."""
    negative = [value for value in values if value < 0]
    others = [value for value in values if value >= 0]
    if not others:
        return negative
    # The lowest value may follow on from the other items' values, as it does on a rating whose low
    # end nobody chose.
    previous = max((value for value in values_in_test if 0 <= value < others[0]), default=0)
    surely_points = _end_of_last_long_run(others)
    for position, value in enumerate(others):
        n_unused = value - previous - 1
        if len(others) > MOST_CATEGORIES:
            stands_apart = n_unused >= WIDE_GAP_ON_A_SLIDER
        else:
            stands_apart = n_unused >= WIDE_GAP or (n_unused > 0 and value in USUAL_CODES)
        if value > MOST_POINTS or (stands_apart and value > surely_points):
            return negative + others[position:]
        previous = value
    return negative


def _end_of_last_long_run(values: list[float]) -> float:
    """Up to here the values are points whatever their gaps, as in an item scored 0 or 6 to 20."""
    end = -1.0
    start = values[0]
    for previous, value in pairwise(values):
        if value > previous + 1:
            start = value
        # Scoring codes that share their first digit, such as 70 to 79, can make a long run too.
        share_a_digit = start >= 10 and start // 10 == value // 10
        if value - start + 1 >= LONG_RUN and not share_a_digit:
            end = value
    return end


def points_of_scoring_code(code: float) -> int:
    """In TIMSS and PIRLS the first digit is the points, and a 7 marks a wrong answer."""
    first_digit = int(code // 10)
    return first_digit if first_digit < 7 else 0


class Refusal:
    """The one message that names all refused values, each fault with its remedies."""

    def __init__(
        self, refused: Sequence[RefusedValues], items: Sequence[ValueCounts], n_items: int
    ) -> None:
        self.refused = refused
        self.items = items
        self.n_items = n_items

    def message(self) -> Message:
        advisers: dict[ValueFault, Callable[[list[RefusedValues]], list[str]]] = {
            ValueFault.ANSWERS: self._on_answers,
            ValueFault.TEXT: self._on_text,
            ValueFault.INFINITE: self._on_infinite,
            ValueFault.FRACTION: self._on_fractions,
            ValueFault.UNDECLARED: self._on_undeclared,
            ValueFault.TWO_DIGITS: self._on_two_digits,
            ValueFault.CODE: self._on_codes,
            ValueFault.ONE_OR_TWO: self._on_one_or_two,
            ValueFault.RARE: self._on_rare,
        }
        sentences = []
        for fault in dict.fromkeys(entry.fault for entry in self.refused):
            entries = [entry for entry in self.refused if entry.fault is fault]
            sentences.append(_finding(entries))
            sentences += advisers[fault](entries)
        names = dict.fromkeys(entry.item.name for entry in self.refused)
        return Message(joined(sentences), kind="not_points", items=names)

    def _on_answers(self, entries: list[RefusedValues]) -> list[str]:
        return [
            "These look like unscored answers.",
            Message("Score them with ", Remedy("key"), ","),
            Message("or give each its points with ", Remedy("recode"), "."),
        ]

    def _on_text(self, entries: list[RefusedValues]) -> list[str]:
        return [
            "Responses must be points.",
            Message("Correct the cells, or give words their points with ", Remedy("recode"), "."),
            *self._if_missing(entries),
        ]

    def _on_infinite(self, entries: list[RefusedValues]) -> list[str]:
        return ["An infinite response is no score: correct the cell."]

    def _on_fractions(self, entries: list[RefusedValues]) -> list[str]:
        marks = [item.numbers for item in self.items]
        return ["Points must be whole numbers.", recoding_to_whole(marks, self.n_items)]

    def _on_undeclared(self, entries: list[RefusedValues]) -> list[str]:
        sentences = ["That is outside the declared scale. Correct the cells."]
        sentences += self._if_missing(entries)
        if self._if_points(entries):
            sentences.append("Or widen the scale.")
        return sentences

    def _on_two_digits(self, entries: list[RefusedValues]) -> list[str]:
        starts = sorted({10 * int(float(code) // 10) for code in _values_of(entries)})
        recoding = {f"{start}:{start + 9}": points_of_scoring_code(start) for start in starts}
        how = Message("with ", Remedy("recode", recoding))
        if self._are_points_elsewhere(entries):
            how = Message("in those items alone, since other items hold such values as points")
        return [
            "These look like two-digit scoring codes.",
            Message("If they are those of TIMSS or PIRLS, give them their points ", how, "."),
            *self._if_points(entries),
        ]

    def _on_codes(self, entries: list[RefusedValues]) -> list[str]:
        if _would_empty(entries, leaving={0.0}):
            return self._on_marks(entries)
        sentences = ["That looks like a code rather than points.", *self._if_missing(entries)]
        if self._can_be_listed(entries) and not self._are_points_elsewhere(entries):
            remedy = Remedy("wrong_codes", _values_of(entries))
            sentences.append(Message("If it counts as wrong, use ", remedy, "."))
        return sentences + self._if_points(entries)

    def _on_marks(self, entries: list[RefusedValues]) -> list[str]:
        """For items whose right answers are among the refused values, as with 0 and 5."""
        if sentences := self._if_points(entries):
            return ["That is far from the other values.", *sentences]
        marks = [_without_usual_codes(item.numbers) for item in self.items]
        if any(min(item_marks, default=0) > 0 for item_marks in marks):
            return [Message("Give each value its points with ", Remedy("recode"), ".")]
        return ["These are no points as they stand.", recoding_to_whole(marks, self.n_items)]

    def _on_one_or_two(self, entries: list[RefusedValues]) -> list[str]:
        sentences = [
            "With no 0, that seems to be coded 1/2.",
            Message("If 2 means right, use ", self._scale(entries), "."),
        ]
        # A recoding applies to every item, so it must leave the points of the others as they are.
        if self._are_points_elsewhere(entries):
            return [*sentences, "If 1 does, change 2 to 0 in those items alone."]
        return [*sentences, Message("If 1 does, use ", Remedy("recode", {1: 1, 2: 0}), ".")]

    def _on_rare(self, entries: list[RefusedValues]) -> list[str]:
        return [
            "The rest is 0/1, so that may be a slip: correct the cells.",
            *self._if_points(entries),
        ]

    def _if_missing(self, entries: list[RefusedValues]) -> list[str]:
        if self._are_points_elsewhere(entries):
            return ["If it means missing, empty those cells: other items hold it as points."]
        if not self._can_be_listed(entries) or _would_empty(entries):
            return []
        remedy = Remedy("missing_codes", _values_of(entries))
        return [Message("If it means missing, use ", remedy, ".")]

    def _if_points(self, entries: list[RefusedValues]) -> list[str]:
        """A scale silences these checks, so it is offered only for values that could be points."""
        if not all(_could_be_points(entry.item) for entry in entries):
            return []
        return [Message("If it is points, say so with ", self._scale(entries), ".")]

    def _scale(self, entries: list[RefusedValues]) -> Remedy:
        return scale_remedy([entry.item for entry in entries], self.n_items)

    def _are_points_elsewhere(self, entries: list[RefusedValues]) -> bool:
        """Codes apply to every item, so naming such a value as one would blank real responses."""
        refused = {(entry.item.name, value) for entry in self.refused for value in entry.values}
        values = _values_of(entries)
        return any(
            value in item.counts and (item.name, value) not in refused
            for item in self.items
            for value in values
        )

    @staticmethod
    def _can_be_listed(entries: list[RefusedValues]) -> bool:
        texts = [str(value) for value in _values_of(entries)]
        are_plain = all(len(text) <= MOST_LETTERS_SHOWN and "," not in text for text in texts)
        return are_plain and len(texts) <= MOST_CODES_NAMED


def _would_empty(entries: list[RefusedValues], leaving: Iterable[float] = ()) -> bool:
    """Whether most of the items would have just one value, if the refused ones were codes.

    Codes that count as wrong are `leaving` a 0.
    """
    n_emptied = sum(len({*item.counts, *leaving} - set(values)) < 2 for item, _, values in entries)
    return 2 * n_emptied > len(entries)


def _without_usual_codes(values: list[float]) -> list[float]:
    """The marks among an item's values. A later refusal asks what the codes mean."""
    marks = [value for value in values if abs(value) not in USUAL_CODES and abs(value) < 900]
    return marks if max(marks, default=0) > 0 else values


def _values_of(entries: list[RefusedValues]) -> list[Value]:
    values = {plain_value(value) for entry in entries for value in entry.values}
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def _finding(entries: list[RefusedValues]) -> str:
    """What was found: for a few items with a row to look at, and for many as a list."""
    if len(entries) > 3:
        names = listing((entry.item.name for entry in entries), 12)
        return f"The items {names} hold {listing(map(shown, _values_of(entries)), 20)}."
    sentences = []
    for item, _, (first, *others) in entries:
        row = where(item.column, first_row_with(item.column, first))
        also = f", and also {listing(map(shown, others), 12)}" if others else ""
        sentences.append(f"Item {item.column.name!r} has the value {shown(first)} in {row}{also}.")
    return " ".join(sentences)


def _could_be_points(item: ValueCounts) -> bool:
    """Whether the values have one of the shapes that points take.

    These are all or nothing, as in 0 or 5; a run with few holes, as in -2 to 2; and many different
    marks, as for an essay.
    """
    values = item.whole_numbers or [0.0]
    lowest = values[0]
    highest = values[-1]
    if highest - lowest > MOST_POINTS:
        return False
    if len(values) == 2 and lowest == 0 and highest <= MOST_PLAIN_MARKS:
        return True
    if any(high > low + 1 and high in USUAL_CODES for low, high in pairwise(values)):
        return False
    share_used = len(values) / (highest - lowest + 1)
    if lowest < 0:
        return share_used == 1
    return share_used >= 0.5 or len(values) > 12
