"""Which of a file's columns are the items, when nobody has said."""

import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.checks.coherence import LEAST_CORRELATION
from ift_torch.data.checks.repeats import is_named_like_an_occasion
from ift_torch.data.facts import MISSING_RANGES, VALUE_LABELS, fact
from ift_torch.data.gaps import MOST_CATEGORIES
from ift_torch.data.responses import distinct_cells, distinct_responses
from ift_torch.data.wording import means_missing, points_by_label
from ift_torch.errors import InputError, listing, option
from ift_torch.files.formats.codebook import is_declared_missing
from ift_torch.files.scoring.rules import Code, as_code, code_set
from ift_torch.files.selection import runs_of, shortest_spec

_ID_OR_WEIGHT = re.compile(r"^id|(^|[^a-z])id($|[^a-z])|weight|wgt|(^|[^a-z])wt?s?$|^w_", re.I)
_MARKS = re.compile(
    r"\[Score\]$|^\w{1,2}\.? ?\d+ /\d+([.,]\d+)?$"
)  # as Google Forms, Canvas and Moodle head them
FEW_VALUES = 6
MOST_ROWS = 50_000


class _Profile(NamedTuple):
    values: frozenset[float | str]
    binary_share: float
    coding: str
    is_scored: bool  # by its labels or words

    @property
    def is_binary(self) -> bool:
        """Apart from a few strays, which are then an error and no reason to leave the column out."""
        return self.binary_share == 1 or (self.binary_share >= 0.9 and 0 in self.values)

    @property
    def could_be_an_item(self) -> bool:
        return len(self.values) <= FEW_VALUES or self.binary_share >= 0.5 or self.is_scored

    @property
    def could_be_one_of_its_family(self) -> bool:
        """A name like the items' is enough for more categories, and for two-digit codes."""
        return self.could_be_an_item or len(self.values) <= MOST_CATEGORIES


def guess_items(
    table: pd.DataFrame, taken: Collection[str], codes: Collection[object] = ()
) -> list[str]:
    """`codes` mean missing or wrong."""
    names, passed_over = list(table.columns), code_set(codes)
    if len(scores := [name for name in names if _MARKS.search(name) and name not in taken]) >= 2:
        return scores
    table = table.iloc[:: math.ceil(len(table) / MOST_ROWS) or 1]
    profiles = {
        name: _profile(table[name], passed_over)
        for name in names
        if name not in taken and not is_named_like_an_occasion(name)
    }
    # A weight of 1 for everyone passes for an item, but an item that happens to be called weight varies.
    profiles = {
        n: p
        for n, p in profiles.items()
        if not _ID_OR_WEIGHT.search(n) or {0, 1} <= p.values or p.is_scored
    }
    binary = [name for name, profile in profiles.items() if profile.is_binary]
    scored = [name for name, profile in profiles.items() if profile.is_scored]
    if len(scored) >= 2 and len(scored) > len(set(binary) - set(scored)):
        families = _families(scored)
        return [
            n
            for n, p in profiles.items()
            if p.is_scored or (_stem(n) in families and p.is_binary and len(p.values) > 1)
        ]

    core = _core(profiles, binary)
    families = _families(core)
    apart = _standing_apart(core, families, names, profiles)
    typical = [name for name in core if name not in apart]
    span = set(names[names.index(typical[0]) : names.index(typical[-1])])
    chosen = {*typical, *scored, *_with_partial_credit(table, profiles, typical)} | {
        name
        for name, profile in profiles.items()
        if name not in apart
        and (
            _stem(name) in families and profile.could_be_one_of_its_family
            if families
            else name in span and profile.could_be_an_item
        )
    }
    items = [name for name in profiles if name in chosen]
    doubtful = {
        n: why
        for n, why in apart.items()
        if n not in chosen and profiles[n].is_binary and len(profiles[n].values) > 1
    }
    if doubtful and core is binary:
        reasons = listing(f"{name} ({why})" for name, why in doubtful.items())
        raise InputError(
            f"Some columns look like items but may be background variables: {reasons}. To leave them out, use "
            f"{option('--items', [shortest_spec(items, names)])}. If they are items, add them to that list."
        )
    return items


def _core(profiles: dict[str, _Profile], binary: list[str]) -> list[str]:
    """The 0/1 columns if they make up the test, or else ratings and unscored answers."""
    # Items that are all miscoded are taken too, so that the error can say what is wrong with them.
    with_0_or_1 = [
        name for name, p in profiles.items() if p.could_be_an_item and p.binary_share > 0
    ]
    plausible = [
        name for name, p in profiles.items() if p.could_be_one_of_its_family and len(p.values) > 1
    ]
    families = _families(plausible, share=0.4)
    named_alike = [name for name in plausible if _stem(name) in families]
    is_background = not _families(binary) and len(set(named_alike) - set(binary)) > len(binary)
    if len(binary) >= 2 and 4 * len(binary) > len(with_0_or_1) and not is_background:
        return binary
    core = named_alike or with_0_or_1
    if len(core) < 2:
        # Ratings with names of their own, such as "worried" and "tense", still share their values.
        alike = Counter(profiles[name].values for name in plausible).most_common(1)
        core = [
            name for name in plausible if alike[0][1] > 2 and profiles[name].values <= alike[0][0]
        ] or core
    if len(core) < 2:
        found = (
            f"Only one item was found ({core[0]})"
            if core
            else "No columns that look like items were found"
        )
        raise InputError(f"{found}, but a test needs at least two items. Name them with --items.")
    return core


