"""From a table and the column options to the arguments of a public call."""

import re
from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.cli.items import chosen_items, given_key, scored
from ift_torch.cli.tables import read_tables
from ift_torch.data.checks.repeats import (
    is_named_like_a_person,
    is_named_like_an_occasion,
    repeated_persons,
)
from ift_torch.data.checks.suspects import id_refusal, is_running_number, stands_apart
from ift_torch.data.covariates import label_of
from ift_torch.data.design import Replicates
from ift_torch.data.facts import DOUBTS, NOTES, VALUE_LABELS, VARYING, fact, with_facts
from ift_torch.data.responses import distinct_cells
from ift_torch.errors import InputError, counted, listing, option, warn
from ift_torch.files.long import from_long
from ift_torch.files.request import Reading, sentences
from ift_torch.files.scoring.rules import Code, as_code, code_set
from ift_torch.files.selection import columns_present, select_columns
from ift_torch.options import Options

ROLES = ("covariates", "matching", "clusters", "by", "weights", "replicates", "jackknife")
NAMED_LIKE_A_WEIGHT = re.compile(
    r"(^|[^a-z])(weights?|wgt|wt|wght)($|[^a-z])|wgt$|sampl\w*weight|^w_fstuwt$|^gewicht", re.I
)


def given_options(arguments: Namespace) -> dict[str, Any]:
    names = [*(field.name for field in fields(Options)), "device", "memory_budget", "progress"]
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def read_inputs(arguments: Namespace) -> dict[str, Any]:
    """The responses, the covariates, and whatever else per person was named. Settles `arguments.scale`."""
    _check_design_flags(arguments)
    reading = read_tables(arguments)
    specs = {role: spec for role in ROLES if (spec := getattr(arguments, role, None)) is not None}
    columns = {role: select_columns(spec, reading.header) for role, spec in specs.items()}
    taken, key = (
        {name for names in columns.values() for name in names},
        given_key(arguments.key, reading),
    )
    if arguments.long:
        wide, table, met = _widened(reading, arguments, taken, columns.get("by", []))
        spec = Namespace(**vars(arguments) | {"items": arguments.items or "*"})
        raw, doubts = chosen_items(spec, Reading(wide, list(wide.columns), []), set(), key), []
    else:
        keys = {
            name for spec in arguments.on or () for name in columns_present(spec, reading.header)
        }
        table, raw, met = reading.table, chosen_items(arguments, reading, taken | keys, key), set()
        doubts = _repeats(table.drop(columns=raw.columns), columns)
    notes = _weight_notes(arguments, reading.header, {*taken, *raw.columns})
    for name in (*columns["covariates"], *columns.get("matching", ())):
        table[name], found = _without_codes(table[name], arguments, notes, doubts)
        met |= found
    inputs = _per_person(table, columns, arguments, reading.header)
    warn(sentences(reading.notes, [*taken, *raw.columns]))
    remarks = {NOTES: dict.fromkeys(notes, ""), DOUBTS: dict.fromkeys(doubts, "")}
    return {"responses": with_facts(scored(raw, key, arguments, met), remarks), **inputs}


def _repeats(table: pd.DataFrame, columns: dict[str, list[str]]) -> list[str]:
    """Rows that the clusters hold together are allowed for, and so are rows in different groups."""
    within = [table[name] for role in ("by", "clusters") for name in columns.get(role, ())]
    occasions = [table[name] for name in table.columns if is_named_like_an_occasion(name)]
    ids = [name for name in table.columns if is_named_like_a_person(name)]
    if set(ids) & set(columns.get("clusters", ())):
        return []
    return [
        warning for name in ids for warning in repeated_persons(table[name], within, occasions)
    ][:1]


def _without_codes(
    column: pd.Series, arguments: Namespace, notes: list[str], doubts: list[str]
) -> tuple[pd.Series, set[Code]]:
    """The items' codes are missing in a covariate too, unless they could be its values. Also gives those it has."""
    codes = (code_set(arguments.missing_codes) | code_set(arguments.wrong_codes)) - {0.0, 1.0}
    if not codes or column.dtype.kind not in "iufOU" or fact(column, VALUE_LABELS):
        return column, set()
    positions, cells = distinct_cells(column)
    values = [as_code(cell) for cell in cells]
    numbers = np.array([each for each in values if not isinstance(each, str)], dtype=float)
    met, mostly_words = codes.intersection(values), 2 * len(numbers) <= len(values)
    apart = {
        code for code in met if isinstance(code, str) or mostly_words or stands_apart(numbers, code)
    }
    if apart:
        notes.append(
            f"In {column.name!r}, the code {listing(sorted(map(label_of, apart)))} is taken as missing too."
        )
        column = column.mask(np.array([*(each in apart for each in values), False])[positions])
    if kept := listing(sorted(map(label_of, met - apart))):
        doubts.append(
            f"{column.name!r} holds {kept}, a code of the items. It lies among its other values, so it is taken as "
            "one of them. If it means missing there too, empty those cells."
        )
    return column, met


