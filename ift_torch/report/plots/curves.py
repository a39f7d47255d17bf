"""Item curves: the fitted ones over the observed shares, and a simulation's true ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.data.rasch import logistic
from ift_torch.model.predict import limit_probability
from ift_torch.model.record import Record
from ift_torch.report import words
from ift_torch.report.plots.axes import add_legend, chart, line_style
from ift_torch.report.plots.canvas import figure_of, typeset

SCORE_NAMES = {"sum": "Sum score", "equated": "Equated sum score", "outside": "Matching score"}


def plot_curves(record: Record, item: int, ax: Axes | None) -> Figure:
    fit, scoring = record.items[item], record.scoring
    groups = sorted(fit.subgroups, key=lambda group: (group.intercept_path, group.slope_path)) if fit.has_curve else []
    labels = [
        f"{typeset(words.subgroup(record, item, group))} (n = {group.n:,}"
        + (", separated)" if any(leaf.separated for leaf in fit.line(group)) else ")")
        for group in groups
    ]
    score_name = SCORE_NAMES[scoring.source] + (", purified" if record.options.purify else "")
    note = "Lines: fitted. Points: observed shares, in score bands."
    ax, own = _probability_chart(
        ax, words.heading(record, item), f"{score_name}\n{note}" if ax is None else score_name, labels
    )
    ax.locator_params(axis="x", integer=scoring.source != "outside")
    scores, handles = np.linspace(scoring.low, scoring.high, 201), []
    largest = max((band[1] for group in groups for band in group.bands), default=1)
    for index, group in enumerate(groups):
        style, (intercept, slope) = line_style(index), fit.line(group)
        curve = limit_probability(
            (intercept.value, intercept.direction), (slope.value, slope.direction), scores - scoring.origin
        )
        handles += ax.plot(scores, curve, markevery=[], **style)
        if group.bands:
            score, persons, correct = np.array(group.bands).T
            look: dict[str, Any] = {"color": style["color"], "marker": style["marker"], "alpha": 0.6, "linewidths": 0}
            ax.scatter(score, correct / persons, s=10 + 36 * persons / largest, **look)
    add_legend(ax, handles, labels, below=own)
    return figure_of(ax)


def plot_true_curves(item: str, curves: Sequence[tuple[str, float, float]], ax: Axes | None) -> Figure:
    """`curves` holds a label, a difficulty and a discrimination for each group."""
    labels, abilities = [typeset(curve[0]) for curve in curves], np.linspace(-4, 4, 201)
    ax, own = _probability_chart(ax, f"{item}: true curves", "Ability", labels)
    handles = [
        ax.plot(abilities, logistic(a * (abilities - b)), **line_style(index, markersize=0))[0]
        for index, (_, b, a) in enumerate(curves)
    ]
    add_legend(ax, handles, labels, below=own)
    return figure_of(ax)


def _probability_chart(ax: Axes | None, title: str, x_label: str, labels: Sequence[str]) -> tuple[Axes, bool]:
    own = ax is None
    ax = chart(ax, title, x_label, "Probability of a correct response", labels)
    ax.set_ylim(-0.04, 1.04)
    return ax, own
