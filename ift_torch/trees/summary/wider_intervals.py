"""The effects whose sides lie in few clusters, and whose intervals must therefore be wider."""

from dataclasses import replace

import numpy as np

from ift_torch.data.few_clusters import variance_units
from ift_torch.model.record import Effect
from ift_torch.trees.effects import Measure
from ift_torch.trees.prepared import PreparedSample

# From this many degrees of freedom on, an interval is taken as normal. It would be 1% wider.
MANY = 200


class FewClusters:
    def __init__(self, prepared: PreparedSample) -> None:
        sample = prepared.sample
        self.prepared = prepared
        self.units = variance_units(sample)
        self.weights = np.ones(sample.n_persons) if sample.weights is None else sample.weights
        self.persons = np.arange(sample.n_persons)
        if self.units is not None:
            largest = self.units.clusters if self.units.zones is None else self.units.zones
            self.heaviest_unit = np.bincount(largest, self.weights).max()

    def allowed_for(self, effect: Effect, measure: Measure) -> Effect:
        """The effect with its degrees of freedom, if they are few."""
        if self.units is None:
            return effect
        comparison = measure.comparison
        counts = comparison.request.table.counts
        # A side has at least as many units as its weight would fill. That spares a large sample
        # the pass over its persons.
        if counts[comparison.sides].sum(axis=(1, 2)).min() > (MANY + 1) * self.heaviest_unit:
            return effect
        item = measure.combinations.item
        # Cells count from 1, and those of one subgroup lie together.
        cells = measure.combinations.cells()
        persons = self.prepared.in_roster(self.persons, item)
        n_cells = counts[0].size
        sides = [
            persons.compress((cells > side * n_cells) & (cells <= (side + 1) * n_cells))
            for side in comparison.sides
        ]
        df, inflation = map(float, self.units.of_sides(sides, self.weights))
        if df >= MANY:
            return effect
        if self.units.zones is None:
            # The sandwich has allowed for the number of all clusters already.
            n_clusters = max(self.prepared.persons.n_units(item), 2)
            inflation *= (n_clusters - 1) / n_clusters
        # Rounding keeps the order of the persons from leaving a trace.
        return replace(effect, df=round(df, 8), inflation=round(inflation, 8))
