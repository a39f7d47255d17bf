"""Abilities under Muraki's (1992) generalised partial-credit model, which for 0/1 items is the 2PL.

An item's categories are ranked from 0, and log P(k) / P(k - 1) = slope (ability - difficulty_k). So
a person's likelihood depends only on the items that they saw, and on their *weighted sum*: that of
their ranks times the slopes.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ift_torch.matching.scores import Scorer, Scores, rows_of_items
from ift_torch.numerics import blocks, distinct

NODES = np.linspace(-6, 6, 97)  # the abilities over which a posterior is summed
LEVELS_PER_SD = 40
# Weighted sums are whole multiples of this, so that many persons share one posterior.
SUM_STEP = 2.0**-9
# A node whose log-posterior is this far below the peak adds nothing, and is slow to exponentiate.
NEGLIGIBLE = -50
CASES_PER_RUN = 16


class AbilityScorer(Scorer):
    """Scores persons by their posterior mean ability, under a standard normal prior for all.

    An item that everyone answers alike has None for its parameters, and tells nothing.

    Attributes:
        log_norms: [items, nodes]: the log of the sum of an item's odds over its categories.
    """

    def __init__(
        self,
        responses: np.ndarray,
        categories: Sequence[tuple[int, ...]],
        discriminations: Sequence[float | None],
        difficulties: Sequence[tuple[float, ...] | None],
    ) -> None:
        super().__init__(responses, categories)
        self.slopes = np.array([slope or 0.0 for slope in discriminations])
        self.log_norms = np.zeros((len(self.slopes), len(NODES)))
        for item, (slope, steps) in enumerate(zip(self.slopes, difficulties, strict=True)):
            adjacent_log_odds = slope * (NODES - np.array(steps or (0.0,))[:, None])
            log_odds = adjacent_log_odds.cumsum(axis=0)
            self.log_norms[item] = np.logaddexp.reduce(log_odds, axis=0, initial=0)

    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        anchors = anchors & self.is_scored
        left_out = np.flatnonzero(~anchors & self.is_scored)
        studied = [] if anchors_only else left_out.tolist()
        sums = self._all_sums - self._weighted_sums(left_out)
        log_weights, pattern = self._log_weights(anchors)

        # Whoever did not see a studied item keeps the ability that the anchors give.
        levels = np.tile(_levels(log_weights, pattern, sums), (1 + len(studied), 1))
        for row, item in enumerate(studied, start=1):
            saw = np.flatnonzero(self.ranks[item] >= 0) if self.has_gaps else slice(None)
            with_item = (sums + self._weighted_sums([item]))[saw]
            levels[row, saw] = _levels(log_weights, pattern[saw], with_item, self.log_norms[item])

        lowest = int(levels.min())
        values = np.arange(lowest, int(levels.max()) + 1) / LEVELS_PER_SD
        of_item = rows_of_items(len(anchors), studied)
        return Scores(
            levels - lowest, values, of_item, origin=float(values[0]), unit=0.25, are_abilities=True
        )

    def _log_weights(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's log-posterior [patterns, nodes] at a sum of 0, and who has which."""
        log_prior = -(NODES**2) / 2
        if not self.has_gaps:
            one_pattern = np.zeros(self.ranks.shape[1], dtype=int)
            return log_prior - anchors[None] @ self.log_norms, one_pattern
        log_norms = self.patterns.sums(self.log_norms * anchors[:, None])
        return log_prior - log_norms, self.patterns.of_person

    @cached_property
    def _all_sums(self) -> np.ndarray:
        return self._weighted_sums(np.flatnonzero(self.is_scored))

    def _weighted_sums(self, items: Iterable[int]) -> np.ndarray:
        """Each person's, in multiples of `SUM_STEP`."""
        sums = np.zeros(self.ranks.shape[1], dtype=np.int32)
        for item in items:
            sums += np.maximum(self.ranks[item], 0) * np.int32(round(self.slopes[item] / SUM_STEP))
        return sums


def _levels(
    log_weights: np.ndarray,
    pattern: np.ndarray,
    sums: np.ndarray,
    studied_log_norms: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Each person's rounded posterior mean. It is worked out once for each pattern and sum."""
    lowest = int(sums.min(initial=0))
    width = int(sums.max(initial=0)) - lowest + 1
    keys = pattern * width + (sums - lowest)
    cases, case_of_person = distinct(keys)

    case_patterns, case_sums = np.divmod(cases, width)

    def levels_of(chosen: np.ndarray) -> np.ndarray:
        means = np.empty(len(chosen))
        for block in blocks(len(chosen)):
            log_posterior = log_weights[case_patterns[chosen[block]]] - studied_log_norms
            log_posterior += np.outer((case_sums[chosen[block]] + lowest) * SUM_STEP, NODES)
            log_posterior -= log_posterior.max(axis=1, keepdims=True)
            posterior = np.exp(np.maximum(log_posterior, NEGLIGIBLE))
            means[block] = posterior @ NODES / posterior.sum(axis=1)
        return np.rint(means * LEVELS_PER_SD).astype(np.int16)

    # Within a pattern the mean rises with the sum. So if a run of cases ends on the level that it
    # began on, all of them have that level.
    starts = np.arange(0, len(cases), CASES_PER_RUN)
    at_starts = levels_of(starts)
    is_flat = (np.diff(at_starts) == 0) & (np.diff(case_patterns[starts]) == 0)
    run_of_case = np.arange(len(cases)) // CASES_PER_RUN
    levels = at_starts[run_of_case]
    unknown = np.flatnonzero(~np.append(is_flat, False)[run_of_case])
    levels[unknown] = levels_of(unknown)
    return levels.take(case_of_person)
