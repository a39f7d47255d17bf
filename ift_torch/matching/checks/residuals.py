"""What is left of the responses once the total and the covariates are allowed for.

If the items measure one trait, these residuals are all but unrelated. Items that share a second
trait have residuals that rise and fall together, and two copies of one item have the same ones.

The work is done on a flat list of the responses that were given, so that an adaptive test with a
large bank costs no more than a short form does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ift_torch.numerics import largest_eigenpair

SCORE_BANDS = 25
ADDITIVE_SWEEPS = 6
DUPLICATE_CORRELATION = 0.8

# An item that hardly anyone differs on correlates with another by accident.
FEWEST_WHO_DIFFER = 10
FEWEST_WHO_SAW_BOTH = 50

# Up to this many items, dense matrices are the quickest way to the correlations.
MOST_DENSE_ITEMS = 400
TOLERANCE = 1e-3


class Given(NamedTuple):
    """The responses that were given, with one entry for each, sorted by item."""

    items: np.ndarray
    persons: np.ndarray
    points: np.ndarray
    n_items: int
    n_persons: int


class Component(NamedTuple):
    """The first principal component of the residuals.

    Attributes:
        size: Its eigenvalue over the largest that noise would give, so about 1 for one trait.
        loadings: One for each item, of length 1 together. Their common sign means nothing.
    """

    size: float
    loadings: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """The residuals of some items, and how the covariates go with those items.

    Attributes:
        items: The rows of the responses that vary enough to be looked at.
        given: Their residuals, scaled so that each item's have a sum of squares of 1.
        signed_effects: For each covariate, how far each item leans to one end of it.
    """

    items: np.ndarray
    given: Given
    signed_effects: list[np.ndarray]
    products: np.ndarray  # [items, items]: the sums over persons of the residuals' products

    def first_component(self) -> Component:
        """The strongest pattern that the residuals share."""
        eigenvalue, loadings = largest_eigenpair(self.products, MOST_DENSE_ITEMS, TOLERANCE)
        items_per_person = len(self.given.points) / self.given.n_persons
        persons_per_item = len(self.given.points) / self.given.n_items
        if items_per_person < 2:
            return Component(0.0, loadings)
        # This is the edge of Marchenko and Pastur's law. Allowing for the total takes one
        # dimension from each person's residuals, and the others share its variance.
        noise = (1 + math.sqrt(items_per_person / persons_per_item)) ** 2
        noise *= items_per_person / (items_per_person - 1)
        return Component(eigenvalue / noise, loadings)

    def duplicates(self) -> list[tuple[int, int]]:
        """The pairs of rows whose residuals are nearly the same, among those who saw both."""
        # Products count only those who saw both items, so with booklets they fall short of the
        # correlation. They serve to pick a few pairs, whose correlation is then worked out. A
        # quarter of the limit finds duplicates that share at least a quarter of their persons.
        others = self.products - 2 * np.eye(len(self.items))
        nearest = others.argmax(axis=1)
        closeness = others.max(axis=1)
        pairs = {
            (min(item, other), max(item, other))
            for item, other in enumerate(nearest.tolist())
            if closeness[item] > DUPLICATE_CORRELATION / 4
        }
        return [
            (int(self.items[first]), int(self.items[second]))
            for first, second in sorted(pairs)
            if self._correlation(first, second) > DUPLICATE_CORRELATION
        ]

    def _correlation(self, first: int, second: int) -> float:
        both = np.full((2, self.given.n_persons), np.nan)
        for row, item in zip(both, (first, second), strict=True):
            entries = slice(*np.searchsorted(self.given.items, [item, item + 1]))
            row[self.given.persons[entries]] = self.given.points[entries]
        both = both[:, ~np.isnan(both).any(axis=0)]
        if both.shape[1] < FEWEST_WHO_SAW_BOTH or not both.std(axis=1).all():
            return 0.0
        return float(np.corrcoef(both)[0, 1])


def residuals_of(responses: np.ndarray, levels: Sequence[np.ndarray]) -> Residuals | None:
    """The residuals, or None if fewer than three items vary enough.

    Args:
        responses: [items, persons], in points, with -1 for a gap.
        levels: For each covariate, each person's level, numbered from 0.
    """
    given = _given(responses)
    items = np.flatnonzero(_n_who_differ(given) >= FEWEST_WHO_DIFFER)
    if len(items) < 3:
        return None
    if len(items) < len(responses):
        given = _given(responses[items])

    by_score = _Cells(given, _score_bands(given))
    by_covariate = [_Cells(given, level) for level in levels]
    left = by_score.centred(given.points)
    sds = np.sqrt(np.bincount(given.items, left**2) / np.bincount(given.items)) + 1e-9
    signed_effects = [_signed_effects(cells, left, sds) for cells in by_covariate]
    # A covariate may go with the score, so taking out one puts a little of the other back. One
    # more pass over the score leaves too little of that to matter.
    for cells in (*by_covariate, by_score):
        left = cells.centred(left)

    lengths = np.sqrt(np.bincount(given.items, left**2)) + 1e-6
    scaled = given._replace(points=left / lengths.take(given.items))
    return Residuals(items, scaled, signed_effects, _products(scaled))


class _Cells:
    """The responses sorted into cells, by their item and by a level of their person."""

    def __init__(self, given: Given, level_of_person: np.ndarray) -> None:
        self.shape = given.n_items, int(level_of_person.max()) + 1
        self.of_entry = given.items * self.shape[1] + level_of_person.take(given.persons)
        self.sizes = np.bincount(self.of_entry, minlength=math.prod(self.shape))

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_entry, values, len(self.sizes)) / np.maximum(self.sizes, 1)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.means(values).take(self.of_entry)


def _given(responses: np.ndarray) -> Given:
    entries = np.flatnonzero(responses >= 0)
    items = entries // responses.shape[1]
    persons = entries - items * responses.shape[1]
    return Given(items, persons, responses.take(entries).astype(float), *responses.shape)


def _n_who_differ(given: Given) -> np.ndarray:
    """For each item, the number of persons who did not give its commonest response."""
    n_values = int(given.points.max(initial=0)) + 1
    cells = given.items * n_values + given.points.astype(np.intp)
    counts = np.bincount(cells, minlength=given.n_items * n_values).reshape(given.n_items, -1)
    return counts.sum(axis=1) - counts.max(axis=1)


def _score_bands(given: Given) -> np.ndarray:
    """Each person's band of the total.

    It is the total of all items, whatever the matching score was. A purified score leaves out the
    very items in doubt. And two duplicates get such steep slopes that they make up an IRT ability.
    """
    totals = _mean_points(given).round(9)
    values, value_of_person, sizes = np.unique(totals, return_inverse=True, return_counts=True)
    if len(values) <= SCORE_BANDS:
        return value_of_person
    share_below = (sizes.cumsum() - sizes / 2) / given.n_persons
    return (SCORE_BANDS * share_below).astype(np.intp).take(value_of_person)


def _mean_points(given: Given) -> np.ndarray:
    """Each person's mean points, less what is due to the easiness of the items that they saw."""
    per_person = np.maximum(np.bincount(given.persons, minlength=given.n_persons), 1)
    means = np.bincount(given.persons, given.points, given.n_persons) / per_person
    if len(given.points) == given.n_items * given.n_persons:
        return means
    # Points are taken as a person's part plus an item's, and the two are fitted in turn.
    per_item = np.bincount(given.items)
    for _ in range(ADDITIVE_SWEEPS):
        easiness = np.bincount(given.items, given.points - means.take(given.persons)) / per_item
        due_to_persons = given.points - easiness.take(given.items)
        means = np.bincount(given.persons, due_to_persons, given.n_persons) / per_person
    return means


def _signed_effects(cells: _Cells, residuals: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Each item's gap between a covariate's levels at equal totals, up to a common factor.

    With more than two levels, all items are measured on the one contrast that shows the most DIF.
    """
    sizes = cells.sizes.reshape(cells.shape)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    gaps = cells.means(residuals).reshape(cells.shape) / sds[:, None] * np.sqrt(shares)
    contrast = largest_eigenpair(gaps.T @ gaps, MOST_DENSE_ITEMS, TOLERANCE)[1]
    return gaps @ contrast


def _products(given: Given) -> np.ndarray:
    shape = given.n_items, given.n_persons
    if given.n_items <= MOST_DENSE_ITEMS:
        table = np.zeros(shape, dtype=np.float32)
        table[given.items, given.persons] = given.points
        return (table @ table.T).astype(float)
    from scipy import sparse

    rows = sparse.csr_array((given.points, (given.items, given.persons)), shape=shape)
    return (rows @ rows.T).toarray()
