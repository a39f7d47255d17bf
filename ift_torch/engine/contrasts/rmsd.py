"""The distances between a focal group's curve of expected points and two others.

One is the reference group's curve. The other is that of all groups together, which PISA uses.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.contrasts.statistics import GroupPair
from ift_torch.engine.fitting.likelihood import curves_of, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.odds_ratio import TINY
from ift_torch.engine.workspace import Workspace


class CurveGaps(NamedTuple):
    """Each is [I, F], in points, taken over the focal persons, and NaN where a fit fails."""

    to_reference: Tensor  # the root mean square
    to_everyone: Tensor  # the same
    signed_to_everyone: Tensor  # the mean


def curve_gaps(
    space: Workspace, sides: GroupPair, everyone: Tensor, scores: np.ndarray, points: Tensor
) -> CurveGaps:
    """Each side has its own intercept and slope in the model of the trees. They share the steps.

    Args:
        space: The device.
        sides: [I, F, K, S], by score.
        everyone: [I, 1, K, S]: all groups together.
        scores: [I, S], standardised.
        points: [I, 1, K, 1].
    """
    n_items, n_focal = sides.focal.shape[:2]
    pairs = torch.stack(list(sides), dim=2).flatten(0, 1)  # [I F, 2, K, S]
    chances = _fitted_chances(space, pairs, scores.repeat(n_focal, axis=0))
    chances = chances.unflatten(0, (n_items, n_focal))
    focal = (chances[:, :, 0] * points).sum(2)
    reference = (chances[:, :, 1] * points).sum(2)
    pooled = (_fitted_chances(space, everyone, scores) * points).sum(2)

    shares = sides.focal.sum(2) / sides.focal.sum((2, 3)).unsqueeze(2)
    return CurveGaps(
        to_reference=(shares * (focal - reference).square()).sum(2).sqrt(),
        to_everyone=(shares * (focal - pooled).square()).sum(2).sqrt(),
        signed_to_everyone=(shares * (focal - pooled)).sum(2),
    )


def _fitted_chances(space: Workspace, counts: Tensor, scores: np.ndarray) -> Tensor:
    """[B, G, K, S]: each category's probability, with a curve for each of the G groups."""
    n_tables, n_groups, n_categories, _ = counts.shape
    # The tolerances of the fit suit counts of persons, and weights may be on any scale.
    counts = counts * (1000 / counts.sum((1, 2, 3), keepdim=True).clamp(min=TINY))
    layout = space.upload(_layout(n_groups, n_categories)).repeat(n_tables, 1, 1, 1)
    likelihood = table_likelihood(space, counts, scores, layout)
    coefficients, deviances = minimise(likelihood, counts.new_zeros(n_tables, layout.shape[3]))
    coefficients[np.isnan(deviances)] = np.nan

    curves = curves_of(space.upload(coefficients), layout.flatten(1, 2), n_categories)
    adjacent = curves[..., :-1, None] + curves[..., -1:, None] * space.upload(scores)[:, None, None]
    return torch.nn.functional.pad(adjacent.cumsum(2), (0, 0, 1, 0)).softmax(2)


def _layout(n_groups: int, n_categories: int) -> np.ndarray:
    """[G, K, P]: from each group's intercept and slope, and K - 2 further steps, to its curve."""
    layout = np.zeros((n_groups, n_categories, 2 * n_groups + n_categories - 2))
    for group, curve in enumerate(layout):
        curve[:-1, group] = 1
        curve[-1, n_groups + group] = 1
        curve[1:-1, 2 * n_groups :] = np.eye(n_categories - 2)
    return layout
