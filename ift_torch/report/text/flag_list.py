"""The flags in the order to review them, as the summary, the pages and the workbook list them."""

from typing import NamedTuple

from ift_torch.model.record import ItemFit, Record, TriedSplit
from ift_torch.report.text import cautions, formats, grades, words


class Flag(NamedTuple):
    """One split of a flagged item. Every figure is that split's own.

    Attributes:
        position: The item's place among all items.
        subscale: The name of its subscale, or "".
        rivals: What else could lie behind the split, or "".
        grade: With its mark.
        caution: Why the item's flag is in doubt, or "".
        is_marked: Whether the row points to a caution. None does if all flags are in doubt.
    """

    position: int
    fit: ItemFit
    subscale: str
    split: TriedSplit
    for_whom: str
    rivals: str
    effect: float | None
    shrunken: float | None
    chance: float | None
    p_value: float | None
    verdict: str
    grade: str
    caution: str = ""
    is_marked: bool = False

    @property
    def in_full(self) -> str:
        """For whom it is harder, and what else could lie behind that."""
        return f"{self.for_whom}; {self.rivals}" if self.rivals else self.for_whom


def leading(record: Record) -> list[Flag]:
    """A row for each flagged item's leading split."""
    in_doubt = cautions.marks(record)
    rows = []
    for item in record.worst_first:
        caution = in_doubt.get(item, "")
        is_marked = bool(caution) and len(in_doubt) < len(record.flagged)
        row = _row(record, record.leading_split(item))
        rows.append(row._replace(caution=caution, is_marked=is_marked))
    return rows


def flags(record: Record) -> list[Flag]:
    """The rows of the table that opens a summary or a page.

    Where grades lead, a reader must not miss a worse grade in another split. So that split gets a
    row of its own, after the leading one.
    """
    rows = []
    for row in leading(record):
        rows.append(row)
        worst = record.worst_split(row.position)
        if not record.is_review and worst.grade != row.split.grade:
            rows.append(_row(record, worst)._replace(caution=row.caution, is_marked=row.is_marked))
    return rows


def further(record: Record, item: int) -> list[Flag]:
    """A row for each of the item's splits but the leading one."""
    first = record.leading_split(item)
    return [_row(record, split) for split in record.splits[item] if split is not first]


def _row(record: Record, split: TriedSplit) -> Flag:
    return Flag(
        position=split.item,
        fit=record.items[split.item],
        subscale=record.subscale_of[split.item].name or "",
        split=split,
        for_whom=words.for_whom(record, split),
        rivals=words.rivals(record, split),
        effect=split.effect.size,
        shrunken=None if split.shrunken is None else split.shrunken.size,
        chance=split.chance,
        p_value=formats.finding_p(record, split),
        verdict=split.verdict,
        grade=grades.of_split(split),
    )
