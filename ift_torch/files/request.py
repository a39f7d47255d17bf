"""What is asked of a file, and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import pandas as pd

from ift_torch.errors import InputError, listing

MOST_COLUMNS = 50_000


class Use(Enum):
    """How a column is wanted."""

    CODES = auto()  # as stored, missing codes and all, so that it can be scored
    VALUES = auto()  # with what means missing made missing, and categories by their labels
    LEVELS = auto()  # the same, and by its labels even if it looks like an item
    NAMES = auto()  # the same, and never as numbers if that would merge two, such as 1.1 and 1.10
    KEY = auto()  # as stored, and never merged


@dataclass(frozen=True)
class Request:
    choose: Callable[[list[str]], dict[str, Use]]
    """From all the names in a header to the columns that are to be parsed."""
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    first_row_is_key: bool = False


class Note(NamedTuple):
    text: str
    columns: tuple[
        str, ...
    ] = ()  # if any, the note matters only where one of them is used, and `text` has a {}

    @classmethod
    def on(cls, column: str, text: str) -> "Note":
        return cls(text, (column,))


class Reading(NamedTuple):
    table: pd.DataFrame
    header: list[str]  # all columns, parsed or not
    notes: list[Note]
    key: dict[str, str] | None = None


def sentences(notes: Sequence[Note], used: Sequence[str]) -> list[str]:
    """The notes that concern the `used` columns, with equal ones joined."""
    wanted, merged = set(used), dict[tuple[str, bool], list[str]]()
    for note in notes:
        if not note.columns or wanted.intersection(note.columns):
            merged.setdefault((note.text, bool(note.columns)), []).extend(
                name for name in note.columns if name in wanted
            )
    return [
        text.replace("{}", listing(map(repr, dict.fromkeys(names))), 1) if names else text
        for (text, _), names in merged.items()
    ]


def distinct_names(names: Sequence[str], file: str) -> tuple[list[str], dict[str, str]]:
    """A name of its own for each column, and the error for those that shared one, should they be used."""
    check_width(len(names), file)
    repeated = set(pd.Index(names)[pd.Index(names).duplicated()])
    taken, last, distinct, faults = set(names), dict.fromkeys(repeated, 0), [], {}
    for name in names:
        own = name
        if name in repeated:
            last[name] += 1
            while last[name] > 1 and (own := f"{name} ({last[name]})") in taken:
                last[name] += 1
            faults[own] = (
                f"Column names are repeated in {file}: {name}. Give each column that you use a name of its own."
            )
        distinct.append(own)
    return distinct, faults


def check_width(n_columns: int, file: str) -> None:
    if n_columns > MOST_COLUMNS:
        raise InputError(
            f"{file} has {n_columns:,} columns, past the limit of {MOST_COLUMNS:,}. If its persons are in the "
            "columns, transpose it. Otherwise save only the columns that you need."
        )
