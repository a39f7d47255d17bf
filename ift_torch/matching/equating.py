"""Masters' (1982) partial-credit model, as far as equating booklets needs it. For 0/1 items it is Rasch's.

An item's categories are ranked from 0, and log P(k) / P(k - 1) = ability - difficulty_k.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.errors import InputError, listing

PERSONS_PER_BLOCK = 8192
RIDGE = 1e-3  # keeps the difficulty of an item that all or none solve finite
ABILITY_LIMIT = 40.0


class ItemScale(NamedTuple):
    points: tuple[int, ...]  # of each category
    difficulties: tuple[float, ...]  # of each step up


def logistic(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * log_odds)


def fit_difficulties(
    ranks: np.ndarray, n_steps: Sequence[int], names: Sequence[object]
) -> list[np.ndarray]:
    """Pairwise conditional maximum likelihood, from each person's category [items, persons], or -1.

    Of those who take exactly one of two items' steps i and j, and stand just below the other, the share that takes
    i is logistic(b_j - b_i), whatever their ability. So booklets may be dealt to groups of unequal ability.
    """
    owner = np.repeat(np.arange(len(ranks)), n_steps)
    below = np.concatenate([np.arange(n) for n in n_steps])[:, None]
    wins = np.zeros((len(owner), len(owner)))
    for start in range(0, ranks.shape[1], PERSONS_PER_BLOCK):
        block = ranks[:, start : start + PERSONS_PER_BLOCK]
        # A response enters one pair with every other item seen; the weight counts it once in all.
        weights = 1 / np.maximum((block >= 0).sum(axis=0) - 1, 1)
        wins += ((block[owner] == below + 1) * weights) @ (block[owner] == below).T.astype(float)
    pairs = wins + wins.T
    check_linked(pairs > 0, owner, ranks, names)
    difficulties = np.zeros(len(owner))
    for _ in range(200):
        share = logistic(difficulties[None, :] - difficulties[:, None])
        gradient = (pairs * share - wins).sum(axis=1) - RIDGE * difficulties
        links = pairs * share * (1 - share)
        step = np.linalg.solve(np.diag(links.sum(axis=1) + RIDGE) - links, gradient)
        difficulties += step / max(1.0, np.abs(step).max(initial=0))
        if np.abs(step).max(initial=0) < 1e-8:
            return np.split(difficulties, np.cumsum(n_steps)[:-1])
    raise InputError(
        "The model that equates the booklets did not converge. Give an outside score as matching."
    )


class Bank:
    """Calibrated items, stacked by their number of categories."""

    def __init__(self, scales: Sequence[ItemScale]) -> None:
        self.n_steps = np.array([len(scale.difficulties) for scale in scales], dtype=int)
        self.total_difficulty = np.array([sum(scale.difficulties) for scale in scales])
        self.stacks = []
        for n_steps in np.unique(self.n_steps):
            items = np.flatnonzero(self.n_steps == n_steps)
            own = [scales[item] for item in items.tolist()]
            difficulties = np.array([(0.0, *scale.difficulties) for scale in own]).cumsum(axis=1)
            self.stacks.append((items, difficulties.T, np.array([scale.points for scale in own]).T))

    def expected_on_unseen(self, seen: np.ndarray, rank_sums: np.ndarray) -> np.ndarray:
        """For each row of `seen`, the expected points on the other items at the ability that its sum implies."""
        expected = np.zeros(len(rank_sums))
        for start in range(0, len(rank_sums), PERSONS_PER_BLOCK):
            rows = slice(start, start + PERSONS_PER_BLOCK)
            abilities = self.abilities(seen[rows], rank_sums[rows])
            for items, difficulties, points in self.stacks:
                means = _expected_points(abilities[:, None], difficulties[:, None], points[:, None])
                expected[rows] += np.einsum("ij,ij->i", means, ~seen[rows, items])
        return expected

    def abilities(self, seen: np.ndarray, rank_sums: np.ndarray) -> np.ndarray:
        """Warm's (1989) weighted likelihood estimate, which is finite for zero and perfect scores."""
        tops = seen @ self.n_steps
        abilities = np.log((rank_sums + 0.5) / (tops - rank_sums + 0.5))
        abilities += seen @ self.total_difficulty / np.maximum(tops, 1)
        low, high = np.full(len(tops), -ABILITY_LIMIT), np.full(len(tops), ABILITY_LIMIT)
        responses = [
            (*np.nonzero(seen[:, items]), difficulties) for items, difficulties, _ in self.stacks
        ]
        responses = [(person, difficulties[:, item]) for person, item, difficulties in responses]
        is_moving = tops > 0
        for _ in range(100 if is_moving.any() else 0):
            totals = np.zeros((4, len(tops)))
            for person, difficulties in responses:
                totals += [
                    np.bincount(person, each, len(tops))
                    for each in _cumulants(abilities[person], difficulties)
                ]
            mean, variance, third, fourth = totals
            information = np.maximum(variance, 1e-100)
            skew, bend = third / information, fourth / information
            excess = rank_sums - mean + skew / 2
            low, high = np.where(excess > 0, abilities, low), np.where(excess < 0, abilities, high)
            moved = abilities + np.clip(
                excess / np.maximum(information - (bend - skew**2) / 2, information / 2), -2, 2
            )
            moved = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
            abilities, is_moving = (
                np.where(is_moving, moved, abilities),
                is_moving & (np.abs(moved - abilities) > 1e-6),
            )
            if not is_moving.any():
                break
        return abilities


