"""Logistic regressions of all items on one set of predictors, person by person.

These serve the classical test of DIF, whose predictors may be continuous and so fill no count
table. With more than two categories, they shift the log-odds of every two adjacent ones alike.

The solver works in a *basis* for each item: combinations of the predictors that are orthonormal
among the persons who saw it. The *effects* are the coefficients of the predictors themselves.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.likelihood import binary_losses
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.workspace import Workspace, download

RANK_TOLERANCE = 1e-10  # an eigenvalue below this share of the largest counts as 0


@dataclass(frozen=True)
class PersonLikelihood:
    """The likelihood of 0/1 items, summed over the persons in chunks."""

    space: Workspace
    predictors: Tensor  # [persons, P]
    responses: Tensor  # [items, persons]: 0, 1, or negative if unseen
    bases: Tensor  # [items, P, P]: from the solver's coefficients to the effects

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each item's deviance, gradient of the log-likelihood and information."""
        n_items, width = coefficients.shape
        effects = (self.bases @ coefficients[:, :, None])[:, :, 0]
        # The information is symmetric, so only its upper triangle is summed.
        rows, columns = torch.triu_indices(width, width, device=coefficients.device)

        def sums(persons: slice) -> Tensor:
            x = self.predictors[persons]
            seen = (self.responses[:, persons] >= 0).double()
            correct = (self.responses[:, persons] > 0).double()
            log_odds = effects @ x.T
            p = log_odds.sigmoid()
            deviance = 2 * binary_losses(log_odds, p, seen, correct).sum(1, keepdim=True)
            p *= seen
            residuals = correct.sub_(p)
            variances = p.addcmul_(p, p, value=-1)
            products = x.T.index_select(0, rows).mul_(x.T.index_select(0, columns))
            return torch.cat([deviance, residuals @ x, variances @ products.T], 1)

        # This is several times what a person needs: small chunks stay in the cache, and are faster.
        bytes_per_person = 512 * n_items + 64 * len(rows)
        chunks = self.space.in_chunks(len(self.predictors), bytes_per_person, sums, most=2**31)
        totals = sum(chunks, start=coefficients.new_zeros(1))
        deviance, gradient, triangle = totals.tensor_split([1, 1 + width], 1)
        information = totals.new_zeros(n_items, width, width)
        information[:, rows, columns] = triangle
        information[:, columns, rows] = triangle
        # So far the derivatives are by the effects, which lets all items share the products.
        gradient = (gradient[:, None] @ self.bases)[:, 0]
        return deviance[:, 0], gradient, self.bases.mT @ information @ self.bases


@dataclass(frozen=True)
class OrderedPersonLikelihood:
    """The likelihood of items with more than two categories.

    The coefficients are those of the basis, and then an intercept for each category from the third
    on. The second needs none, since the predictors include a constant.
    """

    space: Workspace
    predictors: Tensor  # [persons, P]
    responses: Tensor  # [items, persons]: the category, or negative if unseen
    bases: Tensor  # [items, P, P]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each item's deviance, gradient of the log-likelihood and information."""
        n_items, n_coefficients = coefficients.shape
        width = self.bases.shape[2]
        categories = self.space.upload(np.arange(n_coefficients - width + 2.0)[:, None])
        intercepts = torch.cat([coefficients.new_zeros(n_items, 2), coefficients[:, width:]], 1)

        def sums(persons: slice) -> Tensor:
            x = self.predictors[persons] @ self.bases
            observed = (self.responses[:, None, persons] == categories).double()
            shifts = (x @ coefficients[:, :width, None]).mT
            log_p = (intercepts.unsqueeze(2) + categories * shifts).log_softmax(1)
            deviance = -2 * (observed * log_p).sum((1, 2)).unsqueeze(1)
            # Those who did not see an item get probabilities of 0, and so drop out of every sum.
            p = log_p.exp_().mul_(observed.sum(1, keepdim=True))
            centred = categories - (categories * p).sum(1, keepdim=True)
            by_predictors = ((observed * centred).sum(1, keepdim=True) @ x)[:, 0]
            by_intercepts = (observed - p)[:, 2:].sum(2)
            information = _ordered_information(x, p, centred).flatten(1)
            return torch.cat([deviance, by_predictors, by_intercepts, information], 1)

        chunks = self.space.in_chunks(len(self.predictors), 128 * n_items * n_coefficients, sums)
        totals = sum(chunks, start=coefficients.new_zeros(1))
        deviance, gradient, information = totals.tensor_split([1, 1 + n_coefficients], 1)
        # The solver changes the information in place, so it gets a copy.
        return deviance[:, 0], gradient, information.reshape(n_items, n_coefficients, -1).clone()


