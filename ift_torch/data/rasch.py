"""The Rasch model, as far as equating booklets needs it."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ift_torch.errors import InputError, listing

PERSONS_PER_BLOCK = 8192
RIDGE = 1e-3  # keeps the difficulty of an item that all or none solve finite
ABILITY_LIMIT = 40.0


def logistic(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * log_odds)


def fit_difficulties(responses: np.ndarray, names: Sequence[object]) -> np.ndarray:
    """Pairwise conditional maximum likelihood.

    Of those who solve exactly one of the items i and j, the share that solves i is logistic(b_j - b_i),
    whatever their ability. So booklets may be dealt to groups of unequal ability.
    """
    wins = np.zeros((len(responses), len(responses)))
    for start in range(0, responses.shape[1], PERSONS_PER_BLOCK):
        block = responses[:, start : start + PERSONS_PER_BLOCK]
        # A response enters one pair with every other item seen; the weight counts it once in all.
        weights = 1 / np.maximum((block >= 0).sum(axis=0) - 1, 1)
        wins += ((block == 1) * weights) @ (block == 0).T.astype(float)
    pairs = wins + wins.T
    varied = (responses == 1).any(axis=1) & (responses == 0).any(axis=1)
    _check_linked(pairs[np.ix_(varied, varied)] > 0, list(compress(names, varied)))
    difficulties = np.zeros(len(responses))
    for _ in range(100):
        share = logistic(difficulties[None, :] - difficulties[:, None])
        gradient = (pairs * share - wins).sum(axis=1) - RIDGE * difficulties
        links = pairs * share * (1 - share)
        step = np.linalg.solve(np.diag(links.sum(axis=1) + RIDGE) - links, gradient)
        difficulties += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-8:
            return difficulties
    raise InputError("The booklets' Rasch model did not converge. Give an outside score as matching.")


def expected_on_unseen(seen: np.ndarray, sums: np.ndarray, difficulties: np.ndarray) -> np.ndarray:
    """For each row of `seen`, the expected score on the other items at the ability its sum implies."""
    expected = np.empty(len(sums))
    for start in range(0, len(sums), PERSONS_PER_BLOCK):
        rows = slice(start, start + PERSONS_PER_BLOCK)
        abilities = warm_abilities(seen[rows], sums[rows], difficulties)
        expected[rows] = (logistic(abilities[:, None] - difficulties) * ~seen[rows]).sum(axis=1)
    return expected


def warm_abilities(seen: np.ndarray, sums: np.ndarray, difficulties: np.ndarray) -> np.ndarray:
    """Warm's weighted likelihood estimate, which is finite for zero and perfect scores."""
    lengths = seen.sum(axis=1)
    abilities = np.log((sums + 0.5) / (lengths - sums + 0.5)) + seen @ difficulties / np.maximum(lengths, 1)
    low, high = np.full(len(sums), -ABILITY_LIMIT), np.full(len(sums), ABILITY_LIMIT)
    rows, odds_against = np.flatnonzero(lengths), np.exp(difficulties)
    for _ in range(100):
        now = abilities[rows]
        p = seen[rows] / (1 + np.exp(-now)[:, None] * odds_against)
        w = p - p * p
        information = np.maximum(w.sum(axis=1), 1e-100)
        skew = 1 - 2 * np.einsum("ij,ij->i", w, p) / information
        bend = 1 - 6 * np.einsum("ij,ij->i", w, w) / information
        excess = sums[rows] - p.sum(axis=1) + skew / 2
        low[rows], high[rows] = np.where(excess > 0, now, low[rows]), np.where(excess < 0, now, high[rows])
        moved = now + np.clip(excess / np.maximum(information - (bend - skew**2) / 2, information / 2), -2, 2)
        inside = (low[rows] <= moved) & (moved <= high[rows])
        abilities[rows] = np.where(inside, moved, (low[rows] + high[rows]) / 2)
        rows = rows[np.abs(abilities[rows] - now) > 1e-6]
        if not len(rows):
            break
    return abilities


def _check_linked(linked: np.ndarray, names: Sequence[object]) -> None:
    if not len(names):
        return
    reached = np.arange(len(names)) == linked.sum(axis=1).argmax()
    while (wider := reached | linked[reached].any(axis=0)).sum() > reached.sum():
        reached = wider
    if not reached.all():
        one, other = (listing(compress(names, part), 3) for part in (reached, ~reached))
        raise InputError(
            f"The booklets cannot be equated: no shared items link {one} to {other}. Give an outside score "
            "as matching (--matching COLUMN), or analyse each booklet by itself."
        )
