"""A grid of items by covariates, or by groups."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ift_torch.model.record import Record
from ift_torch.report import words
from ift_torch.report.figures.colours import GRADE_FILLS, INK, MUTED

# Fill, text colour and meaning.
LOOKS = {
    "C": (GRADE_FILLS["C"], "white", "C: large"),
    "B": (GRADE_FILLS["B"], INK, "B: moderate"),
    "A": (GRADE_FILLS["A"], INK, "A: negligible"),
    "?": ("#D5DAE1", INK, "untested"),
    "": ("#F8F9FA", INK, "no split"),
    "-": ("white", MUTED, "not compared"),
}


class OverviewCell(NamedTuple):
    """`key` is one of `LOOKS`."""

    key: str = ""
    effect: float | None = None

    @property
    def text(self) -> str:
        size = "" if self.effect is None else f"{self.effect:.{int(self.effect < 9.95)}f}"
        return f"{self.key.strip('?')} {size}".strip()

    @property
    def is_flagged(self) -> bool:
        return self.key not in ("", "-")


class Overview(NamedTuple):
    """One row of cells per item."""

    items: Sequence[object]
    columns: Sequence[object]
    cells: list[list[OverviewCell]]
    title: str = "Grade and effect (ETS delta) of each item's strongest split"


def by_covariate(record: Record) -> Overview:
    names, cells = [covariate.name for covariate in record.covariates], []
    for item, fit in enumerate(record.items):
        missed = words.not_compared(record, item)
        cells.append(
            [OverviewCell("-" if fit.untestable or name in missed else "") for name in names]
        )
        for step in sorted(record.splits[item], key=lambda step: step.severity):
            cells[item][step.rule.covariate] = OverviewCell(step.grade or "?", step.effect.size)
    return Overview([fit.name for fit in record.items], names, cells)


def by_group(records: Mapping[str | int, Record]) -> Overview:
    names = next(([fit.name for fit in record.items] for record in records.values()), [])
    cells = [
        [OverviewCell("-" if each.items[item].untestable else "") for each in records.values()]
        for item in range(len(names))
    ]
    for column, record in enumerate(records.values()):
        for step in map(record.worst_split, record.flagged):
            cells[step.item][column] = OverviewCell(step.grade or "?", step.effect.size)
    return Overview(names, list(records), cells)
