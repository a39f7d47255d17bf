"""The points that a person would be expected to get on the items that they did not see.

Their sum on the items seen gives an ability, under the model of `difficulties.py`. The expected
points on the unseen items are then those on the whole test, less those on the items seen. The whole
test's curve is worked out once, so the time per person does not grow with the size of the bank.

A response's *rank* is its category, counted from 0. It differs from its points where an item skips
some, as one that is scored 0 or 2 does.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.matching.patterns import Entries
from ift_torch.numerics import softmax

ABILITY_LIMIT = 40.0
MOST_ITERATIONS = 100
TOLERANCE = 1e-6

# The whole test's curve is tabulated on a grid, and read off by a polynomial through the six
# nearest points. That is right to about ten digits, and scores are rounded to three.
POINTS_PER_LOGIT = 64
NEIGHBOURS = (-2, -1, 0, 1, 2, 3)
# Even a zero or perfect score has its ability within this distance of the items' difficulties.
GRID_MARGIN = 12


class ItemScale(NamedTuple):
    """One calibrated item."""

    points: tuple[int, ...]  # of each category
    difficulties: tuple[float, ...]  # of each step up


class _Stack(NamedTuple):
    """Items, or responses to items, that have the same number K of categories."""

    cumulative_difficulties: np.ndarray  # [K, ...]: the sum over the steps up to each category
    points: np.ndarray  # [K, ...]


class Bank:
    """Calibrated items. An item that nobody saw has no steps, and is never asked about."""

    def __init__(self, scales: Sequence[ItemScale]) -> None:
        self.n_steps = np.array([len(scale.difficulties) for scale in scales])
        self.total_difficulty = np.array([sum(scale.difficulties) for scale in scales])
        self._stacks: dict[int, _Stack] = {}  # by the number of steps
        self._place_in_stack = np.zeros(len(scales), dtype=np.intp)
        for n_steps in np.unique(self.n_steps).tolist():
            items = np.flatnonzero(self.n_steps == n_steps)
            self._place_in_stack[items] = np.arange(len(items))
            stacked = [scales[item] for item in items.tolist()]
            steps = np.array([(0.0, *scale.difficulties) for scale in stacked])
            points = np.array([scale.points[: n_steps + 1] for scale in stacked])
            self._stacks[n_steps] = _Stack(steps.cumsum(axis=1).T, points.T)

        all_steps = [0.0, *(step for scale in scales for step in scale.difficulties)]
        lowest = int(min(all_steps) - GRID_MARGIN) * POINTS_PER_LOGIT
        highest = int(max(all_steps) + GRID_MARGIN) * POINTS_PER_LOGIT
        self._grid = np.arange(lowest, highest + 1) / POINTS_PER_LOGIT

    def abilities(self, seen: Entries, rank_sums: np.ndarray) -> np.ndarray:
        """Warm's (1989) estimates, which are finite for zero and perfect scores too.

        `seen` pairs the number of each case with the items that its sum of ranks is taken over.
        """
        n_cases = len(rank_sums)
        highest_sums = np.bincount(seen.rows, self.n_steps[seen.items], n_cases)
        total_difficulty = np.bincount(seen.rows, self.total_difficulty[seen.items], n_cases)
        abilities = np.log((rank_sums + 0.5) / (highest_sums - rank_sums + 0.5))
        abilities += total_difficulty / np.maximum(highest_sums, 1)

        responses = list(self._by_stack(seen))
        low = np.full(n_cases, -ABILITY_LIMIT)
        high = np.full(n_cases, ABILITY_LIMIT)
        is_moving = highest_sums > 0
        for _ in range(MOST_ITERATIONS):
            if not is_moving.any():
                break
            change = _towards_warm_estimate(abilities, responses, rank_sums)
            # The estimate lies between `low` and `high`. A step that leaves them bisects instead.
            low = np.where(change > 0, abilities, low)
            high = np.where(change < 0, abilities, high)
            moved = abilities + change
            moved = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
            has_moved = np.abs(moved - abilities) > TOLERANCE
            abilities = np.where(is_moving, moved, abilities)
            is_moving &= has_moved
        return abilities

    def expected_on_item(self, item: int, abilities: np.ndarray) -> np.ndarray:
        stack = self._stacks[self.n_steps[item]]
        place = self._place_in_stack[item, None]
        return _expected_points(abilities, _Stack(*(part[:, place] for part in stack)))

    def expected_on_seen(self, seen: Entries, abilities: np.ndarray) -> np.ndarray:
        """For each of the `abilities`, the expected points on its items in `seen`."""
        expected = np.zeros(len(abilities))
        for rows, stack in self._by_stack(seen):
            expected += np.bincount(rows, _expected_points(abilities[rows], stack), len(abilities))
        return expected

    def score_curve(self, is_in_test: np.ndarray) -> "ScoreCurve":
        """The expected points on some of the items together."""
        return ScoreCurve(self._grid[0], is_in_test @ self._item_curves)

    @cached_property
    def _item_curves(self) -> np.ndarray:
        """[items, grid]."""
        curves = np.empty((len(self.n_steps), len(self._grid)))
        for item, curve in enumerate(curves):
            curve[:] = self.expected_on_item(item, self._grid)
        return curves

    def _by_stack(self, seen: Entries) -> Iterator[tuple[np.ndarray, _Stack]]:
        """The entries' rows and their items' parameters, for each number of categories in turn."""
        for n_steps, stack in self._stacks.items():
            rows, items = seen.where(self.n_steps[seen.items] == n_steps)
            places = self._place_in_stack[items]
            yield rows, _Stack(*(part.take(places, axis=1) for part in stack))


class ScoreCurve:
    """A test's expected points at any ability, from their values on a grid."""

    def __init__(self, grid_start: float, on_grid: np.ndarray) -> None:
        self._grid_start = grid_start
        self._on_grid = on_grid

    def __call__(self, abilities: np.ndarray) -> np.ndarray:
        positions = (abilities - self._grid_start) * POINTS_PER_LOGIT
        positions = positions.clip(-NEIGHBOURS[0], len(self._on_grid) - 1 - NEIGHBOURS[-1])
        below = positions.astype(np.intp)
        fraction = positions - below
        # This is Lagrange's form of the polynomial through the neighbours.
        expected = np.zeros(len(abilities))
        for neighbour in NEIGHBOURS:
            term = self._on_grid.take(below + neighbour)
            for other in NEIGHBOURS:
                if other != neighbour:
                    term *= (fraction - other) / (neighbour - other)
            expected += term
        return expected


