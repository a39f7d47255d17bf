"""Figures, colours, and a canvas for diagrams that are laid out in points before they are drawn."""

import io
import re
import textwrap
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ift_torch.report.figures.colours import INK, RULE

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a name such as $x_1$ stays as it is."""
GLUE = "\u00a0"
FONT_SIZE, LINE_SPACING, MARGIN = 9.0, 1.35, 8.0


class ShowableFigure(Figure):
    """A notebook shows this figure even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """A figure of the given size in inches."""
    figure = ShowableFigure(figsize=(width, height), facecolor="white", **options)
    FigureCanvasAgg(figure)
    return figure


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure


def wrap(text: object, width: int) -> str:
    """Lines break between the levels of a set rather than inside one, and never after a sign."""
    text = re.sub(
        r"[\x00-\x08\x0e-\x1f]", "\ufffd", str(text)
    )  # control characters would break an SVG
    bound = re.sub(r"\{.*?\}", lambda levels: re.sub("(?<!,) ", GLUE, levels[0]), text)
    bound = re.sub("(?<=[=>\u2264\u2265]) |(?<=\\(n) ", GLUE, bound)
    return "\n".join(textwrap.wrap(bound, width, break_on_hyphens=False)).replace(GLUE, " ") or " "


def extent(text: str, *, bold: bool = False) -> tuple[float, float]:
    lines = text.split("\n")
    return max(_line_width(line, bold) for line in lines), len(lines) * FONT_SIZE * LINE_SPACING


@lru_cache(maxsize=4096)
def _line_width(line: str, bold: bool) -> float:
    font = FontProperties(size=FONT_SIZE, weight="bold" if bold else "normal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing glyphs, which drawing reports anyway
        # Hinting can make drawn text a little wider than its outline.
        return 1.06 * text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]


@dataclass
class Canvas:
    """Boxes, lines and text, with y running downwards."""

    texts: list[tuple[float, float, str, dict[str, Any]]] = field(default_factory=list)
    boxes: list[tuple[list[tuple[float, float]], str, str]] = field(default_factory=list)
    lines: list[list[tuple[float, float]]] = field(default_factory=list)

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.texts.append((x, y, text, {"ha": "center", "va": "center", "color": INK} | style))

    def box(
        self, left: float, top: float, width: float, height: float, fill: str, edge: str = "none"
    ) -> None:
        right, bottom = left + width, top + height
        self.boxes.append(
            ([(left, top), (right, top), (right, bottom), (left, bottom)], fill, edge)
        )

    def draw(self, width: float, height: float, ax: Axes | None) -> Figure:
        """At natural size in a new figure, or scaled to fit into `ax`."""
        width, height = width + 2 * MARGIN, height + 2 * MARGIN
        if ax is None:
            ax = new_figure(width / 72, height / 72, dpi=130, layout="none").add_axes((0, 0, 1, 1))
        room = np.array(ax.get_window_extent().size) * 72 / figure_of(ax).dpi
        scale = min(room[0] / width, room[1] / height, 1.4)
        spare = (room / scale - (width, height)) / 2 + MARGIN
        ax.set(
            xlim=(-spare[0], room[0] / scale - spare[0]),
            ylim=(room[1] / scale - spare[1], -spare[1]),
        )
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
