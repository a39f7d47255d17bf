"""Doubts about the flags, as a panel needs them beside the verdict.

The warnings behind them tell the analyst how to run it again. A panel only needs to know what is in
doubt, and why.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from ift_torch.advice import Message
from ift_torch.errors import listing
from ift_torch.model.record import Record
from ift_torch.options import Name

MOST_NAMED = 12


class Doubt(NamedTuple):
    """A cause of false flags, and the words that mark a flag for it."""

    cause: str
    mark: str


DOUBTS = {
    "second_trait": Doubt(
        "The test seems to measure a second trait, on which the groups differ.",
        "may be a second trait",
    ),
    "two_tests": Doubt(
        "The items seem to come from separate tests, such as a pretest and a posttest, and the "
        "groups differ more on one of them.",
        "may be a separate test",
    ),
    "shuffled_versions": Doubt(
        "The test seems to have versions with the questions in different orders, so one column "
        "holds different questions. Any flag may then be false.",
        "the questions may be shuffled",
    ),
    "pattern_counts": Doubt(
        "Each row was taken as one person, but seems to stand for many. DIF may have been missed.",
        "rows may stand for many persons",
    ),
    "not_reached": Doubt(
        "The flags gather at the end of the test, so one group may not have reached those items.",
        "may not have been reached",
    ),
    "duplicate_items": Doubt(
        "Some items nearly repeat each other, which distorts the score.",
        "repeated items distort the score",
    ),
    "computed_item": Doubt(
        "A column seems to be computed from the other items, which distorts the score.",
        "a computed column distorts the score",
    ),
    "end_of_score": Doubt(
        "Many persons in one group have the lowest or the highest possible score, where their "
        "ability cannot be told.",
        "many persons are at an end of the score",
    ),
    "falling": Doubt(
        "Some items run against the rest of the test, which distorts the score.",
        "runs against the test",
    ),
    "out_of_order": Doubt(
        "Some responses may be codes, such as for no answer, that were counted as points.",
        "a code may count as points",
    ),
    "several_traits": Doubt(
        "The items seem to measure more than one trait, so one total may be the wrong score to "
        "compare persons by.",
        "may be a second trait",
    ),
    "dominant_level": Doubt(
        "One level is most of the rest that the others are compared with, so its DIF shows in all "
        "of them.",
        "one level is most of the rest",
    ),
    "score_gap": Doubt(
        "Some of the groups differ much in their overall scores. Equal scores may then not mean "
        "equal ability, which can cause false flags.",
        "the groups differ much in ability",
    ),
}
OTHER_DOUBT = Doubt("A warning for the analyst concerns some flagged items.", "see the warnings")


def sentences(record: Record) -> list[str]:
    """One for each cause, with the flags that it puts in doubt."""
    return sentences_on([*record.warnings, *record.notes], _flagged_names(record))


def sentences_on(remarks: Iterable[str], flagged: Collection[Name]) -> list[str]:
    """The same from any warnings and notes, and the names of the flagged items."""
    texts = []
    for doubt, names in _doubts(remarks, flagged).items():
        flags = "this flag" if len(names) == 1 else "these flags"
        in_doubt = f" So {flags} may be false: {listing(names, MOST_NAMED)}." if names else ""
        texts.append(doubt.cause + in_doubt)
    return texts


def marks(record: Record) -> dict[int, str]:
    """For each flagged item that is in doubt, the reasons in a few words."""
    position_of = {record.items[item].name: item for item in record.flagged}
    reasons: dict[int, list[str]] = {}
    for doubt, names in _doubts([*record.warnings, *record.notes], position_of).items():
        for name in names:
            reasons.setdefault(position_of[name], []).append(doubt.mark)
    return {item: "; ".join(texts) for item, texts in reasons.items()}


def _flagged_names(record: Record) -> list[Name]:
    return [record.items[item].name for item in record.flagged]


def _doubts(remarks: Iterable[str], flagged: Collection[Name]) -> dict[Doubt, list[Name]]:
    """Each doubt that a warning or a note raises, with the flags that it names."""
    named: dict[Doubt, set[Name]] = {}
    for message in map(Message, remarks):
        if message.kind in DOUBTS or set(flagged).intersection(message.items):
            doubt = DOUBTS.get(message.kind, OTHER_DOUBT)
            named.setdefault(doubt, set()).update(message.items)
    return {doubt: [name for name in flagged if name in names] for doubt, names in named.items()}
