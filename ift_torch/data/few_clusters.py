"""How much a design's standard error can be trusted, where a group lies in few clusters.

A variance that rests on a dozen schools is too small on average, and is itself uncertain. So it is
multiplied by G / (G - 1), and goes with Student's t. G is the *effective* number of the group's
clusters, (sum W)^2 / sum W^2 over their total weights W, which is their number if all weigh alike.

Replicates do not name their clusters, but the persons of one cluster are weighted up and down
together. The two clusters of a *zone* go opposite ways, and give just one degree of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.numerics import blocks

# One cluster has no variance at all. Like two, it then gets the widest interval that there is.
FEWEST = 2.0


class Freedom(NamedTuple):
    """For each comparison, what its smaller group allows."""

    df: np.ndarray  # the degrees of freedom
    inflation: np.ndarray  # what the variance is to be multiplied by


class _Crossing:
    """The weights of each level in each unit, kept only for the pairs that occur."""

    def __init__(self, units: np.ndarray, levels: np.ndarray, n_levels: int) -> None:
        pairs, self.pair_of_person = np.unique(units * (n_levels + 1) + levels, return_inverse=True)
        self.unit, self.level = np.divmod(pairs, n_levels + 1)
        self.n_levels = n_levels

    def effective(self, persons: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effective number of units of each level, and that of all other levels together."""
        in_pair = np.bincount(self.pair_of_person[persons], weights, len(self.unit))
        in_pair[self.level == self.n_levels] = 0
        in_unit = np.bincount(self.unit, in_pair)

        def by_level(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.level, values, self.n_levels + 1)[:-1]

        totals = by_level(in_pair)
        squares = by_level(in_pair**2)
        # The rest of a unit is its total less the level's part, and this is that square expanded.
        rest_squares = in_unit @ in_unit - 2 * by_level(in_unit[self.unit] * in_pair) + squares
        return _ratio(totals**2, squares), _ratio((totals.sum() - totals) ** 2, rest_squares)


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    return numerators / np.where(denominators > 0, denominators, np.inf)


@dataclass(frozen=True)
class VarianceUnits:
    """The clusters that a sample's standard errors rest on.

    Attributes:
        clusters: Each person's, from 0.
        zones: Each person's, or None unless the design has replicates.
        is_jackknife: Whether the variance needs no inflation, since it is large enough as it is.
    """

    clusters: np.ndarray
    zones: np.ndarray | None = None
    is_jackknife: bool = False

    def of_sides(self, sides: list[np.ndarray], weights: np.ndarray) -> Freedom:
        """For one comparison, from the positions of each side's persons."""

        def fewest(units: np.ndarray) -> np.ndarray:
            by_side = [np.bincount(units.take(side), weights.take(side)) for side in sides]
            return min(totals.sum() ** 2 / (totals @ totals) for totals in by_side)

        return self.freedom(
            fewest(self.clusters), None if self.zones is None else fewest(self.zones)
        )

    def freedom(self, n_clusters: np.ndarray, n_zones: np.ndarray | None) -> Freedom:
        """From the effective numbers of clusters and of zones."""
        n_clusters = np.maximum(n_clusters, FEWEST)
        df = n_clusters - 1
        if n_zones is not None:
            df = np.minimum(df, np.maximum(n_zones, 1))
        inflation = n_clusters / (n_clusters - 1)
        return Freedom(df, np.ones_like(df) if self.is_jackknife else inflation)


class LevelsInUnits:
    """The same for all comparisons of one covariate's levels, item by item.

    Args:
        levels: Each person's, from 0. It is `n_levels` where the value is missing.
    """

    def __init__(self, units: VarianceUnits, levels: np.ndarray, n_levels: int) -> None:
        self.units = units
        self.in_clusters = _Crossing(units.clusters, levels, n_levels)
        self.in_zones = None if units.zones is None else _Crossing(units.zones, levels, n_levels)

    def freedom(self, persons: np.ndarray, weights: np.ndarray, reference: int | None) -> Freedom:
        """[levels]: each against the reference or the rest, among these persons."""

        def fewest(crossing: _Crossing) -> np.ndarray:
            of_level, of_rest = crossing.effective(persons, weights)
            return np.minimum(of_level, of_rest if reference is None else of_level[reference])

        n_zones = None if self.in_zones is None else fewest(self.in_zones)
        return self.units.freedom(fewest(self.in_clusters), n_zones)


def variance_units(sample: Sample) -> VarianceUnits | None:
    """None unless the sample has replicates or clusters."""
    if sample.replicates is None:
        return None if sample.clusters is None else VarianceUnits(sample.clusters)
    assert sample.weights is not None
    replicates = sample.replicates.weights
    # Sums of random whole numbers tell the patterns of ups and downs apart, and are exact.
    marks = np.random.default_rng(0).integers(1, 2**40, replicates.shape[1])
    patterns = np.empty(sample.n_persons, dtype=np.int64)
    n_moves = np.empty(sample.n_persons, dtype=np.int64)
    for block in blocks(sample.n_persons):
        moves = _moves(replicates[block], sample.weights[block])
        patterns[block] = moves @ marks
        n_moves[block] = np.count_nonzero(moves, axis=1)
    return VarianceUnits(
        clusters=np.unique(patterns, return_inverse=True)[1],
        zones=np.unique(np.abs(patterns), return_inverse=True)[1],
        # A jackknife changes a cluster's weights in one replicate, or with both halves in two.
        is_jackknife=bool(np.median(n_moves) <= 2),
    )


def _moves(replicates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """1 or -1 where a replicate weights a person up or down. Adjustments for absence give 0."""
    changes = replicates - weights[:, None]
    least = np.maximum(0.4 * np.abs(changes).max(axis=1), 1e-3 * weights)[:, None]
    return (changes > least).astype(np.int8) - (changes < -least)
