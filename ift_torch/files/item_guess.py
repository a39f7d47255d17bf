"""Which of a file's columns are the items, when nobody has said."""

import re
import shlex
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.responses import distinct_responses, without_codes
from ift_torch.errors import InputError, listing
from ift_torch.files.selection import runs_of, shortest_spec

_ID_OR_WEIGHT = re.compile(r"^id|(^|[^a-z])id($|[^a-z])|weight|wgt|(^|[^a-z])wt?s?$|^w_", re.I)
MOST_ITEM_VALUES = 6


class _Profile(NamedTuple):
    values: frozenset[float | str]
    binary_share: float
    coding: str

    @property
    def is_binary(self) -> bool:
        """Apart from a few strays, which are then an error and no reason to leave the column out."""
        return self.binary_share == 1 or (self.binary_share >= 0.9 and 0 in self.values)

    @property
    def could_be_an_item(self) -> bool:
        return len(self.values) <= MOST_ITEM_VALUES or self.binary_share >= 0.5


def guess_items(table: pd.DataFrame, taken: Collection[str], missing_codes: Collection[object] = ()) -> list[str]:
    names = list(table.columns)
    profiles = {name: _profile(without_codes(table[name], missing_codes)) for name in names if name not in taken}
    # A weight of 1 for everyone passes for an item, but an item that happens to be called weight varies.
    profiles = {n: p for n, p in profiles.items() if not _ID_OR_WEIGHT.search(n) or {0, 1} <= p.values}
    binary = [name for name, profile in profiles.items() if profile.is_binary]
    # Items that are all miscoded are taken too, so that the error can say what is wrong with them.
    miscoded = [name for name, p in profiles.items() if p.could_be_an_item and p.binary_share > 0]
    core = binary if len(binary) >= 2 and 4 * len(binary) > len(miscoded) else miscoded
    if len(core) < 2:
        found = f"Only one item was found ({core[0]})" if core else "No columns with 0/1 responses were found"
        raise InputError(f"{found}, but a test needs at least two items. Name them with --items.")
    families = _families(core)
    apart = _standing_apart(core, families, names, profiles)
    typical = [name for name in core if name not in apart]
    span = names[names.index(typical[0]) : names.index(typical[-1])]
    items = [
        name
        for name, profile in profiles.items()
        if name in typical
        or (name not in apart and profile.could_be_an_item and (_stem(name) in families if families else name in span))
    ]
    doubtful = {name: why for name, why in apart.items() if profiles[name].is_binary and len(profiles[name].values) > 1}
    if doubtful and core is binary:
        reasons = listing(f"{name} ({why})" for name, why in doubtful.items())
        raise InputError(
            f"Some columns look like items but may be background variables: {reasons}. To leave them out, use "
            f"--items {shlex.quote(shortest_spec(items, names))}. If they are items, add them to that list."
        )
    return items


def _profile(column: pd.Series) -> _Profile:
    positions, values = distinct_responses(column)
    counts = np.bincount(positions[positions >= 0], minlength=len(values))
    binary = sum(count for value, count in zip(values, counts, strict=True) if value in (0, 1))
    first = str(column.dropna().iloc[0]).casefold() if counts.any() else ""
    coding = {"yes": "yes/no", "no": "yes/no", "true": "TRUE/FALSE", "false": "TRUE/FALSE"}.get(first, "0/1")
    if isinstance(column.dtype, pd.CategoricalDtype):
        coding = "with labels"
    return _Profile(frozenset(values[:-1]), binary / max(1, counts.sum()), coding)


def _stem(name: str) -> str:
    """What comes before the number in a name like q12 or math_3a, or else before an underscore or a dot."""
    match = re.match(r"\D*(?=\d)|[^_.]+[_.]", name)
    return match[0].casefold() + "#" if match else name


def _families(names: list[str]) -> set[str]:
    """The stems of the test's items, if their names follow a clear pattern."""
    sizes = Counter(map(_stem, names))
    largest = max(sizes.values())
    families = {stem for stem, size in sizes.items() if size > 1 and (size > 3 or 3 * size > largest)}
    return families if sum(sizes[stem] for stem in families) >= 0.6 * len(names) else set()


def _standing_apart(
    core: list[str], families: set[str], names: list[str], profiles: dict[str, _Profile]
) -> dict[str, str]:
    usual = Counter(profiles[name].coding for name in core).most_common(1)[0][0]
    unremarkable = {name for name in profiles if name in core or not profiles[name].values}
    longest = max(runs_of(unremarkable, names), key=lambda run: len(set(run) & set(core)))
    stems_in_place = set(map(_stem, longest))
    apart = {}
    for run in runs_of(unremarkable, names):
        for name in (name for name in run if name in core):
            if profiles[name].coding != usual:
                apart[name] = f"coded {profiles[name].coding}, the others {usual}"
            elif families and _stem(name) not in families:
                apart[name] = "named unlike the others"
            elif run != longest and _stem(name) not in stems_in_place and not (families and len(run) > 3):
                apart[name] = "placed apart from the others"
    return apart if len(apart) < len(core) else {}
