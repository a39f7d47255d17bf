"""Numbers as people write them: with either decimal mark, thousands, units and ways to negate."""

import re
from collections.abc import Sequence

import numpy as np

DECIMAL_MARKS = (".", ",")
# Besides the mark that is not the decimal one, spaces and apostrophes may part the thousands.
_THOUSANDS = " '\u2019\u00a0\u202f"
_SEPARATORS = {".": "," + _THOUSANDS, ",": "." + _THOUSANDS}
# The typographic minus, and the full-width digits and signs of East Asian keyboards.
_TO_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}
_UNIT = re.compile(r"\s?[%$€£]\s?")
_LEDGER_NEGATIVE = re.compile(r"\(\s?([\d.,][^()]*?)\s?\)|([\d.,][^-]*?)\s?-")
# School marks such as "2-" take fewer values than this, and amounts take more.
FEWEST_AMOUNTS = 20
FEWEST_NEGATIVE_AMOUNTS = 3


def _number_pattern(mark: str) -> re.Pattern[str]:
    in_thousands = rf"[1-9][0-9]{{0,2}}([{_SEPARATORS[mark]}][0-9]{{3}})+"
    with_whole_part = rf"([0-9]+|{in_thousands})([{mark}][0-9]*)?"
    only_decimals = rf"[{mark}][0-9]+"
    exponent = r"([eE][-+]?[0-9]+)?"
    return re.compile(rf"[-+]?({with_whole_part}|{only_decimals}){exponent}|[-+]?[iI]nf")


_NUMBER = {mark: _number_pattern(mark) for mark in DECIMAL_MARKS}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def plain_numerals(texts: Sequence[str]) -> list[str]:
    """The cells in ASCII digits, and without a unit if all have one."""
    numerals = [text.translate(_TO_ASCII) for text in texts]
    if all(_UNIT.search(numeral) for numeral in numerals):
        return [_UNIT.sub("", numeral) for numeral in numerals]
    return numerals


def possible_marks(numerals: Sequence[str]) -> list[str]:
    """The decimal marks under which every cell is a number."""
    return [mark for mark in DECIMAL_MARKS if all(map(_NUMBER[mark].fullmatch, numerals))]


def to_numbers(numerals: Sequence[str], mark: str) -> np.ndarray:
    to_python = str.maketrans(mark, ".", _SEPARATORS[mark])
    return np.array([float(numeral.translate(to_python)) for numeral in numerals])


def with_leading_minus(numerals: Sequence[str]) -> list[str] | None:
    """The cells with "(0.52)" and "0.52-" as "-0.52", or None unless that is what they mean.

    Ledgers write negative amounts so. But "2-" is also a school mark, "65-" an open band of ages
    and "(1)" an option. So it takes decimals, or many different amounts.
    """
    signed = []
    negatives = []
    for numeral in numerals:
        if match := _LEDGER_NEGATIVE.fullmatch(numeral):
            negatives.append(match[1] or match[2])
            signed.append(f"-{negatives[-1]}")
        elif is_number(numeral) and not numeral.startswith("-"):
            signed.append(numeral)
        else:
            return None
    have_decimals = any(re.search(r"[.,]\d", negative) for negative in negatives)
    are_many = len(numerals) >= FEWEST_AMOUNTS and len(negatives) >= FEWEST_NEGATIVE_AMOUNTS
    # If every cell is in brackets, those are no signs.
    has_positives = len(negatives) < len(numerals)
    if (have_decimals or are_many) and has_positives and possible_marks(signed):
        return signed
    return None


def are_ticked_boxes(texts: Sequence[str]) -> bool:
    """Whether cells such as "1,3" list the boxes that were ticked, and are no decimals."""
    if not all(re.fullmatch(r"[1-9]\d?(, ?[1-9]\d?)*", text) for text in texts):
        return False
    lists = [[int(box) for box in text.split(",")] for text in texts]
    first_boxes = {boxes[0] for boxes in lists}
    later_boxes = {box for boxes in lists for box in boxes[1:]}
    all_rise = all(boxes == sorted(set(boxes)) for boxes in lists)
    if not later_boxes or not all_rise:
        return False
    if max(map(len, lists)) > 2:
        return True
    # The cells 1,5 and 2,75 rise too, but are halves and quarters.
    could_be_fractions = later_boxes <= {5, 25, 75}
    boxes_recur = 2 * len(later_boxes & first_boxes) >= len(later_boxes)
    return boxes_recur and not could_be_fractions
