"""A grid of items by covariates, or by groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ift_torch.model import verdicts
from ift_torch.model.record import Record, TriedSplit
from ift_torch.report.figures.colours import GRADE_FILLS, INK, MUTED
from ift_torch.report.text import formats, grades, who, words


class CellLook(NamedTuple):
    """How a kind of cell is drawn, and what the legend calls it."""

    fill: str
    ink: str
    meaning: str


UNTESTED = "untested"
NO_SPLIT = ""
NOT_COMPARED = "-"
LOOKS = {
    verdicts.LIKELY: CellLook(GRADE_FILLS["C"], "white", verdicts.LIKELY),
    verdicts.POSSIBLE: CellLook(GRADE_FILLS["B"], INK, verdicts.POSSIBLE),
    verdicts.DOUBTFUL: CellLook(GRADE_FILLS["A"], INK, verdicts.DOUBTFUL),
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
    """One row of cells for each item. The `scale` holds the keys that the legend always shows."""

    items: Sequence[object]
    columns: Sequence[object]
    cells: list[list[OverviewCell]]
    title: str
    note: str
    scale: Sequence[str]


def by_covariate(record: Record) -> Overview:
    covariates = range(len(record.covariates))
    cells = []
    for item, fit in enumerate(record.items):
        missed = words.not_compared(record, item)
        if fit.untestable or not record.options.seeks_splits:
            missed = list(covariates)
        row = [_empty_cell(covariate not in missed) for covariate in covariates]
        for covariate in words.split_covariates(record, item):
            splits = [split for split in record.splits[item] if split.rule.covariate == covariate]
            row[covariate] = _flagged_cell(record, splits)
        cells.append(row)
    names = [who.name_of(record.covariates, covariate) for covariate in covariates]
    return _overview([fit.name for fit in record.items], names, cells, [record])


def by_group(records: Mapping[str | int, Record]) -> Overview:
    names = next(([fit.name for fit in record.items] for record in records.values()), [])
    cells: list[list[OverviewCell]] = [[] for _ in names]
    for record in records.values():
        for item, row in enumerate(cells):
            if record.splits[item]:
                row.append(_flagged_cell(record, record.splits[item]))
            else:
                row.append(_empty_cell(not record.items[item].untestable))
    return _overview(names, list(records), cells, list(records.values()))


def _overview(
    items: Sequence[object],
    columns: Sequence[object],
    cells: list[list[OverviewCell]],
    records: Sequence[Record],
) -> Overview:
    if any(record.is_review for record in records):
        title = "The chance that each flag's DIF is moderate or large"
        return Overview(items, columns, cells, title, "", verdicts.OF_FLAGS)
    title = "Grade and effect (delta units) of each item's strongest split"
    note = "?: the effect's 95% interval includes 0" if any(map(grades.zero_note, records)) else ""
    return Overview(items, columns, cells, title, note, tuple(grades.WORDS))


def _empty_cell(is_compared: bool) -> OverviewCell:
    key = NO_SPLIT if is_compared else NOT_COMPARED
    return OverviewCell(key, text=key)


def _flagged_cell(record: Record, splits: Sequence[TriedSplit]) -> OverviewCell:
    if record.is_review and record.options.tests_splits:
        return _verdict_cell(max(splits, key=lambda split: split.priority))
    return _grade_cell(max(splits, key=lambda split: split.severity))


def _verdict_cell(split: TriedSplit) -> OverviewCell:
    text = "?" if split.chance is None else formats.chance(split.chance)
    return OverviewCell(split.verdict, text)


def _grade_cell(split: TriedSplit) -> OverviewCell:
    size = split.effect.size
    shown = ""
    if size is not None:
        shown = f"{size:.1f}" if size < 9.95 else f"{size:.0f}"
    return OverviewCell(split.grade or UNTESTED, f"{grades.of_split(split)} {shown}".strip())
