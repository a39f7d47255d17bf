"""Permutation tests in batches: which need no draws, and how the others are drawn to their end."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from ift_torch.engine.lockstep import pooled
from ift_torch.engine.permutation.ceiling import is_above_ceiling
from ift_torch.engine.permutation.question import Drawing, Outcome, PermutationTest, passes
from ift_torch.engine.permutation.stopping import GOES_ON, draws_if_alike, looks, outcome_of_look
from ift_torch.engine.permutation.tally import Tally

SMALL_LEVEL = 20  # persons
# The budget tells a CPU from a GPU, on which padding is cheap and a further batch is dear.
BUDGET_PER_PADDED_PERSON = 10_000


def run_tests(
    drawing: Drawing, tests: Sequence[PermutationTest], *, early_stop: bool
) -> list[Outcome]:
    """One outcome for each test, in order.

    With `early_stop`, a test ends at the first look after which it cannot pass, or by which
    `drawing.enough_reaching` draws have reached its statistic. Tests that are drawn until they are
    decided always pause to look.
    """
    # Tests of several samples share the first one's `on_draws`, since no bar shows their draws.
    settings = [value for value in drawing if value is not drawing.on_draws]
    kind = (run_tests, *settings, early_stop or drawing.until_decided)
    return pooled(kind, partial(_run_all, drawing, early_stop=early_stop), tests)


def _run_all(
    drawing: Drawing, tests: Sequence[PermutationTest], *, early_stop: bool
) -> list[Outcome]:
    known = [_outcome_without_draws(drawing, test) for test in tests]
    to_draw = [test for test, outcome in zip(tests, known, strict=True) if outcome is None]
    drawing.on_draws(sum(outcome.n_draws for outcome in known if outcome is not None))

    shapes = _shapes(to_draw, drawing.space.budget)
    outcomes = drawing.space.in_batches(
        to_draw,
        shape=shapes.__getitem__,
        size=lambda test: _bytes_to_hold(test, drawing.n_draws),
        work=lambda batch: _run_batch(drawing, batch, early_stop),
    )
    drawn = iter(outcomes)
    return [next(drawn) if outcome is None else outcome for outcome in known]


def _outcome_without_draws(drawing: Drawing, test: PermutationTest) -> Outcome | None:
    """The outcome, if it is known that every draw would reach the statistic, or that none would."""
    if test.cutoff <= 0:
        n_draws = draws_if_alike(drawing, test.level, all_reach=True)
        return Outcome(n_reaching=n_draws, n_draws=n_draws)
    if is_above_ceiling(drawing, test):
        return Outcome(n_reaching=0, n_draws=draws_if_alike(drawing, test.level, all_reach=False))
    return None


def _run_batch(
    drawing: Drawing, tests: Sequence[PermutationTest], early_stop: bool
) -> list[Outcome]:
    if not (drawing.verdicts_only and _has_many_small_levels(tests[0])):
        return _draw(drawing, tests, early_stop)
    # The sieve can decide hardly any of these cuts. One cut of each draw is enough to show that
    # most tests fail, so only the others have all their cuts fitted.
    outcomes = _draw(drawing, tests, early_stop, best_cuts_only=True)
    in_doubt = [
        position
        for position, test in enumerate(tests)
        if passes(outcomes[position].p_value, test.level)
    ]
    if in_doubt:
        exact = _draw(drawing, [tests[position] for position in in_doubt], early_stop)
        for position, outcome in zip(in_doubt, exact, strict=True):
            outcomes[position] = outcome
    return outcomes


def _has_many_small_levels(test: PermutationTest) -> bool:
    persons_per_level = test.sizes.sum() / np.count_nonzero(test.sizes)
    return test.binning.has_many_levels(test.sizes) and bool(persons_per_level < SMALL_LEVEL)


def _draw(
    drawing: Drawing,
    tests: Sequence[PermutationTest],
    early_stop: bool,
    *,
    best_cuts_only: bool = False,
) -> list[Outcome]:
    tally = Tally(drawing, tests, best_cuts_only=best_cuts_only)
    levels = np.array([test.level for test in tests])
    running = np.arange(len(tests))

    def look(n_reaching: np.ndarray) -> np.ndarray:
        return outcome_of_look(drawing, n_reaching[running], tally.n_made[running], levels[running])

    for draw_numbers in looks(drawing, early_stop=early_stop):
        tally.count(running, draw_numbers)

        # Refits are cheapest all at once, so they wait unless a test's stopping hangs on them.
        found = look(tally.n_reaching)
        if (found != look(tally.n_reaching + tally.n_undecided)).any():
            tally.refit()
            found = look(tally.n_reaching)

        running = running[found == GOES_ON]
        if not len(running):
            break
    if not drawing.verdicts_only:
        tally.refit()
    counts = zip(tally.n_reaching, tally.n_made, tally.converged, strict=True)
    return [Outcome(int(reaching), int(made), bool(fine)) for reaching, made, fine in counts]


def _bytes_to_hold(test: PermutationTest, n_draws: int) -> int:
    """What a test takes between its blocks: its shuffles, and the contributions of its bracket."""
    per_person = 24 * n_draws.bit_length() + 64
    return int(test.sizes.sum()) * per_person + 64 * test.leaf.n_cells * test.leaf.n_contributions


def _shapes(tests: Sequence[PermutationTest], budget: int) -> dict[PermutationTest, Hashable]:
    """Tests share a batch if they get the same value here.

    All are padded to the largest of their batch. So among many tests of one shape, a new batch is
    begun once the padding would cost more than that does.
    """
    by_shape = defaultdict(list)
    for test in tests:
        by_shape[_shape(test)].append((int(test.sizes.sum()), test))
    shapes: dict[PermutationTest, Hashable] = {}
    for number, alike in enumerate(by_shape.values()):
        alike.sort(key=lambda entry: -entry[0])
        largest = alike[0][0]
        for n_done, (n_persons, test) in enumerate(alike):
            # Every test from here on has at least this much padding.
            padding = (largest - n_persons) * (len(alike) - n_done)
            if padding > budget // BUDGET_PER_PADDED_PERSON:
                largest = n_persons
            shapes[test] = (number, largest)
    return shapes


def _shape(test: PermutationTest) -> Hashable:
    """Tests of one shape can share a batch."""
    if test.draws_tables:
        return id(test)  # Such a test fills a batch by itself.
    # Roots are the commonest leaves and the cheapest to refit, so they are not padded to others.
    is_root = len(test.leaf.estimate.table.counts) == 1
    return (
        test.leaf.shape,
        is_root,
        test.binning.shape,
        test.binning.has_many_levels(test.sizes),
        test.needs_clusters,
    )
