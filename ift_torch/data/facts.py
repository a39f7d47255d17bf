"""What a table remembers about its columns, such as a file's labels, in `DataFrame.attrs`.

Each key holds a mapping from a column's name to the fact.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

# The error for a column that could not be read. It is raised only if the column is used.
FAULTS = "ift_faults"
# The same for text that can be read in two ways. It lapses once the user converts the column.
UNCLEAR = "ift_unclear"
# The code of each label, for a column that holds labels.
VALUE_CODES = "ift_value_codes"
# The label of each code.
VALUE_LABELS = "ift_value_labels"
# The codes that the file declares missing, as (lowest, highest).
MISSING_RANGES = "ift_missing_ranges"
# The codes that were made missing on reading.
DROPPED_CODES = "ift_dropped_codes"
# The question, or the item's title.
COLUMN_LABELS = "ift_column_labels"
# True for a column that its file calls nominal.
NOMINAL = "ift_nominal"
# The lowest and highest value, for a column that is known to hold points.
POINTS = "ift_points"
# A person within whom a column of a long table varies.
VARYING = "ift_varying"

# These two are not by column. Their keys are sentences on how the table came about, which become
# the result's notes and its warnings.
NOTES = "ift_notes"
DOUBTS = "ift_doubts"
# For a table of results, the options that are needed to read it, by their names.
SETTINGS = "ift_settings"
# For a table of several groups, the reason for each group that failed.
FAILURES = "ift_failures"


class Facts(dict[Any, Any]):
    """A mapping that is never changed, and so need not be copied.

    pandas makes a deep copy of `attrs` at every access to a column, which is slow in a wide file.
    """

    def __deepcopy__(self, memo: object) -> "Facts":
        return self


def fact(column: pd.Series, key: str) -> Any:
    """What the column's table knew about it under this key, or None."""
    return column.attrs.get(key, {}).get(column.name)


def with_facts(table: pd.DataFrame, facts: Mapping[str, Mapping[Any, Any]]) -> pd.DataFrame:
    """Add to what the table knows, in place, and return it."""
    table.attrs = merged_facts([table.attrs, facts])
    return table


def merged_facts(sources: Iterable[Mapping[Any, Any]]) -> dict[Any, Any]:
    """The `attrs` of several tables as one. Later ones win, and the user's own entries are kept."""
    merged: dict[Any, Any] = {}
    for source in sources:
        for key, value in source.items():
            if not str(key).startswith("ift_"):
                merged[key] = value
            elif value:
                merged[key] = Facts(merged.get(key, {}) | dict(value))
    return merged
