"""The sampling variance of the gaps and of their changes, from each person's influence."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ift_torch.data.few_clusters import variance_units
from ift_torch.data.sample import Sample


class Allowance(NamedTuple):
    """What one comparison's few clusters call for: see `data/few_clusters.py`."""

    df: float | None = None
    inflation: float = 1.0


class SamplingPlan:
    """How the persons of one subscale were sampled.

    Args:
        whole: The sample of all subscales, which has the design.
        persons: The positions in it of those who took this subscale.
    """

    def __init__(self, whole: Sample, persons: np.ndarray | slice) -> None:
        self.whole = whole
        self.persons = np.arange(whole.n_persons)[persons]
        self.weights = np.ones(whole.n_persons) if whole.weights is None else whole.weights
        self.units = variance_units(whole)

    def variances(self, influences: Iterable[tuple[slice, np.ndarray]]) -> np.ndarray:
        """[Q], from runs of persons, each with its influences [Q, persons] for a weight of 1."""
        runs = ((self.persons[run], values) for run, values in influences)
        replicates = self.whole.replicates
        if replicates is not None:
            # To first order, a replicate moves an estimate by the influences times its new weights.
            moves = sum(
                values @ (replicates.weights[persons] - self.weights[persons, None])
                for persons, values in runs
            )
            return np.asarray(replicates.factor * np.square(moves).sum(axis=1))
        weighted = ((persons, values * self.weights[persons]) for persons, values in runs)
        if self.whole.clusters is None:
            return np.asarray(sum(np.square(values).sum(axis=1) for _, values in weighted))
        return _between_clusters(weighted, self.whole.clusters)

    def allowance(self, sides: list[np.ndarray]) -> Allowance:
        """For two levels, from a mask of each one's persons."""
        if self.units is None:
            return Allowance()
        df, inflation = self.units.of_sides([self.persons[side] for side in sides], self.weights)
        return Allowance(float(df), float(inflation))


def _between_clusters(
    weighted: Iterable[tuple[np.ndarray, np.ndarray]], clusters: np.ndarray
) -> np.ndarray:
    totals = None
    for persons, values in weighted:
        if totals is None:
            totals = np.zeros((int(clusters.max()) + 1, len(values)))
        np.add.at(totals, clusters[persons], values.T)
    assert totals is not None
    return np.asarray(np.square(totals).sum(axis=0))
