"""Growing the trees: Berger and Tutz's algorithm, one strongest candidate at a time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import Outcome
from ift_torch.engine.splits.scan import TIE
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate, Site
from ift_torch.trees.item import ItemModel


class Attempt(NamedTuple):
    """A candidate that had its turn."""

    candidate: Candidate
    outcome: Outcome | None  # None without tests
    model: ItemModel | None  # with the split, if it was accepted
    successors: list[Candidate]  # the candidates of that model


def grow(
    frontier: "Frontier", attempt: Callable[[Candidate], Attempt], options: Options
) -> list[Attempt]:
    """Try the strongest candidate of all items, again and again, until the growing stops.

    `attempt` tests a candidate. If it passes, `attempt` also refits its item with the split, and
    scans the new leaves.
    """
    attempts = []
    n_splits = 0
    while n_splits != options.max_splits and (candidate := frontier.strongest()):
        # Without tests, nothing else would turn down a split that does not improve the fit.
        if not options.n_draws and candidate.statistic <= TIE:
            break
        latest = attempt(candidate)
        attempts.append(latest)
        frontier.advance(latest)
        if latest.model:
            n_splits += 1
        elif options.stopping == "global" and not candidate.goes_first:
            break
    return attempts


class Frontier:
    """The candidates that await their turn.

    Attributes:
        waiting: Each item's queue of candidates, in the order of their turns.
    """

    def __init__(self, candidates: Iterable[Candidate], n_items: int) -> None:
        by_item: list[list[Candidate]] = [[] for _ in range(n_items)]
        for candidate in candidates:
            by_item[candidate.item].append(candidate)
        self.waiting = [_queued(of_item) for of_item in by_item]
        self._best_statistics = np.array([_best_statistic(queue) for queue in self.waiting])
        self._closed: set[Site] = set()

    def strongest(self) -> Candidate | None:
        """The next candidate of the item that has the strongest. A tie goes to the first item."""
        ties_with_best = self._best_statistics >= self._best_statistics.max() - TIE
        queue = self.waiting[int(ties_with_best.argmax())]
        return queue[0] if queue else None

    def advance(self, attempt: Attempt) -> None:
        """A split renews its item's candidates. A rejection closes the site for good."""
        item = attempt.candidate.item
        if attempt.model:
            self.waiting[item] = _queued(
                successor for successor in attempt.successors if successor.site not in self._closed
            )
        else:
            rejected = self.waiting[item].pop(0)
            self._closed.add(rejected.site)
        self._best_statistics[item] = _best_statistic(self.waiting[item])


def _best_statistic(queue: list[Candidate]) -> float:
    return max((candidate.statistic for candidate in queue), default=-np.inf)


def _queued(of_one_item: Iterable[Candidate]) -> list[Candidate]:
    return sorted(strongest_first(of_one_item), key=lambda candidate: not candidate.goes_first)


def strongest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The candidates in the order of their statistics.

    Statistics within `TIE` of the strongest count as equal, and the earliest site among them goes
    first. So rounding errors, which differ between devices, do not decide the order.
    """
    weakest_first = sorted(candidates, key=lambda candidate: candidate.statistic)
    ordered = []
    while weakest_first:
        lowest_tie = weakest_first[-1].statistic - TIE
        first_tied = len(weakest_first) - 1
        while first_tied > 0 and weakest_first[first_tied - 1].statistic >= lowest_tie:
            first_tied -= 1
        tied = range(first_tied, len(weakest_first))
        earliest = min(tied, key=lambda index: weakest_first[index].site)
        ordered.append(weakest_first.pop(earliest))
    return ordered
