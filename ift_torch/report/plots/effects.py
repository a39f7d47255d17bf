"""Every item's effect for one covariate. A long test is folded into panels that stand side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import Record
from ift_torch.report.figures.colours import INK, MUTED
from ift_torch.report.figures.effects import BANDS, Point, effects_of
from ift_torch.report.plots.canvas import FONT_SIZE, LITERAL, extent, figure_of, new_figure, wrap

ROW, PANEL, PAGE_WIDTH, ROWS_PER_PANEL, NAME_LENGTH = (
    10.5,
    170.0,
    760.0,
    45,
    34,
)  # in points, and in characters


def plot_effects(record: Record, covariate: int, ax: Axes | None) -> Figure:
    title, note, reach, points = effects_of(record, covariate)
    points = [point._replace(label=_shortened(point.label)) for point in points]
    if ax is not None:
        _draw(ax, points, len(points), reach)
        ax.set_title(title, fontsize=FONT_SIZE, weight="bold", color=INK, pad=14, **LITERAL)
        ax.set_xlabel(wrap(note, 70), fontsize=FONT_SIZE - 1, color=INK, **LITERAL)
        return figure_of(ax)

    names = 0.85 * max((extent(point.label, bold=True)[0] for point in points), default=0) + 14
    n_panels = max(
        1, min(math.ceil(len(points) / ROWS_PER_PANEL), int(PAGE_WIDTH // (names + PANEL)))
    )
    n_rows, panel = max(1, math.ceil(len(points) / n_panels)), PANEL * (1.8 if n_panels == 1 else 1)
    width = n_panels * (names + panel) + 12
    title, note = (wrap(text, int(width / 5.6)) for text in (title, note))
    top, bottom = extent(title)[1] + 24, extent(note)[1] + 26
    height = top + n_rows * ROW + bottom
    figure = new_figure(width / 72, height / 72, dpi=130, layout="none")
    for index in range(n_panels):
        box = (
            (index * (names + panel) + names) / width,
            bottom / height,
            panel / width,
            n_rows * ROW / height,
        )
        _draw(figure.add_axes(box), points[index * n_rows : (index + 1) * n_rows], n_rows, reach)
    figure.text(
        6 / width,
        1 - 6 / height,
        title,
        va="top",
        fontsize=FONT_SIZE,
        weight="bold",
        color=INK,
        **LITERAL,
    )
    figure.text(
        6 / width, 5 / height, note, va="bottom", fontsize=FONT_SIZE - 0.5, color=MUTED, **LITERAL
    )
    return figure


def _shortened(label: str) -> str:
    label = wrap(label, 1000)
    return label if len(label) <= NAME_LENGTH else label[: NAME_LENGTH - 1] + "\u2026"


def _draw(ax: Axes, points: Sequence[Point], n_rows: int, reach: float) -> None:
    for grade, inner, outer, fill in BANDS:
        for sign in (-1, 1):
            ax.axvspan(sign * inner, sign * outer, color=fill, linewidth=0, zorder=0)
            middle = 0 if grade == "A" else sign * (inner + min(outer, reach)) / 2
            ax.text(
                middle,
                1,
                grade,
                transform=ax.get_xaxis_transform(),
                ha="center",
                va="bottom",
                fontsize=7,
                color=MUTED,
            )
    ax.axvline(0, color=MUTED, linewidth=0.6)
    effects, margins = (
        np.array([getattr(point, name) for point in points]) for name in ("effect", "margin")
    )
    colours = [INK if point.is_flagged else "#8A93A0" for point in points]
    ax.hlines(
        range(len(points)), effects - margins, effects + margins, colors=colours, linewidth=1.1
    )
    for marker, crosses in (("o", False), ("D", True)):
        if rows := [row for row, point in enumerate(points) if point.crosses == crosses]:
            edges = [colours[row] for row in rows]
            fills = [colours[row] if points[row].is_flagged else "white" for row in rows]
            ax.scatter(
                effects[rows],
                rows,
                s=14,
                marker=marker,
                facecolors=fills,
                edgecolors=edges,
                zorder=3,
            )
    if shrunken := [
        (point.shrunken, row) for row, point in enumerate(points) if point.shrunken is not None
    ]:
        sizes, at = np.array(shrunken).T
        ax.scatter(sizes, at, s=48, marker="|", color="black", linewidths=1.8, zorder=4)
    # Plain texts, since hundreds of ticks are slow to draw.
    for row, point in enumerate(points):
        weight, colour = ("bold", INK) if point.is_flagged else ("normal", MUTED)
        place: dict[str, Any] = {
            "transform": ax.get_yaxis_transform(),
            "ha": "right",
            "va": "center",
        }
        ax.text(
            -0.02,
            row,
            point.label,
            fontsize=FONT_SIZE - 1.8,
            weight=weight,
            color=colour,
            **place,
            **LITERAL,
        )
    ax.set(xlim=(-reach, reach), ylim=(max(n_rows, 1) - 0.5, -0.5), yticks=[])
    ax.tick_params(labelsize=FONT_SIZE - 1, colors=INK)
    ax.spines[["top", "right", "left"]].set_visible(False)
