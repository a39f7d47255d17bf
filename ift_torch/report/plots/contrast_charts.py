"""The two drawings of `plot_contrasts`. Their rows have the columns `level` and `value` too."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from ift_torch.report.contrasts.colours import EASIER, HARDER, MEASURES, NEUTRAL, NOT_COMPARED
from ift_torch.report.contrasts.counts_and_findings import margins_of
from ift_torch.report.figures.colours import INK, MUTED, RULE
from ift_torch.report.plots.canvas import (
    FONT_SIZE,
    LITERAL,
    POINTS_PER_INCH,
    extent,
    figure_in_points,
    figure_of,
    shortened,
)

# In points. Text under the smallest size cannot be read, so some labels are left out instead.
LABEL_SIZE = 8.0
SMALLEST_LABEL_SIZE = 5.0
ROW_HEIGHT = 11.0
TIGHT_ROW_HEIGHT = 8.0
NARROWEST = 260.0
MOST_ROOMY_ROWS = 60
LONGEST_NAME = 28


def plot_heat_map(rows: pd.DataFrame, title: str, value: str, ax: Axes | None) -> Figure:
    measure = MEASURES[value]
    item_of_row, items = pd.factorize(rows["item"])
    level_of_row, levels = pd.factorize(rows["level"])
    grid = np.full((len(items), len(levels)), np.nan)
    grid[item_of_row, level_of_row] = rows["value"].clip(-measure.limit, measure.limit)
    if ax is None:
        width = max(NARROWEST, ROW_HEIGHT * len(levels))
        ax = _new_axes(items, width, above=_longest(levels) + 44, below=14, right=84)

    colours = [HARDER, NEUTRAL, EASIER] if measure.is_signed else [NEUTRAL, HARDER]
    colour_map = LinearSegmentedColormap.from_list("", colours).with_extremes(bad=NOT_COMPARED)
    lowest = -measure.limit if measure.is_signed else 0
    image = ax.imshow(
        grid, colour_map, vmin=lowest, vmax=measure.limit, aspect="auto", interpolation="nearest"
    )
    is_large = rows["category"].str.startswith("C").to_numpy()
    dots = level_of_row[is_large], item_of_row[is_large]
    ax.scatter(*dots, s=9, color=INK, edgecolors=NEUTRAL, linewidths=0.4)

    width, height = _size(ax)
    _label_axis(ax, "y", items, height)
    _label_axis(ax, "x", levels, width, rotation=90)
    ax.xaxis.tick_top()
    ax.spines[:].set_color(RULE)
    _title(ax, title, "A dot marks large DIF (C or CC). Grey: too few.")

    bar_height = min(1.0, 190 / height)
    bar = ax.figure.colorbar(
        image, ax.inset_axes((1 + 10 / width, 1 - bar_height, 9 / width, bar_height))
    )
    signs = "\nnegative: harder for the level" if measure.is_signed else ""
    bar.set_label(measure.label + signs, fontsize=LABEL_SIZE, color=INK)
    bar.ax.tick_params(labelsize=LABEL_SIZE)
    return figure_of(ax)


def plot_intervals(rows: pd.DataFrame, title: str, value: str, ax: Axes | None) -> Figure:
    measure = MEASURES[value]
    rows = rows.sort_values("value", kind="stable")
    if ax is None:
        ax = _new_axes(rows["item"], width=340, above=60, below=48, right=50)
    places = np.arange(len(rows))
    values = rows["value"].to_numpy()
    margins = margins_of(rows, 0.975) if value == "mh_delta" else np.zeros(len(rows))
    ends = np.abs(values) + margins
    reach = 1.05 * ends[np.isfinite(ends)].max(initial=measure.limit * 2 / 3)

    colours = [{"-": HARDER, "+": EASIER}.get(category[-1], MUTED) for category in rows["category"]]
    ax.hlines(places, values - margins, values + margins, colors=colours, linewidth=1)
    # An infinite value stands at the edge.
    ax.scatter(values.clip(-reach, reach), places, s=12, color=colours, zorder=3, clip_on=False)
    ax.axvline(0, color=INK, linewidth=0.7)
    if value == "mh_delta":
        for limit in (-1.5, -1, 1, 1.5):
            ax.axvline(limit, color=RULE, linewidth=0.6, linestyle=":", zorder=0)
    ax.set(xlim=(-reach if measure.is_signed else 0, reach), ylim=(len(rows) - 0.4, -0.6))

    _, height = _size(ax)
    _label_axis(ax, "y", rows["item"], height)
    for place, category in enumerate(rows["category"]):
        if height / len(rows) >= SMALLEST_LABEL_SIZE and not category.startswith("A"):
            style = {"fontsize": min(LABEL_SIZE, height / len(rows)), "color": colours[place]}
            ax.text(1.01, place, category, transform=ax.get_yaxis_transform(), va="center", **style)
    signs = "\nnegative: harder for the focal level" if measure.is_signed else ""
    ax.set_xlabel(measure.label + signs, fontsize=FONT_SIZE, color=INK)
    ax.tick_params(axis="x", labelsize=LABEL_SIZE, top=True, labeltop=len(rows) > MOST_ROOMY_ROWS)
    ax.spines[:].set_color(RULE)
    _title(ax, title, "Lines are 95% intervals." if value == "mh_delta" else "")
    return figure_of(ax)


def _new_axes(
    items: pd.Index | pd.Series, width: float, above: float, below: float, right: float
) -> Axes:
    """Axes with a row for each item, in a figure with the given margins."""
    left = _longest(items) + 12
    row_height = ROW_HEIGHT if len(items) <= MOST_ROOMY_ROWS else TIGHT_ROW_HEIGHT
    height = max(190.0, row_height * len(items))
    whole_width = left + width + right
    whole_height = above + height + below
    box = (left / whole_width, below / whole_height, width / whole_width, height / whole_height)
    return figure_in_points(whole_width, whole_height).add_axes(box)


def _longest(names: pd.Index | pd.Series) -> float:
    return max(extent(shortened(name, LONGEST_NAME)).width for name in names)


def _size(ax: Axes) -> np.ndarray:
    """Its width and height in points."""
    return np.array(ax.get_window_extent().size) * POINTS_PER_INCH / ax.figure.dpi


def _label_axis(
    ax: Axes, which: str, names: pd.Index | pd.Series, length: float, rotation: float = 0
) -> None:
    """Label every row or column, or in axes that are too small for that, every few."""
    room = length / len(names)
    stride = int(np.ceil(SMALLEST_LABEL_SIZE / room))
    size = min(LABEL_SIZE, 0.85 * room * stride)
    labels = [shortened(name, LONGEST_NAME) for name in list(names)[::stride]]
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(range(0, len(names), stride), labels, rotation=rotation, **LITERAL)
    ax.tick_params(axis=which, length=0, labelsize=size, colors=INK)  # type: ignore[arg-type]


def _title(ax: Axes, title: str, note: str) -> None:
    text = f"{shortened(title, 60)}\n{note}".strip()
    ax.set_title(text, fontsize=FONT_SIZE, color=INK, **LITERAL)
