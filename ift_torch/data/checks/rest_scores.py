"""How each item relates to its rest score, a person's mean on the other items."""

import math

import numpy as np

# The checks look at an even selection of the persons, which keeps them quick on large samples.
ENOUGH_PERSONS = 20_000
ENOUGH_RESPONSES = 1_000_000
# Added under a root, so that an item or a rest score without variance gives 0 rather than NaN.
TINY = 1e-12


def enough_persons(points: np.ndarray) -> np.ndarray:
    """Every person of `points` [items, persons], or of very many every second, third and so on."""
    n_items, n_persons = points.shape
    n_wanted = max(ENOUGH_PERSONS, ENOUGH_RESPONSES // n_items)
    return points[:, :: math.ceil(n_persons / n_wanted)]


class RestScores:
    """The rest scores of all items, in which the items that run the other way are turned.

    A plain sum would not do, since it measures nothing where half of the items are reversed.

    Attributes:
        n_persons: [items], how many saw the item, but at least 1.
        directions: [items], -1 for an item that runs against most others, and else 1.
        scores: [items, persons], the mean of the other standardised items that the person saw.
        has_score: [items, persons], whether the person saw any other item.
        correlations: [items], of the item as it is given with its rest score.
    """

    def __init__(self, points: np.ndarray) -> None:
        """`points` is [items, persons], and negative where there is no response."""
        seen = points >= 0
        self.n_persons = np.maximum(seen.sum(axis=1), 1)
        standard = _standardised(points, seen, self.n_persons)
        self.directions = _directions(standard, self.n_persons)

        totals = self.directions @ standard
        n_others = seen.sum(axis=0, dtype=np.float32) - seen
        self.has_score = n_others > 0
        self.scores = (totals - self.directions[:, None] * standard) / np.maximum(n_others, 1)

        rest_squares = _row_products(self.scores * seen, self.scores)
        spread = np.sqrt(rest_squares * self.n_persons + TINY)
        self.correlations = _row_products(standard, self.scores) / spread

    def steps(self, item: int, responses: np.ndarray) -> np.ndarray:
        """How much the rest score rises from each category to the next, in standard errors.

        A reversed item is judged in its own direction, so that its steps rise too.

        Args:
            item: The item's position.
            responses: [persons], its points, and negative for those who are to be left out.
        """
        seen = (responses >= 0) & self.has_score[item]
        rest = self.directions[item] * self.scores[item, seen]
        is_used = np.bincount(responses[responses >= 0]) > 0
        sizes = np.bincount(responses[seen], minlength=len(is_used))[is_used]
        sums = np.bincount(responses[seen], rest, minlength=len(is_used))[is_used]
        if not len(sizes) or not sizes.all():
            # Nobody in some category has a rest score, so the order cannot be judged.
            return np.zeros(max(len(sizes) - 1, 0))
        means = sums / sizes
        std_errors = np.sqrt(rest.var() * (1 / sizes[1:] + 1 / sizes[:-1]) + TINY)
        return np.diff(means) / std_errors


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ip,ip->i", left, right)


def _standardised(points: np.ndarray, seen: np.ndarray, n_persons: np.ndarray) -> np.ndarray:
    """Each item with mean 0 and SD 1, so that easy and hard booklets compare. Gaps are 0."""
    means = (points * seen).sum(axis=1) / n_persons
    deviations = (points - means.astype(np.float32)[:, None]) * seen
    variances = _row_products(deviations, deviations) / n_persons
    deviations /= np.sqrt(np.maximum(variances, TINY, dtype=np.float32))[:, None]
    return deviations


def _directions(standard: np.ndarray, n_persons: np.ndarray) -> np.ndarray:
    """Each item's sign on the first principal component.

    The larger part of the items gets 1. In a tie, the part with the first item does.
    """
    n_items, n_all = standard.shape
    scaled = standard / np.sqrt(n_persons, dtype=np.float32)[:, None]
    correlations = (scaled @ scaled.T).astype(float)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    # Unrelated items have a largest eigenvalue near this edge of the Marchenko-Pastur law.
    largest_by_chance = (1 + math.sqrt(n_items / n_all)) ** 2
    if eigenvalues[-1] < 1.1 * largest_by_chance:
        return np.ones(n_items, dtype=np.float32)

    signs = np.where(eigenvectors[:, -1] < 0, -1, 1)
    # With booklets the component fades along their chain, and its signs with it. So each item then
    # takes the sign that agrees best with the items that it was seen with.
    np.fill_diagonal(correlations, 0)
    for _ in range(3):
        for item, row in enumerate(correlations):
            signs[item] = np.sign(row @ signs) or signs[item]

    of_varying_items = signs[standard.any(axis=1)]
    majority = np.sign(of_varying_items.sum()) or of_varying_items[0]
    return (signs * majority).astype(np.float32)
