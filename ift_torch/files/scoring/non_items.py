"""Columns that released files keep among the items, though they are none."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ift_torch.data.facts import COLUMN_LABELS, NOTES, VALUE_LABELS, with_facts
from ift_torch.errors import counted, listing
from ift_torch.files.scoring.labels import Labels, gives_credit, names_answers, tells_of_gaps
from ift_torch.files.scoring.profiles import FEW_VALUES, profile_of
from ift_torch.files.scoring.rules import ScoringChoices, answer_key, listed_answers, recodings

# What such columns are, in the words of the note.
PARTS = "parts of items labelled (DERIVED), which would count twice"
EXCLUDED = "labelled (EXCLUDED)"
INDICATORS = "indicators of nonresponse"
UNCREDITED = "without labels that give credit, such as times, counts and raw responses"
UNUSED = "which nobody answered"

# If more of the labelled columns than this share give no credit, they are ratings, and a label
# such as "Never responds" marks no indicator.
MOST_INDICATORS = 0.2
_PROCESS_TITLE = re.compile(
    r"\bRAW (?:PAPER )?RESPONSE|\((?:TOTAL )?(?:TIMING|TIME|NUMBER OF)\b|\bRESPONSE TIME\b"
)
_NUMBERED_NAME = re.compile(r"(\D*)(\d(?:.*\d)?)(\D*)")  # CM033Q01T is CM, 033Q01 and T


def non_items(table: pd.DataFrame, names: Sequence[Any], scoring: ScoringChoices) -> dict[Any, str]:
    """Those of `names` that the file's labels show to be no items, and what each is."""
    labels = {name: table.attrs.get(VALUE_LABELS, {}).get(name, {}) for name in names}
    titles = {name: str(table.attrs.get(COLUMN_LABELS, {}).get(name, "")).upper() for name in names}
    credited = {name for name in names if gives_credit(labels[name])}
    parts = _parts_of_derived_items(titles)
    indicators = _indicators(titles, labels, credited)
    uncredited = _uncredited(table, titles, labels, credited, scoring) - indicators
    found = {}
    for name in names:
        if name in parts:
            found[name] = PARTS
        elif "(EXCLUDED)" in titles[name]:
            found[name] = EXCLUDED
        elif name in indicators:
            found[name] = INDICATORS
        elif name in uncredited:
            found[name] = UNCREDITED
    if UNCREDITED in found.values():
        # A file with such columns is an international one, which has every country's items.
        remaining = [name for name in names if name not in found]
        found |= {name: UNUSED for name in remaining if table[name].isna().all()}
    return found


def described(found: dict[Any, str]) -> str:
    """How many columns there are of each kind, with the first few names."""
    names_by_kind: dict[str, list[Any]] = {}
    for name, kind in found.items():
        names_by_kind.setdefault(kind, []).append(name)
    return "; ".join(
        f"{counted(len(names), 'column')}, {kind} ({listing(names, 4)})"
        for kind, names in names_by_kind.items()
    )


def without(table: pd.DataFrame, found: dict[Any, str]) -> pd.DataFrame:
    """The table less the columns that `non_items` found, with a note."""
    if not found:
        return table
    note = f"Left out, as they are no items: {described(found)}."
    return with_facts(table.drop(columns=list(found)), {NOTES: {note: ""}})


def _parts_of_derived_items(titles: dict[Any, str]) -> set[Any]:
    """TIMSS scores ME72055 from its parts ME72055A to ME72055F, and releases them all."""
    derived = [str(name) for name, title in titles.items() if "(DERIVED)" in title]
    if not derived:
        return set()
    whole = "|".join(map(re.escape, derived))
    part = re.compile(rf"(?:{whole})(?:[A-Za-z]{{1,2}}|[_.]\w{{1,2}})")
    return {name for name in titles if part.fullmatch(str(name)) and str(name) not in derived}


def _indicators(titles: dict[Any, str], labels: dict[Any, Labels], credited: set[Any]) -> set[Any]:
    """The indicators of nonresponse, known by their titles or by the labels of 0 and 1."""
    found = {
        name for name, title in titles.items() if re.search("NON-? ?RESPONSE INDICATOR", title)
    }
    labelled = {name for name in labels if labels[name]}
    others = labelled - credited
    if len(others) <= MOST_INDICATORS * len(labelled):
        found |= {name for name in others if tells_of_gaps(labels[name])}
    return found


def _uncredited(
    table: pd.DataFrame,
    titles: dict[Any, str],
    labels: dict[Any, Labels],
    credited: set[Any],
    scoring: ScoringChoices,
) -> set[Any]:
    """The times, counts and raw responses that stand beside items whose labels give credit.

    A column that shows no sign of being one is not among them. It may be an item, and is then
    scored or refused like any other.
    """
    if len(credited) < 2:
        return set()
    names = list(titles)
    keyed = _keyed(names, scoring)
    others = [name for name in names if name not in credited and name not in keyed]
    companions = _companions(others, credited)
    recoding = recodings(scoring.recode, names)
    found = set()
    for name in others:
        if name in companions or _PROCESS_TITLE.search(titles[name]):
            found.add(name)
        elif not names_answers(labels[name]):
            values = set(profile_of(table[name], scoring.special_codes).values)
            if name in recoding:
                values = {value for value in values if recoding[name].points(value) is None}
            if len(values) > FEW_VALUES:
                found.add(name)
    return found


def _keyed(names: list[Any], scoring: ScoringChoices) -> set[Any]:
    """The columns that the key covers. They are items, whatever their labels."""
    listed = listed_answers(scoring.key, names)
    if listed is not None and len(listed) != len(names):
        return set()  # the key is for the items that will be left
    return set(answer_key(scoring.key, names))


def _companions(others: list[Any], credited: set[Any]) -> set[Any]:
    """The columns that carry a scored item's number in another form, as q7_time does beside q7."""
    scored_names = [_number_and_form(name) for name in credited]
    item_numbers = {number for number, _ in scored_names if number}
    item_forms = {form for _, form in scored_names}
    candidates = {}
    for name in others:
        number, form = _number_and_form(name)
        if number in item_numbers and form not in item_forms:
            candidates[name] = (number, form)

    # The items open1 and open2 share their numbers with q1 and q2 by chance. That is ruled out by
    # a long number, or by a form that comes with most of the items.
    uses = Counter(form for _, form in candidates.values())
    return {
        name
        for name, (number, form) in candidates.items()
        if len(number) > 3 or 2 * uses[form] > len(item_numbers)
    }


def _number_and_form(name: Any) -> tuple[str, str]:
    """For q7_time, these are "7" and "q#_time"."""
    match = _NUMBERED_NAME.fullmatch(str(name))
    if match is None:
        return "", str(name)
    return match[2], f"{match[1]}#{match[3]}"
