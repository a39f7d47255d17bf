"""How large a split's effect is, for whom the item is harder, and whether the effect is uniform."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ift_torch.engine.estimates import Estimate, Table, estimate, estimate_firth
from ift_torch.engine.scan import TIE
from ift_torch.model.record import DELTA_PER_LOGIT, Effect
from ift_torch.trees.item import ItemModel, Regrouping, Split, coefficient_names
from ift_torch.trees.search import Candidate, Search

PLAINLY_FINITE = 12.0
CROSSING_SHARE = 0.05  # curves cross if at least this share of the leaf lies on each side of the point


def covariance_of(search: Search, fit: Estimate, model: ItemModel, history: Sequence[Regrouping]) -> np.ndarray:
    if search.clustering is None:
        return fit.whitener @ fit.whitener.T
    place = np.zeros(len(search.scores.values), dtype=int)
    place[model.levels] = np.arange(len(model.levels))
    levels = place[search.scores.levels[search.scores.of_item[model.item]]]
    return search.clustering.covariance(fit, model.item, history, levels)


def read_unless_under(search: Search, candidate: Candidate, least: float) -> "Reading | None":
    """The candidate's reading, or None if its effect is under `least`."""
    # Under `udif` the scan has already fitted the effect, unless something ran off to infinity.
    sizes = np.abs(candidate.coefficients)
    is_known = search.options.kind == "udif" and candidate.statistic > TIE and sizes.max() < PLAINLY_FINITE
    if is_known and DELTA_PER_LOGIT * sizes[-1] < least - 1e-6:
        return None
    reading = Reading(search, search.split(candidate))
    return None if least and reading.effect.is_under(least) else reading


class Reading:
    """The fits that describe one split, each made when first needed."""

    def __init__(self, search: Search, split: Split) -> None:
        self.search, self.split = search, split

    @cached_property
    def estimate(self) -> Estimate | None:
        """The item's model with the split."""
        return self._fit(self.split.table, self.split.start)

    @cached_property
    def effect(self) -> Effect:
        split, space = self.split, self.search.space
        if self.search.options.kind == "udif":
            names, history, fit = coefficient_names(split.trees), split.history, self.estimate
            gap = np.zeros((2, len(names)))
            gap[0, [names.index((0, split.path + side)) for side in "LR"]] = 1, -1
        else:
            table, history = self._own_curves()
            gap = table.layout[0] - table.layout[1]
            lines = split.parent.estimate.table.layout[split.leaf.groups[0]] @ split.parent.estimate.coefficients
            fit = self._fit(table, table.layout[:2].max(axis=0).T @ lines)
        penalised = fit is not None and not fit.identifies(gap).all()
        if fit is not None and penalised:
            fit = estimate_firth(space, fit.table)
        if fit is None:
            self.search.unconverged.add(split.parent.item)
            return Effect()
        return self._summarise(gap, fit, covariance_of(self.search, fit, split.parent, history), penalised)

    def is_non_uniform(self, level: float) -> bool:
        """Whether a slope split is still significant once each side has an intercept of its own."""
        split = self.split
        if split.component != "slope":
            return split.component == "both"
        offsets = np.zeros((len(split.parts), 2, 2))
        offsets[:, 0] = [[side == "L", side == "R"] for _, side in split.parts]
        models = (
            (split.parent.estimate.table.layout[[old for old, _ in split.parts]], split.parent.estimate.coefficients),
            (split.table.layout, split.start),
        )
        null, full = (
            self._fit(Table(split.table.counts, split.table.scores, np.dstack([layout, offsets])), np.r_[start, 0, 0])
            for layout, start in models
        )
        if null is None or full is None:
            return False
        return math.erfc(math.sqrt(max(null.deviance - full.deviance, 0) / 2)) <= level

    def _fit(self, table: Table, start: np.ndarray) -> Estimate | None:
        fit = estimate(self.search.space, table, start)
        if fit is None:
            self.search.unconverged.add(self.split.parent.item)
        return fit

    def _own_curves(self) -> tuple[Table, tuple[Regrouping, ...]]:
        """A table of three groups: left, right, and an empty one for everyone outside the leaf."""
        split = self.split
        sides = split.sides.sum(axis=1)
        layout = np.zeros((3, 2, 4))
        layout[0, 0, 0] = layout[1, 0, 1] = layout[0, 1, 2] = 1
        # A side whose persons all have one score has no slope of its own, so it shares the other's.
        layout[1, 1, 3 if (sides.any(axis=2).sum(axis=1) > 1).all() else 2] = 1
        new_group = np.full((len(split.parent.groups), len(split.left_bins)), 2)
        new_group[list(split.leaf.groups)] = ~split.left_bins
        table = Table(np.concatenate([sides, 0 * sides[:1]]), split.table.scores, layout[..., layout.any(axis=(0, 1))])
        return table, (*split.parent.history, Regrouping(split.rule.covariate, new_group))

    def _summarise(self, gap: np.ndarray, fit: Estimate, covariance: np.ndarray, penalised: bool) -> Effect:
        persons, scores = self.split.sides.sum(axis=(0, 1, 3)), fit.table.scores
        shares = persons / persons.sum()
        intercept, slope = gap @ fit.coefficients
        advantage = intercept + slope * scores
        gradient = (shares * np.sign(advantage)) @ (gap[0] + gap[1] * scores[:, None])
        size = DELTA_PER_LOGIT * float(shares @ np.abs(advantage))
        std_error = DELTA_PER_LOGIT * math.sqrt(max(float(gradient @ covariance @ gradient), 0))
        if min(shares[advantage > 0].sum(), shares[advantage < 0].sum()) >= CROSSING_SHARE:
            crossing = float(self.search.scores.origin - self.search.scores.unit * intercept / slope)
            return Effect(size, std_error, "L" if slope > 0 else "R", crossing, penalised)
        return Effect(size, std_error, "L" if shares @ advantage < 0 else "R", None, penalised)
