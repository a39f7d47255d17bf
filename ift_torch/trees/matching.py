"""The score that each item is matched on: an outside one, a sum, or an ability."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.data.parts import Part, parts_of
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.lockstep import all_in_lockstep
from ift_torch.matching.scores import Scores, outside_scores
from ift_torch.model.record import Scoring
from ift_torch.preparation.anchors import first_anchors
from ift_torch.preparation.scorer import scorer_of
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.purify import purify
from ift_torch.trees.scanned_sizes import SizeByPair


class MatchedPart(NamedTuple):
    """One subscale or the whole test, with its scores and what a record keeps of them."""

    part: Part
    scores: Scores | None  # None if nobody took the subscale
    scoring: Scoring
    anchors: np.ndarray  # [the part's items]: whether the item counts in every item's score
    warnings: list[str]
    unpurified_sizes: SizeByPair


class Matching(NamedTuple):
    """The scores of all subscales. Here items and persons are numbered as in the whole sample."""

    parts: list[MatchedPart]
    scores: list[Scores]
    anchors: np.ndarray  # [items]
    warnings: list[str]

    @property
    def unpurified_sizes(self) -> SizeByPair:
        """The effects that stood out before purification."""
        return {pair: size for part in self.parts for pair, size in part.unpurified_sizes.items()}


def match(prepared: PreparedSample) -> Matching:
    """Make each subscale's matching scores, and purify them if that was asked for."""
    parts = all_in_lockstep(
        [partial(_matched, prepared, part) for part in parts_of(prepared.sample)]
    )
    scores = []
    anchors = np.zeros(len(prepared.sample.items), dtype=bool)
    warnings: list[str] = []
    for matched in parts:
        part = matched.part
        if matched.scores is not None:
            scores.append(matched.scores.in_whole_sample(part))
        anchors[part.items] = matched.anchors
        warnings += [of_subscale(part.name, warning) for warning in matched.warnings]
    return Matching(parts, scores, anchors, warnings)


def _matched(prepared: PreparedSample, part: Part) -> MatchedPart:
    with errors_of(part.name):
        return _match_part(prepared, part)


def _match_part(prepared: PreparedSample, part: Part) -> MatchedPart:
    sample = part.sample
    options = prepared.options
    warnings: list[str] = []
    anchors = np.zeros(len(sample.items), dtype=bool)
    unpurified_sizes: SizeByPair = {}
    if part.is_empty:
        source = options.score_model if sample.matching is None else "outside"
        return MatchedPart(part, None, Scoring(source, low=0, high=0), anchors, warnings, {})
    if sample.matching is not None:
        scores = outside_scores(sample.matching, len(sample.items))
        scoring = Scoring("outside", low=0, high=0)
    else:
        scorer, scoring, warnings = scorer_of(sample, options.score_model, prepared.space)
        anchors = first_anchors(sample)
        if options.purify:
            anchors, floor_warnings, unpurified_sizes = purify(prepared, part, scorer, anchors)
            warnings += floor_warnings
        scores = scorer.scores(anchors)

    low = float(scores.values[scores.levels.min()])
    high = float(scores.values[scores.levels.max()])
    scoring = replace(scoring, low=low, high=high, origin=reported_origin(scores, options.kind))
    return MatchedPart(part, scores, scoring, anchors, warnings, unpurified_sizes)


def reported_origin(scores: Scores, kind: str) -> float:
    """The score at which the intercepts are reported.

    A split of the slope alone turns the line around the scores' origin. So under "dif" the
    intercepts are reported there, at the lowest score, where the two sides share them.
    """
    return scores.origin if kind == "dif" else 0.0
