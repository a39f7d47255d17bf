"""When a permutation test pauses to look at its count, and whether it then stops.

The looks come after fixed numbers of draws, and a test stops by its own count alone. So neither the
device, the memory budget nor the other tests of its batch can change its p-value.
"""

from collections.abc import Iterator

import numpy as np

from ift_torch.engine.permutation.question import Drawing, passes
from ift_torch.model.monte_carlo import p_value_interval
from ift_torch.options import USUAL_PERMUTATIONS

FIRST_LOOK = 256  # draw numbers
FIRST_LOOK_UNTIL_DECIDED = 32

# What a look finds. As more draws reach the statistic, it can only move down this list. So if the
# fewest and the most that may have reached give the same, their exact number is not needed.
PASSED = 0
GOES_ON = 1
ENDED = 2  # it has failed, or its p-value is known well enough


def looks(drawing: Drawing, *, early_stop: bool) -> Iterator[range]:
    """The numbers of the draws to make before each look. Each look doubles the draws made."""
    n_numbers = 2 ** drawing.n_draws.bit_length()
    stop = min(FIRST_LOOK, n_numbers) if early_stop else n_numbers
    if drawing.until_decided:
        stop = FIRST_LOOK_UNTIL_DECIDED
    start = 0
    while start <= drawing.n_draws:
        yield range(start, stop)
        start = stop
        stop *= 2


def outcome_of_look(
    drawing: Drawing, n_reaching: np.ndarray, n_made: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """For each test, `PASSED`, `GOES_ON` or `ENDED`."""
    if drawing.until_decided:
        found = _by_interval(drawing, n_reaching, n_made, levels)
    else:
        lowest_p_values = (1 + n_reaching) / (1 + drawing.n_draws)
        found = np.where(passes(lowest_p_values, levels), GOES_ON, ENDED)
    if drawing.enough_reaching is not None:
        found[n_reaching >= drawing.enough_reaching] = ENDED
    return found


def draws_if_alike(drawing: Drawing, level: float, *, all_reach: bool) -> int:
    """The draws to report for a test of which it is known that all reach, or that none does."""
    if not drawing.until_decided:
        return drawing.n_draws
    n_made = np.array([numbers.stop for numbers in looks(drawing, early_stop=True)])
    n_reaching = n_made if all_reach else np.zeros_like(n_made)
    found = outcome_of_look(drawing, n_reaching, n_made, np.array(level))
    return int(n_made[found != GOES_ON][0])


def _by_interval(
    drawing: Drawing, n_reaching: np.ndarray, n_made: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """A test is decided once the interval of its p-value excludes its level (after Gandy 2009)."""
    low, high = p_value_interval(n_reaching, n_made)
    # The threshold of an adjustment over all items depends on the others, and may be this low.
    has_passed = (high < levels / drawing.n_adjusted) & (n_made >= USUAL_PERMUTATIONS)
    found = np.select([has_passed, low > levels], [PASSED, ENDED], GOES_ON)
    by_p_value = np.where(passes((1 + n_reaching) / (1 + n_made), levels), PASSED, ENDED)
    return np.where(n_made < drawing.n_draws, found, by_p_value)
