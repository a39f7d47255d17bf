"""The flags in the order to review them, as the summary, the pages and the workbook list them."""

from typing import NamedTuple

from ift_torch.model.record import ItemFit, Record, TriedSplit
from ift_torch.report.text import cautions, grades, words


class Flag(NamedTuple):
    """A flagged item.

    Attributes:
        position: Its place among all items.
        subscale: The name of its subscale, or "".
        split: Its leading split, which the next four fields describe.
        grade: The item's, with its mark.
        caution: Why the flag is in doubt, or "".
    """

    position: int
    fit: ItemFit
    subscale: str
    split: TriedSplit
    for_whom: str
    effect: float | None
    shrunken: float | None
    chance: float | None
    verdict: str
    grade: str
    caution: str


def flags(record: Record) -> list[Flag]:
    in_doubt = cautions.marks(record)
    listed = []
    for item in record.worst_first:
        split = record.leading_split(item)
        grade = grades.of_split(record.worst_split(item))
        for_whom = words.for_whom(record, split)
        if rivals := words.rivals(record, split):
            for_whom += f" ({rivals})"
        if grades.of_split(split) != grade and not record.is_review:
            # The row names the likeliest split, but the item has the grade of its worst one.
            for_whom += f" [its grade {grade} comes from another split]"
        flag = Flag(
            position=item,
            fit=record.items[item],
            subscale=record.subscale_of[item].name or "",
            split=split,
            for_whom=for_whom,
            effect=split.effect.size,
            shrunken=None if split.shrunken is None else split.shrunken.size,
            chance=split.chance,
            verdict=record.verdict(item),
            grade=grade,
            caution=in_doubt.get(item, ""),
        )
        listed.append(flag)
    return listed
