"""The table of counts, and the cells to look at first."""

import numpy as np
import pandas as pd

from ift_torch.model.ets import LARGE_EFFECT

TOO_FEW = "too few"
OF_BINARY_ITEMS = ("C-", "B-", "A", "B+", "C+")
OF_ORDERED_ITEMS = ("CC-", "BB-", "AA", "BB+", "CC+")
CATEGORIES = (*OF_BINARY_ITEMS, *OF_ORDERED_ITEMS, TOO_FEW)


def contrast_keys(table: pd.DataFrame) -> list[str]:
    """The columns that name one contrast."""
    return [name for name in ("group", "variable", "focal", "reference") if name in table]


def counts(table: pd.DataFrame) -> pd.DataFrame:
    """The number of items in each category, with a row for each contrast and subscale."""
    keys = contrast_keys(table)
    if "subscale" in table:
        keys.append("subscale")
    is_in = pd.DataFrame({category: table["category"] == category for category in CATEGORIES})
    return is_in.groupby([table[key] for key in keys], sort=False).sum().reset_index()


def categories_in_use(table: pd.DataFrame) -> list[str]:
    """All five of a kind of item that the table has, so that a count of 0 is shown too."""
    present = set(table["category"])
    kinds = (OF_BINARY_ITEMS, OF_ORDERED_ITEMS, (TOO_FEW,))
    return [category for kind in kinds if present.intersection(kind) for category in kind]


def margins_of(table: pd.DataFrame, quantile: float | np.ndarray) -> np.ndarray:
    """How far this quantile of each `mh_delta` lies from its mean."""
    from scipy.special import stdtrit

    df = table["df"].to_numpy() if "df" in table else np.inf
    return stdtrit(df, quantile) * table["mh_std_error"].to_numpy()


def to_review(table: pd.DataFrame) -> pd.DataFrame:
    """The cells of large DIF and then of moderate DIF, the surest first.

    Within each, cells go by the size that their effect has at least, with 95% confidence. So a
    small group's noisy effect does not lead the list.
    """
    flagged = table[table["category"].str.endswith(("-", "+"))]
    at_least = flagged["mh_delta"].abs() - margins_of(flagged, 0.95)
    # An infinite effect has no standard error. It is ranked like one that is just surely large.
    at_least = at_least.fillna(LARGE_EFFECT)
    is_large = flagged["category"].str.startswith("C")
    return flagged.iloc[np.lexsort((-at_least.to_numpy(), ~is_large.to_numpy()))]
