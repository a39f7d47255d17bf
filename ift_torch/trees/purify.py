"""Purification: taking items with DIF out of the matching score, in a few rounds.

The *anchors* are the items that make up the score. Each round tests them on the present score, and
removes the clearest cases of DIF. A strongly biased item makes the others look biased the other
way, but by much less. So a round sorts the candidates into *tiers* of similar strength, and removes
only the strongest tier that has a significant one. The rest wait for a cleaner score.

A *candidate* is an item's best first split by one covariate. Its strength is its likelihood-ratio
statistic, which is never negative, and its `level` is the share of alpha that it must reach.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.parts import Part
from ift_torch.engine.permutation.question import passes
from ift_torch.errors import listing
from ift_torch.matching.scores import Scorer
from ift_torch.preparation.anchors import AnchorFloor
from ift_torch.trees.candidate import SIGNIFICANT_ALONE, Candidate
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import strongest_first
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.scanned_sizes import SizeByPair, scanned_sizes
from ift_torch.trees.splitter import Splitter


class Purified(NamedTuple):
    """What purification made of a subscale.

    Attributes:
        anchors: Whether each of its items remains an anchor.
        warnings: One, if the floor kept some anchors with DIF.
        first_sizes: The effects before any anchor was removed, where they stood out. Empty if none
            was.
    """

    anchors: np.ndarray
    warnings: list[str]
    first_sizes: SizeByPair


def purify(prepared: PreparedSample, part: Part, scorer: Scorer, anchors: np.ndarray) -> Purified:
    """Take the items with DIF out of a subscale's `anchors`."""
    min_effect = prepared.options.min_effect
    is_testable = part.sample.testable
    floor = AnchorFloor(scorer, anchors, is_testable)
    anchors = anchors.copy()
    # The splitter numbers the items as in the whole test, and the scorer as in the subscale.
    in_part = {item: position for position, item in enumerate(part.items.tolist())}

    def is_needed(item: int) -> bool:
        return floor.needs(in_part[item], anchors)

    first_sizes = None
    while True:
        scores = scorer.scores(anchors, anchors_only=True).in_whole_sample(part)
        splitter = Splitter(prepared, [scores], part.items[anchors & is_testable])
        roots = splitter.roots()
        removable = [model for item, model in roots.items() if not is_needed(item)]
        candidates = splitter.candidates(removable)
        biased = _first_to_pass(splitter, _tiers(splitter, candidates, min_effect))
        if not biased:
            break
        if first_sizes is None:
            standing_out = [each for each in candidates if each.statistic >= SIGNIFICANT_ALONE]
            first_sizes = scanned_sizes(prepared, standing_out)
        for candidate in biased:
            # Each removal brings the floor nearer, so it is asked again. The strongest go first.
            if not is_needed(candidate.item):
                anchors[in_part[candidate.item]] = False

    # The last round did not test the anchors that could not have been removed anyway.
    needed = [model for item, model in roots.items() if is_needed(item)]
    large = Effects(splitter).at_least(splitter.candidates(needed), min_effect)
    warnings = _floor_warnings(prepared, _significant(splitter, large))
    return Purified(anchors, warnings, first_sizes or {})


def _tiers(
    splitter: Splitter, candidates: Sequence[Candidate], min_effect: float
) -> Iterator[list[Candidate]]:
    """The candidates whose effect reaches `min_effect`, in tiers, strongest first.

    A tier begins at the strongest candidate left, and ends at half its statistic. The first tier
    is usually all that is asked for, so the weaker candidates' effects are measured only on demand.
    """
    effects = Effects(splitter)
    waiting = strongest_first(candidates)
    while waiting:
        strongest = waiting[0]
        near = [
            candidate for candidate in waiting if candidate.statistic >= strongest.statistic / 2
        ]
        weaker = waiting[len(near) :]
        large = effects.at_least(near, min_effect)
        if large and large[0] is strongest:
            yield large
            # If a second tier is asked for, all are, and their effects are quickest in one batch.
            waiting = effects.at_least(weaker, min_effect)
        else:
            # That one's effect is too small, so the tier begins lower, and may reach further.
            waiting = large + weaker


def _first_to_pass(splitter: Splitter, tiers: Iterator[list[Candidate]]) -> list[Candidate]:
    """The significant candidates of the first tier that has any."""
    in_top_tier = _significant(splitter, next(tiers, []))
    if in_top_tier:
        return in_top_tier
    # The lower tiers seldom have one. So all would have to be tested, which is quickest at once.
    lower_tiers = list(tiers)
    all_lower = [candidate for tier in lower_tiers for candidate in tier]
    significant = set(_significant(splitter, all_lower))
    for tier in lower_tiers:
        in_tier = [candidate for candidate in tier if candidate in significant]
        if in_tier:
            return in_tier
    return []


def _significant(splitter: Splitter, candidates: Sequence[Candidate]) -> list[Candidate]:
    outcomes = splitter.test(candidates, for_anchors=True)
    return [
        candidate
        for candidate, outcome in zip(candidates, outcomes, strict=True)
        if passes(outcome.p_value, candidate.level)
    ]


def _floor_warnings(prepared: PreparedSample, biased_anchors: Sequence[Candidate]) -> list[str]:
    items = sorted({candidate.item for candidate in biased_anchors})
    if not items:
        return []
    names = listing(prepared.sample.items[item] for item in items)
    warning = Message(
        "Purification stopped, since too few anchors would have been left. So the score still "
        f"holds anchors with DIF: {names}. Read the flags with care, or give an outside "
        "score with ",
        Remedy("matching"),
        ".",
        kind="anchor_floor",
    )
    return [warning]
