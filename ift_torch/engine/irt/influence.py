"""How far each person moves the groups' sums of ability, through all parameters of a calibration.

A person's *influence* is their gradient, times the inverse of the information, times the derivative
of what is estimated. The information is that of known abilities, less the posterior covariance of
the gradient (Louis 1982). Within one person's posterior, the gradient is very nearly a quadratic in
ability. So that covariance comes from just two orthonormal polynomials, and not from every node.

P counts the parameters: the free items' intercepts, their slopes, and then the 2 G effects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.irt.calibration import NODES
from ift_torch.engine.irt.recalibration import Calibrations, Chunk, Examinees
from ift_torch.engine.workspace import added_up, download


class ItemResiduals(NamedTuple):
    """Weighted sums over each group's members, [G, I] each."""

    residuals: np.ndarray  # the rank, less the rank expected
    variances: np.ndarray  # of the rank, at a given ability


class Influence:
    """One model's influences on Q functions of its group sums.

    Args:
        model: Its position among the `calibrations`.
        derivatives: [Q, 3, G]: of each function, with respect to `Calibrations.group_sums`.
        is_free: [I]: the items whose parameters count as estimated. The others count as known.
        sets_the_scale: Whether all items of the model are free, so that only the mean and the SD
            of ability fix its scale.
    """

    def __init__(
        self,
        examinees: Examinees,
        calibrations: Calibrations,
        model: int,
        derivatives: np.ndarray,
        is_free: np.ndarray,
        *,
        sets_the_scale: bool,
    ) -> None:
        self.examinees = examinees
        self.parameters = calibrations.parameters.of_model(model)
        self.log_norms = examinees.log_norms(self.parameters)
        self.powers = examinees.population.powers[:2]
        self.free = _FreeItems(examinees, self.parameters.items[0], is_free)
        self.n_parameters = self.free.n_parameters + 2 * examinees.n_groups

        lost, self.item_residuals = self._pass_over_persons()
        covariance = download(examinees.population.expected(self.parameters.effects)[2][0])
        information = self._known_information(calibrations.persons_at_nodes[model], covariance)
        information -= lost
        effects = slice(self.free.n_parameters, None)
        if sets_the_scale:
            information[effects, effects] += _scale_constraint(covariance)

        # The covariance of the groups' sums is also their derivative with respect to the effects.
        gradients = np.zeros((self.n_parameters, len(derivatives)))
        gradients[effects] = covariance @ derivatives[:, 1:].reshape(len(derivatives), -1).T
        self.directions = examinees.space.upload(np.linalg.solve(information, gradients).T)
        self.derivatives = examinees.space.upload(derivatives.reshape(len(derivatives), -1))

    @property
    def bytes_per_person(self) -> int:
        return 64 * (self.n_parameters + self.examinees.n_items + len(NODES))

    def of(self, chunk: Chunk) -> Tensor:
        """[Q, persons], for a weight of 1."""
        effects = self.parameters.effects
        prior = self.examinees.population.log_density(effects, chunk.groups)[0].softmax(1)
        prior_moments = self.powers @ prior.T
        gradient = self._summed_gradient(self._posterior(chunk), chunk)
        gradient[: self.free.n_intercepts] += self.free.steps_taken(chunk)
        gradient[self.free.n_parameters :] -= _by_group(prior_moments, chunk)

        # A person also counts in the sums of their own groups, with the ability expected of them.
        own_terms = torch.cat([chunk.groups.T, _by_group(prior_moments, chunk)])
        return self.directions @ gradient + self.derivatives @ own_terms

    def _posterior(self, chunk: Chunk) -> Tensor:
        return self.examinees.posterior(chunk, self.parameters, self.log_norms)[0]

    def _summed_gradient(self, node_weights: Tensor, chunk: Chunk) -> Tensor:
        """[P, persons]: the part of the gradient that depends on ability, summed over the nodes."""
        moments = self.powers @ node_weights.T
        of_items = self.free.gradient(node_weights, moments[0], chunk)
        return torch.cat([*of_items, _by_group(moments, chunk)])

    def _pass_over_persons(self) -> tuple[np.ndarray, ItemResiduals]:
        """The information [P, P] that is lost since abilities are unknown, and the residuals."""

        def of_some(persons: slice) -> tuple[Tensor, Tensor, Tensor]:
            chunk = self.examinees.chunk(persons)
            posterior = self._posterior(chunk)
            factors = [
                self._summed_gradient(posterior * polynomial, chunk) * chunk.weights.sqrt()
                for polynomial in _orthonormal_polynomials(posterior, self.powers[0])
            ]
            both = torch.cat(factors, 1)
            weighted_seen = chunk.seen * chunk.weights
            residuals = (chunk.ranks - self.free.mean_ranks @ posterior.T) * weighted_seen
            variances = (self.free.rank_variances @ posterior.T) * weighted_seen
            return both @ both.T, (residuals @ chunk.groups).T, (variances @ chunk.groups).T

        space = self.examinees.space
        chunks = space.in_chunks(self.examinees.n_persons, self.bytes_per_person, of_some)
        lost, residuals, variances = map(download, added_up(chunks))
        return lost, ItemResiduals(residuals, variances)

    def _known_information(self, persons_at_nodes: Tensor, covariance: np.ndarray) -> np.ndarray:
        """[P, P]: if abilities were known. Each item then has a block of its own."""
        blocks = item_information(self.examinees, self.parameters.items[0], persons_at_nodes)
        items, places = self.free.items, self.free.places
        rows, columns = np.nonzero(items[:, None] == items)
        information = np.zeros((self.n_parameters, self.n_parameters))
        information[rows, columns] = blocks[items[rows], places[rows], places[columns]]
        prior = np.diag(download(self.examinees.population.prior_precision))
        information[len(items) :, len(items) :] = covariance + prior
        return information


