"""A fitted count table: the central value that the engine hands to the trees."""

from dataclasses import dataclass

import numpy as np

from ift_torch.engine.counting.table import CountTable, probabilities


@dataclass(frozen=True, slots=True)
class Estimate:
    """A fitted table.

    Where the data are separated, the likelihood is highest in the limit of the coefficients plus
    ever more of a `direction`. Otherwise that and `possible` are None.

    Attributes:
        coefficients: [P]: the finite part of the estimate.
        whitener: [P, rank]: a matrix W such that W W' is the covariance of all that is identified.
        deviance: Minus twice the log-likelihood. NaN for a penalised estimate.
        direction: [P]: the way to infinity.
        possible: [G, K, S]: false in the cells whose probability goes to 0 on that way.
        unidentified: [P, k]: the moves of the coefficients that change no probability, if any.
        penalised: Whether it is Firth's estimate, and not that of maximum likelihood.
    """

    table: CountTable
    coefficients: np.ndarray
    whitener: np.ndarray
    deviance: float
    direction: np.ndarray | None = None
    possible: np.ndarray | None = None
    unidentified: np.ndarray | None = None
    penalised: bool = False

    @property
    def curves(self) -> np.ndarray:
        """[G, K]: each subgroup's intercepts and slope."""
        return self.table.layout @ self.coefficients

    def identifies(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each row of `contrasts` has a finite estimate: no unidentified move alters it."""
        if self.unidentified is None:
            return np.ones(len(contrasts), dtype=bool)
        tolerance = 1e-9 * np.abs(contrasts).max(axis=1, keepdims=True)
        return (np.abs(contrasts @ self.unidentified) <= tolerance).all(axis=1)

    def probabilities(self) -> np.ndarray:
        """[G, K, S]: of each category, in the limit if the data are separated."""
        possible = True if self.possible is None else self.possible
        return probabilities(self.curves, self.table.scores, possible)
