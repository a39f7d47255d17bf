"""Item curves: the fitted ones over the observed shares, and a simulation's true ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import ItemFit, Record, Subgroup
from ift_torch.report import words
from ift_torch.report.plots.axes import add_legend, chart, line_style
from ift_torch.report.plots.canvas import INK, figure_of, typeset

SCORE_NAMES = {"sum": "Sum score", "equated": "Equated sum score", "outside": "Matching score"}


def plot_curves(record: Record, item: int, ax: Axes | None, *, categories: bool = False) -> Figure:
    fit, scoring, is_own = record.items[item], record.scoring, ax is None
    groups = sorted(fit.subgroups, key=lambda group: (group.intercept_path, group.slope_path)) if fit.has_curve else []
    labels = [
        f"{typeset(words.subgroup(record, item, group))} (n = {group.n:,}"
        + (", separated)" if any(leaf.separated for leaf in fit.line(group)) else ")")
        for group in groups
    ]
    x_label = SCORE_NAMES[scoring.source] + (", purified" if record.options.purify else "")
    observed = f"{'weighted' if record.design.weighted else 'observed'} {'shares' if fit.points == (0, 1) else 'means'}"
    note = "Numbers name the categories." if categories else f"Lines: fitted. Points: {observed}, in score bands."
    y_label = "Probability of each category" if categories else _expected(fit.points, fit.lowest)
    ax = chart(ax, words.heading(record, item), f"{x_label}\n{note}" if is_own else x_label, y_label, labels)
    ax.locator_params(axis="x", integer=scoring.source != "outside")
    _span(ax, 1 if categories else fit.points[-1])

    scores = np.linspace(scoring.low, scoring.high, 201)
    curves = [fit.probabilities(*fit.line(group), scores - scoring.origin) for group in groups]
    if categories:
        handles = [ax.plot(scores, p, **line_style(index, markersize=0))[0] for index, p in enumerate(curves)]
        _name_categories(ax, fit, scores, curves)
    else:
        handles = [ax.plot(scores, p @ fit.points, markevery=[], **line_style(i))[0] for i, p in enumerate(curves)]
        _draw_bands(ax, groups)
    add_legend(ax, handles, labels, below=is_own)
    return figure_of(ax)


def plot_true_curves(
    item: str, abilities: np.ndarray, curves: Sequence[tuple[str, np.ndarray]], top: int, ax: Axes | None
) -> Figure:
    """`curves` holds a label and the expected points, out of `top`, for each group."""
    labels, is_own = [typeset(label) for label, _ in curves], ax is None
    ax = chart(ax, f"{item}: true curves", "Ability", _expected(tuple(range(top + 1)), 0), labels)
    _span(ax, top)
    handles = [ax.plot(abilities, curve, **line_style(i, markersize=0))[0] for i, (_, curve) in enumerate(curves)]
    add_legend(ax, handles, labels, below=is_own)
    return figure_of(ax)


def _expected(points: tuple[int, ...], lowest: int) -> str:
    if lowest:
        return f"Expected points (a response of {lowest} counts 0)"
    return "Probability of a correct response" if points == (0, 1) else "Expected points"


def _span(ax: Axes, top: int) -> None:
    ax.set_ylim(-0.04 * top, 1.04 * top)
    ax.locator_params(axis="y", integer=top > 2)


def _draw_bands(ax: Axes, groups: Sequence[Subgroup]) -> None:
    largest = max((band[1] for group in groups for band in group.bands), default=1)
    for index, group in enumerate(groups):
        if group.bands:
            style, (score, persons, mean) = line_style(index), np.array(group.bands).T
            look: dict[str, Any] = {"color": style["color"], "marker": style["marker"], "alpha": 0.6, "linewidths": 0}
            ax.scatter(score, mean, s=10 + 36 * persons / largest, **look)


def _name_categories(ax: Axes, fit: ItemFit, scores: np.ndarray, curves: Sequence[np.ndarray]) -> None:
    """Each just above its highest curve, away from the chart's edges."""
    inner = slice(len(scores) // 20, -len(scores) // 20)
    for value, highest in zip(fit.values, np.max(curves, axis=0).T if curves else (), strict=False):
        peak = int(highest[inner].argmax())
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.8}
        y = min(highest[inner][peak] + 0.04, 1)
        ax.text(scores[inner][peak], y, str(value), ha="center", va="center", fontsize=8, color=INK, bbox=box)
