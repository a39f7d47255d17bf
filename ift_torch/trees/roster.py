"""The cell that each person is counted in: their subgroup, their category and their score level.

Persons are listed by their position in the item's *roster*, which is everyone, or with booklets
those who saw the item (see `prepared.py`).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ift_torch.engine.counting.persons import ItemCells
from ift_torch.matching.scores import Scores
from ift_torch.trees.item import Regrouping
from ift_torch.trees.prepared import PreparedSample

LARGEST_INT16 = 2**15 - 1


class RosterCells:
    """Works out the cells of some items, on one set of matching scores.

    An item's tables have a *column* only for score levels that somebody has, so that the empty
    levels cost nothing.

    Attributes:
        items: Their positions in the test.
        levels: [items, S]: the score level that each column of an item's tables stands for.
    """

    def __init__(self, prepared: PreparedSample, scores: Scores, items: np.ndarray) -> None:
        self.prepared = prepared
        self.scores = scores
        self.items: list[int] = items.tolist()
        self._levels_row = {item: row for row, item in enumerate(self.items)}
        # `_columns[_row_of[item]]` holds the column of each person in the item's roster.
        if prepared.rosters is None:
            # Items that are matched on the same score share a row.
            self._row_of = scores.of_item
            self.levels, self._columns = _common_columns(scores, len(items))
        else:
            self._row_of = np.zeros_like(scores.of_item)
            self._row_of[items] = np.arange(len(items))
            self.levels, self._columns = _columns_by_item(
                prepared.rosters[items], prepared.ranks[items], scores, items
            )
        # The engine knows the items that share these columns by their being one object.
        self._shared_columns = self._columns[0]

    def scores_of(self, item: int) -> np.ndarray:
        """[S]: the matching score at each level of the item's tables, as it is reported."""
        return self.scores.values[self.levels[self._levels_row[item]]]

    def to_count(self, item: int, history: Sequence[Regrouping]) -> ItemCells:
        """The engine's order to count an item, after the splits of `history`."""
        # Unsplit items on the first score differ only in their responses, and the engine can count
        # many of those in one pass over the persons.
        is_shared = (
            not history and self.prepared.persons.counts_roots_at_once and self._row_of[item] == 0
        )
        shared_columns = self._shared_columns if is_shared else None
        n_categories = len(self.prepared.sample.categories[item])
        return ItemCells(item, partial(self.cells, item, history), n_categories, shared_columns)

    def cells(self, item: int, history: Sequence[Regrouping], n_columns: int = 0) -> np.ndarray:
        """[positions]: each person's cell after the splits of `history`.

        Cells are numbered from 1 in the order of a table [G, K, S]. Those who did not see the item
        get 0. With `n_columns`, the table is padded to so many score levels.
        """
        ranks = self.prepared.ranks[item]
        n_categories = len(self.prepared.sample.categories[item])
        n_columns = n_columns or self.levels.shape[1]
        if history:
            n_subgroups = 1 + int(history[-1].new_subgroup.max())
            table_rows = self._subgroups(item, history) * n_categories + ranks
        else:
            n_subgroups = 1
            table_rows = ranks
        # This runs over all persons for every item, so it works in place, in the smallest type.
        n_cells = n_subgroups * n_categories * n_columns
        cells = table_rows.astype(np.int16 if n_cells < LARGEST_INT16 else np.int32)
        cells *= n_columns
        cells += self._columns[self._row_of[item]]
        cells += 1
        # Multiplying by the mask sets the gaps to 0, and is quicker than indexing by it.
        cells *= ranks >= 0
        return cells

    def _subgroups(self, item: int, history: Sequence[Regrouping]) -> np.ndarray:
        """[positions]: each person's subgroup, from sending them through the splits in turn."""
        first, *later = history
        bins = self.prepared.bins_in_roster(first.covariate, item)
        subgroups = first.new_subgroup[0].take(bins)
        for covariate, new_subgroup in later:
            bins = self.prepared.bins_in_roster(covariate, item)
            # This is new_subgroup[subgroups, bins], by one flat index, which is quicker.
            subgroups = new_subgroup.take(subgroups * new_subgroup.shape[1] + bins)
        return subgroups


def _common_columns(scores: Scores, n_items: int) -> tuple[np.ndarray, np.ndarray]:
    """Without rosters, all items keep the levels that anyone has on any of the scores.

    Gives those levels [items, S], and each person's column on each score [scores, persons].
    """
    n_levels = len(scores.values)
    persons_per_level = sum(np.bincount(levels, minlength=n_levels) for levels in scores.levels)
    occupied = np.flatnonzero(persons_per_level)
    kept = np.tile(occupied, (n_items, 1))
    if len(occupied) == n_levels:
        return kept, scores.levels
    column_of_level = np.zeros(n_levels, dtype=scores.levels.dtype)
    column_of_level[occupied] = np.arange(len(occupied))
    # One score at a time, since NumPy first widens all the indices.
    return kept, np.array([column_of_level.take(levels) for levels in scores.levels])


def _columns_by_item(
    rosters: np.ndarray, ranks: np.ndarray, scores: Scores, items: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With rosters, an item keeps only the levels of the persons who saw it.

    Gives those levels [items, S], and each person's column [items, positions].
    """
    n_levels = len(scores.values)
    n_persons = scores.levels.shape[1]
    # Both lookups use flat indices: first into [scores, persons], and then into [items, levels].
    levels = scores.levels.take(rosters + scores.of_item[items, None] * n_persons)
    item_and_level = levels + np.arange(len(items))[:, None] * n_levels
    is_occupied = np.zeros((len(items), n_levels), dtype=bool)
    is_occupied.ravel()[item_and_level[ranks >= 0]] = True

    # All tables have one width, so an item with fewer levels is filled up with empty ones.
    n_columns = is_occupied.sum(axis=1).max(initial=1)
    occupied_first = np.argsort(~is_occupied, axis=1, kind="stable")
    column_of_level = is_occupied.cumsum(axis=1, dtype=np.int16) - 1
    return occupied_first[:, :n_columns], column_of_level.take(item_and_level)
