"""Tables across the groups of a screening."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd

from ift_torch.model.record import Record
from ift_torch.report.tables import result_tables
from ift_torch.report.text import grades, opening
from ift_torch.report.text.agreement import Name, Records

COUNTS_NOTE = (
    "Moderate: how many of the flags are expected to be truly moderate or large. By chance: how "
    "many false alarms to expect at most. C, B, A: the items with each grade, where A includes "
    "all that are not flagged."
)


def stacked(
    records: Records, rows_of: Callable[[Record], list[result_tables.Row]], columns: dict[str, Any]
) -> pd.DataFrame:
    """One of the result's tables for all groups, with the group in its first column."""
    rows = [{"group": name, **row} for name, record in records.items() for row in rows_of(record)]
    return result_tables.as_frame(rows, {"group": None, **columns})


def flag_table(records: Records, *, marked: bool = False) -> pd.DataFrame:
    """Items by groups, with grades. The items that the most groups flag come first."""
    flags: dict[Name, dict[Name, str]] = {}
    for group, record in records.items():
        for item in record.flagged:
            grade = grades.of_split(record.worst_split(item)) if marked else record.grade(item)
            flags.setdefault(record.items[item].name, {})[group] = grade or "x"
    items = sorted(flags, key=lambda item: -len(flags[item]))
    cells = [[flags[item].get(group, "") for group in records] for item in items]
    return pd.DataFrame(
        cells, index=pd.Index(items, name="item"), columns=pd.Index(list(records), name="group")
    )


def items_to_review(records: Records) -> list[Name]:
    """The items that the most groups flag come first, and among those the most urgent flag."""
    flags = [(record, item) for record in records.values() for item in record.flagged]
    flags.sort(key=lambda flag: flag[0].leading_split(flag[1]).priority, reverse=True)
    # Among equal counts, `most_common` keeps the order in which the items first came.
    counts = Counter(record.items[item].name for record, item in flags)
    return [name for name, _ in counts.most_common()]


def count_table(records: Records) -> pd.DataFrame:
    """One row for each group, as `COUNTS_NOTE` explains it."""
    rows = []
    for group, record in records.items():
        moderate = opening.expected_moderate(record) if record.flagged else 0.0
        row = {
            "group": group,
            "persons": record.n_persons,
            "tested": opening.n_tested(record),
            "flagged": len(record.flagged),
            "moderate": math.nan if moderate is None else round(moderate, 1),
            "by chance": round(opening.by_chance(record), 1),
        }
        rows.append(row | grades.counts(record))
    return pd.DataFrame(rows)
