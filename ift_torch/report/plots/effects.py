"""Every item's effect for one covariate. A long test is folded into panels, side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import Record
from ift_torch.report.figures.colours import INK, MUTED
from ift_torch.report.figures.effects import BANDS, EffectChart, EffectPoint, effects_of
from ift_torch.report.plots.canvas import (
    FONT_SIZE,
    LITERAL,
    extent,
    figure_in_points,
    figure_of,
    shortened,
    wrap,
)

# In points.
ROW_HEIGHT = 10.5
PANEL_WIDTH = 170.0
PAGE_WIDTH = 760.0
CHARACTER_WIDTH = 5.6

ROWS_PER_PANEL = 45
LONGEST_NAME = 34
UNFLAGGED = "#8A93A0"
TITLE_STYLE: dict[str, Any] = {"fontsize": FONT_SIZE, "weight": "bold", "color": INK, **LITERAL}


def plot_effects(record: Record, covariate: int, ax: Axes | None) -> Figure:
    shown = effects_of(record, covariate)
    points = [point._replace(label=shortened(point.label, LONGEST_NAME)) for point in shown.points]
    if ax is None:
        return _in_panels(shown._replace(points=points))
    _draw(ax, points, len(points), shown.reach)
    ax.set_title(wrap(shown.title, 70), pad=14, **TITLE_STYLE)
    ax.set_xlabel(wrap(shown.note, 70), fontsize=FONT_SIZE - 1, color=INK, **LITERAL)
    return figure_of(ax)


def _in_panels(shown: EffectChart) -> Figure:
    points = shown.points
    widest_name = max((extent(point.label, bold=True).width for point in points), default=0)
    name_width = 0.85 * widest_name + 14  # the names are in a smaller font
    n_wanted = math.ceil(len(points) / ROWS_PER_PANEL)
    n_panels = max(1, min(n_wanted, int(PAGE_WIDTH // (name_width + PANEL_WIDTH))))
    n_rows = max(1, math.ceil(len(points) / n_panels))
    panel_width = 1.8 * PANEL_WIDTH if n_panels == 1 else PANEL_WIDTH
    panel_height = n_rows * ROW_HEIGHT

    width = n_panels * (name_width + panel_width) + 12
    title = wrap(shown.title, int(width / CHARACTER_WIDTH))
    note = wrap(shown.note, int(width / CHARACTER_WIDTH))
    bottom = extent(note).height + 26
    height = extent(title).height + 24 + panel_height + bottom

    figure = figure_in_points(width, height)
    for panel in range(n_panels):
        left = panel * (name_width + panel_width) + name_width
        box = (left / width, bottom / height, panel_width / width, panel_height / height)
        rows = points[panel * n_rows : (panel + 1) * n_rows]
        _draw(figure.add_axes(box), rows, n_rows, shown.reach)
    figure.text(6 / width, 1 - 6 / height, title, va="top", **TITLE_STYLE)
    figure.text(
        6 / width, 5 / height, note, va="bottom", fontsize=FONT_SIZE - 0.5, color=MUTED, **LITERAL
    )
    return figure


def _draw(ax: Axes, points: Sequence[EffectPoint], n_rows: int, reach: float) -> None:
    _draw_bands(ax, reach)
    _draw_effects(ax, points)
    _write_names(ax, points)
    ax.set(xlim=(-reach, reach), ylim=(max(n_rows, 1) - 0.5, -0.5), yticks=[])
    ax.tick_params(labelsize=FONT_SIZE - 1, colors=INK)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _draw_bands(ax: Axes, reach: float) -> None:
    on_top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
    for band in BANDS:
        for sign in (-1, 1):
            ax.axvspan(sign * band.inner, sign * band.outer, color=band.fill, linewidth=0, zorder=0)
            if band.name:
                middle = sign * (band.inner + reach) / 2
                ax.text(middle, 1, band.name, fontsize=7, color=MUTED, **on_top)
    ax.axvline(0, color=MUTED, linewidth=0.6)


def _draw_effects(ax: Axes, points: Sequence[EffectPoint]) -> None:
    rows = range(len(points))
    effects = np.array([point.effect for point in points])
    margins = np.array([point.margin for point in points])
    edges = [INK if point.is_flagged else UNFLAGGED for point in points]
    ax.hlines(rows, effects - margins, effects + margins, colors=edges, linewidth=1.1)

    for marker, crosses in (("o", False), ("D", True)):
        chosen = [row for row in rows if points[row].crosses == crosses]
        if chosen:
            look: dict[str, Any] = {
                "facecolors": [INK if points[row].is_flagged else "white" for row in chosen],
                "edgecolors": [edges[row] for row in chosen],
            }
            ax.scatter(effects[chosen], chosen, s=14, marker=marker, zorder=3, **look)

    chosen = [row for row in rows if points[row].shrunken is not None]
    if chosen:
        shrunken = np.array([points[row].shrunken for row in chosen])
        ax.scatter(shrunken, chosen, s=48, marker="|", color="black", linewidths=1.8, zorder=4)


def _write_names(ax: Axes, points: Sequence[EffectPoint]) -> None:
    """As plain texts, since hundreds of ticks are slow to draw."""
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    for row, point in enumerate(points):
        look: dict[str, Any] = {"color": MUTED}
        if point.is_flagged:
            look = {"color": INK, "weight": "bold"}
        ax.text(-0.02, row, point.label, fontsize=FONT_SIZE - 1.8, **look, **beside, **LITERAL)
