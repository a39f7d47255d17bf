"""The words in which files give credit for a response, or say that there is none."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

MISSING_WORDS = frozenset({"", "na", "nan", ".", "n/a", "#n/a", "<na>"})
FULL = "full"
PARTIAL = "partial"
NONE = "none"


def _one_of(*patterns: str) -> str:
    return f"(?:{'|'.join(patterns)})"


# The patterns match a whole label, in lower case and with single spaces. A label may start with
# its code, as in "11 - Full credit", and end in a detail, as in "Incorrect (off task)".
_CODE = r"(?:[-+]?\d+\s*[-\u2013:=.)]?\s*)?"
_DETAIL = r"(?:\s*[-\u2013:,;(].*|\s+\d+)?\.?"
_ANSWER = r"(?: (?:response|answer))?"

_WORDS_OF_CREDIT = {
    FULL: _one_of(
        rf"(?:(?:fully |completely )?correct|right){_ANSWER}",
        r"full (?:credit|marks)|solved|complete response",
    ),
    PARTIAL: _one_of(
        rf"part(?:ial)?ly (?:correct|right|solved){_ANSWER}",
        r"partial(?: (?:credit|marks|response))?",
    ),
    NONE: _one_of(
        rf"(?:incorrect|wrong|not correct){_ANSWER}",
        r"no (?:credit|marks)|not solved|unsolved",
    ),
}
_CREDITS = {
    credit: re.compile(_CODE + words + _DETAIL) for credit, words in _WORDS_OF_CREDIT.items()
}

_WORDS_OF_NO_ANSWER = _one_of(
    r"omitted|no (?:response|answer)|non-?response|unanswered|refused|refusal",
    r"not (?:reached|administered|applicable|answered|asked|available|presented|stated|scored)",
    r"(?:valid|legitimate|logical) skip|skipped|logically not applicable|does(?: not|n.?t) apply",
    r"(?:system[- ])?missing|invalid|multiple responses?|n/a",
    r"not yet graded|requires grading|excused|(?:prefer|rather) not (?:to )?\w+",
)
_SECOND_REASON = r"(?:(?: or| /|/) ?(?:invalid|omitted|missing|not \w+|no response))?"
_NOUN = r"(?: (?:response|value|data|by design))?"
_NO_ANSWER = re.compile(_CODE + _WORDS_OF_NO_ANSWER + _SECOND_REASON + _NOUN + _DETAIL)

_WORDS_OF_NOT_KNOWING = _one_of(
    r"(?:do(?: not|n.?t)|can(?: ?not|.?t)) (?:know|say|tell|judge|choose|remember|recall)",
    r"dk|unknown|not known|not sure|unsure|undecided|uncertain|not relevant",
    r"no (?:opinion|idea|comment|experience)|declined?(?: to \w+)?",
    r"(?:ich )?weiss (?:es |ich )?nicht|keine (?:angabe|antwort)",
    r"(?:je )?ne sai[st] pas|no (?:sabe|s[e\u00e9]|contesta)|ns/nc|weet (?:ik )?niet|non so",
)
_DONT_KNOW = re.compile(
    rf"{_CODE}(?:i(?: am|.?m)? )?{_WORDS_OF_NOT_KNOWING}(?:\s*[/,(].*| or .*)?\.?"
)

_MARK = re.compile(
    _one_of(
        r"[-\u2013\u2014?*_./]{1,3}(?: / \d+)?",
        r"null|n\.? ?[ad]\.?|k\.? ?a\.?|unknown|dk|don.?t know|prefer not to \w+",
    )
)
_OUT_OF = re.compile(r"(\d+(?:[.,]\d+)?)\s*/\s*(\d+(?:[.,]\d+)?)")


def _folded(label: str) -> str:
    return " ".join(label.casefold().split())


@lru_cache(maxsize=4096)
def credit_of(label: str) -> str | None:
    """FULL, PARTIAL or NONE, or None if the label says nothing about credit."""
    text = _folded(label)
    return next((credit for credit, pattern in _CREDITS.items() if pattern.fullmatch(text)), None)


@lru_cache(maxsize=4096)
def means_missing(label: str) -> bool:
    """Whether a label such as "Omitted or invalid" stands for no answer."""
    return bool(_NO_ANSWER.fullmatch(_folded(label)))


@lru_cache(maxsize=4096)
def no_answers(labels: tuple[str, ...], *, is_scale: bool = True) -> frozenset[str]:
    """Those of a column's labels that are no answer. The labels are in the order of their codes.

    "Don't know" can be the midpoint of a scale, so it is no answer only at either end.
    """
    answers = [label for label in labels if not means_missing(label)]
    if is_scale:
        for end in (0, -1):
            while answers and _DONT_KNOW.fullmatch(_folded(answers[end])):
                answers.pop(end)
    return frozenset(labels) - set(answers)


def points_by_order(categories: tuple[str, ...]) -> dict[str, float]:
    """The points of an ordered category's levels: from 0 up, and NaN for what is no answer."""
    answers = [label for label in categories if label not in no_answers(categories)]
    ranks = {label: float(rank) for rank, label in enumerate(answers)}
    return dict.fromkeys(categories, math.nan) | ranks


def most_marks(title: str, cells: Iterable[object]) -> float | None:
    """What a column is marked out of, if it says so, as "Q. 1 /0.83" and "5.00 / 5" do.

    A title that ends in "[Score]" shows marks but not their top, which gives infinity.
    """
    stated = re.findall(r"\s/(\d+(?:[.,]\d+)?)$", title)
    for cell in cells:
        if isinstance(cell, str) and (match := _OUT_OF.fullmatch(cell.strip())):
            stated.append(match[2])
    if stated:
        return max(float(number.replace(",", ".")) for number in stated)
    return math.inf if title.endswith("[Score]") else None


def is_a_mark(text: str) -> bool:
    """Whether the text is what people write in place of a number that they lack, such as "?"."""
    return bool(_MARK.fullmatch(text.strip().casefold()))


def points_out_of(text: str) -> float | None:
    """The points in a grade such as "1.00 / 2"."""
    match = _OUT_OF.fullmatch(text)
    if match is None:
        return None
    points, most = (float(number.replace(",", ".")) for number in match.groups())
    return points if points <= most else None


def points_by_label(labels: Iterable[str]) -> dict[str, float] | None:
    """The points for those of an item's labels that tell them, or None if they do not score it.

    Full credit is 2 beside partial credit, and else 1. A star marks the key among the options.
    """
    labels = [label for label in labels if label.strip()]
    points = {label: math.nan for label in labels if means_missing(label)}
    answers = [label for label in labels if label not in points]
    credits = {label: credit for label in answers if (credit := credit_of(label))}
    if credits and 2 * len(credits) >= len(answers):
        full_credit = 2.0 if PARTIAL in credits.values() else 1.0
        value = {NONE: 0.0, PARTIAL: 1.0, FULL: full_credit}
        return points | {label: value[credit] for label, credit in credits.items()}
    keys = [label for label in answers if _is_starred(label)]
    if keys and len(keys) < len(answers):
        return points | {label: float(label in keys) for label in answers}
    return None


def _is_starred(label: str) -> bool:
    text = label.strip()
    return bool(text.strip("* ")) and text.count("*") == 1 and "*" in (text[0], text[-1])
