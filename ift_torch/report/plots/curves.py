"""Line charts: an item's fitted curves, a simulation's true ones, and the whole test's."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import ItemFit, Record
from ift_torch.report.figures import charts, colours
from ift_torch.report.figures.charts import Chart, Series
from ift_torch.report.figures.colours import INK, Look
from ift_torch.report.plots.axes import HEIGHT, add_legend, chart, line_style
from ift_torch.report.plots.canvas import figure_of, new_figure
from ift_torch.report.text.formats import typeset

MOST_PANELS_IN_A_ROW = 3


def plot_curves(record: Record, item: int, ax: Axes | None, *, categories: bool = False) -> Figure:
    shown = charts.curves(record, item)
    if categories:
        shown = _by_category(record, item, shown)
    ax = _draw(shown, ax)
    ax.locator_params(axis="x", integer=record.scoring_of(item).source != "outside")
    if categories and shown.series:
        _name_categories(ax, record.items[item], shown)
    return figure_of(ax)


def plot_true_curves(
    item: str,
    abilities: np.ndarray,
    curves: Sequence[tuple[str, np.ndarray]],
    looks: Sequence[Look],
    most_points: int,
    ax: Axes | None,
) -> Figure:
    """`curves` holds each group's label and expected points."""
    series = [
        Series(typeset(label), look, expected)
        for (label, expected), look in zip(curves, looks, strict=True)
    ]
    shown = Chart(
        title=f"{item}: true curves",
        x_label="Ability",
        y_label=charts.expected_label(tuple(range(most_points + 1)), lowest=0),
        note="",
        x=abilities,
        y_range=(0, most_points),
        series=sorted(series, key=lambda line: line.look.style),
    )
    return figure_of(_draw(shown, ax))


def plot_impact(parts: Sequence[Record], covariate: int, ax: Axes | None) -> Figure:
    """The expected points of each part's whole test. `ax` takes those of a single part.

    A shift is hard to see beside all those points, so a new figure also shows it apart, beneath.
    """
    if len(parts) > 1:
        return _impact_panels(parts, covariate)
    totals = charts.whole_test_curves(parts[0], covariate)
    if ax is not None:
        return figure_of(_draw(totals, ax))

    shifts = charts.shifts(parts[0], covariate)
    lower = _draw(shifts._replace(title=""), None, above=HEIGHT + 28)
    figure = figure_of(lower)
    left, bottom, width, height = lower.get_position().bounds
    upper = figure.add_axes((left, bottom + height * (1 + 24 / HEIGHT), width, height))
    _draw(totals._replace(x_label=""), upper, with_legend=False)
    # Added again, so that the whole test's are the first of the figure's axes.
    figure.delaxes(lower)
    figure.add_axes(lower)
    return figure


def _impact_panels(parts: Sequence[Record], covariate: int) -> Figure:
    """For each subscale, its expected points above its shifts."""
    n_columns = min(len(parts), MOST_PANELS_IN_A_ROW)
    n_rows = math.ceil(len(parts) / n_columns)
    figure = new_figure(4.3 * n_columns, 6 * n_rows, dpi=110, layout="constrained")
    grid = figure.add_gridspec(2 * n_rows, n_columns)
    for index, part in enumerate(parts):
        row, column = divmod(index, n_columns)
        totals = charts.whole_test_curves(part, covariate)._replace(x_label="")
        shifts = charts.shifts(part, covariate)._replace(title="")
        _draw(totals, figure.add_subplot(grid[2 * row, column]))
        _draw(shifts, figure.add_subplot(grid[2 * row + 1, column]), with_legend=False)
    return figure


def _by_category(record: Record, item: int, expected: Chart) -> Chart:
    """The chart of the expected points, with each category's probability in their place."""
    fit = record.items[item]
    series = []
    for line, group in zip(expected.series, colours.of_subgroups(record, item), strict=False):
        probabilities = record.probabilities(item, fit.line(group), expected.x)
        series.append(line._replace(y=probabilities, dots=()))
    return expected._replace(
        y_label="Probability of each category",
        note="Numbers name the categories.",
        y_range=(0, 1),
        series=series,
    )


def _draw(shown: Chart, given: Axes | None, above: float = 0, *, with_legend: bool = True) -> Axes:
    labels = [line.label for line in shown.series]
    x_label = shown.x_label
    if given is None and shown.note:
        x_label += f"\n{shown.note}"
    ax = chart(given, shown.title, x_label, shown.y_label, labels, above=above)

    low, high = shown.y_range
    margin = 0.04 * (high - low)
    ax.set_ylim(low - margin, high + margin)
    ax.locator_params(axis="y", integer=low == 0 and high > 2)
    handles = []
    for line in shown.series:
        # The line carries a marker only so that the legend shows the one of its dots.
        style = line_style(line.look.style, 4.5 if line.dots else 0, line.look.colour)
        handles.append(ax.plot(shown.x, line.y, markevery=[], **style)[0])
        if line.dots:
            scores, means, sizes = np.array(line.dots).T
            look = {"color": style["color"], "marker": style["marker"]}
            ax.scatter(scores, means, s=10 + 36 * sizes, alpha=0.6, linewidths=0, **look)
    if with_legend:
        add_legend(ax, handles, labels, below=given is None)
    return ax


def _name_categories(ax: Axes, fit: ItemFit, shown: Chart) -> None:
    """Write each category just above its highest curve, away from the chart's edges."""
    n_edge = len(shown.x) // 20
    scores = shown.x[n_edge:-n_edge]
    highest = np.max([line.y for line in shown.series], axis=0)[n_edge:-n_edge]
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.8}
    for value, curve in zip(fit.values, highest.T, strict=True):
        x = scores[curve.argmax()]
        y = min(curve.max() + 0.04, 1)
        ax.text(x, y, str(value), ha="center", va="center", fontsize=8, color=INK, bbox=box)
