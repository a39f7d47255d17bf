"""The deviance, gradient and information of a batch of B count tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace

IMPOSSIBLE = -1e4  # added to a log-odds, it makes the probability exactly 0


def table_likelihood(
    space: Workspace,
    counts: Tensor,
    scores: np.ndarray,
    layout: Tensor,
    possible: Tensor | None = None,
) -> "TableLikelihood":
    """From `counts` [B, G, K, S], `scores` [B, S] on the host, `layout` [B, G, K, P] and the `possible` cells."""
    if (scores == scores[0]).all():
        scores = scores[0]
    powers = space.upload(
        np.stack([np.ones_like(scores), scores, scores, scores * scores], axis=-2)
    )
    n_categories = layout.shape[2]
    layout = layout.flatten(1, 2)
    if n_categories == 2:
        if possible is not None:
            counts = counts * possible.all(
                2, keepdim=True
            )  # where one response is certain, it says nothing
        return BinaryLikelihood(counts.sum(2), counts.select(2, 1).contiguous(), powers, layout)
    offsets = (
        torch.zeros_like(counts[:, :, :, :1])
        if possible is None
        else IMPOSSIBLE * (~possible).double()
    )
    return OrderedLikelihood(
        counts, counts.sum(2, keepdim=True), offsets, powers, layout, *_sums(space, n_categories)
    )


def table_bytes(layout_shape: Sequence[int], n_levels: int) -> int:
    """What fitting one table takes at most."""
    n_subgroups, n_categories, n_coefficients = layout_shape
    per_cell = 48 if n_categories == 2 else 128
    per_layout = 32 * n_coefficients * (n_subgroups * n_categories + n_coefficients)
    return (per_cell * n_subgroups * n_categories + 64) * n_levels + per_layout


def binary_losses(log_odds: Tensor, p: Tensor, persons: Tensor, correct: Tensor) -> Tensor:
    """n log(1 + exp(eta)) - y eta, which is half of a cell's deviance. This form is twice as fast as `softplus`."""
    log_of_likelier = torch.maximum(p, 1 - p).log_()
    return log_odds.relu().sub_(log_of_likelier).mul_(persons).addcmul_(correct, log_odds, value=-1)


class BinaryLikelihood(NamedTuple):
    """Two categories, which need one log-odds per subgroup and score level."""

    persons: Tensor  # [B, G, S]
    correct: Tensor  # [B, G, S]
    powers: Tensor  # [B, 4, S], or [4, S] for all: the entries of (1, s)(1, s)'
    layout: Tensor  # [B, 2 G, P]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        line, scores = self.powers.narrow(-2, 0, 2), self.powers.narrow(-2, 1, 1)
        intercepts, slopes = curves_of(coefficients, self.layout, 2).chunk(2, 2)
        log_odds = torch.addcmul(intercepts, slopes, scores)
        p = log_odds.sigmoid()
        losses = binary_losses(log_odds, p, self.persons, self.correct)
        expected = self.persons * p
        curve_gradient = torch.sub(self.correct, expected, out=log_odds) @ line.mT
        curve_information = expected.addcmul_(expected, p, value=-1) @ self.powers.mT
        return losses.sum((1, 2)).mul_(2), *_of_coefficients(
            curve_gradient, curve_information, self.layout
        )


class OrderedLikelihood(NamedTuple):
    """More categories.

    The sufficient statistics are the events Y >= j, and their sum times the score. For j <= l two events have the
    covariance P(Y < j) P(Y >= l). As a product it keeps its digits when a probability nears 1.
    """

    counts: Tensor  # [B, G, K, S]
    persons: Tensor  # [B, G, 1, S]
    offsets: Tensor  # [B, G, K, S or 1]
    powers: Tensor  # [B, 4, S] or [4, S]
    layout: Tensor  # [B, G K, P]
    events: Tensor  # [K - 1, K]: whether a category is at least j
    tails: (
        Tensor  # [4 (K - 1), K]: from probabilities to P(Y >= j), P(Y < j) and their partial sums
    )

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size, n_subgroups, n_categories, n_levels = self.counts.shape
        line, scores = self.powers.narrow(-2, 0, 2), self.powers.narrow(-2, 1, 1)
        curves = curves_of(coefficients, self.layout, n_categories)
        intercepts = curves[..., :-1] @ self.events
        slopes = curves[..., -1:] * self.events.sum(0)
        log_odds = torch.addcmul(intercepts.view(size, -1, 1), slopes.view(size, -1, 1), scores)
        log_p = log_odds.view(self.counts.shape).add_(self.offsets).log_softmax(2)
        deviance = -2 * (self.counts * log_p).sum((1, 2, 3))
        p = log_p.exp_()

        residuals = torch.addcmul(self.counts, self.persons, p, value=-1).view(size, -1, n_levels)
        by_event = self.events @ (residuals @ line.mT).view(size, n_subgroups, n_categories, 2)
        gradient = torch.cat([by_event[..., 0], by_event[..., 1].sum(2, keepdim=True)], 2)

        above, below, above_from, below_before = (self.tails @ p).chunk(4, 2)
        persons_below = below * self.persons
        pairs = (persons_below @ above.mT).triu_()
        among_events = pairs + pairs.triu(1).mT
        with_points = (persons_below * above_from).addcmul_(above * self.persons, below_before)
        moments = (with_points.view(size, -1, n_levels) @ self.powers.mT).view(
            size, n_subgroups, -1, 4
        )
        with_slope, of_slope = moments[..., 1:2], moments[..., 3:].sum(2, keepdim=True)
        information = torch.cat(
            [torch.cat([among_events, with_slope], 3), torch.cat([with_slope.mT, of_slope], 3)], 2
        )
        return deviance, *_of_coefficients(gradient, information, self.layout)


TableLikelihood = BinaryLikelihood | OrderedLikelihood


def curves_of(coefficients: Tensor, layout: Tensor, n_categories: int) -> Tensor:
    """[B, G, K], from `coefficients` [B, P] and a `layout` [B, G K, P]."""
    return torch.bmm(layout, coefficients.unsqueeze(2)).view(len(coefficients), -1, n_categories)


def _sums(space: Workspace, n_categories: int) -> tuple[Tensor, Tensor]:
    above = np.tri(n_categories, n_categories - 1, -1).T
    below = 1 - above
    tails = np.vstack(
        [above, below, above[::-1].cumsum(axis=0)[::-1], below.cumsum(axis=0) - below]
    )
    return space.upload(above), space.upload(tails)


def _of_coefficients(
    gradient: Tensor, information: Tensor, layout: Tensor
) -> tuple[Tensor, Tensor]:
    """The chain rule, from each curve's gradient [B, G, K] and information [B, G, K, K]."""
    size, _, width = gradient.shape
    weighted = torch.bmm(
        information.view(-1, width, width), layout.view(-1, width, layout.shape[2])
    )
    return torch.bmm(gradient.view(size, 1, -1), layout).squeeze(1), torch.bmm(
        layout.mT, weighted.view(layout.shape)
    )
