"""Each level's gap in ability, before and after splitting the flagged items."""

from typing import NamedTuple

from ift_torch.model.consequences import Gap
from ift_torch.model.record import Record
from ift_torch.report.text import gaps, who
from ift_torch.report.text.formats import typeset

TITLE = "Gaps in ability, with 95% intervals"
AXIS = "Gap in standard deviations"
BEFORE = "as scored"
AFTER = "with the flagged items split"
NARROWEST_REACH = 0.2


class Estimate(NamedTuple):
    value: float
    margin: float | None


class GapRow(NamedTuple):
    """One level. A figure that is not known is None."""

    label: str
    gap: Gap
    before: Estimate | None
    after: Estimate | None
    change: Estimate | None
    has_moved: bool


class GapBlock(NamedTuple):
    """The levels of one covariate, in one subscale."""

    heading: str
    rows: list[GapRow]


class GapChart(NamedTuple):
    """All blocks on one scale, which holds 0."""

    blocks: list[GapBlock]
    low: float
    high: float
    has_flags: bool


def gap_chart(record: Record) -> GapChart:
    blocks = [_block(part, alike) for part in record.parts for alike in gaps.by_covariate(part)]
    rows = [row for block in blocks for row in block.rows]
    estimates = [each for row in rows for each in (row.before, row.after) if each is not None]
    low = min([-NARROWEST_REACH, *(value - (margin or 0) for value, margin in estimates)])
    high = max([NARROWEST_REACH, *(value + (margin or 0) for value, margin in estimates)])
    room = 0.04 * (high - low)
    return GapChart(blocks, low - room, high + room, has_flags=bool(record.flagged))


def _block(record: Record, alike: list[Gap]) -> GapBlock:
    reference = who.at_level(record.covariates, alike[0].covariate, alike[0].reference)
    heading = f"{reference.name}, against {reference.values}"
    if record.subscale_name is not None:
        heading = f"{record.subscale_name}: {heading}"
    moved = gaps.moved(alike)
    return GapBlock(heading, [_row(record, gap, has_moved=gap in moved) for gap in alike])


def _row(record: Record, gap: Gap, *, has_moved: bool) -> GapRow:
    def estimate(value: float | None, std_error: float | None) -> Estimate | None:
        if value is None:
            return None
        return Estimate(value, None if std_error is None else gap.margin(std_error))

    return GapRow(
        label=typeset(who.at_level(record.covariates, gap.covariate, gap.level).by_itself),
        gap=gap,
        before=estimate(gap.as_scored, gap.std_error),
        after=estimate(gap.split, gap.split_std_error),
        change=estimate(gap.change, gap.change_std_error),
        has_moved=has_moved,
    )
