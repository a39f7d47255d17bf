"""Where a line chart's parts go in an SVG picture. The templates write and escape the markup."""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.report.figures.charts import Chart

# The picture's size, and the edges of the plotting area within it.
WIDTH = 380
HEIGHT = 250
LEFT = 58
RIGHT = 372
TOP = 8
BOTTOM = 210
INSET = 6  # keeps a dot at either end of the scale off the axis

DASHES = ("none", "7 4", "8 3 2 3", "2 3")
# A circle, a square, a triangle, a diamond and an upturned triangle, with a radius of about 1.
MARKERS = (
    "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0",
    "M-.9-.9h1.8v1.8h-1.8z",
    "M0-1.2L1.1 .9h-2.2z",
    "M0-1.2L1.2 0 0 1.2-1.2 0z",
    "M0 1.2L1.1-.9h-2.2z",
)


class ChartLayout(NamedTuple):
    """In the picture's units."""

    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[str]  # each series' points
    dots: list[list[tuple[float, float, float]]]  # each series' x, y and radius


def lay_out(chart: Chart) -> ChartLayout:
    x_range = (float(chart.x[0]), float(chart.x[-1]))
    low, high = chart.y_range
    margin = 0.04 * (high - low)

    def across(values: np.ndarray) -> list[float]:
        return np.interp(values, x_range, (LEFT + INSET, RIGHT - INSET)).round(1).tolist()

    def up(values: np.ndarray) -> list[float]:
        return np.interp(values, (low - margin, high + margin), (BOTTOM, TOP)).round(1).tolist()

    lines = []
    dots = []
    for series in chart.series:
        points = zip(across(chart.x), up(series.y), strict=True)
        lines.append(" ".join(f"{x},{y}" for x, y in points))
        scores, means, sizes = np.array(series.dots).reshape(-1, 3).T
        radii = np.sqrt(4 + 12 * sizes).round(1).tolist()
        dots.append(list(zip(across(scores), up(means), radii, strict=True)))

    x_ticks = ticks(*x_range)
    y_ticks = ticks(low, high)
    return ChartLayout(
        x_ticks=list(zip(across(x_ticks), map(tick_text, x_ticks), strict=True)),
        y_ticks=list(zip(up(y_ticks), map(tick_text, y_ticks), strict=True)),
        lines=lines,
        dots=dots,
    )


def ticks(low: float, high: float) -> np.ndarray:
    """Up to seven round numbers between the two."""
    if not high > low:
        return np.array([low])
    unit = 10.0 ** math.floor(math.log10((high - low) / 6))
    steps = [unit * factor for factor in (1, 2, 5, 10)]
    step = next(step for step in steps if (high - low) / step <= 6.5)
    # The small margins keep a tick at an end from being lost to rounding.
    first = math.ceil(low / step - 1e-9)
    last = math.floor(high / step + 1e-9)
    return step * np.arange(first, last + 1)


def tick_text(value: float) -> str:
    return f"{value:z.10g}".replace("-", "\u2212")
