"""Several files as one table: each country's stacked, or a questionnaire joined to the test."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import as_levels
from ift_torch.data.facts import FAULTS, NOTES, VALUE_LABELS, merged_facts, with_facts
from ift_torch.data.wording import points_by_label
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.request import Note, Reading

# The share of columns that files must have in common: to be of one kind, and to be stacked at all.
SHARED_IN_ONE_KIND = 0.5
SHARED_TO_STACK = 0.2
PADDED_NUMBER = r"^0*(\d+)(?:[.,]0*)?$"

Tables = Mapping[str, pd.DataFrame]  # by the file's name


def are_of_one_kind(first: Reading, second: Reading, keys: Sequence[str] = ()) -> bool:
    """Whether two files have much the same columns, apart from the keys that join them."""
    folded_keys = set(map(str.casefold, keys))
    in_first = set(map(str.casefold, first.header)) - folded_keys
    in_second = set(map(str.casefold, second.header)) - folded_keys
    return len(in_first & in_second) >= SHARED_IN_ONE_KIND * max(len(in_first), len(in_second))


# Stacking


def stack(readings: Mapping[str, Reading]) -> Reading:
    """One file below the other. A column that a file lacks is missing for its persons."""
    first_file, first = next(iter(readings.items()))
    if len(readings) == 1:
        return first
    header = list(first.header)
    tables = {}
    notes = []
    for file, given in readings.items():
        reading = _spelt_as(given, header)
        _check_shared_columns(reading.header, header, file, first_file)
        if reading.key != first.key:
            raise InputError(
                f"{file} and {first_file} have different keys. "
                "Score each by itself, with ift.score_items."
            )
        header = _without_repeats([*header, *reading.header])
        tables[file] = reading.table
        notes += _naming_the_file(reading.notes, file)

    columns = {}
    for name in _without_repeats(name for table in tables.values() for name in table.columns):
        if lacking := [file for file, table in tables.items() if name not in table.columns]:
            text = f"The columns {{}} are not in {listing(lacking)}, and count as missing there."
            notes.append(Note.on(name, text))
        columns[name] = _stacked_column(name, list(tables.values()))
    stacked = _with_stacked_facts(pd.DataFrame(columns, copy=False), tables)
    return Reading(stacked, header, notes, first.key)


def _check_shared_columns(header: list[str], so_far: list[str], file: str, first_file: str) -> None:
    n_shared = len(set(header) & set(so_far))
    if n_shared < SHARED_TO_STACK * min(len(header), len(so_far)):
        raise InputError(
            Message(
                f"{file} and {first_file} have hardly a column in common, so they cannot be "
                "stacked. If they describe the same persons, use ",
                Remedy("join", file),
                ", and name the columns that tell the persons with ",
                Remedy("on"),
                ".",
            )
        )


def _stacked_column(name: str, tables: Sequence[pd.DataFrame]) -> pd.Series:
    filled = {
        position: table[name]
        for position, table in enumerate(tables)
        if name in table.columns and table[name].notna().any()
    }
    # A file without values gets gaps of the others' type, or it would change that type.
    no_rows = next(iter(filled.values()), pd.Series(dtype=float)).iloc[:0]
    parts = [
        filled[position] if position in filled else no_rows.reindex(range(len(table)))
        for position, table in enumerate(tables)
    ]
    dtypes = [part.dtype for part in filled.values()]
    if not dtypes or not all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        return pd.concat(parts, ignore_index=True)
    stacked = pd.concat([part.astype(object) for part in parts], ignore_index=True)
    return stacked.astype(_merged_categories(dtypes))


def _merged_categories(dtypes: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """A file may lack some levels, so each goes in behind the one that it follows in its file."""
    levels: list[object] = []
    for dtype in sorted(dtypes, key=lambda dtype: -len(dtype.categories)):
        known_places = [levels.index(level) for level in dtype.categories if level in levels]
        place = known_places[0] if known_places else len(levels)
        for level in dtype.categories:
            if level not in levels:
                levels.insert(place, level)
            place = levels.index(level) + 1
    return pd.CategoricalDtype(levels, ordered=any(dtype.ordered for dtype in dtypes))


def _with_stacked_facts(stacked: pd.DataFrame, tables: Tables) -> pd.DataFrame:
    stacked.attrs = merged_facts(table.attrs for table in tables.values())
    # Where files label a code differently, the earliest label is kept.
    labels: dict[str, dict[str, str]] = {}
    for table in tables.values():
        for name, file_labels in table.attrs.get(VALUE_LABELS, {}).items():
            labels[name] = file_labels | labels.get(name, {})
    sizes = listing((f"{file} ({len(table):,})" for file, table in tables.items()), 12)
    note = f"Stacked {len(tables)} files: {sizes}."
    faults = _conflicting_credit(tables)
    return with_facts(stacked, {VALUE_LABELS: labels, FAULTS: faults, NOTES: {note: ""}})


def _conflicting_credit(tables: Tables) -> dict[str, str]:
    """An error for each item with a code that earns points in one file, and none in another."""
    earns_points: dict[tuple[str, str], bool] = {}
    faults = {}
    for file, table in tables.items():
        for name, labels in table.attrs.get(VALUE_LABELS, {}).items():
            points = points_by_label(labels.values()) or {}
            for code, label in labels.items():
                if label not in points:
                    continue
                earns_here = points[label] > 0
                if earns_points.setdefault((name, code), earns_here) != earns_here:
                    faults[name] = (
                        f"The labels of {name!r} in {file} score the code {code} otherwise than "
                        "an earlier file's. Score each file by itself, with ift.score_items, or "
                        "leave the item out."
                    )
    return faults


# Joining


def join(main: Reading, other: Reading, file: str, keys: Sequence[str]) -> Reading:
    """The columns of `other`, which is called `file`, beside the main ones. Every person stays."""
    other = _spelt_as(other, main.header)
    match = _KeyMatch(main.table, other.table, keys, file)
    added = other.table.reindex(match.rows).reset_index(drop=True)
    notes = [*main.notes, *_naming_the_file(other.notes, file), *match.notes()]
    for name in added.columns.intersection(main.table.columns).difference(keys):
        if n_differing := _n_differing(main.table[name], added[name]):
            persons = counted(n_differing, "person")
            text = f"{{}} is in {file} too, and differs for {persons}. The first file's is used."
            notes.append(Note.on(name, text))

    new = [name for name in added.columns if name not in main.table.columns]
    table = pd.concat([main.table, added[new]], axis=1)
    about_new = {
        kind: {name: facts[name] for name in new if name in facts}
        for kind, facts in other.table.attrs.items()
    }
    table.attrs = merged_facts([about_new, main.table.attrs])
    return Reading(table, _without_repeats([*main.header, *other.header]), notes, main.key)


class _KeyMatch:
    """Finds each person's row in a joined file, and refuses keys that cannot be right.

    Attributes:
        rows: Each person's row there, or -1.
    """

    def __init__(
        self, main: pd.DataFrame, joined: pd.DataFrame, keys: Sequence[str], file: str
    ) -> None:
        self.file = file
        self.key_names = " and ".join(keys)
        pairs = [_spelt_alike(main[key], joined[key]) for key in keys]
        self.of_persons = _whole_keys([of_persons for of_persons, _ in pairs])
        self.of_rows = _whole_keys([of_rows for _, of_rows in pairs])

        listed = self.of_rows.dropna()
        self._refuse_repeats(listed)
        row_by_key = pd.Series(np.flatnonzero(self.of_rows.notna()), index=listed)
        self.rows = row_by_key.reindex(self.of_persons).fillna(-1).to_numpy(dtype=int)
        if (self.rows < 0).all():
            raise InputError(
                Message(
                    f"No value of {self.key_names} is in both files: the persons have "
                    f"{listing(self.of_persons.dropna().unique()[:3])}, and {file} has "
                    f"{listing(listed[:3])}. Check the columns of ",
                    Remedy("on"),
                    ".",
                )
            )

    def _refuse_repeats(self, listed: pd.Series) -> None:
        repeated = listed[listed.duplicated()].unique()
        if len(repeated):
            raise InputError(
                Message(
                    f"In {self.file}, {self.key_names} is repeated for "
                    f"{counted(len(repeated), 'value')}: {listing(repeated)}. Joining would "
                    "multiply those persons. Add a column to ",
                    Remedy("on"),
                    ", such as the country, or keep one row for each.",
                )
            )

    def notes(self) -> list[Note]:
        """On persons without a row, rows without a person, and persons who share a row."""
        texts: list[str] = []
        is_matched = self.rows >= 0
        unmatched = self.of_persons[~is_matched].fillna("(missing)")
        if len(unmatched):
            texts.append(
                f"{self.file} has no row for {counted(len(unmatched), 'person')}, by "
                f"{self.key_names}: {listing(unmatched.unique())}. "
                "They are kept, with its columns missing."
            )
        is_used = np.isin(np.arange(len(self.of_rows)), self.rows)
        unused = self.of_rows[~is_used].fillna("(missing)")
        if len(unused):
            texts.append(
                f"No person matches {counted(len(unused), 'row')} of {self.file}, by "
                f"{self.key_names}: {listing(unused)}."
            )
        shared = self.of_persons[is_matched & self.of_persons.duplicated()].unique()
        if len(shared):
            cause = (
                f"Several persons share their {self.key_names}, for "
                f"{counted(len(shared), 'value')}: {listing(shared)}. They get the same row of "
                f"{self.file}. That suits a file on schools; one on persons needs another "
                "column in "
            )
            texts.append(Message(cause, Remedy("on"), "."))
        return [Note(text) for text in texts]


def _as_texts(column: pd.Series) -> pd.Series:
    """The cells as text, so that 7 in one file equals 7.0 in another."""
    codes, labels = as_levels(column)
    # A gap has the code -1, which picks the None at the end.
    return pd.Series(np.array([*labels, None], dtype=object)[codes], dtype=object)


def _spelt_alike(first: pd.Series, second: pd.Series) -> list[pd.Series]:
    """Two files' columns of keys as text, in which 007 is 7 unless one file has both."""
    as_typed = [_as_texts(first), _as_texts(second)]
    plain = [texts.replace(PADDED_NUMBER, r"\1", regex=True) for texts in as_typed]
    for before, after in zip(as_typed, plain, strict=True):
        if after.nunique() < before.nunique():
            return as_typed
    return plain


