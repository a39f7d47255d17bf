"""What a permutation test is asked, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ift_torch.engine.cuts import Binning
from ift_torch.engine.permutation.drawn_tables import is_cheaper_as_tables
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.leaves import Leaf
from ift_torch.engine.splits.scan import TIE
from ift_torch.engine.workspace import Workspace


class PermutationTest(NamedTuple):
    """Of one covariate in one leaf."""

    leaf: Leaf
    binning: Binning
    sizes: np.ndarray  # the leaf's persons per bin
    units: Callable[[], Units]
    is_clustered: bool
    needs_clusters: bool  # whether each side must have several, since the covariate describes them
    statistic: float
    level: float

    @property
    def cutoff(self) -> float:
        """A draw reaches the statistic from here on, so that ties count."""
        return self.statistic - TIE - 1e-9 * self.statistic

    @property
    def counts(self) -> np.ndarray:
        return self.leaf.estimate.table.counts[list(self.leaf.subgroups)].ravel()

    @property
    def draws_tables(self) -> bool:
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
    """What the tests of a run share. `on_draws` is told of the draws as they are made.

    With `verdicts_only`, draws are left undecided where no verdict hangs on them, so p-values are only lower bounds.
    """

    space: Workspace
    n_draws: int
    seed: int
    min_leaf: int
    on_draws: Callable[[int], object]
    verdicts_only: bool = False


def passes(p_value: float | np.ndarray, level: float | np.ndarray) -> bool | np.ndarray:
    return p_value <= level * (1 + 1e-12)