def _ordered_information(x: Tensor, p: Tensor, centred: Tensor) -> Tensor:
    """The covariance of the sufficient statistics: the category times x, and its indicators.

    `x` is [items, persons, P]. The probabilities `p`, and the categories less their mean,
    `centred`, are [items, K, persons].
    """
    variances = (p * centred.square()).sum(1)
    among_predictors = x.mT @ (x * variances.unsqueeze(2))
    between = (p * centred)[:, 2:] @ x
    from_third = p[:, 2:]
    among_intercepts = torch.diag_embed(from_third.sum(2)) - from_third @ from_third.mT
    predictor_rows = torch.cat([among_predictors, between.mT], 2)
    intercept_rows = torch.cat([between, among_intercepts], 2)
    return torch.cat([predictor_rows, intercept_rows], 1)


def fit_nested(
    space: Workspace,
    predictors: np.ndarray,
    responses: np.ndarray,
    n_categories: int,
    widths: list[int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The models that use the first `widths` predictors, of which the second is the score.

    This gives their deviances, their ranks and the score's coefficients, each [models, items].
    The `widths` ascend, and each model starts from the solution of the one before.
    """
    x = space.upload(predictors)
    y = space.upload(responses)
    grams = _gram_matrices(space, x, y)
    likelihood_class = PersonLikelihood if n_categories == 2 else OrderedPersonLikelihood
    effects = np.zeros((len(responses), predictors.shape[1]))
    intercepts = np.zeros((len(responses), n_categories - 2))
    deviances = []
    ranks = []
    slopes = []
    for width in widths:
        # A direction in which an item's persons do not vary gets a column of zeros in its basis.
        # So collinear predictors lower the rank, and do no other harm.
        values, vectors = np.linalg.eigh(grams[:, :width, :width])
        is_identified = values > RANK_TOLERANCE * values[:, -1:]
        lengths = np.sqrt(np.where(is_identified, values, 1))
        bases = vectors * (is_identified / lengths)[:, None]

        in_basis = np.einsum("ipq,ip->iq", vectors, effects[:, :width]) * lengths * is_identified
        likelihood = likelihood_class(space, x[:, :width], y, space.upload(bases))
        solution = minimise(likelihood, space.upload(np.hstack([in_basis, intercepts])))
        in_basis, intercepts = np.split(solution.coefficients, [width], axis=1)
        effects[:, :width] = np.einsum("ipq,iq->ip", bases, in_basis)
        deviances.append(solution.deviance)
        ranks.append(is_identified.sum(axis=1))
        slopes.append(effects[:, 1].copy())
    return np.array(deviances), np.array(ranks), np.array(slopes)


def _gram_matrices(space: Workspace, predictors: Tensor, responses: Tensor) -> np.ndarray:
    """[items, P, P]: X'X / 4 over each item's persons, which is the information at effects of 0."""
    n_items = len(responses)
    width = predictors.shape[1]
    identity = space.upload(np.tile(np.eye(width), (n_items, 1, 1)))
    likelihood = PersonLikelihood(space, predictors, responses, identity)
    _, _, information = likelihood(predictors.new_zeros(n_items, width))
    return download(information)
