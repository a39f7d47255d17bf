"""The look that all charts with axes share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ift_torch.report.figures.colours import INK, PALETTE
from ift_torch.report.plots.canvas import FONT_SIZE, LITERAL, extent, new_figure, wrap

WIDTH, HEIGHT = 320.0, 205.0  # of the plotting area, in points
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
    """Label `ax`, or new axes in a figure that has room for the legend beneath them, and more `above`."""
    title, x_label = wrap(title, 46), "\n".join(wrap(line, 60) for line in x_label.split("\n"))
    if ax is None:
        labels = [wrap(label, LEGEND_WRAP) for label in legend]
        top = extent(title)[1] + 14 + above
        bottom = (
            30
            + extent(x_label)[1]
            + sum(extent(label)[1] + 4 for label in labels)
            + 6 * bool(labels)
        )
        widest = max(
            extent(title, bold=True)[0] + left,
            *(extent(label)[0] + 70 for label in labels),
            left + WIDTH,
        )
        width, height = widest + 14, top + HEIGHT + bottom
        figure = new_figure(width / 72, height / 72, dpi=130, layout="none")
        ax = figure.add_axes(
            (left / width, bottom / height, (widest - left) / width, HEIGHT / height)
        )
    ax.set_title(title, fontsize=FONT_SIZE, weight="bold", color=INK, y=1.0, **LITERAL)
    ax.set_xlabel(x_label, fontsize=FONT_SIZE, color=INK, **LITERAL)
    ax.set_ylabel(y_label, fontsize=FONT_SIZE, color=INK)
    ax.tick_params(labelsize=FONT_SIZE - 1, colors=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E9ED", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], *, below: bool) -> None:
    if not handles:
        return
    drop = (20 + extent(ax.get_xlabel())[1]) / HEIGHT
    beneath: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (-0.12, -drop),
        "fontsize": FONT_SIZE,
    }
    place = beneath if below else {"fontsize": FONT_SIZE - 2}
    # The labels are set afterwards, since a legend drops those that start with an underscore.
    legend = ax.legend(handles, ["x"] * len(handles), frameon=False, handlelength=3, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, LEGEND_WRAP), **LITERAL)
