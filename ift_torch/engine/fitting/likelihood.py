"""The deviance, gradient and information of a batch of B count tables.

The derivatives are first taken by each subgroup's curve, where they are sums over the score levels.
The layout then carries them over to the coefficients. `counting/table.py` has the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace, upload

IMPOSSIBLE = -1e4  # added to a log-odds, it makes the probability exactly 0


def table_likelihood(
    space: Workspace,
    counts: Tensor,
    scores: np.ndarray,
    layout: Tensor,
    possible: Tensor | None = None,
) -> "TableLikelihood":
    """The likelihood of some tables, as a function of their coefficients [B, P].

    Args:
        space: Holds the device of the tensors.
        counts: [B, G, K, S].
        scores: [B, S], on the host.
        layout: [B, G, K, P].
        possible: [B, G, K, S]: false in the cells that separation has given a probability of 0.
    """
    return likelihood_with_powers(counts, space.upload(powers_of(scores)), layout, possible)


def powers_of(scores: np.ndarray) -> np.ndarray:
    """[B, 4, S]: 1, s, s and s^2 for the `scores` [B, S]. Or [4, S], if all tables share them."""
    if (scores == scores[0]).all():
        # With one row for all tables, a sum over the levels is a single matrix product.
        scores = scores[0]
    return np.stack([np.ones_like(scores), scores, scores, scores * scores], axis=-2)


def likelihood_with_powers(
    counts: Tensor, powers: Tensor, layout: Tensor, possible: Tensor | None
) -> "TableLikelihood":
    """`table_likelihood`, for callers that keep the scores' powers on the device.

    A `layout` that all tables share may be given once, as [G, K, P].
    """
    n_categories = counts.shape[2]
    layout = layout.flatten(-3, -2)
    if n_categories == 2:
        wrong, correct = counts.unbind(2)
        if possible is None:
            return BinaryLikelihood(wrong + correct, correct.contiguous(), powers, layout)
        # Where one response is certain, it says nothing about the finite coefficients.
        matters = (possible[:, :, 0] & possible[:, :, 1]).to(counts.dtype)
        return BinaryLikelihood((wrong + correct).mul_(matters), correct * matters, powers, layout)

    if possible is None:
        offsets = torch.zeros_like(counts[:, :, :, :1])
    else:
        offsets = IMPOSSIBLE * (~possible).double()
    persons = counts.sum(2, keepdim=True)
    events, tails = _event_matrices(n_categories, counts.device)
    return OrderedLikelihood(counts, persons, offsets, powers, layout, events, tails)


def table_bytes(layout_shape: Sequence[int], n_levels: int) -> int:
    """The most memory that fitting one table takes."""
    n_subgroups, n_categories, n_coefficients = layout_shape
    per_cell = 48 if n_categories == 2 else 128
    per_layout = 32 * n_coefficients * (n_subgroups * n_categories + n_coefficients)
    return (per_cell * n_subgroups * n_categories + 64) * n_levels + per_layout


def binary_losses(log_odds: Tensor, p: Tensor, persons: Tensor, correct: Tensor) -> Tensor:
    """Half of each cell's deviance: persons log(1 + exp(log_odds)) - correct log_odds."""
    # log(1 + exp(x)) is max(x, 0) less the log of the likelier response's probability. With p at
    # hand, this is twice as fast as `softplus`.
    log_of_likelier = (1 - p).clamp_(min=p).log_()
    log_norms = log_odds.relu().sub_(log_of_likelier)
    return log_norms.mul_(persons).addcmul_(correct, log_odds, value=-1)


@dataclass(slots=True)
class BinaryLikelihood:
    """Two categories, which need one log-odds per subgroup and score level."""

    persons: Tensor  # [B, G, S]
    correct: Tensor  # [B, G, S]
    powers: Tensor  # [B, 4, S], or [4, S] for all tables: 1, s, s and s^2, which is (1, s)(1, s)'
    layout: Tensor  # [B, 2 G, P], or [2 G, P] for all tables

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The deviance [B], the log-likelihood's gradient [B, P] and the information [B, P, P]."""
        one_and_score = self.powers.narrow(-2, 0, 2)
        scores = self.powers.narrow(-2, 1, 1)
        intercepts, slopes = curves_of(coefficients, self.layout, 2).chunk(2, 2)
        log_odds = torch.addcmul(intercepts, slopes, scores)
        p = log_odds.sigmoid()
        deviance = binary_losses(log_odds, p, self.persons, self.correct).sum((1, 2)).mul_(2)

        # The residuals and the variances n p (1 - p) overwrite tensors that have done their job.
        expected = self.persons * p
        residuals = torch.sub(self.correct, expected, out=log_odds)
        variances = expected.addcmul_(expected, p, value=-1)
        gradient = residuals @ one_and_score.mT
        information = variances @ self.powers.mT
        return deviance, *_by_coefficients(gradient, information, self.layout)


