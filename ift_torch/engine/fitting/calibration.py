"""The generalised partial-credit model, by marginal likelihood: Bock and Aitkin's (1981) EM.

For each item, log P(k) / P(k - 1) = intercept_k + slope ability. Ability is standard normal, and is
integrated over N fixed *nodes*. Items that a person did not see drop out of their likelihood, which
stays valid if the items were chosen by earlier responses.

EM needs dozens of passes over the persons. So a large sample iterates on a *pilot*, a small part of
it. The pilot's expected sums are corrected by how far they were off in the last pass over everyone.
That has the same solution as plain EM, and needs two or three such passes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.newton import minimise, newton_step
from ift_torch.engine.workspace import Workspace, download

NODES = np.linspace(-6, 6, 49)

# Weak normal priors keep the parameters of rarely solved or rarely seen items finite.
INTERCEPT_SD = 8.0
SLOPE_SD = 2.0  # around a slope of 1
BEND_SD = 2.0  # the bend is the coefficient of the squared ability

MOST_ITERATIONS = 1000
TOLERANCE = 1e-4  # on the largest move of a parameter in one iteration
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
        """[S], if ability is the only predictor. Category 1 has it in its design just once."""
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


def calibrate(space: Workspace, ranks: np.ndarray, n_categories: np.ndarray) -> Calibration:
    """The items' parameters, from each person's category [I, persons], or -1."""
    model = Regression.without_data(space, n_categories, NODES[:, None])
    n_steps = int(n_categories.max()) - 1
    reaching = _persons_reaching(ranks, n_steps)
    coefficients = space.upload(_starting_values(reaching))
    step_sums = space.upload(reaching[:, 1:-1])
    pilot = _Pilot(space, model, ranks)
    if pilot.share == 1:
        coefficients, moves = pilot.iterate(coefficients, step_sums)
    else:
        coefficients, moves = pilot.iterate(coefficients, pilot.step_sums(n_steps))
        everyone = space.upload(ranks)
        for _ in range(MOST_PASSES - 1):
            before = coefficients
            pilot.correct(coefficients, everyone)
            coefficients, moves = pilot.iterate(coefficients, step_sums)
            if download((coefficients - before).abs().max()) < PASS_TOLERANCE:
                break
    # The parameters are rounded, so that the last digits of a device cannot move anyone's score.
    found = download(coefficients).round(5)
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

    def __init__(self, space: Workspace, model: Regression, ranks: np.ndarray) -> None:
        self.space = space
        self.model = model
        self.has_gaps = bool(ranks.min() < 0)
        self.host_ranks = _subsample(ranks)
        self.ranks = space.upload(self.host_ranks).double()
        self.share = self.host_ranks.shape[1] / ranks.shape[1]
        self.correction = self.ranks.new_zeros(1)

    def step_sums(self, n_steps: int) -> Tensor:
        """[I, K - 1]: how many persons took each step, as far as the pilot can tell."""
        sums = [(self.host_ranks > step).sum(axis=1) / self.share for step in range(n_steps)]
        return self.space.upload(sums).T

    def correct(self, coefficients: Tensor, everyone: Tensor) -> None:
        """Make one pass over `everyone`'s ranks, and note how far the pilot is off."""
        from_pilot = self._expected_sums(coefficients, self.ranks) / self.share
        self.correction = self._expected_sums(coefficients, everyone) - from_pilot

    def iterate(self, coefficients: Tensor, step_sums: Tensor) -> tuple[Tensor, np.ndarray]:
        """The coefficients where EM comes to rest, and how far each item moved in its last step."""
        moves = np.zeros(len(coefficients))
        for _ in range(MOST_ITERATIONS):
            expected = self._expected_sums(coefficients, self.ranks) / self.share + self.correction
            earlier = coefficients
            coefficients = _maximised(self.model, coefficients, step_sums, expected)
            moves = download((coefficients - earlier).abs().amax(1))
            if moves.max() < TOLERANCE:
                break
        return coefficients, moves

    def _expected_sums(self, coefficients: Tensor, ranks: Tensor) -> Tensor:
        """The E step, as one table [I + 1, N + 1], so that it can be added up and corrected whole.

        An item's row has its expected persons at each node, and then its sum of rank times ability.
        The last row has all persons at each node. Its last entry is only a filler.
        """
        nodes = self.model.abilities
        slopes = coefficients[:, -1]
        log_norms = self.model.log_odds(coefficients).logsumexp(1)
        log_prior = nodes.square() / -2

        def sums(persons: slice) -> Tensor:
            points = ranks[:, persons].double()
            seen = None
            if self.has_gaps:
                seen = points.clamp(max=0).add_(1)  # 0 for a gap, whose rank is -1, and else 1
                points = points.clamp(min=0)
            # Up to a constant, a person's log-likelihood at a node is the node times their sum of
            # slope times rank, less the log-normalisers of the items that they saw.
            total_log_norms = log_norms.sum(0) if seen is None else seen.T @ log_norms
            posterior = torch.addr(log_prior - total_log_norms, slopes @ points, nodes).softmax(1)
            at_nodes = posterior.sum(0, keepdim=True)
            by_item = at_nodes.expand(len(points), -1) if seen is None else seen @ posterior
            last_column = torch.cat([points @ (posterior @ nodes), at_nodes[0, :1]])
            return torch.cat([torch.cat([by_item, at_nodes]), last_column.unsqueeze(1)], 1)

        # This is several times what a person needs: small chunks stay in the cache, and are faster.
        bytes_per_person = 160 * (len(ranks) + len(NODES))
        chunks = self.space.in_chunks(ranks.shape[1], bytes_per_person, sums)
        return sum(chunks, start=nodes.new_zeros(1))


