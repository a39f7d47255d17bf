"""Answers that come as one string per person, such as "BDAC.A", as scanners write them."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.facts import NOTES, with_facts
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.scoring.rules import listed_answers

EXACT_IN_A_FLOAT = 2**53  # a longer string of digits that was read as a float has lost its end


def split_answer_strings(raw: pd.DataFrame, key: Any) -> tuple[pd.DataFrame, Any]:
    """One column per character, and the key for them, if the strings are as long as the key.

    Several columns, such as one for each part of an exam, may make up that length together. Any
    other table and key come back as they are.
    """
    if isinstance(key, Mapping) and len(key) == raw.shape[1] == 1:
        # A key in the first row is one more such string.
        answers = list(_text(next(iter(key.values()))))
    else:
        answers = listed_answers(key, list(raw.columns)) or []
    if len(answers) <= raw.shape[1]:
        return raw, key
    strings = {name: _strings(column) for name, column in raw.items()}
    widths = {name: _usual_length(column) for name, column in strings.items()}
    if sum(widths.values()) != len(answers):
        return raw, key

    items = {}
    for name, column in strings.items():
        _refuse_lost_digits(raw[name])
        _refuse_other_lengths(column, widths[name])
        for position in range(widths[name]):
            items[f"{name}_{position + 1}"] = column.str[position]
    note = f"Split the answers in {listing(raw.columns)} into {len(items)} items."
    table = with_facts(pd.DataFrame(items), {NOTES: raw.attrs.get(NOTES, {})})
    return with_facts(table, {NOTES: {note: ""}}), answers


def columns_as_long_as(key: Any, table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The free columns that hold strings of the key's length, made of the key's characters."""
    answers = listed_answers(key, list(table.columns)) or []
    options = set("".join(map(str, answers)).casefold())
    found = []
    for name in table.columns:
        if name in taken or len(answers) < 2:
            continue
        strings = _strings(table[name].dropna().head(200))
        characters = "".join(strings.dropna()).casefold()
        n_options = sum(character in options for character in characters)
        # Names and IDs may happen to have the key's length, but hardly its characters.
        if _usual_length(strings) == len(answers) and n_options > 0.7 * len(characters):
            found.append(name)
    return found


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell if isinstance(cell, str) else label_of(cell)


def _strings(column: pd.Series) -> pd.Series:
    """The cells as text. Digits that were read as a number get back their leading zeros."""
    cells = column.astype(object)
    strings = cells.map(_text, na_action="ignore").astype("string")
    are_numbers = not any(isinstance(cell, str) for cell in cells)
    if are_numbers and strings.str.contains("0").any():
        return strings.str.zfill(int(strings.str.len().max()))
    return strings


def _usual_length(strings: pd.Series) -> int:
    lengths = strings.dropna().str.len()
    # Blanks at the ends may have been trimmed from most strings, so the longest tell the length,
    # but for a few that are mistyped.
    return int(lengths.quantile(0.9, interpolation="lower")) if len(lengths) else 0


def _refuse_lost_digits(column: pd.Series) -> None:
    if any(isinstance(cell, float) and cell >= EXACT_IN_A_FLOAT for cell in column.astype(object)):
        raise InputError(
            f"The answers in {column.name!r} were read as numbers, which keep only 15 digits. "
            "Store them as text, or give each item a column."
        )


def _refuse_other_lengths(strings: pd.Series, width: int) -> None:
    """A short string does not tell which answers it lacks, and a guess would shift the others."""
    lengths = strings.str.len().fillna(width).to_numpy()
    rows = (lengths != width).nonzero()[0] + 1
    if len(rows):
        raise InputError(
            f"The answers in {strings.name!r} are not {width} characters long in "
            f"{counted(len(rows), 'row')} ({listing(rows)}). Blanks are trimmed when a file is "
            "read, so write a full stop for each answer that is missing."
        )
