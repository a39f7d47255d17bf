"""Maximum-likelihood fits of count tables, in batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.likelihood import table_bytes, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.fitting.separation import limit_of
from ift_torch.engine.workspace import Workspace, download, size_class, stacked

LEAST_INFORMATION = 1e-6
LEAST_EIGENVALUE = 1e-8  # of the information, scaled to a diagonal of 1
LONGEST_LAST_STEP = 1e-6  # on the way to infinity, Newton steps stay long


class FitRequest(NamedTuple):
    """A table to be fitted, and where to start."""

    table: CountTable
    start: np.ndarray  # [G, K]: curves near the solution


def estimate_all(space: Workspace, fits: Sequence[FitRequest]) -> list[Estimate | None]:
    """An estimate for each table, or None where the fit does not converge."""
    return space.in_batches(
        fits,
        shape=lambda fit: (fit.table.counts.shape[1:], size_class(len(fit.table.counts))),
        size=lambda fit: table_bytes(fit.table.layout.shape, len(fit.table.scores)),
        work=lambda batch: _estimate_batch(space, batch),
    )


def _estimate_batch(space: Workspace, fits: Sequence[FitRequest]) -> list[Estimate | None]:
    tables = [fit.table for fit in fits]
    counts, layouts = (
        stacked([table.counts for table in tables]),
        stacked([table.layout for table in tables]),
    )
    scores = stacked([table.scores for table in tables])
    likelihood = table_likelihood(space, space.upload(counts), scores, space.upload(layouts))
    start = _nearest_coefficients(layouts, stacked([fit.start for fit in fits]))
    coefficients, deviances = minimise(likelihood, space.upload(start))
    gradient, information = map(download, likelihood(space.upload(coefficients))[1:])

    widths = [table.layout.shape[2] for table in tables]
    is_padding = np.arange(layouts.shape[3]) >= np.array(widths)[:, None]
    whiteners, is_regular = _whiten(
        np.nan_to_num(information) + is_padding[:, None] * np.eye(layouts.shape[3])
    )
    last_step = whiteners @ (whiteners.mT @ gradient[:, :, None])
    is_finite = is_regular & (np.abs(last_step).max(axis=(1, 2)) < LONGEST_LAST_STEP)
    polished = coefficients + last_step[:, :, 0]

    estimates: list[Estimate | None] = []
    for row, (table, width, deviance) in enumerate(
        zip(tables, widths, deviances.tolist(), strict=True)
    ):
        if np.isnan(deviance):
            estimates.append(None)
        elif is_finite[row]:
            estimates.append(
                Estimate(table, polished[row, :width], whiteners[row, :width, :width], deviance)
            )
        else:
            estimates.append(limit_of(table, coefficients[row, :width], deviance))
    return estimates


def _nearest_coefficients(layouts: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Least squares. The ridge settles the coefficients that a layout does not tell apart."""
    flat = layouts.reshape(len(layouts), -1, layouts.shape[3])
    gram = flat.mT @ flat + 1e-10 * np.eye(flat.shape[2])
    return np.linalg.solve(gram, flat.mT @ curves.reshape(len(curves), -1, 1))[:, :, 0]


def _whiten(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with W W' as the inverse of each matrix, and whether that is well conditioned."""
    diagonal = information.diagonal(axis1=1, axis2=2)
    scale = np.sqrt(np.maximum(diagonal, LEAST_INFORMATION))[:, :, None]
    values, vectors = np.linalg.eigh(information / scale / scale.mT)
    # The symmetric root keeps the padding apart from the real coefficients.
    roots = (vectors / np.sqrt(np.maximum(values, LEAST_EIGENVALUE))[:, None]) @ vectors.mT
    return roots / scale, (values[:, 0] > LEAST_EIGENVALUE) & (
        diagonal.min(axis=1) > LEAST_INFORMATION
    )
