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
    r"|(?:system[- ])?missing|invalid|multiple responses?|refused|refusal|unanswered|n/a"
    r"|not yet graded|requires grading|excused|(?:prefer|rather) not (?:to )?\w+|does(?: not|n.?t) apply)"
    r"(?:(?: or| /|/) ?(?:invalid|omitted|missing|not \w+|no response))?"
    rf"(?: (?:response|value|data|by design))?{_DETAIL}"
)
# These can be a scale's midpoint, so they stand for no answer only at its ends.
_DODGE = re.compile(
    rf"{_CODE}(?:i(?: am|.?m)? )?(?:(?:do(?: not|n.?t)|can(?: ?not|.?t)) (?:know|say|tell|judge|choose|remember|recall)"
    r"|dk|unknown|not known|not sure|unsure|undecided|uncertain|no (?:opinion|idea|comment|experience)|not relevant"
    r"|declined?(?: to \w+)?|(?:ich )?weiss (?:es |ich )?nicht|keine (?:angabe|antwort)|(?:je )?ne sai[st] pas"
    r"|no (?:sabe|s[e\u00e9]|contesta)|ns/nc|weet (?:ik )?niet|non so)(?:\s*[/,(].*| or .*)?\.?"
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


@lru_cache(maxsize=4096)
def no_answers(labels: tuple[str, ...], *, is_scale: bool = True) -> frozenset[str]:
    """Those of a column's labels, in their order, that are no answer. At a scale's ends, "Don't know" is none."""
    answers = [label for label in labels if not means_missing(label)]
    for end in (0, -1) if is_scale else ():
        while answers and _DODGE.fullmatch(" ".join(answers[end].casefold().split())):
            answers.pop(end)
    return frozenset(labels) - set(answers)


def points_by_order(categories: tuple[str, ...]) -> dict[str, float]:
    """For an ordered category, from 0 up."""
    answers = [label for label in categories if label not in no_answers(categories)]
    return dict.fromkeys(categories, math.nan) | {
        label: float(rank) for rank, label in enumerate(answers)
    }


def most_marks(title: str, cells: Iterable[object]) -> float | None:
    """What a column is marked out of, if it says so, as "Q. 1 /0.83" and "5.00 / 5" do. A "[Score]" has any top."""
    stated = [
        match[2]
        for cell in cells
        if isinstance(cell, str) and (match := _OUT_OF.fullmatch(cell.strip()))
    ]
    stated += re.findall(r"\s/(\d+(?:[.,]\d+)?)$", title)
    if stated:
        return max(float(each.replace(",", ".")) for each in stated)
    return math.inf if title.endswith("[Score]") else None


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
