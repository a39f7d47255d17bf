"""Growing the trees, in waves.

Given the scores, an item's steps do not depend on any other item. Only their order does, and where a run stops. So
each wave takes the next step of many items at once, and the steps are then merged, strongest first.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation import Outcome, passes
from ift_torch.engine.scan import TIE
from ift_torch.trees.effects import Effects
from ift_torch.trees.item import ItemModel
from ift_torch.trees.search import Candidate, Place, Search

FIRST_WAVE = 4
STEPS_PER_GUESS = 4  # a run that may stop tests one doubtful candidate ahead of time for so many steps taken


class Attempt(NamedTuple):
    """A candidate that had its turn."""

    candidate: Candidate
    outcome: Outcome | None  # None without tests
    model: ItemModel | None  # with the split, if it was accepted


def strongest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Of those that tie with the strongest left, the earliest place goes first."""
    waiting, ordered = sorted(candidates, key=lambda candidate: candidate.statistic), []
    while waiting:
        first = len(waiting) - 1
        while first and waiting[first - 1].statistic >= waiting[-1].statistic - TIE:
            first -= 1
        ordered.append(waiting.pop(min(range(first, len(waiting)), key=lambda index: waiting[index].place)))
    return ordered


@dataclass
class _Run:
    """One item's progress."""

    attempts: deque[Attempt] = field(default_factory=deque)  # made, but not yet merged
    waiting: deque[Candidate] = field(default_factory=deque)
    closed: set[Place] = field(default_factory=set)

    @property
    def next_statistic(self) -> float:
        if self.attempts:
            return self.attempts[0].candidate.statistic
        return self.waiting[0].statistic if self.waiting else -np.inf


def grow(search: Search, effects: Effects, first_candidates: Sequence[Candidate]) -> list[Attempt]:
    """All attempts, in the order in which taking one strongest candidate at a time would make them."""
    options = search.setting.options
    runs = [_Run() for _ in search.setting.sample.items]
    _enqueue(runs, first_candidates, effects)
    heads = np.array([run.next_statistic for run in runs])
    attempts: list[Attempt] = []
    n_splits = 0
    while n_splits != options.max_splits and heads.max() > -np.inf:
        item = int((heads >= heads.max() - TIE).argmax())
        if not options.n_draws and heads[item] <= TIE:
            break
        if not runs[item].attempts:
            _advance(search, effects, runs, _next_wave(search, runs, runs[item], len(attempts), n_splits))
        attempts.append(runs[item].attempts.popleft())
        heads[item] = runs[item].next_statistic
        if attempts[-1].model:
            n_splits += 1
        elif options.stopping == "global":
            break
    return attempts


def _next_wave(search: Search, runs: Sequence[_Run], due: _Run, n_steps: int, n_splits: int) -> list[Candidate]:
    """The candidate that is due, and those of other items that will probably get their turn."""
    options = search.setting.options
    others = [run.waiting[0] for run in runs if run.waiting and run is not due]
    if options.stopping == "item" and options.max_splits is None:
        return [due.waiting[0], *others]
    most = max(FIRST_WAVE, 2 * n_steps)
    if options.max_splits is not None:
        most = min(
            most,
            options.max_splits - n_splits + (n_steps - n_splits),  # as many may fail as have so far
        )
    wave, n_doubtful = list[Candidate](), 0
    for candidate in [due.waiting[0], *sorted(others, key=lambda each: -each.statistic)][:most]:
        n_doubtful += bool(options.n_draws) and not candidate.is_plainly_significant
        if wave and n_doubtful > n_steps // STEPS_PER_GUESS:
            break
        wave.append(candidate)
    return wave


def _advance(search: Search, effects: Effects, runs: Sequence[_Run], wave: Sequence[Candidate]) -> None:
    """Test the wave's candidates, fit those that pass, and scan their items anew."""
    options = search.setting.options
    outcomes: Sequence[Outcome | None] = [None] * len(wave)
    if options.n_draws:
        outcomes = search.test(wave, early_stop=options.early_stop)
    passed = [
        candidate
        for candidate, outcome in zip(wave, outcomes, strict=True)
        if outcome is None or passes(outcome.p_value, candidate.level)
    ]
    fitted = search.fit([each.split.partition for each in passed], [each.split.start for each in passed])
    models = {model.item: model for model in fitted if model}
    for candidate, outcome in zip(wave, outcomes, strict=True):
        run, model = runs[candidate.model.item], models.get(candidate.model.item)
        run.attempts.append(Attempt(candidate, outcome, model))
        run.waiting.popleft()
        if model:
            run.waiting.clear()
        else:
            run.closed.add(candidate.place)
    if options.max_splits != 1:
        _enqueue(runs, search.candidates(list(models.values())), effects)


def _enqueue(runs: Sequence[_Run], candidates: Sequence[Candidate], effects: Effects) -> None:
    """Half the smallest effect is enough, so that a split can lead on to an interaction."""
    candidates = [each for each in candidates if each.place not in runs[each.model.item].closed]
    by_item: dict[int, list[Candidate]] = {}
    for candidate, reaches in zip(
        candidates, effects.reach(candidates, effects.search.setting.options.min_effect / 2), strict=True
    ):
        if reaches:
            by_item.setdefault(candidate.model.item, []).append(candidate)
    for item, own in by_item.items():
        runs[item].waiting.extend(strongest_first(own))
