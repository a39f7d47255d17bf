"""The generalised partial-credit model, by marginal likelihood: Bock and Aitkin's (1981) EM.

For each item, log P(k) / P(k - 1) = intercept_k + slope ability. Over all persons, ability has the
mean 0 and the SD 1. It is integrated over N fixed *nodes*. Each person's is normal around a mean
that is linear in their *background groups*. Items that a person did not see drop out of their
likelihood, which stays valid if the items were chosen by earlier responses.

EM needs dozens of passes over the persons. So a large sample iterates on a *pilot*, a small part of
it. The pilot's expected sums are corrected by how far they were off in the last pass over everyone.
That has the same solution as plain EM, and needs two or three such passes.

The same regressions also fit the curve in ability that each item is matched on: see `own_scores`.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.newton import minimise, newton_step
from ift_torch.engine.irt.expectation import Population, Sums, sums_over
from ift_torch.engine.workspace import Workspace, download

NODES = np.linspace(-6, 6, 49)

# Weak normal priors keep the parameters of rarely solved or rarely seen items finite.
INTERCEPT_SD = 8.0
SLOPE_SD = 2.0  # around a slope of 1
BEND_SD = 2.0  # the bend is the coefficient of the squared ability

MOST_ITERATIONS = 1000
TOLERANCE = 1e-4  # on the largest move of a parameter in one iteration
SMALLEST_VARIANCE = 0.05  # within groups; the nodes lie too far apart for less
PILOT_PERSONS = 16_000
MOST_PASSES = 20
PASS_TOLERANCE = 2e-3  # looser, since a pass leaves only a small part of the error that it found


class Calibration(NamedTuple):
    """The parameters of I items."""

    intercepts: list[np.ndarray]  # [K - 1] for each item
    slopes: np.ndarray  # [I]
    unsettled: np.ndarray  # [I]: whether they were still moving at the end


@dataclass(frozen=True)
class Regression:
    """Adjacent-category regressions of I items on predictors that take S values, with a prior.

    An item's coefficients are its K - 1 intercepts, its slope and perhaps its bend.
    """

    design: Tensor  # [K, S, P]: each category's log-odds against the lowest
    products: Tensor  # [K S, P P]: of each row of the design with itself
    offsets: Tensor  # [I, K, 1]: -inf for the categories that an item lacks, and otherwise 0
    prior_precision: Tensor  # [P]
    prior_mean: Tensor  # [P]
    persons: Tensor  # [I, 1, S]
    sums: Tensor  # [I, P]: of the design over the responses, which are the sufficient statistics

    @classmethod
    def without_data(
        cls, space: Workspace, n_categories: np.ndarray, predictors: np.ndarray
    ) -> "Regression":
        """The `predictors` [S, 1 or 2] are the ability, and perhaps its square."""
        n_values, n_predictors = predictors.shape
        ranks = np.arange(n_categories.max())
        n_steps = len(ranks) - 1
        has_taken_step = ranks[:, None] > ranks[:-1]
        steps = np.broadcast_to(has_taken_step[:, None], (len(ranks), n_values, n_steps))
        design = np.concatenate([steps, ranks[:, None, None] * predictors], axis=2)
        products = (design[..., None] * design[..., None, :]).reshape(-1, design.shape[2] ** 2)
        offsets = np.where(ranks < n_categories[:, None], 0, -np.inf)[..., None]
        prior_sds = np.r_[np.full(n_steps, INTERCEPT_SD), [SLOPE_SD, BEND_SD][:n_predictors]]
        prior_mean = np.r_[np.zeros(n_steps), [1.0, 0.0][:n_predictors]]
        nothing = space.upload(np.empty(0))
        return cls(
            design=space.upload(design),
            products=space.upload(products),
            offsets=space.upload(offsets),
            prior_precision=space.upload(prior_sds**-2),
            prior_mean=space.upload(prior_mean),
            persons=nothing,
            sums=nothing,
        )

    @property
    def abilities(self) -> Tensor:
        """[S], if ability is the only predictor. The design holds it times the rank."""
        return self.design[1, :, -1]

    def log_odds(self, coefficients: Tensor) -> Tensor:
        """[I, K, S]: of each category against the lowest."""
        flat = coefficients @ self.design.flatten(0, 1).T
        return flat.view(-1, *self.design.shape[:2]).add_(self.offsets)

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each item's deviance, gradient and information, all with the prior."""
        n_items, width = coefficients.shape
        from_prior = coefficients - self.prior_mean
        log_odds = self.log_odds(coefficients)
        log_norms = log_odds.logsumexp(1, keepdim=True)
        deviance = 2 * ((self.persons * log_norms).sum((1, 2)) - (coefficients * self.sums).sum(1))
        deviance = deviance + from_prior.square() @ self.prior_precision

        p = log_odds.sub_(log_norms).exp_()
        expected_counts = (p * self.persons).flatten(1)
        expected_sums = expected_counts @ self.design.flatten(0, 1)
        gradient = self.sums - expected_sums - self.prior_precision * from_prior

        # The information is the covariance of the design: its second moments less its squared
        # means [I, P, S]. The lowest category's design is 0, and adds nothing. The S values come
        # last, so that each product runs along memory.
        means = (p[:, 1:, None] * self.design[1:].mT.contiguous()).sum(1)
        second_moments = (expected_counts @ self.products).view(n_items, width, width)
        information = second_moments - (means * self.persons) @ means.mT
        return deviance, gradient, information + self.prior_precision.diag()


