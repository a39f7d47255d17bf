"""The figures of `reproduce_paper.py`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ift_torch as ift
from ift_torch.report.figures.colours import PALETTE
from ift_torch.report.plots.canvas import new_figure

HIT_RATE = "True positive rate"
FALSE_ALARM_RATE = "False positive rate"
ALPHA = 0.05

# The two series of a box plot: how far each stands from its setting's line, and its colour.
BOX_OFFSETS = (-0.19, 0.19)
BOX_COLOURS = (PALETTE[5], PALETTE[4])
MEAN_MARKER = {
    "marker": "D",
    "markerfacecolor": "white",
    "markeredgecolor": "black",
    "markersize": 4,
}


def panels(plots: Sequence[Callable[..., Figure]], margin: float = 0.07) -> Figure:
    """Each plot, a function of `ax`, in a panel of its own, two to a row."""
    n_rows = math.ceil(len(plots) / 2)
    figure = new_figure(10, 3.8 * n_rows, dpi=100)
    edges = {"left": margin, "right": 0.99, "bottom": 2 * margin / n_rows, "top": 1 - margin / 2}
    grid = figure.add_gridspec(n_rows, 2, hspace=4 * margin, wspace=3 * margin, **edges)
    for index, plot in enumerate(plots):
        plot(ax=figure.add_subplot(grid[divmod(index, 2)]))
    return figure


def tree_panels(result: ift.Result) -> Figure:
    """Every tree that has a split, with the coefficients in its leaves, as the paper draws them."""
    trees = result.splits[["item", "component"]].drop_duplicates()
    plots = []
    for item, component in sorted(trees.itertuples(index=False)):
        # Under nudif, one tree splits both coefficients.
        alone = None if component == "both" else component
        plots.append(partial(result.plot_tree, item, leaves="coefficients", component=alone))
    return panels(plots, margin=0.01)


def roc_figure(table: pd.DataFrame, title: str) -> Figure:
    """A panel for each of three settings, with a curve for each method."""
    figure = new_figure(10, 3.8, dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (label, runs) in zip(axes, table.groupby("label", sort=False), strict=True):
        for index, (method, rows) in enumerate(runs.groupby("method", sort=False)):
            means = rows.groupby("alpha")[["fpr_item", "tpr_item"]].mean()
            false_alarms = [0, *means["fpr_item"], 1]
            hits = [0, *means["tpr_item"], 1]
            ax.plot(false_alarms, hits, ("-", "--")[index], color=PALETTE[index], label=method)
        ax.plot([0, 1], [0, 1], color="0.8", linewidth=0.8)
        ax.set(title=label, xlabel=FALSE_ALARM_RATE)
    axes[0].set_ylabel(HIT_RATE)
    axes[0].legend(loc="lower right", frameon=False)
    return figure


def box_plots(rates: pd.DataFrame, title: str) -> Figure:
    """Two panels, each with two boxes for every setting.

    `rates` has one `value` in a row, with its `panel`, its setting's `label` and its `series`.
    """
    labels = list(rates["label"].unique())
    series = list(rates["series"].unique())
    figure = new_figure(10, 1.9 + 0.42 * len(labels), dpi=100, layout="constrained")
    figure.suptitle(f"{title} (diamonds mark the means)")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (panel, rows) in zip(axes, rates.groupby("panel", sort=False), strict=True):
        handles = [
            _boxes(ax, rows[rows["series"] == name], labels, index)
            for index, name in enumerate(series)
        ]
        if panel == FALSE_ALARM_RATE:
            ax.axvline(ALPHA, color="0.3", linestyle="--", linewidth=0.8)
        ax.set(xlabel=panel, ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(range(len(labels)), labels)
    figure.legend(handles, series, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _boxes(ax: Axes, rows: pd.DataFrame, labels: list[str], series: int) -> Any:
    """Draw one series' box for each setting, and return the first, for the legend."""
    drawn = ax.boxplot(
        [rows.loc[rows["label"] == label, "value"] for label in labels],
        positions=np.arange(len(labels)) + BOX_OFFSETS[series],
        orientation="horizontal",
        widths=0.3,
        patch_artist=True,
        showmeans=True,
        boxprops={"facecolor": BOX_COLOURS[series]},
        medianprops={"color": "black"},
        meanprops=MEAN_MARKER,
        flierprops={"markersize": 2},
    )
    return drawn["boxes"][0]
