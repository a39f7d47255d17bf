"""The columns that describe the persons: covariates, an outside score, groups and the design."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.pattern_counts import NAMED_LIKE_A_COUNT
from ift_torch.data.checks.repeats import (
    is_named_like_a_person,
    is_named_like_an_occasion,
    repeated_persons,
)
from ift_torch.data.checks.suspects import id_refusal, is_running_number, stands_apart
from ift_torch.data.checks.versions import enough_rows, is_named_like_a_version, version_warnings
from ift_torch.data.covariates import label_of
from ift_torch.data.design import Replicates
from ift_torch.data.facts import VALUE_LABELS, fact
from ift_torch.data.responses import distinct_cells
from ift_torch.errors import InputError, listing
from ift_torch.files.inputs.choices import InputChoices
from ift_torch.files.scoring.rules import Code, as_code
from ift_torch.files.selection import select_columns

Columns = dict[str, list[str]]  # the names of the columns in each role that was given

NAMED_LIKE_A_WEIGHT = re.compile(
    r"(^|[^a-z])(weights?|wgt|wt|wght)($|[^a-z])|wgt$|sampl\w*weight|^w_fstuwt$|^gewicht", re.I
)
# The search for versions of the test stays quick in a file of any size.
MOST_COLUMNS_SEARCHED = 20


def person_arguments(
    table: pd.DataFrame, columns: Columns, choices: InputChoices
) -> dict[str, Any]:
    """The arguments of an analysis that have one row per person, but for the responses."""
    arguments: dict[str, Any] = {"covariates": _covariates(table, columns)}
    if choices.subscales and "matching" in columns:
        arguments["matching"] = _outside_scores(table, columns["matching"], choices)
    for role in ("matching", "by", "weights"):
        if role in columns and role not in arguments:
            arguments[role] = table[only_column(role, columns[role])]
    if "clusters" in columns:
        arguments["clusters"] = table[columns["clusters"]]
    if "replicates" in columns:
        # A pattern such as W_FST* catches the full weight too.
        names = [name for name in columns["replicates"] if name not in columns.get("weights", ())]
        arguments["replicates"] = Replicates(
            table[names], fay=choices.fay, factor=choices.replicate_factor
        )
    if "jackknife" in columns:
        arguments["replicates"] = _jackknife(table, columns["jackknife"], choices.one_half)
    return arguments


def _outside_scores(
    table: pd.DataFrame, names: list[str], choices: InputChoices
) -> dict[str, pd.Series]:
    """Each subscale's column. Several subscales may share one."""
    if not choices.matching_of:
        return {name: table[name] for name in names}
    specs = zip(choices.matching_of, (choices.matching or "").split(","), strict=True)
    return {
        subscale: table[only_column("matching", select_columns(spec, names))]
        for subscale, spec in specs
    }


def only_column(role: str, names: list[str]) -> str:
    if len(names) > 1:
        fault = f" names {len(names)} columns ({listing(names)}). Give one."
        raise InputError(Message(Remedy(role), fault))
    return names[0]


def _jackknife(table: pd.DataFrame, names: list[str], one_half: bool) -> Replicates:
    if len(names) != 2:
        fault = " takes two columns, the zone and the half, such as JKZONE,JKREP."
        raise InputError(Message(Remedy("jackknife"), fault))
    zone, half = names
    return Replicates.from_zones(table[zone], table[half], both_halves=not one_half)


