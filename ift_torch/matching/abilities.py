"""Abilities under a calibrated generalised partial-credit model (Muraki 1992). For 0/1 items that is the 2PL.

An item's categories are ranked from 0, and log P(k) / P(k - 1) = discrimination (ability - difficulty_k). So the
likelihood depends on a person only through the items they saw, and the sum of their ranks times the discriminations.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ift_torch.matching.equating import PERSONS_PER_BLOCK
from ift_torch.matching.scores import Scorer, Scores

NODES = np.linspace(-6, 6, 97)
LEVELS_PER_SD = 40
SUM_STEP = (
    2.0**-9
)  # weighted sums are whole multiples of this, so that many persons share one posterior


class AbilityScorer(Scorer):
    """Posterior means, for a standard normal ability. An item that everyone answers alike has no parameters."""

    def __init__(
        self,
        responses: np.ndarray,
        categories: Sequence[tuple[int, ...]],
        discriminations: Sequence[float | None],
        difficulties: Sequence[tuple[float, ...] | None],
    ) -> None:
        super().__init__(responses, categories)
        self.slopes = np.array([each or 0.0 for each in discriminations])
        self.log_norms = np.zeros((len(self.slopes), len(NODES)))
        for item, (slope, steps) in enumerate(zip(self.slopes, difficulties, strict=True)):
            adjacent = slope * (NODES - np.array(steps or (0.0,))[:, None])
            self.log_norms[item] = np.logaddexp.reduce(adjacent.cumsum(axis=0), axis=0, initial=0)

    def scores(self, anchors: np.ndarray, *, anchors_only: bool = False) -> Scores:
        anchors, outside = anchors & self.is_scored, np.flatnonzero(~anchors & self.is_scored)
        others = outside[: 0 if anchors_only else None]
        seen, pattern = (
            self.patterns
            if self.has_gaps
            else (self.is_scored[None], np.zeros(self.ranks.shape[1], dtype=int))
        )
        sums, log_weights = (
            self._all_sums - self._sums(outside),
            -(NODES**2) / 2 - (seen & anchors) @ self.log_norms,
        )
        levels = np.tile(_levels(log_weights, pattern, sums), (1 + len(others), 1))
        for row, item in enumerate(others.tolist(), start=1):
            saw = np.flatnonzero(self.ranks[item] >= 0) if self.has_gaps else slice(None)
            levels[row, saw] = _levels(
                log_weights - self.log_norms[item], pattern[saw], (sums + self._sums([item]))[saw]
            )
        of_item = np.zeros(len(anchors), dtype=int)
        of_item[others] = np.arange(1, len(levels))
        lowest, highest = int(levels.min()), int(levels.max())
        values = np.arange(lowest, highest + 1) / LEVELS_PER_SD
        return Scores(
            levels - lowest, values, of_item, float(values[0]), unit=0.25, are_abilities=True
        )

    @cached_property
    def _all_sums(self) -> np.ndarray:
        return self._sums(np.flatnonzero(self.is_scored))

    def _sums(self, items: Iterable[int]) -> np.ndarray:
        sums = np.zeros(self.ranks.shape[1], dtype=np.int32)
        for item in items:
            sums += np.maximum(self.ranks[item], 0) * np.int32(round(self.slopes[item] / SUM_STEP))
        return sums


def _levels(log_weights: np.ndarray, pattern: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Each person's rounded posterior mean, from each pattern's `log_weights` [patterns, nodes] at a sum of 0."""
    lowest = int(sums.min(initial=0))
    width = int(sums.max(initial=0)) - lowest + 1
    keys = pattern * width + (sums - lowest)
    if len(log_weights) * width < len(keys):
        cases, case = np.arange(len(log_weights) * width), keys
    else:
        cases, case = np.unique(keys, return_inverse=True)
    means = np.empty(len(cases))
    for start in range(0, len(cases), PERSONS_PER_BLOCK):
        own_pattern, own_sum = np.divmod(cases[start : start + PERSONS_PER_BLOCK], width)
        log_posterior = log_weights[own_pattern] + np.outer((own_sum + lowest) * SUM_STEP, NODES)
        posterior = np.exp(
            np.maximum(log_posterior - log_posterior.max(axis=1, keepdims=True), -50)
        )
        means[start : start + PERSONS_PER_BLOCK] = posterior @ NODES / posterior.sum(axis=1)
    return np.rint(means * LEVELS_PER_SD).astype(np.int16).take(case)
