"""Several calibrations of the same persons at once, with weights and a latent regression.

The M *models* differ in which of the I items they use. An item that a model does not use has a
slope of 0 there, and so tells nothing about ability. The items follow the generalised
partial-credit model, as in `calibration.py`. In each model, ability has the mean 0 and the SD 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.newton import newton_step
from ift_torch.engine.irt.acceleration import Accelerator
from ift_torch.engine.irt.calibration import NODES, TOLERANCE, Regression
from ift_torch.engine.irt.latent_regression import Backgrounds, LatentRegression, rescaled
from ift_torch.engine.workspace import Workspace, added_up, download

MOST_ITERATIONS = 300


class Parameters(NamedTuple):
    """Those of M models, on the device."""

    items: Tensor  # [M, I, K]: each item's K - 1 intercepts, and its slope
    effects: Tensor  # [M, 2 G]: of the latent regression

    def of_model(self, model: int) -> "Parameters":
        return Parameters(self.items[model : model + 1], self.effects[model : model + 1])


class Calibrations(NamedTuple):
    """Where EM came to rest."""

    parameters: Parameters
    persons_at_nodes: Tensor  # [M, I, N]: the expected weights of those who saw each item
    group_sums: np.ndarray  # [M, 3, G]: the weighted sums of 1, of ability and of its square
    has_settled: np.ndarray  # [M]


class Chunk(NamedTuple):
    """Some persons' data, as floats."""

    ranks: Tensor  # [I, persons]: 0 for a gap
    seen: Tensor  # [I, persons]
    groups: Tensor  # [persons, G]
    weights: Tensor  # [persons]


class Examinees:
    """The persons' responses, groups and weights, on the device.

    Args:
        ranks: [I, persons]: each person's category, or -1 for a gap.
        n_categories: [I].
        weights: [persons], with a mean of about 1.
    """

    def __init__(
        self,
        space: Workspace,
        ranks: np.ndarray,
        n_categories: np.ndarray,
        backgrounds: Backgrounds,
        weights: np.ndarray,
    ) -> None:
        self.space = space
        self.n_categories = n_categories
        self.n_items, self.n_persons = ranks.shape
        self.n_groups = backgrounds.groups.shape[1]
        self.ranks = space.upload(ranks)
        self.profile_of = space.upload(backgrounds.profile_of, np.int64)
        self.weights = space.upload(weights)
        self.item_model = Regression.without_data(space, n_categories, NODES[:, None])
        self.population = LatentRegression.of(space, backgrounds, weights)
        self.steps_taken = space.upload(_steps_taken(ranks, weights, int(n_categories.max())))

    def chunk(self, persons: slice) -> Chunk:
        ranks = self.ranks[:, persons].double()
        return Chunk(
            ranks=ranks.clamp(min=0),
            seen=ranks.clamp(max=0).add_(1),
            groups=self.population.groups.index_select(0, self.profile_of[persons]).double(),
            weights=self.weights[persons],
        )

    def item_rows(self, n_models: int) -> Regression:
        """The items' regressions of several models as one batch, with a row for each pair."""
        return replace(self.item_model, offsets=self.item_model.offsets.repeat(n_models, 1, 1))

    def log_norms(self, parameters: Parameters) -> Tensor:
        """[M, I, N]: the log of the sum of each item's odds over its categories."""
        n_models = len(parameters.items)
        log_odds = self.item_rows(n_models).log_odds(parameters.items.flatten(0, 1))
        return log_odds.logsumexp(1).view(n_models, self.n_items, -1)

    def posterior(self, chunk: Chunk, parameters: Parameters, log_norms: Tensor) -> Tensor:
        """[M, persons, N]."""
        # Up to a constant, a person's log-likelihood at a node is the node times their sum of slope
        # times rank, less the log-normalisers of the items that they saw.
        coefficients = self.population.coefficients(parameters.effects, chunk.groups).contiguous()
        coefficients[:, :, 0] += parameters.items[:, :, -1] @ chunk.ranks
        log_posterior = coefficients @ self.population.powers[:2]
        return log_posterior.sub_(chunk.seen.T @ log_norms).softmax(2)


