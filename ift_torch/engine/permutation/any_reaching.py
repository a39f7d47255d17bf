"""The draws in which any of several statistics reaches a cutoff.

The tests shuffle the same persons, and so have the very same draws. As in `tally.py`, the sieve
decides nearly all of those, and no statistic is worked out further than its verdict needs.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ift_torch.engine.permutation.batch import Batch, Sifted
from ift_torch.engine.permutation.question import Drawing, Outcome, PermutationTest
from ift_torch.engine.splits.bracket import margin_around
from ift_torch.engine.workspace import download

DRAWS_AT_ONCE = 2**20  # so that the memory does not grow with the number of draws


def count_any_reaching(
    drawing: Drawing, tests: Sequence[PermutationTest], cutoff: float
) -> Outcome:
    """Over all draws. A failed fit counts as reaching, so it can never lower the p-value."""
    if cutoff <= 0:
        return Outcome(drawing.n_draws, drawing.n_draws)
    batches = [Batch(drawing, [test]) for test in tests]
    n_numbers = 2 ** drawing.n_draws.bit_length()
    n_reaching = 0
    converged = True
    for start in range(0, drawing.n_draws + 1, DRAWS_AT_ONCE):
        numbers = range(start, min(start + DRAWS_AT_ONCE, n_numbers))
        reaches = np.zeros(len(numbers), dtype=bool)
        for batch in batches:
            read = partial(_reaching, batch, cutoff, reaches, start)
            for draw_numbers, all_converged in batch.sift(np.array([0]), numbers, read):
                reaches[draw_numbers - start] = True
                converged &= all_converged
        n_reaching += int(reaches.sum())
        drawing.on_draws(min(len(numbers), drawing.n_draws - start))
    return Outcome(n_reaching, drawing.n_draws, converged)


def _reaching(
    batch: Batch, cutoff: float, has_reached: np.ndarray, first_number: int, sifted: Sifted
) -> tuple[np.ndarray, bool]:
    """The numbers of a block's draws that newly reach the cutoff, and whether all fits ended."""
    margin = float(margin_around(np.array(cutoff)))
    (numbers,) = download(sifted.block.draw_numbers)
    is_new = download(sifted.is_draw)[0] & ~has_reached[numbers - first_number]
    lower, upper = (download(bound.amax(1))[0] for bound in sifted.bounds)
    reaches = is_new & (lower > cutoff + margin)
    open_draws = np.flatnonzero(is_new & ~reaches & (upper > cutoff - margin))

    converged = True
    floors = batch.space.upload([[cutoff - margin]], np.float32)
    for cuts in batch.open_cuts(sifted, open_draws, floors):
        all_cuts = np.arange(len(cuts.tests))
        cutoffs = np.full(len(all_cuts), cutoff)
        verdicts = batch.refitter.reach(cuts.tests, cuts.left, all_cuts, cutoffs, batch.bracket)
        reaches[open_draws[cuts.draws[verdicts != 0]]] = True
        converged &= not np.isnan(verdicts).any()
    return numbers[reaches], converged
