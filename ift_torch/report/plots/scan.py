"""The statistic along a covariate's thresholds."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.errors import InputError, unknown_name
from ift_torch.model.thresholds import plausible_range
from ift_torch.report.figures.colours import INK, PALETTE
from ift_torch.report.plots.axes import add_legend, chart, line_style
from ift_torch.report.plots.canvas import LITERAL, extent, figure_of, wrap
from ift_torch.report.text.formats import typeset

NEEDED_COLUMNS = {"item", "component", "variable", "threshold", "left", "statistic"}
MOST_CATEGORICAL_CUTS = 8
STATISTIC = "Likelihood-ratio statistic"


def plot_scan(
    candidates: pd.DataFrame, item: str | int, variable: str | None = None, ax: Axes | None = None
) -> Figure:
    """Plot how well each cut of one covariate would split one item.

    A number is plotted along its thresholds, with the range in which the best one lies. For levels
    and dates, the strongest cuts are listed.

    Args:
        candidates: The table that `ift.scan` returns.
        item: The item's name.
        variable: The covariate's name. By default, that of the item's strongest cut.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("interaction", n_items=8)
        >>> figure = ift.plot_scan(ift.scan(data.responses, data.covariates), "q01", "x3")
    """
    if not isinstance(candidates, pd.DataFrame) or not set(candidates.columns) >= NEEDED_COLUMNS:
        raise InputError("plot_scan needs the table that ift.scan returns, as its first argument.")
    rows = _rows_of(candidates.dropna(subset="statistic"), "item", item)
    if variable is None:
        variable = _strongest(rows)["variable"]
    rows = _rows_of(rows, "variable", variable)
    # A table that was kept from release 0.3.0 or earlier lacks the last two columns.
    rows = rows.assign(
        missing=rows.get("missing", ""), left_in_words=rows.get("left_in_words", rows["left"])
    )
    title = f"{item}: candidate splits on {variable}"
    if rows["threshold"].nunique() > 1:
        return figure_of(_along_thresholds(rows.dropna(subset="threshold"), title, ax))
    return figure_of(_strongest_cuts(rows, title, ax))


def _rows_of(table: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    rows = table[table[column].astype(str) == str(name)]
    if rows.empty:
        raise unknown_name(f"scanned {column}", name, table[column].unique())
    return rows


def _strongest(rows: pd.DataFrame) -> pd.Series:
    return rows.iloc[rows["statistic"].argmax()]


def _along_thresholds(rows: pd.DataFrame, title: str, given: Axes | None) -> Axes:
    best = _strongest(rows)
    rivals = rows[rows["component"] == best["component"]]
    low, high = plausible_range(rivals["threshold"].to_numpy(), rivals["statistic"].to_numpy())
    # Two digits of the usual distance between thresholds are enough to tell them apart.
    spacing = np.median(np.diff(np.unique(rows["threshold"])))
    decimals = max(0, 1 - math.floor(math.log10(spacing)))
    component = rows["component"]
    line_names = component.mask(rows["missing"] == "left", component + ", missing values left")
    labels = [
        *line_names.unique(),
        f"strongest: {typeset(best['left_in_words'])}",
        f"the threshold's range: {round(low, decimals):z.12g} to {round(high, decimals):z.12g}",
    ]

    ax = chart(given, title, f"Threshold of {best['variable']}", STATISTIC, labels)
    handles: list[Artist] = []
    for index, (_, line) in enumerate(rows.groupby(line_names, sort=False)):
        handles += ax.plot(line["threshold"], line["statistic"], **line_style(index))
    ring: dict[str, Any] = {"markersize": 11, "fillstyle": "none", "color": INK}
    handles += ax.plot(best["threshold"], best["statistic"], "o", **ring)
    handles.append(ax.axvspan(low, high, color="#E9ECF0", linewidth=0, zorder=0))
    ax.set_ylim(0, 1.08 * best["statistic"] or 1)
    add_legend(ax, handles, labels, below=given is None)
    return ax


def _strongest_cuts(rows: pd.DataFrame, title: str, given: Axes | None) -> Axes:
    has_components = rows["component"].nunique() > 1
    rows = rows.nlargest(MOST_CATEGORICAL_CUTS, "statistic")[::-1]
    labels = []
    for row in rows.itertuples():
        text = f"{row.left_in_words} ({row.component})" if has_components else row.left_in_words
        # A bar has room for two lines.
        labels.append(wrap(typeset(text), max(30, len(text) // 2 + 12)))
    label_width = 0.9 * max(extent(label).width for label in labels) + 14

    ax = chart(given, title, STATISTIC, "", [], left=label_width)
    ax.barh(range(len(rows)), rows["statistic"], height=0.55, color=PALETTE[0])
    ax.set_yticks(range(len(rows)), labels, **LITERAL)
    ax.set_ylim(-1, len(rows))
    return ax
