"""From one row for each response pattern, with its count, to one row for each person."""

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import as_numbers
from ift_torch.data.frames import where
from ift_torch.errors import InputError

MOST_PERSONS = 50_000_000


def rows_of_persons(column: pd.Series) -> np.ndarray:
    """The position of each person's row.

    Each pattern comes once before any is repeated, so that an error names a row of the file.
    """
    counts = as_numbers(column, "The count")
    is_count = (counts >= 0) & (counts == np.round(counts))
    if not is_count.all():
        message = Message(
            f"The count in {where(column, int(is_count.argmin()))} is no whole number of persons. "
            "Correct it, or if the column holds sampling weights, give it to ",
            Remedy("weights", [column.name]),
            " instead.",
        )
        raise InputError(message)
    if counts.sum() > MOST_PERSONS:
        raise InputError(
            f"The counts add up to {counts.sum():,.0f} persons, which is past the limit of "
            f"{MOST_PERSONS:,}. Check that {column.name!r} counts the persons who were tested."
        )
    rows = np.flatnonzero(counts)
    return np.concatenate([rows, rows.repeat(counts[rows].astype(int) - 1)])
