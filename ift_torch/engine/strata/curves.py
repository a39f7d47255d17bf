"""The distance between the focal and the reference group's curves of expected points."""

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.likelihood import curves_of, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.strata.statistics import TINY, GroupPair
from ift_torch.engine.workspace import Workspace


def curve_distance(
    space: Workspace, sides: GroupPair, scores: np.ndarray, points: Tensor
) -> Tensor:
    """[I, F]: the root mean square gap in expected points over the focal persons.

    Each side has its own intercept and slope in the model of the trees, and they share the steps.
    The distance is NaN where that fit fails.

    Args:
        space: The device.
        sides: [I, F, K, S], by score.
        scores: [I, S], standardised.
        points: [I, 1, K, 1].
    """
    n_items, n_focal, n_categories, _ = sides.focal.shape
    counts = torch.stack(list(sides), dim=2).flatten(0, 1)  # [I F, 2, K, S]
    # The tolerances of the fit suit counts of persons, and the weights come in far smaller units.
    counts *= 1000 / counts.sum((1, 2, 3), keepdim=True).clamp(min=TINY)
    scores = scores.repeat(n_focal, axis=0)
    layout = space.upload(_layout(n_categories)).repeat(len(counts), 1, 1, 1)
    likelihood = table_likelihood(space, counts, scores, layout)
    coefficients, deviances = minimise(likelihood, counts.new_zeros(len(counts), layout.shape[3]))
    coefficients[np.isnan(deviances)] = np.nan

    curves = curves_of(space.upload(coefficients), layout.flatten(1, 2), n_categories)
    adjacent = curves[..., :-1, None] + curves[..., -1:, None] * space.upload(scores)[:, None, None]
    log_odds = torch.nn.functional.pad(adjacent.cumsum(2), (0, 0, 1, 0))
    chances = log_odds.softmax(2).unflatten(0, (n_items, n_focal))
    gaps = ((chances[:, :, 0] - chances[:, :, 1]) * points).sum(2)
    focal_persons = sides.focal.sum(2)
    return ((focal_persons * gaps.square()).sum(2) / focal_persons.sum(2)).sqrt()


def _layout(n_categories: int) -> np.ndarray:
    """[2, K, P]: turns two intercepts, two slopes and the K - 2 further steps into two curves."""
    layout = np.zeros((2, n_categories, n_categories + 2))
    for side, curve in enumerate(layout):
        curve[:-1, side] = 1
        curve[-1, 2 + side] = 1
        curve[1:-1, 4:] = np.eye(n_categories - 2)
    return layout
