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
    def __init__(self, space: Workspace, parent: Parents, whitener: np.ndarray, leaf: Leaf, cells: np.ndarray) -> None:
        """`whitener` W has W W' as the coefficients' covariance. `cells` picks among the leaf's [M, S, 2]."""
        self.powers = POWERS[leaf.component]
        groups, scores = list(leaf.groups), parent.scores[0]
        rows = _whitened_rows(parent, whitener)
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


class SmallSideBound:
    """An upper bound for splits with few persons on one side, whose Newton step is too long for `Bracket`.

    By duality, LR <= 2 sum KL(m || p) for any means m that satisfy the split model's likelihood equations.
    On the small side, move every p the same share t of the way to 1, or to 0, so that its own equation
    holds. By convexity and the chi-squared bound that costs at most the lesser of t sum(-log(1 - v)) and
    t^2 sum(v / (1 - v)), where v is the whole way. Everyone else then makes up for it by a Newton step.
    """

    def __init__(self, space: Workspace, parent: Parents, whitener: np.ndarray, leaf: Leaf) -> None:
        (power,), groups = POWERS[leaf.component], list(leaf.groups)
        rows, live = _whitened_rows(parent, whitener), parent.live[0] & parent.counts[0].any(axis=2)
        self._longest_row = float(np.linalg.norm(rows[live], axis=1).max(initial=0))
        rows, log_odds, sums = rows[groups], parent.log_odds()[0, groups], parent.cell_sums()[0, groups]
        ways = []
        for towards in (-log_odds.clip(-500, 500), log_odds.clip(-500, 500)):
            way = np.exp(-np.logaddexp(0, -towards))
            costs = np.stack([way * parent.scores[0] ** power, np.logaddexp(0, towards), np.exp(towards)], -1)
            ways.append(np.concatenate([costs, way[..., None] * rows], -1) * live[groups, :, None])
        leverage = sums[..., 2] * np.square(rows).sum(axis=2, keepdims=True)
        per_level = np.concatenate(ways, -1)[:, :, None].repeat(2, axis=2)
        terms = np.concatenate([leverage[..., None], sums[..., power, None], per_level], -1)
        self._terms = space.upload(terms.reshape(-1, terms.shape[-1]))
        self._total = space.upload(parent.counts[0, groups].ravel())

    def __call__(self, left: Tensor) -> Tensor:
        """Upper bounds [n], from the left sides' counts [n, cells]."""
        is_smaller = 2 * left.sum(1, keepdim=True) <= self._total.sum()
        sums = torch.where(is_smaller, left, self._total - left) @ self._terms
        room, residual = 1 - sums[:, 0], sums[:, 1]
        up, down = sums[:, 2:].chunk(2, dim=1)
        way = torch.where(residual[:, None] > 0, up, down)
        share = residual.abs() / way[:, 0]
        imbalance = share * way[:, 3:].norm(dim=1)
        upper = 2 * (torch.minimum(share * way[:, 1], share * share * way[:, 2]) + imbalance * imbalance / room)
        return torch.where(self._longest_row * imbalance < room, upper, torch.inf)


def _whitened_rows(parent: Parents, whitener: np.ndarray) -> np.ndarray:
    """Each cell's row of the design [G, S, P], in coordinates in which the information is the identity."""
    lines = parent.layout @ whitener
    return lines[:, :1] + lines[:, 1:] * parent.scores[0, :, None]


def _is_clear_of_rounding(variance: Tensor, weight: Tensor) -> Tensor:
    return variance > 1e-7 * weight + 1e-9


def _bounds(gain: Tensor, reach: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    d = reach.clamp(min=SMALLEST_REACH)
    scale = 2 * gain / (d * d)
    above, below = 1 + d, 1 - d
    lower = (above.log().mul_(above) - d) * scale
    upper = (below.clamp(min=1e-300).log_().mul_(below) + d) * scale
    return torch.where(sound, lower, 0.0), torch.where(sound & (d < 1), upper, torch.inf)
