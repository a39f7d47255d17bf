"""From a file and the column options to the arguments of a public call."""

import sys
from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

from ift_torch.data.responses import response_value, without_codes
from ift_torch.data.suspects import id_refusal, is_running_number
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.item_guess import guess_items
from ift_torch.files.long import VARYING, from_long
from ift_torch.files.read import read_table
from ift_torch.files.selection import select_columns, shortest_spec
from ift_torch.options import Options

PER_PERSON = ("matching", "clusters", "by")
READING = ("sheet", "encoding", "delimiter", "decimal", "date_order")


def given_options(arguments: Namespace) -> dict[str, Any]:
    names = [*(field.name for field in fields(Options)), "device", "memory_budget", "progress", "p_adjust"]
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def read_inputs(arguments: Namespace) -> dict[str, Any]:
    """The responses, the covariates, and whichever of matching, clusters and by were named."""
    codes = _missing_codes(arguments.missing_codes)
    table = read_table(arguments.file, **{name: getattr(arguments, name) for name in READING})
    responses = None
    if arguments.long:
        responses, table = _widened(table, arguments.long, codes)
    covariates = _person_columns(arguments.covariates, table)
    inputs = {"covariates": _covariates(table, covariates, arguments.nominal)}
    taken = set(covariates)
    for role in PER_PERSON:
        if spec := getattr(arguments, role, None):
            names = _person_columns(spec, table)
            if len(names) > 1:
                raise InputError(f"--{role} names {len(names)} columns ({listing(names)}). Give one.")
            inputs[role] = table[names[0]]
            taken.add(names[0])
    if responses is not None:
        items = select_columns(arguments.items, list(responses.columns)) if arguments.items else responses.columns
        return {"responses": responses[items], **inputs}
    if arguments.items:
        items = select_columns(arguments.items, list(table.columns), taken)
    else:
        items = guess_items(table, taken, codes)
        _say_what_was_taken(items, table, taken)
    responses = table[items]
    if codes:
        responses = pd.DataFrame({name: without_codes(column, codes) for name, column in responses.items()})
        responses.attrs = table.attrs
    return {"responses": responses, **inputs}


def _missing_codes(spec: str | None) -> list[str]:
    codes = [code.strip() for code in (spec or "").split(",") if code.strip()]
    for code in codes:
        if response_value(code) in (0, 1):
            raise InputError(f"--missing-codes {code} would discard real responses. Name codes other than 0 and 1.")
    return codes


def _widened(table: pd.DataFrame, spec: str, codes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    names = select_columns(spec, list(table.columns))
    if len(names) != 3:
        raise InputError(f"--long {spec} names {counted(len(names), 'column')}. Give three: person,item,response.")
    table[names[2]] = without_codes(table[names[2]], codes)
    responses, persons = from_long(table, *names)
    persons[names[0]] = persons.index
    return responses, persons


def _person_columns(spec: str, table: pd.DataFrame) -> list[str]:
    varying = table.attrs.get(VARYING, {})
    names = select_columns(spec, [*table.columns, *varying])
    for name in varying.keys() & set(names):
        raise InputError(
            f"Column {name!r} has several values for person {varying[name]!r}. Give each person one value."
        )
    return names


def _covariates(table: pd.DataFrame, names: list[str], nominal: str | None) -> pd.DataFrame:
    covariates = table[names].copy()
    for name in _person_columns(nominal, table) if nominal else ():
        if name not in names:
            raise InputError(f"--nominal names {name!r}, which is no covariate. Add it to --covariates.")
        covariates[name] = covariates[name].astype("category").cat.as_unordered()
    for name, column in covariates.items():
        if pd.api.types.is_integer_dtype(column) and is_running_number(column.dropna().to_numpy()):
            raise id_refusal(name)
    return covariates


def _say_what_was_taken(items: list[str], table: pd.DataFrame, taken: set[str]) -> None:
    unused = [name for name in table.columns if name not in taken and name not in items]
    print(
        f"note: took {counted(len(items), 'column')} as items: {shortest_spec(items, list(table.columns))}. "
        f"Left out: {listing(unused, 40) or 'none'}. To choose, use --items.",
        file=sys.stderr,
    )
