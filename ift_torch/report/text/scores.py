"""The matching score in words: what it is called, and what it is out of."""

import math

from ift_torch.errors import counted
from ift_torch.model.record import Record

SUMS = ("sum", "equated")
ABILITY_NOTE = "An ability of 0 is the mean of all persons, and 1 is a standard deviation above it."


def rounded(record: Record, item: int, score: float) -> float:
    """A sum to whole points, an ability to tenths, and an outside score to suit its range."""
    scoring = record.scoring_of(item)
    if scoring.source in SUMS:
        return round(score)
    if scoring.source == "irt":
        return round(score, 1)
    digits = 1 - round(math.log10(scoring.high - scoring.low or 1))
    return round(score, max(digits, 0))


def number(record: Record, item: int, score: float) -> str:
    score = rounded(record, item, score)
    return f"{score:z.1f}" if record.scoring_of(item).source == "irt" else f"{score:zg}"


def named(record: Record, item: int, *scores: float) -> str:
    """Such as "a score of 13 out of 25", or "abilities of -1.0 and 1.1"."""
    source = record.scoring_of(item).source
    singular, plural = ("an ability", "abilities") if source == "irt" else ("a score", "scores")
    numbers = " and ".join(number(record, item, score) for score in scores)
    text = f"{singular if len(scores) == 1 else plural} of {numbers}"
    return f"{text} out of {most_points(record, item)}" if source in SUMS else text


def most_points(record: Record, item: int) -> int:
    """The highest sum that there can be in an item's score: that of the anchors and of itself."""
    return sum(record.items[each].points[-1] for each in _summed(record, item))


def origin(record: Record, item: int) -> str:
    """A sentence on what the score is made of. Empty where its name says it all."""
    source = record.scoring_of(item).source
    answered = [each for each in record.subscale_of[item].items if record.items[each].n]
    if source not in SUMS or len(_summed(record, item)) == len(answered):
        return ""
    anchors = counted(sum(record.items[each].anchor for each in answered), "anchor item")
    itself = "" if record.items[item].anchor else " and this one"
    return f"The score counts the {anchors}{itself}."


def _summed(record: Record, item: int) -> list[int]:
    return [
        each
        for each in record.subscale_of[item].items
        if record.items[each].n and (record.items[each].anchor or each == item)
    ]
