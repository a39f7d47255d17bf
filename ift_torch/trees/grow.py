"""Growing the trees: Berger and Tutz's algorithm, one strongest candidate at a time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import Outcome
from ift_torch.engine.splits.scan import TIE
from ift_torch.options import Options
from ift_torch.trees.item import ItemModel
from ift_torch.trees.splitter import Candidate, Site


class Attempt(NamedTuple):
    """A candidate that had its turn."""

    candidate: Candidate
    outcome: Outcome | None  # None without tests
    model: ItemModel | None  # with the split, if it was accepted
    successors: list[Candidate]  # the candidates of that model


def grow(
    frontier: "Frontier", attempt: Callable[[Candidate], Attempt], options: Options
) -> list[Attempt]:
    """`attempt` tests a candidate and, if it passes, refits its item with the split and scans the new leaves."""
    attempts, n_splits = [], 0
    while n_splits != options.max_splits and (candidate := frontier.strongest()):
        if not options.n_draws and candidate.statistic <= TIE:
            break
        attempts.append(attempt(candidate))
        frontier.advance(attempts[-1])
        if attempts[-1].model:
            n_splits += 1
        elif options.stopping == "global":
            break
    return attempts


class Frontier:
    """The candidates that await their turn, by item and strongest first."""

    def __init__(self, candidates: Iterable[Candidate], n_items: int) -> None:
        by_item: list[list[Candidate]] = [[] for _ in range(n_items)]
        for candidate in candidates:
            by_item[candidate.model.item].append(candidate)
        self.waiting = [strongest_first(own) for own in by_item]
        self._heads = np.array([own[0].statistic if own else -np.inf for own in self.waiting])
        self._closed: set[Site] = set()

    def strongest(self) -> Candidate | None:
        own = self.waiting[int((self._heads >= self._heads.max() - TIE).argmax())]
        return own[0] if own else None

    def advance(self, attempt: Attempt) -> None:
        """A split renews its item's candidates. A rejection closes its covariate in that leaf for good."""
        item = attempt.candidate.model.item
        if attempt.model:
            self.waiting[item] = strongest_first(
                each for each in attempt.successors if each.site not in self._closed
            )
        else:
            self._closed.add(self.waiting[item].pop(0).site)
        self._heads[item] = self.waiting[item][0].statistic if self.waiting[item] else -np.inf


def strongest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Of those that tie with the strongest left, the earliest site goes first."""
    waiting, ordered = sorted(candidates, key=lambda candidate: candidate.statistic), []
    while waiting:
        first = len(waiting) - 1
        while first and waiting[first - 1].statistic >= waiting[-1].statistic - TIE:
            first -= 1
        ordered.append(
            waiting.pop(min(range(first, len(waiting)), key=lambda index: waiting[index].site))
        )
    return ordered
