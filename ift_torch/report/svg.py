"""Where a line chart's parts go in an SVG picture. The templates write the markup, and so escape all text."""

import math
from typing import NamedTuple

import numpy as np

from ift_torch.report.figures.charts import Chart

WIDTH, HEIGHT = 380, 250
LEFT, RIGHT, TOP, BOTTOM = 58, 372, 8, 210
DASHES = ("none", "7 4", "8 3 2 3", "2 3")
MARKERS = (  # around (0, 0), with a radius of about 1
    "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0",
    "M-.9-.9h1.8v1.8h-1.8z",
    "M0-1.2L1.1 .9h-2.2z",
    "M0-1.2L1.2 0 0 1.2-1.2 0z",
    "M0 1.2L1.1-.9h-2.2z",
)


class Layout(NamedTuple):
    """In the picture's units."""

    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[str]  # each series' points
    dots: list[list[tuple[float, float, float]]]  # x, y and radius


def lay_out(chart: Chart) -> Layout:
    x_range, (low, high) = (float(chart.x[0]), float(chart.x[-1])), chart.y_range
    y_range = low - 0.04 * (high - low), high + 0.04 * (high - low)

    def across(values: np.ndarray) -> list[float]:
        return np.interp(values, x_range, (LEFT + 6, RIGHT - 6)).round(1).tolist()

    def up(values: np.ndarray) -> list[float]:
        return np.interp(values, y_range, (BOTTOM, TOP)).round(1).tolist()

    x_ticks, y_ticks, dots = ticks(*x_range), ticks(low, high), []
    for series in chart.series:
        x, y, size = np.array(series.dots).reshape(-1, 3).T
        dots.append(
            list(zip(across(x), up(y), np.sqrt(4 + 12 * size).round(1).tolist(), strict=True))
        )
    return Layout(
        x_ticks=list(zip(across(x_ticks), map(_tick_text, x_ticks), strict=True)),
        y_ticks=list(zip(up(y_ticks), map(_tick_text, y_ticks), strict=True)),
        lines=[
            " ".join(map("{},{}".format, across(chart.x), up(series.y))) for series in chart.series
        ],
        dots=dots,
    )


def ticks(low: float, high: float) -> np.ndarray:
    """Up to seven round numbers between the two."""
    if not high > low:
        return np.array([low])
    unit = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / (unit * factor) <= 6.5)
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)


def _tick_text(value: float) -> str:
    return f"{value:z.10g}".replace("-", "\u2212")
