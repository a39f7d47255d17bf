"""Long format, with one row per person and item, to one row per person."""

from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.responses import VALUE_CODES, distinct_responses
from ift_torch.data.tables import as_table, where
from ift_torch.errors import InputError, unknown_name

VARYING = "ift_varying"
"""The key in `DataFrame.attrs` for the columns that were left out, each with a person in whom it varies."""


def from_long(table: Any, person: str, item: str, response: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with one row per person and item into two with one row per person.

    Returns the responses, persons x items, and the persons' other columns. Both are indexed by the person,
    in order of first appearance. A column that varies within a person is left out.
    """
    table = as_table(table, "the long table", "column")
    for name in (person, item, response):
        if name not in table.columns:
            raise unknown_name("column", name, table.columns)
    if len({person, item, response}) < 3:
        raise InputError("Long format needs three different columns: the person, the item and the response.")
    (rows, persons), (columns, items) = _keys(table[person]), _keys(table[item])
    positions, values = distinct_responses(table[response])
    codes, answers = pd.factorize(np.array(values, dtype=object))
    answer = codes[positions]
    given = np.flatnonzero(answer >= 0)
    wide = np.full((len(persons), len(items)), -1, dtype=np.int32)
    wide[rows[given], columns[given]] = answer[given]
    for row in given[wide[rows[given], columns[given]] != answer[given]][:1]:
        one, other = (label_of(answers[code]) for code in (answer[row], wide[rows[row], columns[row]]))
        raise InputError(
            f"Person {label_of(persons[rows[row]])!r} has two different answers to item "
            f"{label_of(items[columns[row]])!r}: {one} in {where(table[person], row)}, and {other}. Keep one of them."
        )
    cells = np.array([*answers, np.nan], dtype=object if any(isinstance(each, str) for each in answers) else float)
    index = pd.Index(persons, name=person)
    responses = pd.DataFrame(cells[wide], index=index, columns=[label_of(name) for name in items])
    return responses, _per_person(table.drop(columns=[person, item, response]), rows, index)


def _keys(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    codes, distinct = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"Column {column.name!r} is empty in {where(column, int(codes.argmin()))}. "
            "Every row needs its person and its item."
        )
    return codes, list(distinct)


def _per_person(others: pd.DataFrame, rows: np.ndarray, index: pd.Index) -> pd.DataFrame:
    groups = others.groupby(rows)
    spread = groups.nunique()
    varying = {name: label_of(index[counts.argmax()]) for name, counts in spread.items() if counts.max() > 1}
    persons = groups.first().drop(columns=list(varying)).reindex(range(len(index))).set_axis(index)
    persons.attrs = {key: value for key, value in others.attrs.items() if key != VALUE_CODES} | {VARYING: varying}
    return persons
