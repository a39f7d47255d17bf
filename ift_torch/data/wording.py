"""The words in which files give credit for a response, or say that there is none."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

MISSING_WORDS = frozenset({"", "na", "nan", ".", "n/a", "#n/a", "<na>"})
FULL, PARTIAL, NONE = "full", "partial", "none"

_CODE = r"(?:[-+]?\d+\s*[-\u2013:=.)]?\s*)?"  # as in "11 - Full credit"
_DETAIL = r"(?:\s*[-\u2013:,;(].*|\s+\d+)?\.?"
_ANSWER = r"(?: (?:response|answer))?"
_CREDITS = {
    credit: re.compile(rf"{_CODE}(?:{words}){_DETAIL}")
    for credit, words in {
        FULL: rf"(?:(?:fully |completely )?correct|right){_ANSWER}|full (?:credit|marks)|solved|complete response",
        PARTIAL: rf"part(?:ial)?ly (?:correct|right|solved){_ANSWER}|partial(?: (?:credit|marks|response))?",
        NONE: rf"(?:incorrect|wrong|not correct){_ANSWER}|no (?:credit|marks)|not solved|unsolved",
    }.items()
}
_NO_ANSWER = re.compile(
    rf"{_CODE}(?:omitted|not (?:reached|administered|applicable|answered|asked|available|presented|stated|scored)"
    r"|no (?:response|answer)|non-?response|(?:valid|legitimate|logical) skip|skipped|logically not applicable"
    r"|(?:system[- ])?missing|invalid|multiple responses?|refused|refusal|unanswered|n/a)"
    r"(?:(?: or| /|/) ?(?:invalid|omitted|missing|not \w+|no response))?"
    rf"(?: (?:response|value|data|by design))?{_DETAIL}"
)
_MARK = re.compile(
    r"[-\u2013\u2014?*_./]{1,3}(?: / \d+)?|null|n\.? ?[ad]\.?|k\.? ?a\.?|unknown|dk|don.?t know|prefer not to \w+"
)
_OUT_OF = re.compile(r"(\d+(?:[.,]\d+)?)\s*/\s*(\d+(?:[.,]\d+)?)")


@lru_cache(maxsize=4096)
def credit_of(label: str) -> str | None:
    text = " ".join(label.casefold().split())
    return next((credit for credit, pattern in _CREDITS.items() if pattern.fullmatch(text)), None)


@lru_cache(maxsize=4096)
def means_missing(label: str) -> bool:
    """Whether a label such as "Omitted or invalid" stands for no answer."""
    return bool(_NO_ANSWER.fullmatch(" ".join(label.casefold().split())))


def is_a_mark(text: str) -> bool:
    """Whether the text is what people put into a column of numbers where they have none, such as "-" or "?"."""
    return bool(_MARK.fullmatch(text.strip().casefold()))


def points_out_of(text: str) -> float | None:
    """The points in a grade such as "1.00 / 2"."""
    match = _OUT_OF.fullmatch(text)
    if match is None:
        return None
    points, most = (float(number.replace(",", ".")) for number in match.groups())
    return points if points <= most else None


def points_by_label(labels: Iterable[str]) -> dict[str, float] | None:
    """The points for those of an item's labels that tell them, or None if its labels do not score it.

    Full credit is 2 beside partial credit, and else 1. A star marks the key among the options.
    """
    labels = [label for label in labels if label.strip()]
    points = {label: math.nan for label in labels if means_missing(label)}
    answers = [label for label in labels if label not in points]
    credits = {label: credit for label in answers if (credit := credit_of(label))}
    if credits and 2 * len(credits) >= len(answers):
        value = {NONE: 0.0, PARTIAL: 1.0, FULL: 1.0 + (PARTIAL in credits.values())}
        return points | {label: value[credit] for label, credit in credits.items()}
    keys = [label for label in answers if _is_starred(label)]
    if keys and len(keys) < len(answers):
        return points | {label: float(label in keys) for label in answers}
    return None


def _is_starred(label: str) -> bool:
    text = label.strip()
    return bool(text.strip("* ")) and text.count("*") == 1 and "*" in (text[0], text[-1])
