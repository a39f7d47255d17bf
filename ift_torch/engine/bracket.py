"""Bounds on a split's statistic from sums over its left side, without fitting it.

Take one Newton step from the parent's fit. With U the gradient times the step, and d the most that the
step moves any log-odds, the drop in deviance LR obeys

    2 U ((1 + d) log(1 + d) - d) / d^2  <=  LR  <=  2 U (d + (1 - d) log(1 - d)) / d^2,

the right half only for d < 1. Overstating d loosens both, so it is taken at the ends of each group's range
of scores. Under `nudif` the statistic is a difference of two such drops.
"""

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.candidates import POWERS, Leaf, Parents
from ift_torch.engine.workspace import Workspace

SMALLEST_REACH = 1e-3  # nearer to 0 the formulas cancel away their digits
N_SUMS = 6


class Bracket:
    def __init__(
        self, space: Workspace, parent: Parents, whitener: np.ndarray, leaf: Leaf, cells: np.ndarray
    ) -> None:
        """`whitener` W has W W' as the coefficients' covariance. `cells` picks among the leaf's [M, S, 2]."""
        self.powers = POWERS[leaf.component]
        groups, scores = list(leaf.groups), parent.scores[0]
        lines = parent.layout @ whitener
        rows = lines[:, :1] + lines[:, 1:] * scores[:, None]
        sums = parent.cell_sums()[0, groups]
        crosses = [sums[..., 2 + power, None] * rows[groups, :, None] for power in self.powers]
        terms = np.concatenate([np.ones_like(sums[..., :1]), sums, *crosses], axis=-1)
        self.terms = space.upload(terms.reshape(-1, terms.shape[-1])[cells])
        """[cells, F]: what a person adds to a side's size, its five sums, and its ties to the old coefficients."""

        occupied = parent.live[0] & (parent.counts[0].sum(axis=2) > 0)
        ends = [
            (group, level)
            for group, levels in enumerate(map(np.flatnonzero, occupied))
            for level in levels[[0, -1] if len(levels) else []]
        ]
        inside = [end for end in ends if end[0] in groups]
        group, level = np.array(ends + inside, dtype=int).reshape(-1, 2).T
        is_left = np.arange(len(group)) >= len(ends)
        self._ends = space.upload(rows[group, level])
        self._offsets = [space.upload((is_left * scores[level] ** power)[:, None]) for power in self.powers]

    def __call__(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds [n], from the left sides' sums of `terms` [F, n]."""
        residual, weight = left[1:3], left[3:N_SUMS]
        crosses = left[N_SUMS:].chunk(len(self.powers))
        moves = [torch.addmm(o, self._ends, c, alpha=-1) for o, c in zip(self._offsets, crosses, strict=True)]
        power = self.powers[0]
        variance = weight[2 * power] - crosses[0].square().sum(0)
        step = residual[power] / variance
        gain, sound = residual[power] * step, _is_clear_of_rounding(variance, weight[2 * power])
        lower, upper = _bounds(gain, moves[0].abs().amax(0) * step.abs(), sound)
        if len(self.powers) == 1:
            return lower, upper
        covariance = weight[1] - (crosses[0] * crosses[1]).sum(0)
        overlap = covariance / variance
        slope_variance = weight[2] - crosses[1].square().sum(0) - overlap * covariance
        slope_residual = residual[1] - overlap * residual[0]
        slope_step = slope_residual / slope_variance
        reach = (moves[0] * (step - overlap * slope_step)).addcmul_(moves[1], slope_step).abs_().amax(0)
        sound = sound & _is_clear_of_rounding(slope_variance, weight[2])
        both_lower, both_upper = _bounds(gain + slope_residual * slope_step, reach, sound)
        return both_lower - upper, both_upper - lower


def _is_clear_of_rounding(variance: Tensor, weight: Tensor) -> Tensor:
    return variance > 1e-7 * weight + 1e-9


def _bounds(gain: Tensor, reach: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    d = reach.clamp(min=SMALLEST_REACH)
    scale = 2 * gain / (d * d)
    above, below = 1 + d, 1 - d
    lower = (above.log().mul_(above) - d) * scale
    upper = (below.clamp(min=1e-300).log_().mul_(below) + d) * scale
    return torch.where(sound, lower, 0.0), torch.where(sound & (d < 1), upper, torch.inf)