class _Parameters(NamedTuple):
    coefficients: Tensor  # [I, K]: each item's intercepts and slope
    population: Population


class _Totals(NamedTuple):
    """The sums that the M step needs and that do not depend on the parameters."""

    steps: Tensor  # [I, K - 1]: how many persons took each step
    group_sizes: Tensor  # [G]
    inverse_products: Tensor  # [G, G]: turns the groups' sums of ability into their effects

    @classmethod
    def of(
        cls, space: Workspace, ranks: np.ndarray, groups: np.ndarray, n_steps: int, share: float = 1
    ) -> "_Totals":
        """From some persons, who are this `share` of the sample."""
        steps = _persons_reaching(ranks, n_steps)[:, 1:-1]
        products = np.zeros((len(groups), len(groups)))
        for start in range(0, groups.shape[1], PILOT_PERSONS):
            block = groups[:, start : start + PILOT_PERSONS].astype(float)
            products += block @ block.T
        # A covariate's levels add up to everyone, so only the effects' sums are unique.
        inverse = np.linalg.pinv(products / share, rcond=1e-10, hermitian=True)
        sizes = products.diagonal() / share
        return cls(space.upload(steps / share), space.upload(sizes), space.upload(inverse))


def calibrate(
    space: Workspace, ranks: np.ndarray, n_categories: np.ndarray, groups: np.ndarray
) -> Calibration:
    """The items' parameters.

    Args:
        space: The device.
        ranks: [I, persons]: each person's category, or -1 for a gap.
        n_categories: [I].
        groups: [G, persons]: 1 for the members of each background group. The first is everyone.
    """
    model = Regression.without_data(space, n_categories, NODES[:, None])
    n_steps = int(n_categories.max()) - 1
    start = space.upload(_starting_values(_persons_reaching(ranks, n_steps)))
    parameters = _Parameters(start, Population(start.new_zeros(len(groups)), start.new_ones(1)))
    totals = _Totals.of(space, ranks, groups, n_steps)
    persons = _pilot_persons(ranks, groups)
    if persons is None:
        everyone = sums_over(space, ranks, groups, model.abilities)
        parameters, moves = _Pilot(model, everyone, share=1).iterate(parameters, totals)
    else:
        share = len(persons) / ranks.shape[1]
        chosen = ranks.take(persons, axis=1), groups.take(persons, axis=1)
        pilot = _Pilot(model, sums_over(space, *chosen, model.abilities), share)
        parameters, moves = pilot.iterate(parameters, _Totals.of(space, *chosen, n_steps, share))
        everyone = sums_over(space, ranks, groups, model.abilities)
        for _ in range(MOST_PASSES - 1):
            before = parameters.coefficients
            pilot.correct(parameters, everyone)
            parameters, moves = pilot.iterate(parameters, totals)
            pass_moves = download((parameters.coefficients - before).abs().amax(1))
            if pass_moves.max() < PASS_TOLERANCE:
                break
        # An item that the last pass still moved is unsettled, however well the pilot came to rest.
        moves = np.where(pass_moves < PASS_TOLERANCE, moves, pass_moves)
    # The parameters are rounded, so that the last digits of a device cannot move anyone's score.
    found = download(parameters.coefficients).round(5)
    intercepts = [row[: n - 1] for row, n in zip(found, n_categories, strict=True)]
    return Calibration(intercepts, slopes=found[:, -1], unsettled=~(moves < TOLERANCE))