@dataclass(slots=True)
class OrderedLikelihood:
    """More than two categories.

    An *event* is a response Y >= j, for j from 1. The sufficient statistic of intercept j is that
    event, and that of the slope is the score times Y, which is the sum of the events.
    """

    counts: Tensor  # [B, G, K, S]
    persons: Tensor  # [B, G, 1, S]
    offsets: Tensor  # [B, G, K, S or 1]: `IMPOSSIBLE` or 0
    powers: Tensor  # [B, 4, S], or [4, S] for all tables: 1, s, s and s^2
    layout: Tensor  # [B, G K, P], or [G K, P] for all tables
    events: Tensor  # [K - 1, K]: whether each event holds in each category
    tails: Tensor  # [4 (K - 1), K]: see `_event_matrices`

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The deviance [B], the log-likelihood's gradient [B, P] and the information [B, P, P]."""
        log_p = self._log_probabilities(coefficients)
        deviance = -2 * (self.counts * log_p).sum((1, 2, 3))
        p = log_p.exp_()
        return deviance, *_by_coefficients(self._gradient(p), self._information(p), self.layout)

    def _log_probabilities(self, coefficients: Tensor) -> Tensor:
        """[B, G, K, S]."""
        n_tables, _, n_categories, _ = self.counts.shape
        curves = curves_of(coefficients, self.layout, n_categories)
        # Against the lowest category, category k has the first k intercepts, and k times the slope.
        intercepts = (curves[..., :-1] @ self.events).view(n_tables, -1, 1)
        slopes = (curves[..., -1:] * self.events.sum(0)).view(n_tables, -1, 1)
        log_odds = torch.addcmul(intercepts, slopes, self.powers.narrow(-2, 1, 1))
        return log_odds.view(self.counts.shape).add_(self.offsets).log_softmax(2)

    def _gradient(self, p: Tensor) -> Tensor:
        """[B, G, K]: by each curve, the sufficient statistics less their expectations."""
        n_tables, n_subgroups, n_categories, n_levels = self.counts.shape
        one_and_score = self.powers.narrow(-2, 0, 2)
        residuals = torch.addcmul(self.counts, self.persons, p, value=-1)
        by_category = residuals.view(n_tables, -1, n_levels) @ one_and_score.mT
        by_event = self.events @ by_category.view(n_tables, n_subgroups, n_categories, 2)
        by_intercepts = by_event[..., 0]
        by_slope = by_event[..., 1].sum(2, keepdim=True)
        return torch.cat([by_intercepts, by_slope], 2)

    def _information(self, p: Tensor) -> Tensor:
        """[B, G, K, K]: for each curve, the covariance of the sufficient statistics."""
        n_tables, n_subgroups, _, n_levels = self.counts.shape
        above, below, above_from_here, below_before_here = (self.tails @ p).chunk(4, 2)
        # Two events j <= l have the covariance P(Y < j) P(Y >= l). As a product, and not as a
        # difference, it keeps its digits when a probability nears 1.
        persons_below = below * self.persons
        upper_triangle = (persons_below @ above.mT).triu_()
        among_intercepts = upper_triangle + upper_triangle.triu(1).mT

        # An event's covariance with Y is the sum of that over all other events, later and earlier.
        with_response = persons_below * above_from_here
        with_response.addcmul_(above * self.persons, below_before_here)
        moments = with_response.view(n_tables, -1, n_levels) @ self.powers.mT
        moments = moments.view(n_tables, n_subgroups, -1, 4)
        with_slope = moments[..., 1:2]
        of_slope = moments[..., 3:].sum(2, keepdim=True)

        intercept_rows = torch.cat([among_intercepts, with_slope], 3)
        slope_row = torch.cat([with_slope.mT, of_slope], 3)
        return torch.cat([intercept_rows, slope_row], 2)


TableLikelihood = BinaryLikelihood | OrderedLikelihood


def curves_of(coefficients: Tensor, layout: Tensor, n_categories: int) -> Tensor:
    """[B, G, K], from `coefficients` [B, P] and a `layout` [B, G K, P] or [G K, P]."""
    is_shared = layout.dim() == 2
    curves = coefficients @ layout.mT if is_shared else layout @ coefficients.unsqueeze(2)
    return curves.view(len(coefficients), -1, n_categories)


def _event_matrices(n_categories: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Which events hold in each category, and a matrix that sums probabilities in four ways.

    For each event j, the second gives P(Y >= j), P(Y < j), the sum of P(Y >= l) over l >= j, and
    the sum of P(Y < l) over l < j. One product with it is faster than four running sums.
    """
    above = np.tri(n_categories, n_categories - 1, -1).T
    below = 1 - above
    above_from_here = above[::-1].cumsum(axis=0)[::-1]
    below_before_here = below.cumsum(axis=0) - below
    tails = np.vstack([above, below, above_from_here, below_before_here])
    on_device = upload(tails, device)
    return on_device[: len(above)], on_device


def _by_coefficients(
    gradient: Tensor, information: Tensor, layout: Tensor
) -> tuple[Tensor, Tensor]:
    """The chain rule, from each curve's gradient [B, G, K] and information [B, G, K, K].

    With the layout L, that is L' g and L' H L. H has one block for each subgroup.
    """
    n_tables, _, n_categories = gradient.shape
    if layout.dim() == 2:
        # With one layout for all tables, each of the two is a single matrix product.
        n_coefficients = layout.shape[1]
        by_curve = layout.view(-1, n_categories, n_coefficients)
        products = by_curve[:, :, None, :, None] * by_curve[:, None, :, None, :]
        total = information.view(n_tables, -1) @ products.view(-1, n_coefficients**2)
        return gradient.view(n_tables, -1) @ layout, total.view(n_tables, n_coefficients, -1)
    blocks = information.view(-1, n_categories, n_categories)
    weighted_layout = torch.bmm(blocks, layout.view(-1, n_categories, layout.shape[2]))
    total_gradient = torch.bmm(gradient.view(n_tables, 1, -1), layout).squeeze(1)
    total_information = torch.bmm(layout.mT, weighted_layout.view(layout.shape))
    return total_gradient, total_information
