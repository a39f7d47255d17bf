"""The scorer of a sample: its sums, or its abilities from a calibration."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.sample import Sample
from ift_torch.engine.irt.calibration import calibrate
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, listing
from ift_torch.matching.abilities import AbilityScorer
from ift_torch.matching.background import background_groups
from ift_torch.matching.linking import check_booklets_overlap
from ift_torch.matching.scores import Scorer, as_ranks
from ift_torch.matching.sums import SumScorer
from ift_torch.model.record import Scoring
from ift_torch.options import Options

FEWEST_ITEMS_TO_CALIBRATE = 3
# A difficulty is an intercept divided by the discrimination, so a discrimination of 0 becomes this.
NEARLY_FLAT = 1e-5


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


def with_a_possible_score(sample: Sample, options: Options) -> tuple[Sample, Options]:
    """If a subscale is too short to calibrate, the options for the sum, and a warning of that."""
    if options.score_model != "irt":
        return sample, options
    for item_set in sample.item_sets:
        n_items = int(sample.testable[list(item_set.items)].sum())
        if 0 < n_items < FEWEST_ITEMS_TO_CALIBRATE:
            test = "the test" if item_set.name is None else f"subscale {item_set.name!r}"
            warning = Message(
                f"Abilities cannot be calibrated: that needs {FEWEST_ITEMS_TO_CALIBRATE} items "
                f"whose responses differ, and {test} has {n_items}. Persons are matched on the sum "
                "instead, which can give false flags where groups differ in ability.",
                kind="no_abilities",
            )
            warned = replace(sample, warnings=(*sample.warnings, warning))
            return warned, replace(options, score_model="sum")
    return sample, options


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
