"""Matching scores, and what makes them.

Models are fitted to counts, so a score may take only a small number of values, its *levels*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ift_torch.data.parts import Part
from ift_torch.matching.patterns import Patterns
from ift_torch.options import MOST_POINTS

MOST_LEVELS = 256
MOST_WHOLE_LEVELS = 20_000


@dataclass(frozen=True)
class Scores:
    """The distinct matching scores of a test, of which each item uses one.

    The anchors share the first. Any other item has its own, since it counts towards that.

    Attributes:
        levels: [scores, persons]: positions in `values`.
        values: The value of each level, ascending.
        of_item: [items]: the item's row of `levels`, or -1 for an item of another subscale.
        origin: The engine sees (score - origin) / unit, so that its tolerances suit any scale.
        are_abilities: If so, each item is matched on a curve of its own in them.
    """

    levels: np.ndarray
    values: np.ndarray
    of_item: np.ndarray
    origin: float = 0.0
    unit: float = 1.0
    are_abilities: bool = False

    def per_person(self) -> np.ndarray:
        """[persons, items]: the values of the scores."""
        return self.values[self.levels][self.of_item].T

    def in_whole_sample(self, part: Part) -> "Scores":
        """A subscale's scores, with the persons and the items numbered as in the whole sample."""
        n_items, n_persons = part.whole_shape
        of_item = np.full(n_items, -1)
        of_item[part.items] = self.of_item
        levels = self.levels
        if levels.shape[1] < n_persons:
            # The others are never counted. Giving them the first person's score adds no new level.
            levels = levels[:, :1].repeat(n_persons, axis=1)
            levels[:, part.persons] = self.levels
        return replace(self, levels=levels, of_item=of_item)


class Scorer(ABC):
    """Makes scores from any set of anchor items.

    Attributes:
        responses: [items, persons]: points, or -1 for a gap.
        points: Those of each item's categories.
        is_scored: Whether anyone saw the item.
    """

    def __init__(self, responses: np.ndarray, categories: Sequence[tuple[int, ...]]) -> None:
        self.responses = responses
        self.is_scored = np.array([bool(points) for points in categories])
        # A 0/1 item that all or none solve has two categories all the same.
        self.points = [(0, 1) if set(points) <= {0, 1} else points for points in categories]
        self.has_gaps = bool((responses.min(axis=1)[self.is_scored] < 0).any())

    @abstractmethod
    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        """Anchors are matched on the anchors, and each other item on the anchors and itself.

        With `anchors_only`, the other items' scores are not wanted, and are not made.
        """

    @cached_property
    def ranks(self) -> np.ndarray:
        return as_ranks(self.responses, self.points)

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns(self.responses)


def rows_of_items(n_items: int, studied: Sequence[int]) -> np.ndarray:
    """`Scores.of_item`, where the `studied` items have the rows from 1 on, and all others row 0."""
    rows = np.zeros(n_items, dtype=int)
    rows[list(studied)] = np.arange(1, len(studied) + 1)
    return rows


def as_ranks(responses: np.ndarray, categories: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Each response's rank among its item's categories. Gaps stay -1."""
    uneven = [item for item, points in enumerate(categories) if points != tuple(range(len(points)))]
    ranks = responses.copy() if uneven else responses
    for item in uneven:
        # Points that a fit has not seen take the rank of the category below them.
        rank_of = np.searchsorted(categories[item][1:], np.arange(MOST_POINTS + 1), side="right")
        # A gap is -1, and so picks the -1 at the end.
        ranks[item] = np.append(rank_of, -1)[responses[item]]
    return ranks


def outside_scores(score: np.ndarray, n_items: int) -> Scores:
    """Whole numbers as they are, and any other score rounded to at most `MOST_LEVELS` levels."""
    values, levels = np.unique(score, return_inverse=True)
    is_whole = (values == np.round(values)).all()
    if len(values) > (MOST_WHOLE_LEVELS if is_whole else MOST_LEVELS):
        values, levels = np.unique(_coarsened(score), return_inverse=True)
    # With this unit the range is about that of a sum. Dividing by a power of two is exact.
    unit = 2.0 ** round(math.log2(np.ptp(values) / 32))
    of_item = rows_of_items(n_items, studied=[])
    return Scores(levels[None].astype(np.int32), values, of_item, float(values[0]), unit)


def _coarsened(score: np.ndarray) -> np.ndarray:
    lowest = score.min()
    step = (score.max() - lowest) / (MOST_LEVELS - 1)
    if np.ptp(np.quantile(score, [0.25, 0.75])) >= 8 * step:
        return lowest + np.rint((score - lowest) / step) * step
    # Far outliers would squeeze everyone else into a few even steps. So each person gets the mean
    # of their band, among bands of equal size.
    edges = np.quantile(score, np.arange(1, MOST_LEVELS) / MOST_LEVELS)
    band = np.searchsorted(edges, score)
    means = np.bincount(band, score) / np.maximum(np.bincount(band), 1)
    return means[band]
