"""Firth's (1993) estimate: the likelihood times Jeffreys' prior, whose maximum is finite even under separation.

Like the separation that calls for it, it is worked out on the host, one table at a time.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.separation import against_observed, whiten

MAX_ITERATIONS = 500
TOLERANCE = (
    1e-16  # on the gain, since the steps use an approximate curvature and so converge only linearly
)


class _Point(NamedTuple):
    """The penalised likelihood at some coefficients, and the step from there."""

    objective: float  # the log-likelihood, plus half the log-determinant of the information
    step: np.ndarray
    gain: float
    information: np.ndarray


def estimate_firth(table: CountTable) -> Estimate | None:
    """None if the fit does not converge."""
    contrasts, compared = against_observed(table)
    # In a basis of what the data identify, the information has full rank.
    basis, unidentified = whiten(contrasts[compared])
    occupied = table.persons[:, 0] > 0
    counts, design = (
        table.counts.transpose(0, 2, 1)[occupied],
        contrasts.transpose(0, 2, 1, 3)[occupied] @ basis,
    )
    coefficients, length = np.zeros(basis.shape[1]), 1.0
    point = _evaluate(counts, design, coefficients)
    for _ in range(MAX_ITERATIONS):
        if point is None or point.gain < TOLERANCE:
            break
        trial = _evaluate(counts, design, coefficients + length * point.step)
        if trial is None or trial.objective < point.objective - 1e-12 * (1 + abs(point.objective)):
            length /= 4
        else:
            coefficients, point, length = coefficients + length * point.step, trial, 1.0
    if point is None or point.gain > 1e-9:
        return None
    whitener = basis @ np.linalg.inv(np.linalg.cholesky(point.information)).T
    return Estimate(
        table, basis @ coefficients, whitener, np.nan, unidentified=unidentified, penalised=True
    )


def _evaluate(counts: np.ndarray, design: np.ndarray, coefficients: np.ndarray) -> _Point | None:
    """For `counts` [N, K] and `design` [N, K, P]. The prior acts like half a leverage added to each count."""
    log_odds = design @ coefficients
    log_p = log_odds - np.logaddexp.reduce(log_odds, axis=1, keepdims=True)
    p, persons = np.exp(log_p), counts.sum(axis=1, keepdims=True)
    centred = (design - p[:, None] @ design).reshape(counts.size, -1)
    expected = (persons * p).reshape(-1, 1)
    information = centred.T @ (expected * centred)
    try:
        root = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    leverage = (expected * np.square(centred @ np.linalg.inv(root).T)).sum(axis=1).reshape(p.shape)
    gradient = (counts + leverage / 2).ravel() @ centred
    curvature = centred.T @ (
        ((persons + leverage.sum(axis=1, keepdims=True)) * p).reshape(-1, 1) * centred
    )
    step = np.linalg.solve(curvature, gradient)
    return _Point(
        (counts * log_p).sum() + np.log(root.diagonal()).sum(), step, gradient @ step, information
    )
