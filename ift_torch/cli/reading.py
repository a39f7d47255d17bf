"""From the files that the user names to one table, with only the columns in use parsed."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.repeats import is_named_like_a_person, is_named_like_an_occasion
from ift_torch.data.checks.versions import is_named_like_a_version
from ift_torch.errors import InputError
from ift_torch.files.combine import are_of_one_kind, join, stack
from ift_torch.files.inputs.choices import ROLES, InputChoices
from ift_torch.files.read import read_file
from ift_torch.files.request import Reading, Request, Use
from ift_torch.files.scoring.rules import FIRST_ROW
from ift_torch.files.selection import columns_present, select_columns

FILE_COLUMN = "file"  # added to stacked files, to say which one a row came from
MOST_COLUMNS_OF_A_LONG_FILE = 20  # that are read although nobody named them


class FilesOfOneKind(NamedTuple):
    """Files that are stacked before they are joined, such as each country's questionnaire."""

    on: str
    readings: dict[str, Reading]  # by the file's name


def read_tables(choices: InputChoices) -> Reading:
    """Stack the main files, and join the others to them."""
    request = Request(
        partial(_uses, choices, is_main=True),
        sheet=choices.sheet,
        encoding=choices.encoding,
        delimiter=choices.delimiter,
        decimal=choices.decimal,
        date_order=choices.date_order,
        first_row_is_key=choices.scoring.key == FIRST_ROW,
    )
    reading = _stacked_main_files(choices.files, request)

    # The sheet and the row with the key belong to the main files alone.
    request = replace(
        request, choose=partial(_uses, choices, is_main=False), sheet=None, first_row_is_key=False
    )
    for on, readings in _files_to_join(choices, request):
        keys = _keys(on, reading.header, choices.files[0])
        reading = join(reading, stack(readings), " and ".join(readings), keys)
    return reading


def _stacked_main_files(patterns: Sequence[str], request: Request) -> Reading:
    readings = {name: read_file(name, request) for name in file_names(patterns)}
    stacked = stack(readings)
    if len(readings) > 1 and FILE_COLUMN not in map(str.casefold, stacked.header):
        sizes = [len(reading.table) for reading in readings.values()]
        stacked.table[FILE_COLUMN] = np.repeat(_short_names(list(readings)), sizes)
        stacked.header.append(FILE_COLUMN)
    return stacked


def _files_to_join(choices: InputChoices, request: Request) -> list[FilesOfOneKind]:
    kinds: list[FilesOfOneKind] = []
    for pattern, on in choices.joins:
        for name in file_names([pattern]):
            reading = read_file(name, request)
            keys = _keys(on, reading.header, name)
            for kind in kinds:
                first = next(iter(kind.readings.values()))
                if kind.on == on and are_of_one_kind(reading, first, keys):
                    kind.readings[name] = reading
                    break
            else:
                kinds.append(FilesOfOneKind(on, {name: reading}))
    return kinds


def _uses(choices: InputChoices, header: list[str], *, is_main: bool) -> dict[str, Use]:
    """The columns of one file that are to be parsed, and how. Later uses outrank earlier ones."""
    uses = {}
    if is_main:
        # These columns show whether a person has several rows, or the test several versions.
        for name in header:
            if is_named_like_a_person(name) or is_named_like_an_occasion(name):
                uses[name] = Use.KEY
            if is_named_like_a_version(name):
                uses[name] = Use.NAMES

    if choices.long and is_main:
        long_columns = columns_present(choices.long, header)
        # Any other column may be the one that tells apart the persons who share an ID.
        uses = dict.fromkeys(header[:MOST_COLUMNS_OF_A_LONG_FILE], Use.KEY) | uses
        uses |= dict.fromkeys(long_columns[:-1], Use.NAMES)  # the person and the item
        uses |= dict.fromkeys(long_columns[-1:], Use.CODES)
    elif choices.items and not choices.long:
        uses |= dict.fromkeys(columns_present(choices.items, header), Use.CODES)
    elif is_main:
        uses |= dict.fromkeys(header, Use.CODES)  # any column could be an item

    if is_main and choices.lists_persons:
        uses |= dict.fromkeys(filter(is_named_like_a_person, header), Use.ID)
    for role, spec in choices.roles.items():
        uses |= dict.fromkeys(columns_present(spec, header), ROLES[role])
    use_of_keys = Use.ID if is_main and choices.lists_persons else Use.KEY
    for _, on in choices.joins:
        uses |= dict.fromkeys(columns_present(on, header), use_of_keys)
    if not uses:
        return {header[0]: Use.KEY}  # one column at least, so that the persons are counted
    return {name: uses[name] for name in header if name in uses}


def _keys(spec: str, header: list[str], file: str) -> list[str]:
    """The columns by which a file is joined."""
    try:
        return select_columns(spec, header)
    except InputError as error:
        message = Message(Remedy("on", spec), f" does not fit {file}. ", error.message)
        raise InputError(message) from None


def file_names(patterns: Sequence[str]) -> list[str]:
    """Not every shell expands a pattern, and none does within quotes."""
    names = []
    for pattern in patterns:
        # Path.glob takes no absolute pattern.
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        names += matches or [pattern]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise InputError(
            "A file is named twice, which would count its persons twice. Name each once."
        )
    return names


def _short_names(files: list[str]) -> list[str]:
    """The names without their folders and extensions, if that keeps them distinct."""
    stems = [Path(name).stem for name in files]
    return stems if len(set(stems)) == len(stems) else files
