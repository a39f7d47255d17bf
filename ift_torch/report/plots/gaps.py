"""The gaps in ability before and after, with a row for each level."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ift_torch.model.record import Record
from ift_torch.report.figures import gaps
from ift_torch.report.figures.colours import INK, MUTED, PALETTE
from ift_torch.report.plots.axes import WIDTH, chart
from ift_torch.report.plots.canvas import (
    FONT_SIZE,
    LITERAL,
    extent,
    figure_in_points,
    figure_of,
    shortened,
)

# In points.
ROW_HEIGHT = 17.0
ABOVE = 42.0
BELOW = 36.0

LONGEST_LABEL = 48
OFFSET = 0.17  # rows, by which the two estimates of a level stand apart
BEFORE: dict[str, Any] = {"color": MUTED, "marker": "o", "markerfacecolor": "white"}
AFTER: dict[str, Any] = {"color": PALETTE[0], "marker": "o"}


def plot_gaps(record: Record, ax: Axes | None) -> Figure:
    shown = gaps.gap_chart(record)
    # A block's heading has a row of its own.
    rows: list[tuple[str, gaps.GapRow | None]] = []
    for block in shown.blocks:
        rows.append((shortened(block.heading, LONGEST_LABEL), None))
        rows += [(shortened(row.label, LONGEST_LABEL), row) for row in block.rows]
    if ax is None:
        ax = _new_axes([label for label, _ in rows])
    chart(ax, "", gaps.AXIS, "", legend=[])
    ax.set_title(gaps.TITLE, fontsize=FONT_SIZE, weight="bold", color=INK, pad=22)
    ax.axvline(0, color=MUTED, linewidth=0.8)
    for place, (label, row) in enumerate(rows):
        _write_label(ax, place, label, is_heading=row is None)
        if row is not None:
            _draw_row(ax, place, row, has_flags=shown.has_flags)
    ax.set(xlim=(shown.low, shown.high), ylim=(max(len(rows), 1) - 0.4, -0.5), yticks=[])
    ax.spines["left"].set_visible(False)
    _add_key(ax, has_flags=shown.has_flags)
    return figure_of(ax)


def _new_axes(labels: list[str]) -> Axes:
    left = max((extent(label, bold=True).width for label in labels), default=0) + 14
    width = left + WIDTH + 14
    inner_height = ROW_HEIGHT * max(len(labels), 2)
    height = ABOVE + inner_height + BELOW
    box = (left / width, BELOW / height, WIDTH / width, inner_height / height)
    return figure_in_points(width, height).add_axes(box)


def _write_label(ax: Axes, place: int, label: str, *, is_heading: bool) -> None:
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    weight = "bold" if is_heading else "normal"
    ax.text(-0.02, place, label, fontsize=FONT_SIZE, color=INK, weight=weight, **beside, **LITERAL)


def _draw_row(ax: Axes, place: int, row: gaps.GapRow, *, has_flags: bool) -> None:
    if row.before is None:
        inside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(0.01, place, row.gap.reason, fontsize=FONT_SIZE - 2, color=MUTED, **inside)
    elif not has_flags:
        _draw_estimate(ax, place, row.before, BEFORE)
    else:
        _draw_estimate(ax, place - OFFSET, row.before, BEFORE)
        if row.after is not None:
            _draw_estimate(ax, place + OFFSET, row.after, AFTER)


def _draw_estimate(ax: Axes, place: float, estimate: gaps.Estimate, look: dict[str, Any]) -> None:
    ax.errorbar(estimate.value, place, xerr=estimate.margin, markersize=4.5, linewidth=1.2, **look)


def _add_key(ax: Axes, *, has_flags: bool) -> None:
    looks = {gaps.BEFORE: BEFORE, gaps.AFTER: AFTER} if has_flags else {gaps.BEFORE: BEFORE}
    handles = [Line2D([], [], markersize=4.5, linewidth=1.2, **look) for look in looks.values()]
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(handles, list(looks), ncols=2, frameon=False, fontsize=FONT_SIZE - 1, **place)
