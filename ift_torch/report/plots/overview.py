"""A grid of items by covariates or by groups. A long test is folded into panels, side by side."""

import math
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.report.figures.colours import MUTED
from ift_torch.report.figures.overview import LOOKS, NO_SPLIT, NOT_COMPARED, Overview, OverviewCell
from ift_torch.report.plots.canvas import Canvas, extent, shortened, wrap

# In points.
ROW_HEIGHT = 14.0
NARROWEST_CELL = 40.0
BETWEEN_PANELS = 16.0
PAGE_WIDTH = 720.0
BELOW_TITLE = 26.0

ROWS_PER_PANEL = 16
LONGEST_NAME = 24  # one longer name would widen every panel
HEADING_WRAP = 24


class _Headings(NamedTuple):
    """The headings of the columns, and the room that they take."""

    headings: list[str]
    are_turned: bool
    cell_width: float
    height: float


def plot_grid(grid: Overview, ax: Axes | None) -> Figure:
    names = [shortened(item, LONGEST_NAME) for item in grid.items]
    columns = _columns(grid)
    top = BELOW_TITLE + columns.height
    cells_width = columns.cell_width * len(columns.headings)
    widths = [extent(name, bold=True).width + 6 for name in names]
    per_panel = _rows_per_panel(widths, cells_width)

    canvas = Canvas()
    canvas.text(0, 0, grid.title, ha="left", va="top", weight="bold")
    right = -BETWEEN_PANELS
    for first in range(0, len(names), per_panel):
        rows = range(first, min(first + per_panel, len(names)))
        left = right + BETWEEN_PANELS + max(widths[row] for row in rows)
        _draw_headings(canvas, columns, left, top)
        for line, row in enumerate(rows):
            row_top = top + line * ROW_HEIGHT
            _draw_row(canvas, names[row], grid.cells[row], left, row_top, columns.cell_width)
        right = left + cells_width

    bottom = top + per_panel * ROW_HEIGHT + 10
    used = {cell.key for row in grid.cells for cell in row}
    legend_width = _draw_legend(canvas, bottom, used | {*grid.scale, NO_SPLIT})
    bottom += ROW_HEIGHT
    if grid.note:
        canvas.text(0, bottom + 2, grid.note, ha="left", va="top", color=MUTED)
        bottom += ROW_HEIGHT
    width = max(right, legend_width, extent(grid.title, bold=True).width)
    return canvas.draw(width, bottom, ax)


def _columns(grid: Overview) -> _Headings:
    headings = [wrap(shortened(name, 2 * HEADING_WRAP), HEADING_WRAP) for name in grid.columns]
    width = max((extent(heading).width for heading in headings), default=0)
    height = max((extent(heading).height for heading in headings), default=0)
    if width > 1.4 * NARROWEST_CELL:
        return _Headings(headings, True, max(NARROWEST_CELL, height + 3), width)
    return _Headings(headings, False, max(NARROWEST_CELL, width + 3), height)


def _rows_per_panel(name_widths: list[float], cells_width: float) -> int:
    """The fewest rows, down to `ROWS_PER_PANEL`, with which the panels fit on a page."""
    n_rows = len(name_widths)
    for n_panels in range(math.ceil(n_rows / ROWS_PER_PANEL), 1, -1):
        per_panel = math.ceil(n_rows / n_panels)
        starts = range(0, n_rows, per_panel)
        names_width = sum(max(name_widths[start : start + per_panel]) for start in starts)
        if names_width + len(starts) * (cells_width + BETWEEN_PANELS) <= PAGE_WIDTH:
            return per_panel
    return max(1, n_rows)


def _draw_headings(canvas: Canvas, columns: _Headings, left: float, top: float) -> None:
    style: dict[str, Any] = {"va": "baseline"}
    if columns.are_turned:
        style = {"va": "bottom", "rotation": 90, "multialignment": "left"}
    for column, heading in enumerate(columns.headings):
        canvas.text(left + (column + 0.5) * columns.cell_width, top - 5, heading, **style)


def _draw_row(
    canvas: Canvas, name: str, cells: list[OverviewCell], left: float, top: float, width: float
) -> None:
    middle = top + ROW_HEIGHT / 2
    style = {"weight": "bold"} if any(cell.is_flagged for cell in cells) else {"color": MUTED}
    canvas.text(left - 6, middle, name, ha="right", **style)
    for column, cell in enumerate(cells):
        look = LOOKS[cell.key]
        cell_left = left + column * width
        canvas.box(cell_left + 0.5, top + 0.5, width - 1, ROW_HEIGHT - 1, look.fill)
        if cell.text:
            canvas.text(cell_left + width / 2, middle + 0.5, cell.text, color=look.ink)


def _draw_legend(canvas: Canvas, top: float, keys: set[str]) -> float:
    """Returns its width."""
    x = 0.0
    for key, look in LOOKS.items():
        if key not in keys:
            continue
        canvas.box(x, top, 16, ROW_HEIGHT - 2, look.fill, "#C9CED6")
        if key == NOT_COMPARED:
            canvas.text(x + 8, top + ROW_HEIGHT / 2 - 1, key, color=MUTED)
        baseline = top + ROW_HEIGHT - 5
        canvas.text(x + 20, baseline, look.meaning, ha="left", va="baseline", color=MUTED)
        x += 28 + extent(look.meaning).width
    return x
