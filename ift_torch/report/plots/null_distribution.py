"""The statistics of a permutation test's draws, beside the observed one."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.report.figures.colours import INK, PALETTE
from ift_torch.report.plots.axes import add_legend, chart
from ift_torch.report.plots.canvas import figure_of

MOST_BARS = 60


def plot_null_distribution(
    draws: np.ndarray, observed: float, p_value: float, title: str, given: Axes | None
) -> Figure:
    """A histogram of the `draws`, less any whose fit failed, and a line at the observed value."""
    labels = [f"{len(draws):,} draws", f"observed: {observed:.1f} (p = {p_value:.2g})"]
    ax = chart(given, title, "Largest likelihood-ratio statistic", "Draws", labels)
    fitted = draws[np.isfinite(draws)]
    n_bars = min(MOST_BARS, math.ceil(math.sqrt(len(draws))))
    highest = float(fitted.max(initial=0)) or 1.0
    heights, edges = np.histogram(fitted, n_bars, range=(0, highest))
    histogram = ax.stairs(heights, edges, fill=True, color=PALETTE[0])
    line = ax.axvline(observed, color=INK, linewidth=1.5)
    ax.set_xlim(0, 1.05 * max(highest, observed))
    add_legend(ax, [histogram, line], labels, below=given is None)
    return figure_of(ax)
