"""`score_items`: from answers, codes and labels to points."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.argument_types import (
    Codes,
    ItemScale,
    Table,
)
from ift_torch.data import facts
from ift_torch.data.checks.marks import ROUNDING, common_step
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import with_facts
from ift_torch.data.frames import as_table
from ift_torch.data.responses import code_responses, declared_ranges
from ift_torch.errors import InputError, listing, warn
from ift_torch.files.scoring import scoring_notes
from ift_torch.files.scoring.labels import gives_credit, names_answers, tells_of_gaps
from ift_torch.files.scoring.non_items import described, non_items, without
from ift_torch.files.scoring.one_item import Rules, Scored, score_item
from ift_torch.files.scoring.rules import (
    FIRST_ROW,
    Code,
    ScoringChoices,
    answer_key,
    code_set,
    recodings,
)
from ift_torch.files.scoring.strings import split_answer_strings
from ift_torch.files.selection import select_columns
from ift_torch.options import MOST_POINTS, Scale, checked_scale


def score_items(
    raw: Table,
    key: str | Table | None = None,
    recode: str | Mapping[Any, Any] | None = None,
    wrong_codes: Codes = (),
    missing_codes: Codes = (),
    reverse: Codes = (),
    *,
    scale: ItemScale = "auto",
    drop_non_items: bool = False,
) -> pd.DataFrame:
    """Turn raw responses into points.

    Items that no key or recoding covers are scored from their labels, if those give credit or star
    the key.

    Args:
        raw: Persons x items. To tell omitted from unseen in a labelled file, read it with
            `keep_codes=True`. A column that holds each person's answers as one string, as long as
            the key, is split into items.
        key: The right answers: a string with one character per item, a list, a mapping from items,
            or "first-row".
        recode: From codes or labels to points: a mapping, or text such as
            "10:19=1,20:29=2,70:79=0"; or a mapping from items to either. Codes that it does not
            list stay as they are.
        wrong_codes: Codes or labels that count as 0 points, even where the file declares them
            missing.
        missing_codes: Codes or labels that count as missing.
        reverse: The ratings that are worded the other way round.
        scale: As in `fit`. A reversed rating is turned within it.
        drop_non_items: Leave out what the file's labels show to be no item, such as response times
            or the parts of a derived item.

    Returns:
        Persons x items, with NaN for gaps. The table remembers how it was scored, and the result
        of an analysis repeats that in a note.

    Raises:
        InputError: If anything but points is left.

    Examples:
        >>> import ift_torch as ift
        >>> raw = {"q1": ["B", "A", "B"], "q2": ["D", "D", None]}
        >>> ift.score_items(raw, key="BD")
            q1   q2
        0  1.0  1.0
        1  0.0  1.0
        2  1.0  NaN
    """
    table = as_table(raw, "raw", "item")
    ranges = checked_scale(scale)
    if isinstance(key, str) and key == FIRST_ROW:
        key = {name: column.iloc[0] for name, column in table.items()}
        table = table.iloc[1:]
    scoring = ScoringChoices(key, recode, wrong_codes, missing_codes, reverse)

    found = non_items(table, list(table.columns), scoring)
    if drop_non_items:
        table = without(table, found)
    elif found:
        warning = Message(
            f"Some columns are no items: {described(found)}. To leave them out, pass ",
            Remedy("drop_non_items", True),
            ".",
        )
        warn([warning])
    points, doubts = scored_table(table, scoring, ranges)
    warn(doubts)
    return points


def scored_table(
    raw: pd.DataFrame, scoring: ScoringChoices, scale: Scale, met_elsewhere: Collection[Code] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """The points, and the warnings.

    A wrong or missing code that no response has gets a warning, unless it was `met_elsewhere`, as
    in a covariate.
    """
    raw, key = split_answer_strings(raw, scoring.key)
    rules = _rules_by_item(raw, replace(scoring, key=key), scale)
    scored = {name: score_item(column, rules[name]) for name, column in raw.items()}
    scoring_notes.refuse_unanswered_key(scored)
    scoring_notes.refuse_unknown_labels(scored)
    scoring_notes.refuse_unscored_codes(scored)
    scoring_notes.refuse_fractions_left(raw, scored)

    steps = _steps_of_marks(scored)
    for name, step in steps.items():
        counts = np.rint(scored[name].points / step)
        scored[name] = replace(scored[name], points=counts, top=np.nanmax(counts, initial=1))

    points = _table_of_points(raw, scored)
    # The values are checked before any are turned, since turning would hide a stray code.
    code_responses(points, scale, correlate=False)
    turned = _reversed_ratings(points, scoring.reverse, scale)
    for name, ratings in turned.items():
        points[name] = ratings

    notes = scoring_notes.scoring_note(scored, list(turned), steps.values())
    doubts = [
        *scoring_notes.unmatched_codes(raw, scored, met_elsewhere),
        *scoring_notes.merged_categories(scored),
        *scoring_notes.unanswered_questions(scored),
    ]
    return with_facts(points, {facts.NOTES: dict.fromkeys(notes, "")}), doubts


def _rules_by_item(raw: pd.DataFrame, scoring: ScoringChoices, scale: Scale) -> dict[Any, Rules]:
    wrong = code_set(scoring.wrong_codes)
    missing = code_set(scoring.missing_codes)
    if wrong & missing:
        both = listing(map(label_of, wrong & missing))
        raise InputError(f"{both} cannot be both wrong and missing. Name each code once.")
    items = list(raw.columns)
    right = answer_key(scoring.key, items)
    recoding = recodings(scoring.recode, items)
    distrusted = _with_unknown_labels(raw, scale)
    return {
        item: Rules(
            wrong=wrong,
            missing=missing,
            recoding=recoding.get(item),
            right=right.get(item, set()),
            trusts_codes=item not in distrusted,
        )
        for item in items
    }


def _with_unknown_labels(raw: pd.DataFrame, scale: Scale) -> set[Any]:
    """The items whose labels give no credit, where those of others do.

    In such a file 1 is as likely to mean wrong as right, so only a declared scale lets these items'
    codes count as points.
    """
    value_labels = raw.attrs.get(facts.VALUE_LABELS, {})
    labels = {item: value_labels.get(item, {}) for item in raw.columns}
    uncredited = {item for item in labels if not gives_credit(labels[item])}
    if len(uncredited) == len(labels):
        return set()
    declared = dict(zip(raw.columns, declared_ranges(scale, raw.columns), strict=True))
    return {
        item
        for item in uncredited
        if declared[item] is None
        and names_answers(labels[item])
        and not tells_of_gaps(labels[item])
    }


def _steps_of_marks(scored: Mapping[Any, Scored]) -> dict[Any, float]:
    """The step in which to count the marks of each item whose file says what they are out of."""
    marks_by_item = {}
    for name, item in scored.items():
        if item.out_of is None or item.points.dtype.kind == "O":
            continue
        marks = pd.unique(item.points[~np.isnan(item.points)]).tolist()
        if all(0 <= mark <= min(item.out_of + ROUNDING, MOST_POINTS) for mark in marks):
            marks_by_item[name] = marks

    # One step for all items keeps their weights in the sum.
    if len(marks_by_item) == len(scored):
        shared_step = common_step(mark for marks in marks_by_item.values() for mark in marks)
        if shared_step:
            return dict.fromkeys(marks_by_item, shared_step)

    # Beside items that hold points, whole marks keep their weights by staying as they are.
    steps = {}
    for name, marks in marks_by_item.items():
        step = 1.0 if all(mark % 1 == 0 for mark in marks) else common_step(marks)
        if step:
            steps[name] = step
    return steps


def _table_of_points(raw: pd.DataFrame, scored: Mapping[Any, Scored]) -> pd.DataFrame:
    """The table keeps the items' titles, but not their value labels, which belong to the codes."""
    columns = {name: item.points for name, item in scored.items()}
    points = pd.DataFrame(columns, index=raw.index, copy=False)
    kept = (facts.COLUMN_LABELS, facts.NOTES, facts.POINTS)
    with_facts(points, {kind: raw.attrs.get(kind, {}) for kind in kept})
    ranges = {name: (0, int(item.top)) for name, item in scored.items() if item.top is not None}
    return with_facts(points, {facts.POINTS: ranges})


