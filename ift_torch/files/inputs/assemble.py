"""From the table that was read to the arguments of an analysis."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.repeats import is_named_like_a_person
from ift_torch.data.facts import DOUBTS, NOTES, VARYING, with_facts
from ift_torch.data.responses import distinct_cells
from ift_torch.errors import InputError, counted, warn
from ift_torch.files.inputs.choices import InputChoices
from ift_torch.files.inputs.counts import rows_of_persons
from ift_torch.files.inputs.items import (
    ChosenItems,
    chosen_items,
    given_key,
    item_points,
    scale_by_item,
)
from ift_torch.files.inputs.persons import (
    Columns,
    blanked,
    only_column,
    other_version_warnings,
    person_arguments,
    repeat_warnings,
    unused_weight_notes,
    without_item_codes,
)
from ift_torch.files.inputs.regrouping import regroup
from ift_torch.files.inputs.subscales import score_arguments
from ift_torch.files.long import from_long, telling_apart
from ift_torch.files.request import Reading, sentences
from ift_torch.files.scoring.rules import Code, as_code, code_set
from ift_torch.files.selection import columns_present, select_columns


class PersonRows(NamedTuple):
    """The data with one row per person, however the file had them."""

    items: ChosenItems
    persons: pd.DataFrame  # the other columns
    met: set[Code]  # missing codes that have been blanked already
    warnings: list[str]


def analysis_arguments(
    reading: Reading, choices: InputChoices, show_note: Callable[[str], None]
) -> dict[str, Any]:
    """The responses, the covariates, and whatever else was named, as `fit` and `screen` take them.

    Args:
        reading: The files, stacked and joined.
        choices: What the user asked for.
        show_note: Is told at once which items were guessed, since that may explain a later error.
            Other notes and warnings travel with the responses, and so into the result.
    """
    columns = {role: select_columns(spec, reading.header) for role, spec in choices.roles.items()}
    taken = {name for names in columns.values() for name in names}
    key = given_key(choices.scoring.key, reading)
    arrange = _from_long_file if choices.long else _from_wide_file
    items, persons, met, warnings = arrange(reading, choices, columns, taken, key)
    for note in items.notes:
        show_note(note)

    used = taken.union(items.raw.columns)
    notes = [] if choices.weights or choices.counts else unused_weight_notes(reading.header, used)
    if choices.counts:
        rows = rows_of_persons(persons[only_column("counts", columns["counts"])])
        items = items._replace(raw=items.raw.iloc[rows].reset_index(drop=True))
        persons = persons.iloc[rows].reset_index(drop=True)
    for name in (*columns["covariates"], *columns.get("matching", ())):
        cleared = without_item_codes(persons[name], choices.scoring.special_codes)
        persons[name] = cleared.column
        met |= cleared.met
        notes += cleared.notes
        warnings += cleared.warnings
    regrouping = regroup(persons, [*columns["covariates"], *columns.get("by", ())], choices)
    notes += regrouping.notes
    warnings += regrouping.warnings
    arguments = person_arguments(persons, columns, choices)
    if choices.lists_persons:
        arguments["ids"] = _ids(persons, columns, choices)
    warn(sentences(reading.notes, list(used)))

    scale = scale_by_item(choices.scale, list(items.raw.columns))
    if scale is not None:
        arguments["scale"] = scale
    points = item_points(items.raw, replace(choices.scoring, key=key), scale, met)
    warnings += other_version_warnings(points, persons, columns)
    arguments |= score_arguments(choices, reading.header, list(points.columns))
    remarks = {NOTES: dict.fromkeys(notes, ""), DOUBTS: dict.fromkeys(warnings, "")}
    return {"responses": with_facts(points, remarks), **arguments}


def _ids(persons: pd.DataFrame, columns: Columns, choices: InputChoices) -> pd.DataFrame:
    """Each person's number from 1, and the columns that name them."""
    names = columns.get("ids")
    if names is None:
        header = list(persons.columns)
        specs = [join.on for join in choices.joins]
        names = [name for spec in specs for name in columns_present(spec, header)]
        names += columns_present(choices.long, header) if choices.long else []
        names += filter(is_named_like_a_person, header)
    # SPSS and R store whole numbers as floats, which would be written as 1001.0.
    ids = persons[list(dict.fromkeys(names))].convert_dtypes().reset_index(drop=True)
    ids.insert(0, "row", range(1, len(ids) + 1), allow_duplicates=True)
    return ids


def _from_wide_file(
    reading: Reading, choices: InputChoices, columns: Columns, taken: set[str], key: Any
) -> PersonRows:
    ids = {name for join in choices.joins for name in columns_present(join.on, reading.header)}
    items = chosen_items(reading.table, reading.header, taken | ids, choices, key)
    persons = reading.table.drop(columns=items.raw.columns)
    return PersonRows(items, persons, set(), [*items.warnings, *repeat_warnings(persons, columns)])


def _from_long_file(
    reading: Reading, choices: InputChoices, columns: Columns, taken: set[str], key: Any
) -> PersonRows:
    *keys, item, response = _long_columns(choices.long or "", reading.header)
    table = reading.table.copy(deep=False)

    # A row with a missing code must not clash with the person's real answer to that item.
    missing_codes = code_set(choices.scoring.missing_codes) - {0.0, 1.0}
    _, cells = distinct_cells(table[response])
    met = missing_codes.intersection(map(as_code, cells))
    if met:
        table[response] = blanked(table[response], met)
    keys = [*_further_keys(table[table[response].notna()], keys, item, columns), *keys]

    responses, persons = from_long(table, keys, item, response)
    _refuse_varying_columns(persons, taken - set(keys), [*keys, item, response])
    warnings = []
    if len(keys) == 1:
        persons[keys[0]] = persons.index
    else:
        persons = persons.reset_index(drop=True)
        responses = responses.reset_index(drop=True)
        warnings = repeat_warnings(persons, columns, ids=keys[-1:])
    # Every value of the item column is an item, so there is nothing to guess.
    choices = replace(choices, items=choices.items or "*")
    items = chosen_items(responses, list(responses.columns), set(), choices, key)
    return PersonRows(items, persons, met, warnings)


def _long_columns(spec: str, header: list[str]) -> list[str]:
    names = select_columns(spec, header)
    if len(names) < 3:
        fault = f" names {counted(len(names), 'column')}. Give three: person,item,response."
        raise InputError(Message(Remedy("long"), fault))
    return names


def _further_keys(table: pd.DataFrame, keys: list[str], item: str, columns: Columns) -> list[str]:
    """An ID that answers in several countries or waves gets a row in each, as in a wide file."""
    by = [name for name in columns.get("by", ()) if name not in keys]
    if by and table.groupby(keys, observed=True)[by[0]].nunique().max() <= 1:
        by = []
    candidates = [*columns["covariates"], *columns.get("clusters", ())]
    return [*by, *telling_apart(table, [*by, *keys], item, candidates)]


def _refuse_varying_columns(persons: pd.DataFrame, wanted: set[str], long: list[str]) -> None:
    """`from_long` keeps only the columns that are constant within each person."""
    lost = wanted - set(persons.columns)
    if not lost:
        return
    name = min(lost)
    examples = persons.attrs.get(VARYING, {})
    who = f"person {examples[name]!r}" if name in examples else "a person"
    message = Message(
        f"Column {name!r} has several values for {who}. If that is a slip, correct it. If it tells "
        "apart persons, occasions or raters, give each its own row with ",
        Remedy("long", [name, *long]),
        ".",
    )
    raise InputError(message)
