"""Counting the draws that reach each test's statistic.

The sieve decides nearly all draws, on the device. The open ones wait, so that many can be fitted
together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.permutation.batch import Batch, OpenCuts, Sifted
from ift_torch.engine.permutation.question import Drawing, PermutationTest, passes
from ift_torch.engine.splits.bracket import margin_around
from ift_torch.engine.workspace import download

# The counts of the open cuts may take this share of the budget. Their refit takes far more.
SHARE_FOR_WAITING = 1 / 64
SHARE_TO_FIT = 1 / 4  # of a block's draws
MANY_CUTS = 3  # for each open draw; from here on, it pays to try the most promising one first


class _BlockReading(NamedTuple):
    """All that the host learns of a block.

    Attributes:
        n_reaching: [R]: the draws that surely reach the statistic.
        open_draws: The undecided draws, as positions in the flattened [R, D].
        floors: [R, 1]: a cut whose upper bound is no higher cannot reach the statistic.
    """

    sifted: Sifted
    n_reaching: np.ndarray
    open_draws: np.ndarray
    floors: Tensor


class Tally:
    """The counts so far, of R tests of one shape.

    Attributes:
        n_made: [R]: the draws that were made.
        n_reaching: [R]: those that are known to reach the statistic.
        n_undecided: [R]: those that wait for `refit`.
        converged: [R]: false once the fit of some draw has failed.
    """

    def __init__(
        self, drawing: Drawing, tests: Sequence[PermutationTest], *, best_cuts_only: bool = False
    ) -> None:
        """With `best_cuts_only`, only the most promising cut of the most promising draws is fitted.

        The counts are then too low, but they are cheap, and can show that a test fails.
        """
        self.drawing = drawing
        self.best_cuts_only = best_cuts_only
        self.batch = Batch(drawing, tests)
        self.levels = np.array([test.level for test in tests])
        self.cutoffs = np.array([test.cutoff for test in tests])
        self.n_made = np.zeros(len(tests), dtype=int)
        self.n_reaching = np.zeros(len(tests), dtype=int)
        self.n_undecided = np.zeros(len(tests), dtype=int)
        self.converged = np.ones(len(tests), dtype=bool)
        self._waiting: list[OpenCuts] = []

    def count(self, tests: np.ndarray, draw_numbers: range) -> None:
        """Add the draws at the `draw_numbers` to the counts of the `tests`."""
        for reading in self.batch.sift(tests, draw_numbers, self._read):
            self._add(reading)
            del reading  # Otherwise this block would stay in memory while the next is made.

    def refit(self) -> None:
        """Decide the undecided draws."""
        if not self._waiting:
            return
        cuts = _joined(self._waiting)
        self._waiting = []
        test_of_draw = cuts.tests[_first_of_each(cuts.draws)]
        reaches = np.zeros(len(test_of_draw), dtype=bool)
        for in_turn in _turns(cuts):
            # One cut that reaches the statistic is enough, so that draw's others need no fit.
            chosen = np.flatnonzero(in_turn & ~reaches[cuts.draws])
            tests = cuts.tests[chosen]
            verdicts = self.batch.refitter.reach(
                tests, cuts.left, chosen, self.cutoffs[tests], self.batch.bracket
            )
            self.converged[tests[np.isnan(verdicts)]] = False
            # A failed fit counts as reaching the statistic, so it can never help a split to pass.
            reaches[cuts.draws[chosen[verdicts != 0]]] = True
        self.n_reaching += np.bincount(test_of_draw[reaches], minlength=len(self.cutoffs))
        self.n_undecided[:] = 0

    def _read(self, sifted: Sifted) -> _BlockReading:
        cutoffs = self.cutoffs[sifted.tests, None]
        limits = [cutoffs - margin_around(cutoffs), cutoffs + margin_around(cutoffs)]
        under, over = self.drawing.space.upload(limits, np.float32).unbind()
        lower = sifted.bounds.lower.amax(1)
        reaches = (lower > over) & sifted.is_draw
        is_open = (sifted.bounds.upper.amax(1) > under) & sifted.is_draw & ~reaches
        if self.best_cuts_only:
            n_to_fit = math.ceil(SHARE_TO_FIT * len(sifted.draw_numbers))
            is_open &= lower >= lower.sort(1).values[:, -n_to_fit, None]
        # Every download waits for the device, so the counts and the open draws travel together.
        found = download(torch.cat([reaches.sum(1), is_open.view(-1).nonzero()[:, 0]]))
        n_tests = len(sifted.tests)
        return _BlockReading(sifted, found[:n_tests], found[n_tests:], under)

    def _add(self, reading: _BlockReading) -> None:
        tests = reading.sifted.tests
        draw_numbers = reading.sifted.draw_numbers
        observed = self.batch.draws.observed[tests]
        holds_observed = (draw_numbers.start <= observed) & (observed < draw_numbers.stop)
        n_made = (
            min(draw_numbers.stop, self.drawing.n_draws + 1) - draw_numbers.start - holds_observed
        )
        self.n_made[tests] += n_made
        self.n_reaching[tests] += reading.n_reaching
        self.drawing.on_draws(int(n_made.sum()))

        open_draws = reading.open_draws
        if self.drawing.verdicts_only:
            # A test that has failed already needs no exact count.
            lowest_p_values = (1 + self.n_reaching[tests]) / (1 + self.drawing.n_draws)
            could_pass = np.asarray(passes(lowest_p_values, self.levels[tests]))
            open_draws = open_draws[could_pass[open_draws // len(draw_numbers)]]
        for cuts in self.batch.open_cuts(
            reading.sifted, open_draws, reading.floors, self.best_cuts_only
        ):
            self._let_wait(cuts)

    def _let_wait(self, cuts: OpenCuts) -> None:
        if not len(cuts.tests):
            return
        self._waiting.append(cuts)
        test_of_draw = cuts.tests[_first_of_each(cuts.draws)]
        self.n_undecided += np.bincount(test_of_draw, minlength=len(self.cutoffs))
        n_bytes = sum(8 * waiting.left.numel() for waiting in self._waiting)
        if n_bytes > SHARE_FOR_WAITING * self.drawing.space.budget:
            self.refit()


def _first_of_each(draws: np.ndarray) -> np.ndarray:
    """Marks the first cut of each draw."""
    return np.diff(draws, prepend=-1) > 0


def _joined(parts: Sequence[OpenCuts]) -> OpenCuts:
    """All the cuts, with their draws numbered through from 0."""
    starts_draw = np.concatenate([_first_of_each(part.draws) for part in parts])
    return OpenCuts(
        tests=np.concatenate([part.tests for part in parts]),
        draws=starts_draw.cumsum() - 1,
        lower=np.concatenate([part.lower for part in parts]),
        left=parts[0].left if len(parts) == 1 else torch.cat([part.left for part in parts]),
    )


def _turns(cuts: OpenCuts) -> list[np.ndarray]:
    """Masks of the cuts to fit together: all at once, or each draw's most promising one first."""
    starts = np.flatnonzero(_first_of_each(cuts.draws))
    if len(cuts.draws) < MANY_CUTS * len(starts):
        return [np.ones(len(cuts.draws), dtype=bool)]
    is_best_cut = cuts.lower == np.maximum.reduceat(cuts.lower, starts)[cuts.draws]
    return [is_best_cut, ~is_best_cut]
