"""Several files as one table: stacked, as with one per country, or joined, as with a questionnaire."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ift_torch.data.covariates import as_levels
from ift_torch.data.facts import FAULTS, NOTES, VALUE_LABELS, merged_facts, with_facts
from ift_torch.data.wording import points_by_label
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.request import Note, Reading

FEWEST_SHARED = 0.5  # of their columns, for files to be of one kind


def are_of_one_kind(one: Reading, other: Reading, keys: Sequence[str] = ()) -> bool:
    own, others = (
        {name.casefold() for name in each.header} - {key.casefold() for key in keys}
        for each in (one, other)
    )
    return len(own & others) >= FEWEST_SHARED * max(len(own), len(others))


def stack(readings: Mapping[str, Reading]) -> Reading:
    """One below the other. A column that a file lacks is missing for its persons."""
    (first_name, first), *_ = readings.items()
    if len(readings) == 1:
        return first
    header, tables, notes = list(first.header), {}, []
    for name, reading in readings.items():
        reading = _spelt_as(reading, header)
        if 5 * len(set(reading.header) & set(header)) < min(len(header), len(reading.header)):
            raise InputError(
                f"{name} and {first_name} have hardly a column in common, so they cannot be stacked. If they describe "
                "the same persons, use --join FILE --on COLUMNS."
            )
        if reading.key != first.key:
            raise InputError(
                f"{name} and {first_name} have different keys. Score each by itself, with ift.score_items."
            )
        header += [column for column in reading.header if column not in set(header)]
        tables[name] = reading.table
        notes += [note if note.columns else Note(f"{name}: {note.text}") for note in reading.notes]
    columns = {}
    for column in dict.fromkeys(column for table in tables.values() for column in table.columns):
        if lacking := [name for name, table in tables.items() if column not in table.columns]:
            notes.append(
                Note.on(
                    column,
                    f"The columns {{}} are not in {listing(lacking)}, and count as missing there.",
                )
            )
        columns[column] = _stacked_column(column, list(tables.values()))
    table = pd.DataFrame(columns, copy=False)
    table.attrs = merged_facts(each.attrs for each in tables.values())
    labels, faults = _merged_labels(tables)
    sizes = listing((f"{name} ({len(each):,})" for name, each in tables.items()), 12)
    with_facts(
        table,
        {
            VALUE_LABELS: labels,
            FAULTS: faults,
            NOTES: {f"Stacked {len(tables)} files: {sizes}.": ""},
        },
    )
    return Reading(table, header, notes, first.key)


def join(main: Reading, other: Reading, name: str, keys: Sequence[str]) -> Reading:
    """The other file's columns beside the main one's. Every person stays, once."""
    other = _spelt_as(other, main.header)
    own, theirs = _keys(main.table, keys), _keys(other.table, keys)
    what, is_listed = " and ".join(keys), theirs.notna()
    if (repeated := theirs[is_listed & theirs.duplicated()].unique()).size:
        raise InputError(
            f"In {name}, {what} is repeated for {counted(len(repeated), 'value')}: {listing(repeated)}. Joining "
            "would multiply those persons. Add a column to --on, such as the country, or keep one row for each."
        )
    rows = (
        pd.Series(np.flatnonzero(is_listed), theirs[is_listed])
        .reindex(own)
        .fillna(-1)
        .to_numpy(dtype=int)
    )
    if (rows < 0).all():
        raise InputError(
            f"No value of {what} is in both files: the persons have {listing(own.dropna().unique()[:3])}, and "
            f"{name} has {listing(theirs.dropna().unique()[:3])}. Check --on."
        )
    notes = [
        *main.notes,
        *(note if note.columns else Note(f"{name}: {note.text}") for note in other.notes),
    ]
    notes += map(Note, _mismatches(own, theirs, rows, what, name))
    added = other.table.reindex(rows).reset_index(drop=True)
    for column in added.columns.intersection(main.table.columns).difference(keys):
        one, two = _texts(main.table[column]), _texts(added[column])
        if n_differing := int((one.notna() & two.notna() & (one != two)).sum()):
            text = f"{{}} is in {name} too, and differs for {counted(n_differing, 'person')}. The first file's is used."
            notes.append(Note.on(column, text))
    new = [column for column in added.columns if column not in main.table.columns]
    table = pd.concat([main.table, added[new]], axis=1)
    about_new = {
        key: {column: facts[column] for column in new if column in facts}
        for key, facts in other.table.attrs.items()
    }
    table.attrs = merged_facts([about_new, main.table.attrs])
    return Reading(table, list(dict.fromkeys([*main.header, *other.header])), notes, main.key)


def _mismatches(
    own: pd.Series, theirs: pd.Series, rows: np.ndarray, what: str, name: str
) -> list[str]:
    remarks = []
    if (unmatched := rows < 0).any():
        remarks.append(
            f"{name} has no row for {counted(int(unmatched.sum()), 'person')}, by {what}: "
            f"{listing(own[unmatched].fillna('(missing)').unique())}. They are kept, with its columns missing."
        )
    if len(unused := theirs[~np.isin(np.arange(len(theirs)), rows)]):
        remarks.append(
            f"No person matches {counted(len(unused), 'row')} of {name}, by {what}: "
            f"{listing(unused.fillna('(missing)'))}."
        )
    if len(shared := own[~unmatched & own.duplicated()].unique()):
        remarks.append(
            f"Several persons share their {what}, for {counted(len(shared), 'value')}: {listing(shared)}. They get "
            f"the same row of {name}. That suits a file on schools; one on persons needs another column in --on."
        )
    return remarks


def _texts(column: pd.Series) -> pd.Series:
    codes, labels = as_levels(column)
    return pd.Series(np.array([*labels, None], dtype=object)[codes], dtype=object)


def _keys(table: pd.DataFrame, keys: Sequence[str]) -> pd.Series:
    """As text, so that 7 in one file finds 7.0 in another. A row with any part missing has no key."""
    first, *others = (_texts(table[key]) for key in keys)
    return first.str.cat(others, sep=" / ") if others else first


def _spelt_as(reading: Reading, header: Sequence[str]) -> Reading:
    """With the names that differ from those in `header` by case alone made the same."""
    known, folded, own = (
        set(header),
        {name.casefold(): name for name in header},
        set(reading.header),
    )
    new = {
        name: twin
        for name in own - known
        if (twin := folded.get(name.casefold())) and twin not in own
    }
    if not new:
        return reading
    table = reading.table.rename(columns=new)
    table.attrs = merged_facts(
        [{key: {new.get(c, c): v for c, v in facts.items()} for key, facts in table.attrs.items()}]
    )
    notes = [
        replace(note, columns=tuple(new.get(name, name) for name in note.columns))
        for note in reading.notes
    ]
    key = reading.key and {new.get(name, name): answer for name, answer in reading.key.items()}
    return Reading(table, [new.get(name, name) for name in reading.header], notes, key)


def _stacked_column(name: str, tables: Sequence[pd.DataFrame]) -> pd.Series:
    present = [
        table[name] for table in tables if name in table.columns and table[name].notna().any()
    ]
    empty = (present or [pd.Series(dtype=float)])[0][:0]
    parts = [
        table[name]
        if name in table.columns and table[name].notna().any()
        else empty.reindex(range(len(table)))
        for table in tables
    ]
    if not present or not all(isinstance(part.dtype, pd.CategoricalDtype) for part in present):
        return pd.concat(parts, ignore_index=True)
    # A file may lack some levels, so each new one goes in behind the level that it follows in its own file.
    levels: list[object] = []
    for part in sorted(present, key=lambda part: -len(part.cat.categories)):
        place = next(
            (levels.index(level) for level in part.cat.categories if level in levels), len(levels)
        )
        for level in part.cat.categories:
            if level not in levels:
                levels.insert(place, level)
            place = levels.index(level) + 1
    dtype = pd.CategoricalDtype(levels, any(part.cat.ordered for part in present))
    return pd.concat([part.astype(object) for part in parts], ignore_index=True).astype(dtype)


def _merged_labels(
    tables: Mapping[str, pd.DataFrame],
) -> tuple[dict[str, dict[str, str]], dict[str, str]]:
    """Each column's labels in any file, and an error for the items that two files score differently."""
    labels: dict[str, dict[str, str]] = {}
    credited: dict[tuple[str, str], bool] = {}
    faults = {}
    for name, table in tables.items():
        for column, own in table.attrs.get(VALUE_LABELS, {}).items():
            labels[column] = own | labels.get(column, {})
            points = points_by_label(own.values()) or {}
            for code, label in own.items():
                if label in points and credited.setdefault((column, code), points[label] > 0) != (
                    points[label] > 0
                ):
                    faults[column] = (
                        f"The labels of {column!r} in {name} score the code {code} otherwise than an earlier file's. "
                        "Score each file by itself, with ift.score_items, or leave the item out."
                    )
    return labels, faults
