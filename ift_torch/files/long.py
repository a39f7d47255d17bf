"""Long format, with one row per person and item, to one row per person."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.argument_types import (
    Table,
)
from ift_torch.data import facts
from ift_torch.data.checks.repeats import is_named_like_an_occasion
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import fact, with_facts
from ift_torch.data.frames import as_table, refuse_if_unclear, where
from ift_torch.data.response_values import distinct_cells, response_value
from ift_torch.data.wording import points_by_label
from ift_torch.errors import InputError, listing, unknown_name


class _Numbered(NamedTuple):
    """A column of the long table."""

    numbers: np.ndarray  # each row's position among the values, or -1 for a gap
    values: list[Any]  # in order of first appearance


def from_long(
    table: Table, person: str | Sequence[str], item: str, response: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with one row per person and item into two with one row per person.

    Args:
        table: The long table. A row may be absent, or repeated with the same response.
        person: The name of the column that tells the person. Give several, such as
            ["country", "id"], if IDs start again in each country, or if each wave or rater is to
            have its own row.
        item: That of the column that tells the item.
        response: That of the column with the responses.

    Returns:
        The responses, persons x items, and the persons' other columns. Both are indexed by the
        person, in order of first appearance. A column that varies within a person is left out.
        If several columns tell the person, they are among the persons' columns too.

    Raises:
        InputError: If a person has two different responses to one item.

    Examples:
        >>> long = {"id": [7, 7, 8], "task": ["a", "b", "a"], "points": [1, 0, 1], "age": [9, 9, 6]}
        >>> responses, persons = ift.from_long(long, "id", "task", "points")
        >>> responses.to_dict("list")
        {'a': [1.0, 1.0], 'b': [0.0, nan]}
        >>> persons["age"].to_dict()
        {7: 9, 8: 6}
    """
    rows = as_table(table, "the long table", "column")
    keys: list[Any] = list(person) if isinstance(person, list | tuple) else [person]
    _check_names(rows, [*keys, item, response])
    persons, index = _numbered_persons(rows, keys)
    items = _numbered_keys(rows[item])
    answers = _numbered_answers(rows[response])

    # Where rows clash, one of them is written last, and the others then differ from their cell.
    given = np.flatnonzero(answers.numbers >= 0)
    places = (persons.numbers[given], items.numbers[given])
    wide = np.full((len(persons.values), len(items.values)), -1, dtype=np.int32)
    wide[places] = answers.numbers[given]
    clashing = given[wide[places] != answers.numbers[given]]
    if len(clashing):
        names = [*keys, item, response]
        raise _clash_error(rows, names, int(clashing[0]), persons, items, answers)

    has_text = any(isinstance(answer, str) for answer in answers.values)
    # A gap has the number -1, which picks the NaN at the end.
    cells = np.array([*answers.values, np.nan], dtype=object if has_text else float)
    responses = pd.DataFrame(cells[wide], index=index, columns=list(map(label_of, items.values)))
    _hand_on_codebook(rows[response], responses)
    others = rows.drop(columns=[item, response] if len(keys) > 1 else [*keys, item, response])
    return responses, _per_person(others, persons.numbers, index)


