"""The anchors that a score begins with, and those that purification must leave it."""

import math
from collections.abc import Iterable

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.errors import InputError
from ift_torch.matching.scores import Scorer

FEWEST_ANCHORS = 3  # in every booklet
# A set of items is a booklet if this share of the persons, and this many, saw just that set. Rarer
# sets are somebody's omissions.
BOOKLET_SHARE = 0.005
BOOKLET_PERSONS = 10


def first_anchors(sample: Sample) -> np.ndarray:
    """[items]: the anchors before any purification, which are the user's or else all items."""
    was_seen = np.array([bool(points) for points in sample.categories])
    if sample.anchors is None:
        return was_seen
    anchors = was_seen & np.isin(np.arange(len(was_seen)), sample.anchors)
    if not (anchors & sample.testable).any():
        raise InputError(
            "Everyone answers the anchors alike, so they make no score. Name other anchors."
        )
    return anchors


class AnchorFloor:
    """What a score cannot do without: a quarter of its initial anchors, and some per booklet."""

    def __init__(self, scorer: Scorer, first_anchors: np.ndarray, is_testable: np.ndarray) -> None:
        self.fewest_in_test = math.ceil(first_anchors.sum() / 4)
        self.booklets = _booklets(scorer)
        self.is_testable = is_testable

    def needs(self, item: int, anchors: np.ndarray) -> bool:
        """Whether the item must stay, because too few anchors would be left without it."""
        # Constant items tell nothing about ability, so they do not help to stay above the floor.
        useful = anchors & self.is_testable
        if useful.sum() <= self.fewest_in_test:
            return True
        booklets_with_item = self.booklets[self.booklets[:, item]]
        anchors_per_booklet = (booklets_with_item & useful).sum(axis=1)
        return bool(anchors_per_booklet.min() <= FEWEST_ANCHORS)

    def without(self, items: Iterable[int], anchors: np.ndarray) -> np.ndarray:
        """The anchors without these items, which go in their order unless they are needed."""
        anchors = anchors.copy()
        for item in items:
            if anchors[item] and not self.needs(item, anchors):
                anchors[item] = False
        return anchors


def _booklets(scorer: Scorer) -> np.ndarray:
    """[booklets, items]: which items each holds. The whole test counts as a booklet too."""
    if not scorer.has_gaps:
        return scorer.is_scored[None]
    patterns = scorer.patterns
    fewest_persons = max(BOOKLET_PERSONS, BOOKLET_SHARE * len(patterns.of_person))
    booklets = np.flatnonzero(np.bincount(patterns.of_person) >= fewest_persons)
    return np.vstack([scorer.is_scored, patterns.masks(booklets)])
