"""Contrasts as a heat map of items by levels, or one contrast as items with intervals."""

from typing import TYPE_CHECKING, Literal

import pandas as pd

from ift_torch.errors import InputError, unknown_name
from ift_torch.options import check_choice
from ift_torch.report.contrasts.colours import MEASURES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEEDED_COLUMNS = ("item", "variable", "focal", "reference", "mh_std_error", "category")

Measure = Literal["mh_delta", "smd", "smd_sd", "rmsd", "rmsd_pooled", "md_pooled"]


def plot_contrasts(
    table: pd.DataFrame, variable: str | int, value: Measure = "mh_delta", ax: "Axes | None" = None
) -> "Figure":
    """Draw the contrasts of one covariate.

    Several focal levels give a heat map of items by levels, in which a dot marks large DIF. A
    single one gives the items in the order of their values, with 95% intervals for `mh_delta`.

    Args:
        table: What `contrasts` returned, or some of its rows.
        variable: The covariate's name.
        value: The column to show: "mh_delta", "smd", "smd_sd", "rmsd", "rmsd_pooled" or
            "md_pooled".
        ax: The axes to draw on. By default, those of a new figure of a fitting size.

    Returns:
        The Matplotlib figure.

    Raises:
        InputError: If the table has no such covariate or column.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("ordinal", n_persons=1200, strength=2.0)
        >>> table = ift.contrasts(data.responses, data.covariates)
        >>> figure = ift.plot_contrasts(table, "x")
    """
    from ift_torch.report.plots.contrast_charts import plot_heat_map, plot_intervals

    check_choice("value", value, tuple(MEASURES))
    if not isinstance(table, pd.DataFrame) or not {*NEEDED_COLUMNS, value} <= set(table.columns):
        raise InputError("table must be what ift.contrasts returns, with its columns.")
    rows = table[table["variable"].astype(str) == str(variable)]
    if rows.empty:
        raise unknown_name("covariate", variable, table["variable"].unique())

    levels = rows["focal"].astype(str)
    if "group" in rows:
        levels = rows["group"].astype(str) + ": " + levels
    rows = rows.assign(level=levels, value=rows[value])
    if rows.duplicated(["item", "level"]).any():
        raise InputError(
            f"The table has several rows for one item and level of {variable!r}. Plot the rows of "
            "one run, or tell the runs apart in a column named 'group'."
        )
    reference = " or ".join(map(str, rows["reference"].unique()))
    against = "the rest" if reference == "rest" else reference
    if levels.nunique() > 1:
        return plot_heat_map(rows, f"{variable}: each level against {against}", value, ax)
    return plot_intervals(rows, f"{variable}: {levels.iloc[0]} against {against}", value, ax)
