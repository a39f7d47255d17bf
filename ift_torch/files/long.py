"""Long format, with one row per person and item, to one row per person."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data import facts
from ift_torch.data.cells import distinct_cells, response_value
from ift_torch.data.checks.repeats import is_named_like_an_occasion
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import fact, with_facts
from ift_torch.data.tables import as_table, refuse_if_unclear, where
from ift_torch.data.wording import points_by_label
from ift_torch.errors import InputError, unknown_name


class _Numbered(NamedTuple):
    """A column of the long table."""

    numbers: np.ndarray  # each row's position among the values, or -1 for a gap
    values: list[Any]  # in order of first appearance


def from_long(
    table: Any, person: str, item: str, response: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with one row per person and item into two with one row per person.

    Args:
        table: The long table. A row may be absent, or repeated with the same response.
        person: The name of the column that tells the person.
        item: That of the column that tells the item.
        response: That of the column with the responses.

    Returns:
        The responses, persons x items, and the persons' other columns. Both are indexed by the
        person, in order of first appearance. A column that varies within a person is left out.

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
    table = as_table(table, "the long table", "column")
    _check_names(table, [person, item, response])
    persons = _numbered_keys(table[person])
    items = _numbered_keys(table[item])
    answers = _numbered_answers(table[response])

    # Where rows clash, one of them is written last, and the others then differ from their cell.
    given = np.flatnonzero(answers.numbers >= 0)
    places = (persons.numbers[given], items.numbers[given])
    wide = np.full((len(persons.values), len(items.values)), -1, dtype=np.int32)
    wide[places] = answers.numbers[given]
    clashing = given[wide[places] != answers.numbers[given]]
    if len(clashing):
        raise _clash_error(table, int(clashing[0]), persons, items, answers)

    has_text = any(isinstance(answer, str) for answer in answers.values)
    # A gap has the number -1, which picks the NaN at the end.
    cells = np.array([*answers.values, np.nan], dtype=object if has_text else float)
    index = pd.Index(persons.values, name=person)
    responses = pd.DataFrame(cells[wide], index=index, columns=list(map(label_of, items.values)))
    _hand_on_codebook(table[response], responses)
    others = table.drop(columns=[person, item, response])
    return responses, _per_person(others, persons.numbers, index)


def _check_names(table: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if name not in table.columns:
            raise unknown_name("column", name, table.columns)
    if len(set(names)) < 3:
        raise InputError(
            "Long format needs three different columns: the person, the item and the response."
        )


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
    table: pd.DataFrame, row: int, persons: _Numbered, items: _Numbered, answers: _Numbered
) -> InputError:
    """The error for a row whose person has another answer to its item."""
    rows = pd.DataFrame(
        {"person": persons.numbers, "item": items.numbers, "answer": answers.numbers}
    )
    person, item, answer = rows.iloc[row]
    rows = rows[rows["answer"] >= 0]
    rivals = rows[(rows["person"] == person) & (rows["item"] == item) & (rows["answer"] != answer)]
    other_answer = rivals["answer"].iloc[-1]

    advice = Message("Keep one of them.")
    for name in filter(is_named_like_an_occasion, table.columns):
        with_occasion = rows.assign(occasion=table[name].array[rows.index])
        n_answers = with_occasion.groupby(["person", "item", "occasion"])["answer"].nunique()
        if n_answers.max() == 1:
            cause = f"{name!r} tells them apart: keep one, or screen each with "
            advice = Message(cause, Remedy("by", [name]), ".")
            break
    return InputError(
        Message(
            f"Person {label_of(persons.values[person])!r} has two different answers to item "
            f"{label_of(items.values[item])!r}: {label_of(answers.values[answer])} in "
            f"{where(table.iloc[:, 0], row)}, and {label_of(answers.values[other_answer])}. ",
            advice,
        )
    )


def _hand_on_codebook(column: pd.Series, responses: pd.DataFrame) -> None:
    """If the long column still holds a file's codes, their labels hold for every item."""
    if fact(column, facts.VALUE_CODES):
        return
    for kind in (facts.VALUE_LABELS, facts.MISSING_RANGES):
        if known := fact(column, kind):
            with_facts(responses, {kind: dict.fromkeys(responses.columns, known)})


def _per_person(others: pd.DataFrame, person_of_row: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The columns that are constant within each person. The table remembers which were not."""
    # Lists and the like describe no person, and cannot be compared.
    nested = [
        name
        for name, column in others.items()
        if column.dtype == object and not column.map(pd.api.types.is_scalar).all()
    ]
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
