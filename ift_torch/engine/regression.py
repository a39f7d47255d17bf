"""Logistic regressions of all items on one set of predictors, person by person."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.binomial import cell_deviance
from ift_torch.engine.newton import minimise
from ift_torch.engine.workspace import Workspace, download

RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class PersonLikelihood:
    space: Workspace
    predictors: Tensor  # [persons, P]
    responses: Tensor  # [items, persons]: 0, 1, or negative if unseen
    bases: Tensor  # [items, P, P]: from the solver's coefficients to the predictors'

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n_items, width = coefficients.shape
        weights = (self.bases @ coefficients[:, :, None])[:, :, 0]
        row, column = torch.triu_indices(width, width, device=coefficients.device)

        def sums(persons: slice) -> Tensor:
            x, responses = self.predictors[persons], self.responses[:, persons]
            seen, correct = (responses >= 0).double(), (responses > 0).double()
            log_odds = weights @ x.T
            deviance = 2 * cell_deviance(log_odds, seen, correct).sum(1, keepdim=True)
            p = log_odds.sigmoid_().mul_(seen)
            gradient = correct.sub_(p) @ x
            products = x.T.index_select(0, row).mul_(x.T.index_select(0, column))
            return torch.cat([deviance, gradient, p.addcmul_(p, p, value=-1) @ products.T], 1)

        # Charged at several times its size: the pass is fastest in tiles that stay near the cache.
        chunks = self.space.in_chunks(len(self.predictors), 512 * n_items + 64 * len(row), sums)
        totals = sum(chunks, start=coefficients.new_zeros(1))
        information = totals.new_zeros(n_items, width, width)
        information[:, row, column] = information[:, column, row] = totals[:, 1 + width :]
        gradient = (totals[:, None, 1 : 1 + width] @ self.bases)[:, 0]
        return totals[:, 0], gradient, self.bases.mT @ information @ self.bases

    def select(self, members: Tensor) -> "PersonLikelihood":
        return replace(self, responses=self.responses[members], bases=self.bases[members])


def fit_nested(
    space: Workspace, predictors: np.ndarray, responses: np.ndarray, widths: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Deviances and ranks [models, items] of the models that use the first `widths` predictors."""
    x, y = space.upload(predictors), space.upload(responses)
    n_items, n_predictors = len(responses), predictors.shape[1]
    identity = space.upload(np.tile(np.eye(n_predictors), (n_items, 1, 1)))
    grams = download(PersonLikelihood(space, x, y, identity)(x.new_zeros(n_items, n_predictors))[2])
    weights, deviances, ranks = np.zeros((n_items, n_predictors)), [], []
    for width in widths:
        # Each item gets an orthonormal basis of what its own persons identify, so collinearity costs rank.
        values, vectors = np.linalg.eigh(grams[:, :width, :width])
        kept = values > RANK_TOLERANCE * values[:, -1:]
        lengths = np.sqrt(np.where(kept, values, 1))
        bases = vectors * (kept / lengths)[:, None]
        start = np.einsum("ipq,ip->iq", vectors, weights[:, :width]) * lengths * kept
        solution = minimise(PersonLikelihood(space, x[:, :width], y, space.upload(bases)), space.upload(start))
        weights[:, :width] = np.einsum("ipq,iq->ip", bases, download(solution.coefficients))
        deviances.append(download(solution.deviance))
        ranks.append(kept.sum(axis=1))
    return np.array(deviances), np.array(ranks)