def _check_design_flags(arguments: Namespace) -> None:
    if arguments.jackknife and arguments.replicates:
        raise InputError(
            "--jackknife and --replicates are two ways to the same end. Use one of them."
        )
    if not arguments.replicates and (
        arguments.fay is not None or arguments.replicate_factor is not None
    ):
        raise InputError(
            "--fay and --replicate-factor go with --replicates. Name those columns, such as 'W_FSTR*'."
        )
    if arguments.one_half and not arguments.jackknife:
        raise InputError(
            "--one-half goes with --jackknife. Name its columns, such as JKZONE,JKREP."
        )
    if arguments.replicates:
        Replicates(None, fay=arguments.fay, factor=arguments.replicate_factor)


def _per_person(
    table: pd.DataFrame, columns: dict[str, list[str]], arguments: Namespace, header: list[str]
) -> dict[str, Any]:
    inputs: dict[str, Any] = {
        "covariates": _covariates(table, columns["covariates"], arguments.nominal, header)
    }
    for role in columns.keys() & {"matching", "by", "weights"}:
        if len(columns[role]) > 1:
            raise InputError(
                f"--{role} names {len(columns[role])} columns ({listing(columns[role])}). Give one."
            )
        inputs[role] = table[columns[role][0]]
    if "clusters" in columns:
        inputs["clusters"] = table[columns["clusters"]]
    if "replicates" in columns:
        # A pattern such as W_FST* catches the full weight too.
        names = [name for name in columns["replicates"] if name not in columns.get("weights", ())]
        inputs["replicates"] = Replicates(
            table[names], fay=arguments.fay, factor=arguments.replicate_factor
        )
    if "jackknife" in columns:
        if len(columns["jackknife"]) != 2:
            raise InputError(
                "--jackknife takes two columns, the zone and the half, such as JKZONE,JKREP."
            )
        zone, half = (table[name] for name in columns["jackknife"])
        inputs["replicates"] = Replicates.from_zones(zone, half, both_halves=not arguments.one_half)
    return inputs


def _covariates(
    table: pd.DataFrame, names: list[str], nominal: str | None, header: list[str]
) -> pd.DataFrame:
    covariates = table[names].copy()
    for name in select_columns(nominal, header) if nominal else ():
        if name not in names:
            raise InputError(
                f"--nominal names {name!r}, which is no covariate. Add it to --covariates."
            )
        covariates[name] = covariates[name].astype("category").cat.as_unordered()
    for name, column in covariates.items():
        if pd.api.types.is_integer_dtype(column) and is_running_number(column.dropna().to_numpy()):
            raise id_refusal(name)
    return covariates


def _widened(
    reading: Reading, arguments: Namespace, taken: set[str], by: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, set[Code]]:
    """The responses, the persons' other columns, and the missing codes that were met."""
    table, names = reading.table, select_columns(arguments.long, reading.header)
    if len(names) != 3:
        raise InputError(
            f"--long {arguments.long} names {counted(len(names), 'column')}. Give three: person,item,response."
        )
    # A row with a missing code must not clash with the person's real answer.
    codes, (positions, cells) = (
        code_set(arguments.missing_codes) - {0.0, 1.0},
        distinct_cells(table[names[2]]),
    )
    if met := codes.intersection(map(as_code, cells)):
        table[names[2]] = table[names[2]].mask(
            np.array([as_code(cell) in met for cell in [*cells, None]])[positions]
        )
    if (
        by and table.groupby(names[0], observed=True)[by[0]].nunique().max() > 1
    ):  # each wave has its own persons
        table[names[0]] = (
            table[names[0]].map(label_of, "ignore").astype("string")
            + " / "
            + table[by[0]].map(label_of).astype("string")
        )
    responses, persons = from_long(table, *names)
    persons[names[0]] = persons.index
    varying = persons.attrs.get(VARYING, {})
    for name in sorted(taken - set(persons.columns)):
        who = f"person {varying[name]!r}" if name in varying else "a person"
        raise InputError(
            f"Column {name!r} has several values for {who}. Give each person one value."
        )
    return responses, persons, met


def _weight_notes(arguments: Namespace, header: list[str], used: set[str]) -> list[str]:
    names = [name for name in header if name not in used and NAMED_LIKE_A_WEIGHT.search(name)]
    if arguments.weights or not names:
        return []
    remedy = option("--weights", names[:1])
    return [
        f"The results are unweighted. If {listing(names, 4)} holds sampling weights, use {remedy}."
    ]
