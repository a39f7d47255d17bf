"""A grid of items by covariates or by groups. A long test is folded into panels that stand side by side."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.report.figures.colours import MUTED
from ift_torch.report.figures.overview import LOOKS, Overview
from ift_torch.report.plots.canvas import Canvas, extent, wrap

ROW, CELL, BETWEEN_PANELS, PAGE_WIDTH, NAME_WRAP = 14.0, 38.0, 16.0, 720.0, 32
ROWS_PER_PANEL = 16


def plot_grid(grid: Overview, ax: Axes | None) -> Figure:
    (rows, columns, cells, title), canvas = grid, Canvas()
    names, headings = (
        [wrap(row, NAME_WRAP) for row in rows],
        [wrap(column, NAME_WRAP) for column in columns],
    )
    name_width, row_height = (
        max((extent(name, bold=True)[k] for name in names), default=0) for k in (0, 1)
    )
    heading_width, heading_height = (
        max((extent(heading)[k] for heading in headings), default=0) for k in (0, 1)
    )
    turned = heading_width > 1.4 * CELL
    cell_width = max(CELL, (heading_height if turned else heading_width) + 3)
    row_height, top = (
        max(ROW, row_height + 2),
        22 + (heading_width if turned else heading_height) + 4,
    )
    panel_width = name_width + 6 + cell_width * len(columns) + BETWEEN_PANELS
    n_panels = max(1, min(math.ceil(len(rows) / ROWS_PER_PANEL), int(PAGE_WIDTH // panel_width)))
    per_panel = max(1, math.ceil(len(rows) / n_panels))
    for row, name in enumerate(names):
        panel, line = divmod(row, per_panel)
        left, y = panel * panel_width + name_width + 6, top + line * row_height
        style = (
            {"weight": "bold"} if any(cell.is_flagged for cell in cells[row]) else {"color": MUTED}
        )
        canvas.text(left - 6, y + row_height / 2, name, ha="right", **style)
        for column, heading in enumerate(headings):
            cell, x = cells[row][column], left + (column + 0.5) * cell_width
            canvas.box(
                x - cell_width / 2 + 0.5,
                y + 0.5,
                cell_width - 1,
                row_height - 1,
                LOOKS[cell.key][0],
            )
            if cell.key:
                canvas.text(x, y + row_height / 2 + 0.5, cell.text, color=LOOKS[cell.key][1])
            if line == 0:
                canvas.text(
                    x, top - 5, heading, va="bottom" if turned else "baseline", rotation=90 * turned
                )
    canvas.text(0, 0, title, ha="left", va="top", weight="bold")
    bottom = top + per_panel * row_height + 10
    legend_width = _legend(canvas, bottom, {cell.key for row in cells for cell in row})
    width = max(n_panels * panel_width - BETWEEN_PANELS, legend_width, extent(title, bold=True)[0])
    return canvas.draw(width, bottom + ROW, ax)


def _legend(canvas: Canvas, top: float, used: set[str]) -> float:
    x = 0.0
    for key, (fill, _, meaning) in LOOKS.items():
        if key in used | {"A", "B", "C", ""}:
            canvas.box(x, top, 16, ROW - 2, fill, "#C9CED6")
            if key == "-":
                canvas.text(x + 8, top + ROW / 2 - 1, key, color=MUTED)
            canvas.text(x + 20, top + ROW - 5, meaning, ha="left", va="baseline", color=MUTED)
            x += 28 + extent(meaning)[0]
    return x
