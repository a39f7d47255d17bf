"""Tables across the groups of a screening."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd

from ift_torch.model import verdicts
from ift_torch.model.record import Record
from ift_torch.report.tables import result_tables
from ift_torch.report.text import grades, opening
from ift_torch.report.text.agreement import Name, Records

VERDICT_COUNTS_NOTE = "Likely, possible, doubtful: the flagged items with each verdict."
GRADE_COUNTS_NOTE = (
    "Moderate: how many of the flags are expected to be truly moderate or large. False alarms: "
    "how many to expect at most. C, B, A: the items with each grade, where A includes "
    "all that are not flagged."
)


def stacked(
    records: Records, rows_of: Callable[[Record], list[result_tables.Row]], columns: dict[str, Any]
) -> pd.DataFrame:
    """One of the result's tables for all groups, with the group in its first column."""
    rows = [{"group": name, **row} for name, record in records.items() for row in rows_of(record)]
    return result_tables.as_frame(rows, {"group": None, **columns})


def are_reviews(records: Records) -> bool:
    return any(record.is_review for record in records.values())


def flag_table(records: Records, *, for_a_reader: bool = False) -> pd.DataFrame:
    """Items by groups, with grades. The items that the most groups flag come first.

    A reader gets the grades with their marks, or in a review the verdicts.
    """
    flags: dict[Name, dict[Name, str]] = {}
    for group, record in records.items():
        for item in record.flagged:
            cell = _mark(record, item) if for_a_reader else record.grade(item)
            flags.setdefault(record.items[item].name, {})[group] = cell or "x"
    items = sorted(flags, key=lambda item: -len(flags[item]))
    cells = [[flags[item].get(group, "") for group in records] for item in items]
    return pd.DataFrame(
        cells, index=pd.Index(items, name="item"), columns=pd.Index(list(records), name="group")
    )


def _mark(record: Record, item: int) -> str:
    return record.verdict(item) if record.is_review else grades.of_split(record.worst_split(item))


def items_to_review(records: Records, among: Collection[str] | None = None) -> list[Name]:
    """The items that the most groups flag come first, and among those the most urgent flag.

    With `among`, only the flags with those verdicts count. Without it, a review's doubtful flags
    only add items at the end.
    """
    flags = [(record, item) for record in records.values() for item in record.flagged]
    if among is not None:
        flags = [(record, item) for record, item in flags if record.verdict(item) in among]
    flags.sort(key=lambda flag: flag[0].urgency(flag[1]), reverse=True)
    # Among equal counts, `most_common` keeps the order in which the items first came.
    counts = Counter(record.items[item].name for record, item in flags)
    names = [name for name, _ in counts.most_common()]
    if among is None and are_reviews(records):
        first = items_to_review(records, (verdicts.LIKELY, verdicts.POSSIBLE))
        return list(dict.fromkeys([*first, *names]))
    return names


def count_table(records: Records) -> pd.DataFrame:
    """One row for each group, as `counts_note` explains it."""
    rows = []
    for group, record in records.items():
        row = {"group": group, "persons": record.n_persons, "tested": opening.n_tested(record)}
        rows.append(row | (_verdict_counts(record) if record.is_review else _grade_counts(record)))
    return pd.DataFrame(rows)


def counts_note(records: Records) -> str:
    return VERDICT_COUNTS_NOTE if are_reviews(records) else GRADE_COUNTS_NOTE


def _verdict_counts(record: Record) -> dict[str, float]:
    return {verdict: len(record.with_verdict(verdict)) for verdict in verdicts.OF_FLAGS}


def _grade_counts(record: Record) -> dict[str, float]:
    moderate = opening.expected_moderate(record) if record.flagged else 0.0
    return {
        "flagged": len(record.flagged),
        "moderate": math.nan if moderate is None else round(moderate, 1),
        "false alarms": round(opening.false_alarms(record), 1),
        **grades.counts(record),
    }
