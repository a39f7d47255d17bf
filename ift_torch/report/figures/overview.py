"""A grid of items by covariates, or by groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ift_torch.model.record import Record, TriedSplit
from ift_torch.report.figures.colours import GRADE_FILLS, INK, MUTED
from ift_torch.report.text import grades, who, words


class CellLook(NamedTuple):
    """How a kind of cell is drawn, and what the legend calls it."""

    fill: str
    ink: str
    meaning: str


UNTESTED = "untested"
NO_SPLIT = ""
NOT_COMPARED = "-"
LOOKS = {
    "C": CellLook(GRADE_FILLS["C"], "white", "C: large"),
    "B": CellLook(GRADE_FILLS["B"], INK, "B: moderate"),
    "A": CellLook(GRADE_FILLS["A"], INK, "A: negligible"),
    UNTESTED: CellLook("#D5DAE1", INK, "untested"),
    NO_SPLIT: CellLook("#F8F9FA", INK, "no split"),
    NOT_COMPARED: CellLook("white", MUTED, "not compared"),
}


@dataclass(frozen=True)
class OverviewCell:
    """`key` is one of `LOOKS`."""

    key: str
    text: str

    @property
    def is_flagged(self) -> bool:
        return self.key not in (NO_SPLIT, NOT_COMPARED)


class Overview(NamedTuple):
    """One row of cells for each item."""

    items: Sequence[object]
    columns: Sequence[object]
    cells: list[list[OverviewCell]]
    title: str
    note: str


def by_covariate(record: Record) -> Overview:
    covariates = range(len(record.covariates))
    cells = []
    for item, fit in enumerate(record.items):
        missed = words.not_compared(record, item)
        if fit.untestable or not grades.is_searched(record):
            missed = list(covariates)
        row = [_empty_cell(covariate not in missed) for covariate in covariates]
        # Of several splits by one covariate, the most severe comes last, and so stays.
        for split in sorted(record.splits[item], key=lambda split: split.severity):
            row[split.rule.covariate] = _split_cell(split)
        cells.append(row)
    names = [who.name_of(record.covariates, covariate) for covariate in covariates]
    return _overview([fit.name for fit in record.items], names, cells, [record])


def by_group(records: Mapping[str | int, Record]) -> Overview:
    names = next(([fit.name for fit in record.items] for record in records.values()), [])
    cells: list[list[OverviewCell]] = [[] for _ in names]
    for record in records.values():
        for item, row in enumerate(cells):
            if record.splits[item]:
                row.append(_split_cell(record.worst_split(item)))
            else:
                row.append(_empty_cell(not record.items[item].untestable))
    return _overview(names, list(records), cells, list(records.values()))


def _overview(
    items: Sequence[object],
    columns: Sequence[object],
    cells: list[list[OverviewCell]],
    records: Sequence[Record],
) -> Overview:
    title = "Grade and effect (delta units) of each item's strongest split"
    note = "?: the effect's 95% interval includes 0" if any(map(grades.zero_note, records)) else ""
    return Overview(items, columns, cells, title, note)


def _empty_cell(is_compared: bool) -> OverviewCell:
    key = NO_SPLIT if is_compared else NOT_COMPARED
    return OverviewCell(key, text=key)


def _split_cell(split: TriedSplit) -> OverviewCell:
    size = split.effect.size
    shown = ""
    if size is not None:
        shown = f"{size:.1f}" if size < 9.95 else f"{size:.0f}"
    return OverviewCell(split.grade or UNTESTED, f"{grades.of_split(split)} {shown}".strip())
