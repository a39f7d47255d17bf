"""Whether booklets share enough items to be put on one scale."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError, listing
from ift_torch.matching.patterns import Patterns
from ift_torch.numerics import blocks


def check_booklets_overlap(ranks: np.ndarray, names: Sequence[object]) -> None:
    """Refuse responses [items, persons] unless common persons link all the items."""
    patterns = Patterns(ranks)
    is_linked = np.zeros((len(ranks), len(ranks)), dtype=bool)
    for block in blocks(len(patterns)):
        rows, items = patterns.entries(np.arange(len(patterns))[block])
        # Linking each item of a pattern to the next one links them all.
        has_next = rows[:-1] == rows[1:]
        is_linked[items[:-1][has_next], items[1:][has_next]] = True
    check_linked(is_linked, ranks, names)


def check_linked(is_linked: np.ndarray, ranks: np.ndarray, names: Sequence[object]) -> None:
    """Refuse items that no chain of links joins. `is_linked` is [items, items], in either order."""
    # An item that everyone answers alike tells nothing, and needs no link.
    varies = np.array([((row >= 0) & (row < row.max())).any() for row in ranks])
    if not varies.any():
        return
    is_linked = (is_linked | is_linked.T)[varies][:, varies]
    names = list(compress(names, varies))
    is_reached = _reached_from(int(is_linked.sum(axis=1).argmax()), is_linked)
    if is_reached.all():
        return
    these = listing(compress(names, is_reached), 3)
    those = listing(compress(names, ~is_reached), 3)
    message = Message(
        f"The booklets cannot be equated: no shared items link {these} to {those}. Analyse each "
        "booklet by itself, or give an outside score with ",
        Remedy("matching"),
        " and the default score model.",
        kind="unlinked_booklets",
    )
    raise InputError(message)


def _reached_from(start: int, is_linked: np.ndarray) -> np.ndarray:
    is_reached = np.arange(len(is_linked)) == start
    is_new = is_reached
    while is_new.any():
        is_new = is_linked[is_new].any(axis=0) & ~is_reached
        is_reached = is_reached | is_new
    return is_reached
