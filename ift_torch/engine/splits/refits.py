"""Full refits of items' models with any splits of their leaves."""

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.likelihood import (
    TableLikelihood,
    curves_of,
    table_bytes,
    table_likelihood,
)
from ift_torch.engine.fitting.newton import minimise, newton_step
from ift_torch.engine.splits import bracket
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.workspace import download


class Refitter:
    """Fits the splits that send the counts `left` [B, C] of a stack's leaves `rows` [B] to the left."""

    def __init__(self, stack: LeafStack) -> None:
        self.stack, self.space, layouts = stack, stack.space, _split_layouts(stack)
        self.deviances = np.array([leaf.estimate.deviance for leaf in stack.leaves])
        parents = [
            stack.counts,
            np.hstack([stack.coefficients, np.zeros_like(stack.new_layout[:, 0])]),
        ]
        if stack.possible is not None:  # any larger model empties the separated cells as well
            parents.append(
                np.concatenate([stack.possible, stack.possible[:, : stack.width]], axis=1)
            )
        self.parents, self.layouts = (
            [self.space.upload(each) for each in parents],
            self.space.upload(layouts),
        )
        self.bytes_each = len(layouts) * table_bytes(layouts.shape[2:], stack.scores.shape[1])

    def fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        """[B, 1 + P + Q]: the statistic, which is NaN if the fit failed, then the old and the new coefficients."""
        fits = self.space.in_chunks(
            len(rows), self.bytes_each, lambda part: self._fit(rows[part], left[part])
        )
        return np.vstack([np.empty((0, 1 + self.layouts.shape[4])), *fits])

    def reach(
        self, rows: np.ndarray, left: Tensor, cutoffs: np.ndarray, first: bracket.Bracket
    ) -> np.ndarray:
        """[B]: 1 if the statistic reaches its cutoff, 0 if not, and NaN if the fit failed."""
        parts = self.space.in_chunks(
            len(rows), self.bytes_each, lambda part: self._bounds(rows[part], left[part], first)
        )
        (lower, upper), margins = np.hstack(list(parts)), bracket.MARGIN * (1 + cutoffs)
        verdicts = (lower > cutoffs + margins).astype(float)
        unclear = np.flatnonzero((verdicts == 0) & ~(upper < cutoffs - margins))
        if len(unclear):
            statistics = self.fit(rows[unclear], left.index_select(0, self.space.upload(unclear)))[
                :, 0
            ]
            verdicts[unclear] = np.where(
                np.isnan(statistics), np.nan, statistics >= cutoffs[unclear]
            )
        return verdicts

    def _fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        likelihood, start, null = self._models(rows, left)
        coefficients, deviance = minimise(likelihood, start)
        if self.stack.frees == "both":
            coefficients, (null, deviance) = coefficients[len(rows) :], np.split(deviance, 2)
        return np.column_stack([np.maximum(null - deviance, 0), coefficients])

    def _bounds(self, rows: np.ndarray, left: Tensor, first: bracket.Bracket) -> np.ndarray:
        """[2, B]. After the `first` bracket's Newton step, the next is so short that its bracket decides nearly all."""
        likelihood, start, null = self._models(rows, left)
        deviance, step, gain = newton_step(likelihood, start + self._first_steps(rows, left, first))
        curves = curves_of(step, likelihood.layout, self.stack.counts.shape[2]).unsqueeze(3)
        ends = self.space.upload([self.stack.scores.min(), self.stack.scores.max()])
        swing = torch.addcmul(curves[:, :, :-1], curves[:, :, -1:], ends).abs_().sum(2).amax((1, 2))
        drops = (
            download(torch.stack(bracket.drop_bounds(gain, swing, is_sound=swing < 1)) - deviance)
            + null
        )
        with np.errstate(invalid="ignore"):
            return (
                drops[:, len(rows) :] - drops[::-1, : len(rows)]
                if self.stack.frees == "both"
                else drops
            )

    def _first_steps(self, rows: np.ndarray, left: Tensor, first: bracket.Bracket) -> Tensor:
        """[B or 2 B, P + Q], as `_models` lays them out."""
        first, whitener = (
            first.select(self.space.upload(rows)),
            self.space.upload(self.stack.whitener[rows]),
        )
        (gradient, own, with_old), steps = first.parts(first.terms @ left.unsqueeze(2)), []
        for n_free in (1, 2) if self.stack.frees == "both" else (own.shape[1],):
            new, old, is_sound = first.steps(
                gradient[:, :n_free], own[:, :n_free, :n_free], with_old[:, :n_free]
            )
            step = torch.cat([-whitener @ old, new, 0 * gradient[:, n_free:]], 1)[:, :, 0]
            steps.append(step.where(is_sound, 0))
        return torch.cat(steps)

    def _models(self, rows: np.ndarray, left: Tensor) -> tuple[TableLikelihood, Tensor, np.ndarray]:
        """The likelihoods, the coefficients to start from, and the deviances without the splits.

        Under `nudif` each split comes twice: first with an intercept of its own, and then with a slope too.
        """
        stack, chosen = self.stack, self.space.upload(rows)
        layouts = self.layouts.index_select(1, chosen).flatten(0, 1)
        if stack.frees == "both":
            rows, chosen, left = np.tile(rows, 2), chosen.repeat(2), left.repeat(2, 1)
        parents, start, *possible = (each.index_select(0, chosen) for each in self.parents)
        left = left.reshape(len(rows), stack.width, *parents.shape[2:])
        parents.narrow(1, 0, stack.width).sub_(left)
        counts = torch.cat([parents, left], 1)
        return (
            table_likelihood(self.space, counts, stack.scores[rows], layouts, *possible),
            start,
            self.deviances[rows],
        )


def _split_layouts(stack: LeafStack) -> np.ndarray:
    """[fits, R, G + M, K, P + Q]. The left side keeps the leaf's coefficients, and adds the new ones."""
    n_leaves, n_subgroups, n_categories, n_old = stack.layout.shape
    n_fits, n_new = 1 + (stack.frees == "both"), stack.new_layout.shape[2]
    layouts = np.zeros((n_fits, n_leaves, n_subgroups + stack.width, n_categories, n_old + n_new))
    layouts[..., :n_old] = np.concatenate([stack.layout, stack.layout[:, : stack.width]], axis=1)
    layouts[:, :, n_subgroups:, :, n_old:] = stack.new_layout[:, None]
    layouts[:-1, ..., -1] = 0
    return layouts
