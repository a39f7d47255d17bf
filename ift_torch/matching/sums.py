"""Sums of points, equated between booklets where the responses have gaps."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.matching.difficulties import fit_difficulties
from ift_torch.matching.equating import Bank, ItemScale
from ift_torch.matching.scores import MOST_LEVELS, Scorer, Scores, rows_of_items
from ift_torch.numerics import blocks, distinct

LARGEST_INT16 = 2**15 - 1


class SumScorer(Scorer):
    """Scores persons by their points, plus those expected on the anchors that they did not see.

    Attributes:
        difficulties: Those of each item's steps, or None for an item that nobody saw. Unless they
            are given, they are fitted where the responses have gaps, and are otherwise empty.
    """

    def __init__(
        self,
        responses: np.ndarray,
        names: Sequence[object],
        categories: Sequence[tuple[int, ...]],
        difficulties: Sequence[tuple[float, ...] | None] = (),
    ) -> None:
        super().__init__(responses, categories)
        self.difficulties = tuple(difficulties)
        if self.has_gaps and not difficulties:
            n_steps = [len(points) - 1 for points in self.points]
            fitted = fit_difficulties(self.ranks, n_steps, names)
            self.difficulties = tuple(
                tuple(steps.tolist()) if is_scored else None
                for steps, is_scored in zip(fitted, self.is_scored, strict=True)
            )

    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        anchors = anchors & self.is_scored
        left_out = np.flatnonzero(~anchors & self.is_scored)
        studied = [] if anchors_only else left_out.tolist()
        tops = np.array([points[-1] for points in self.points])
        top = max(1, int(tops[anchors].sum() + tops[left_out].max(initial=0)))
        points = self._all_points - _sum_of(self.responses, left_out, self.has_gaps)

        level_type = np.int16 if top <= LARGEST_INT16 else np.int32
        levels = np.empty((1 + len(studied), len(points)), dtype=level_type)
        if self.has_gaps:
            per_point = _levels_per_point(top)
            rank_sums = self._all_ranks - _sum_of(self.ranks, left_out, has_gaps=True)
            equated = _EquatedSums(self, anchors, points, rank_sums)
            levels[0] = np.rint(equated.on_anchors() * per_point)
            for row, item in enumerate(studied, start=1):
                levels[row] = np.rint(equated.on_anchors_and(item) * per_point)
        else:
            per_point = 1.0
            levels[0] = points
            for row, item in enumerate(studied, start=1):
                levels[row] = points + self.responses[item]
        values = np.arange(int(levels.max()) + 1) / per_point
        return Scores(levels, values, rows_of_items(len(anchors), studied))

    def cases_on(self, anchors: np.ndarray) -> "Cases":
        """The cases that these anchors make, where the responses have gaps."""
        left_out = np.flatnonzero(~anchors & self.is_scored)
        rank_sums = self._all_ranks - _sum_of(self.ranks, left_out, has_gaps=True)
        return _EquatedSums(self, anchors, rank_sums, rank_sums).cases

    @cached_property
    def bank(self) -> Bank:
        items = zip(self.points, self.difficulties, strict=True)
        return Bank([ItemScale(points, steps or ()) for points, steps in items])

    @cached_property
    def _all_points(self) -> np.ndarray:
        return _sum_of(self.responses, np.flatnonzero(self.is_scored), self.has_gaps)

    @cached_property
    def _all_ranks(self) -> np.ndarray:
        return _sum_of(self.ranks, np.flatnonzero(self.is_scored), has_gaps=True)


class Cases(NamedTuple):
    """Persons who saw the same items and have the same sum of ranks are one *case*."""

    of_person: np.ndarray
    abilities: np.ndarray  # [cases]
    on_unseen: np.ndarray  # [cases]: the expected points on the anchors that were not seen


class _EquatedSums:
    """The equated sums on one set of anchors, from each person's points and ranks on them."""

    def __init__(
        self, scorer: SumScorer, anchors: np.ndarray, points: np.ndarray, rank_sums: np.ndarray
    ) -> None:
        self.scorer = scorer
        self.anchors = anchors
        self.points = points
        self.rank_sums = rank_sums
        self.curve = scorer.bank.score_curve(anchors)
        self.cases = self._cases(scorer.patterns.of_person, rank_sums, anchors)

    def on_anchors(self) -> np.ndarray:
        return self.points + self.cases.on_unseen[self.cases.of_person]

    def on_anchors_and(self, item: int) -> np.ndarray:
        """The sums with one more item. Only those who saw it need a new ability."""
        scorer = self.scorer
        on_unseen = self.cases.on_unseen + scorer.bank.expected_on_item(item, self.cases.abilities)
        sums = self.points + on_unseen[self.cases.of_person]

        saw = np.flatnonzero(scorer.responses[item] >= 0)
        if len(saw):
            is_counted = self.anchors.copy()
            is_counted[item] = True
            rank_sums = self.rank_sums[saw] + scorer.ranks[item, saw]
            cases = self._cases(scorer.patterns.of_person[saw], rank_sums, is_counted)
            points = self.points[saw] + scorer.responses[item, saw]
            sums[saw] = points + cases.on_unseen[cases.of_person]
        return sums

    def _cases(self, patterns: np.ndarray, rank_sums: np.ndarray, is_counted: np.ndarray) -> Cases:
        """`is_counted` marks the items that the persons' `rank_sums` are taken over."""
        bank = self.scorer.bank
        width = int(rank_sums.max()) + 1
        keys, of_person = distinct(patterns * width + rank_sums)
        abilities = np.empty(len(keys))
        on_unseen = np.empty(len(keys))
        for block in blocks(len(keys)):
            pattern, rank_sum = np.divmod(keys[block], width)
            seen = self.scorer.patterns.entries(pattern)
            abilities[block] = bank.abilities(seen.where(is_counted[seen.items]), rank_sum)

            seen = seen.where(self.anchors[seen.items])
            difference = self.curve(abilities[block]) - bank.expected_on_seen(
                seen, abilities[block]
            )
            # Whoever saw all anchors keeps their plain sum, to the last digit.
            saw_all = np.bincount(seen.rows, minlength=len(pattern)) == self.anchors.sum()
            on_unseen[block] = np.where(saw_all, 0, difference)
        return Cases(of_person, abilities, on_unseen)


def _levels_per_point(top: int) -> float:
    """How finely an equated sum of up to `top` points is rounded, within `MOST_LEVELS` levels.

    Where they fit, all whole numbers are levels, so that a complete row keeps its plain sum.
    """
    if top < MOST_LEVELS:
        return (MOST_LEVELS - 1) // top
    return 1 / math.ceil(top / (MOST_LEVELS - 1))


def _sum_of(table: np.ndarray, items: Iterable[int], has_gaps: bool) -> np.ndarray:
    """Each person's sum over some rows of a table [items, persons], in which a gap counts 0."""
    sums = np.zeros(table.shape[1], dtype=np.int32)
    for item in items:
        sums += np.maximum(table[item], 0) if has_gaps else table[item]
    return sums
