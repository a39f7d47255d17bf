"""The score that each item is matched on."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.engine.fitting.calibration import calibrate
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, listing
from ift_torch.matching.abilities import AbilityScorer
from ift_torch.matching.equating import check_linked
from ift_torch.matching.scores import Scorer, Scores, SumScorer, as_ranks, outside_scores
from ift_torch.model.record import Scoring
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.purify import purify

FEWEST_TO_CALIBRATE = 3  # items


class Matching(NamedTuple):
    """The scores, and what a record keeps of them."""

    scores: Scores
    anchors: np.ndarray
    scoring: Scoring
    warnings: list[str]


def match(prepared: PreparedSample) -> Matching:
    sample, options = prepared.sample, prepared.options
    if sample.matching is not None:
        scores, anchors = (
            outside_scores(sample.matching, len(sample.items)),
            np.zeros(len(sample.items), dtype=bool),
        )
        scoring, warnings = Scoring("outside", 0, 0), list[str]()
    else:
        scorer, scoring, warnings = scorer_of(sample, options.score_model, prepared.space)
        anchors, stuck = purify(prepared, scorer) if options.purify else (scorer.is_scored, [])
        scores, warnings = scorer.scores(anchors), warnings + stuck
    low, high = scores.values[[scores.levels.min(), scores.levels.max()]].tolist()
    # A slope split turns the line around the origin, so under `dif` that is the lowest score.
    scoring = replace(
        scoring, low=low, high=high, origin=scores.origin if options.kind == "dif" else 0.0
    )
    return Matching(scores, anchors, scoring, warnings)


def scorer_of(
    sample: Sample, score_model: str, space: Workspace
) -> tuple[Scorer, Scoring, list[str]]:
    """Also gives the scoring, still without its range, and any warnings."""
    if score_model == "sum":
        sums = SumScorer(sample.responses, sample.items, sample.categories)
        return (
            sums,
            Scoring("equated" if sums.has_gaps else "sum", 0, 0, difficulties=sums.difficulties),
            [],
        )
    varied = np.flatnonzero(sample.testable).tolist()
    if len(varied) < FEWEST_TO_CALIBRATE:
        raise InputError(
            f"score_model='irt' needs at least {FEWEST_TO_CALIBRATE} items whose responses differ, and there are "
            f"{len(varied)}. Give all items of the test, or use score_model='sum'."
        )
    ranks = as_ranks(sample.responses, sample.categories)
    ranks, names = (
        ranks if len(varied) == len(ranks) else ranks[varied],
        [sample.items[item] for item in varied],
    )
    if ranks.min() < 0:
        seen = np.packbits(ranks >= 0, axis=1)
        together = np.array([(seen & row).any(axis=1) for row in seen])
        check_linked(together, np.arange(len(ranks)), ranks, names)
    found = calibrate(space, ranks, np.array([len(sample.categories[item]) for item in varied]))
    slopes = dict(
        zip(varied, np.where(found.slopes == 0, 1e-5, found.slopes).tolist(), strict=True)
    )
    steps = {
        item: tuple((-own / slopes[item]).tolist())
        for item, own in zip(varied, found.intercepts, strict=True)
    }
    every_item = range(len(sample.items))
    discriminations, difficulties = (
        tuple(map(slopes.get, every_item)),
        tuple(map(steps.get, every_item)),
    )
    scoring = Scoring("irt", 0, 0, difficulties=difficulties, discriminations=discriminations)
    warning = (
        f"The calibration did not converge for: {listing(compress(names, found.unsettled))}. These items may measure "
        "different things, or too few persons answer them together. Leave them out, or use score_model='sum'."
    )
    scorer = AbilityScorer(sample.responses, sample.categories, discriminations, difficulties)
    return scorer, scoring, [warning] * bool(found.unsettled.any())
