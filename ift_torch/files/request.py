"""What is asked of a file, and what comes back."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import pandas as pd

from ift_torch.advice import Message
from ift_torch.errors import InputError, listing

MOST_COLUMNS = 50_000

MOST_NAMED = 8  # columns in one message


class Use(Enum):
    """How a column is wanted."""

    CODES = auto()  # as stored, missing codes and all, so that it can be scored
    VALUES = auto()  # with what means missing made missing, and categories by their labels
    LEVELS = auto()  # the same, and by its labels even if it looks like an item
    NAMES = auto()  # the same, and never as numbers if that would merge two, such as 1.1 and 1.10
    KEY = auto()  # as stored, and never merged
    ID = auto()  # the same, and with any leading zeros, so that it can be given back


STORED_USES = (Use.CODES, Use.KEY, Use.ID)


@dataclass(frozen=True)
class Request:
    """Which columns to read, and the user's answers to what a reader would otherwise guess.

    Attributes:
        choose: Given all the names in the header, says which columns are wanted and how.
            Only those are parsed.
        first_row_is_key: The row under the header holds the correct answers, and is no person.

    The other attributes are the options of `read_table`.
    """

    choose: Callable[[list[str]], dict[str, Use]]
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    first_row_is_key: bool = False


@dataclass(frozen=True)
class Note:
    """Something that a reader guessed or left out, which the user should hear of.

    Attributes:
        text: Plain text, or a `Message` with its remedies.
        columns: If there are any, the note matters only when one of them is used. The text then
            has a "{}" where their names go, so that one sentence can serve many columns.
    """

    text: str
    columns: tuple[str, ...] = ()

    @classmethod
    def on(cls, column: str, text: str) -> "Note":
        return cls(text, (column,))


class Reading(NamedTuple):
    """A file that has been read."""

    table: pd.DataFrame
    header: list[str]  # all columns, parsed or not
    notes: list[Note]
    key: dict[str, str] | None = None  # each column's correct answer, if the first row held them


def sentences(notes: Sequence[Note], used: Sequence[str]) -> list[str]:
    """The notes on the whole file and on the `used` columns, as messages with their remedies.

    Notes that say the same of several columns become one message, which names them all.
    """
    used_names = set(used)
    # Two texts that read the same in Python have the same remedies, so the text can be the key.
    columns_of: dict[str, list[str]] = {}
    for note in notes:
        concerned = [name for name in note.columns if name in used_names]
        if concerned or not note.columns:
            columns_of.setdefault(note.text, []).extend(concerned)
    return [
        _with_names(Message(text), list(dict.fromkeys(columns)))
        for text, columns in columns_of.items()
    ]


def _with_names(message: Message, columns: list[str]) -> Message:
    """Put the columns' names in place of the "{}", and into a remedy that needs columns."""
    if not columns:
        return message
    parts = list(message.parts)
    for position, part in enumerate(parts):
        if isinstance(part, str) and "{}" in part:
            parts[position] = part.replace("{}", listing(map(repr, columns), MOST_NAMED), 1)
            break
    for position, part in enumerate(parts):
        if not isinstance(part, str) and part.option == "nominal" and part.value is None:
            # Of a whole questionnaire's columns, the user wants the remedy for one or two.
            parts[position] = replace(part, value=columns if len(columns) <= MOST_NAMED else None)
    return Message(*parts, kind=message.kind, items=message.items)


def distinct_names(names: Sequence[str], file: str) -> tuple[list[str], dict[str, str]]:
    """Tell repeated column names apart, as "q", "q (2)" and so on.

    Returns:
        One name for each column, and the error for each column that shared its name. That error
        is raised only if the column is used.
    """
    check_width(len(names), file)
    counts = Counter(names)
    last_number: dict[str, int] = {}
    distinct = []
    faults = {}
    for name in names:
        number = last_number.get(name, 0) + 1
        # The file may have a column that is really called "q (2)".
        while number > 1 and f"{name} ({number})" in counts:
            number += 1
        last_number[name] = number
        new_name = name if number == 1 else f"{name} ({number})"
        distinct.append(new_name)
        if counts[name] > 1:
            faults[new_name] = (
                f"Column names are repeated in {file}: {name}. "
                "Give each column that you use a name of its own."
            )
    return distinct, faults


def check_width(n_columns: int, file: str) -> None:
    if n_columns > MOST_COLUMNS:
        raise InputError(
            f"{file} has {n_columns:,} columns, past the limit of {MOST_COLUMNS:,}. If its persons "
            "are in the columns, transpose it. Otherwise save only the columns that you need."
        )
