"""What a fitted count table says about its coefficients, including those with no finite estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ift_torch.engine.binomial import fit_firth, fit_tables
from ift_torch.engine.workspace import Workspace

FAINT_WEIGHT = 1e-6  # the solver leaves separated cells far below this
RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Table:
    counts: np.ndarray  # [G, S, 2]
    scores: np.ndarray  # [S]
    layout: np.ndarray  # [G, 2, P]

    @cached_property
    def rows(self) -> np.ndarray:
        """[G, S, P]: from the coefficients to each cell's log-odds."""
        return self.layout[:, :1] + self.layout[:, 1:] * self.scores[:, None]

    @cached_property
    def persons(self) -> np.ndarray:
        return self.counts.sum(axis=2)


@dataclass(frozen=True)
class Estimate:
    table: Table
    coefficients: np.ndarray  # the finite part
    direction: np.ndarray  # the way to infinity; zero without separation
    live: np.ndarray  # [G, S]: False in the cells that the limit fits perfectly
    whitener: np.ndarray  # W, with W W' the covariance of whatever is identified
    unidentified: np.ndarray  # [P, k]: the moves that change no live cell
    deviance: float

    def identifies(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each row of `contrasts` has a finite estimate."""
        return (np.abs(contrasts @ self.unidentified) <= 1e-9 * np.abs(contrasts).max(axis=1, keepdims=True)).all(
            axis=1
        )

    def probabilities(self) -> np.ndarray:
        return expit(self.table.rows @ self.coefficients)


def estimate(space: Workspace, table: Table, start: np.ndarray) -> Estimate | None:
    """The maximum-likelihood fit, or None if it does not converge."""
    arrays = (table.counts, table.scores, table.layout, start)
    coefficients, deviance = fit_tables(space, *(array[None] for array in arrays))
    return settle(table, coefficients[0], float(deviance[0]))


def settle(table: Table, coefficients: np.ndarray, deviance: float) -> Estimate | None:
    """Part the solver's answer into what is finite and what runs off to infinity."""
    if np.isnan(deviance):
        return None
    occupied, weights = table.persons > 0, _weights(table, coefficients)
    live, direction = np.ones_like(occupied), np.zeros_like(coefficients)
    whitener, unidentified = _whiten(table.rows[occupied], weights[occupied])
    firm = occupied & (weights > FAINT_WEIGHT)
    if unidentified.size or (firm != occupied).any():
        basis, unidentified = _whiten(table.rows[occupied])
        if _whiten(table.rows[firm])[0].shape[1] < basis.shape[1]:
            separated, direction = _separation(table.rows[occupied], table.counts[occupied], table.layout)
            live[occupied] = ~separated
            basis, unidentified = _whiten(table.rows[occupied & live])
        rows = table.rows[occupied & live]
        coefficients = basis @ ((rows @ basis).T @ (rows @ coefficients))
        whitener = basis @ _whiten(rows @ basis, np.maximum(weights[occupied & live], 1e-10))[0]
        # The solver took no last step here, but the permutation test's bounds need a tight fit.
        residuals = (table.counts[..., 1] - table.persons * expit(table.rows @ coefficients))[occupied & live]
        coefficients = coefficients + whitener @ (whitener.T @ (rows.T @ residuals))
    return Estimate(table, coefficients, direction, live, whitener, unidentified, deviance)


def estimate_firth(space: Workspace, table: Table) -> Estimate | None:
    occupied = table.persons > 0
    rows = table.rows[occupied]
    basis, unidentified = _whiten(rows)
    coefficients = basis @ fit_firth(space, table.counts[occupied], rows @ basis)
    if np.isnan(coefficients).any():
        return None
    whitener = basis @ _whiten(rows @ basis, _weights(table, coefficients)[occupied])[0]
    return Estimate(table, coefficients, 0 * coefficients, np.ones_like(occupied), whitener, unidentified, np.nan)


def _weights(table: Table, coefficients: np.ndarray) -> np.ndarray:
    p = expit(table.rows @ coefficients)
    return table.persons * p * (1 - p)


def _whiten(rows: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """W with W' X' diag(weights) X W = 1, and the moves that X does not notice, each of length 1."""
    gram = rows.T @ (rows if weights is None else rows * weights[:, None])
    scale = np.sqrt(np.where(gram.diagonal() > 1e-200, gram.diagonal(), 1))[:, None]
    values, vectors = np.linalg.eigh(gram / scale / scale.T)
    kept, vectors = values > RANK_TOLERANCE, vectors / scale
    unnoticed = vectors[:, ~kept]
    return vectors[:, kept] / np.sqrt(values[kept]), unnoticed / np.linalg.norm(unnoticed, axis=0)


def _separation(rows: np.ndarray, counts: np.ndarray, layout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that some direction fits ever better while harming none, and such a direction."""
    from scipy import sparse
    from scipy.optimize import linprog

    scale = np.maximum(np.abs(rows).max(axis=0), 1e-100)
    pure = (counts == 0).any(axis=1)
    signed = (rows * np.where(counts[:, 1] > 0, 1, -1)[:, None] / scale)[pure]
    mixed = rows[~pure] / scale
    n_pure, width = signed.shape
    widest = linprog(
        np.r_[np.zeros(width), -np.ones(n_pure)],
        A_ub=sparse.hstack([-signed, sparse.eye(n_pure)]),
        b_ub=np.zeros(n_pure),
        A_eq=sparse.hstack([mixed, sparse.csr_matrix((len(mixed), n_pure))]),
        b_eq=np.zeros(len(mixed)),
        bounds=[(None, None)] * width + [(0, 1)] * n_pure,
    )
    if not widest.success:
        raise ArithmeticError(f"The check for separation failed: {widest.message}")
    separated = np.zeros(len(rows), dtype=bool)
    separated[pure] = widest.x[width:] > 0.5
    # Of all such directions take the flattest: a leaf that everyone solves is then solved at every score,
    # and a leaf that the score sorts steps up midway between its wrong and its right responses.
    cost = np.where(layout[:, 1].any(axis=0), 1.0, 1e-3)
    flattest = linprog(
        np.r_[cost, cost],
        A_ub=np.hstack([-signed, signed]),
        b_ub=-separated[pure].astype(float),
        A_eq=np.hstack([mixed, -mixed]),
        b_eq=np.zeros(len(mixed)),
    )
    direction = flattest.x[:width] - flattest.x[width:] if flattest.success else widest.x[:width]
    return separated, direction / scale
