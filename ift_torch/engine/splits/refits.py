"""Refits of items' models with any splits of their leaves: in full, or until a verdict is plain."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.likelihood import (
    IMPOSSIBLE,
    TableLikelihood,
    curves_of,
    likelihood_with_powers,
    powers_of,
    table_bytes,
)
from ift_torch.engine.fitting.newton import minimise, newton_step
from ift_torch.engine.splits.bracket import Bracket, drop_bounds, margin_around
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.workspace import download, select_rows

MOST_BRACKETS = 5  # one after each Newton step; what is unclear after those is fitted in full
DECIMALS = 8  # of a statistic; further ones would depend on the batch that it was fitted in
MOST_MOVE = 3.0  # of a step between two brackets; a longer one would probably overshoot


class Refitter:
    """Fits splits of a stack's leaves.

    B splits are given by their leaves' `rows` [B] in the stack, and by the counts `left` [B, C]
    that they send left. A split model has the item's G subgroups without those persons, and M more
    for them. Under `nudif` each split is two *models*: first with an intercept of its own, and then
    with a slope too. A batch then lists all the first ones, and then all the second ones.

    Attributes:
        layouts: [models, R, G + M, K, P + Q].
        start: [R, P + Q]: the coefficients without the split.
        possible: [R, G + M, K, S], or None if no leaf's item is separated.
    """

    def __init__(self, stack: LeafStack) -> None:
        self.stack = stack
        self.space = stack.space
        self.deviances = np.array([leaf.estimate.deviance for leaf in stack.leaves])
        layouts = _split_layouts(stack)
        self.n_models = len(layouts)
        self.bytes_each = self.n_models * table_bytes(layouts.shape[2:], stack.scores.shape[1])
        on_device = self.space.upload_together(
            stack.counts,
            layouts,
            np.hstack([stack.coefficients, np.zeros_like(stack.new_layout[:, 0])]),
            stack.whitener,
            _sides_with_free_categories(stack),
            np.array([stack.scores.min(), stack.scores.max()]),
            powers_of(stack.scores),
        )
        self.counts, self.layouts, self.start = on_device[:3]
        self.whitener, self.free_sides, self.score_ends, self.powers = on_device[3:]
        self.possible = None
        if stack.possible is not None:
            # Any larger model empties the separated cells as well.
            on_left = stack.possible[:, : stack.width]
            self.possible = self.space.upload(np.concatenate([stack.possible, on_left], axis=1))

    def fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        """[B, 1 + P + Q]: the statistic, or NaN if the fit failed, and then the coefficients."""
        fits = self.space.in_chunks(
            len(rows), self.bytes_each, lambda part: self._fit(rows[part], left[part])
        )
        return np.vstack([np.empty((0, 1 + self.start.shape[1])), *fits])

    def reach(
        self,
        rows: np.ndarray,
        left: Tensor,
        chosen: np.ndarray,
        cutoffs: np.ndarray,
        bracket: Bracket,
    ) -> np.ndarray:
        """[B]: 1 if a split's statistic reaches its cutoff, 0 if not, and NaN if its fit failed.

        The bracket holds around any coefficients, and narrows fast as they near the solution. So
        each split takes Newton steps only until its bracket is on one side of the cutoff.

        Args:
            rows: [B].
            left: [any number, C].
            chosen: [B]: the splits' positions in `left`.
            cutoffs: [B].
            bracket: The stack's, which gives the first step.
        """
        verdicts = np.zeros(len(rows))
        under = cutoffs - margin_around(cutoffs)
        over = cutoffs + margin_around(cutoffs)
        unclear = np.arange(len(rows))
        to_fit = []
        starts = None
        bytes_each = 4 * self.bytes_each  # This is overstated, to keep a CPU's chunks in its cache.
        for _ in range(MOST_BRACKETS):
            if not len(unclear):
                break
            work = partial(self._bracket_and_step, rows[unclear], left, chosen[unclear], bracket)
            chunks = self.space.in_chunks(len(unclear), bytes_each, partial(work, starts))
            bounds, ends = zip(*chunks, strict=True)
            lower, upper = np.hstack(bounds)
            reaches = lower > over[unclear]
            verdicts[unclear[reaches]] = 1
            is_unclear = ~reaches & ~(upper < under[unclear])
            # No further step can decide a statistic that lies within the margin, as a tie does.
            is_tied = (lower >= under[unclear]) & (upper <= over[unclear])
            to_fit.append(unclear[is_unclear & is_tied])
            going_on = np.flatnonzero(is_unclear & ~is_tied)
            unclear = unclear[going_on]
            if len(unclear):
                starts = torch.cat(ends, 1).index_select(1, self.space.upload(going_on))

        unclear = np.concatenate([*to_fit, unclear])
        if len(unclear):
            counts = left.index_select(0, self.space.upload(chosen[unclear]))
            statistics = self.fit(rows[unclear], counts)[:, 0]
            reaches = statistics >= cutoffs[unclear]
            verdicts[unclear] = np.where(np.isnan(statistics), np.nan, reaches)
        return verdicts

    def _fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        leaves = self.space.upload(np.tile(rows, self.n_models))
        counts, possible = self._split_tables(leaves, left)
        likelihood = self._likelihood(rows, leaves, counts, possible)
        coefficients, deviances = minimise(likelihood, self.start.index_select(0, leaves))
        deviances = deviances.reshape(self.n_models, -1)
        compared_with = deviances[0] if self.n_models == 2 else self.deviances[rows]
        statistics = np.maximum(compared_with - deviances[-1], 0)
        return np.column_stack([statistics, coefficients[-len(rows) :]]).round(DECIMALS)

    def _bracket_and_step(
        self,
        rows: np.ndarray,
        left: Tensor,
        chosen: np.ndarray,
        bracket: Bracket,
        starts: Tensor | None,
        part: slice,
    ) -> tuple[np.ndarray, Tensor]:
        """For a `part` of the splits: their bounds [2, B], and their coefficients a step later.

        Those, like the `starts`, are [models, B, P + Q]. Without `starts`, the bracket is taken
        after the first step from the fit without the split.
        """
        rows = rows[part]
        leaves, positions = self.space.upload_together(np.tile(rows, self.n_models), chosen[part])
        left = left.index_select(0, positions)
        if starts is None:
            start = self.start.index_select(0, leaves) + self._first_steps(rows, left, bracket)
        else:
            start = starts[:, part].flatten(0, 1)
        counts, possible = self._split_tables(leaves, left)
        is_used = self._categories_in_use(leaves, counts)
        possible = is_used if possible is None else possible & is_used
        likelihood = self._likelihood(rows, leaves, counts, possible)

        deviance, step, decrement = newton_step(likelihood, start)
        largest_move = self._largest_move(step, likelihood.layout, is_used)
        further = torch.stack(drop_bounds(decrement, largest_move, is_sound=largest_move < 1))
        drops = download(further - deviance).reshape(2, self.n_models, -1) + self.deviances[rows]
        bounds = drops[:, 0]
        if self.n_models == 2:
            # The difference is least if the first drop is at its most, and the other way round.
            with np.errstate(invalid="ignore"):
                bounds = drops[:, 1] - drops[::-1, 0]
        length = (MOST_MOVE / largest_move).clamp_(max=1).unsqueeze(1)
        return bounds, torch.addcmul(start, length, step).view(self.n_models, len(rows), -1)

    def _first_steps(self, rows: np.ndarray, left: Tensor, bracket: Bracket) -> Tensor:
        """[models B, P + Q]: the Newton steps from the fit without the split, or 0 if unsound."""
        # A leaf's matrices are much larger than a split's counts, so its splits share one copy.
        leaves, splits, slots = self.space.upload_together(*_blocks(rows))
        bracket = select_rows(bracket, leaves)
        in_blocks = left.index_select(0, splits).view(len(leaves), -1, left.shape[1])
        sums = bracket.parts(bracket.contributions @ in_blocks.mT)
        whitener = self.whitener.index_select(0, leaves)

        n_new = sums.gradient.shape[1]
        steps = []
        for n_free in range(n_new + 1 - self.n_models, n_new + 1):
            of_new, of_old, is_sound = bracket.steps(sums.first(n_free))
            of_fixed = torch.zeros_like(sums.gradient[:, n_free:])
            step = torch.cat([-whitener @ of_old, of_new, of_fixed], 1)
            step = step.where(is_sound.unsqueeze(1), 0)
            steps.append(step.mT.flatten(0, 1).index_select(0, slots))
        return torch.cat(steps)

    def _split_tables(self, leaves: Tensor, left: Tensor) -> tuple[Tensor, Tensor | None]:
        """The counts of each model, and its possible cells: both [models B, G + M, K, S]."""
        others = self.counts.index_select(0, leaves)
        left = left.reshape(len(left), self.stack.width, *others.shape[2:])
        if self.n_models == 2:
            left = torch.cat([left, left])
        others.narrow(1, 0, self.stack.width).sub_(left)
        possible = None if self.possible is None else self.possible.index_select(0, leaves)
        return torch.cat([others, left], 1), possible

    def _likelihood(
        self, rows: np.ndarray, leaves: Tensor, counts: Tensor, possible: Tensor | None
    ) -> TableLikelihood:
        layouts = self.layouts.index_select(1, leaves[: len(rows)]).flatten(0, 1)
        powers = self.powers
        if powers.dim() == 3:
            is_one_leaf = (rows == rows[0]).all()
            powers = powers[rows[0]] if is_one_leaf else powers.index_select(0, leaves)
        return likelihood_with_powers(counts, powers, layouts, possible)

    def _categories_in_use(self, leaves: Tensor, counts: Tensor) -> Tensor:
        """[models B, G + M, K, 1]: false for a category that a side's best fit leaves empty.

        If nobody on a side is in a category whose odds are free there, those go to 0. Every step on
        that way is too long for the bracket, so the fit starts at the limit.
        """
        sides = self.free_sides.index_select(0, leaves)
        is_empty_on_side = (sides @ counts.sum(3) == 0).to(sides.dtype)
        return (sides.mT @ is_empty_on_side == 0).unsqueeze(3)

    def _largest_move(self, step: Tensor, layout: Tensor, is_used: Tensor) -> Tensor:
        """[models B]: the most that a step moves two categories apart, at any score."""
        n_categories = is_used.shape[2]
        curves = curves_of(step, layout, n_categories).unsqueeze(3)
        adjacent = torch.addcmul(curves[:, :, :-1], curves[:, :, -1:], self.score_ends)
        if n_categories == 2:
            return adjacent.abs_().mul_(is_used.all(2, keepdim=True)).amax((1, 2, 3))
        moves = torch.cat([torch.zeros_like(adjacent[:, :, :1]), adjacent.cumsum(2)], 2)
        out_of_the_way = IMPOSSIBLE * (~is_used).to(moves.dtype)
        return ((moves + out_of_the_way).amax(2) - (moves - out_of_the_way).amin(2)).amax((1, 2))


def _split_layouts(stack: LeafStack) -> np.ndarray:
    """[models, R, G + M, K, P + Q]. The left side keeps the leaf's coefficients, and adds some."""
    n_leaves, n_subgroups, n_categories, n_old = stack.layout.shape
    n_models = 2 if stack.frees == "both" else 1
    n_new = stack.new_layout.shape[2]
    layouts = np.zeros((n_models, n_leaves, n_subgroups + stack.width, n_categories, n_old + n_new))
    layouts[..., :n_old] = np.concatenate([stack.layout, stack.layout[:, : stack.width]], axis=1)
    layouts[:, :, n_subgroups:, :, n_old:] = stack.new_layout[:, None]
    if n_models == 2:
        layouts[0, ..., -1] = 0  # The first model has no new slope.
    return layouts


