"""Line charts: an item's fitted curves, a simulation's true ones, and the whole test's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import ItemFit, Record
from ift_torch.report import words
from ift_torch.report.figures import charts, colours
from ift_torch.report.figures.charts import Chart, Series
from ift_torch.report.figures.colours import INK, PALETTE, Look
from ift_torch.report.plots.axes import HEIGHT, add_legend, chart, line_style
from ift_torch.report.plots.canvas import figure_of


def plot_curves(record: Record, item: int, ax: Axes | None, *, categories: bool = False) -> Figure:
    fit, shown = record.items[item], charts.curves(record, item)
    if categories:
        groups = colours.of_subgroups(record, item)
        series = [
            each._replace(y=record.probabilities(item, fit.line(group), shown.x), dots=())
            for each, group in zip(shown.series, groups, strict=False)
        ]
        labels = {"y_label": "Probability of each category", "note": "Numbers name the categories."}
        shown = Chart(
            shown.title, shown.x_label, **labels, x=shown.x, y_range=(0, 1), series=series
        )
    ax = _draw(shown, ax)
    ax.locator_params(axis="x", integer=record.scoring_of(0).source != "outside")
    if categories:
        _name_categories(ax, fit, shown.x, [each.y for each in shown.series])
    return figure_of(ax)


def plot_true_curves(
    item: str,
    abilities: np.ndarray,
    curves: Sequence[tuple[str, np.ndarray]],
    top: int,
    ax: Axes | None,
) -> Figure:
    """`curves` holds a label and the expected points, out of `top`, for each group."""
    series = [
        Series(words.typeset(label), Look(PALETTE[i], i), curve)
        for i, (label, curve) in enumerate(curves)
    ]
    y_label = charts.expected_label(tuple(range(top + 1)), 0)
    return figure_of(
        _draw(
            Chart(f"{item}: true curves", "Ability", y_label, "", abilities, (0, top), series), ax
        )
    )


def plot_impact(record: Record, covariate: int, ax: Axes | None) -> Figure:
    """A shift is hard to see beside the whole test's points, so a figure of its own shows it apart, beneath."""
    totals = charts.whole_test_curves(record, covariate)
    if ax is not None:
        return figure_of(_draw(totals, ax))
    lower = _draw(charts.shifts(record, covariate)._replace(title=""), None, above=HEIGHT + 14)
    figure, (left, bottom, width, height) = figure_of(lower), lower.get_position().bounds
    upper = _draw(
        totals._replace(x_label=""),
        figure.add_axes((left, bottom + height * (1 + 24 / HEIGHT), width, height)),
    )
    if legend := upper.get_legend():
        legend.remove()
    figure.delaxes(lower)  # and added again, so that the whole test's are the figure's first axes
    figure.add_axes(lower)
    return figure


def _draw(shown: Chart, given: Axes | None, above: float = 0) -> Axes:
    labels, (low, high) = [each.label for each in shown.series], shown.y_range
    x_label = f"{shown.x_label}\n{shown.note}" if given is None and shown.note else shown.x_label
    ax, handles = chart(given, shown.title, x_label, shown.y_label, labels, above=above), []
    ax.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
    ax.locator_params(axis="y", integer=low == 0 and high > 2)
    for _, (colour, index), y, dots in shown.series:
        style = line_style(index, 4.5 * bool(dots), colour)
        handles.append(ax.plot(shown.x, y, markevery=[], **style)[0])
        if dots:
            x, mean, size = np.array(dots).T
            ax.scatter(
                x,
                mean,
                s=10 + 36 * size,
                color=colour,
                marker=style["marker"],
                alpha=0.6,
                linewidths=0,
            )
    add_legend(ax, handles, labels, below=given is None)
    return ax


def _name_categories(
    ax: Axes, fit: ItemFit, scores: np.ndarray, curves: Sequence[np.ndarray]
) -> None:
    """Each just above its highest curve, away from the chart's edges."""
    inner = slice(len(scores) // 20, -len(scores) // 20)
    for value, highest in zip(fit.values, np.max(curves, axis=0).T if curves else (), strict=False):
        peak = int(highest[inner].argmax())
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.8}
        y = min(highest[inner][peak] + 0.04, 1)
        ax.text(
            scores[inner][peak],
            y,
            str(value),
            ha="center",
            va="center",
            fontsize=8,
            color=INK,
            bbox=box,
        )
