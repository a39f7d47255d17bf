"""The likelihood of an item's count table.

A group is the set of persons who share a leaf of the intercept tree and a leaf of the slope tree. A table
holds, for each group and score level, how many answered wrongly and how many rightly. A layout maps the
P coefficients to each group's intercept and slope.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ift_torch.engine.newton import minimise
from ift_torch.engine.workspace import Workspace, download


def cell_deviance(log_odds: Tensor, persons: Tensor, correct: Tensor) -> Tensor:
    """Half of each cell's share of the deviance: n log(1 + exp(eta)) - y eta."""
    return softplus(log_odds, threshold=40).mul_(persons).addcmul_(correct, log_odds, value=-1)


def score_powers(scores: Tensor) -> Tensor:
    """[..., S] to [..., S, 4]: the entries of the matrix (1, s)(1, s)'."""
    return torch.stack([torch.ones_like(scores), scores, scores, scores * scores], -1)


class TableLikelihood(NamedTuple):
    persons: Tensor  # [B, G, S]
    correct: Tensor  # [B, G, S]
    powers: Tensor  # [B, S, 4], or [S, 4] if all members share their scores
    layout: Tensor  # [B, 2 G, P]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size, n_groups, _ = self.persons.shape
        basis = self.powers[..., :2]
        lines = torch.bmm(self.layout, coefficients[:, :, None]).view(size, n_groups, 2)
        log_odds = lines @ basis.mT
        deviance = 2 * cell_deviance(log_odds, self.persons, self.correct).sum((1, 2))
        p = log_odds.sigmoid_()
        expected = self.persons * p
        residuals = (self.correct - expected) @ basis
        blocks = expected.addcmul_(expected, p, value=-1) @ self.powers
        weighted = torch.bmm(blocks.view(-1, 2, 2), self.layout.view(size * n_groups, 2, -1))
        gradient = torch.bmm(residuals.view(size, 1, -1), self.layout)[:, 0]
        return deviance, gradient, torch.bmm(self.layout.mT, weighted.view(self.layout.shape))

    def select(self, members: Tensor) -> "TableLikelihood":
        return TableLikelihood(
            self.persons.index_select(0, members),
            self.correct.index_select(0, members),
            self.powers if self.powers.dim() == 2 else self.powers.index_select(0, members),
            self.layout.index_select(0, members),
        )


class FirthLikelihood(NamedTuple):
    """The likelihood times Jeffreys' prior, whose maximum is finite even under separation."""

    persons: Tensor  # [B, C]
    correct: Tensor  # [B, C]
    rows: Tensor  # [B, C, P], of full rank

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_odds = (self.rows @ coefficients[:, :, None])[:, :, 0]
        p = log_odds.sigmoid()
        variance = p * (-log_odds).sigmoid()
        weights = self.persons * variance
        information = self.rows.mT @ (weights[:, :, None] * self.rows)
        spread = torch.linalg.solve_ex(information, self.rows.mT).result
        leverage = weights * (self.rows * spread.mT).sum(2)
        residuals = self.correct - self.persons * p + leverage * (0.5 - p)
        # The penalty is counted from its least value, at p = 1/2, so that the deviance stays positive.
        most = self.rows.mT @ (self.persons[:, :, None] / 4 * self.rows)
        penalty = torch.linalg.slogdet(most).logabsdet - torch.linalg.slogdet(information).logabsdet
        deviance = 2 * cell_deviance(log_odds, self.persons, self.correct).sum(1) + penalty
        curvature = self.rows.mT @ ((weights + leverage * variance)[:, :, None] * self.rows)
        return deviance, (residuals[:, None] @ self.rows)[:, 0], curvature

    def select(self, members: Tensor) -> "FirthLikelihood":
        return FirthLikelihood(*(field.index_select(0, members) for field in self))


def fit_tables(
    space: Workspace, counts: np.ndarray, scores: np.ndarray, layout: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and deviances, from counts [B, G, S, 2], scores [B, S] and layouts [B, G, 2, P]."""
    likelihood = TableLikelihood(
        space.upload(counts.sum(axis=3)),
        space.upload(counts[..., 1]),
        score_powers(space.upload(scores)),
        space.upload(layout.reshape(len(layout), -1, layout.shape[-1])),
    )
    coefficients, deviance = minimise(likelihood, space.upload(start))
    return download(coefficients), download(deviance)


def fit_firth(space: Workspace, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Firth's estimate from counts [C, 2] and rows [C, P]; NaN if it does not converge."""
    arrays = (counts.sum(axis=1), counts[:, 1], rows, np.zeros(rows.shape[1]))
    persons, correct, design, start = (space.upload(array[None]) for array in arrays)
    coefficients, deviance = minimise(FirthLikelihood(persons, correct, design), start)
    return download(coefficients + 0 * deviance)[0]