def item_information(examinees: Examinees, items: Tensor, persons_at_nodes: Tensor) -> np.ndarray:
    """[I, K, K]: about one model's item parameters [I, K], if abilities were known."""
    regressions = replace(
        examinees.item_model, persons=persons_at_nodes.unsqueeze(1), sums=torch.zeros_like(items)
    )
    return download(regressions(items)[2])


class _FreeItems:
    """The item parameters that count as estimated, and what the model expects of the items.

    Attributes:
        items: The item of each parameter.
        places: Its place among that item's K parameters.
        mean_ranks: [I, N], for all items.
        rank_variances: The same.
    """

    def __init__(self, examinees: Examinees, parameters: Tensor, is_free: np.ndarray) -> None:
        space = examinees.space
        n_steps = parameters.shape[1] - 1
        has_step = np.arange(n_steps) < examinees.n_categories[:, None] - 1
        step_items, steps = np.nonzero(has_step & is_free[:, None])
        slope_items = np.flatnonzero(is_free)
        self.items = np.r_[step_items, slope_items]
        self.places = np.r_[steps, np.full(len(slope_items), n_steps)]
        self.n_intercepts = len(steps)
        self.n_parameters = len(self.items)

        chances = download(examinees.item_model.log_odds(parameters).softmax(1))
        ranks = np.arange(n_steps + 1)
        mean_ranks = ranks @ chances
        chances_to_reach = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        self.mean_ranks = space.upload(mean_ranks)
        self.rank_variances = space.upload(ranks**2 @ chances - mean_ranks**2)
        self._step_items = space.upload(step_items, np.int64)
        self._steps = space.upload(steps[:, None], float)
        self._step_chances = space.upload(chances_to_reach[step_items, steps + 1])
        self._slope_items = space.upload(slope_items, np.int64)
        self._ranks_by_ability = space.upload(mean_ranks[slope_items] * NODES)

    def steps_taken(self, chunk: Chunk) -> Tensor:
        """[intercepts, persons]: the part of the gradient that does not depend on ability."""
        return (chunk.ranks.index_select(0, self._step_items) > self._steps).double()

    def gradient(
        self, node_weights: Tensor, abilities: Tensor, chunk: Chunk
    ) -> tuple[Tensor, Tensor]:
        """The rest, for the intercepts and for the slopes. `abilities` are summed like the rest."""
        saw_step = chunk.seen.index_select(0, self._step_items)
        of_intercepts = -(self._step_chances @ node_weights.T) * saw_step
        saw_item = chunk.seen.index_select(0, self._slope_items)
        observed = chunk.ranks.index_select(0, self._slope_items) * abilities
        of_slopes = observed - (self._ranks_by_ability @ node_weights.T) * saw_item
        return of_intercepts, of_slopes


def _by_group(moments: Tensor, chunk: Chunk) -> Tensor:
    """[2 G, persons]: each person's two moments in the rows of their own groups, and else 0."""
    return (moments.unsqueeze(1) * chunk.groups.T).flatten(0, 1)


def _orthonormal_polynomials(posterior: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The linear and the quadratic one under each person's posterior, [persons, N] each."""

    def mean(values: Tensor) -> Tensor:
        return (values * posterior).sum(1, keepdim=True)

    def standardised(centred: Tensor) -> Tensor:
        # After a very long test, all of a posterior may lie on one node.
        return centred / mean(centred.square()).clamp(min=1e-12).sqrt()

    linear = standardised(nodes - mean(nodes))
    square = linear.square()
    return linear, standardised(square - mean(square) - linear * mean(square * linear))


def _scale_constraint(covariance: np.ndarray) -> np.ndarray:
    """[2 G, 2 G]: information about nothing but the mean and the SD of everyone's ability.

    The data have none, so without it the information could not be inverted. It changes no estimate
    that is free of the scale.
    """
    of_everyone = [0, len(covariance) // 2]
    rows = covariance[of_everyone]
    constraint: np.ndarray = rows.T @ np.linalg.solve(rows[:, of_everyone], rows)
    return constraint
