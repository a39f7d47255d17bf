"""The figures of `reproduce_paper.py`."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ift_torch.report.figures.colours import PALETTE
from ift_torch.report.plots.canvas import new_figure


def panels(plots: Sequence[tuple[Callable[..., Figure], str]]) -> Figure:
    """Each (plot, item) in a panel of its own, two to a row."""
    figure = new_figure(9.5, 4.2 * len(plots) / 2, dpi=100)
    spacing = {
        "left": 0.07,
        "right": 0.98,
        "bottom": 0.14 / len(plots) * 2,
        "top": 0.96,
        "hspace": 0.3,
    }
    for (plot, item), ax in zip(
        plots, np.ravel(figure.subplots(len(plots) // 2, 2, gridspec_kw=spacing)), strict=True
    ):
        plot(item, ax=ax)
    return figure


def roc_figure(table: pd.DataFrame, title: str) -> Figure:
    figure = new_figure(10, 3.8, dpi=100, layout="constrained")
    figure.suptitle(title)
    for ax, (label, runs) in zip(
        figure.subplots(1, 3, sharey=True), table.groupby("label", sort=False), strict=True
    ):
        for colour, style, (method, part) in zip(
            PALETTE, ("-", "--"), runs.groupby("method", sort=False), strict=False
        ):
            curve = part.groupby("alpha")[["fpr_item", "tpr_item"]].mean()
            ax.plot(
                [0, *curve["fpr_item"], 1],
                [0, *curve["tpr_item"], 1],
                style,
                color=colour,
                label=method,
            )
        ax.plot([0, 1], [0, 1], color="0.8", linewidth=0.8)
        ax.set(title=label, xlabel="False positive rate")
    figure.axes[0].set_ylabel("True positive rate")
    figure.axes[0].legend(loc="lower right", frameon=False)
    return figure


def box_plots(long: pd.DataFrame, title: str) -> Figure:
    """From the columns `panel`, `label`, `series` and `value`."""
    labels, series = list(long["label"].unique()), list(long["series"].unique())
    figure = new_figure(10, 1.9 + 0.42 * len(labels), dpi=100, layout="constrained")
    figure.suptitle(f"{title} (diamonds mark the means)")
    for ax, (panel, values) in zip(
        figure.subplots(1, 2, sharey=True), long.groupby("panel", sort=False), strict=True
    ):
        boxes = [
            ax.boxplot(
                [
                    values.loc[(values["label"] == label) & (values["series"] == name), "value"]
                    for label in labels
                ],
                positions=np.arange(len(labels)) + offset,
                orientation="horizontal",
                widths=0.3,
                patch_artist=True,
                showmeans=True,
                boxprops={"facecolor": colour},
                medianprops={"color": "black"},
                meanprops={
                    "marker": "D",
                    "markerfacecolor": "white",
                    "markeredgecolor": "black",
                    "markersize": 4,
                },
                flierprops={"markersize": 2},
            )["boxes"][0]
            for name, offset, colour in zip(series, (-0.19, 0.19), PALETTE[5:3:-1], strict=True)
        ]
        if str(panel).startswith("False"):
            ax.axvline(0.05, color="0.3", linestyle="--", linewidth=0.8)
        ax.set(xlabel=panel, ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(range(len(labels)), labels)
    figure.legend(boxes, series, loc="outside lower center", ncols=2, frameon=False)
    return figure
