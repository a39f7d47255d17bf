"""The difficulties of Masters' (1982) partial-credit model, which for 0/1 items is Rasch's.

An item's categories are ranked from 0, and log P(k) / P(k - 1) = ability - difficulty_k. A *step*
leads from one category to the next.

Take two steps i and j of different items, and the persons who stand just above one of them and just
below the other. The share of them who took step i rather than j is logistic(b_j - b_i), whatever
their ability. The fit rests on such pairs alone, so booklets may go to groups of unequal ability.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError
from ift_torch.matching.linking import check_linked
from ift_torch.numerics import blocks

RIDGE = 1e-3  # keeps the difficulty of an item that all or none solve finite
MOST_ITERATIONS = 200
TOLERANCE = 1e-8
# With more steps than this, sparse matrices and an iterative solver repay their set-up.
MANY_STEPS = 400
SPARSE_SHARE = 0.1  # of the items; where fewer were seen, lists of the responses are quicker


class _Pairs(NamedTuple):
    """The pairs of steps that somebody compared, each listed once."""

    first: np.ndarray
    second: np.ndarray
    totals: np.ndarray  # the persons who took just one of the two
    first_wins: np.ndarray  # those of them who took the first


def fit_difficulties(
    ranks: np.ndarray, n_steps: Sequence[int], names: Sequence[object]
) -> list[np.ndarray]:
    """Each item's step difficulties, from each person's category [items, persons], or -1."""
    item_of_step = np.repeat(np.arange(len(ranks)), n_steps)
    pairs = _pairs(_wins(ranks, np.array(n_steps)), item_of_step)
    is_linked = np.zeros((len(ranks), len(ranks)), dtype=bool)
    is_linked[item_of_step[pairs.first], item_of_step[pairs.second]] = True
    check_linked(is_linked, ranks, names)

    difficulties = np.zeros(len(item_of_step))
    for _ in range(MOST_ITERATIONS):
        change = _newton_step(pairs, difficulties)
        largest = np.abs(change).max(initial=0)
        # No difficulty moves by more than 1, so that the first steps cannot overshoot.
        difficulties += change / max(1.0, largest)
        if largest < TOLERANCE:
            return np.split(difficulties, np.cumsum(n_steps)[:-1])
    cause = "The model that equates the booklets did not converge. "
    raise InputError(Message(cause, "Give an outside score with ", Remedy("matching"), "."))


def _wins(ranks: np.ndarray, n_steps: np.ndarray) -> np.ndarray:
    """[steps, steps]: the persons who stand just above the first step and just below the second."""
    is_seen = ranks >= 0
    if n_steps.sum() > MANY_STEPS and np.count_nonzero(is_seen) < SPARSE_SHARE * ranks.size:
        return _wins_from_lists(ranks, n_steps, np.flatnonzero(is_seen))
    item_of_step = np.repeat(np.arange(len(ranks)), n_steps)
    rank_below = np.concatenate([np.arange(n) for n in n_steps])[:, None]
    wins = np.zeros((len(item_of_step), len(item_of_step)))
    for block in blocks(ranks.shape[1]):
        by_step = ranks[:, block][item_of_step]
        just_above = (by_step == rank_below + 1) * _pair_weights(is_seen[:, block].sum(axis=0))
        wins += just_above @ (by_step == rank_below).T.astype(float)
    return wins


def _wins_from_lists(ranks: np.ndarray, n_steps: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The same for a large bank, from the flat positions of the responses that were `given`."""
    from scipy import sparse

    items, persons = np.divmod(given, ranks.shape[1])
    rank = ranks[items, persons]
    next_step = (n_steps.cumsum() - n_steps)[items] + rank
    weights = _pair_weights(np.bincount(persons))[persons]
    shape = (n_steps.sum(), ranks.shape[1])

    took_one = rank > 0
    places = (next_step[took_one] - 1, persons[took_one])
    just_above = sparse.csr_array((weights[took_one], places), shape)
    has_one_left = rank < n_steps[items]
    places = (next_step[has_one_left], persons[has_one_left])
    just_below = sparse.csr_array((np.ones(has_one_left.sum()), places), shape)
    return (just_above @ just_below.T).toarray()


def _pair_weights(n_seen: np.ndarray) -> np.ndarray:
    """A response enters a pair with every other item seen. This weight counts it once in all."""
    return 1 / np.maximum(n_seen - 1, 1)


def _pairs(wins: np.ndarray, item_of_step: np.ndarray) -> _Pairs:
    totals = wins + wins.T
    # Two steps of one item are no pair. Nobody can take the higher without the lower, so counting
    # them would push the item's steps apart.
    is_of_later_item = item_of_step[:, None] < item_of_step
    first, second = np.nonzero((totals > 0) & is_of_later_item)
    return _Pairs(first, second, totals[first, second], wins[first, second])


def _newton_step(pairs: _Pairs, difficulties: np.ndarray) -> np.ndarray:
    n_steps = len(difficulties)
    log_odds = difficulties[pairs.second] - difficulties[pairs.first]
    share = 0.5 + 0.5 * np.tanh(0.5 * log_odds)  # the logistic function, which cannot overflow so
    # A step that wins less often than the model expects must become harder, and its partner easier.
    shortfall = pairs.totals * share - pairs.first_wins
    gradient = np.bincount(pairs.first, shortfall, n_steps) - RIDGE * difficulties
    gradient -= np.bincount(pairs.second, shortfall, n_steps)

    links = pairs.totals * share * (1 - share)
    diagonal = np.bincount(pairs.first, links, n_steps) + RIDGE
    diagonal += np.bincount(pairs.second, links, n_steps)
    if n_steps > MANY_STEPS:
        return _solved_iteratively(pairs, links, diagonal, gradient)
    information = np.diag(diagonal)
    information[pairs.first, pairs.second] = -links
    information[pairs.second, pairs.first] = -links
    return np.linalg.solve(information, gradient)


def _solved_iteratively(
    pairs: _Pairs, links: np.ndarray, diagonal: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The same Newton step by conjugate gradients. Later steps make up for its small error."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, cg

    shape = (len(diagonal), len(diagonal))
    row_starts = np.searchsorted(pairs.first, np.arange(len(diagonal) + 1))
    upper = sparse.csr_array((links, pairs.second, row_starts), shape)
    lower = upper.T
    information = LinearOperator(shape, lambda x: diagonal * x - upper @ x - lower @ x, dtype=float)
    change, _ = cg(information, gradient, M=sparse.diags(1 / diagonal))
    # The data leave the mean difficulty open, and the ridge keeps it at 0. The solver would be slow
    # to see a drift in it.
    return change - change.mean()
