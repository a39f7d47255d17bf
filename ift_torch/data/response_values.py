"""What a response's cell says: a number, a text, or that it is missing."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.facts import VALUE_CODES, VALUE_LABELS, fact
from ift_torch.data.wording import (
    MISSING_WORDS,
    means_missing,
    points_by_label,
    points_by_order,
    points_out_of,
)

WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}


def response_value(value: Any) -> float | str:
    """A cell as a number, NaN if it is missing, or else its trimmed text."""
    text = str(value).strip()
    if value is None or text.casefold() in MISSING_WORDS:
        return np.nan
    if text.casefold() in WORDS:
        return float(WORDS[text.casefold()])
    try:
        # Python would read "1_2" as 12, which a space in place of the underscore prevents.
        return float(text.replace(",", ".").replace("_", " "))
    except ValueError:
        points = points_out_of(text)
        return text if points is None else points


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the column's distinct cells (-1 if empty), and those cells."""
    try:
        positions, distinct = pd.factorize(column)
    except TypeError:
        # Cells such as lists cannot be hashed. As text they can be named in an error.
        positions, distinct = pd.factorize(column.map(str))
    return positions, list(distinct)


def points_of_words(column: pd.Series, texts: Iterable[str]) -> dict[str, float] | None:
    """The points that a column's labels and its other `texts` give, or None if they give none.

    Words of credit come first. Failing those, an ordered category without codes counts by rank.
    """
    labels = fact(column, VALUE_LABELS) or {}
    by_credit = points_by_label({*texts, *labels.values()})
    if by_credit is not None:
        return by_credit
    if not getattr(column.dtype, "ordered", False) or fact(column, VALUE_CODES):
        return None
    categories = tuple(str(category).strip() for category in column.cat.categories)
    by_rank = points_by_order(categories)
    answers = [category for category in categories if not math.isnan(by_rank[category])]
    are_words = any(isinstance(response_value(answer), str) for answer in answers)
    return by_rank if are_words else None


def distinct_responses(column: pd.Series) -> tuple[np.ndarray, list[float | str]]:
    """Each row's position among the column's distinct values, and those values.

    Words that give credit count as their points, and other labels as their codes. The last value
    is NaN, so that an empty cell's position of -1 finds it.
    """
    positions, cells = distinct_cells(column)
    texts = [cell for cell in cells if isinstance(cell, str)]
    codes = fact(column, VALUE_CODES) or {}
    points = points_of_words(column, texts) if texts else None
    if points is None:
        points = {text: np.nan for text in texts if means_missing(text)}
    values: list[float | str] = []
    for cell in cells:
        if isinstance(cell, str) and cell in points:
            values.append(points[cell])
        else:
            values.append(response_value(codes.get(cell, cell)))
    return positions, [*values, np.nan]


def first_row_with(column: pd.Series, wanted: float | str) -> int:
    positions, values = distinct_responses(column)
    is_wanted = np.array([value == wanted for value in values])
    return int(is_wanted[positions].argmax())
