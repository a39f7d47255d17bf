"""Sums that are equated for one item, so that equal sums give equal expected responses to it.

A person's own response is part of their sum, and a larger part the fewer items they saw. So at one
equated sum, those who saw few items solve an easy item more or less often than the others do.
Contrasts would take that for DIF, where one group saw fewer items.

Under the model of `difficulties.py`, the expected response given a person's items and their sum
does not depend on their ability. A person gets the sum at which somebody who saw every item has
that same expected response. Responses count by their ranks.

The chances of a sum follow exactly from its Fourier transform, which is the product of those of
its items. They are taken at an ability near the person's own, where they are not tiny.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.matching.equating import probabilities
from ift_torch.matching.sums import SumScorer

# Whoever saw more anchors keeps the usual equated sum, which is then nearly the same.
MOST_ANCHORS = 30
ABILITIES = np.linspace(-15, 15, 301)
MOST_WHOLE_SUMS = 257


class _Sums(NamedTuple):
    """Some sums of ranks over anchors, each at an ability of its own."""

    nodes: np.ndarray  # positions in `ABILITIES`
    transforms: np.ndarray  # [sums, frequencies]: that of a random sum less this one
    frequencies: np.ndarray


class ItemEquating:
    """The sums on some anchors, and on each other item together with those.

    Attributes:
        chances: For each item, [K, abilities].
        case_of_person: Positions in `of_cases`, or -1 for those who keep their sum.
    """

    def __init__(self, scorer: SumScorer, anchors: np.ndarray) -> None:
        self.scorer = scorer
        self.is_anchor = anchors & scorer.is_scored
        self.anchors = np.flatnonzero(self.is_anchor).tolist()
        self.chances = [_chances(steps or ()) for steps in scorer.difficulties]
        self.n_steps = np.array([len(chances) - 1 for chances in self.chances])
        self.expected_ranks = np.sum([self._expected_rank(item) for item in self.anchors], 0)
        self.expected_points = np.sum([self._expected_points(item) for item in self.anchors], 0)

        cases = scorer.cases_on(self.is_anchor)
        one_of_each = np.empty(len(cases.abilities), dtype=np.intp)
        one_of_each[cases.of_person] = np.arange(len(cases.of_person))
        patterns = scorer.patterns
        n_seen = patterns.sums(1.0 * self.is_anchor[:, None])[patterns.of_person[one_of_each], 0]
        is_short = (n_seen <= MOST_ANCHORS) & (n_seen < len(self.anchors))
        self.case_of_person = np.where(is_short, is_short.cumsum() - 1, -1).take(cases.of_person)
        nodes = np.searchsorted(ABILITIES[:-1], cases.abilities[is_short])
        self.of_cases = self._sums(one_of_each[is_short], nodes)
        self.whole_sums, self.of_whole_sums = self._with_every_anchor()

    def equated(self, item: int, saw: np.ndarray, usual_sums: np.ndarray) -> np.ndarray:
        """The sums of the persons who `saw` an item, in points, given their usual equated sums."""
        cases = self.case_of_person.take(saw)
        is_short = cases >= 0
        if not is_short.any():
            return usual_sums
        # An item that is no anchor adds its own rank, and so makes several sums of one case.
        n_added = 1 if self.is_anchor[item] else self.n_steps[item] + 1
        keys = cases[is_short] * n_added + self.scorer.ranks[item, saw[is_short]] % n_added
        occurs = np.bincount(keys) > 0
        expected = self._given_sums(
            item, self.of_cases, *np.divmod(np.flatnonzero(occurs), n_added)
        )

        sums = usual_sums.copy()
        of_keys = np.interp(expected, *self._scale(item, n_added - 1))
        sums[is_short] = of_keys.take((occurs.cumsum() - 1).take(keys))
        return sums

    def _scale(self, item: int, own_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """For somebody who saw every item, some expected ranks and the sums that give them."""
        positions = np.arange(len(self.whole_sums) + own_steps).clip(max=len(self.whole_sums) - 1)
        added = np.arange(len(positions)) - positions
        expected = self._given_sums(item, self.of_whole_sums, positions, added)
        ranks = self.expected_ranks
        points = self.expected_points
        if own_steps:
            ranks = ranks + self._expected_rank(item)
            points = points + self._expected_points(item)
        in_points = np.interp(self.whole_sums[positions] + added, ranks, points)
        return np.maximum.accumulate(expected), in_points

    def _given_sums(
        self, item: int, sums: _Sums, positions: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        """The item's expected rank, given some of the sums with the `added` ranks."""
        own_chances = self.chances[item].T[sums.nodes[positions]]
        waves = self._waves(item, sums.frequencies)
        if self.is_anchor[item]:
            of_others = sums.transforms[positions] / (own_chances @ waves)
        else:
            of_others = sums.transforms[positions] / waves[added]
        # Each frequency but 0 also stands for its negative.
        twice = np.where(sums.frequencies > 0, 2, 1)
        chances_of_rest = (of_others @ (waves * twice).T).real
        chances = own_chances * chances_of_rest.clip(min=1e-300)
        return chances @ self._ranks(item) / chances.sum(axis=1)

    def _sums(self, persons: np.ndarray, nodes: np.ndarray) -> _Sums:
        """Those of some persons, who saw few anchors."""
        frequencies = self._frequencies(MOST_ANCHORS)
        transforms = np.ones((len(persons), len(frequencies)), dtype=complex)
        for item in self.anchors:
            ranks = self.scorer.ranks[item].take(persons)
            saw = np.flatnonzero(ranks >= 0)
            waves = self._waves(item, frequencies)
            transforms[saw] *= (self.chances[item].T @ waves)[nodes[saw]] / waves[ranks[saw]]
        return _Sums(nodes, transforms, frequencies)

    def _with_every_anchor(self) -> tuple[np.ndarray, _Sums]:
        """The whole sums from 0 to the highest, or of very many an even choice."""
        highest = self.n_steps[self.anchors].sum()
        values = np.unique(np.linspace(0, highest, MOST_WHOLE_SUMS).round())
        nodes = np.searchsorted(self.expected_ranks[:-1], values.clip(0.5, highest - 0.5))
        frequencies = self._frequencies(len(self.anchors))
        by_node = np.ones((len(ABILITIES), len(frequencies)), dtype=complex)
        for item in self.anchors:
            by_node *= self.chances[item].T @ self._waves(item, frequencies)
        transforms = by_node[nodes] * np.exp(-1j * np.outer(values, frequencies))
        return values, _Sums(nodes, transforms, frequencies)

    def _frequencies(self, n_anchors: int) -> np.ndarray:
        """They confuse only sums that lie a period apart, which here is more than 8 SDs."""
        longest = np.sort(self.n_steps[self.anchors])[-n_anchors:]
        largest_sd = np.sqrt((longest**2).sum() / 4)
        highest = int(np.ceil(4 * largest_sd)) + self.n_steps.max()
        return 2 * np.pi * np.arange(highest + 1) / (2 * highest + 1)

    def _waves(self, item: int, frequencies: np.ndarray) -> np.ndarray:
        """[K, frequencies]: the transform of each rank."""
        return np.exp(1j * np.outer(self._ranks(item), frequencies))

    def _ranks(self, item: int) -> np.ndarray:
        return np.arange(len(self.chances[item]))

    def _expected_rank(self, item: int) -> np.ndarray:
        return self._ranks(item) @ self.chances[item]

    def _expected_points(self, item: int) -> np.ndarray:
        return self.scorer.bank.expected_on_item(item, ABILITIES)


def _chances(difficulties: tuple[float, ...]) -> np.ndarray:
    """[K, abilities]."""
    return probabilities(ABILITIES, np.cumsum([0, *difficulties])[:, None])