def _sides_with_free_categories(stack: LeafStack) -> np.ndarray:
    """[R, 2, G + M]: the subgroups on the right and on the left, if the odds are free on each side.

    That is so with free steps, and for two categories unless only the slope is split. The other
    leaves get no subgroups.
    """
    n_leaves, n_subgroups, n_categories, _ = stack.counts.shape
    frees = np.array([leaf.frees for leaf in stack.leaves])
    are_free = (frees == "steps") | ((frees != "slope") & (n_categories == 2))
    sides = np.zeros((n_leaves, 2, n_subgroups + stack.width))
    sides[:, 0, : stack.width] = sides[:, 1, n_subgroups:] = stack.is_member & are_free[:, None]
    return sides


def _blocks(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the splits into blocks of one length, each of which holds splits of just one leaf.

    Returns:
        Each block's leaf, the split in each slot of each block, and each split's slot. The slots
        that are left over hold split 0, and are fewer than the splits and the leaves together.
    """
    n_splits = np.bincount(rows)
    length = math.ceil(len(rows) / np.count_nonzero(n_splits))
    n_blocks = -(-n_splits // length)
    n_spare = length * n_blocks - n_splits
    by_leaf = np.argsort(rows, kind="stable")
    slots = np.empty_like(by_leaf)
    slots[by_leaf] = np.arange(len(rows)) + (n_spare.cumsum() - n_spare)[rows[by_leaf]]
    splits = np.zeros(length * n_blocks.sum(), dtype=np.int64)
    splits[slots] = np.arange(len(rows))
    return np.arange(len(n_splits)).repeat(n_blocks), splits, slots
