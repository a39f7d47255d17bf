"""The cell of each person in an item's roster: their subgroup, their category and their score level."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ift_torch.engine.counting.persons import ItemCells
from ift_torch.matching.scores import Scores
from ift_torch.trees.item import Regrouping
from ift_torch.trees.prepared import PreparedSample


class RosterCells:
    def __init__(self, prepared: PreparedSample, scores: Scores, items: np.ndarray) -> None:
        self.prepared, self.row_of = prepared, scores.of_item
        if prepared.rosters is None:
            occupied = np.flatnonzero(
                sum(np.bincount(row, minlength=len(scores.values)) for row in scores.levels)
            )
            self.levels = np.tile(occupied, (len(items), 1))
            """[items, S]: the score levels that each item's tables keep."""
            place_of = np.zeros(len(scores.values), dtype=scores.levels.dtype)
            place_of[occupied] = np.arange(len(occupied))
            self._places = (
                scores.levels if len(occupied) == len(place_of) else place_of.take(scores.levels)
            )
        else:
            self.row_of = np.zeros_like(scores.of_item)
            self.row_of[items] = np.arange(len(items))
            self.levels, self._places = _own_levels(
                prepared.rosters[items], prepared.ranks[items], scores, items
            )

    def to_count(self, item: int, history: Sequence[Regrouping]) -> ItemCells:
        is_shared = (
            not history and self.prepared.persons.counts_roots_at_once and self.row_of[item] == 0
        )
        n_categories = len(self.prepared.sample.categories[item])
        return ItemCells(
            item,
            partial(self.cells, item, history),
            n_categories,
            self._places[0] if is_shared else None,
        )

    def cells(self, item: int, history: Sequence[Regrouping]) -> np.ndarray:
        """After the splits of `history`. They are numbered from 1, with 0 for those who did not see the item."""
        prepared, n_levels, subgroups = self.prepared, self.levels.shape[1], None
        ranks, n_categories = prepared.ranks[item], len(prepared.sample.categories[item])
        for covariate, new_subgroup in history:
            bins = prepared.in_roster(prepared.covariates[covariate].bins, item)
            subgroups = new_subgroup.take(
                bins if subgroups is None else subgroups * new_subgroup.shape[1] + bins
            )
        rows = ranks if subgroups is None else subgroups * n_categories + ranks
        n_cells = (
            n_levels * n_categories * (1 + int(history[-1].new_subgroup.max()) if history else 1)
        )
        cells = rows.astype(np.int16 if n_cells < 2**15 - 1 else np.int32)
        cells *= n_levels
        cells += self._places[self.row_of[item]]
        cells += 1
        cells *= ranks >= 0
        return cells


def _own_levels(
    rosters: np.ndarray, ranks: np.ndarray, scores: Scores, items: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With booklets an item keeps its own persons' levels only, so that the empty ones cost nothing.

    Gives those levels [items, S], and each person's place among them [items, places].
    """
    n_values = len(scores.values)
    levels = scores.levels.take(rosters + scores.of_item[items, None] * scores.levels.shape[1])
    levels = levels + np.arange(len(items))[:, None] * n_values
    is_occupied = np.zeros((len(items), n_values), dtype=bool)
    is_occupied.ravel()[levels[ranks >= 0]] = True
    kept = np.argsort(~is_occupied, axis=1, kind="stable")[
        :, : is_occupied.sum(axis=1).max(initial=1)
    ]
    return kept, (is_occupied.cumsum(axis=1, dtype=np.int16) - 1).take(levels)
