"""Every item's effect for one covariate. A long test is folded into panels that stand side by side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import FirstSplit, Record
from ift_torch.report import words
from ift_torch.report.plots.canvas import (
    FONT_SIZE,
    INK,
    LITERAL,
    MUTED,
    PALETTE,
    extent,
    figure_of,
    new_figure,
    typeset,
    wrap,
)

BANDS = (("A", 0.0, 1.0, "white"), ("B", 1.0, 1.5, "#FEF0DE"), ("C", 1.5, 100.0, "#FBDDC3"))
ROW, PANEL, PAGE_WIDTH, ROWS_PER_PANEL, NAME_LENGTH = 10.5, 170.0, 760.0, 45, 34  # in points, and in characters
Z_95 = 1.959964
WIDEST_SCALE = 8.0


class Point(NamedTuple):
    label: str
    effect: float  # positive where the left side does better
    margin: float
    is_flagged: bool
    crosses: bool


def plot_effects(record: Record, covariate: int, ax: Axes | None) -> Figure:
    splits = [each for each in record.first_splits or () if each.rule.covariate == covariate]
    splits = [split for split in splits if split.effect.size is not None]
    about = record.covariates[covariate]
    lefts = {words.branch(split.rule, about, "L") for split in splits}
    points = sorted((_point(record, split, len(lefts) > 1) for split in splits), key=lambda point: -point.effect)
    favoured = typeset(f"{about.name} {lefts.pop()}") if len(lefts) == 1 else "the persons in brackets"
    title = f"Effects by {about.name}, with 95% intervals" if points else f"No item was compared by {about.name}"
    notes = [f"ETS delta. Right of 0, the item favours {favoured}. Filled: flagged by this covariate."]
    notes += ["Diamonds: the curves cross, so the sign tells little."] * any(point.crosses for point in points)
    notes += ["Each cut was chosen from several, so its effect is overstated."] * any(s.n_cuts > 1 for s in splits)
    reach = min(WIDEST_SCALE, max([2.2, *(1.05 * (abs(point.effect) + point.margin) for point in points)]))
    reach = max([reach, *(1.05 * abs(point.effect) for point in points)])
    if ax is not None:
        _draw(ax, points, len(points), reach)
        ax.set_title(title, fontsize=FONT_SIZE, weight="bold", color=INK, pad=14, **LITERAL)
        ax.set_xlabel(wrap(" ".join(notes), 70), fontsize=FONT_SIZE - 1, color=INK, **LITERAL)
        return figure_of(ax)

    names = 0.85 * max((extent(point.label, bold=True)[0] for point in points), default=0) + 14
    n_panels = max(1, min(math.ceil(len(points) / ROWS_PER_PANEL), int(PAGE_WIDTH // (names + PANEL))))
    n_rows, panel = max(1, math.ceil(len(points) / n_panels)), PANEL * (1.8 if n_panels == 1 else 1)
    width = n_panels * (names + panel) + 12
    title, note = (wrap(text, int(width / 5.6)) for text in (title, " ".join(notes)))
    top, bottom = extent(title)[1] + 24, extent(note)[1] + 26
    height = top + n_rows * ROW + bottom
    figure = new_figure(width / 72, height / 72, dpi=130, layout="none")
    for index in range(n_panels):
        box = ((index * (names + panel) + names) / width, bottom / height, panel / width, n_rows * ROW / height)
        _draw(figure.add_axes(box), points[index * n_rows : (index + 1) * n_rows], n_rows, reach)
    figure.text(6 / width, 1 - 6 / height, title, va="top", fontsize=FONT_SIZE, weight="bold", color=INK, **LITERAL)
    figure.text(6 / width, 5 / height, note, va="bottom", fontsize=FONT_SIZE - 0.5, color=MUTED, **LITERAL)
    return figure


def _point(record: Record, split: FirstSplit, name_the_cut: bool) -> Point:
    effect, covariate = split.effect, split.rule.covariate
    label = str(record.items[split.item].name)
    if name_the_cut:
        label += f" ({typeset(words.branch(split.rule, record.covariates[covariate], 'L')).removeprefix('= ')})"
    label = wrap(label, 1000).replace(" or missing", ", missing")
    crosses = effect.crossing is not None
    favours_left = (split.mh_effect or 0) >= 0 if crosses else effect.harder == "R"
    return Point(
        label=label if len(label) <= NAME_LENGTH else label[: NAME_LENGTH - 1] + "\u2026",
        effect=(effect.size or 0) * (1 if favours_left else -1),
        margin=Z_95 * (effect.std_error or 0),
        is_flagged=any(step.rule.covariate == covariate for step in record.splits[split.item]),
        crosses=crosses,
    )


def _draw(ax: Axes, points: Sequence[Point], n_rows: int, reach: float) -> None:
    for grade, inner, outer, fill in BANDS:
        for sign in (-1, 1):
            ax.axvspan(sign * inner, sign * outer, color=fill, linewidth=0, zorder=0)
            middle = 0 if grade == "A" else sign * (inner + min(outer, reach)) / 2
            ax.text(
                middle, 1, grade, transform=ax.get_xaxis_transform(), ha="center", va="bottom", fontsize=7, color=MUTED
            )
    ax.axvline(0, color=MUTED, linewidth=0.6)
    effects, margins = (np.array([getattr(point, name) for point in points]) for name in ("effect", "margin"))
    colours = [PALETTE[0] if point.is_flagged else "#8A93A0" for point in points]
    ax.hlines(range(len(points)), effects - margins, effects + margins, colors=colours, linewidth=1.1)
    for marker, crosses in (("o", False), ("D", True)):
        if rows := [row for row, point in enumerate(points) if point.crosses == crosses]:
            edges = [colours[row] for row in rows]
            fills = [colours[row] if points[row].is_flagged else "white" for row in rows]
            ax.scatter(effects[rows], rows, s=14, marker=marker, facecolors=fills, edgecolors=edges, zorder=3)
    # Plain texts, since hundreds of ticks are slow to draw.
    for row, point in enumerate(points):
        weight, colour = ("bold", INK) if point.is_flagged else ("normal", MUTED)
        place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
        ax.text(-0.02, row, point.label, fontsize=FONT_SIZE - 1.8, weight=weight, color=colour, **place, **LITERAL)
    ax.set(xlim=(-reach, reach), ylim=(max(n_rows, 1) - 0.5, -0.5), yticks=[])
    ax.tick_params(labelsize=FONT_SIZE - 1, colors=INK)
    ax.spines[["top", "right", "left"]].set_visible(False)
