"""The look that all charts with axes share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ift_torch.report.figures.colours import INK, PALETTE
from ift_torch.report.plots.canvas import FONT_SIZE, LITERAL, extent, figure_in_points, wrap

# The plotting area, in points.
WIDTH = 320.0
HEIGHT = 205.0
# The longest lines, in characters.
TITLE_WRAP = 46
LABEL_WRAP = 60
LEGEND_WRAP = 54


def line_style(index: int, markersize: float = 4.5, colour: str = "") -> dict[str, Any]:
    """Dashes and markers differ as well as colours, so that a print in grey can be read."""
    return {
        "color": colour or PALETTE[index % len(PALETTE)],
        "linestyle": ("-", "--", "-.", ":")[index % 4],
        "marker": "os^Dv"[index % 5],
        "markersize": markersize,
        "linewidth": 1.7,
    }


def chart(
    ax: Axes | None,
    title: str,
    x_label: str,
    y_label: str,
    legend: Sequence[str],
    left: float = 50,
    above: float = 0,
) -> Axes:
    """Label `ax`, or else the axes of a new figure.

    A new figure has room for the `legend` beneath the axes, and the given points `left` of them
    and `above` their title.
    """
    title = wrap(title, TITLE_WRAP)
    x_label = "\n".join(wrap(line, LABEL_WRAP) for line in x_label.split("\n"))
    if ax is None:
        ax = _new_axes(title, x_label, legend, left, above)
    ax.set_title(title, fontsize=FONT_SIZE, weight="bold", color=INK, y=1.0, **LITERAL)
    ax.set_xlabel(x_label, fontsize=FONT_SIZE, color=INK, **LITERAL)
    ax.set_ylabel(y_label, fontsize=FONT_SIZE, color=INK)
    ax.tick_params(labelsize=FONT_SIZE - 1, colors=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E9ED", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], *, below: bool) -> None:
    """`below` is for axes that `chart` made, since only they are known to have room there."""
    if not handles:
        return
    place: dict[str, Any] = {"fontsize": FONT_SIZE - 2}
    if below:
        drop = (20 + extent(ax.get_xlabel()).height) / HEIGHT
        place = {"loc": "upper left", "bbox_to_anchor": (-0.12, -drop), "fontsize": FONT_SIZE}
    # The labels are set afterwards, since a legend drops those that start with an underscore.
    legend = ax.legend(handles, ["x"] * len(handles), frameon=False, handlelength=3, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, LEGEND_WRAP), **LITERAL)


def _new_axes(title: str, x_label: str, legend: Sequence[str], left: float, above: float) -> Axes:
    entries = [extent(wrap(label, LEGEND_WRAP)) for label in legend]
    top = extent(title).height + 14 + above
    bottom = 30 + extent(x_label).height
    if entries:
        bottom += 6 + sum(entry.height + 4 for entry in entries)
    right_edge = max(
        left + WIDTH,
        left + extent(title, bold=True).width,
        *(70 + entry.width for entry in entries),
    )
    width = right_edge + 14
    height = top + HEIGHT + bottom
    box = (left / width, bottom / height, (right_edge - left) / width, HEIGHT / height)
    return figure_in_points(width, height).add_axes(box)