def _with_partial_credit(
    table: pd.DataFrame, profiles: dict[str, _Profile], items: list[str]
) -> list[str]:
    """Families with names of their own, such as open1 and open2, that hold points from 0 and rise with the items."""
    families: dict[str, list[str]] = {}
    for name, profile in profiles.items():
        if (
            name not in items
            and profile.values <= set(range(11))
            and {0} < profile.values
            and not profile.is_binary
        ):
            families.setdefault(_stem(name), []).append(name)
    families = {stem: names for stem, names in families.items() if len(names) > 1}
    if not families:
        return []
    numbers = table[[*items, *(name for names in families.values() for name in names)]].apply(
        pd.to_numeric, errors="coerce"
    )
    mean = numbers[items].where(numbers[items] <= 10).mean(axis=1)
    if not mean.std() > 0:
        return []
    # Subtotals rise with the items too, but are their exact sums.
    return [
        name
        for names in families.values()
        if numbers[names].corrwith(mean).median() >= LEAST_CORRELATION
        and not _are_subtotals(numbers[names], numbers[items])
        for name in names
    ]


def _are_subtotals(columns: pd.DataFrame, items: pd.DataFrame) -> bool:
    design, values = (
        np.column_stack([items.fillna(0), np.ones(len(items))]),
        columns.fillna(0).to_numpy(dtype=float),
    )
    return len(design) > 2 * design.shape[1] and np.allclose(
        design @ np.linalg.lstsq(design, values)[0], values
    )


def _profile(column: pd.Series, passed_over: set[Code]) -> _Profile:
    positions, values = distinct_responses(column)
    counts = np.bincount(positions[positions >= 0], minlength=len(values))
    labels, ranges = fact(column, VALUE_LABELS) or {}, fact(column, MISSING_RANGES) or ()
    if len(values) > 1000:
        return _Profile(frozenset(values[:-1]), 0, "0/1", False)

    def is_answer(value: float | str) -> bool:
        label = value if isinstance(value, str) else labels.get(f"{value:g}", "")
        is_missing = (
            pd.isna(value)
            or is_declared_missing(value, ranges)
            or means_missing(label)
            or label == "-"
        )
        return not is_missing and as_code(value) not in passed_over

    answers = [
        (value, count)
        for value, count in zip(values, counts.tolist(), strict=True)
        if is_answer(value)
    ]
    texts = (
        []
        if column.dtype.kind in "biuf"
        else [cell for cell in distinct_cells(column)[1] if isinstance(cell, str)]
    )
    first = str(column.iloc[int((positions >= 0).argmax())]).casefold() if answers else ""
    coding = {"yes": "yes/no", "no": "yes/no", "true": "TRUE/FALSE", "false": "TRUE/FALSE"}.get(
        first, "0/1"
    )
    is_scored = points_by_label({*labels.values(), *texts}) is not None
    if not is_scored and (
        isinstance(column.dtype, pd.CategoricalDtype) or {"0", "1"} <= set(labels)
    ):
        coding = "with labels"
    binary_share = sum(count for value, count in answers if value in (0, 1)) / max(
        1, sum(count for _, count in answers)
    )
    return _Profile(frozenset(value for value, _ in answers), binary_share, coding, is_scored)


def _stem(name: str) -> str:
    """What comes before the number in a name like q12 or math_3a, or else before an underscore or a dot."""
    match = re.match(r"\D*(?=\d)|[^_.]+[_.]", name)
    return match[0].casefold() + "#" if match else name


def _families(names: list[str], share: float = 0.6) -> set[str]:
    """The stems of the test's items, if their names follow a clear pattern."""
    sizes = Counter(map(_stem, names))
    largest = max(sizes.values(), default=0)
    families = {
        stem for stem, size in sizes.items() if size > 1 and (size > 3 or 3 * size > largest)
    }
    return families if sum(sizes[stem] for stem in families) >= share * len(names) else set()


def _standing_apart(
    core: list[str], families: set[str], names: list[str], profiles: dict[str, _Profile]
) -> dict[str, str]:
    usual = Counter(profiles[name].coding for name in core).most_common(1)[0][0]
    in_core = set(core)
    unremarkable = {name for name in profiles if name in in_core or not profiles[name].values}
    longest = max(runs_of(unremarkable, names), key=lambda run: len(set(run) & in_core))
    stems_in_place = set(map(_stem, longest))
    apart = {}
    for run in runs_of(unremarkable, names):
        for name in (name for name in run if name in in_core):
            if profiles[name].coding != usual:
                apart[name] = f"coded {profiles[name].coding}, the others {usual}"
            elif families and _stem(name) not in families:
                apart[name] = "named unlike the others"
            elif (
                run != longest
                and _stem(name) not in stems_in_place
                and not (families and len(run) > 3)
            ):
                apart[name] = "placed apart from the others"
    return apart if len(apart) < len(core) else {}
