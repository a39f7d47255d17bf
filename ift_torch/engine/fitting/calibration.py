"""The generalised partial-credit model, by marginal likelihood: Bock and Aitkin's (1981) EM, on a standard normal.

For each item, log P(k) / P(k - 1) = intercept_k + slope ability. Items that a person did not see drop out, which stays
valid if they were chosen by earlier responses. Here N is the number of nodes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.newton import minimise, newton_step
from ift_torch.engine.workspace import Workspace, download

NODES = np.linspace(-6, 6, 49)
INTERCEPT_SD, SLOPE_SD, BEND_SD = (
    8.0,
    2.0,
    2.0,
)  # of the weak normal priors that keep rare items finite
MOST_ITERATIONS, TOLERANCE = 1000, 1e-4
PILOT_PERSONS, MOST_PASSES, PASS_TOLERANCE = 16_000, 20, 2e-3


class Calibration(NamedTuple):
    """The parameters of I items."""

    intercepts: list[np.ndarray]  # [K - 1] each
    slopes: np.ndarray  # [I]
    unsettled: np.ndarray  # [I]: whether they were still moving at the end


class Regression(NamedTuple):
    """Adjacent-category regressions of I items on the same predictors, which take S values, with a normal prior."""

    design: Tensor  # [K, S, P]: each category's log-odds against the lowest
    products: Tensor  # [K S, P P]
    closed: Tensor  # [I, K, 1]: -inf for the categories that an item lacks
    precision: Tensor  # [P]
    centre: Tensor  # [P]
    persons: Tensor  # [I, 1, S]
    sums: Tensor  # [I, P]: of the design over the persons

    @classmethod
    def of(cls, space: Workspace, n_categories: np.ndarray, predictors: np.ndarray) -> "Regression":
        """Still without data. The `predictors` [S, 1 or 2] are the ability, and perhaps its square."""
        ranks, width = np.arange(n_categories.max()), predictors.shape[1]
        steps = np.broadcast_to(
            (ranks[:, None] > ranks[:-1])[:, None], (len(ranks), len(predictors), len(ranks) - 1)
        )
        design = np.concatenate([steps, ranks[:, None, None] * predictors], axis=2)
        products = (design[..., None] * design[..., None, :]).reshape(-1, design.shape[2] ** 2)
        closed = np.where(ranks < n_categories[:, None], 0, -np.inf)[..., None]
        sds = np.r_[[INTERCEPT_SD] * (len(ranks) - 1), [SLOPE_SD, BEND_SD][:width]]
        centre = np.r_[np.zeros(len(ranks) - 1), [1.0, 0.0][:width]]
        return cls(
            *map(
                space.upload, (design, products, closed, sds**-2, centre, np.empty(0), np.empty(0))
            )
        )

    def log_odds(self, coefficients: Tensor) -> Tensor:
        """[I, K, S]."""
        return (
            (coefficients @ self.design.flatten(0, 1).T)
            .view(-1, *self.design.shape[:2])
            .add_(self.closed)
        )

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_odds, away = self.log_odds(coefficients), coefficients - self.centre
        log_norms = log_odds.logsumexp(1, keepdim=True)
        p = log_odds.sub_(log_norms).exp_()
        deviance = 2 * ((self.persons * log_norms).sum((1, 2)) - (coefficients * self.sums).sum(1))
        # The lowest category's design is 0. With the scores last, each product runs along memory.
        means = (p[:, 1:, None] * self.design[1:].mT.contiguous()).sum(1)
        expected = (p * self.persons).flatten(1)
        gradient = self.sums - expected @ self.design.flatten(0, 1) - self.precision * away
        information = (expected @ self.products).view(-1, *[away.shape[1]] * 2) - (
            means * self.persons
        ) @ means.mT
        return (
            deviance + away.square() @ self.precision,
            gradient,
            information + self.precision.diag(),
        )


def calibrate(space: Workspace, ranks: np.ndarray, n_categories: np.ndarray) -> Calibration:
    """From each person's category [I, persons], or -1.

    EM needs dozens of passes over the persons. So a large sample iterates on a pilot, whose expected sums are
    corrected by how far they were off in the last pass over everyone. That has the same solution, in two or three.
    """
    model, n_steps = Regression.of(space, n_categories, NODES[:, None]), int(n_categories.max()) - 1
    reaching = np.array(
        [[np.count_nonzero(row >= k) for k in range(n_steps + 2)] for row in ranks], dtype=float
    )
    at = reaching[:, :-1] - reaching[:, 1:] + 0.5
    coefficients = space.upload(
        np.column_stack(
            [np.log(at[:, 1:] / at[:, :-1]) * (reaching[:, 1:-1] > 0), np.ones(len(at))]
        )
    )
    pilot, step_sums = _pilot(ranks), space.upload(reaching[:, 1:-1])
    everyone, share = space.upload(ranks), pilot.shape[1] / ranks.shape[1]
    some, correction = space.upload(pilot).double(), coefficients.new_zeros(1)
    has_gaps, moves = bool(ranks.min() < 0), np.zeros(len(ranks))
    for n_passes in range(MOST_PASSES if share < 1 else 1):
        before = coefficients
        if n_passes:
            off = _expected(space, model, coefficients, some, has_gaps) / share
            correction = _expected(space, model, coefficients, everyone, has_gaps) - off
        elif share < 1:  # until then, all sums are the pilot's
            step_sums = space.upload([(pilot > k).sum(axis=1) / share for k in range(n_steps)]).T
        if n_passes == 1:
            step_sums = space.upload(reaching[:, 1:-1])
        for _ in range(MOST_ITERATIONS):
            expected = _expected(space, model, coefficients, some, has_gaps) / share + correction
            earlier, coefficients = (
                coefficients,
                _maximised(model, coefficients, step_sums, expected),
            )
            if (moves := download((coefficients - earlier).abs().amax(1))).max() < TOLERANCE:
                break
        # Each pass leaves a small part of the error that it found.
        if n_passes and download((coefficients - before).abs().max()) < PASS_TOLERANCE:
            break
    # Rounded, so that the last digits of a device cannot move anyone's score.
    found = download(coefficients).round(5)
    intercepts = [row[: n - 1] for row, n in zip(found, n_categories, strict=True)]
    return Calibration(intercepts, found[:, -1], ~(moves < TOLERANCE))


def _pilot(ranks: np.ndarray) -> np.ndarray:
    """Every so many persons, in an order that follows from their responses alone."""
    if ranks.shape[1] <= 3 * PILOT_PERSONS:
        return ranks
    keys = np.zeros(ranks.shape[1], dtype=np.int32)
    for row in ranks:
        keys *= 40_503
        keys += row
    return ranks.take(np.argsort(keys)[:: ranks.shape[1] // PILOT_PERSONS], axis=1)


def _expected(
    space: Workspace, model: Regression, coefficients: Tensor, ranks: Tensor, has_gaps: bool
) -> Tensor:
    """The E step, [I + 1, N + 1]: each item's persons at each node, and its sum of rank times ability.

    The last row has all persons at each node.
    """
    nodes, slopes = model.design[1, :, -1], coefficients[:, -1]
    log_norms, log_prior = model.log_odds(coefficients).logsumexp(1), nodes.square() / -2

    def sums(persons: slice) -> Tensor:
        points = ranks[:, persons].double()
        seen = points.clamp(max=0).add_(1) if has_gaps else None
        points = points if seen is None else points.clamp(min=0)
        unlikely = log_norms.sum(0) if seen is None else seen.T @ log_norms
        posterior = torch.addr(log_prior - unlikely, slopes @ points, nodes).softmax(1)
        at_nodes = posterior.sum(0, keepdim=True)
        by_item = at_nodes.expand(len(points), -1) if seen is None else seen @ posterior
        moments = torch.cat([points @ (posterior @ nodes), at_nodes[0, :1]])
        return torch.cat([torch.cat([by_item, at_nodes]), moments.unsqueeze(1)], 1)

    # Charged at several times its size: the pass is fastest in tiles that stay near the cache.
    return sum(
        space.in_chunks(ranks.shape[1], 160 * (len(ranks) + len(NODES)), sums),
        start=nodes.new_zeros(1),
    )


def _maximised(
    model: Regression, coefficients: Tensor, step_sums: Tensor, expected: Tensor
) -> Tensor:
    """The M step: one Newton step for all items, which does as well as many."""
    nodes, (persons, moments) = model.design[1, :, -1], expected.tensor_split([len(NODES)], 1)
    data = model._replace(
        persons=persons[:-1, None].clamp(min=0), sums=torch.cat([step_sums, moments[:-1]], 1)
    )
    step = newton_step(data, coefficients)[1]
    intercepts, slopes = (
        coefficients + step / step.abs().amax(1, keepdim=True).clamp(min=1)
    ).tensor_split([-1], 1)
    # The abilities' mean and SD settle slowest, so they are put back to 0 and 1 at once (Liu, Rubin and Wu 1998).
    shares = persons[-1] / persons[-1].sum()
    mean = shares @ nodes
    is_step = model.closed[:, 1:, 0] == 0
    return torch.cat(
        [
            (intercepts + slopes * mean) * is_step,
            slopes * (shares @ (nodes - mean).square()).sqrt(),
        ],
        1,
    )


def own_scores(space: Workspace, counts: np.ndarray, abilities: np.ndarray) -> np.ndarray:
    """[I, 3]: for each item, the polynomial of ability that its lines are to be straight in.

    It is the item's log-odds, fitted on the ability and its square from `counts` [I, K, S], with the abilities' mean
    and SD. That takes up the bend that guessing, or the shrinkage of posterior means, gives a curve.
    """
    powers = abilities[:, None] ** np.arange(3)
    model = Regression.of(space, np.full(len(counts), counts.shape[1]), powers[:, 1:])
    table = space.upload(counts)
    model = model._replace(
        persons=table.sum(1, keepdim=True), sums=table.flatten(1) @ model.design.flatten(0, 1)
    )
    fitted = minimise(model, model.centre.expand(len(counts), -1)).coefficients[:, -2:]
    shares = counts.sum(axis=1) / counts.sum(axis=(1, 2))[:, None]
    means, centred = shares @ powers[:, 1:], powers[:, 1:] - (shares @ powers[:, 1:])[:, None]
    covariances = np.einsum("is,isp,isq->ipq", shares, centred, centred)
    variance, with_ability = (
        np.einsum("ip,ipq,iq->i", fitted, covariances, fitted),
        (covariances[:, 0] * fitted).sum(axis=1),
    )
    # It rises with ability, whichever way the item does. One that does not vary with ability keeps the ability itself.
    factor = np.sqrt(covariances[:, 0, 0] / np.maximum(variance, 1e-12)) * np.where(
        with_ability < 0, -1, 1
    )
    terms = np.where((variance > 1e-12)[:, None], fitted * factor[:, None], [1.0, 0.0])
    return np.column_stack([means[:, 0] - (terms * means).sum(axis=1), terms]).round(8)
