"""The table of the logistic tests, for a terminal."""

from collections.abc import Mapping

import pandas as pd

from ift_torch.errors import counted, listing

TESTS = ["p_uniform", "p_any", "p_nonuniform"]
EXPLANATION = """\
p_uniform tests the covariate, p_nonuniform its product with the score, and p_any both together.
r2 is the gain in McFadden's R squared. beta_change is the share by which the covariate changes the
coefficient of the score. An item is flagged if any of its three tests is significant."""


def logistic_text(table: pd.DataFrame, alpha: float, titles: Mapping[str, str]) -> str:
    """The flagged items, and then every row. `titles` holds what to call some covariates."""
    lines = [f"Logistic regression tests, at alpha = {alpha:g}", ""]
    if "variable" not in table:
        return "\n".join(
            [*lines, _flagged(table["item"][table["dif"]], "Flagged"), "", _rows(table)]
        )
    for variable, rows in table.groupby("variable", sort=False):
        is_flagged = (rows[TESTS] <= alpha).any(axis=1)
        lines.append(
            _flagged(rows["item"][is_flagged], f"Flagged for {titles.get(variable, variable)}")
        )
    return "\n".join([*lines, "", _rows(table), "", EXPLANATION])


def _flagged(items: pd.Series, heading: str) -> str:
    if items.empty:
        return f"{heading}: no item."
    return f"{heading}: {counted(len(items), 'item')} ({listing(items, 30)})."


def _rows(table: pd.DataFrame) -> str:
    formats = {name: _p_value for name in table.columns if name.startswith("p_")}
    text: str = table.to_string(index=False, formatters=formats, float_format="%.4f", na_rep="")
    return text


def _p_value(p_value: float) -> str:
    return "<0.0001" if p_value < 0.0001 else f"{p_value:.4f}"