def _cumulants(
    abilities: np.ndarray, cumulative_difficulties: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The first four, of the rank of one response each."""
    if len(cumulative_difficulties) == 2:
        p = 1 / (1 + np.exp(cumulative_difficulties[1] - abilities))
        variance = p - p * p
        return p, variance, variance * (1 - 2 * p), variance * (1 - 6 * variance)
    p = _probabilities(abilities, cumulative_difficulties)
    mean = np.arange(len(p)) @ p
    deviations = np.arange(len(p))[:, None] - mean
    squares = p * deviations * deviations
    variance, cubes = squares.sum(axis=0), squares * deviations
    return (
        mean,
        variance,
        cubes.sum(axis=0),
        (cubes * deviations).sum(axis=0) - 3 * variance * variance,
    )


def _expected_points(
    abilities: np.ndarray, cumulative_difficulties: np.ndarray, points: np.ndarray
) -> np.ndarray:
    if len(points) == 2:
        return points[0] + (points[1] - points[0]) / (
            1 + np.exp(-abilities) * np.exp(cumulative_difficulties[1])
        )
    return (_probabilities(abilities, cumulative_difficulties) * points).sum(axis=0)


def _probabilities(abilities: np.ndarray, cumulative_difficulties: np.ndarray) -> np.ndarray:
    """With the categories on the first axis."""
    log_odds = (
        np.multiply.outer(np.arange(len(cumulative_difficulties)), abilities)
        - cumulative_difficulties
    )
    odds = np.exp(log_odds - log_odds.max(axis=0))
    return odds / odds.sum(axis=0)


def check_linked(
    paired: np.ndarray, owner: np.ndarray, ranks: np.ndarray, names: Sequence[object]
) -> None:
    """`paired` tells which steps were compared by some person, and `owner` holds each step's item."""
    linked = np.zeros((len(ranks), len(ranks)), dtype=bool)
    one, other = np.nonzero(paired)
    linked[owner[one], owner[other]] = True
    varied = np.array([((row >= 0) & (row < row.max())).any() for row in ranks])
    linked, names = linked[np.ix_(varied, varied)], list(compress(names, varied))
    if not names:
        return
    reached = np.arange(len(names)) == linked.sum(axis=1).argmax()
    while (wider := reached | linked[reached].any(axis=0)).sum() > reached.sum():
        reached = wider
    if not reached.all():
        these, those = (listing(compress(names, part), 3) for part in (reached, ~reached))
        raise InputError(
            f"The booklets cannot be equated: no shared items link {these} to {those}. Analyse each booklet by "
            "itself, or give an outside score as matching (--matching COLUMN, with the default score model)."
        )
