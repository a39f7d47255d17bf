"""`score_items`: from answers, codes and labels to points."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data import facts
from ift_torch.data.checks.marks import ROUNDING, common_step, recoding_to_whole
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import with_facts
from ift_torch.data.responses import code_responses, declared_ranges, distinct_responses
from ift_torch.data.tables import as_table
from ift_torch.errors import InputError, counted, listing, warn
from ift_torch.files.scoring.cells import WAYS, Rules, Scored, score_item
from ift_torch.files.scoring.non_items import described, non_items
from ift_torch.files.scoring.rules import Code, answer_key, code_set, recodings
from ift_torch.files.selection import select_columns
from ift_torch.options import MOST_POINTS, Scale, checked_scale


def score_items(
    raw: Any,
    key: Any = None,
    recode: Any = None,
    wrong_codes: Any = (),
    missing_codes: Any = (),
    reverse: Any = (),
    *,
    scale: Any = "auto",
    drop_non_items: bool = False,
) -> pd.DataFrame:
    """Turn raw responses into points, with NaN for gaps. A result repeats how they were scored.

    Items that no key or recoding covers are scored from their labels, if those give credit or star the key.

    Args:
        raw: Persons x items. To tell omitted from unseen in a labelled file, read it with `keep_codes=True`.
        key: The right answers: a string with one character per item, a list, a mapping from items, or "first-row".
        recode: From codes to points: a mapping, or text such as "10:19=1,20:29=2,70:79=0"; or a mapping from items
            to either. Codes that it does not list stay as they are.
        wrong_codes: Codes or labels that count as 0 points, even where the file declares them missing.
        missing_codes: Codes or labels that count as missing.
        reverse: The ratings that are worded the other way round.
        scale: As in `fit`. A reversed rating is turned within it.
        drop_non_items: Leave out what the file's labels show to be no item, such as the parts of a derived one.

    Raises:
        InputError: If anything but points is left.
    """
    table = as_table(raw, "raw", "item")
    found = non_items(table, list(table.columns))
    if drop_non_items:
        table = without(table, found)
    elif found:
        warn(
            [
                f"Some columns are no items: {described(found)}. To leave them out, pass drop_non_items=True."
            ]
        )
    points, doubts = scored_table(
        table, key, recode, wrong_codes, missing_codes, reverse, checked_scale(scale)
    )
    warn(doubts)
    return points


def without(table: pd.DataFrame, found: dict[str, str]) -> pd.DataFrame:
    """The table less some `non_items`, with a note."""
    note = f"Left out, as they are no items: {described(found)}."
    return (
        with_facts(table.drop(columns=list(found)), {facts.NOTES: {note: ""}}) if found else table
    )


def scored_table(
    table: pd.DataFrame,
    key: Any,
    recode: Any,
    wrong_codes: Any,
    missing_codes: Any,
    reverse: Any,
    scale: Scale,
    met_elsewhere: Collection[Code] = (),
) -> tuple[pd.DataFrame, list[str]]:
    """The points, and warnings. A code that was `met_elsewhere` need not occur among the responses."""
    items = list(table.columns)
    if isinstance(key, str) and key == "first-row":
        key, table = {name: column.iloc[0] for name, column in table.items()}, table.iloc[1:]
    wrong, missing = code_set(wrong_codes), code_set(missing_codes)
    if both := wrong & missing:
        raise InputError(
            f"{listing(map(label_of, both))} cannot be both wrong and missing. Name each code once."
        )
    right, recoding = answer_key(key, items), recodings(recode, items)
    scored = {
        name: score_item(column, Rules(wrong, missing, recoding.get(name), right.get(name)))
        for name, column in table.items()
    }
    if unanswered := [
        f"{name} ({each.remarks['unanswered'][0]})"
        for name, each in scored.items()
        if "unanswered" in each.remarks
    ]:
        raise InputError(
            f"Nobody gave the answer that the key has for: {listing(unanswered, 12)}. Check the key and its order."
        )

    if unscored := [
        f"{name} ({listing(each.remarks['unscored'])})"
        for name, each in scored.items()
        if each.remarks.get("unscored")
    ]:
        raise InputError(
            f"These items are scored by their labels, but some of their codes have none that tells the points: "
            f"{listing(unscored, 12)}. Name those codes in --wrong-codes, --missing-codes or --recode."
        )

    _refuse_fractions_left(table, scored)
    marks_note = _count_marks(scored)
    points = pd.DataFrame(
        {name: each.points for name, each in scored.items()}, index=table.index, copy=False
    )
    known = {name: (0, int(each.top)) for name, each in scored.items() if each.top is not None}
    kept = {
        name: table.attrs.get(name, {}) for name in (facts.COLUMN_LABELS, facts.NOTES, facts.POINTS)
    }
    with_facts(with_facts(points, kept), {facts.POINTS: known})
    code_responses(points, scale, correlate=False)  # before turning, which would hide a code
    turned, met = (
        _reverse(points, reverse, scale),
        set(met_elsewhere).union(*(each.names for each in scored.values())),
    )
    unmatched = {
        "--wrong-codes": sorted(map(label_of, wrong - met)),
        "--missing-codes": sorted(map(label_of, missing - met)),
        "--recode": list(
            dict.fromkeys(rule for each in recoding.values() for rule in each.unmatched(met))
        ),
    }
    doubts = [
        f"No response matches {listing(codes)} of {flag}. Check how the file writes it."
        for flag, codes in unmatched.items()
        if codes
    ]
    doubts += _doubts(scored)
    return with_facts(
        points, {facts.NOTES: dict.fromkeys(_notes(scored, turned, marks_note), "")}
    ), doubts


def _refuse_fractions_left(table: pd.DataFrame, scored: Mapping[Any, Scored]) -> None:
    """A recoding that misses some marks is mended from the marks as they were, not from what it made of them."""
    if not any(each.way == "recode" for each in scored.values()):
        return
    left = [
        name
        for name, each in scored.items()
        if each.points.dtype.kind == "f" and (each.points % 1 > 0).any()
    ]
    if left := [name for name in left if scored[name].out_of is None]:
        marks = [
            [each for each in distinct_responses(table[name])[1] if not isinstance(each, str)]
            for name in scored
        ]
        raise InputError(
            f"The recoding leaves fractions in {listing(left)}. "
            + recoding_to_whole(marks, len(marks))
        )


def _count_marks(scored: dict[Any, Scored]) -> str:
    """Marks out of a stated maximum are points, and are counted in their common step, in place. Gives the note."""
    numeric = {name: each for name, each in scored.items() if each.points.dtype.kind != "O"}
    marks = {
        name: pd.unique(each.points[~np.isnan(each.points)]).tolist()
        for name, each in numeric.items()
    }
    stated = [
        name
        for name, each in numeric.items()
        if each.out_of is not None
        and all(0 <= mark <= min(each.out_of + ROUNDING, MOST_POINTS) for mark in marks[name])
    ]
    if not stated:
        return ""
    # One step for all keeps the items' weights in the sum. Beside other items, that can only be a whole point.
    shared = (
        common_step(mark for name in stated for mark in marks[name])
        if len(stated) == len(scored)
        else None
    )
    steps = {
        name: shared
        or (1.0 if all(mark % 1 == 0 for mark in marks[name]) else common_step(marks[name]))
        for name in stated
    }
    for name, step in steps.items():
        if step:
            points = np.rint(scored[name].points / step)
            scored[name] = scored[name]._replace(points=points, top=np.nanmax(points, initial=1))
    used = sorted({f"{step:.3g}" for step in steps.values() if step})
    return f"Marks are counted in steps of {listing(used)}." * (used not in ([], ["1"]))


def _doubts(scored: Mapping[Any, Scored]) -> list[str]:
    merged = [
        f"{name}'s {each.remarks['merged'][0]}"
        for name, each in scored.items()
        if each.remarks.get("merged")
    ]
    dashed = [
        name
        for name, each in scored.items()
        if each.out_of and "'-'" in each.remarks.get("missing", ())
    ]
    doubts = {
        "The recoding has made one category of: {}. Unless that is meant, list every value in --recode.": merged,
        "In {}, '-' is a question left unanswered, and is taken as unseen. Moodle scores it 0: to do so too, use "
        "--wrong-codes -": dashed,
    }
    return [text.format(listing(names)) for text, names in doubts.items() if names]


def _reverse(points: pd.DataFrame, reverse: Any, scale: Scale) -> list[Any]:
    """Turn the ratings in place, within the commonest range among the items that holds theirs."""
    if not isinstance(reverse, Collection):
        reverse = () if reverse is None else [reverse]
    if not len(reverse):
        return []
    by_name = {str(name): name for name in points.columns}
    turned = [
        by_name[name]
        for name in select_columns(
            reverse if isinstance(reverse, str) else list(reverse), list(by_name)
        )
    ]
    observed = {name: (column.min(), column.max()) for name, column in points.items()}
    ranges = pd.Series(list(observed.values())).value_counts().index
    declared = dict(zip(points.columns, declared_ranges(scale, points.columns), strict=True))
    for name in turned:
        low, high = observed[name]
        holding = (
            ends
            for ends in ranges
            if ends[0] <= low and high <= ends[1] and (high > 1 or ends[1] <= 1)
        )
        points[name] = sum(declared[name] or next(holding, (low, high))) - points[name]
    return turned


def _notes(scored: Mapping[Any, Scored], turned: Sequence[Any], marks_note: str) -> list[str]:
    def cells(kind: str) -> str:
        return listing(
            sorted({cell for each in scored.values() for cell in each.remarks.get(kind, ())}), 12
        )

    counts = {way: sum(each.way == way for each in scored.values()) for way in WAYS}
    ways = [f"{counted(count, 'item')} {WAYS[way]}" for way, count in counts.items() if count]
    parts = {
        "Scored {}.": " and ".join(ways),
        "Counted as wrong: {}.": cells("wrong"),
        "Counted as missing: {}.": cells("missing"),
        "The key makes {} wrong; if that means unseen, use --missing-codes.": cells("doubtful"),
        "Reversed: {}.": listing(turned, 12),
        "{}": marks_note,
    }
    note = " ".join(text.format(value) for text, value in parts.items() if value)
    return [note] if note else []