def _check_names(table: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if name not in table.columns:
            raise unknown_name("column", name, table.columns)
    if len(set(names)) < max(len(names), 3):
        raise InputError(
            "Long format needs three different columns: the person, the item and the response."
        )


def telling_apart(
    table: pd.DataFrame, keys: Sequence[str], item: str, candidates: Iterable[str]
) -> list[str]:
    """The columns by which the rows differ that have the same keys and item. Empty if none do.

    One such column is preferred to several, and one with few values to one with many.
    """
    if not table.duplicated([*keys, item]).any():
        return []
    person = _numbered_rows(table, keys)
    n_values = {}
    for name in candidates:
        if name not in (*keys, item) and _is_plain(table[name]):
            n_rows_each = len(table) / (_numbered_rows(table, [*keys, name]).max() + 1)
            varies = table[name].groupby(person).nunique().max() > 1
            # A time stamp tells any rows apart, but leaves each "person" a single response.
            if varies and n_rows_each >= 2:
                n_values[name] = table[name].nunique()
    varying = sorted(n_values, key=n_values.__getitem__)
    for names in (*([name] for name in varying), varying):
        if not table.duplicated([*keys, *names, item]).any():
            return names
    return []


def _is_plain(column: pd.Series) -> bool:
    """Lists and the like describe no person, and cannot be compared."""
    return column.dtype != object or bool(column.map(pd.api.types.is_scalar).all())


def _numbered_rows(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """A number for each combination of these columns' values, in order of first appearance."""
    numbers = np.zeros(len(table), dtype=np.int64)
    for name in names:
        codes, distinct = pd.factorize(table[name], use_na_sentinel=False)
        numbers, _ = pd.factorize(numbers * len(distinct) + codes)
    return numbers


def _numbered_persons(table: pd.DataFrame, keys: list[str]) -> tuple[_Numbered, pd.Index]:
    """The persons, and the index of a table that has a row for each."""
    # The last key is the ID itself. Those before it may be missing, as any covariate may.
    ids = _numbered_keys(table[keys[-1]])
    if len(keys) == 1:
        return ids, pd.Index(ids.values, name=keys[0])
    numbers = _numbered_rows(table, keys)
    _, first_rows = np.unique(numbers, return_index=True)
    index = pd.MultiIndex.from_frame(table[keys].iloc[first_rows])
    return _Numbered(numbers, [" / ".join(map(label_of, key)) for key in index]), index


def _numbered_keys(column: pd.Series) -> _Numbered:
    numbers, distinct = pd.factorize(column)
    if (numbers < 0).any():
        raise InputError(
            f"Column {column.name!r} is empty in {where(column, int(numbers.argmin()))}. "
            "Every row needs its person and its item."
        )
    return _Numbered(numbers, list(distinct))


def _numbered_answers(column: pd.Series) -> _Numbered:
    """Cells that say the same, such as "1" and "1.0", get one number."""
    refuse_if_unclear(column)
    positions, cells = distinct_cells(column)
    # Words that give credit stay words, since their points depend on each item's other words.
    gives_credit = points_by_label(cell for cell in cells if isinstance(cell, str)) is not None
    if not gives_credit:
        code_of = fact(column, facts.VALUE_CODES) or {}
        cells = [code_of.get(cell, cell) for cell in cells]
    values = np.array([*map(response_value, cells), np.nan], dtype=object)
    numbers, answers = pd.factorize(values)
    return _Numbered(numbers[positions], list(answers))


def _clash_error(
    table: pd.DataFrame,
    names: list[str],
    row: int,
    persons: _Numbered,
    items: _Numbered,
    answers: _Numbered,
) -> InputError:
    """The error for a row whose person has another answer to its item.

    The `names` are those of the columns for the person, the item and the response.
    """
    rows = pd.DataFrame(
        {"person": persons.numbers, "item": items.numbers, "answer": answers.numbers}
    )
    person, item, answer = rows.iloc[row]
    rows = rows[rows["answer"] >= 0]
    rivals = rows[(rows["person"] == person) & (rows["item"] == item) & (rows["answer"] != answer)]
    other_answer = rivals["answer"].iloc[-1]

    # Rows that merely repeat an answer are harmless, and need not be told apart.
    answered = table.iloc[rows.index]
    advice = _advice_on_clash(answered[~answered.astype(str).duplicated()], names)
    return InputError(
        Message(
            f"Person {label_of(persons.values[person])!r} has two different answers to item "
            f"{label_of(items.values[item])!r}: {label_of(answers.values[answer])} in "
            f"{where(table.iloc[:, 0], row)}, and {label_of(answers.values[other_answer])}. ",
            advice,
        )
    )


def _advice_on_clash(table: pd.DataFrame, names: list[str]) -> Message:
    *keys, item, _ = names
    others = [name for name in table.columns if name not in names]
    occasions = list(filter(is_named_like_an_occasion, others))
    apart = telling_apart(table, keys, item, occasions) or telling_apart(table, keys, item, others)
    if not apart:
        return Message(
            "If that is one person, keep one of the answers. If the IDs start again in each school "
            "or country, name that column before the person's in ",
            Remedy("long"),
            ".",
        )
    advice = Message(
        f"{listing(map(repr, apart))} tells them apart. To give each its own row, use ",
        Remedy("long", [*apart, *names]),
        ".",
    )
    if apart[0] in occasions and len(apart) == 1:
        return Message(advice, " Or screen each by itself with ", Remedy("by", apart), ".")
    return advice


def _hand_on_codebook(column: pd.Series, responses: pd.DataFrame) -> None:
    """If the long column still holds a file's codes, their labels hold for every item."""
    if fact(column, facts.VALUE_CODES):
        return
    for kind in (facts.VALUE_LABELS, facts.MISSING_RANGES):
        if known := fact(column, kind):
            with_facts(responses, {kind: dict.fromkeys(responses.columns, known)})


def _per_person(others: pd.DataFrame, person_of_row: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The columns that are constant within each person. The table remembers which were not."""
    nested = [name for name, column in others.items() if not _is_plain(column)]
    by_person = others.drop(columns=nested).groupby(person_of_row)
    varying = {
        name: label_of(index[n_values.argmax()])
        for name, n_values in by_person.nunique().items()
        if n_values.max() > 1
    }
    persons = by_person.first().drop(columns=list(varying))
    persons = persons.reindex(range(len(index))).set_axis(index)
    persons.attrs = others.attrs
    return with_facts(persons, {facts.VARYING: varying})
