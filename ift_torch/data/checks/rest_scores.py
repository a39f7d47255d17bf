"""How each item relates to its rest score, a person's mean on the other items."""

import math
from typing import Any

import numpy as np

from ift_torch.numerics import largest_eigenpair

# The checks look at an even selection of the persons, which keeps them quick on large samples.
ENOUGH_PERSONS = 20_000
ENOUGH_RESPONSES = 1_000_000
# Added under a root, so that an item or a rest score without variance gives 0 rather than NaN.
TINY = 1e-12
LEAST_REST_VARIANCE = 1e-5
# In a bank this large, of which each person saw less than this share, only the given responses
# are worked on.
LARGE_BANK = 300
SPARSE_SHARE = 0.1

Matrix = Any  # [items, persons], a NumPy array or a sparse array of SciPy's


def enough_persons(points: np.ndarray) -> np.ndarray:
    """Every person of `points` [items, persons], or of very many every second, third and so on."""
    n_items, n_persons = points.shape
    n_wanted = max(ENOUGH_PERSONS, ENOUGH_RESPONSES // n_items)
    return points[:, :: math.ceil(n_persons / n_wanted)]


class RestScores:
    """The rest scores of all items, in which the items that run the other way are turned.

    A plain sum would not do, since it measures nothing where half of the items are reversed. An
    item's rest score is the mean of the other standardised items that the person saw.

    Attributes:
        n_persons: [items], how many saw the item, but at least 1.
        directions: [items], -1 for an item that runs against most others, and else 1.
        correlations: [items], of the item as it is given with its rest score.
    """

    def __init__(self, points: np.ndarray) -> None:
        """`points` is [items, persons], and negative where there is no response."""
        self.points = points
        seen, given = _seen_and_given(points)
        self.n_persons = np.maximum(seen.sum(axis=1), 1)
        # With each item at mean 0 and SD 1, easy and hard booklets compare. Gaps stay 0.
        self.means = (given.sum(axis=1) / self.n_persons).astype(np.float32)
        deviations = given - seen * self.means[:, None]
        variances = (deviations * deviations).sum(axis=1) / self.n_persons
        self.spreads = np.sqrt(np.maximum(variances, TINY), dtype=np.float32)
        standard = deviations * (1 / self.spreads[:, None])
        self.directions = _directions(standard, self.n_persons)

        self.totals = self.directions @ standard
        n_others = seen.sum(axis=0) - 1
        # What each other item counts for in a person's rest score.
        self.shares = np.where(n_others > 0, 1 / np.maximum(n_others, 1), 0).astype(np.float32)
        self.correlations = self._correlations(seen, standard)

    def _correlations(self, seen: Matrix, standard: Matrix) -> np.ndarray:
        """A rest score is share * (total - direction * standardised response).

        Multiplied out, its sums over the persons need no table of all rest scores.
        """
        squares = standard * standard
        shared_totals = self.shares * self.totals
        products = standard @ shared_totals - self.directions * (squares @ self.shares)
        rest_squares = (
            seen @ shared_totals**2
            - 2 * self.directions * (standard @ (self.shares * shared_totals))
            + squares @ self.shares**2
        )
        # Where the other items are constant, only rounding errors are left of both sums.
        rest_squares = np.maximum(rest_squares, LEAST_REST_VARIANCE * self.n_persons)
        return products / np.sqrt(rest_squares * self.n_persons)

    def steps(self, item: int, responses: np.ndarray) -> np.ndarray:
        """How much the rest score rises from each category to the next, in standard errors.

        A reversed item is judged in its own direction, so that its steps rise too.

        Args:
            item: The item's position.
            responses: [persons], its points, and negative for those who are to be left out.
        """
        seen = (responses >= 0) & (self.shares > 0)
        standard = (self.points[item, seen] - self.means[item]) / self.spreads[item]
        rest = self.shares[seen] * (self.directions[item] * self.totals[seen] - standard)
        is_used = np.bincount(responses[responses >= 0]) > 0
        sizes = np.bincount(responses[seen], minlength=len(is_used))[is_used]
        sums = np.bincount(responses[seen], rest, minlength=len(is_used))[is_used]
        if not len(sizes) or not sizes.all():
            # Nobody in some category has a rest score, so the order cannot be judged.
            return np.zeros(max(len(sizes) - 1, 0))
        means = sums / sizes
        std_errors = np.sqrt(rest.var() * (1 / sizes[1:] + 1 / sizes[:-1]) + TINY)
        return np.diff(means) / std_errors


def _seen_and_given(points: np.ndarray) -> tuple[Matrix, Matrix]:
    """In float32: 1 for each response, and its points. Both are 0 for a gap."""
    is_seen = points >= 0
    if len(points) < LARGE_BANK or np.count_nonzero(is_seen) > SPARSE_SHARE * points.size:
        return is_seen.astype(np.float32), np.maximum(points, 0).astype(np.float32)
    from scipy.sparse import csr_array

    places = np.nonzero(is_seen)
    given = points[places].astype(np.float32)
    seen = csr_array((np.ones_like(given), places), points.shape)
    return seen, csr_array((given, places), points.shape)


def _directions(standard: Matrix, n_persons: np.ndarray) -> np.ndarray:
    """Each item's sign on the first principal component.

    The larger part of the items gets 1. In a tie, the part with the first item does.
    """
    n_items, n_all = standard.shape
    products = standard @ standard.T
    if not isinstance(products, np.ndarray):
        products = products.toarray()
    roots = np.sqrt(n_persons, dtype=float)
    correlations = products / np.outer(roots, roots)
    varies = correlations.diagonal() > 0
    eigenvalue, component = largest_eigenpair(correlations, LARGE_BANK - 1, tolerance=1e-6)
    # Unrelated items have a largest eigenvalue near this edge of the Marchenko-Pastur law.
    largest_by_chance = (1 + math.sqrt(n_items / n_all)) ** 2
    if eigenvalue < 1.1 * largest_by_chance:
        return np.ones(n_items, dtype=np.float32)

    # In an adaptive test the component may cover only a stretch of the bank, and its signs are
    # noise elsewhere. So the items as they were given compete with it.
    np.fill_diagonal(correlations, 0)
    starts = (np.ones(n_items), np.where(component < 0, -1.0, 1.0))
    candidates = [_in_agreement(start, correlations) for start in starts]
    signs = max(candidates, key=lambda signs: signs @ correlations @ signs)

    of_varying_items = signs[varies]
    majority = np.sign(of_varying_items.sum()) or of_varying_items[0]
    return (signs * majority).astype(np.float32)


def _in_agreement(signs: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Give each item in turn the sign that agrees best with the items that it was seen with.

    With booklets the component fades along their chain, and this carries its signs on.
    """
    signs = signs.copy()
    for _ in range(3):
        for item, row in enumerate(correlations):
            signs[item] = np.sign(row @ signs) or signs[item]
    return signs
