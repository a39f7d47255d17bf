"""The score that each item is matched on: an outside one, a sum, or an ability."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.parts import Part, parts_of
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.irt.calibration import calibrate
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, listing
from ift_torch.matching.abilities import AbilityScorer
from ift_torch.matching.background import background_groups
from ift_torch.matching.linking import check_booklets_overlap
from ift_torch.matching.scores import Scorer, Scores, as_ranks, outside_scores
from ift_torch.matching.sums import SumScorer
from ift_torch.model.record import Scoring
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.purify import purify

FEWEST_ITEMS_TO_CALIBRATE = 3
# A difficulty is an intercept divided by the discrimination, so a discrimination of 0 becomes this.
NEARLY_FLAT = 1e-5


class MatchedPart(NamedTuple):
    """One subscale or the whole test, with its scores and what a record keeps of them."""

    part: Part
    scores: Scores | None  # None if nobody took the subscale
    scoring: Scoring
    anchors: np.ndarray  # [the part's items]: whether the item counts in every item's score
    warnings: list[str]


class Matching(NamedTuple):
    """The scores of all subscales. Here items and persons are numbered as in the whole sample."""

    parts: list[MatchedPart]
    scores: list[Scores]
    anchors: np.ndarray  # [items]
    warnings: list[str]


def match(prepared: PreparedSample) -> Matching:
    """Make each subscale's matching scores, and purify them if that was asked for."""
    parts = []
    scores = []
    anchors = np.zeros(len(prepared.sample.items), dtype=bool)
    warnings: list[str] = []
    for part in parts_of(prepared.sample):
        with errors_of(part.name):
            matched = _match_part(prepared, part)
        parts.append(matched)
        if matched.scores is not None:
            scores.append(matched.scores.in_whole_sample(part))
        anchors[part.items] = matched.anchors
        warnings += [of_subscale(part.name, warning) for warning in matched.warnings]
    return Matching(parts, scores, anchors, warnings)


def _match_part(prepared: PreparedSample, part: Part) -> MatchedPart:
    sample = part.sample
    options = prepared.options
    warnings: list[str] = []
    anchors = np.zeros(len(sample.items), dtype=bool)
    if part.is_empty:
        source = options.score_model if sample.matching is None else "outside"
        return MatchedPart(part, None, Scoring(source, low=0, high=0), anchors, warnings)
    if sample.matching is not None:
        scores = outside_scores(sample.matching, len(sample.items))
        scoring = Scoring("outside", low=0, high=0)
    else:
        scorer, scoring, warnings = scorer_of(sample, options.score_model, prepared.space)
        anchors = first_anchors(sample)
        if options.purify:
            anchors, floor_warnings = purify(prepared, part, scorer, anchors)
            warnings += floor_warnings
        scores = scorer.scores(anchors)

    low = float(scores.values[scores.levels.min()])
    high = float(scores.values[scores.levels.max()])
    scoring = replace(scoring, low=low, high=high, origin=reported_origin(scores, options.kind))
    return MatchedPart(part, scores, scoring, anchors, warnings)


def reported_origin(scores: Scores, kind: str) -> float:
    """The score at which the intercepts are reported.

    A split of the slope alone turns the line around the scores' origin. So under "dif" the
    intercepts are reported there, at the lowest score, where the two sides share them.
    """
    return scores.origin if kind == "dif" else 0.0


def first_anchors(sample: Sample) -> np.ndarray:
    """[items]: the anchors before any purification, which are the user's or else all items."""
    was_seen = np.array([bool(points) for points in sample.categories])
    if sample.anchors is None:
        return was_seen
    anchors = was_seen & np.isin(np.arange(len(was_seen)), sample.anchors)
    if not (anchors & sample.testable).any():
        raise InputError(
            "Everyone answers the anchors alike, so they make no score. Name other anchors."
        )
    return anchors


def scorer_of(
    sample: Sample, score_model: str, space: Workspace
) -> tuple[Scorer, Scoring, list[str]]:
    """What makes scores from any anchors, its description for the record, and any warnings.

    The description's range is left at 0, since that depends on the anchors.
    """
    if score_model == "irt":
        return _ability_scorer(sample, space)
    scorer = SumScorer(sample.responses, sample.items, sample.categories)
    source = "equated" if scorer.has_gaps else "sum"
    return scorer, Scoring(source, low=0, high=0, difficulties=scorer.difficulties), []


def _ability_scorer(sample: Sample, space: Workspace) -> tuple[Scorer, Scoring, list[str]]:
    """Calibrate the items whose responses differ. The others get None for their parameters."""
    items = np.flatnonzero(sample.testable).tolist()
    _check_enough_items(len(items))
    names = [sample.items[item] for item in items]
    ranks = as_ranks(sample.responses, sample.categories)
    if len(items) < len(ranks):
        ranks = ranks[items]
    if ranks.min() < 0:
        check_booklets_overlap(ranks, names)
    n_categories = np.array([len(sample.categories[item]) for item in items])
    groups = background_groups(sample.covariates, sample.n_persons)
    calibration = calibrate(space, ranks, n_categories, groups)

    slopes = np.where(calibration.slopes == 0, NEARLY_FLAT, calibration.slopes).tolist()
    slope_of = dict(zip(items, slopes, strict=True))
    difficulties_of = {
        item: tuple((-intercepts / slope_of[item]).tolist())
        for item, intercepts in zip(items, calibration.intercepts, strict=True)
    }
    all_items = range(len(sample.items))
    discriminations = tuple(slope_of.get(item) for item in all_items)
    difficulties = tuple(difficulties_of.get(item) for item in all_items)

    scorer = AbilityScorer(sample.responses, sample.categories, discriminations, difficulties)
    scoring = Scoring(
        "irt", low=0, high=0, difficulties=difficulties, discriminations=discriminations
    )
    unsettled = list(compress(names, calibration.unsettled))
    return scorer, scoring, _calibration_warnings(unsettled)


def _check_enough_items(n_items: int) -> None:
    if n_items < FEWEST_ITEMS_TO_CALIBRATE:
        message = Message(
            f"score_model='irt' needs at least {FEWEST_ITEMS_TO_CALIBRATE} items whose responses "
            f"differ, and there are {n_items}. Give all items of the test, or use ",
            Remedy("score_model", "sum"),
            ".",
        )
        raise InputError(message)


def _calibration_warnings(unsettled: list[str | int]) -> list[str]:
    if not unsettled:
        return []
    warning = Message(
        f"The calibration did not converge for: {listing(unsettled)}. These items may measure "
        "different things, or too few persons answer them together. Leave them out, or use ",
        Remedy("score_model", "sum"),
        ".",
        kind="calibration",
    )
    return [warning]