def _whole_keys(parts: Sequence[pd.Series]) -> pd.Series:
    """Each row's key. A row with any part of it missing has none."""
    first, *others = parts
    return first.str.cat(others, sep=" / ") if others else first


def _n_differing(first: pd.Series, second: pd.Series) -> int:
    first = _as_texts(first)
    second = _as_texts(second)
    return int((first.notna() & second.notna() & (first != second)).sum())


# For both


def _without_repeats(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _naming_the_file(notes: Sequence[Note], file: str) -> list[Note]:
    """Among several files, a note on a whole file must say which."""
    return [note if note.columns else Note(Message(f"{file}: ", note.text)) for note in notes]


def _spelt_as(reading: Reading, header: Sequence[str]) -> Reading:
    """The reading, with names that differ from those in `header` by case alone made the same."""
    by_folded_name = {name.casefold(): name for name in header}
    names = set(reading.header)
    new_names = {}
    for name in names.difference(header):
        twin = by_folded_name.get(name.casefold())
        if twin and twin not in names:
            new_names[name] = twin
    if not new_names:
        return reading

    def spelt(name: str) -> str:
        return new_names.get(name, name)

    table = reading.table.rename(columns=new_names)
    renamed_facts = {
        kind: {spelt(name): fact for name, fact in facts.items()}
        for kind, facts in table.attrs.items()
    }
    table.attrs = merged_facts([renamed_facts])
    notes = [replace(note, columns=tuple(map(spelt, note.columns))) for note in reading.notes]
    key = reading.key and {spelt(name): answer for name, answer in reading.key.items()}
    return Reading(table, list(map(spelt, reading.header)), notes, key)