def _persons_reaching(ranks: np.ndarray, n_steps: int) -> np.ndarray:
    """[I, K + 1]: the persons in each category or a higher one. The last column is 0."""
    reaching = np.zeros((len(ranks), n_steps + 2))
    for item, row in enumerate(ranks):
        reaching[item] = [np.count_nonzero(row >= rank) for rank in range(n_steps + 2)]
    return reaching


def _starting_values(reaching: np.ndarray) -> np.ndarray:
    """[I, K]: the observed log-odds of each step, or 0 if nobody took it, and a slope of 1."""
    in_category = reaching[:, :-1] - reaching[:, 1:] + 0.5
    is_taken = reaching[:, 1:-1] > 0
    intercepts = np.log(in_category[:, 1:] / in_category[:, :-1]) * is_taken
    return np.column_stack([intercepts, np.ones(len(reaching))])


class _Pilot:
    """The persons on whom EM iterates: a part of a large sample, or all of a small one.

    Attributes:
        share: Their share of the sample. Divided by it, their sums stand for everyone's.
        correction: By how much those sums fell short of everyone's, at the last comparison.
    """

    def __init__(self, model: Regression, sums: Sums, share: float) -> None:
        self.model = model
        self.sums = sums
        self.share = share
        self.correction = model.prior_mean.new_zeros(1)

    def correct(self, parameters: _Parameters, everyone: Sums) -> None:
        """Make one pass over `everyone`, and note how far the pilot is off."""
        from_pilot = self._expected(parameters, self.sums) / self.share
        self.correction = self._expected(parameters, everyone) - from_pilot

    def iterate(self, parameters: _Parameters, totals: _Totals) -> tuple[_Parameters, np.ndarray]:
        """The parameters where EM comes to rest, and how far each item moved in its last step."""
        moves = np.zeros(len(parameters.coefficients))
        for _ in range(MOST_ITERATIONS):
            expected = self._expected(parameters, self.sums) / self.share + self.correction
            earlier = parameters.coefficients
            parameters = _maximised(self.model, earlier, totals, expected)
            moves = download((parameters.coefficients - earlier).abs().amax(1))
            if moves.max() < TOLERANCE:
                break
        return parameters, moves

    def _expected(self, parameters: _Parameters, sums: Sums) -> Tensor:
        coefficients, population = parameters
        return sums(self.model.log_odds(coefficients), coefficients[:, -1], population)


