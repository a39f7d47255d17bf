"""Firth's (1993) estimate: the likelihood times Jeffreys' prior, whose maximum is finite even under separation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.count_table import CountTable
from ift_torch.engine.newton import minimise
from ift_torch.engine.separation import Estimate, against_observed, whiten
from ift_torch.engine.workspace import Workspace, download, size_class, stacked


class FirthLikelihood(NamedTuple):
    """N counts the pairs of a subgroup and a score level that hold anyone."""

    counts: Tensor  # [B, N, K]
    design: Tensor  # [B, N, K, P]
    padding: Tensor  # [B, P, P]: 1 on the diagonal where a coefficient only fills the batch
    ceiling: Tensor  # [B]: above the log-determinant of any information, so that the deviance stays positive

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_p = (self.design * coefficients[:, None, None]).sum(3).log_softmax(2)
        p, persons = log_p.exp(), self.counts.sum(2, keepdim=True)
        centred = (self.design - (p[..., None] * self.design).sum(2, keepdim=True)).flatten(1, 2)
        expected = (persons * p).flatten(1)
        information = centred.mT @ (expected[..., None] * centred) + self.padding
        inverse = torch.linalg.inv_ex(information).inverse
        leverage = (expected * ((centred @ inverse) * centred).sum(2)).view(p.shape)
        gradient = ((self.counts + leverage / 2).flatten(1)[:, None] @ centred)[:, 0]
        stiffened = ((persons + leverage.sum(2, keepdim=True)) * p).flatten(1)
        curvature = centred.mT @ (stiffened[..., None] * centred) + self.padding
        penalty = self.ceiling - torch.linalg.slogdet(information).logabsdet
        return penalty - 2 * (self.counts * log_p).sum((1, 2)), gradient, curvature

    def select(self, members: Tensor) -> "FirthLikelihood":
        return FirthLikelihood(*(field.index_select(0, members) for field in self))


def estimate_firth(space: Workspace, tables: Sequence[CountTable]) -> list[Estimate | None]:
    """An estimate for each table, or None where the fit does not converge."""
    return space.in_batches(
        tables,
        shape=lambda table: (table.counts.shape[1], size_class(len(table.counts))),
        size=lambda table: 64 * table.counts.size * table.layout.shape[2],
        work=lambda batch: _estimate_batch(space, batch),
    )


def _estimate_batch(space: Workspace, tables: Sequence[CountTable]) -> list[Estimate | None]:
    bases, counts, designs = [], [], []
    for table in tables:
        contrasts, compared = against_observed(table)
        occupied = table.persons[:, 0] > 0
        # In a basis of what the data identify, the information has full rank.
        bases.append(whiten(contrasts[compared]))
        counts.append(table.counts.transpose(0, 2, 1)[occupied])
        designs.append(contrasts.transpose(0, 2, 1, 3)[occupied] @ bases[-1][0])
    design, ranks = stacked(designs), np.array([basis.shape[1] for basis, _ in bases])
    padding = (np.arange(ranks.max()) >= ranks[:, None])[:, None] * np.eye(ranks.max())
    ceiling = ranks * np.log([1 + each.sum() for each in counts])
    likelihood = FirthLikelihood(*map(space.upload, (stacked(counts), design, padding, ceiling)))
    solution = minimise(likelihood, space.upload(np.zeros(padding.shape[:2])))
    fitted = zip(tables, bases, counts, designs, *map(download, solution), strict=True)
    return [
        None if np.isnan(deviance) else _estimate(table, *basis, cells, rows, coefficients[: rows.shape[2]])
        for table, basis, cells, rows, coefficients, deviance in fitted
    ]


def _estimate(
    table: CountTable,
    basis: np.ndarray,
    unidentified: np.ndarray,
    counts: np.ndarray,
    design: np.ndarray,
    coefficients: np.ndarray,
) -> Estimate:
    log_odds = design @ coefficients
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    p = odds / odds.sum(axis=1, keepdims=True)
    centred = design - (p[..., None] * design).sum(axis=1, keepdims=True)
    expected = counts.sum(axis=1, keepdims=True) * p
    whitener = basis @ whiten(centred.reshape(expected.size, -1), expected.ravel())[0]
    return Estimate(table, basis @ coefficients, whitener, np.nan, unidentified=unidentified, penalised=True)
