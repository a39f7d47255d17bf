"""The items of three calibrations: as scored, with the flagged items split, and without them."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.data.responses import GAP
from ift_torch.data.sample import Sample
from ift_torch.matching.scores import as_ranks
from ift_torch.model.record import Record
from ift_torch.model.routing import classes_of
from ift_torch.preparation.scorer import FEWEST_ITEMS_TO_CALIBRATE

# The positions of the calibrations among the models.
AS_SCORED = 0
SPLIT = 1
DROPPED = 2


class Subgroups(NamedTuple):
    """Who is in which subgroup of the flagged items."""

    class_of: np.ndarray  # [persons]
    classes: dict[int, list[np.ndarray]]  # by item: for each of its subgroups, a mask of classes


class ItemCopies(NamedTuple):
    """C *copies*: every item whose responses differ, and then each flagged item once per subgroup.

    Attributes:
        items: [C]: the item that each is a copy of.
        ranks: [C, persons]. A subgroup's copy is a gap for everyone else.
        is_used: [models, C]. Without flags there is one model. Where too few items would be left
            without the flagged ones, there are two.
    """

    items: np.ndarray
    ranks: np.ndarray
    is_used: np.ndarray

    @property
    def split_model(self) -> int:
        """Without flags, the model as scored stands for the other two as well."""
        return min(SPLIT, len(self.is_used) - 1)

    @property
    def is_unflagged(self) -> np.ndarray:
        unflagged: np.ndarray = self.is_used[AS_SCORED] & self.is_used[self.split_model]
        return unflagged


def subgroups_of(record: Record, sample: Sample) -> Subgroups:
    class_of, router = classes_of(record, sample)
    classes = {}
    for item in record.flagged:
        fit = record.items[item]
        by_line = dict(router.lines(item))
        classes[item] = [by_line[fit.line(subgroup)] for subgroup in fit.subgroups]
    return Subgroups(class_of, classes)


def item_copies(sample: Sample, subgroups: Subgroups) -> ItemCopies:
    whole = np.flatnonzero(sample.testable).tolist()
    parts = [(item, mask) for item, masks in subgroups.classes.items() for mask in masks]
    items = np.array([*whole, *(item for item, _ in parts)])
    ranks = as_ranks(sample.responses, sample.categories)[items]
    for row, (_, classes) in zip(ranks[len(whole) :], parts, strict=True):
        row[~classes.take(subgroups.class_of)] = GAP

    is_whole = np.arange(len(items)) < len(whole)
    is_unflagged = ~np.isin(items, list(subgroups.classes))
    models = [is_whole, is_unflagged | ~is_whole, is_unflagged]
    can_drop = is_unflagged.sum() >= FEWEST_ITEMS_TO_CALIBRATE
    is_needed = [True, bool(parts), bool(parts) and can_drop]
    return ItemCopies(items, ranks, np.array(list(compress(models, is_needed))))
