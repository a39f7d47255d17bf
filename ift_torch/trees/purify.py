"""Purification: taking items with DIF out of the matching score, one at a time."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from ift_torch.data.scores import SumScorer
from ift_torch.engine.permutation.p_values import passes
from ift_torch.errors import listing
from ift_torch.options import USUAL_PERMUTATIONS
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import strongest_first
from ift_torch.trees.item import ItemModel
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Candidate, Site, Splitter

FEWEST_ANCHORS = 3
BOOKLET_SHARE, BOOKLET_PERSONS = 0.005, 10  # rarer sets of items are somebody's omissions, not a booklet
GROWTH = 2  # of the number of candidates that are tested together
EFFECTS_AT_ONCE = 24
SHARE_OF_THE_LAST = 0.6


def purify(prepared: PreparedSample, scorer: SumScorer) -> tuple[np.ndarray, list[str]]:
    """Which items remain anchors, and a warning if the floor kept some that have DIF."""
    anchors = scorer.counts.copy()
    booklets = _booklets(scorer)
    floor = math.ceil(anchors.sum() / 4)
    models: dict[int, ItemModel] = {}
    failed: set[Site] = set()
    least = 0.0
    while True:
        # Constant items tell nothing about ability, so they do not help to stay above the floor.
        useful = prepared.testable[anchors[prepared.testable]]
        needed = booklets[booklets[:, useful].sum(axis=1) <= FEWEST_ANCHORS].any(axis=0) | (len(useful) <= floor)
        splitter = Splitter(prepared, scorer.scores(anchors, anchors_only=True), useful)
        models = splitter.roots(earlier=models)
        removable = [model for item, model in models.items() if not needed[item]]
        # The next item to go is seldom much weaker than the last, so the weak cuts are fitted only if need be.
        strong = splitter.candidates(removable, least) if least else []
        worst = _strongest_with_dif(splitter, strong, failed)
        if worst is None:
            places = {each.site for each in strong}
            worst = _strongest_with_dif(
                splitter, [each for each in splitter.candidates(removable) if each.site not in places], failed
            )
        if worst is None:
            break
        anchors[worst.model.item], least = False, SHARE_OF_THE_LAST * worst.statistic
    stuck = _with_dif(splitter, splitter.candidates([model for item, model in models.items() if needed[item]]))
    names = [prepared.sample.items[item] for item in sorted({each.model.item for each in stuck})]
    warning = (
        f"Purification stopped at its floor (a quarter of the items, and {FEWEST_ANCHORS} in every booklet), "
        f"so the score still holds anchors with DIF: {listing(names)}. Read the flags with care, or give an "
        "outside score as matching."
    )
    return anchors, [warning] if names else []


def _strongest_with_dif(splitter: Splitter, candidates: Sequence[Candidate], failed: set[Site]) -> Candidate | None:
    """Those that `failed` on earlier scores will probably fail again, so they are tested along with the next."""
    waiting, width = strongest_first(candidates), 1
    effects, least = Effects(splitter), splitter.prepared.options.min_effect
    large_enough: list[Candidate] = []
    while waiting or large_enough:
        new = [position for position, each in enumerate(large_enough) if each.site not in failed]
        if waiting and len(new) < width:
            some, waiting = waiting[: EFFECTS_AT_ONCE * width], waiting[EFFECTS_AT_ONCE * width :]
            large_enough += compress(some, effects.are_at_least(some, least))
            continue
        end = new[width - 1] + 1 if len(new) >= width else len(large_enough)
        batch, large_enough, width = large_enough[:end], large_enough[end:], GROWTH * width
        found = _significant(splitter, batch)
        failed.update(each.site for each in batch)
        failed.difference_update(each.site for each in found)
        if found:
            return found[0]
    return None


def _with_dif(splitter: Splitter, candidates: Sequence[Candidate]) -> list[Candidate]:
    large_enough = compress(
        candidates, Effects(splitter).are_at_least(candidates, splitter.prepared.options.min_effect)
    )
    return _significant(splitter, list(large_enough))


def _significant(splitter: Splitter, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Only the verdicts matter here, and stopping early does not change them."""
    has_many_draws = splitter.prepared.anchor_tester.n_draws > 2 * USUAL_PERMUTATIONS
    could_stop_soon = has_many_draws or any(each.is_plainly_insignificant for each in candidates)
    outcomes = splitter.test(candidates, early_stop=could_stop_soon, for_anchors=True)
    return [each for each, outcome in zip(candidates, outcomes, strict=True) if passes(outcome.p_value, each.level)]


def _booklets(scorer: SumScorer) -> np.ndarray:
    """[booklets, items]. The whole test counts as one too."""
    if not scorer.has_gaps:
        return scorer.counts[None]
    seen, of_person = scorer.patterns
    common = np.bincount(of_person) >= max(BOOKLET_PERSONS, BOOKLET_SHARE * len(of_person))
    return np.vstack([scorer.counts, seen[common]])
