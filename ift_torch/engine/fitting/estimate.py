"""A fitted count table: the central value that the engine hands to the trees."""

from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable, probabilities


class Estimate(NamedTuple):
    """A fitted table."""

    table: CountTable
    coefficients: np.ndarray  # [P]: the finite part
    whitener: np.ndarray  # [P, rank]: W, with W W' the covariance of whatever is identified
    deviance: float
    direction: np.ndarray | None = None  # [P]: the way to infinity
    possible: np.ndarray | None = (
        None  # [G, K, S]: False in the cells whose probability goes to 0 on that way
    )
    unidentified: np.ndarray | None = None  # [P, k]: the moves that change no probability
    penalised: bool = False

    @property
    def curves(self) -> np.ndarray:
        """[G, K]."""
        return self.table.layout @ self.coefficients

    def identifies(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each row of `contrasts` has a finite estimate."""
        if self.unidentified is None:
            return np.ones(len(contrasts), dtype=bool)
        tolerance = 1e-9 * np.abs(contrasts).max(axis=1, keepdims=True)
        return (np.abs(contrasts @ self.unidentified) <= tolerance).all(axis=1)

    def probabilities(self) -> np.ndarray:
        return probabilities(
            self.curves, self.table.scores, True if self.possible is None else self.possible
        )
