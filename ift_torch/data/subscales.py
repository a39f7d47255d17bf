"""Which items belong to which subscale, and which are the prescribed anchors.

Each subscale is treated as the test of a separate run would be. Its responses are checked by
themselves, and it has its own matching score.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import as_numbers
from ift_torch.data.frames import one_column
from ift_torch.data.responses import Responses, code_responses, declared_ranges, settled_scale
from ift_torch.errors import InputError, listing, unknown_name
from ift_torch.options import Name, Scale, Subscales


class ItemSet(NamedTuple):
    """A subscale and the positions of its items, in order. The whole test has the name None."""

    name: str | None
    items: tuple[int, ...]


def item_sets(subscales: Subscales | None, names: Sequence[object]) -> tuple[ItemSet, ...]:
    """The subscales, once each of the items that are `names` is known to be in exactly one."""
    if subscales is None:
        return (ItemSet(None, tuple(range(len(names)))),)
    sets = tuple(ItemSet(name, positions_of(items, names)) for name, items in subscales.items())
    memberships = Counter(item for item_set in sets for item in item_set.items)
    in_several = [name for item, name in enumerate(names) if memberships[item] > 1]
    if in_several:
        raise InputError(
            f"These items are in more than one subscale: {listing(in_several, 12)}. An item is "
            "matched on one score, so keep each in one subscale."
        )
    in_none = [name for item, name in enumerate(names) if not memberships[item]]
    if in_none:
        message = Message(
            f"These items are in no subscale: {listing(in_none, 12)}. Add each to one, or leave "
            "them out with ",
            Remedy("exclude", in_none),
            ".",
        )
        raise InputError(message)
    return sets


def positions_of(wanted: Sequence[Name], names: Sequence[object]) -> tuple[int, ...]:
    """The positions of some items among all, in the order of the test and without repeats."""
    position_of = {str(name): position for position, name in enumerate(names)}
    for name in wanted:
        if str(name) not in position_of:
            raise unknown_name("item", name, names)
    return tuple(sorted({position_of[str(name)] for name in wanted}))


def check_can_make_scores(sets: Sequence[ItemSet], anchors: Sequence[int] | None) -> None:
    """An item cannot be matched on itself alone."""
    for name, items in sets:
        if name is not None and len(items) < 2:
            message = Message(
                f"Subscale {name!r} has one item, and so no score to match it on. Add the item to "
                "another subscale, or give outside scores with ",
                Remedy("matching"),
                ".",
            )
            raise InputError(message)
        if anchors is not None and len(set(anchors) & set(items)) < 2:
            whose = "The score" if name is None else f"The score of subscale {name!r}"
            raise InputError(f"{whose} needs at least two anchors. Name more of its items.")


def code_subscales(table: pd.DataFrame, scale: Scale, sets: Sequence[ItemSet]) -> Responses:
    """Code each subscale by itself, since items of different traits need not correlate."""
    if len(sets) == 1:
        return code_responses(table, scale)
    points = np.empty(table.shape[::-1], dtype=np.int8)
    lowest = np.zeros(table.shape[1], dtype=int)
    warnings: list[Message] = []
    for (name, items), (columns, its_scale) in zip(sets, _parted(table, scale, sets), strict=True):
        with errors_of(name):
            responses = code_responses(columns, its_scale)
        points[list(items)] = responses.points
        lowest[list(items)] = responses.lowest
        warnings += [of_subscale(name, warning) for warning in responses.warnings]
    return Responses(points, tuple(lowest.tolist()), tuple(warnings))


def settled_by_subscale(table: pd.DataFrame, scale: Scale, subscales: Subscales | None) -> Scale:
    """`settled_scale`, with each subscale judged by itself."""
    sets = item_sets(subscales, table.columns.tolist())
    if len(sets) == 1:
        return settled_scale(table, scale)
    settled: dict[str, tuple[int, int]] = {}
    for columns, its_scale in _parted(table, scale, sets):
        found = settled_scale(columns, its_scale)
        if not isinstance(found, Mapping):
            return scale
        settled |= found
    return settled


def _parted(
    table: pd.DataFrame, scale: Scale, sets: Sequence[ItemSet]
) -> Iterator[tuple[pd.DataFrame, Scale]]:
    """Each subscale's columns, and what the declared scale says of them."""
    # This refuses a scale for an unknown item, which no subscale would notice.
    declared_ranges(scale, table.columns)
    for _, items in sets:
        columns = table.iloc[:, list(items)]
        if isinstance(scale, Mapping):
            names = set(map(str, columns.columns))
            yield columns, {name: ends for name, ends in scale.items() if name in names}
        else:
            yield columns, scale


def outside_score(table: pd.DataFrame, sets: Sequence[ItemSet]) -> np.ndarray:
    """The outside score [persons], or with subscales one for each [subscales, persons]."""
    if sets[0].name is None:
        return as_numbers(one_column(table, "matching"), "The matching score")
    columns = {str(name): column for name, column in table.items()}
    absent = [repr(name) for name, _ in sets if name not in columns]
    if absent:
        message = Message(
            f"With subscales, each needs its own outside score, and there is none for: "
            f"{listing(absent)}. Name a column for each, as in ",
            Remedy("matching", dict.fromkeys((name for name, _ in sets), "COLUMN")),
            ".",
        )
        raise InputError(message)
    scores = [as_numbers(columns[str(name)], f"The matching score of {name!r}") for name, _ in sets]
    return np.array(scores)


def of_subscale(name: str | None, message: str) -> Message:
    """The message, saying which subscale it is about if there are any."""
    return Message(message) if name is None else Message(f"Subscale {name!r}: ", message)


@contextmanager
def errors_of(name: str | None) -> Iterator[None]:
    """Within this block, a refusal names the subscale."""
    try:
        yield
    except InputError as error:
        if name is None:
            raise
        raise InputError(of_subscale(name, error.message)) from None
