"""The statistic along a covariate's thresholds."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.errors import InputError, unknown_name
from ift_torch.model.thresholds import plausible_range
from ift_torch.report.figures.colours import INK
from ift_torch.report.plots.axes import add_legend, chart, line_style
from ift_torch.report.plots.canvas import LITERAL, extent, figure_of, wrap
from ift_torch.report.tables import SCAN
from ift_torch.report.words import typeset

MOST_CATEGORICAL_CUTS = 8
STATISTIC = "Likelihood-ratio statistic"


def plot_scan(
    candidates: pd.DataFrame, item: str | int, variable: str | None = None, ax: Axes | None = None
) -> Figure:
    """Plot one item's statistics from `ift.scan`, for a covariate or else for its strongest.

    Numbers are plotted along their thresholds, with the range in which the best one lies. For categories and dates,
    the strongest cuts are listed.
    """
    if not isinstance(candidates, pd.DataFrame) or not set(SCAN) <= set(candidates.columns):
        raise InputError("plot_scan needs the table that ift.scan returns, as its first argument.")
    rows = _rows_of(candidates.dropna(subset="statistic"), "item", item)
    best = rows.iloc[rows["statistic"].argmax()]
    rows = _rows_of(rows, "variable", best["variable"] if variable is None else variable)
    title = f"{item}: candidate splits on {rows['variable'].iloc[0]}"
    draw = _along_thresholds if rows["threshold"].nunique() > 1 else _strongest_cuts
    return figure_of(draw(rows, title, ax))


def _rows_of(table: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    rows = table[table[column].astype(str) == str(name)]
    if rows.empty:
        raise unknown_name(f"scanned {column}", name, table[column].unique())
    return rows


def _along_thresholds(rows: pd.DataFrame, title: str, given: Axes | None) -> Axes:
    rows = rows.dropna(subset="threshold")
    series = rows["component"] + np.where(
        rows["left"].str.endswith(" or missing"), ", missing values left", ""
    )
    best = rows.iloc[rows["statistic"].argmax()]
    own = rows[rows["component"] == best["component"]]
    low, high = plausible_range(own["threshold"].to_numpy(), own["statistic"].to_numpy())
    labels = [
        *series.unique(),
        f"strongest: {typeset(best['left'])}",
        f"the threshold's range: {low:.4g} to {high:.4g}",
    ]
    ax = chart(given, title, f"Threshold of {best['variable']}", STATISTIC, labels)
    handles = [
        ax.plot(part["threshold"], part["statistic"], **line_style(index))[0]
        for index, (_, part) in enumerate(rows.groupby(series, sort=False))
    ]
    handles += ax.plot(
        best["threshold"], best["statistic"], "o", markersize=11, fillstyle="none", color=INK
    )
    band = ax.axvspan(low, high, color="#E9ECF0", linewidth=0, zorder=0)
    ax.set_ylim(0, 1.08 * best["statistic"] or 1)
    add_legend(ax, [*handles, band], labels, below=given is None)
    return ax


def _strongest_cuts(rows: pd.DataFrame, title: str, given: Axes | None) -> Axes:
    several = rows["component"].nunique() > 1
    rows = rows.nlargest(MOST_CATEGORICAL_CUTS, "statistic")[::-1]
    texts = [typeset(row.left) + f" ({row.component})" * several for row in rows.itertuples()]
    labels = [wrap(text, max(30, len(text) // 2 + 12)) for text in texts]
    ax = chart(
        given, title, STATISTIC, "", [], left=0.9 * max(extent(label)[0] for label in labels) + 14
    )
    ax.barh(range(len(rows)), rows["statistic"], height=0.55, color=line_style(0)["color"])
    ax.set_yticks(range(len(rows)), labels, **LITERAL)
    ax.set_ylim(-1, len(rows))
    return ax
