"""The items that the user chose or left to be guessed, their key, and their points."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.facts import DOUBTS, MISSING_RANGES, POINTS, VALUE_LABELS, with_facts
from ift_torch.data.wording import most_marks
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.inputs.choices import Ends, InputChoices
from ift_torch.files.read import read_table
from ift_torch.files.request import Reading
from ift_torch.files.scoring.item_guess import ItemGuess, item_guess
from ift_torch.files.scoring.layouts import all_or_nothing
from ift_torch.files.scoring.non_items import non_items, without
from ift_torch.files.scoring.points import scored_table
from ift_torch.files.scoring.rules import FIRST_ROW, Code, ScoringChoices, listed_answers
from ift_torch.files.scoring.strings import columns_as_long_as
from ift_torch.files.selection import named_one_by_one, select_columns, shortest_spec
from ift_torch.options import checked_scale

LONGEST_SPEC = 200  # characters of a list of columns in a note
LONGEST_FILE_NAME = 200  # asking the system about a much longer name is an error


class ChosenItems(NamedTuple):
    raw: pd.DataFrame  # their responses, as the file has them
    notes: list[str]  # on a guess, to be shown at once, since it may explain a later error
    warnings: list[str]


def chosen_items(
    table: pd.DataFrame, header: list[str], taken: set[str], choices: InputChoices, key: Any
) -> ChosenItems:
    """The items, less those that are excluded, or are no items and were not named one by one.

    Args:
        table: The columns that were parsed.
        header: The names of all columns, parsed or not.
        taken: The columns that have another role.
        choices: What the user asked for.
        key: What `given_key` found.
    """
    excluded = set(select_columns(choices.exclude, header)) if choices.exclude else set()
    if choices.items:
        listed = select_columns(choices.items, header, taken)
        guess = ItemGuess([name for name in listed if name not in excluded], [])
    else:
        guess = _guess(table, header, taken | excluded, choices, key)
    names = guess.items

    # A key in the first row has a cell in every column, and so does not show which are items.
    telling_key = None if choices.scoring.key == FIRST_ROW else _key_for(names, key)
    found = non_items(table, names, replace(choices.scoring, key=telling_key))
    for name in named_one_by_one(choices.items, header):
        found.pop(name, None)
    raw = without(table[names], found)
    if guess.are_marks:
        raw = with_facts(raw, {POINTS: all_or_nothing(raw)})
    notes = [] if choices.items else [_note_on_guess(list(raw.columns), header, taken)]
    return ChosenItems(raw, notes, guess.warnings)


def _guess(
    table: pd.DataFrame, header: list[str], taken: set[str], choices: InputChoices, key: Any
) -> ItemGuess:
    """The columns that look like items, and those that the key shows to be."""
    keyed = set()
    if isinstance(key, dict) and choices.scoring.key != FIRST_ROW:
        keyed = set(select_columns(list(key), header)) - taken
    try:
        guess = item_guess(table, taken, choices.scoring.special_codes, has_key=key is not None)
    except InputError:
        strings = columns_as_long_as(key, table, taken)
        if not keyed and len(strings) != 1:
            raise
        guess = ItemGuess(strings, [])

    answers = listed_answers(key, header)
    if answers is not None and len(answers) != len(guess.items):
        strings = columns_as_long_as(key, table, taken)
        if len(strings) == 1:
            return ItemGuess(strings, [])
    items = keyed.union(guess.items)
    return guess._replace(items=[name for name in table.columns if name in items])


def _note_on_guess(items: list[str], header: list[str], taken: set[str]) -> str:
    spec = shortest_spec(items, header)
    shown = spec if len(spec) < LONGEST_SPEC else listing(items)
    used = taken.union(items)
    unused = [name for name in header if name not in used]
    return Message(
        f"took {counted(len(items), 'column')} as items: {shown}. "
        f"Left out: {listing(unused, 12) or 'none'}. To choose, use ",
        Remedy("items"),
        " or ",
        Remedy("exclude"),
        ".",
    )


def given_key(spec: str | None, reading: Reading) -> Any:
    """The key as text, or as a mapping from items if it is in the first row or in a file."""
    if spec is None or spec == FIRST_ROW:
        return reading.key
    looks_like_a_path = re.search(r"\.[A-Za-z]{2,}$|[/\\]", spec)
    if looks_like_a_path or (len(spec) < LONGEST_FILE_NAME and Path(spec).is_file()):
        return _key_in_file(spec, reading.header)
    return spec


def _key_in_file(path: str, header: list[str]) -> dict[str, Any]:
    """The file has one row under the items' names, or a row for each item."""
    table = read_table(path, keep_codes=True)
    known = set(map(str.casefold, header))
    if len(table) == 1 and str(table.columns[-1]).casefold() in known:
        return {name: table[name].iloc[0] for name in table.columns}
    if table.shape[1] < 2:
        raise InputError(
            f"The key file {path} needs two columns: each item's name, and its right answer."
        )

    item_column, *others = table.columns
    named_so = [name for name in others if re.search("key|answer|correct", name, re.I)]
    answer_column = (named_so or others)[0]
    pairs = list(zip(map(str, table[item_column]), table[answer_column], strict=True))
    if item_column.casefold() in known:
        # The file has no header, so its first item was read as one.
        pairs.insert(0, (item_column, answer_column))
    key = dict(pairs)
    if len(key) < len(pairs):
        raise InputError(
            f"The key file {path} lists an item twice. Write several right answers as A|C."
        )
    return key


def _key_for(items: list[str], key: Any) -> Any:
    """A key by name may cover more than the items that were chosen."""
    if not isinstance(key, dict):
        return key
    chosen = set(map(str.casefold, items))
    return {name: answer for name, answer in key.items() if name.casefold() in chosen}


def scale_by_item(scale: Any, items: list[str]) -> Any:
    """The scale as an analysis takes it, with the items' names in place of globs and ranges."""
    if not isinstance(scale, list):
        return scale
    ranges: dict[str, Ends] = {}
    for spec, ends in scale:
        ranges |= dict.fromkeys(select_columns(spec or "*", items), ends)
    return ranges


def item_points(
    raw: pd.DataFrame, scoring: ScoringChoices, scale: Any, met_elsewhere: Collection[Code]
) -> pd.DataFrame:
    """The points, in a table that carries the warnings of the scoring to the result."""
    if scoring == ScoringChoices() and _holds_plain_numbers(raw):
        return raw
    scoring = replace(scoring, key=_key_for(list(raw.columns), scoring.key))
    points, doubts = scored_table(raw, scoring, checked_scale(scale or "auto"), met_elsewhere)
    return with_facts(points, {DOUBTS: dict.fromkeys(doubts, "")})


def _holds_plain_numbers(raw: pd.DataFrame) -> bool:
    """Whether the file gives nothing to score by: no words, no labels and no stated marks."""
    are_numbers = all(dtype.kind in "biuf" for dtype in raw.dtypes)
    has_codebook = VALUE_LABELS in raw.attrs or MISSING_RANGES in raw.attrs
    has_marks = any(most_marks(name, ()) for name in raw.columns)
    return are_numbers and not has_codebook and not has_marks