def _pilot_persons(ranks: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """About `PILOT_PERSONS` persons, or None if a pilot would save little."""
    n_persons = ranks.shape[1]
    if n_persons <= 3 * PILOT_PERSONS:
        return None
    # The persons are sorted by a hash of their data, so the order of the file does not matter. The
    # hash is meant to overflow.
    hashes = np.zeros(n_persons, dtype=np.int32)
    for row in chain(groups, ranks):
        hashes *= 40_503
        hashes += row
    return np.argsort(hashes)[:: n_persons // PILOT_PERSONS]


def _maximised(
    model: Regression, coefficients: Tensor, totals: _Totals, expected: Tensor
) -> _Parameters:
    """The M step: one Newton step for all items, which does as well as many, and then the means."""
    nodes = model.abilities
    of_items, of_groups, of_all = expected.tensor_split([len(coefficients), -1])
    # The pilot's correction can take the count of a sparse node below 0.
    item_persons = of_items[:, None, :-1].clamp(min=0)
    sums = torch.cat([totals.steps, of_items[:, -1:]], 1)
    _, step, _ = newton_step(replace(model, persons=item_persons, sums=sums), coefficients)
    # No coefficient moves by more than 1, so a poor start cannot overshoot.
    step = step / step.abs().amax(1, keepdim=True).clamp(min=1)
    intercepts, slopes = (coefficients + step).tensor_split([-1], 1)

    # The abilities' mean and SD settle slowest. So the items are rescaled to put those back to 0
    # and 1 at once (Liu, Rubin and Wu 1998).
    at_nodes = of_all[0, :-1]
    n_persons = at_nodes.sum()
    mean = at_nodes @ nodes / n_persons
    sd = (at_nodes @ (nodes - mean).square() / n_persons).sqrt()
    has_step = model.offsets[:, 1:, 0] == 0
    coefficients = torch.cat([(intercepts + slopes * mean) * has_step, slopes * sd], 1)

    # The groups' means come from the regression of the rescaled abilities on the groups.
    group_sums = (of_groups[:, -1] - mean * totals.group_sizes) / sd
    effects = totals.inverse_products @ group_sums
    variance = (1 - effects @ group_sums / n_persons).clamp(min=SMALLEST_VARIANCE)
    return _Parameters(coefficients, Population(effects, variance))


def own_scores(space: Workspace, counts: np.ndarray, abilities: np.ndarray) -> np.ndarray:
    """[I, 3]: for each item, the quadratic in ability that serves as its matching score.

    The trees take log-odds to be straight lines in the matching score. So that score is the item's
    own log-odds, fitted on the ability and its square from `counts` [I, K, S], and rescaled to the
    abilities' mean and SD. That takes up the bend that guessing, or the shrinkage of posterior
    means, gives a curve. The coefficients are given from the constant up.
    """
    predictors = (abilities[:, None] ** np.arange(3))[:, 1:]
    model = Regression.without_data(space, np.full(len(counts), counts.shape[1]), predictors)
    table = space.upload(counts)
    sums = table.flatten(1) @ model.design.flatten(0, 1)
    model = replace(model, persons=table.sum(1, keepdim=True), sums=sums)
    solution = minimise(model, model.prior_mean.expand(len(counts), -1))
    shares = counts.sum(axis=1) / counts.sum(axis=(1, 2))[:, None]
    return _on_ability_scale(solution.coefficients[:, -2:], predictors, shares).round(8)


def _on_ability_scale(fitted: np.ndarray, predictors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[I, 3]: the `fitted` slopes and bends [I, 2], as quadratics with the abilities' mean and SD.

    Those are taken among each item's persons, who have the `shares` [I, S] at the `predictors`.
    """
    means = shares @ predictors
    centred = predictors - means[:, None]
    covariances = np.einsum("is,isp,isq->ipq", shares, centred, centred)
    variance = np.einsum("ip,ipq,iq->i", fitted, covariances, fitted)
    # The quadratic rises with ability, whichever way the item does.
    covariance_with_ability = (covariances[:, 0] * fitted).sum(axis=1)
    sign = np.where(covariance_with_ability < 0, -1, 1)
    factor = np.sqrt(covariances[:, 0, 0] / np.maximum(variance, 1e-12)) * sign
    # An item that does not vary with ability keeps the ability itself.
    terms = np.where((variance > 1e-12)[:, None], fitted * factor[:, None], [1.0, 0.0])
    constant = means[:, 0] - (terms * means).sum(axis=1)
    return np.column_stack([constant, terms])
