"""The matching score: a sum, an equated sum or an outside score, on a small number of levels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ift_torch.matching.equating import Bank, ItemScale, fit_difficulties
from ift_torch.options import MOST_POINTS

MOST_LEVELS = 256
MOST_WHOLE_LEVELS = 20_000


@dataclass(frozen=True)
class Scores:
    """The distinct matching scores of a test, of which each item uses one."""

    levels: np.ndarray  # [scores, persons]: positions in `values`
    values: np.ndarray  # ascending
    of_item: np.ndarray  # [items]: the row of `levels`
    # The engine sees (score - origin) / unit, so that its tolerances suit a score on any scale.
    origin: float = 0.0
    unit: float = 1.0
    are_abilities: bool = False  # then each item is matched on a curve of its own in them

    def per_person(self) -> np.ndarray:
        """Persons x items."""
        return self.values[self.levels][self.of_item].T


class Scorer(ABC):
    """Makes scores from any set of anchor items. `categories` holds the points that each item takes."""

    def __init__(self, responses: np.ndarray, categories: Sequence[tuple[int, ...]]) -> None:
        self.responses = responses
        self.is_scored = np.array([bool(points) for points in categories])
        # A 0/1 item that all or none solve has two categories all the same.
        self.points = [(0, 1) if set(points) <= {0, 1} else points for points in categories]
        self.has_gaps = bool((responses.min(axis=1)[self.is_scored] < 0).any())

    @abstractmethod
    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        """Anchors are matched on the anchors, and each other item on the anchors and itself."""

    @cached_property
    def ranks(self) -> np.ndarray:
        return as_ranks(self.responses, self.points)

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of items seen [patterns, items], and each person's among them."""
        packed = np.ascontiguousarray(np.packbits(self.responses >= 0, axis=0).T)
        _, first, of_person = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        return self.responses[:, first].T >= 0, of_person


class SumScorer(Scorer):
    """Sums of points, equated between booklets where responses have gaps."""

    def __init__(
        self,
        responses: np.ndarray,
        names: Sequence[object],
        categories: Sequence[tuple[int, ...]],
        difficulties: Sequence[tuple[float, ...] | None] = (),
    ) -> None:
        """Without `difficulties`, they are fitted if needed."""
        super().__init__(responses, categories)
        self.difficulties = tuple(difficulties)
        if self.has_gaps and not difficulties:
            fitted = fit_difficulties(
                self.ranks, [len(points) - 1 for points in self.points], names
            )
            self.difficulties = tuple(
                tuple(b.tolist()) if c else None
                for b, c in zip(fitted, self.is_scored, strict=True)
            )

    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        anchors, outside = anchors & self.is_scored, ~anchors & self.is_scored
        others = np.flatnonzero(outside & (not anchors_only))
        tops = np.array([points[-1] for points in self.points])
        top = max(1, int(tops[anchors].sum() + tops[outside].max(initial=0)))
        # The grid holds the whole numbers, so that a complete row keeps its plain sum.
        per_point = 1.0
        if self.has_gaps:
            per_point = (MOST_LEVELS - 1) // top or 1 / math.ceil(top / (MOST_LEVELS - 1))
        sums = self._all_sums - self._sums(np.flatnonzero(outside))
        levels = np.empty(
            (1 + len(others), sums.shape[1]), dtype=np.int16 if top < 2**15 else np.int32
        )
        levels[0] = self._levels(anchors, sums, per_point)
        for row, item in enumerate(others.tolist(), start=1):
            items = anchors | (np.arange(len(anchors)) == item)
            levels[row] = self._levels(items, sums + self._sums([item]), per_point)
        of_item = np.zeros(len(anchors), dtype=int)
        of_item[others] = np.arange(1, len(levels))
        return Scores(levels, np.arange(int(levels.max()) + 1) / per_point, of_item)

    @cached_property
    def _all_sums(self) -> np.ndarray:
        return self._sums(np.flatnonzero(self.is_scored))

    def _sums(self, items: Iterable[int]) -> np.ndarray:
        """Each person's points, and for equating also the ranks of their categories: [1 or 2, persons]."""
        tables = [self.responses, self.ranks] if self.has_gaps else [self.responses]
        sums = np.zeros((len(tables), self.responses.shape[1]), dtype=np.int32)
        for item in items:
            for total, table in zip(sums, tables, strict=True):
                total += np.maximum(table[item], 0) if self.has_gaps else table[item]
        return sums

    def _levels(self, items: np.ndarray, sums: np.ndarray, per_point: float) -> np.ndarray:
        if not self.has_gaps:
            return sums[0]
        (seen, pattern), (points, rank_sums) = self.patterns, sums
        width = int(rank_sums.max()) + 1
        cases, case = np.unique(pattern * width + rank_sums, return_inverse=True)
        bank = Bank(
            [
                ItemScale(self.points[item], self.difficulties[item] or ())
                for item in np.flatnonzero(items)
            ]
        )
        expected = bank.expected_on_unseen(seen[:, items][cases // width], cases % width)
        return np.rint((points + expected[case]) * per_point)


def as_ranks(responses: np.ndarray, categories: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Each response's rank among its item's categories. Gaps stay -1."""
    uneven = [item for item, points in enumerate(categories) if points != tuple(range(len(points)))]
    ranks = responses.copy() if uneven else responses
    for item in uneven:
        # Points that a fit has not seen take the rank of the category below them.
        rank_of = np.searchsorted(categories[item][1:], np.arange(MOST_POINTS + 1), side="right")
        ranks[item] = np.append(rank_of, -1)[responses[item]]
    return ranks


def outside_scores(score: np.ndarray, n_items: int) -> Scores:
    """Whole numbers as they are, and any other score rounded to at most `MOST_LEVELS` levels."""
    values, levels = np.unique(score, return_inverse=True)
    if len(values) > (MOST_LEVELS if (values != np.round(values)).any() else MOST_WHOLE_LEVELS):
        step = (values[-1] - values[0]) / (MOST_LEVELS - 1)
        if np.ptp(np.quantile(score, [0.25, 0.75])) >= 8 * step:
            rounded = values[0] + np.rint((score - values[0]) / step) * step
        else:
            # Far outliers would squeeze everyone else into a few steps: take bands of equal size instead.
            edges = np.quantile(score, np.arange(1, MOST_LEVELS) / MOST_LEVELS)
            band = np.searchsorted(edges, score)
            rounded = (np.bincount(band, score) / np.maximum(np.bincount(band), 1))[band]
        values, levels = np.unique(rounded, return_inverse=True)
    unit = 2.0 ** round(math.log2(np.ptp(values) / 32))
    return Scores(
        levels[None].astype(np.int32), values, np.zeros(n_items, dtype=int), float(values[0]), unit
    )
