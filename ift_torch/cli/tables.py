"""From the files that a command names to one table, with only the columns in use parsed."""

import glob
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ift_torch.data.checks.repeats import is_named_like_a_person, is_named_like_an_occasion
from ift_torch.errors import InputError
from ift_torch.files.combine import are_of_one_kind, join, stack
from ift_torch.files.read import read_file
from ift_torch.files.request import Reading, Request, Use
from ift_torch.files.selection import columns_present, select_columns

READING = ("sheet", "encoding", "delimiter", "decimal", "date_order")
USES = {
    "covariates": Use.LEVELS,
    "matching": Use.VALUES,
    "weights": Use.VALUES,
    "replicates": Use.VALUES,
    "jackknife": Use.KEY,
    "nominal": Use.NAMES,
    "clusters": Use.NAMES,
    "by": Use.NAMES,
}
FILE_COLUMN = "file"


def read_tables(arguments: Namespace) -> Reading:
    joins, keys = arguments.join or [], arguments.on or []
    if bool(joins) != bool(keys) or len(keys) not in (len(joins), min(1, len(joins))):
        raise InputError(
            "--join FILE and --on COLUMNS go together. Give --on once for all joined files, or once for each."
        )
    options = {name: getattr(arguments, name) for name in READING}
    request = Request(
        lambda header: _uses(arguments, header, True),
        **options,
        first_row_is_key=arguments.key == "first-row",
    )
    readings = {name: read_file(name, request) for name in _expanded(arguments.files)}
    reading = stack(readings)
    if len(readings) > 1 and FILE_COLUMN not in map(str.casefold, reading.header):
        reading.table[FILE_COLUMN] = np.repeat(
            _short_names(list(readings)), [len(each.table) for each in readings.values()]
        )
        reading.header.append(FILE_COLUMN)

    request = replace(
        request,
        choose=lambda header: _uses(arguments, header, False),
        sheet=None,
        first_row_is_key=False,
    )
    kinds: list[tuple[str, dict[str, Reading]]] = []
    for pattern, on in zip(joins, keys * len(joins), strict=False):
        for name in _expanded([pattern]):
            other = read_file(name, request)
            own_keys = _keys(on, other.header, name)
            # Files of one kind, such as each country's questionnaire, are stacked before they are joined.
            alike = (
                files
                for spec, files in kinds
                if spec == on and are_of_one_kind(other, next(iter(files.values())), own_keys)
            )
            if (files := next(alike, None)) is None:
                kinds.append((on, files := {}))
            files[name] = other
    for on, files in kinds:
        reading = join(
            reading,
            stack(files),
            " and ".join(files),
            _keys(on, reading.header, arguments.files[0]),
        )
    return reading


def _uses(arguments: Namespace, header: list[str], is_main: bool) -> dict[str, Use]:
    """Without --items, any column of the main files could be one."""
    items = columns_present(arguments.long or arguments.items, header)
    if is_main and not arguments.long and not arguments.items:
        items = header
    # Whoever has several rows shows in these columns.
    uses = {
        name: Use.KEY
        for name in header
        if is_main and (is_named_like_a_person(name) or is_named_like_an_occasion(name))
    }
    uses |= dict.fromkeys(items, Use.CODES)
    uses |= dict.fromkeys(columns_present(arguments.long, header)[:2], Use.NAMES)
    for role, use in USES.items():
        uses |= dict.fromkeys(columns_present(getattr(arguments, role, None), header), use)
    for spec in arguments.on or ():
        uses |= dict.fromkeys(columns_present(spec, header), Use.KEY)
    # One column at least, so that the persons are counted.
    return {name: uses[name] for name in header if name in uses} or {header[0]: Use.KEY}


def _keys(spec: str, header: list[str], file: str) -> list[str]:
    try:
        return select_columns(spec, header)
    except InputError as error:
        raise InputError(f"--on {spec} does not fit {file}. {error}") from None


def _expanded(patterns: Sequence[str]) -> list[str]:
    """Not every shell expands a pattern, and none does within quotes."""
    names = [
        name
        for pattern in patterns
        for name in ([] if Path(pattern).exists() else sorted(glob.glob(pattern))) or [pattern]  # noqa: PTH207
    ]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise InputError(
            "A file is named twice, which would count its persons twice. Name each once."
        )
    return names


def _short_names(files: list[str]) -> list[str]:
    stems = [Path(name).stem for name in files]
    return stems if len(set(stems)) == len(stems) else files
