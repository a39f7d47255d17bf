"""A grid of items by covariates or by groups. A long test is folded into panels that stand side by side."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import Record
from ift_torch.report import words
from ift_torch.report.plots.canvas import INK, MUTED, Canvas, extent, wrap

Cell = tuple[str, float | None]
"""A key of `LOOKS`, and the effect."""

# Fill, text colour and meaning. The fills differ in lightness alone, so they survive any colour blindness.
LOOKS = {
    "C": ("#8C2D04", "white", "C: large"),
    "B": ("#FDAE6B", INK, "B: moderate"),
    "A": ("#FEEBD3", INK, "A: negligible"),
    "?": ("#BFE0F5", INK, "untested"),
    "": ("#F1F3F5", INK, "no split"),
    "-": ("white", MUTED, "not compared"),
}
ROW, CELL, BETWEEN_PANELS, PAGE_WIDTH, NAME_WRAP = 14.0, 38.0, 16.0, 720.0, 32
ROWS_PER_PANEL = 16


def plot_overview(record: Record, ax: Axes | None) -> Figure:
    cells: dict[tuple[int, int], Cell] = {}
    for item, fit in enumerate(record.items):
        missed = words.not_compared(record, item)
        for column, covariate in enumerate(record.covariates):
            if fit.untestable or covariate.name in missed:
                cells[item, column] = ("-", None)
        for step in sorted(record.splits[item], key=lambda step: step.severity):
            cells[item, step.rule.covariate] = (step.grade or "?", step.effect.size)
    columns = [covariate.name for covariate in record.covariates]
    return _grid([fit.name for fit in record.items], columns, cells, ax)


def plot_groups(records: Mapping[str | int, Record], ax: Axes | None) -> Figure:
    cells: dict[tuple[int, int], Cell] = {}
    for column, record in enumerate(records.values()):
        cells |= {(item, column): ("-", None) for item, fit in enumerate(record.items) if fit.untestable}
        for step in map(record.worst_split, record.flagged):
            cells[step.item, column] = (step.grade or "?", step.effect.size)
    names = next(([fit.name for fit in record.items] for record in records.values()), [])
    return _grid(names, list(records), cells, ax)


def _grid(
    rows: Sequence[object], columns: Sequence[object], cells: Mapping[tuple[int, int], Cell], ax: Axes | None
) -> Figure:
    canvas = Canvas()
    names, headings = [wrap(row, NAME_WRAP) for row in rows], [wrap(column, NAME_WRAP) for column in columns]
    name_width, row_height = (max((extent(name, bold=True)[k] for name in names), default=0) for k in (0, 1))
    heading_width, heading_height = (max((extent(heading)[k] for heading in headings), default=0) for k in (0, 1))
    turned = heading_width > 1.4 * CELL
    cell_width = max(CELL, (heading_height if turned else heading_width) + 3)
    row_height, top = max(ROW, row_height + 2), 22 + (heading_width if turned else heading_height) + 4
    panel_width = name_width + 6 + cell_width * len(columns) + BETWEEN_PANELS
    n_panels = max(1, min(math.ceil(len(rows) / ROWS_PER_PANEL), int(PAGE_WIDTH // panel_width)))
    per_panel = max(1, math.ceil(len(rows) / n_panels))
    for row, name in enumerate(names):
        panel, line = divmod(row, per_panel)
        left, y = panel * panel_width + name_width + 6, top + line * row_height
        flagged = any(cells.get((row, column), ("",))[0] not in ("", "-") for column in range(len(columns)))
        style = {"weight": "bold"} if flagged else {"color": MUTED}
        canvas.text(left - 6, y + row_height / 2, name, ha="right", **style)
        for column, heading in enumerate(headings):
            (key, effect), x = cells.get((row, column), ("", None)), left + (column + 0.5) * cell_width
            canvas.box(x - cell_width / 2 + 0.5, y + 0.5, cell_width - 1, row_height - 1, LOOKS[key][0])
            if key:
                size = "" if effect is None else f"{effect:.{int(effect < 9.95)}f}"
                canvas.text(x, y + row_height / 2 + 0.5, f"{key.strip('?')} {size}".strip(), color=LOOKS[key][1])
            if line == 0:
                canvas.text(x, top - 5, heading, va="bottom" if turned else "baseline", rotation=90 * turned)
    title = "Grade and effect (ETS delta) of each item's strongest split"
    canvas.text(0, 0, title, ha="left", va="top", weight="bold")
    bottom = top + per_panel * row_height + 10
    legend_width = _legend(canvas, bottom, {key for key, _ in cells.values()})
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
