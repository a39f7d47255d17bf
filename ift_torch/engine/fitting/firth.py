"""Firth's (1993) estimate, which is finite even where the data are separated.

It maximises the likelihood times Jeffreys' prior. Like the separation that calls for it, it is
worked out on the host, one table at a time.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.separation import against_observed, whiten

MAX_ITERATIONS = 500
# The steps use an approximate curvature and converge only linearly, so the decrement is driven very
# low.
TOLERANCE = 1e-16
ACCEPTABLE_DECREMENT = 1e-9  # if the iterations run out before that


class _Point(NamedTuple):
    """The penalised likelihood at some coefficients, and the step from there."""

    objective: float  # the log-likelihood, plus half the log-determinant of the information
    step: np.ndarray
    decrement: float  # by how much the step is expected to lower the penalised deviance
    information: np.ndarray


def estimate_firth(table: CountTable) -> Estimate | None:
    """The penalised estimate, or None if the fit does not converge."""
    contrasts, is_compared = against_observed(table)
    # In a basis of what the data identify, the information has full rank.
    basis, unidentified = whiten(contrasts[is_compared])
    # The fit has one row for each subgroup and score level that has persons.
    is_occupied = table.persons[:, 0] > 0
    counts = table.counts.transpose(0, 2, 1)[is_occupied]
    design = contrasts.transpose(0, 2, 1, 3)[is_occupied] @ basis

    coefficients = np.zeros(basis.shape[1])
    length = 1.0
    point = _evaluate(counts, design, coefficients)
    for _ in range(MAX_ITERATIONS):
        if point is None or point.decrement < TOLERANCE:
            break
        moved = coefficients + length * point.step
        trial = _evaluate(counts, design, moved)
        rounding = 1e-12 * (1 + abs(point.objective))
        if trial is None or trial.objective < point.objective - rounding:
            length /= 4
        else:
            coefficients = moved
            point = trial
            length = 1.0
    if point is None or point.decrement > ACCEPTABLE_DECREMENT:
        return None
    whitener = basis @ np.linalg.inv(np.linalg.cholesky(point.information)).T
    return Estimate(
        table, basis @ coefficients, whitener, np.nan, unidentified=unidentified, penalised=True
    )


def _evaluate(counts: np.ndarray, design: np.ndarray, coefficients: np.ndarray) -> _Point | None:
    """For `counts` [rows, K] and `design` [rows, K, P]. None if the information is singular."""
    log_odds = design @ coefficients
    log_p = log_odds - np.logaddexp.reduce(log_odds, axis=1, keepdims=True)
    p = np.exp(log_p)
    persons = counts.sum(axis=1, keepdims=True)
    centred = (design - p[:, None] @ design).reshape(counts.size, -1)
    expected = (persons * p).reshape(-1, 1)
    information = centred.T @ (expected * centred)
    try:
        root = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    objective = (counts * log_p).sum() + np.log(root.diagonal()).sum()

    # In the gradient, the prior acts like half of each cell's leverage added to its count.
    leverage = (expected * np.square(centred @ np.linalg.inv(root).T)).sum(axis=1).reshape(p.shape)
    gradient = (counts + leverage / 2).ravel() @ centred
    # The true curvature is costly. The information with the leverages added is near enough.
    padded_persons = persons + leverage.sum(axis=1, keepdims=True)
    curvature = centred.T @ ((padded_persons * p).reshape(-1, 1) * centred)
    step = np.linalg.solve(curvature, gradient)
    return _Point(objective, step, gradient @ step, information)
