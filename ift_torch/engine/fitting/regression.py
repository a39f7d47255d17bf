"""Logistic regressions of all items on one set of predictors, person by person.

With more than two categories the predictors shift the log-odds of every two adjacent ones alike.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.likelihood import binary_losses
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.workspace import Workspace, download

RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class PersonLikelihood:
    """Of 0/1 items, summed over the persons in chunks."""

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
            p = log_odds.sigmoid()
            deviance = 2 * binary_losses(log_odds, p, seen, correct).sum(1, keepdim=True)
            p *= seen
            gradient = correct.sub_(p) @ x
            products = x.T.index_select(0, row).mul_(x.T.index_select(0, column))
            return torch.cat([deviance, gradient, p.addcmul_(p, p, value=-1) @ products.T], 1)

        # Charged at several times its size: the pass is fastest in tiles that stay near the cache.
        chunks = self.space.in_chunks(
            len(self.predictors), 512 * n_items + 64 * len(row), sums, most=2**31
        )
        totals = sum(chunks, start=coefficients.new_zeros(1))
        information = totals.new_zeros(n_items, width, width)
        information[:, row, column] = information[:, column, row] = totals[:, 1 + width :]
        gradient = (totals[:, None, 1 : 1 + width] @ self.bases)[:, 0]
        return totals[:, 0], gradient, self.bases.mT @ information @ self.bases


@dataclass(frozen=True)
class OrderedPersonLikelihood:
    """The coefficients are those of the predictors, and then an intercept for each category from the third on."""

    space: Workspace
    predictors: Tensor  # [persons, P]
    responses: Tensor  # [items, persons]: the category, or negative if unseen
    bases: Tensor  # [items, P, P]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n_items, n_coefficients = coefficients.shape
        width = self.bases.shape[2]
        categories = self.space.upload(np.arange(n_coefficients - width + 2.0)[:, None])
        intercepts = torch.cat(
            [coefficients.new_zeros(n_items, 2), coefficients[:, width:]], 1
        ).unsqueeze(2)

        def sums(persons: slice) -> Tensor:
            x = self.predictors[persons] @ self.bases
            observed = (self.responses[:, None, persons] == categories).double()
            seen = observed.sum(1, keepdim=True)
            log_p = (intercepts + categories * (x @ coefficients[:, :width, None]).mT).log_softmax(
                1
            )
            deviance = -2 * (observed * log_p).sum((1, 2)).unsqueeze(1)
            p = log_p.exp_().mul_(seen)
            centred = categories - (categories * p).sum(1, keepdim=True)
            by_predictors = ((observed * centred).sum(1, keepdim=True) @ x)[:, 0]
            gradient = torch.cat([by_predictors, (observed - p)[:, 2:].sum(2)], 1)
            among_predictors = x.mT @ (x * (p * centred.square()).sum(1).unsqueeze(2))
            between = (p * centred)[:, 2:] @ x
            among_intercepts = torch.diag_embed(p[:, 2:].sum(2)) - p[:, 2:] @ p[:, 2:].mT
            rows = (
                torch.cat([among_predictors, between.mT], 2),
                torch.cat([between, among_intercepts], 2),
            )
            return torch.cat([deviance, gradient, torch.cat(rows, 1).flatten(1)], 1)

        chunks = self.space.in_chunks(len(self.predictors), 128 * n_items * n_coefficients, sums)
        totals = sum(chunks, start=coefficients.new_zeros(1))
        deviance, gradient, information = totals.tensor_split([1, 1 + n_coefficients], 1)
        return deviance[:, 0], gradient, information.reshape(n_items, n_coefficients, -1).clone()


def fit_nested(
    space: Workspace,
    predictors: np.ndarray,
    responses: np.ndarray,
    n_categories: int,
    widths: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Deviances and ranks [models, items] of the models that use the first `widths` predictors."""
    x, y = space.upload(predictors), space.upload(responses)
    n_items, n_predictors = len(responses), predictors.shape[1]
    identity = space.upload(np.tile(np.eye(n_predictors), (n_items, 1, 1)))
    grams = download(PersonLikelihood(space, x, y, identity)(x.new_zeros(n_items, n_predictors))[2])
    likelihood = PersonLikelihood if n_categories == 2 else OrderedPersonLikelihood
    weights, intercepts = np.zeros((n_items, n_predictors)), np.zeros((n_items, n_categories - 2))
    deviances, ranks = [], []
    for width in widths:
        # Each item gets an orthonormal basis of what its own persons identify, so collinearity costs rank.
        values, vectors = np.linalg.eigh(grams[:, :width, :width])
        kept = values > RANK_TOLERANCE * values[:, -1:]
        lengths = np.sqrt(np.where(kept, values, 1))
        bases = vectors * (kept / lengths)[:, None]
        start = np.hstack(
            [np.einsum("ipq,ip->iq", vectors, weights[:, :width]) * lengths * kept, intercepts]
        )
        solution = minimise(
            likelihood(space, x[:, :width], y, space.upload(bases)), space.upload(start)
        )
        coefficients, intercepts = np.split(solution.coefficients, [width], axis=1)
        weights[:, :width] = np.einsum("ipq,iq->ip", bases, coefficients)
        deviances.append(solution.deviance)
        ranks.append(kept.sum(axis=1))
    return np.array(deviances), np.array(ranks)
