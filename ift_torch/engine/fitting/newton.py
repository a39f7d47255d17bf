"""Damped Newton steps on a batch of independent likelihoods."""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import download

MAX_ITERATIONS = 200
TOLERANCE = 1e-9  # on the deviance that a full step is still expected to gain
NEARLY_THERE, TINY_STEP = 1e-7, 1e-3  # a step that short gains what it promises, to within 0.1%
LEAP = 20.0
WORTH_SHRINKING = 32


class Objective(Protocol):
    """B independent likelihoods."""

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Deviance [B], gradient of the log-likelihood [B, P] and information [B, P, P]."""

    def select(self, members: Tensor) -> Self:
        """The same objective for some members of the batch."""


class Solution(NamedTuple):
    """Where each member's deviance is lowest."""

    coefficients: Tensor  # [B, P]
    deviance: Tensor  # [B]; NaN where the fit did not converge


class _State(NamedTuple):
    """Each member's coefficients, the Newton step from there, and the deviance that it should gain."""

    coefficients: Tensor
    deviance: Tensor
    step: Tensor
    gain: Tensor

    @classmethod
    def at(cls, coefficients: Tensor, objective: Objective) -> "_State":
        deviance, gradient, information = objective(coefficients)
        # The ridge only keeps coefficients that the data do not identify where they are.
        information.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-13)
        step = torch.linalg.solve_ex(information, gradient).result
        return cls(coefficients, deviance, step, (gradient * step).sum(1).abs())

    def solution(self) -> Solution:
        # A last, tiny step squares the error for free. Towards infinity, steps never become tiny.
        tiny = self.step.abs().amax(1, keepdim=True) < TINY_STEP
        return Solution(
            torch.where(tiny, self.coefficients + self.step, self.coefficients),
            torch.where(self.gain < TOLERANCE, self.deviance - self.gain, torch.nan),
        )


def newton_step(objective: Objective, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The deviance at the coefficients, the full step from there, and the gain that it promises."""
    return _State.at(coefficients, objective)[1:]


def minimise(objective: Objective, start: Tensor) -> Solution:
    """The lowest deviance of each member, or its limit where the data are separated."""
    state, last_gain, n_steps = _State.at(start, objective), math.inf, 0
    # Most batches need no damping, and full steps take a third of the operations.
    while n_steps < MAX_ITERATIONS:
        trial, n_steps = _State.at(state.coefficients + state.step, objective), n_steps + 1
        rise, gain = download(torch.stack([trial.deviance - state.deviance, trial.gain]))
        if not ((rise <= TOLERANCE).all() and np.isfinite(gain).all()):
            break
        state, gain = trial, gain.max()
        if gain < NEARLY_THERE and np.abs(download(state.step)).max() < TINY_STEP:
            return Solution(state.coefficients + state.step, state.deviance - state.gain)
        if gain < TOLERANCE or (gain > last_gain / 4 and (gain < 1 or n_steps > 4)):
            break
        last_gain = gain
    return _iterate(objective, state, torch.ones_like(state.deviance), MAX_ITERATIONS - n_steps)


def _iterate(objective: Objective, state: _State, length: Tensor, iterations: int) -> Solution:
    """Damped steps: each member has a step length of its own, and leaves the batch once it has converged."""
    for left in range(iterations, 0, -1):
        active = state.gain >= TOLERANCE
        n_active = int(active.sum())
        if n_active == 0:
            break
        if 2 * n_active <= len(active) and len(active) > WORTH_SHRINKING:
            members = active.nonzero()[:, 0]
            rest = _State(*(field.index_select(0, members) for field in state))
            solved = _iterate(objective.select(members), rest, length.index_select(0, members), left)
            return Solution(
                *(all_.index_copy(0, members, part) for all_, part in zip(state.solution(), solved, strict=True))
            )
        trial = _State.at(torch.addcmul(state.coefficients, length[:, None], state.step), objective)
        better = active & (trial.deviance <= state.deviance * (1 + 1e-13) + 1e-11) & (trial.gain < torch.inf)
        length = _next_length(length, better, state, trial)
        rows = better[:, None]
        state = _State(
            torch.where(rows, trial.coefficients, state.coefficients),
            torch.where(better, trial.deviance, state.deviance),
            torch.where(rows, trial.step, state.step),
            torch.where(better, trial.gain, state.gain),
        )
    return state.solution()


def _next_length(length: Tensor, better: Tensor, state: _State, trial: _State) -> Tensor:
    # A coefficient on its way to infinity gains 1/e as much at each step as at the last. One leap then
    # does the work of twenty steps, and like any step it is taken back if it does not lower the deviance.
    diverging = ((trial.gain / state.gain - 0.35).abs() < 0.06) & (trial.gain < 0.5)
    # A step that failed is quartered, or cut further if it overshot by orders of magnitude.
    # After a deep cut the length recovers gradually, or the next full step would overshoot as far.
    shrink = ((state.deviance + 1000) / trial.deviance).nan_to_num(0.0).clamp(1e-6, 0.25)
    return torch.where(better, torch.where(diverging, LEAP, (2 * length.sqrt()).clamp(max=1)), length * shrink)
