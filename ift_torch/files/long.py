"""Long format, with one row per person and item, to one row per person."""

from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.checks.repeats import is_named_like_an_occasion
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import (
    MISSING_RANGES,
    VALUE_CODES,
    VALUE_LABELS,
    VARYING,
    fact,
    with_facts,
)
from ift_torch.data.responses import distinct_cells, response_value
from ift_torch.data.tables import as_table, refuse_if_unclear, where
from ift_torch.data.wording import points_by_label
from ift_torch.errors import InputError, option, unknown_name


def from_long(
    table: Any, person: str, item: str, response: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with one row per person and item into two with one row per person.

    Returns the responses, persons x items, and the persons' other columns. Both are indexed by the person,
    in order of first appearance. A column that varies within a person is left out.
    """
    table = as_table(table, "the long table", "column")
    for name in (person, item, response):
        if name not in table.columns:
            raise unknown_name("column", name, table.columns)
    if len({person, item, response}) < 3:
        raise InputError(
            "Long format needs three different columns: the person, the item and the response."
        )
    (rows, persons), (columns, items) = _keys(table[person]), _keys(table[item])
    refuse_if_unclear(table[response])
    positions, given_cells = distinct_cells(table[response])
    labelled = fact(table[response], VALUE_CODES) or {}
    # Words that give credit stay words, since their points depend on each item's other words.
    is_scored = points_by_label(cell for cell in given_cells if isinstance(cell, str)) is not None
    values = [
        *(response_value(cell if is_scored else labelled.get(cell, cell)) for cell in given_cells),
        np.nan,
    ]
    codes, answers = pd.factorize(np.array(values, dtype=object))
    answer = codes[positions]
    given = np.flatnonzero(answer >= 0)
    wide = np.full((len(persons), len(items)), -1, dtype=np.int32)
    wide[rows[given], columns[given]] = answer[given]
    for row in given[wide[rows[given], columns[given]] != answer[given]][:1]:
        one, other = (
            label_of(answers[code]) for code in (answer[row], wide[rows[row], columns[row]])
        )
        keys = pd.DataFrame({"person": rows, "item": columns, "answer": answer})[answer >= 0]
        telling = [
            name
            for name in table.columns
            if is_named_like_an_occasion(name)
            and keys.assign(when=table[name].array[answer >= 0])
            .groupby(["person", "item", "when"])["answer"]
            .nunique()
            .max()
            == 1
        ]
        remedy = (
            f"{telling[0]!r} tells them apart: keep one, or screen each with {option('--by', telling[:1])}."
            if telling
            else "Keep one of them."
        )
        raise InputError(
            f"Person {label_of(persons[rows[row]])!r} has two different answers to item "
            f"{label_of(items[columns[row]])!r}: {one} in {where(table[person], row)}, and {other}. {remedy}"
        )
    cells = np.array(
        [*answers, np.nan],
        dtype=object if any(isinstance(each, str) for each in answers) else float,
    )
    index = pd.Index(persons, name=person)
    responses = pd.DataFrame(cells[wide], index=index, columns=[label_of(name) for name in items])
    for key in () if labelled else (VALUE_LABELS, MISSING_RANGES):
        if known := fact(table[response], key):
            with_facts(responses, {key: dict.fromkeys(responses.columns, known)})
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
    # Lists and the like describe no person, and cannot be compared.
    nested = [
        name
        for name, column in others.items()
        if column.dtype == object and not column.map(pd.api.types.is_scalar).all()
    ]
    groups = others.drop(columns=nested).groupby(rows)
    spread = groups.nunique()
    varying = {
        name: label_of(index[counts.argmax()])
        for name, counts in spread.items()
        if counts.max() > 1
    }
    persons = groups.first().drop(columns=list(varying)).reindex(range(len(index))).set_axis(index)
    persons.attrs = others.attrs
    return with_facts(persons, {VARYING: varying})
