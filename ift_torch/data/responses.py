"""Responses as people code them, to 0, 1 and a mark for the gaps."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.tables import where
from ift_torch.errors import InputError

GAP = -1
INVALID = -2
MISSING_WORDS = frozenset({"", "na", "nan", ".", "n/a", "#n/a", "<na>"})
WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}
VALUE_CODES = "ift_value_codes"
"""The key in `DataFrame.attrs` under which a labelled column keeps the code of each label."""
ROWS_PER_BLOCK = 4096


def response_value(value: Any) -> float | str:
    """A cell as a number, NaN if it is missing, or else its trimmed text."""
    text = str(value).strip()
    if value is None or text.casefold() in MISSING_WORDS:
        return np.nan
    try:
        return float(WORDS.get(text.casefold(), text.replace(",", ".").replace("_", " ")))
    except ValueError:
        return text


def distinct_responses(column: pd.Series) -> tuple[np.ndarray, list[float | str]]:
    """Each row's position among the column's distinct values, and those values. NaN comes last."""
    try:
        positions, distinct = pd.factorize(column)
    except TypeError:
        positions, distinct = pd.factorize(column.map(str))
    labelled = column.attrs.get(VALUE_CODES, {}).get(column.name, {})
    return positions, [response_value(labelled.get(value, value)) for value in distinct] + [np.nan]


def without_codes(column: pd.Series, codes: Collection[object]) -> pd.Series:
    """The column with the given codes, and all that means missing anyway, made missing."""
    unwanted = {response_value(code) for code in codes}
    positions, values = distinct_responses(column)
    return column.mask(np.array([pd.isna(value) or value in unwanted for value in values])[positions])


def code_responses(table: pd.DataFrame) -> np.ndarray:
    """Items x persons, as int8: 0, 1 or `GAP`."""
    coded = np.empty(table.shape[::-1], dtype=np.int8)
    dtypes = set(table.dtypes)
    if len(dtypes) == 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        # In blocks of rows, which stay in the cache whichever way the table lies in memory.
        for start in range(0, len(table), ROWS_PER_BLOCK):
            rows = slice(start, start + ROWS_PER_BLOCK)
            coded[:, rows] = _code_numbers(table.iloc[rows].to_numpy()).T
    else:
        for j, (_, column) in enumerate(table.items()):
            positions, values = distinct_responses(column)
            numbers = np.array([np.inf if isinstance(value, str) else value for value in values])
            coded[j] = _code_numbers(numbers)[positions]
    if coded.size and coded.min() == INVALID:
        item = int((coded.min(axis=1) == INVALID).argmax())
        raise _refusal(table.iloc[:, item], int(coded[item].argmin()))
    return coded


def _code_numbers(numbers: np.ndarray) -> np.ndarray:
    right = numbers == 1
    coded = right.astype(np.int8)
    other = ~right & (numbers != 0)
    if other.any():
        coded[other] = np.where(np.isnan(numbers[other]), GAP, INVALID)
    return coded


def _refusal(column: pd.Series, position: int) -> InputError:
    positions, values = distinct_responses(column)
    value = values[positions[position]]
    seen = {each for each in values if not pd.isna(each)}
    shown = repr(value) if isinstance(value, str) else f"{value:.15g}"
    found = f"Item {column.name!r} has the value {shown} in {where(column, position)}"
    if seen in ({1, 2}, {2}):
        return InputError(
            f"{found}, and no 0: it seems to be coded 1/2. Recode it to 0 for wrong and 1 for right "
            "(subtract 1 if 2 means right)."
        )
    if value == 2 and seen <= {0, 1, 2}:
        return InputError(
            f"{found}: it seems to be scored 0/1/2, for partial credit, and only 0/1 items can be analysed. "
            "Dichotomise it (full credit against the rest, say) or leave it out. "
            "If 2 means missing, use --missing-codes 2."
        )
    if isinstance(value, float) and np.isinf(value):
        return InputError(f"{found}, which is infinite. Responses must be 0, 1 or missing: correct the cell.")
    return InputError(
        f"{found}, but responses must be 0 or 1. If it means missing, use --missing-codes {shown} "
        "(in Python, replace it with NaN). Otherwise correct the cell or leave the column out."
    )
