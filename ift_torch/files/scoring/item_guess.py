"""Which of a file's columns are the items, when nobody has said.

The guess starts from a *core* of columns that hold the same kind of values. Columns whose names
share a *stem*, as q1 to q40 do, are a *family*. A column that could be an item but stands apart
from the others is *doubtful*: it is left out, and a warning says how to take it in.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.coherence import LEAST_CORRELATION
from ift_torch.data.checks.repeats import is_named_like_an_occasion
from ift_torch.data.facts import VALUE_LABELS
from ift_torch.errors import InputError, listing, warn
from ift_torch.files.scoring.layouts import Layout, find_layout
from ift_torch.files.scoring.profiles import ColumnProfile, profile_of
from ift_torch.files.scoring.rules import code_set
from ift_torch.files.selection import runs_of, shortest_spec

Profiles = dict[str, ColumnProfile]  # by the column's name, in the file's order

_ID_OR_WEIGHT = re.compile(r"^id|(^|[^a-z])id($|[^a-z])|weight|wgt|(^|[^a-z])wt?s?$|^w_", re.I)
# A column can say in its name that it holds marks, as "Capital? [Score]" and "Q. 1 /0.83" do.
_MARKS = re.compile(r"\[Score\]$|^\w{1,2}\.? ?\d+ /\d+([.,]\d+)?$")
MOST_ROWS = 50_000  # of a longer table, evenly spaced rows are enough
MOST_PARTIAL_CREDIT = 10


class ItemGuess(NamedTuple):
    items: list[str]
    warnings: list[str]
    # Whether the file's layout shows the items to be the points for answers in other columns.
    are_marks: bool = False


def guess_items(
    table: pd.DataFrame, taken: Collection[str], codes: Collection[object] = ()
) -> list[str]:
    """The items of `item_guess`, whose warnings are issued."""
    guess = item_guess(table, taken, codes)
    warn(guess.warnings)
    return guess.items


def item_guess(
    table: pd.DataFrame,
    taken: Collection[str],
    codes: Collection[object] = (),
    *,
    has_key: bool = False,
) -> ItemGuess:
    """Guess the items among the columns that are not `taken`. `codes` mean missing or wrong."""
    table = table.iloc[:: max(1, math.ceil(len(table) / MOST_ROWS))]
    # In a file with value labels, those tell the items from their companions.
    layout = None if VALUE_LABELS in table.attrs else find_layout(table, taken)
    if layout is not None:
        return _by_layout(table, layout, taken, codes, has_key=has_key)
    marks = [name for name in table.columns if _MARKS.search(name) and name not in taken]
    if len(marks) >= 2:
        return ItemGuess(marks, [])
    return _by_content(table, taken, codes)


def _by_layout(
    table: pd.DataFrame,
    layout: Layout,
    taken: Collection[str],
    codes: Collection[object],
    *,
    has_key: bool,
) -> ItemGuess:
    """One column for each question, and any further items that have no companions."""
    items = layout.answers if has_key or not layout.points else layout.points
    are_marks = items == layout.points
    with suppress(InputError):
        guess = _by_content(table.drop(columns=layout.all_columns.difference(items)), taken, codes)
        if set(items) <= set(guess.items):
            return guess._replace(are_marks=are_marks)
    return ItemGuess(items, [], are_marks)


def _by_content(
    table: pd.DataFrame, taken: Collection[str], codes: Collection[object]
) -> ItemGuess:
    names = list(table.columns)
    profiles = _candidates(table, taken, codes)
    scored = [name for name, profile in profiles.items() if profile.is_scored]
    n_other_binary = sum(
        profile.is_binary and not profile.is_scored for profile in profiles.values()
    )
    if len(scored) >= 2 and len(scored) > n_other_binary:
        chosen, doubtful = _by_labels(scored, profiles)
    else:
        chosen, doubtful = _by_values(table, profiles)
        chosen.update(scored)

    items = [name for name in profiles if name in chosen]
    left_out = {name: reason for name, reason in doubtful.items() if name not in chosen}
    return ItemGuess(items, [_doubt(items, left_out, names)] if left_out else [])


def _doubt(items: list[str], left_out: dict[str, str], names: list[str]) -> Message:
    reasons = listing(f"{name} ({reason})" for name, reason in left_out.items())
    return Message(
        f"Some columns look like items, but were left out as background variables: {reasons}. "
        "If they are items, use ",
        Remedy("items", shortest_spec([*items, *left_out], names)),
        ".",
    )


def _candidates(table: pd.DataFrame, taken: Collection[str], codes: Collection[object]) -> Profiles:
    """The free columns, less the IDs and the weights."""
    special_codes = code_set(codes)
    profiles = {}
    for name in table.columns:
        if name in taken:
            continue
        profile = profile_of(table[name], special_codes)
        # A weight of 1 for everyone would pass for an item, but an item called "weight" varies.
        if not _ID_OR_WEIGHT.search(name) or {0, 1} <= profile.values or profile.is_scored:
            profiles[name] = profile
    return profiles


def _by_labels(scored: list[str], profiles: Profiles) -> tuple[set[str], dict[str, str]]:
    """The items of a file whose labels give credit, and the doubtful columns with the reasons."""
    families = _families(scored)
    between = _between(scored, list(profiles))
    chosen = set(scored)
    doubtful = {}
    for name, profile in profiles.items():
        if name in chosen or _stem(name) not in families or not profile.varies:
            continue
        # One whose labels are not understood is taken, so that scoring can ask about it.
        is_plausible = profile.could_be_an_item or profile.is_labelled
        if profile.is_binary or (is_plausible and name in between):
            chosen.add(name)
        elif is_plausible:
            doubtful[name] = "named like the items, but no label gives credit"
    return chosen, doubtful


def _by_values(table: pd.DataFrame, profiles: Profiles) -> tuple[set[str], dict[str, str]]:
    """The items of any other file, and the doubtful columns with the reasons."""
    names = list(table.columns)
    profiles, occasions = _without_occasions(profiles, names)
    core = _core(table, profiles)
    families = _families(core)
    apart = _standing_apart(core, families, names, profiles)
    typical = [name for name in core if name not in apart]
    between = _between(typical, names)

    chosen = {*typical, *_with_partial_credit(table, profiles, typical)}
    for name, profile in profiles.items():
        if families:
            belongs = _stem(name) in families and profile.could_be_one_of_its_family
        else:
            belongs = name in between and profile.could_be_an_item
        if belongs and name not in apart:
            chosen.add(name)

    doubtful = {name: reason for name, reason in apart.items() if profiles[name].varies}
    item_values = _all_values(typical, profiles)
    if not families:
        for name in _neighbours(chosen, names):
            neighbour = profiles.get(name) or occasions.get(name)
            if neighbour and neighbour.varies and neighbour.values <= item_values:
                doubtful.setdefault(name, "next to the items, and with their values")
    if not all(profiles[name].is_binary for name in typical):
        # Beside ratings, a column with two values is plainly a background variable.
        known = profiles | occasions
        doubtful = {name: doubtful[name] for name in doubtful if len(known[name].values) > 2}
    return chosen, doubtful


def _without_occasions(profiles: Profiles, names: list[str]) -> tuple[Profiles, Profiles]:
    """The other columns, and those that say when a person was tested, such as "wave" or "year".

    A test of orientation has items called "time" and "year". They are known by standing among
    columns that have names of their own too, and the same values.
    """
    named_so = [name for name in profiles if is_named_like_an_occasion(name)]
    others = [name for name in profiles if name not in named_so]
    occasions = {}
    for name in named_so:
        alike = [other for other in others if profiles[other].values == profiles[name].values]
        block = next(run for run in runs_of({*alike, *named_so}, names) if name in run)
        peers = [other for other in block if other in alike]
        if _families(peers) or name not in _between(peers, names):
            occasions[name] = profiles[name]
    return {name: profiles[name] for name in profiles if name not in occasions}, occasions


def _core(table: pd.DataFrame, profiles: Profiles) -> list[str]:
    """The 0/1 columns if they make up the test, or else ratings and unscored answers."""
    binary = [name for name, profile in profiles.items() if profile.is_binary]
    # Items that are all miscoded are taken too, so that the error can say what is wrong with them.
    with_0_or_1 = [
        name
        for name, profile in profiles.items()
        if profile.could_be_an_item and profile.binary_share > 0
    ]
    plausible = [
        name
        for name, profile in profiles.items()
        if profile.could_be_one_of_its_family and profile.varies
    ]
    families = _families(plausible, share=0.4)
    named_alike = [name for name in plausible if _stem(name) in families]

    # A few 0/1 columns with names of their own, beside a family of ratings, are its background.
    are_background = not _families(binary) and len(set(named_alike) - set(binary)) > len(binary)
    if len(binary) >= 2 and 4 * len(binary) > len(with_0_or_1) and not are_background:
        return binary
    core = named_alike or with_0_or_1
    if len(core) < 2:
        core = _sharing_values(plausible, profiles) or _rising_together(table, plausible) or core
    if len(core) < 2:
        found = "No columns that look like items were found"
        if core:
            found = f"Only one item was found ({core[0]})"
        cause = f"{found}, but a test needs at least two items. Name them with "
        raise InputError(Message(cause, Remedy("items"), "."))
    return core


def _sharing_values(plausible: list[str], profiles: Profiles) -> list[str]:
    """Ratings with names of their own, such as "worried" and "tense", still share their values."""
    for values, count in Counter(profiles[name].values for name in plausible).most_common(1):
        if count > 2:
            return [name for name in plausible if profiles[name].values <= values]
    return []


def _rising_together(table: pd.DataFrame, plausible: list[str]) -> list[str]:
    """The longest block of columns, if each rises with the rest, as the parts of a test do."""
    block = max(runs_of(set(plausible), list(table.columns)), key=len, default=[])
    numbers = _numbers(table, block)
    total = numbers.sum(axis=1)
    rising = []
    for name in block:
        rest = total - numbers[name]
        varies = numbers[name].std() > 0 and rest.std() > 0
        if varies and numbers[name].corr(rest) >= LEAST_CORRELATION:
            rising.append(name)
    return rising if len(rising) > 2 else []


def _standing_apart(
    core: list[str], families: set[str], names: list[str], profiles: Profiles
) -> dict[str, str]:
    """The columns of the core that differ from the rest, and how."""
    usual_coding = Counter(profiles[name].coding for name in core).most_common(1)[0][0]
    in_core = set(core)
    runs = runs_of(in_core | _bridging(core, families, profiles), names)
    main_run = max(runs, key=lambda run: len(in_core.intersection(run)))
    stems_in_place = set(map(_stem, main_run))
    apart = {}
    for run in runs:
        amid_families = _between([name for name in run if _stem(name) in families], run)
        is_placed_apart = run != main_run and not (families and len(run) > 3)
        for name in run:
            if name not in in_core:
                continue
            # A unit with one item, such as MF1 between ME2 and MG1, is too small for a family.
            is_small_unit = len(families) > 1 and name in amid_families and _stem(name) != name
            if profiles[name].coding != usual_coding:
                apart[name] = f"coded {profiles[name].coding}, the others {usual_coding}"
            elif families and _stem(name) not in families and not is_small_unit:
                apart[name] = "named unlike the others"
            elif is_placed_apart and _stem(name) not in stems_in_place:
                apart[name] = "placed apart from the others"
    return apart if len(apart) < len(core) else {}


def _bridging(core: list[str], families: set[str], profiles: Profiles) -> set[str]:
    """Columns that do not cut a block of items in two.

    These are the empty ones, and where names give no clue, ratings whose lowest values are unused.
    """
    if families or all(profiles[name].is_binary for name in core):
        item_values = set()
    else:
        item_values = _all_values(core, profiles)
    return {name for name, profile in profiles.items() if profile.values <= item_values}


def _with_partial_credit(table: pd.DataFrame, profiles: Profiles, items: list[str]) -> list[str]:
    """Further families, such as open1 and open2, that hold points and rise with the items."""
    possible_points = set(range(MOST_PARTIAL_CREDIT + 1))
    by_stem: dict[str, list[str]] = {}
    for name, profile in profiles.items():
        holds_points = {0} < profile.values <= possible_points
        if holds_points and not profile.is_binary and name not in items:
            by_stem.setdefault(_stem(name), []).append(name)
    families = [family for family in by_stem.values() if len(family) > 1]
    if not families:
        return []

    item_points = _numbers(table, items)
    mean = item_points.where(item_points <= MOST_PARTIAL_CREDIT).mean(axis=1)
    if not mean.std() > 0:
        return []
    found = []
    for family in families:
        points = _numbers(table, family)
        rises = points.corrwith(mean).median() >= LEAST_CORRELATION
        if rises and not _are_subtotals(points, item_points):
            found += family
    return found


def _are_subtotals(columns: pd.DataFrame, items: pd.DataFrame) -> bool:
    """Subtotals rise with the items too, but a regression on the items leaves no residual."""
    design = np.column_stack([items.fillna(0), np.ones(len(items))])
    if len(design) <= 2 * design.shape[1]:
        return False  # with so few persons, anything would fit
    values = columns.fillna(0).to_numpy(dtype=float)
    coefficients = np.linalg.lstsq(design, values)[0]
    return np.allclose(design @ coefficients, values)


def _numbers(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return table[names].apply(pd.to_numeric, errors="coerce")


def _all_values(names: Iterable[str], profiles: Profiles) -> set[float | str]:
    return {value for name in names for value in profiles[name].values}


def _between(members: list[str], names: list[str]) -> set[str]:
    """The columns from the first of the members to the last."""
    if not members:
        return set()
    return set(names[names.index(members[0]) : names.index(members[-1]) + 1])


def _neighbours(chosen: set[str], names: list[str]) -> list[str]:
    """The columns that adjoin a chosen one, and are not chosen."""
    return [
        name
        for position, name in enumerate(names)
        if name not in chosen and chosen.intersection(names[max(0, position - 1) : position + 2])
    ]


def _stem(name: str) -> str:
    """What stands before the number in q12 or math_3a, or else before an underscore or a dot."""
    match = re.match(r"\D*(?=\d)|[^_.]+[_.]", name)
    return match[0].casefold() + "#" if match else name


def _families(names: list[str], share: float = 0.6) -> set[str]:
    """The stems that many of the names have, if together they cover this share of the names."""
    sizes = Counter(map(_stem, names))
    largest = max(sizes.values(), default=0)
    families = {
        stem for stem, size in sizes.items() if size > 1 and (size > 3 or 3 * size > largest)
    }
    n_covered = sum(sizes[stem] for stem in families)
    return families if n_covered >= share * len(names) else set()
