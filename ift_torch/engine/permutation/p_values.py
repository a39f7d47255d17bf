"""Permutation tests in batches: which need no draws, and when the others may stop."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ift_torch.engine.permutation.ceiling import is_above_ceiling
from ift_torch.engine.permutation.question import Drawing, Outcome, PermutationTest
from ift_torch.engine.permutation.tally import Tally
from ift_torch.engine.workspace import size_class

FIRST_LOOK = 256  # places


def run_tests(
    drawing: Drawing, tests: Sequence[PermutationTest], *, early_stop: bool
) -> list[Outcome]:
    """With `early_stop`, a test ends at the first look after which it cannot pass."""
    known = [_without_draws(drawing, test) for test in tests]
    drawing.on_draws(drawing.n_draws * sum(outcome is not None for outcome in known))
    per_unit = 24 * drawing.n_draws.bit_length() + 64
    drawn = drawing.space.in_batches(
        [test for test, outcome in zip(tests, known, strict=True) if outcome is None],
        shape=_shape,
        size=lambda test: (
            int(test.sizes.sum()) * per_unit + 64 * test.leaf.n_cells * test.leaf.n_terms
        ),
        work=lambda batch: _draw(drawing, batch, early_stop),
    )[::-1]
    return [outcome or drawn.pop() for outcome in known]


def _without_draws(drawing: Drawing, test: PermutationTest) -> Outcome | None:
    if test.cutoff <= 0:
        return Outcome(drawing.n_draws, drawing.n_draws)
    return Outcome(0, drawing.n_draws) if is_above_ceiling(drawing, test) else None


def _draw(drawing: Drawing, tests: Sequence[PermutationTest], early_stop: bool) -> list[Outcome]:
    tally, running = Tally(drawing, tests), np.arange(len(tests))
    for tile in looks(drawing.n_draws, early_stop=early_stop):
        tally.count(running, tile)
        # Refits are cheapest all at once, so they wait unless a test's stopping hangs on them.
        if (
            tally.could_pass(running) != tally.could_pass(running, tally.n_undecided[running])
        ).any():
            tally.refit()
        running = running[tally.could_pass(running)]
        if not len(running):
            break
    if not drawing.verdicts_only:
        tally.refit()
    return list(
        map(Outcome, tally.n_reaching.tolist(), tally.n_made.tolist(), tally.converged.tolist())
    )


def looks(n_draws: int, *, early_stop: bool) -> Iterator[range]:
    """The tile to draw before each look at the count. Each doubles the grid, so it grows as nested squares."""
    start, n_places = 0, 2 ** n_draws.bit_length()
    while start <= n_draws:
        size = max(FIRST_LOOK, start) if early_stop else n_places
        yield range(start, start + min(size, n_places))
        start += size


def _shape(test: PermutationTest) -> Hashable:
    if test.draws_tables:
        return id(test)
    n_persons = size_class(1 + int(test.sizes.sum()) // 500)
    is_root = len(test.leaf.estimate.table.counts) == 1  # the commonest, and the cheapest to refit
    return (
        test.leaf.shape,
        is_root,
        test.binning,
        test.binning.is_crowded(test.sizes),
        test.needs_clusters,
        n_persons,
    )
