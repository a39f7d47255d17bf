"""The values that an item holds, and how to name them in a message."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from ift_torch.advice import Remedy

Value = float | str

MOST_CATEGORIES = 32
MOST_ITEMS_IN_A_SCALE = 12
MOST_LETTERS_SHOWN = 40


@dataclass(frozen=True)
class ValueCounts:
    """An item that holds more than 0 and 1.

    Attributes:
        column: Its responses, as the user gave them.
        counts: The number of persons with each value. Missing responses are left out.
        declared: Its lowest and highest value, if the user has declared them.
        is_trusted: Whether its values are known to be points: they were declared, or this package
            has scored them.
    """

    column: pd.Series
    counts: dict[Value, int]
    declared: tuple[int, int] | None
    is_trusted: bool

    @property
    def name(self) -> str:
        return str(self.column.name)

    @property
    def texts(self) -> list[str]:
        return sorted(value for value in self.counts if isinstance(value, str))

    @property
    def numbers(self) -> list[float]:
        return sorted(value for value in self.counts if not isinstance(value, str))

    @property
    def whole_numbers(self) -> list[float]:
        return [number for number in self.numbers if number % 1 == 0]

    def n_persons_with(self, values: Iterable[Value]) -> int:
        return sum(self.counts[value] for value in values)

    def share_with(self, values: Iterable[Value]) -> float:
        return self.n_persons_with(values) / max(sum(self.counts.values()), 1)


def scale_remedy(items: Sequence[ValueCounts], n_items: int) -> Remedy:
    """The scale that declares these of the test's `n_items` items to hold points.

    Where it can, it names them one by one, so that the other items are still checked.
    """
    are_all = len(items) == n_items
    # On the command line, an equals sign ends an item's name.
    can_be_named = not any("=" in item.name for item in items)
    if not are_all and can_be_named and len(items) <= MOST_ITEMS_IN_A_SCALE:
        return Remedy("scale", {item.name: _ends(item.whole_numbers) for item in items})
    values = [value for item in items for value in item.whole_numbers]
    if not are_all:
        values.append(0)
    return Remedy("scale", _ends(values))


def _ends(values: list[float]) -> tuple[int, int]:
    """A range that holds the values. It also holds 1, since points start at 0 or at 1."""
    values = values or [0]
    return int(min(*values, 1)), int(max(*values, 1))


def plain_value(value: Value) -> Value:
    """The value as a user would type it: 9 rather than 9.0."""
    if isinstance(value, str) or value % 1 != 0:
        return value
    return int(value)


def shown(value: Value) -> str:
    if isinstance(value, str):
        return repr(value[:MOST_LETTERS_SHOWN])
    return f"{value:.15g}"
