"""Damped Newton steps on a batch of independent likelihoods."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import download

MAX_ITERATIONS = 200
TOLERANCE = 1e-9  # on the deviance that a full step is still expected to gain
NEARLY_THERE, TINY_STEP = 1e-7, 1e-3  # a step that short gains what it promises, to within 0.1%
LEAP = 20.0


class Objective(Protocol):
    """B independent likelihoods."""

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Deviance [B], gradient of the log-likelihood [B, P] and information [B, P, P]."""


class Solution(NamedTuple):
    """Where each member's deviance is lowest, on the host."""

    coefficients: np.ndarray  # [B, P]
    deviance: np.ndarray  # [B]; NaN where the fit did not converge


class _State(NamedTuple):
    """Each member's coefficients and its Newton step from there. The host steers by three numbers per member."""

    coefficients: Tensor
    step: Tensor
    deviance: np.ndarray
    gain: np.ndarray
    is_tiny: np.ndarray  # the step; towards infinity it never is

    @classmethod
    def at(cls, coefficients: Tensor, objective: Objective) -> "_State":
        deviance, step, gain = newton_step(objective, coefficients)
        numbers = download(
            torch.stack([deviance, gain, torch.linalg.vector_norm(step, torch.inf, 1)])
        )
        return cls(coefficients, step, numbers[0], numbers[1], numbers[2] < TINY_STEP)

    @property
    def has_converged(self) -> np.ndarray:
        return self.gain < np.where(self.is_tiny, NEARLY_THERE, TOLERANCE)


def newton_step(objective: Objective, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The deviance at the coefficients, the full step from there, and the gain that it promises."""
    deviance, gradient, information = objective(coefficients)
    # The ridge only keeps coefficients that the data do not identify where they are.
    information.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-13)
    step = torch.linalg.solve_ex(information, gradient).result
    return deviance, step, (gradient * step).sum(1).abs()


@np.errstate(all="ignore")
def minimise(objective: Objective, start: Tensor) -> Solution:
    """The lowest deviance of each member, or its limit where the data are separated."""
    state, length = _State.at(start, objective), np.ones(len(start))
    for _ in range(MAX_ITERATIONS):
        if (state.has_converged | ~np.isfinite(state.gain)).all():
            break
        lengths = torch.from_numpy(length[:, None]).to(start.device)
        trial = _State.at(torch.addcmul(state.coefficients, lengths, state.step), objective)
        better = (trial.deviance <= state.deviance * (1 + 1e-13) + 1e-11) & np.isfinite(trial.gain)
        length = _next_length(length, better, state, trial)
        state = trial if better.all() else _where(better, trial, state)
    # A last, tiny step squares the error for free.
    coefficients, step = download(torch.stack([state.coefficients, state.step]))
    coefficients = np.where(state.is_tiny[:, None], coefficients + step, coefficients)
    return Solution(
        coefficients, np.where(state.has_converged, state.deviance - state.gain, np.nan)
    )


def _where(better: np.ndarray, trial: _State, state: _State) -> _State:
    rows = torch.from_numpy(better[:, None]).to(state.step.device)
    deviance, gain, is_tiny = np.where(better, trial[2:], state[2:])
    coefficients, step = (
        trial.coefficients.where(rows, state.coefficients),
        trial.step.where(rows, state.step),
    )
    return _State(coefficients, step, deviance, gain, is_tiny > 0)


def _next_length(
    length: np.ndarray, better: np.ndarray, state: _State, trial: _State
) -> np.ndarray:
    # A coefficient on its way to infinity gains 1/e as much at each step as at the last. One leap then
    # does the work of twenty steps, and like any step it is taken back if it does not lower the deviance.
    diverging = (
        (np.abs(trial.gain / state.gain - 0.35) < 0.06) & (trial.gain < 0.5) & ~trial.has_converged
    )
    # A step that failed is quartered, or cut further if it overshot by orders of magnitude.
    # After a deep cut the length recovers gradually, or the next full step would overshoot as far.
    shrink = np.fmin(np.fmax((state.deviance + 1000) / trial.deviance, 1e-6), 0.25)
    return np.where(
        better, np.where(diverging, LEAP, np.minimum(2 * np.sqrt(length), 1)), length * shrink
    )
