"""Whether the flags change the result, from whichever of two measures a result has."""

from typing import NamedTuple

from ift_torch.model.record import Record
from ift_torch.report.text import gaps, impact


class Consequences(NamedTuple):
    """The short answer, a sentence for each covariate, and how to read them. All may be empty."""

    answer: str
    details: list[str]
    note: str


def of_record(record: Record) -> Consequences:
    """The gaps in ability say the most. A result without them has the points that groups lose."""
    if details := gaps.sentences(record):
        return Consequences(gaps.answer(record), details, gaps.NOTE)
    return Consequences(impact.answer(record), impact.impact_sentences(record), impact.IMPACT_NOTE)
