"""From a table and the column options to the arguments of a public call."""

import re
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from ift_torch.cli.tables import read_tables
from ift_torch.data.design import Replicates
from ift_torch.data.facts import MISSING_RANGES, NOTES, VALUE_LABELS, VARYING, with_facts
from ift_torch.data.responses import distinct_cells
from ift_torch.data.suspects import id_refusal, is_running_number
from ift_torch.errors import InputError, counted, listing, warn
from ift_torch.files.item_guess import guess_items
from ift_torch.files.long import from_long
from ift_torch.files.read import read_table
from ift_torch.files.request import Reading, sentences
from ift_torch.files.rules import as_code, code_set
from ift_torch.files.scoring import score_items
from ift_torch.files.selection import columns_present, select_columns, shortest_spec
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
    table, raw = reading.table, None
    specs = {role: spec for role in ROLES if (spec := getattr(arguments, role, None)) is not None}
    columns = {role: select_columns(spec, reading.header) for role, spec in specs.items()}
    taken = {name for names in columns.values() for name in names}
    if arguments.long:
        raw, table = _widened(reading, arguments, taken)
    inputs = _per_person(table, columns, arguments, reading.header)
    if raw is None:
        keys = {name for spec in arguments.on or () for name in columns_present(spec, reading.header)}
        key = _key(arguments.key, reading)
        raw = table[_items(arguments, reading, taken | keys, key)]
    else:
        key = _key(arguments.key, reading)
        raw = raw[select_columns(arguments.items, list(raw.columns))] if arguments.items else raw
    warn(sentences(reading.notes, [*taken, *raw.columns]))
    return {
        "responses": _scored(raw, key, arguments, _weight_notes(arguments, reading.header, {*taken, *raw.columns})),
        **inputs,
    }


def _check_design_flags(arguments: Namespace) -> None:
    if arguments.jackknife and arguments.replicates:
        raise InputError("--jackknife and --replicates are two ways to the same end. Use one of them.")
    if not arguments.replicates and (arguments.fay is not None or arguments.replicate_factor is not None):
        raise InputError("--fay and --replicate-factor go with --replicates. Name those columns, such as 'W_FSTR*'.")
    if arguments.one_half and not arguments.jackknife:
        raise InputError("--one-half goes with --jackknife. Name its columns, such as JKZONE,JKREP.")
    if arguments.replicates:
        Replicates(None, fay=arguments.fay, factor=arguments.replicate_factor)


def _per_person(
    table: pd.DataFrame, columns: dict[str, list[str]], arguments: Namespace, header: list[str]
) -> dict[str, Any]:
    inputs: dict[str, Any] = {"covariates": _covariates(table, columns["covariates"], arguments.nominal, header)}
    for role in columns.keys() & {"matching", "by", "weights"}:
        if len(columns[role]) > 1:
            raise InputError(f"--{role} names {len(columns[role])} columns ({listing(columns[role])}). Give one.")
        inputs[role] = table[columns[role][0]]
    if "clusters" in columns:
        inputs["clusters"] = table[columns["clusters"]]
    if "replicates" in columns:
        # A pattern such as W_FST* catches the full weight too.
        names = [name for name in columns["replicates"] if name not in columns.get("weights", ())]
        inputs["replicates"] = Replicates(table[names], fay=arguments.fay, factor=arguments.replicate_factor)
    if "jackknife" in columns:
        if len(columns["jackknife"]) != 2:
            raise InputError("--jackknife takes two columns, the zone and the half, such as JKZONE,JKREP.")
        zone, half = (table[name] for name in columns["jackknife"])
        inputs["replicates"] = Replicates.from_zones(zone, half, both_halves=not arguments.one_half)
    return inputs


def _covariates(table: pd.DataFrame, names: list[str], nominal: str | None, header: list[str]) -> pd.DataFrame:
    covariates = table[names].copy()
    for name in select_columns(nominal, header) if nominal else ():
        if name not in names:
            raise InputError(f"--nominal names {name!r}, which is no covariate. Add it to --covariates.")
        covariates[name] = covariates[name].astype("category").cat.as_unordered()
    for name, column in covariates.items():
        if pd.api.types.is_integer_dtype(column) and is_running_number(column.dropna().to_numpy()):
            raise id_refusal(name)
    return covariates


