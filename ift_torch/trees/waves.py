"""Attempts made ahead of their turn, so that the engine gets them in batches.

Given the scores, an item's attempts do not depend on any other item. Only their order does, and where a run stops.
So a *wave* makes the attempt that is due together with those that will probably follow, and keeps them until then.
"""

from collections.abc import Sequence
from itertools import compress

from ift_torch.engine.permutation.p_values import Outcome, passes
from ift_torch.options import Options
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt, Frontier, grow
from ift_torch.trees.splitter import Candidate, Splitter

FIRST_WAVE = 4
TURNS_PER_GUESS = 4  # a run that may stop tests one doubtful candidate ahead of time for so many turns taken


def grow_in_waves(
    splitter: Splitter, effects: Effects, at_roots: Sequence[Candidate], options: Options
) -> list[Attempt]:
    first, n_items = _worth_a_test(at_roots, effects, options), 1 + max(splitter.items, default=0)
    waves = Waves(splitter, effects, Frontier(first, n_items), options)
    return grow(Frontier(first, n_items), waves.attempt, options)


class Waves:
    """Follows the growing on a frontier of its own, which runs ahead."""

    def __init__(self, splitter: Splitter, effects: Effects, ahead: Frontier, options: Options) -> None:
        self.splitter, self.effects, self.ahead, self.options = splitter, effects, ahead, options
        self.made: dict[Candidate, Attempt] = {}
        self.n_turns = self.n_splits = 0

    def attempt(self, due: Candidate) -> Attempt:
        if due not in self.made:
            self._make(self._wave(due))
        self.n_turns += 1
        self.n_splits += self.made[due].model is not None
        return self.made.pop(due)

    def _wave(self, due: Candidate) -> list[Candidate]:
        options = self.options
        others = [own[0] for own in self.ahead.waiting if own and own[0] is not due]
        if options.stopping == "item" and options.max_splits is None:
            return [due, *others]
        most = max(FIRST_WAVE, 2 * self.n_turns)
        if options.max_splits is not None:  # as many may fail as have so far
            most = min(most, options.max_splits - self.n_splits + (self.n_turns - self.n_splits))
        wave, n_doubtful = list[Candidate](), 0
        for candidate in [due, *sorted(others, key=lambda each: -each.statistic)][:most]:
            n_doubtful += bool(options.n_draws) and not candidate.is_plainly_significant
            if wave and n_doubtful > self.n_turns // TURNS_PER_GUESS:
                break
            wave.append(candidate)
        return wave

    def _make(self, wave: Sequence[Candidate]) -> None:
        """Test the candidates, fit those that pass, and scan their items anew."""
        splitter, options = self.splitter, self.options
        outcomes: dict[Candidate, Outcome] = {}
        if options.n_draws:
            outcomes = dict(zip(wave, splitter.test(wave, early_stop=options.early_stop), strict=True))
        passed = [each for each in wave if not outcomes or passes(outcomes[each].p_value, each.level)]
        fitted = splitter.fit([each.split.partition for each in passed], [each.split.start for each in passed])
        models = dict(zip(passed, fitted, strict=True))
        scanned = [] if options.max_splits == 1 else splitter.candidates([model for model in fitted if model])
        successors: dict[int, list[Candidate]] = {each.model.item: [] for each in wave}
        for each in _worth_a_test(scanned, self.effects, options):
            successors[each.model.item].append(each)
        for each in wave:
            self.made[each] = Attempt(each, outcomes.get(each), models.get(each), successors[each.model.item])
            self.ahead.advance(self.made[each])


def _worth_a_test(candidates: Sequence[Candidate], effects: Effects, options: Options) -> list[Candidate]:
    """Half the smallest effect is enough, so that a split can lead on to an interaction."""
    return list(compress(candidates, effects.are_at_least(candidates, options.min_effect / 2)))
