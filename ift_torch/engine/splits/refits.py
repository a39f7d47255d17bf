"""Refits of items' models with any splits of their leaves: in full, or until a verdict is plain."""

import math
from functools import partial
from itertools import count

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
    with a slope too.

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
        self.has_one_layout = bool((layouts == layouts[:, :1]).all())
        self.bytes_each = table_bytes(layouts.shape[2:], stack.scores.shape[1])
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
        if not len(rows):
            return np.zeros(0)
        under = cutoffs - margin_around(cutoffs)
        over = cutoffs + margin_around(cutoffs)
        drops, starts = self._first_steps(rows, left, chosen, bracket)
        for n_taken in count():
            lower, upper = _bounds_on_statistics(drops)
            is_unclear = ~(lower > over) & ~(upper < under)
            # No further step can decide a statistic that lies within the margin, as a tie does.
            going_on = is_unclear & ~((lower >= under) & (upper <= over))
            if n_taken == MOST_BRACKETS * self.n_models or not going_on.any():
                break
            # Of two models, only the one whose drop is less well known takes a step.
            widest = self.n_models - 1 - (drops[1] - drops[0])[::-1].argmax(axis=0)
            for model in np.unique(widest[going_on]).tolist():
                splits = np.flatnonzero(going_on & (widest == model))
                least, most = self._steps(model, splits, rows, left, chosen, starts[model])
                drops[0, model, splits] = np.fmax(drops[0, model, splits], least)
                drops[1, model, splits] = np.fmin(drops[1, model, splits], most)

        verdicts = (lower > over).astype(float)
        if is_unclear.any():
            counts = left.index_select(0, self.space.upload(chosen[is_unclear]))
            statistics = self.fit(rows[is_unclear], counts)[:, 0]
            reaches = statistics >= cutoffs[is_unclear]
            verdicts[is_unclear] = np.where(np.isnan(statistics), np.nan, reaches)
        return verdicts

    def _fit(self, rows: np.ndarray, left: Tensor) -> np.ndarray:
        leaves = self.space.upload(rows)
        counts, possible = self._split_tables(leaves, left)
        start = self.start.index_select(0, leaves)
        deviances = [self.deviances[rows]]
        for model in range(self.n_models):
            likelihood = self._likelihood(model, rows, leaves, counts, possible)
            coefficients, deviance = minimise(likelihood, start)
            deviances.append(deviance)
        statistics = np.maximum(deviances[-2] - deviances[-1], 0)
        return np.column_stack([statistics, coefficients]).round(DECIMALS)

    def _first_steps(
        self, rows: np.ndarray, left: Tensor, chosen: np.ndarray, bracket: Bracket
    ) -> tuple[np.ndarray, Tensor]:
        """The Newton steps from the fit without the split.

        Returns:
            The bounds on each model's drop in deviance [2, models, B], and its coefficients after
            the step [models, B, P + Q].
        """
        work = partial(self._first_steps_of_part, rows, left, chosen, bracket)
        drops, starts = zip(*self.space.in_chunks(len(rows), self.bytes_each, work), strict=True)
        lower, upper = np.concatenate(drops, axis=2)
        return np.array([np.fmax(lower, 0), np.fmin(upper, np.inf)]), torch.cat(starts, 1)

    def _first_steps_of_part(
        self, rows: np.ndarray, left: Tensor, chosen: np.ndarray, bracket: Bracket, part: slice
    ) -> tuple[np.ndarray, Tensor]:
        # A leaf's matrices are much larger than a split's counts, so its splits share one copy.
        of_blocks, splits, slots = _blocks(rows[part])
        leaves, positions, places = self.space.upload_together(
            of_blocks, chosen[part][splits], slots
        )
        bracket = select_rows(bracket, leaves)
        in_blocks = left.index_select(0, positions).view(len(leaves), -1, left.shape[1])
        sums = bracket.parts(bracket.contributions @ in_blocks.mT)
        whitener = self.whitener.index_select(0, leaves)
        start = self.start.index_select(0, leaves).unsqueeze(2)

        n_new = sums.gradient.shape[1]
        by_model = []
        for n_free in range(n_new + 1 - self.n_models, n_new + 1):
            step = bracket.newton_step(sums, n_free)
            moves = torch.cat([-whitener @ step.of_old, step.of_new], 1)
            moved = start + moves.where(step.is_sound.unsqueeze(1), 0)
            by_model.append(torch.cat([torch.stack(step.bounds, 1), moved], 1).mT)
        by_split = torch.stack(by_model).flatten(1, 2).index_select(1, places)
        drops, starts = by_split.tensor_split([2], 2)
        return download(drops).transpose(2, 0, 1), starts

    def _steps(
        self,
        model: int,
        splits: np.ndarray,
        rows: np.ndarray,
        left: Tensor,
        chosen: np.ndarray,
        starts: Tensor,
    ) -> np.ndarray:
        """[2, splits]: the bracket around a model's `starts`, which then move on by one step."""

        def of_part(part: slice) -> np.ndarray:
            some = splits[part]
            places, leaves, positions = self.space.upload([some, rows[some], chosen[some]]).unbind()
            start = starts.index_select(0, places)
            counts, possible = self._split_tables(leaves, left.index_select(0, positions))
            is_used = self._categories_in_use(leaves, counts)
            possible = is_used if possible is None else possible & is_used
            likelihood = self._likelihood(model, rows[some], leaves, counts, possible)

            deviance, step, decrement = newton_step(likelihood, start)
            largest_move = self._largest_move(step, likelihood.layout, is_used)
            further = torch.stack(drop_bounds(decrement, largest_move, is_sound=largest_move < 1))
            drops = download(further - deviance) + self.deviances[rows[some]]
            length = (MOST_MOVE / largest_move).clamp_(max=1).unsqueeze(1)
            starts[places] = torch.addcmul(start, length, step)
            return drops

        # The size is overstated, to keep a CPU's chunks in its cache.
        return np.hstack(list(self.space.in_chunks(len(splits), 4 * self.bytes_each, of_part)))

    def _split_tables(self, leaves: Tensor, left: Tensor) -> tuple[Tensor, Tensor | None]:
        """The counts of each split model, and its possible cells: both [B, G + M, K, S]."""
        others = self.counts.index_select(0, leaves)
        left = left.reshape(len(left), self.stack.width, *others.shape[2:])
        others.narrow(1, 0, self.stack.width).sub_(left)
        possible = None if self.possible is None else self.possible.index_select(0, leaves)
        return torch.cat([others, left], 1), possible

    def _likelihood(
        self, model: int, rows: np.ndarray, leaves: Tensor, counts: Tensor, possible: Tensor | None
    ) -> TableLikelihood:
        """What all the splits share is given once, which is much quicker."""
        layouts = self.layouts[model]
        is_one_leaf = (rows == rows[0]).all()
        if is_one_leaf or self.has_one_layout:
            layouts = layouts[rows[0]]
        else:
            layouts = layouts.index_select(0, leaves)
        powers = self.powers
        if powers.dim() == 3:
            powers = powers[rows[0]] if is_one_leaf else powers.index_select(0, leaves)
        return likelihood_with_powers(counts, powers, layouts, possible)

    def _categories_in_use(self, leaves: Tensor, counts: Tensor) -> Tensor:
        """[B, G + M, K, 1]: false for a category that a side's best fit leaves empty.

        If nobody on a side is in a category whose odds are free there, those go to 0. Every step on
        that way is too long for the bracket, so the fit starts at the limit.
        """
        sides = self.free_sides.index_select(0, leaves)
        is_empty_on_side = (sides @ counts.sum(3) == 0).to(sides.dtype)
        return (sides.mT @ is_empty_on_side == 0).unsqueeze(3)

    def _largest_move(self, step: Tensor, layout: Tensor, is_used: Tensor) -> Tensor:
        """[B]: the most that a step moves two categories apart, at any score."""
        n_categories = is_used.shape[2]
        curves = curves_of(step, layout, n_categories).unsqueeze(3)
        adjacent = torch.addcmul(curves[:, :, :-1], curves[:, :, -1:], self.score_ends)
        if n_categories == 2:
            return adjacent.abs_().mul_(is_used.all(2, keepdim=True)).amax((1, 2, 3))
        moves = torch.cat([torch.zeros_like(adjacent[:, :, :1]), adjacent.cumsum(2)], 2)
        out_of_the_way = IMPOSSIBLE * (~is_used).to(moves.dtype)
        return ((moves + out_of_the_way).amax(2) - (moves - out_of_the_way).amin(2)).amax((1, 2))


def _bounds_on_statistics(drops: np.ndarray) -> np.ndarray:
    """[2, B], from those on each model's drop in deviance [2, models, B]."""
    if drops.shape[1] == 1:
        return drops[:, 0]
    # The difference is least if the first drop is at its most, and the other way round.
    return drops[:, 1] - drops[::-1, 0]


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