def _widened(reading: Reading, arguments: Namespace, taken: set[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    table, names = reading.table, select_columns(arguments.long, reading.header)
    if len(names) != 3:
        raise InputError(
            f"--long {arguments.long} names {counted(len(names), 'column')}. Give three: person,item,response."
        )
    # A row with a missing code must not clash with the person's real answer.
    if codes := code_set(arguments.missing_codes) - {0.0, 1.0}:
        positions, cells = distinct_cells(table[names[2]])
        table[names[2]] = table[names[2]].mask(
            pd.Series([as_code(cell) in codes for cell in [*cells, None]]).to_numpy()[positions]
        )
    responses, persons = from_long(table, *names)
    persons[names[0]] = persons.index
    varying = persons.attrs.get(VARYING, {})
    for name in sorted(taken - set(persons.columns)):
        who = f"person {varying[name]!r}" if name in varying else "a person"
        raise InputError(f"Column {name!r} has several values for {who}. Give each person one value.")
    return responses, persons


def _items(arguments: Namespace, reading: Reading, taken: set[str], key: Any) -> list[str]:
    if arguments.items:
        return select_columns(arguments.items, reading.header, taken)
    table, codes = reading.table, code_set(arguments.missing_codes) | code_set(arguments.wrong_codes)
    keyed = (
        []
        if arguments.key == "first-row" or not isinstance(key, dict)
        else select_columns(list(key), reading.header, taken)
    )
    try:
        guessed = guess_items(table, taken, codes - {0.0, 1.0})
    except InputError:
        if not keyed:
            raise
        guessed = []
    items = [name for name in table.columns if name in {*guessed, *keyed}]
    unused = [name for name in reading.header if name not in taken and name not in set(items)]
    spec = shortest_spec(items, reading.header)
    print(
        f"note: took {counted(len(items), 'column')} as items: {spec if len(spec) < 400 else listing(items)}. "
        f"Left out: {listing(unused, 40) or 'none'}. To choose, use --items.",
        file=sys.stderr,
    )
    return items


def _key(spec: str | None, reading: Reading) -> Any:
    if spec is None or spec == "first-row":
        return reading.key
    if not re.search(r"\.[A-Za-z]{2,}$|[/\\]", spec) and not (len(spec) < 200 and Path(spec).is_file()):
        return spec
    table = read_table(spec, keep_codes=True)
    known = set(map(str.casefold, reading.header))
    if len(table) == 1 and str(table.columns[-1]).casefold() in known:
        return {name: table[name].iloc[0] for name in table.columns}
    if table.shape[1] < 2:
        raise InputError(f"The key file {spec} needs two columns: each item's name, and its right answer.")
    answers = next(
        (name for name in table.columns[1:] if re.search("key|answer|correct", name, re.I)), table.columns[1]
    )
    pairs = list(zip(map(str, table.iloc[:, 0]), table[answers], strict=True))
    if table.columns[0].casefold() in known:  # the file has no header
        pairs.insert(0, (table.columns[0], answers))
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"The key file {spec} lists an item twice. Write several right answers as A|C.")
    return dict(pairs)


def _scored(raw: pd.DataFrame, key: Any, arguments: Namespace, notes: list[str]) -> pd.DataFrame:
    items = list(raw.columns)
    if isinstance(arguments.scale, list):
        arguments.scale = {name: ends for spec, ends in arguments.scale for name in select_columns(spec or "*", items)}
    if isinstance(key, dict):  # it may cover more than the items that were chosen
        key = {name: answer for name, answer in key.items() if name.casefold() in set(map(str.casefold, items))}
    rules = {name: getattr(arguments, name) for name in ("recode", "wrong_codes", "missing_codes", "reverse")}
    is_plain = all(dtype.kind in "biuf" for dtype in raw.dtypes) and not raw.attrs.keys() & {
        VALUE_LABELS,
        MISSING_RANGES,
    }
    if key is not None or any(rules.values()) or not is_plain:
        raw = score_items(raw, key, **rules, scale=arguments.scale or "auto")
    return with_facts(raw, {NOTES: dict.fromkeys(notes, "")})


def _weight_notes(arguments: Namespace, header: list[str], used: set[str]) -> list[str]:
    names = [name for name in header if name not in used and NAMED_LIKE_A_WEIGHT.search(name)]
    if arguments.weights or not names:
        return []
    return [f"The results are unweighted. If {listing(names, 4)} holds sampling weights, use --weights {names[0]}."]
