"""What a permutation test is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ift_torch.engine.cuts import Binning
from ift_torch.engine.permutation.drawn_tables import is_cheaper_as_tables
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.leaves import Leaf
from ift_torch.engine.splits.scan import TIE
from ift_torch.engine.workspace import Workspace

ENOUGH_REACHING = 50
"""A p-value that rests on this many reaching draws is known to about 14% of its size."""
ENOUGH_REACHING_UNTIL_DECIDED = 400
"""With this many, it is known to 5%."""


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The test of one covariate in one leaf.

    Attributes:
        leaf: The leaf, with the item's fit without the split.
        binning: The covariate's kind and number of bins.
        sizes: The leaf's persons in each bin.
        units: Makes what is shuffled. That takes a pass over the persons, so it is put off until
            it is needed.
        is_clustered: Whether the sample has clusters.
        needs_clusters: Whether each side of a cut must hold several clusters, because the
            covariate describes clusters and not persons.
        statistic: That of the best cut in the observed data.
        level: The largest p-value with which the test passes.
        seed: With the leaf's own data, it fixes the test's draws.
    """

    leaf: Leaf
    binning: Binning
    sizes: np.ndarray
    units: Callable[[], Units]
    is_clustered: bool
    needs_clusters: bool
    statistic: float
    level: float
    seed: int

    @property
    def cutoff(self) -> float:
        """A draw reaches the statistic from this value on. It lies just under, so ties count."""
        return self.statistic - TIE - 1e-9 * self.statistic

    @property
    def counts(self) -> np.ndarray:
        """[C]: the leaf's persons in each cell."""
        return self.leaf.counts.ravel()

    @property
    def draws_tables(self) -> bool:
        """Whether its draws are tables drawn from their margins, and not shuffles."""
        return not self.is_clustered and is_cheaper_as_tables(self.sizes, self.counts)


class Outcome(NamedTuple):
    """How many of the draws that were made reached the statistic."""

    n_reaching: int
    n_draws: int
    converged: bool = True

    @property
    def p_value(self) -> float:
        return (1 + self.n_reaching) / (1 + self.n_draws)


class Drawing(NamedTuple):
    """What the tests of a run share.

    Attributes:
        space: The device and its memory budget.
        n_draws: The draws of a test that does not stop early.
        min_leaf: The fewest persons on either side of a cut, in a draw as in the data.
        on_draws: Is told the number of draws whenever some have been made.
        verdicts_only: Leave draws undecided where no verdict hangs on them. The p-values are then
            only lower bounds.
        enough_reaching: With `early_stop`, also end a test at the first look by which this many
            draws have reached its statistic (Besag and Clifford, 1991). It cannot go with
            `verdicts_only`, whose counts are incomplete.
        until_decided: End each test once another seed would hardly change its outcome. `n_draws`
            is then a power of two.
        n_adjusted: The number of items over which the p-values will be adjusted.
    """

    space: Workspace
    n_draws: int
    min_leaf: int
    on_draws: Callable[[int], object]
    verdicts_only: bool = False
    enough_reaching: int | None = None
    until_decided: bool = False
    n_adjusted: int = 1

    @property
    def observed(self) -> int | None:
        """The draw number that stands for the data, or None if each test picks one at random.

        Only a fixed number of draws makes a random one worth having, for an exact level.
        """
        return self.n_draws if self.until_decided else None


def passes(p_value: float | np.ndarray, level: float | np.ndarray) -> bool | np.ndarray:
    """Whether a p-value is at most the level, also where rounding has put it a hair above."""
    return p_value <= level * (1 + 1e-12)
