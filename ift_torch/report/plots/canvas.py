"""New figures, measured text, and a canvas for diagrams that are laid out before they are drawn.

Lengths are in points, of which an inch has 72.
"""

import re
import textwrap
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ift_torch.report.figures.colours import INK, RULE
from ift_torch.report.plots.showing import ShowableFigure, avoid_showing_twice, show_after_cell

# Under these text properties a name such as $x_1$ stays as it is.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
UNBREAKABLE_SPACE = "\u00a0"
FONT_SIZE = 9.0
LINE_SPACING = 1.35
MARGIN = 8.0
POINTS_PER_INCH = 72
LARGEST_SCALE = 1.4

Point = tuple[float, float]


class Extent(NamedTuple):
    width: float
    height: float


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """A figure of the given size in inches."""
    figure = ShowableFigure(figsize=(width, height), facecolor="white", **options)
    FigureCanvasAgg(figure)
    show_after_cell(figure)
    return figure


def figure_in_points(width: float, height: float) -> Figure:
    """A figure whose axes are placed by the caller."""
    return new_figure(width / POINTS_PER_INCH, height / POINTS_PER_INCH, dpi=130, layout="none")


def figure_of(ax: Axes) -> Figure:
    """The figure that a plot into `ax` returns."""
    figure = ax.figure.figure
    avoid_showing_twice(figure)
    return figure


def wrap(text: object, width: int) -> str:
    """Lines of at most `width` characters, which never break after a sign such as = or >."""
    # Control characters would break an SVG file.
    printable = re.sub(r"[\x00-\x08\x0e-\x1f]", "\ufffd", str(text))
    bound = re.sub("(?<=[=>\u2264\u2265]) |(?<=\\(n) ", UNBREAKABLE_SPACE, printable)
    lines = textwrap.wrap(bound, width, break_on_hyphens=False)
    return "\n".join(lines).replace(UNBREAKABLE_SPACE, " ") or " "


def shortened(text: object, length: int) -> str:
    """One line. The middle is what goes, since long names often differ only at their ends."""
    line = " ".join(wrap(text, 10_000).split())
    if len(line) <= length:
        return line
    n_last = length // 3
    return f"{line[: length - n_last - 1]}\u2026{line[-n_last:]}"


def extent(text: str, *, bold: bool = False) -> Extent:
    lines = text.split("\n")
    width = max(_line_width(line, bold) for line in lines)
    return Extent(width, len(lines) * FONT_SIZE * LINE_SPACING)


@lru_cache(maxsize=4096)
def _line_width(line: str, bold: bool) -> float:
    font = FontProperties(size=FONT_SIZE, weight="bold" if bold else "normal")
    with warnings.catch_warnings():
        # These would be about missing glyphs, which drawing reports anyway.
        warnings.simplefilter("ignore")
        width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
    # Hinting can make drawn text a little wider than its outline.
    return 1.06 * width


@dataclass
class Canvas:
    """Boxes, lines and text, with y running downwards."""

    texts: list[tuple[float, float, str, dict[str, Any]]] = field(default_factory=list)
    boxes: list[tuple[list[Point], str, str]] = field(default_factory=list)
    lines: list[list[Point]] = field(default_factory=list)

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.texts.append((x, y, text, {"ha": "center", "va": "center", "color": INK} | style))

    def box(
        self, left: float, top: float, width: float, height: float, fill: str, edge: str = "none"
    ) -> None:
        right = left + width
        bottom = top + height
        corners = [(left, top), (right, top), (right, bottom), (left, bottom)]
        self.boxes.append((corners, fill, edge))

    def draw(self, width: float, height: float, ax: Axes | None) -> Figure:
        """At natural size in a new figure, or scaled to fit into `ax`."""
        size = np.array([width, height]) + 2 * MARGIN
        if ax is None:
            ax = figure_in_points(*size).add_axes((0, 0, 1, 1))
        scale = _centre(ax, size)
        ax.set_axis_off()
        ax.add_collection(LineCollection(self.lines, colors=RULE, linewidths=scale), autolim=False)
        if self.boxes:
            corners, fills, edges = zip(*self.boxes, strict=True)
            boxes = PolyCollection(
                corners, facecolors=fills, edgecolors=edges, linewidths=0.8 * scale, zorder=2.5
            )
            ax.add_collection(boxes, autolim=False)
        for x, y, text, style in self.texts:
            ax.text(x, y, text, fontsize=FONT_SIZE * scale, linespacing=1.25, **LITERAL, **style)
        return figure_of(ax)


def _centre(ax: Axes, size: np.ndarray) -> float:
    """Set the limits so that a drawing of this size is in the middle, and return its scale."""
    room = np.array(ax.get_window_extent().size) * POINTS_PER_INCH / ax.figure.dpi
    scale = min(*(room / size), LARGEST_SCALE)
    visible = room / scale
    left, top = (size - visible) / 2 - MARGIN
    ax.set(xlim=(left, left + visible[0]), ylim=(top + visible[1], top))
    return float(scale)
