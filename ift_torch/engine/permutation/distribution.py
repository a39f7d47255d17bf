"""Every draw's statistic, for a test whose whole permutation distribution is wanted.

These are the very draws that `tally.py` would count. A draw's statistic is that of its best cut, so
every cut is fitted whose upper bound reaches the draw's highest lower bound.
"""

import numpy as np

from ift_torch.engine.permutation.batch import Batch, Sifted
from ift_torch.engine.permutation.question import Drawing, PermutationTest
from ift_torch.engine.splits.bracket import MARGIN
from ift_torch.engine.workspace import download


def null_distribution(drawing: Drawing, test: PermutationTest) -> np.ndarray:
    """[draws], by their numbers: 0 if no cut is admissible, and NaN if a fit failed."""
    batch = Batch(drawing, [test])
    all_numbers = range(2 ** drawing.n_draws.bit_length())
    statistics = np.zeros(len(all_numbers))
    for draw_numbers, largest in batch.sift(
        np.array([0]), all_numbers, lambda block: _fit(batch, block)
    ):
        statistics[draw_numbers] = largest
        drawing.on_draws(len(draw_numbers))
    return np.delete(statistics[: drawing.n_draws + 1], batch.draws.observed)


def _fit(batch: Batch, sifted: Sifted) -> tuple[np.ndarray, np.ndarray]:
    """The draw numbers of a block's draws, and the largest statistic of each."""
    draws = np.flatnonzero(download(sifted.is_draw))
    highest_lower = sifted.bounds.lower.amax(1).clamp_(min=0)
    floors = highest_lower - MARGIN * (1 + highest_lower)
    largest = np.zeros(len(draws))
    for cuts in batch.open_cuts(sifted, draws, floors):
        statistics = batch.refitter.fit(cuts.tests, cuts.left)[:, 0]
        with np.errstate(invalid="ignore"):
            np.maximum.at(largest, cuts.draws, statistics)
    return download(sifted.block.draw_numbers)[0, draws], largest
