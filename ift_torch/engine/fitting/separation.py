"""The limit of an estimate where the data are *separated*: some coefficients fit best at infinity.

That happens if everyone in a leaf solves an item, say. The probabilities of some empty cells then
tend to 0, and the other cells are *possible*. They fix the finite part of the estimate. Separation
is rare, so it is worked out on the host, one table at a time.
"""

import numpy as np

from ift_torch.engine.counting.table import CountTable, centred, probabilities
from ift_torch.engine.fitting.estimate import Estimate

NEGLIGIBLE_COUNT = 1e-6  # the solver leaves the expected count of a separated cell far below this
RANK_TOLERANCE = 1e-11  # on the eigenvalues of a matrix that is scaled to a diagonal of 1
STEADY_DECIMALS = 6


def limit_of(table: CountTable, coefficients: np.ndarray, deviance: float) -> Estimate:
    """Part the solver's answer into what is finite and what runs off to infinity."""
    contrasts, is_compared = against_observed(table)
    is_observed = table.counts > 0
    basis, unidentified = whiten(contrasts[is_compared])
    possible = np.ones_like(is_observed)
    direction = None

    # If the cells that are plainly not separated fix every coefficient, none is infinite.
    expected = table.persons * probabilities(table.layout @ coefficients, table.scores)
    is_plain = is_observed | (expected > NEGLIGIBLE_COUNT)
    plain_basis, _ = whiten(contrasts[is_compared & is_plain])
    if plain_basis.shape[1] < basis.shape[1]:
        is_empty = is_compared & ~is_observed
        is_slope = table.layout[:, -1].sum(axis=0) > 0
        is_separated, direction = _separation(
            -contrasts[is_empty], contrasts[is_compared & is_observed], is_slope
        )
        possible[is_empty] = ~is_separated
        basis, unidentified = whiten(contrasts[is_compared & possible])

    # The projection keeps the log-odds of the possible cells, and drops whatever else the solver
    # has gathered on its way to infinity.
    rows = contrasts[is_compared & possible]
    finite_part = basis @ ((rows @ basis).T @ (rows @ coefficients))
    finite_part, _ = _polished(table, finite_part, possible, basis)
    # How far the solver went depends on the batch that the fit was in. Rounding wipes out the last
    # trace of that, and a second step makes the fit tight again.
    finite_part, whitener = _polished(table, finite_part.round(STEADY_DECIMALS), possible, basis)
    return Estimate(
        table,
        finite_part,
        whitener,
        deviance,
        direction=direction,
        possible=None if possible.all() else possible,
        unidentified=unidentified,
    )


def against_observed(table: CountTable) -> tuple[np.ndarray, np.ndarray]:
    """The design [G, K, S, P] of each category's log-odds against one that was observed.

    That reference is the lowest category observed in the same subgroup at the same score. Also
    gives a mask [G, K, S] of the cells that have such a reference, and are not it themselves.
    """
    design = table.design()
    reference = (table.counts > 0).argmax(axis=1)[:, None]
    contrasts = design - np.take_along_axis(design, reference[..., None], axis=1)
    is_other = np.arange(table.counts.shape[1])[:, None] != reference
    return contrasts, is_other & (table.persons > 0)


def whiten(rows: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the coefficients that the `rows` X identify, and one of the rest.

    The first is a matrix W for which W' X' diag(weights) X W is the identity. The columns of the
    second have the length 1, and are the moves that X does not notice.
    """
    weighted = rows if weights is None else rows * weights[:, None]
    gram = rows.T @ weighted
    # On a diagonal of 1, the rank does not depend on the units of the coefficients.
    scale = np.sqrt(np.where(gram.diagonal() > 1e-200, gram.diagonal(), 1))[:, None]
    values, vectors = np.linalg.eigh(gram / scale / scale.T)
    vectors = vectors / scale
    is_identified = values > RANK_TOLERANCE
    basis = vectors[:, is_identified] / np.sqrt(values[is_identified])
    unnoticed = vectors[:, ~is_identified]
    return basis, unnoticed / np.linalg.norm(unnoticed, axis=0)


def _polished(
    table: CountTable, coefficients: np.ndarray, possible: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients after one more Newton step within the `basis`, and their whitener.

    The solver takes no last step on the way to infinity, but the bounds on a split's statistic
    assume a tight fit.
    """
    design = table.design()
    p = probabilities(table.layout @ coefficients, table.scores, possible)
    counts_in_fit = possible & (table.persons > 0)
    gradients = centred(design, p)[counts_in_fit]
    # A trace of the information at equal probabilities is added. It keeps a direction from
    # vanishing where the fit is all but certain.
    equal_p = possible / possible.sum(axis=1, keepdims=True)
    rows = np.vstack([gradients, centred(design, equal_p)[counts_in_fit]])
    weights = np.r_[(table.persons * p)[counts_in_fit], np.full(len(gradients), 1e-10)]
    in_basis, _ = whiten(rows @ basis, weights)
    whitener = basis @ in_basis
    gradient = table.counts[counts_in_fit] @ gradients
    return coefficients + whitener @ (whitener.T @ gradient), whitener


def _separation(
    empty: np.ndarray, filled: np.ndarray, is_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which `empty` cells some direction empties for good, harming no other, and that direction.

    A row of `empty` gives an observed category's log-odds against an empty one, which may only
    rise. A row of `filled` compares two observed categories, and must stay as it is.
    """
    scale = np.maximum(np.abs(np.vstack([empty, filled])).max(axis=0), 1e-100)
    empty = empty / scale
    filled = filled / scale
    is_separated, widest = _widest_direction(empty, filled)
    flattest = _flattest_direction(empty, filled, is_separated, is_slope)
    direction = widest if flattest is None else flattest
    return is_separated, direction / scale


def _widest_direction(empty: np.ndarray, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most cells that one direction can separate, and such a direction, by a linear program.

    Each empty cell earns the rise of its log-odds, up to 1, and the total is maximised. A direction
    can be stretched at will, so every cell ends up with 1 if it can rise at all, and else with 0.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    n_empty, width = empty.shape
    # The unknowns are the direction, and then the earnings.
    program = linprog(
        np.r_[np.zeros(width), -np.ones(n_empty)],
        A_ub=sparse.hstack([-empty, sparse.eye(n_empty)]),
        b_ub=np.zeros(n_empty),
        A_eq=sparse.hstack([filled, sparse.csr_matrix((len(filled), n_empty))]),
        b_eq=np.zeros(len(filled)),
        bounds=[(None, None)] * width + [(0, 1)] * n_empty,
    )
    if not program.success:
        raise ArithmeticError(f"The check for separation failed: {program.message}")
    return program.x[width:] > 0.5, program.x[:width]


def _flattest_direction(
    empty: np.ndarray, filled: np.ndarray, is_separated: np.ndarray, is_slope: np.ndarray
) -> np.ndarray | None:
    """Of all directions that separate those cells, the one that moves the slopes least.

    A leaf that everyone solves is then solved at every score. A leaf that the score sorts perfectly
    steps up midway between its wrong and its right responses. None if the program fails.
    """
    from scipy.optimize import linprog

    width = empty.shape[1]
    cost = np.where(is_slope, 1.0, 1e-3)
    # The direction is written as rises less falls, both positive, so that its size is linear.
    program = linprog(
        np.r_[cost, cost],
        A_ub=np.hstack([-empty, empty]),
        b_ub=-is_separated.astype(float),
        A_eq=np.hstack([filled, -filled]),
        b_eq=np.zeros(len(filled)),
    )
    return program.x[:width] - program.x[width:] if program.success else None
