"""An item's responses as counts, and the model for them.

An item has K categories, ranked from 0. At the score s its *curve* (a_1, ..., a_{K-1}, b) gives

    log P(k) / P(k - 1) = a_k + b s,

which for K = 2 is the logistic regression. A *subgroup* is the set of persons who share a curve. A
*cell* is a subgroup, a category and a score level. A *layout* is the matrix that maps the item's
coefficients to each subgroup's curve, and so says which intercepts and slopes the subgroups share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ift_torch.numerics import softmax

LEAST_LOG_ODDS = -300.0  # against the likeliest category, so that no probability underflows


@dataclass(frozen=True)
class CountTable:
    """All that a fit needs of an item."""

    counts: np.ndarray  # [G, K, S]: persons, or the sums of their weights
    scores: np.ndarray  # [S]
    layout: np.ndarray  # [G, K, P]

    @cached_property
    def persons(self) -> np.ndarray:
        """[G, 1, S]: the counts of all categories together."""
        return self.counts.sum(axis=1, keepdims=True)

    def design(self) -> np.ndarray:
        """[G, K, S, P]: from the coefficients to each category's log-odds against the lowest."""
        by_curve = curve_design(self.counts.shape[1], self.scores)
        by_cell = by_curve.reshape(len(by_curve), -1).T
        return (by_cell @ self.layout).reshape(*self.counts.shape, -1)


def curve_design(n_categories: int, scores: np.ndarray) -> np.ndarray:
    """[..., K, K, S]: from each parameter of a curve to each category's log-odds at the `scores`.

    Against the lowest category, category k has the log-odds a_1 + ... + a_k + k b s.
    """
    categories = np.arange(n_categories)[:, None]
    design = np.empty((*scores.shape[:-1], n_categories, n_categories, scores.shape[-1]))
    design[..., :-1, :, :] = categories > categories[:-1, None]
    design[..., -1, :, :] = categories * scores[..., None, :]
    return design


def probabilities(
    curves: np.ndarray, scores: np.ndarray, possible: np.ndarray | bool = True
) -> np.ndarray:
    """[G, K, S] for `curves` [G, K]. Cells that are not `possible` get 0."""
    adjacent_log_odds = curves[:, :-1, None] + curves[:, -1:, None] * scores
    log_odds = np.zeros((*curves.shape, len(scores)))
    np.cumsum(adjacent_log_odds, axis=1, out=log_odds[:, 1:])
    return softmax(np.where(possible, log_odds, -np.inf), 1, LEAST_LOG_ODDS)


def centred(design: np.ndarray, p: np.ndarray) -> np.ndarray:
    """[G, K, S, P]: what one person in each cell adds to the gradient of the log-likelihood.

    That is the cell's row of the `design`, less its mean under the categories' probabilities `p`.
    """
    return design - (p[..., None] * design).sum(axis=1, keepdims=True)