def _reversed_ratings(points: pd.DataFrame, reverse: Any, scale: Scale) -> dict[Any, pd.Series]:
    """The items that `reverse` names, each turned within its declared or its likely range."""
    if reverse is None:
        return {}
    if not isinstance(reverse, str):
        reverse = list(reverse) if isinstance(reverse, Collection) else [reverse]
    if not reverse:
        return {}
    by_name = {str(item): item for item in points.columns}
    declared = dict(zip(points.columns, declared_ranges(scale, points.columns), strict=True))
    observed = {item: (column.min(), column.max()) for item, column in points.items()}
    commonest_first = list(pd.Series(list(observed.values())).value_counts().index)
    turned = {}
    for name in select_columns(reverse, list(by_name)):
        item = by_name[name]
        low, high = declared[item] or _likely_range(observed[item], commonest_first)
        turned[item] = low + high - points[item]
    return turned


def _likely_range(observed: tuple[float, float], ranges: list[Any]) -> tuple[float, float]:
    """The first of the test's ranges that holds an item's, whose ends may not all be in use."""
    lowest, highest = observed
    for low, high in ranges:
        # A 0/1 item among ratings from 0 to 4 is still a 0/1 item.
        is_same_kind = highest > 1 or high <= 1
        if low <= lowest and highest <= high and is_same_kind:
            return low, high
    return observed