def _covariates(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    names = columns["covariates"]
    covariates = table[names].copy()
    for name in columns.get("nominal", ()):
        if name not in names:
            raise InputError(
                Message(
                    f"{name!r} is declared nominal, but is no covariate. To add it, use ",
                    Remedy("covariates", [*names, name]),
                    ".",
                )
            )
        covariates[name] = covariates[name].astype("category").cat.as_unordered()
    for name in names:
        column = covariates[name]
        if pd.api.types.is_integer_dtype(column) and is_running_number(column.dropna().to_numpy()):
            raise id_refusal(name)
    return covariates


class ClearedColumn(NamedTuple):
    """A covariate or a score, after a search for the items' codes in it."""

    column: pd.Series
    met: set[Code]  # the codes that it had
    notes: list[str]
    warnings: list[str]


def without_item_codes(column: pd.Series, codes: set[Code]) -> ClearedColumn:
    """The items' wrong and missing codes are missing here too, unless they could be values."""
    # A labelled column has missing codes of its own, which reading has dealt with.
    if not codes or column.dtype.kind not in "iufOU" or fact(column, VALUE_LABELS):
        return ClearedColumn(column, set(), [], [])
    _, cells = distinct_cells(column)
    values = [as_code(cell) for cell in cells]
    numbers = np.array([value for value in values if not isinstance(value, str)], dtype=float)
    is_mostly_words = 2 * len(numbers) <= len(values)
    met = codes.intersection(values)
    missing = {
        code
        for code in met
        if isinstance(code, str) or is_mostly_words or stands_apart(numbers, code)
    }
    notes = []
    warnings = []
    if missing:
        notes.append(f"In {column.name!r}, the code {_listed(missing)} is taken as missing too.")
        column = blanked(column, missing)
    if met - missing:
        warnings.append(
            f"{column.name!r} holds {_listed(met - missing)}, a code of the items. It lies among "
            "its other values, so it is taken as one of them. If it means missing there too, "
            "empty those cells."
        )
    return ClearedColumn(column, met, notes, warnings)


def _listed(codes: set[Code]) -> str:
    return listing(sorted(map(label_of, codes)))


def blanked(column: pd.Series, codes: set[Code]) -> pd.Series:
    """The column with gaps in place of these codes."""
    positions, cells = distinct_cells(column)
    is_code = [as_code(cell) in codes for cell in cells]
    # An empty cell has the position -1, which picks the False at the end.
    return column.mask(np.array([*is_code, False])[positions])


def repeat_warnings(table: pd.DataFrame, columns: Columns, ids: Sequence[str] = ()) -> list[str]:
    """A warning if a person has several rows, unless they share a cluster or differ in group.

    Unless the `ids` are known, they are told by their names.
    """
    ids = ids or [name for name in table.columns if is_named_like_a_person(name)]
    clusters = columns.get("clusters", [])
    if set(ids) & set(clusters):
        return []
    within = [table[name] for name in (*columns.get("by", ()), *clusters)]
    occasions = [table[name] for name in table.columns if is_named_like_an_occasion(name)]
    for name in ids:
        warnings = repeated_persons(table[name], within, occasions)
        if warnings:
            return list(warnings)
    return []


def other_version_warnings(
    points: pd.DataFrame, persons: pd.DataFrame, columns: Columns
) -> list[str]:
    """A warning if a column that is no covariate tells apart versions with shuffled questions."""
    if not all(dtype.kind in "biuf" for dtype in points.dtypes):
        return []
    rows = enough_rows(*points.shape)
    responses = points.iloc[rows].to_numpy(float, na_value=np.nan)
    persons = persons.iloc[rows]
    others = persons.columns.difference(columns["covariates"], sort=False)
    likeliest_first = sorted(others, key=is_named_like_a_version, reverse=True)
    for name in likeliest_first[:MOST_COLUMNS_SEARCHED]:
        warnings = version_warnings(responses, persons[name], is_covariate=False)
        if warnings and not _is_fixed_in_groups(persons, name, columns):
            return warnings
    return []


def _is_fixed_in_groups(persons: pd.DataFrame, name: str, columns: Columns) -> bool:
    if "by" not in columns:
        return False
    groups = persons[columns["by"][0]]
    return bool(persons[name].groupby(groups, observed=True).nunique().max() <= 1)


def unused_weight_notes(header: list[str], used: Collection[str]) -> list[str]:
    """Notes for an unweighted analysis of a file that seems to have weights or counts."""
    unused = [name for name in header if name not in used]
    notes: list[str] = []
    if weights := [name for name in unused if NAMED_LIKE_A_WEIGHT.search(name)]:
        text = f"The results are unweighted. If {listing(weights, 4)} holds sampling weights, use "
        notes.append(Message(text, Remedy("weights", weights[:1]), "."))
    if counts := [name for name in unused if NAMED_LIKE_A_COUNT.fullmatch(name)]:
        text = f"Each row is taken as one person. If {counts[0]} says how many it stands for, use "
        notes.append(Message(text, Remedy("counts", counts[:1]), "."))
    return notes
