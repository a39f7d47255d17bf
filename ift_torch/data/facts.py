"""What a table remembers about its columns, such as a file's labels, in `DataFrame.attrs`.

Each key holds a mapping from a column's name to the fact.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

FAULTS = "ift_faults"  # the error for a column that could not be read, should it be used
UNCLEAR = (
    "ift_unclear"  # the same for text that can be read in two ways, until the user converts it
)
VALUE_CODES = "ift_value_codes"  # the code of each label, for a column that holds labels
VALUE_LABELS = "ift_value_labels"  # the label of each code
MISSING_RANGES = (
    "ift_missing_ranges"  # the codes that the file declares missing, as (lowest, highest)
)
DROPPED_CODES = "ift_dropped_codes"  # those that were made missing on reading
COLUMN_LABELS = "ift_column_labels"  # the question, or the item's title
POINTS = "ift_points"  # the lowest and highest value, for a column that is known to hold points
VARYING = "ift_varying"  # a person within whom a column of a long table varies
NOTES = "ift_notes"  # not by column: its keys are sentences on how the table came about, for the result to repeat
DOUBTS = "ift_doubts"  # like NOTES, but they become the result's warnings


class Facts(dict[Any, Any]):
    """A mapping that is never changed. pandas copies `attrs` at every access to a column, which this makes free."""

    def __deepcopy__(self, memo: object) -> "Facts":
        return self


def fact(column: pd.Series, key: str) -> Any:
    return column.attrs.get(key, {}).get(column.name)


def with_facts(table: pd.DataFrame, facts: Mapping[str, Mapping[Any, Any]]) -> pd.DataFrame:
    """Add to what the table knows, in place."""
    table.attrs = merged_facts([table.attrs, facts])
    return table


def merged_facts(sources: Iterable[Mapping[Any, Any]]) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for source in sources:
        for key, value in source.items():
            if not str(key).startswith("ift_"):
                merged[key] = value
            elif value:
                merged[key] = Facts(merged.get(key, {}) | dict(value))
    return merged