def _towards_warm_estimate(
    abilities: np.ndarray, responses: Sequence[tuple[np.ndarray, _Stack]], rank_sums: np.ndarray
) -> np.ndarray:
    """A Newton step on the likelihood times the root of the information, of at most 2 logits."""
    totals = np.zeros((4, len(abilities)))
    for rows, stack in responses:
        cumulants = _cumulants(abilities[rows], stack.cumulative_difficulties)
        totals += [np.bincount(rows, cumulant, len(abilities)) for cumulant in cumulants]
    mean, variance, third, fourth = totals
    information = np.maximum(variance, 1e-100)
    # The third and fourth cumulants are the information's first two derivatives in ability.
    skew = third / information
    bend = fourth / information
    gradient = rank_sums - mean + skew / 2
    # Far from the items the true curvature can vanish, so half the information is its floor.
    curvature = np.maximum(information - (bend - skew**2) / 2, information / 2)
    return np.clip(gradient / curvature, -2, 2)


def _cumulants(
    abilities: np.ndarray, cumulative_difficulties: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The first four cumulants of each response's rank, from its mean and its variance on."""
    if len(cumulative_difficulties) == 2:
        p = 1 / (1 + np.exp(cumulative_difficulties[1] - abilities))
        variance = p - p * p
        return p, variance, variance * (1 - 2 * p), variance * (1 - 6 * variance)
    p = probabilities(abilities, cumulative_difficulties)
    mean = np.arange(len(p)) @ p
    deviations = np.arange(len(p))[:, None] - mean
    squares = p * deviations * deviations
    cubes = squares * deviations
    variance = squares.sum(axis=0)
    fourth = (cubes * deviations).sum(axis=0) - 3 * variance * variance
    return mean, variance, cubes.sum(axis=0), fourth


def _expected_points(abilities: np.ndarray, stack: _Stack) -> np.ndarray:
    if len(stack.points) == 2:
        wrong, right = stack.points
        return wrong + (right - wrong) / (1 + np.exp(stack.cumulative_difficulties[1] - abilities))
    return (probabilities(abilities, stack.cumulative_difficulties) * stack.points).sum(axis=0)


def probabilities(abilities: np.ndarray, cumulative_difficulties: np.ndarray) -> np.ndarray:
    """[K, responses]."""
    ranks = np.arange(len(cumulative_difficulties))
    log_odds = np.outer(ranks, abilities) - cumulative_difficulties
    return softmax(log_odds, axis=0)
