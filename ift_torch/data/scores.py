"""The matching score: a sum, an equated sum or an outside score, on a small number of levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ift_torch.data.rasch import expected_on_unseen, fit_difficulties

MOST_LEVELS = 256


@dataclass(frozen=True)
class Scores:
    """The distinct matching scores of a test, of which each item uses one."""

    levels: np.ndarray  # [scores, persons]: positions in `values`
    values: np.ndarray  # ascending
    of_item: np.ndarray  # [items]: the row of `levels`
    # The engine sees (score - origin) / unit, so that its tolerances suit a score on any scale.
    origin: float = 0.0
    unit: float = 1.0

    def per_person(self) -> np.ndarray:
        """Persons x items."""
        return self.values[self.levels][self.of_item].T


class SumScorer:
    """Sums over any set of anchor items, equated between booklets where responses have gaps."""

    def __init__(
        self, responses: np.ndarray, names: Sequence[object], difficulties: Sequence[float | None] = ()
    ) -> None:
        self.responses = responses
        if difficulties:
            self.counts = np.array([difficulty is not None for difficulty in difficulties])
        else:
            self.counts = responses.max(axis=1) >= 0
        self.has_gaps = bool((responses.min(axis=1)[self.counts] < 0).any())
        self.difficulties = tuple(difficulties)
        if self.has_gaps and not difficulties:
            fitted = fit_difficulties(responses, names)
            self.difficulties = tuple(float(b) if c else None for b, c in zip(fitted, self.counts, strict=True))

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of items seen [patterns, items], and each person's among them."""
        packed = np.ascontiguousarray(np.packbits(self.responses >= 0, axis=0).T)
        _, first, of_person = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        return self.responses[:, first].T >= 0, of_person

    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        """Anchors are matched on the anchors, and each other item on the anchors and itself."""
        others = np.flatnonzero(~anchors & self.counts & (not anchors_only))
        anchors = anchors & self.counts
        sums = np.zeros(self.responses.shape[1], dtype=np.int32)
        for item in np.flatnonzero(anchors):
            sums += self.responses[item] == 1
        top = max(1, int(anchors.sum()) + int((~anchors & self.counts).any()))
        # The grid holds the whole numbers, so that a complete row keeps its plain sum.
        per_point = 1.0
        if self.has_gaps:
            per_point = (MOST_LEVELS - 1) // top or 1 / math.ceil(top / (MOST_LEVELS - 1))
        levels = np.empty((1 + len(others), len(sums)), dtype=np.int16 if top < 2**15 else np.int32)
        levels[0] = self._levels(anchors, sums, per_point)
        for row, item in enumerate(others, start=1):
            items = anchors | (np.arange(len(anchors)) == item)
            levels[row] = self._levels(items, sums + (self.responses[item] == 1), per_point)
        of_item = np.zeros(len(anchors), dtype=int)
        of_item[others] = np.arange(1, len(levels))
        return Scores(levels, np.arange(int(levels.max()) + 1) / per_point, of_item)

    def _levels(self, items: np.ndarray, sums: np.ndarray, per_point: float) -> np.ndarray:
        if not self.has_gaps:
            return sums
        seen, pattern = self.patterns
        width = len(items) + 1
        cases, case = np.unique(pattern * width + sums, return_inverse=True)
        difficulties = np.array(self.difficulties, dtype=float)[items]
        equated = cases % width + expected_on_unseen(seen[:, items][cases // width], cases % width, difficulties)
        return np.rint(equated * per_point)[case]


def outside_scores(score: np.ndarray, n_items: int) -> Scores:
    """Whole numbers as they are, and any other score rounded to at most `MOST_LEVELS` levels."""
    values, levels = np.unique(score, return_inverse=True)
    if len(values) > MOST_LEVELS and (values != np.round(values)).any():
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
    return Scores(levels[None].astype(np.int32), values, np.zeros(n_items, dtype=int), float(values[0]), unit)
