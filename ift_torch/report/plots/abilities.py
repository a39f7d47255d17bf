"""Each person's change in ability against their ability, by the levels of one covariate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ift_torch.data.covariates import Measured
from ift_torch.model.levels import levels_of
from ift_torch.model.record import Record
from ift_torch.report.figures.colours import MUTED, RULE
from ift_torch.report.plots.axes import add_legend, chart, line_style
from ift_torch.report.plots.canvas import figure_of
from ift_torch.report.text import who
from ift_torch.report.text.formats import typeset

MOST_LEVELS = 8  # with a colour each; the smaller ones share grey
MOST_DOTS = 20_000
SMALLEST_REACH = 0.05


def plot_abilities(
    record: Record, table: pd.DataFrame, covariate: int, measured: Measured, ax: Axes | None
) -> Figure:
    """`table` has the persons' abilities, and `measured` their values of the covariate."""
    abilities = table["ability"].to_numpy()
    changes = table["adjusted"].to_numpy() - abilities
    groups = _groups(record, covariate, measured, has_ability=~np.isnan(abilities))
    labels = [
        f"{label} (n = {len(persons):,}): {changes[persons].mean():+z.3f} on average"
        for label, _, persons in groups
    ]
    is_new = ax is None
    title = f"Allowing for the flagged items, by {who.name_of(record.covariates, covariate)}"
    ax = chart(ax, title, "Ability as scored", "Change in ability", labels, left=58)
    ax.axhline(0, color=MUTED, linewidth=0.8)

    # More dots would only hide each other, and make the file large.
    every = 1 + len(table) // MOST_DOTS
    handles = []
    for style, (_, colour, persons) in enumerate(groups):
        look = line_style(style, markersize=2.6, colour=colour)
        look["linestyle"] = "none"
        shown = persons[::every]
        ax.plot(abilities[shown], changes[shown], alpha=0.55, markeredgewidth=0, **look)
        look["markersize"] = 5
        handles.append(Line2D([], [], **look))
    reach = 1.08 * np.nanmax(np.abs(changes), initial=SMALLEST_REACH)
    ax.set_ylim(-reach, reach)
    add_legend(ax, handles, labels, below=is_new)
    return figure_of(ax)


def _groups(
    record: Record, covariate: int, measured: Measured, has_ability: np.ndarray
) -> list[tuple[str, str, np.ndarray]]:
    """Each level's label, its colour or "" for the next one, and the positions of its persons."""
    levels, of_person = levels_of(measured)
    sizes = np.bincount(of_person[has_ability], minlength=len(levels))
    largest = np.argsort(-sizes, kind="stable")[:MOST_LEVELS]
    groups = []
    for level in sorted(largest[sizes[largest] > 0]):
        label = typeset(who.at_level(record.covariates, covariate, levels[level]).by_itself)
        groups.append((label, "", np.flatnonzero(has_ability & (of_person == level))))
    others = np.flatnonzero(has_ability & ~np.isin(of_person, largest))
    return [*groups, ("all others", RULE, others)] if len(others) else groups