def _subsample(ranks: np.ndarray) -> np.ndarray:
    """The ranks of about `PILOT_PERSONS` persons, or of all if that would save little."""
    n_persons = ranks.shape[1]
    if n_persons <= 3 * PILOT_PERSONS:
        return ranks
    # The persons are sorted by a hash of their responses, so the order of the file does not matter.
    # The hash is meant to overflow.
    hashes = np.zeros(n_persons, dtype=np.int32)
    for row in ranks:
        hashes *= 40_503
        hashes += row
    return ranks.take(np.argsort(hashes)[:: n_persons // PILOT_PERSONS], axis=1)


def _maximised(
    model: Regression, coefficients: Tensor, step_sums: Tensor, expected: Tensor
) -> Tensor:
    """The M step: one Newton step for all items, which does as well as many."""
    nodes = model.abilities
    persons, slope_sums = expected.tensor_split([len(NODES)], 1)
    # The pilot's correction can take the count of a sparse node below 0.
    item_persons = persons[:-1, None].clamp(min=0)
    sums = torch.cat([step_sums, slope_sums[:-1]], 1)
    _, step, _ = newton_step(replace(model, persons=item_persons, sums=sums), coefficients)
    # No coefficient moves by more than 1, so a poor start cannot overshoot.
    step = step / step.abs().amax(1, keepdim=True).clamp(min=1)
    intercepts, slopes = (coefficients + step).tensor_split([-1], 1)

    # The abilities' mean and SD settle slowest. So the items are rescaled to put those back to 0
    # and 1 at once (Liu, Rubin and Wu 1998).
    shares = persons[-1] / persons[-1].sum()
    mean = shares @ nodes
    sd = (shares @ (nodes - mean).square()).sqrt()
    has_step = model.offsets[:, 1:, 0] == 0
    return torch.cat([(intercepts + slopes * mean) * has_step, slopes * sd], 1)


def own_scores(space: Workspace, counts: np.ndarray, abilities: np.ndarray) -> np.ndarray:
    """[I, 3]: for each item, the quadratic in ability that its lines are to be straight in.

    It is the item's log-odds, fitted on the ability and its square from `counts` [I, K, S], and
    rescaled to the abilities' mean and SD. That takes up the bend that guessing, or the shrinkage
    of posterior means, gives a curve. The coefficients are given from the constant up.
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
