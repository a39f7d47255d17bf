"""Purification: taking items with DIF out of the matching score, in a few rounds."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ift_torch.engine.permutation.question import passes
from ift_torch.errors import listing
from ift_torch.matching.scores import Scorer
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import strongest_first
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Candidate, Splitter

FEWEST_ANCHORS = 3
BOOKLET_SHARE, BOOKLET_PERSONS = (
    0.005,
    10,
)  # rarer sets of items are somebody's omissions, not a booklet


def purify(prepared: PreparedSample, scorer: Scorer) -> tuple[np.ndarray, list[str]]:
    """Which items remain anchors, and a warning if the floor kept some that have DIF."""
    anchors, booklets, least = (
        scorer.is_scored.copy(),
        _booklets(scorer),
        prepared.options.min_effect,
    )
    floor = math.ceil(anchors.sum() / 4)

    def is_needed(item: int) -> bool:
        # Constant items tell nothing about ability, so they do not help to stay above the floor.
        useful = anchors & prepared.sample.testable
        return (
            useful.sum() <= floor
            or (booklets[booklets[:, item]] & useful).sum(axis=1).min() <= FEWEST_ANCHORS
        )

    while True:
        splitter = Splitter(
            prepared,
            scorer.scores(anchors, anchors_only=True),
            prepared.testable[anchors[prepared.testable]],
        )
        models = splitter.roots()
        removable = splitter.candidates(
            [model for item, model in models.items() if not is_needed(item)]
        )
        biased = _first_to_pass(splitter, _tiers(splitter, removable, least))
        if not biased:
            break
        for candidate in biased:
            anchors[candidate.model.item] &= is_needed(candidate.model.item)
    kept = splitter.candidates([model for item, model in models.items() if is_needed(item)])
    stuck = _significant(
        splitter, list(compress(kept, Effects(splitter).are_at_least(kept, least)))
    )
    names = [prepared.sample.items[item] for item in sorted({each.model.item for each in stuck})]
    warning = (
        f"Purification stopped at its floor (a quarter of the items, and {FEWEST_ANCHORS} in every booklet), "
        f"so the score still holds anchors with DIF: {listing(names)}. Read the flags with care, or give an "
        "outside score as matching."
    )
    return anchors, [warning] if names else []


def _tiers(
    splitter: Splitter, candidates: Sequence[Candidate], least: float
) -> Iterator[list[Candidate]]:
    """Those with an effect of at least `least`, strongest first. A tier ends at half the statistic that it starts with.

    A strongly biased item makes the others look biased the other way, but by much less. So they wait for a round.
    """
    waiting, effects = strongest_first(candidates), Effects(splitter)
    while waiting:
        near = [each for each in waiting if each.statistic >= waiting[0].statistic / 2]
        large = list(compress(near, effects.are_at_least(near, least)))
        weaker = waiting[len(near) :]
        if large and large[0] is waiting[0]:
            yield large
            # If a second tier is asked for, all are, and their effects are quickest in one batch.
            waiting = list(compress(weaker, effects.are_at_least(weaker, least)))
        else:
            waiting = large + weaker


def _first_to_pass(splitter: Splitter, tiers: Iterator[list[Candidate]]) -> list[Candidate]:
    """Those that pass, in the first tier that has any. Lower tiers seldom do, so they are tested as one batch."""
    if found := _significant(splitter, next(tiers, [])):
        return found
    lower = list(tiers)
    passing = set(_significant(splitter, [each for tier in lower for each in tier]))
    return next(filter(None, ([each for each in tier if each in passing] for tier in lower)), [])


def _significant(splitter: Splitter, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Only the verdicts matter here, and stopping early does not change them."""
    outcomes = splitter.test(candidates, early_stop=True, for_anchors=True)
    return [
        each
        for each, outcome in zip(candidates, outcomes, strict=True)
        if passes(outcome.p_value, each.level)
    ]


def _booklets(scorer: Scorer) -> np.ndarray:
    """[booklets, items]. The whole test counts as one too."""
    if not scorer.has_gaps:
        return scorer.is_scored[None]
    seen, of_person = scorer.patterns
    common = np.bincount(of_person) >= max(BOOKLET_PERSONS, BOOKLET_SHARE * len(of_person))
    return np.vstack([scorer.is_scored, seen[common]])
