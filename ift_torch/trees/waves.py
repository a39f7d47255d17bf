"""Attempts made ahead of their turn, so that the engine gets them in batches.

Given the scores, an item's attempts do not depend on any other item. Only their order does, and where a run stops.
So a *wave* makes the attempt that is due together with those that will probably follow, and keeps them until then.
"""

import math
from collections.abc import Sequence
from itertools import compress

from ift_torch.engine.permutation.question import Outcome, passes
from ift_torch.options import Options
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt, Frontier, grow, strongest_first
from ift_torch.trees.splitter import Candidate, Splitter


def grow_in_waves(
    splitter: Splitter, effects: Effects, at_roots: Sequence[Candidate], options: Options
) -> list[Attempt]:
    first, n_items = _worth_a_test(at_roots, effects, options), 1 + max(splitter.items, default=0)
    waves = Waves(splitter, effects, Frontier(first, n_items), options)
    return grow(Frontier(first, n_items), waves.attempt, options)


class Waves:
    """Follows the growing on a frontier of its own, which runs ahead."""

    def __init__(
        self, splitter: Splitter, effects: Effects, ahead: Frontier, options: Options
    ) -> None:
        self.splitter, self.effects, self.ahead, self.options = splitter, effects, ahead, options
        self.made: dict[Candidate, Attempt] = {}
        self.n_splits = 0

    def attempt(self, due: Candidate) -> Attempt:
        if due not in self.made:
            self._make(self._wave(due))
        self.n_splits += self.made[due].model is not None
        return self.made.pop(due)

    def _wave(self, due: Candidate) -> list[Candidate]:
        options, queues = self.options, [own for own in self.ahead.waiting if own]
        if options.stopping == "item" and options.max_splits is None:
            # Where an item's strongest candidate is in doubt, its weaker ones will probably get their turn too.
            return [
                each
                for own in queues
                for each in (own[:1] if own[0].is_plainly_significant else own)
            ]
        # A run that may stop looks ahead only past plain successes, and twice as far as it has come.
        likely = [
            each
            for each, *_ in queues
            if each is not due and (each.is_plainly_significant or not options.n_draws)
        ]
        most = min(max(4, 2 * self.n_splits), (options.max_splits or math.inf) - self.n_splits)
        return [due, *strongest_first(likely)][: int(most)]

    def _make(self, wave: Sequence[Candidate]) -> None:
        """Test the candidates, fit those that pass, and scan their items anew."""
        splitter, options = self.splitter, self.options
        outcomes: dict[Candidate, Outcome] = {}
        if options.n_draws:
            outcomes = dict(
                zip(wave, splitter.test(wave, early_stop=options.early_stop), strict=True)
            )
        passed, in_turn = dict[int, Candidate](), []
        for each in wave:
            if each.model.item not in passed:  # a split outdates the item's weaker candidates
                in_turn.append(each)
                if not outcomes or passes(outcomes[each].p_value, each.level):
                    passed[each.model.item] = each
        splits = [each.split for each in passed.values()]
        fitted = splitter.fit([each.partition for each in splits], [each.start for each in splits])
        models = dict(zip(passed.values(), fitted, strict=True))
        scanned = (
            []
            if options.max_splits == 1
            else splitter.candidates([model for model in fitted if model])
        )
        successors: dict[int, list[Candidate]] = {each.model.item: [] for each in wave}
        for each in _worth_a_test(scanned, self.effects, options):
            successors[each.model.item].append(each)
        for each in in_turn:
            self.made[each] = Attempt(
                each, outcomes.get(each), models.get(each), successors[each.model.item]
            )
            self.ahead.advance(self.made[each])


def _worth_a_test(
    candidates: Sequence[Candidate], effects: Effects, options: Options
) -> list[Candidate]:
    """Half the smallest effect is enough, so that a split can lead on to an interaction."""
    return list(compress(candidates, effects.are_at_least(candidates, options.min_effect / 2)))
