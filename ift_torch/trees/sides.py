"""The models in which the two sides of a split are compared."""

from dataclasses import dataclass, replace

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.trees.item import PERSONS, WEIGHTS, Basis, Regrouping, layout_of
from ift_torch.trees.split import Descent, Split


@dataclass(frozen=True)
class Comparison:
    """A weighted model, still to be fitted, in which each side of a split is one subgroup.

    Attributes:
        request: Its table, and the curves to begin from.
        sides: The left and the right subgroup.
        history: How persons reach its subgroups, which the standard errors need to know.
        persons: [G, K, S]: the table's counts without the weights.
    """

    request: FitRequest
    sides: list[int]
    history: tuple[Regrouping, ...]
    persons: np.ndarray

    def unweighted_table(self) -> CountTable:
        return replace(self.request.table, counts=self.persons)

    def table_in_persons(self) -> CountTable:
        """The table, with each subgroup's weights scaled to sum to its number of persons."""
        table = self.request.table
        n_persons = self.persons.sum(axis=(1, 2), keepdims=True)
        weights = table.counts.sum(axis=(1, 2), keepdims=True)
        return replace(table, counts=table.counts * (n_persons / np.where(weights, weights, 1)))

    @property
    def is_plainly_separated(self) -> bool:
        """Whether everyone on a side is in the lowest category, or everyone in the highest."""
        for by_category in self.request.table.counts[self.sides].sum(axis=2).tolist():
            if not any(by_category[1:]) or not any(by_category[:-1]):
                return True
        return False

    def has_finite_gap(self, estimate: Estimate) -> bool:
        """Whether a fit of this model gives a finite gap between the sides."""
        left, right = estimate.table.layout[self.sides]
        # With two categories the gap is the difference of two lines, which can be finite where
        # they are not. With more categories it depends on both curves.
        is_dichotomous = len(left) == 2
        needed = left - right if is_dichotomous else np.vstack([left, right])
        return bool(estimate.identifies(needed).all())


def in_split_model(split: Split) -> Comparison:
    """The item's own model just after the split, for a leaf that was a single subgroup."""
    partition = split.partition
    (leaf,) = split.members
    sides = [split.descents.index(Descent(leaf, side)) for side in "LR"]
    request = FitRequest(partition.table(weighted=True), split.start)
    return Comparison(request, sides, partition.history, partition.counts[PERSONS])


def with_own_curves(split: Split) -> Comparison:
    """A model of the leaf alone, in which each side has its own intercept and its own slope."""
    parent = split.parent.partition
    counts = split.sides[WEIGHTS].sum(axis=1)  # [2, K, S]
    # A side whose persons all have one score has no slope of its own, so it shares the other's.
    n_scores = counts.any(axis=1).sum(axis=1)
    slopes = ("L", "R") if (n_scores > 1).all() else ("L",)
    basis = Basis(("L", "R"), slopes, parent.n_categories, free_steps=False)
    layout = layout_of(basis, (("L", slopes[0]), ("R", slopes[-1])))

    # The standard errors go through all the item's persons, so those outside the leaf need a
    # subgroup. They get a third one, which has no counts and no coefficients.
    outside = 2
    table = CountTable(
        np.concatenate([counts, np.zeros_like(counts[:1])]),
        parent.scores,
        np.concatenate([layout, np.zeros_like(layout[:1])]),
    )
    new_subgroup = np.full((len(parent.subgroups), len(split.left_bins)), outside, dtype=np.int32)
    new_subgroup[list(split.members)] = np.where(split.left_bins, 0, 1)
    history = (*parent.history, Regrouping(split.rule.covariate, new_subgroup))

    curve_before = split.parent.estimate.curves[split.members[0]]
    start = np.array([curve_before, curve_before, curve_before])
    persons = split.sides[PERSONS].sum(axis=1)
    persons = np.concatenate([persons, np.zeros_like(persons[:1])])
    return Comparison(FitRequest(table, start), [0, 1], history, persons)


def with_own_intercepts(split: Split) -> tuple[FitRequest, FitRequest]:
    """The models without and with a slope split, both with a further intercept for either side."""
    table = split.partition.table()
    parent = split.parent.estimate
    old_subgroups = [descent.old_subgroup for descent in split.descents]
    # Two more coefficients, for the left and for the right. Each adds to all of a curve but its
    # last entry, which is the slope.
    intercepts = np.zeros((*table.layout.shape[:2], 2))
    for subgroup, descent in enumerate(split.descents):
        if descent.side:
            intercepts[subgroup, :-1, "LR".index(descent.side)] = 1
    null_layout = np.dstack([parent.table.layout[old_subgroups], intercepts])
    full_layout = np.dstack([table.layout, intercepts])
    null = CountTable(table.counts, table.scores, null_layout)
    full = CountTable(table.counts, table.scores, full_layout)
    return FitRequest(null, parent.curves[old_subgroups]), FitRequest(full, split.start)
