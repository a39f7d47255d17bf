"""Covariates as a reader is to see them: cut into bands, with levels pooled, and under a label."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import as_levels, bin_covariate, label_of, measure
from ift_torch.data.facts import COLUMN_LABELS, VALUE_CODES, fact, with_facts
from ift_torch.errors import InputError, counted, listing, unknown_name
from ift_torch.files.inputs.choices import InputChoices
from ift_torch.files.selection import parts_of, select_columns

MISSING = "missing"
# More bands than this were probably meant as one cut.
MOST_USUAL_BANDS = 10


class Remarks(NamedTuple):
    """What the reader and the analyst are to be told of the changes."""

    notes: list[str]
    warnings: list[str]


def regroup(table: pd.DataFrame, names: Sequence[str], choices: InputChoices) -> Remarks:
    """Change the columns that the choices name, in place.

    Only the columns in `names` can be changed. Bands come first, so that a pool can join them.
    """
    remarks = Remarks([], [])
    for option, sign, change in (("bands", "=", _banded), ("pool", ":", _pooled)):
        done = set()
        for spec in getattr(choices, option):
            name, how = _column_and_rest(option, spec, sign, names)
            if option == "bands" and name in done:
                raise InputError(Message(Remedy("bands"), f" names {name!r} twice. Give it once."))
            done.add(name)
            table[name] = change(table[name], how, remarks)
    titles = dict(_column_and_rest("label", spec, "=", names) for spec in choices.label)
    with_facts(table, {COLUMN_LABELS: titles})
    return remarks


def _column_and_rest(option: str, spec: str, sign: str, names: Sequence[str]) -> tuple[str, str]:
    """A column's name may itself hold the sign that ends it, so the longest name wins."""
    by_folded = {name.casefold(): name for name in names}
    ends = [position for position, character in enumerate(spec) if character == sign]
    for end in reversed(ends):
        written = spec[:end].strip()
        name = written if written in names else by_folded.get(written.casefold())
        if name is not None:
            return name, spec[end + 1 :].strip()
    unknown = unknown_name("covariate", spec.partition(sign)[0].strip(), names)
    raise InputError(Message(Remedy(option), f" works on the covariates. {unknown}"))


def _banded(column: pd.Series, how: str, remarks: Remarks) -> pd.Categorical:
    """`how` is a number of bands, or the cuts between them. A cut belongs to the band below."""
    measured = measure(column)
    name = measured.covariate.name
    if measured.covariate.has_levels:
        cause = f"{name!r} has named levels, and is no number to cut into bands. Join them with "
        raise InputError(Message(cause, Remedy("pool", name), "."))
    known = measured.values[~np.isnan(measured.values)]
    if re.fullmatch(r"\d+", how):
        n_bands = int(how)
        if n_bands < 2:
            raise InputError(f"{name}={how} makes no bands. To cut at {how}, write {name}={how},")
        binned = bin_covariate(measured, n_bands - 1)
        cuts, texts = binned.thresholds, binned.short_texts
        if n_bands > MOST_USUAL_BANDS:
            remarks.warnings.append(
                f"{name}={how} is taken as {how} bands. To cut at {how}, add a comma after it."
            )
    elif measured.covariate.scale != "number":
        raise InputError(f"{name!r} holds dates or times. Give a number of bands: {name}=4.")
    else:
        cuts = _cuts(name, how, known)
        texts = tuple(map(label_of, cuts))

    labels = _band_labels(texts)
    codes = np.where(np.isnan(measured.values), -1, np.searchsorted(cuts, measured.values))
    bands = pd.Categorical.from_codes(codes, labels, ordered=True).remove_unused_categories()
    sizes = [f"{label} ({size:,})" for label, size in bands.value_counts().items()]
    note = f"{name!r} is cut into {counted(len(sizes), 'band')}: {listing(sizes, 12)}."
    remarks.notes.append(note)
    return bands


def _cuts(name: str, how: str, known: np.ndarray) -> np.ndarray:
    try:
        cuts = np.unique([float(part) for part in how.split(",") if part.strip()])
    except ValueError:
        cuts = np.empty(0)
    if not len(cuts) or not np.isfinite(cuts).all():
        raise InputError(
            f"{name}={how} gives no bands. Write their number, as in {name}=4, or the cuts between "
            f"them, as in {name}=20,40,60."
        )
    if len(known) and not ((cuts >= known.min()) & (cuts < known.max())).any():
        raise InputError(
            f"{name}={how} would put everyone into one band: the values run from "
            f"{known.min():g} to {known.max():g}. Give cuts between those."
        )
    return cuts


def _band_labels(cuts: Sequence[str]) -> list[str]:
    if not cuts:
        return ["all"]
    between = [f"over {low} to {high}" for low, high in pairwise(cuts)]
    return [f"up to {cuts[0]}", *between, f"over {cuts[-1]}"]


def _pooled(column: pd.Series, how: str, remarks: Remarks) -> pd.Categorical:
    """`how` is NAME=LEVEL,LEVEL. On either side, "missing" stands for the gaps."""
    name = str(column.name)
    pool, _, spec = (part.strip() for part in how.partition("="))
    if not pool or not spec:
        raise InputError(f"{name}:{how} is no pool. Write {name}:NAME=LEVEL,LEVEL.")
    codes, labels = as_levels(column)
    has_order = pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)
    members = _members(column, spec, labels)
    if pool in labels and pool not in members:
        raise InputError(
            f"{name!r} already has a level {pool!r}. List it among the pool's levels, or give the "
            "pool another name."
        )

    # A gap has the code -1, which picks the last entry.
    takes_gaps = MISSING in members and MISSING not in labels
    renamed: list[str | None] = [pool if label in members else label for label in labels]
    renamed.append(pool if takes_gaps else None)
    if pool == MISSING:
        renamed = [None if label == MISSING else label for label in renamed]
    new_labels = list(dict.fromkeys(label for label in renamed if label is not None))
    new_codes = np.array([-1 if label is None else new_labels.index(label) for label in renamed])

    places = [place for place, label in enumerate(labels) if label in members]
    are_neighbours = bool(places) and places[-1] - places[0] < len(places)
    keeps_order = bool(has_order) and (are_neighbours or pool == MISSING)
    note = f'In {name!r}, "{pool}" stands for {listing(members, 20)}.'
    if has_order and not keeps_order:
        note += " These are no neighbours, so its levels no longer have an order."
    remarks.notes.append(note)
    return pd.Categorical.from_codes(new_codes[codes], new_labels, ordered=keeps_order)


def _members(column: pd.Series, spec: str, labels: Sequence[str]) -> list[str]:
    """Levels are listed as columns are. A labelled file's levels may be given by their codes."""
    known = list(dict.fromkeys([*labels, MISSING]))
    label_of_code = {code: label for label, code in (fact(column, VALUE_CODES) or {}).items()}
    members = []
    for part in parts_of(spec, known):
        written = part if part in known else label_of_code.get(part, part)
        try:
            members += select_columns([written], known if written in known else labels)
        except InputError:
            raise unknown_name(f"level of {column.name!r} called", part, known) from None
    return list(dict.fromkeys(members))
