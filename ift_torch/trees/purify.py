"""Purification: taking items with DIF out of the matching score, one at a time."""

import math
from collections.abc import Callable

import numpy as np

from ift_torch.data.scores import SumScorer
from ift_torch.errors import listing
from ift_torch.trees.effects import read_unless_under
from ift_torch.trees.grow import Queue
from ift_torch.trees.search import Search, passes

FEWEST_ANCHORS = 3
BOOKLET_SHARE, BOOKLET_PERSONS = 0.005, 10  # rarer sets of items are somebody's omissions, not a booklet


def purify(search: Search, scorer: SumScorer, on_draws: Callable[[int], object]) -> tuple[np.ndarray, list[str]]:
    """Which items remain anchors, and a warning if the floor kept some that have DIF."""
    anchors = scorer.counts.copy()
    booklets = _booklets(scorer)
    floor = math.ceil(anchors.sum() / 4)
    while True:
        # Constant items tell nothing about ability, so they do not help to stay above the floor.
        useful = search.testable[anchors[search.testable]]
        needed = booklets[booklets[:, useful].sum(axis=1) <= FEWEST_ANCHORS].any(axis=0) | (len(useful) <= floor)
        models = search.match_on(scorer.scores(anchors, anchors_only=True), useful)
        candidates = search.candidates(list(models.values()))
        worst = _strongest_with_dif(search, Queue(c for c in candidates if not needed[c.model.item]), on_draws)
        if worst is None:
            break
        anchors[worst] = False
    stuck = [
        search.sample.items[item]
        for item in np.flatnonzero(needed & anchors)
        if _strongest_with_dif(search, Queue(c for c in candidates if c.model.item == item), on_draws) is not None
    ]
    warning = (
        f"Purification stopped at its floor (a quarter of the items, and {FEWEST_ANCHORS} in every booklet), "
        f"so the score still holds anchors with DIF: {listing(stuck)}. Read the flags with care, or give an "
        "outside score as matching."
    )
    return anchors, [warning] if stuck else []


def _strongest_with_dif(search: Search, queue: Queue, on_draws: Callable[[int], object]) -> int | None:
    while candidate := queue.pop():
        reading = read_unless_under(search, candidate, search.options.min_effect)
        if reading is None:
            continue
        if passes(search.p_value(candidate, reading.split, on_draws, verdict_only=True), candidate.level):
            return candidate.model.item
    return None


def _booklets(scorer: SumScorer) -> np.ndarray:
    """[booklets, items]. The whole test counts as one too."""
    if not scorer.has_gaps:
        return scorer.counts[None]
    seen, of_person = scorer.patterns
    common = np.bincount(of_person) >= max(BOOKLET_PERSONS, BOOKLET_SHARE * len(of_person))
    return np.vstack([scorer.counts, seen[common]])
