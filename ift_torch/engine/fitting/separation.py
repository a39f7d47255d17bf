"""The limit of an estimate where the data are separated: where some coefficients fit best at infinity.

That is rare, so it is worked out on the host, one table at a time.
"""

import numpy as np

from ift_torch.engine.counting.table import CountTable, centred, probabilities
from ift_torch.engine.fitting.estimate import Estimate

NEGLIGIBLE_COUNT = 1e-6  # the solver leaves the expected count of a separated cell far below this
RANK_TOLERANCE = 1e-11


def limit_of(table: CountTable, coefficients: np.ndarray, deviance: float) -> Estimate:
    """Part the solver's answer into what is finite and what runs off to infinity."""
    design, observed = table.design(), table.counts > 0
    contrasts, compared = against_observed(table)
    expected = table.persons * probabilities(table.layout @ coefficients, table.scores)
    basis, unidentified = whiten(contrasts[compared])
    possible, direction = np.ones_like(observed), None
    # The cells that are plainly not separated may already fix every coefficient.
    if (
        whiten(contrasts[compared & (observed | (expected > NEGLIGIBLE_COUNT))])[0].shape[1]
        < basis.shape[1]
    ):
        is_slope = table.layout[:, -1].sum(axis=0) > 0
        separated, direction = _separation(
            -contrasts[compared & ~observed], contrasts[compared & observed], is_slope
        )
        possible[compared & ~observed] = ~separated
        basis, unidentified = whiten(contrasts[compared & possible])
    rows = contrasts[compared & possible]
    coefficients = basis @ ((rows @ basis).T @ (rows @ coefficients))

    p = probabilities(table.layout @ coefficients, table.scores, possible)
    counted = possible & (table.persons > 0)
    # Centred on uniform odds too, so that a direction keeps some information where the fit is all but certain.
    gradients, even = (
        centred(design, p)[counted],
        centred(design, possible / possible.sum(axis=1, keepdims=True)),
    )
    weights = np.r_[(table.persons * p)[counted], np.full(len(gradients), 1e-10)]
    whitener = basis @ whiten(np.vstack([gradients, even[counted]]) @ basis, weights)[0]
    # The solver took no last step here, but the bracket needs a tight fit.
    coefficients = coefficients + whitener @ (whitener.T @ (table.counts[counted] @ gradients))
    return Estimate(
        table,
        coefficients,
        whitener,
        deviance,
        direction,
        None if possible.all() else possible,
        unidentified,
    )


def against_observed(table: CountTable) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's row of the design [G, K, S, P], less that of a category observed at its subgroup and score.

    Also gives the cells [G, K, S] in which that compares two categories.
    """
    design, reference = table.design(), (table.counts > 0).argmax(axis=1)[:, None]
    is_other = np.arange(table.counts.shape[1])[:, None] != reference
    return design - np.take_along_axis(design, reference[..., None], axis=1), is_other & (
        table.persons > 0
    )


def whiten(rows: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """W with W' X' diag(weights) X W = 1, and the moves that X does not notice, each of length 1."""
    gram = rows.T @ (rows if weights is None else rows * weights[:, None])
    scale = np.sqrt(np.where(gram.diagonal() > 1e-200, gram.diagonal(), 1))[:, None]
    values, vectors = np.linalg.eigh(gram / scale / scale.T)
    kept, vectors = values > RANK_TOLERANCE, vectors / scale
    unnoticed = vectors[:, ~kept]
    return vectors[:, kept] / np.sqrt(values[kept]), unnoticed / np.linalg.norm(unnoticed, axis=0)


def _separation(
    empty: np.ndarray, filled: np.ndarray, is_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `empty` cells that some direction empties for good while it harms no other, and such a direction.

    A row of `empty` gives an observed category's log-odds against an empty one, which may only rise. A row of
    `filled` compares two observed categories, and must stay as it is.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    scale = np.maximum(np.abs(np.vstack([empty, filled])).max(axis=0), 1e-100)
    empty, filled = empty / scale, filled / scale
    n_empty, width = empty.shape
    widest = linprog(
        np.r_[np.zeros(width), -np.ones(n_empty)],
        A_ub=sparse.hstack([-empty, sparse.eye(n_empty)]),
        b_ub=np.zeros(n_empty),
        A_eq=sparse.hstack([filled, sparse.csr_matrix((len(filled), n_empty))]),
        b_eq=np.zeros(len(filled)),
        bounds=[(None, None)] * width + [(0, 1)] * n_empty,
    )
    if not widest.success:
        raise ArithmeticError(f"The check for separation failed: {widest.message}")
    separated = widest.x[width:] > 0.5
    # Of all such directions take the flattest: a leaf that everyone solves is then solved at every score,
    # and a leaf that the score sorts steps up midway between its wrong and its right responses.
    cost = np.where(is_slope, 1.0, 1e-3)
    flattest = linprog(
        np.r_[cost, cost],
        A_ub=np.hstack([-empty, empty]),
        b_ub=-separated.astype(float),
        A_eq=np.hstack([filled, -filled]),
        b_eq=np.zeros(len(filled)),
    )
    direction = flattest.x[:width] - flattest.x[width:] if flattest.success else widest.x[:width]
    return separated, direction / scale