def recalibrate(examinees: Examinees, start: np.ndarray, is_used: np.ndarray) -> Calibrations:
    """Fit all models by EM, from the items' parameters in `start` [I, K]. `is_used` is [M, I]."""
    space = examinees.space
    n_models = len(is_used)
    used = space.upload(is_used[:, :, None], float)
    effects = examinees.population.prior_mean.expand(n_models, -1)
    parameters = Parameters(space.upload(start) * used, effects)
    starts = download(_flat(parameters))
    accelerators = [Accelerator() for _ in range(n_models)]
    for _ in range(MOST_ITERATIONS):
        parameters = _unflattened(space.upload(starts), parameters)
        expected = _expected(examinees, parameters)
        ends = download(_flat(_maximised(examinees, parameters, expected, used)))
        has_settled = np.abs(ends - starts).max(axis=1) < TOLERANCE
        if has_settled.all():
            break
        # A model that has settled waits, and so ends where it would have ended alone.
        starts = starts.copy()
        for model in np.flatnonzero(~has_settled):
            starts[model] = accelerators[model].next_start(starts[model], ends[model])
    group_sums = download(expected.group_sums)
    return Calibrations(parameters, expected.persons_at_nodes, group_sums, has_settled)


class _Expected(NamedTuple):
    persons_at_nodes: Tensor  # [M, I, N]
    ranks_by_ability: Tensor  # [M, I]: the weighted sum of their product
    group_sums: Tensor  # [M, 3, G]


def _expected(examinees: Examinees, parameters: Parameters) -> _Expected:
    """The E step."""
    log_norms = examinees.log_norms(parameters)
    powers = examinees.population.powers
    powers = torch.cat([torch.ones_like(powers[:1]), powers[:2]])

    def of_some(persons: slice) -> _Expected:
        chunk = examinees.chunk(persons)
        weighted = examinees.posterior(chunk, parameters, log_norms)
        weighted *= chunk.weights.unsqueeze(1)
        moments = (weighted @ powers.T).mT
        return _Expected(
            persons_at_nodes=chunk.seen @ weighted,
            ranks_by_ability=moments[:, 1] @ chunk.ranks.T,
            group_sums=moments @ chunk.groups,
        )

    # This is several times what a person needs: small chunks stay in the cache, and are faster.
    n_values = examinees.n_items + examinees.n_groups + len(log_norms) * len(NODES)
    chunks = examinees.space.in_chunks(examinees.n_persons, 160 * n_values, of_some)
    return _Expected(*added_up(chunks))


def _maximised(
    examinees: Examinees, parameters: Parameters, expected: _Expected, used: Tensor
) -> Parameters:
    """The M step: one Newton step for all items, and then the latent regression."""
    n_models = len(used)
    steps_taken = examinees.steps_taken.expand(n_models, -1, -1)
    sums = torch.cat([steps_taken, expected.ranks_by_ability.unsqueeze(2)], 2)
    regressions = replace(
        examinees.item_rows(n_models),
        persons=expected.persons_at_nodes.flatten(0, 1).unsqueeze(1),
        sums=sums.flatten(0, 1),
    )
    _, step, _ = newton_step(regressions, parameters.items.flatten(0, 1))
    # No coefficient moves by more than 1, so a poor start cannot overshoot.
    step = step / step.abs().amax(1, keepdim=True).clamp(min=1)
    items = (parameters.items + step.view_as(parameters.items)) * used
    effects = examinees.population.fitted(parameters.effects, expected.group_sums[:, 1:].flatten(1))

    # The abilities' mean and SD settle slowest, so they are put back to 0 and 1 at once.
    weight, total, total_of_squares = expected.group_sums[:, :, :1].unbind(1)
    mean = total / weight
    sd = (total_of_squares / weight - mean.square()).sqrt()
    intercepts, slopes = items.tensor_split([-1], 2)
    has_step = examinees.item_model.offsets[:, 1:, 0] == 0
    intercepts = (intercepts + slopes * mean.unsqueeze(2)) * has_step
    items = torch.cat([intercepts, slopes * sd.unsqueeze(2)], 2)
    return Parameters(items, rescaled(effects, mean, sd))


def _steps_taken(ranks: np.ndarray, weights: np.ndarray, n_categories: int) -> np.ndarray:
    """[I, K - 1]: the weight of those who reached each category but the lowest, or a higher one."""
    # The gaps are counted first, and the lowest category second.
    counts = np.array([np.bincount(row + 1, weights, n_categories + 1)[2:] for row in ranks])
    return np.array(counts.sum(axis=1, keepdims=True) - counts.cumsum(axis=1) + counts)


def _flat(parameters: Parameters) -> Tensor:
    return torch.cat([parameters.items.flatten(1), parameters.effects], 1)


def _unflattened(flat: Tensor, like: Parameters) -> Parameters:
    items, effects = flat.tensor_split([-like.effects.shape[1]], 1)
    return Parameters(items.reshape(like.items.shape), effects)
