"""Maximum-likelihood fits of count tables, in batches."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.likelihood import table_bytes, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.fitting.separation import limit_of
from ift_torch.engine.lockstep import pooled
from ift_torch.engine.workspace import (
    Workspace,
    download,
    size_class,
    stacked,
    stacked_scores,
    width_class,
)

# A fit that misses one of these three limits may be separated, and gets a closer look.
LEAST_INFORMATION = 1e-6  # on any one coefficient
LEAST_EIGENVALUE = 1e-8  # of the information, scaled to a diagonal of 1
LONGEST_LAST_STEP = 1e-6  # on the way to infinity, Newton steps stay long

# A fit's last digits depend on the batch that it is in, so they are not kept. The bounds on a
# split's statistic need a tight fit, which rules out fewer.
DECIMALS = 10


class FitRequest(NamedTuple):
    """A table to be fitted, and where to start."""

    table: CountTable
    start: np.ndarray  # [G, K]: curves near the solution


def estimate_all(space: Workspace, fits: Sequence[FitRequest]) -> list[Estimate | None]:
    """An estimate for each table, or None where the fit does not converge."""

    def shape(fit: FitRequest) -> Hashable:
        n_subgroups, n_categories, n_levels = fit.table.counts.shape
        return n_categories, width_class(n_levels), size_class(n_subgroups)

    def size(fit: FitRequest) -> int:
        return table_bytes(fit.table.layout.shape, len(fit.table.scores))

    work = partial(space.in_batches, shape=shape, size=size, work=partial(_estimate_batch, space))
    return pooled((estimate_all, space), work, fits)


def _estimate_batch(space: Workspace, fits: Sequence[FitRequest]) -> list[Estimate | None]:
    """Smaller tables are padded with empty cells, and with coefficients that do nothing."""
    tables = [fit.table for fit in fits]
    counts = stacked([table.counts for table in tables])
    layouts = stacked([table.layout for table in tables])
    scores = stacked_scores([table.scores for table in tables])
    likelihood = table_likelihood(space, space.upload(counts), scores, space.upload(layouts))
    start = _nearest_coefficients(layouts, stacked([fit.start for fit in fits]))
    coefficients, deviances = minimise(likelihood, space.upload(start))
    _, gradient, information = likelihood(space.upload(coefficients))

    widths = [table.layout.shape[2] for table in tables]
    whiteners, is_regular = _whiteners(download(information), widths)
    last_step = (whiteners @ (whiteners.mT @ download(gradient)[:, :, None]))[:, :, 0]
    is_finite = is_regular & (np.abs(last_step).max(axis=1) < LONGEST_LAST_STEP)
    polished = (coefficients + last_step).round(DECIMALS)
    whiteners = whiteners.round(DECIMALS)

    estimates: list[Estimate | None] = []
    for row, deviance in enumerate(deviances.tolist()):
        width = widths[row]
        if np.isnan(deviance):
            estimates.append(None)
        elif is_finite[row]:
            whitener = whiteners[row, :width, :width]
            estimates.append(Estimate(tables[row], polished[row, :width], whitener, deviance))
        else:
            estimates.append(limit_of(tables[row], coefficients[row, :width], deviance))
    return estimates


def _nearest_coefficients(layouts: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """[B, P]: the coefficients whose curves are nearest to the given ones, by least squares."""
    flat = layouts.reshape(len(layouts), -1, layouts.shape[3])
    # The ridge settles the coefficients that a layout does not tell apart.
    gram = flat.mT @ flat + 1e-10 * np.eye(flat.shape[2])
    return np.linalg.solve(gram, flat.mT @ curves.reshape(len(curves), -1, 1))[:, :, 0]


def _whiteners(information: np.ndarray, widths: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """For each matrix of `information`, a W with W W' as its inverse, and whether it is regular.

    Only the first `widths` coefficients of each are real.
    """
    # The padding gets an information of 1, or it would make its matrix singular.
    padded_width = information.shape[2]
    is_padding = np.arange(padded_width) >= np.array(widths)[:, None]
    information = np.nan_to_num(information) + is_padding[:, None] * np.eye(padded_width)

    diagonal = information.diagonal(axis1=1, axis2=2)
    scale = np.sqrt(np.maximum(diagonal, LEAST_INFORMATION))[:, :, None]
    values, vectors = np.linalg.eigh(information / scale / scale.mT)
    # The symmetric root does not mix the padding with the real coefficients, so it can be cut off.
    roots = (vectors / np.sqrt(np.maximum(values, LEAST_EIGENVALUE))[:, None]) @ vectors.mT
    is_regular = (values[:, 0] > LEAST_EIGENVALUE) & (diagonal.min(axis=1) > LEAST_INFORMATION)
    return roots / scale, is_regular
