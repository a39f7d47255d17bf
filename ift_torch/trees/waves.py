"""Attempts made ahead of their turn, so that the engine gets them in batches.

`grow` asks for one attempt at a time, but the engine is quick only on many at once. Given the
scores, an item's attempts do not depend on any other item. Only their order does, and where a run
stops. So the attempt that is due is made together with those that will probably follow, which are
kept until their turn. Such a batch is a *wave*. A wrong guess wastes work, and changes no result.

An *attempt* is the test of one candidate split, with the new model if it passes. The *frontier*
holds each item's queue of candidates. Both are in `grow.py`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from ift_torch.engine.permutation.question import Outcome, passes
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt, Frontier, grow
from ift_torch.trees.item import ItemModel
from ift_torch.trees.splitter import Splitter

# In a run that may stop at any test, the first waves hold at most this many items.
FIRST_WAVE = 4
# A test of more draws is a large batch by itself, so a guess could only waste them.
MANY_DRAWS = 50_000


def grow_in_waves(
    splitter: Splitter, effects: Effects, at_roots: Sequence[Candidate], options: Options
) -> list[Attempt]:
    """Grow all trees from the candidates at their roots, and give the attempts in their order."""
    candidates = _worth_a_test(at_roots, effects, options)
    n_items = 1 + max(splitter.roster_of, default=0)
    waves = Waves(splitter, effects, Frontier(candidates, n_items), options)
    return grow(Frontier(candidates, n_items), waves.attempt, options)


class Waves:
    """Makes the attempts that `grow` asks for, a wave at a time.

    Attributes:
        ahead: A second frontier, which has already moved past every attempt that was made.
        made: The attempts that `grow` has not yet asked for.
        n_splits: The number of splits that `grow` has taken.
    """

    def __init__(
        self, splitter: Splitter, effects: Effects, ahead: Frontier, options: Options
    ) -> None:
        self.splitter = splitter
        self.effects = effects
        self.ahead = ahead
        self.options = options
        self.made: dict[Candidate, Attempt] = {}
        self.n_splits = 0

    def attempt(self, due: Candidate) -> Attempt:
        """The attempt of the candidate whose turn it is, from an earlier wave or a new one."""
        if due not in self.made:
            self._make(self._next_wave(due))
        attempt = self.made.pop(due)
        if attempt.model is not None:
            self.n_splits += 1
        return attempt

    def _next_wave(self, due: Candidate) -> list[Candidate]:
        queues = [queue for queue in self.ahead.waiting if queue]
        if self.options.stopping == "item" and self.options.max_splits is None:
            return _wave_of_all_items(queues)
        return self._cautious_wave(due, queues)

    def _cautious_wave(self, due: Candidate, queues: list[list[Candidate]]) -> list[Candidate]:
        """A run that may stop looks ahead only to likely splits, twice as many as it has made."""
        options = self.options
        if options.n_draws > MANY_DRAWS:
            return [due]
        openings = [_opening(queue) for queue in queues]
        own = next(opening for opening in openings if opening[0] is due)
        others = [opening for opening in openings if opening is not own]
        if options.n_draws:
            others = [opening for opening in others if any(map(_is_likely, opening))]
        others.sort(key=lambda opening: -max(candidate.statistic for candidate in opening))
        n_items = max(FIRST_WAVE, 2 * self.n_splits)
        if options.max_splits is not None:
            n_items = min(n_items, options.max_splits - self.n_splits)
        return [candidate for opening in [own, *others][:n_items] for candidate in opening]

    def _make(self, wave: Sequence[Candidate]) -> None:
        """Test the candidates, fit those that pass, and scan their items anew."""
        outcomes = self._test(wave)
        in_turn, passed = _take_turns(wave, outcomes)
        splits = [candidate.split for candidate in passed]
        models = self.splitter.fit(
            [split.partition for split in splits], [split.start for split in splits]
        )
        model_of = dict(zip(passed, models, strict=True))
        successors = self._successors([model for model in models if model is not None])
        for candidate in in_turn:
            # A rejected attempt keeps its item's queue, and its successors are never read.
            attempt = Attempt(
                candidate=candidate,
                outcome=outcomes.get(candidate),
                model=model_of.get(candidate),
                successors=successors.get(candidate.item, []),
            )
            self.made[candidate] = attempt
            self.ahead.advance(attempt)

    def _test(self, wave: Sequence[Candidate]) -> dict[Candidate, Outcome]:
        if not self.options.n_draws:
            return {}
        outcomes = self.splitter.test(wave, early_stop=self.options.early_stop)
        return dict(zip(wave, outcomes, strict=True))

    def _successors(self, models: Sequence[ItemModel]) -> dict[int, list[Candidate]]:
        """The candidates of the items that were just split, by item."""
        if self.options.max_splits == 1:
            # The run ends with this split, so the scan is spared.
            return {}
        candidates = self.splitter.candidates(models)
        by_item = defaultdict(list)
        for candidate in _worth_a_test(candidates, self.effects, self.options):
            by_item[candidate.item].append(candidate)
        return by_item


def _wave_of_all_items(queues: list[list[Candidate]]) -> list[Candidate]:
    """Where nothing ends the run early, every item's strongest candidate will get its turn."""
    wave = []
    for queue in queues:
        # After a candidate that is in doubt, the next will probably get its turn too.
        wave.extend(_up_to_first(queue, _is_likely))
    return wave


def _opening(queue: list[Candidate]) -> list[Candidate]:
    """The candidates that go first, and the strongest of the others."""
    return _up_to_first(queue, lambda candidate: _is_likely(candidate) or not candidate.goes_first)


def _up_to_first(queue: list[Candidate], ends: Callable[[Candidate], bool]) -> list[Candidate]:
    for position, candidate in enumerate(queue):
        if ends(candidate):
            return queue[: position + 1]
    return queue


def _is_likely(candidate: Candidate) -> bool:
    return candidate.is_plainly_significant


def _take_turns(
    wave: Sequence[Candidate], outcomes: Mapping[Candidate, Outcome]
) -> tuple[list[Candidate], list[Candidate]]:
    """The candidates that get a turn, and those of them that pass. Without tests, all pass.

    A split changes its item's model, and so outdates the item's weaker candidates in the wave.
    """
    in_turn = []
    passed: dict[int, Candidate] = {}
    for candidate in wave:
        if candidate.item in passed:
            continue
        in_turn.append(candidate)
        if not outcomes or passes(outcomes[candidate].p_value, candidate.level):
            passed[candidate.item] = candidate
    return in_turn, list(passed.values())


def _worth_a_test(
    candidates: Sequence[Candidate], effects: Effects, options: Options
) -> list[Candidate]:
    """Those whose effect is large enough to matter, in their order."""
    worth_it = set()
    for goes_first in (True, False):
        of_kind = [candidate for candidate in candidates if candidate.goes_first == goes_first]
        worth_it.update(effects.at_least(of_kind, options.least_to_test(is_crossing=goes_first)))
    return [candidate for candidate in candidates if candidate in worth_it]
