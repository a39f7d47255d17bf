"""Damped Newton steps on a batch of independent likelihoods.

All members of a batch step together, but each has its own step length. The Newton decrement, always
squared here, is the fall in deviance that a step would bring if the log-likelihood were quadratic.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import download, upload

MAX_ITERATIONS = 200
TOLERANCE = 1e-9  # on the decrement
# A step this short gains what it promises, to within 0.1%. So the deviance after it is known
# without taking it, and the looser tolerance will do.
TINY_STEP = 1e-3
NEARLY_THERE = 1e-7
LEAP = 20.0  # the length of a step on the way to infinity, in full Newton steps
MOST_SYSTEMS = 65_536  # in one call, since ROCm gets larger batches wrong


class Objective(Protocol):
    """B independent likelihoods."""

    def __call__(self, coefficients: Tensor, /) -> tuple[Tensor, Tensor, Tensor]:
        """The deviance [B], the log-likelihood's gradient [B, P] and the information [B, P, P]."""


class Solution(NamedTuple):
    """Where each member's deviance is lowest, on the host."""

    coefficients: np.ndarray  # [B, P]
    deviance: np.ndarray  # [B]; NaN where the fit did not converge


@dataclass(slots=True)
class _State:
    """Each member's coefficients, and its Newton step from there.

    Those stay on the device. The host steers the search by three numbers for each member.
    """

    coefficients: Tensor
    step: Tensor
    deviance: np.ndarray
    decrement: np.ndarray
    has_tiny_step: np.ndarray  # never true on the way to infinity, however small the decrement

    @classmethod
    def at(cls, coefficients: Tensor, objective: Objective) -> "_State":
        deviance, step, decrement = newton_step(objective, coefficients)
        longest_move = torch.linalg.vector_norm(step, torch.inf, 1)
        # Every download waits for the device, so the three numbers travel together.
        deviances, decrements, moves = download(torch.stack([deviance, decrement, longest_move]))
        return cls(coefficients, step, deviances, decrements, moves < TINY_STEP)

    @property
    def has_converged(self) -> np.ndarray:
        return self.decrement < np.where(self.has_tiny_step, NEARLY_THERE, TOLERANCE)

    def after_steps(self, lengths: np.ndarray) -> Tensor:
        """The coefficients after a share of each member's step."""
        if (lengths == 1).all():
            return self.coefficients + self.step  # This is the rule, and it needs no upload.
        fractions = upload(lengths[:, None], self.step.device)
        return torch.addcmul(self.coefficients, fractions, self.step)

    def updated(self, trial: "_State", is_accepted: np.ndarray) -> "_State":
        """The `trial` for the members that accept it, and this state for the others."""
        if is_accepted.all():
            return trial
        rows = upload(is_accepted[:, None], self.step.device)
        return _State(
            trial.coefficients.where(rows, self.coefficients),
            trial.step.where(rows, self.step),
            np.where(is_accepted, trial.deviance, self.deviance),
            np.where(is_accepted, trial.decrement, self.decrement),
            np.where(is_accepted, trial.has_tiny_step, self.has_tiny_step),
        )


def newton_step(objective: Objective, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The deviance at the coefficients, the full step from there, and its decrement."""
    deviance, gradient, information = objective(coefficients)
    # The ridge only keeps coefficients that the data do not identify where they are.
    information.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-13)
    # Unlike `solve`, this neither waits for the device nor lets one singular member stop the rest.
    step = _solved(information, gradient)
    return deviance, step, (gradient * step).sum(1).abs()


@np.errstate(all="ignore")
def minimise(objective: Objective, start: Tensor) -> Solution:
    """The lowest deviance of each member, or its limit where the data are separated."""
    state = _State.at(start, objective)
    lengths = np.ones(len(start))
    for _ in range(MAX_ITERATIONS):
        is_hopeless = ~np.isfinite(state.decrement)
        if (state.has_converged | is_hopeless).all():
            break
        trial = _State.at(state.after_steps(lengths), objective)
        # Near the minimum, a good step may seem to raise the deviance by a rounding error.
        is_no_worse = trial.deviance <= state.deviance * (1 + 1e-13) + 1e-11
        # A member that has converged stays put, and so ends where it would have ended alone.
        is_accepted = is_no_worse & np.isfinite(trial.decrement) & ~state.has_converged
        lengths = _next_lengths(lengths, is_accepted, state, trial)
        state = state.updated(trial, is_accepted)

    # A last, tiny step needs no check. It doubles the number of correct digits for free.
    coefficients, step = download(torch.stack([state.coefficients, state.step]))
    coefficients = np.where(state.has_tiny_step[:, None], coefficients + step, coefficients)
    deviance = np.where(state.has_converged, state.deviance - state.decrement, np.nan)
    return Solution(coefficients, deviance)


def _next_lengths(
    lengths: np.ndarray, is_accepted: np.ndarray, state: _State, trial: _State
) -> np.ndarray:
    """The share of the full Newton step that each member tries next."""
    # A coefficient on its way to infinity gains about 1/e as much at each step as at the last. One
    # leap then does the work of twenty steps. Like any step, it is taken back if it does harm.
    decrement_falls_steadily = np.abs(trial.decrement / state.decrement - 0.35) < 0.06
    is_diverging = decrement_falls_steadily & (trial.decrement < 0.5) & ~trial.has_converged
    # After a deep cut the length recovers gradually, or the next full step would overshoot as far.
    recovered = np.minimum(2 * np.sqrt(lengths), 1)
    after_success = np.where(is_diverging, LEAP, recovered)
    # A step that failed is quartered, or cut further if it overshot by orders of magnitude. Unlike
    # `clip`, these two functions give a number even if the trial's deviance is NaN.
    cut = np.fmin(np.fmax((state.deviance + 1000) / trial.deviance, 1e-6), 0.25)
    return np.where(is_accepted, after_success, lengths * cut)


def _solved(matrices: Tensor, vectors: Tensor) -> Tensor:
    if len(matrices) <= MOST_SYSTEMS:
        solution: Tensor = torch.linalg.solve_ex(matrices, vectors).result
        return solution
    parts = zip(matrices.chunk(2), vectors.chunk(2), strict=True)
    return torch.cat([_solved(*part) for part in parts])
