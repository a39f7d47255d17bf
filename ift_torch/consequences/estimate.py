"""From one subscale's flags to its consequences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ift_torch.advice import Message
from ift_torch.consequences.comparisons import backgrounds_of, comparisons_of
from ift_torch.consequences.gaps import DIGITS, GapEstimator
from ift_torch.consequences.item_copies import AS_SCORED, ItemCopies, item_copies, subgroups_of
from ift_torch.consequences.sampling_error import SamplingPlan
from ift_torch.data.sample import Sample
from ift_torch.engine.irt.influence import item_information
from ift_torch.engine.irt.recalibration import Calibrations, Examinees, recalibrate
from ift_torch.engine.workspace import Workspace, download
from ift_torch.errors import InputError
from ift_torch.model.consequences import Consequences, Curve
from ift_torch.model.levels import Levels
from ift_torch.model.record import Record, Scoring
from ift_torch.preparation.scorer import FEWEST_ITEMS_TO_CALIBRATE, scorer_of

TOO_FEW_ITEMS = f"abilities need {FEWEST_ITEMS_TO_CALIBRATE} items whose responses differ"
UNLINKED_BOOKLETS = "no shared items link the booklets"
UNSETTLED = Message(
    "The calibrations behind the gaps in ability did not converge, so those gaps are rough. The "
    "items may measure different things.",
    kind="unsettled_gaps",
)


def estimate_consequences(
    record: Record,
    sample: Sample,
    by_covariate: Sequence[Levels],
    plan: SamplingPlan,
    space: Workspace,
) -> tuple[Consequences, list[str]]:
    """For the record and the sample of one subscale. Also any warnings."""
    comparisons = comparisons_of(sample.covariates, by_covariate, record.options)
    scoring, reason = _calibration_to_start_from(record, sample, space)
    if reason:
        without = tuple(replace(comparison.gap, reason=reason) for comparison in comparisons)
        return Consequences(without, reason=reason), []

    subgroups = subgroups_of(record, sample)
    copies = item_copies(sample, subgroups)
    n_categories = np.array([len(sample.categories[item]) for item in copies.items])
    weights = plan.weights[plan.persons]
    backgrounds = backgrounds_of(by_covariate, subgroups)
    examinees = Examinees(space, copies.ranks, n_categories, backgrounds, weights)
    start = _starting_values(scoring, copies.items, n_categories.max())
    calibrations = recalibrate(examinees, start, copies.is_used)

    gaps = [comparison.gap for comparison in comparisons]
    possible = [position for position, gap in enumerate(gaps) if not gap.reason]
    if possible:
        chosen = [comparisons[position] for position in possible]
        estimated = GapEstimator(examinees, calibrations, copies, chosen).gaps(plan, by_covariate)
        for position, gap in zip(possible, estimated, strict=True):
            gaps[position] = gap
    as_scored, split = _curves(examinees, calibrations, copies, len(record.items))
    warnings: list[str] = [] if calibrations.has_settled.all() else [UNSETTLED]
    return Consequences(tuple(gaps), as_scored, split), warnings


def _calibration_to_start_from(
    record: Record, sample: Sample, space: Workspace
) -> tuple[Scoring, str]:
    """That of the matching score if it has one, and else a new one, or why there can be none."""
    if record.scoring.source == "irt":
        return record.scoring, ""
    if sample.testable.sum() < FEWEST_ITEMS_TO_CALIBRATE:
        return record.scoring, TOO_FEW_ITEMS
    try:
        return scorer_of(sample, "irt", space)[1], ""
    except InputError as error:
        if error.message.kind != "unlinked_booklets":
            raise
        return record.scoring, UNLINKED_BOOKLETS


def _starting_values(scoring: Scoring, items: np.ndarray, width: int) -> np.ndarray:
    """[C, K]: each copy starts from its item's intercepts and slope."""
    start = np.zeros((len(items), width))
    for row, item in zip(start, items, strict=True):
        slope = scoring.discriminations[item]
        difficulties = np.array(scoring.difficulties[item])
        row[: len(difficulties)] = -difficulties * slope
        row[-1] = slope
    return start


def _curves(
    examinees: Examinees, calibrations: Calibrations, copies: ItemCopies, n_items: int
) -> tuple[tuple[Curve | None, ...], tuple[tuple[Curve, ...], ...]]:
    """Each item's curve as scored, and its curves after splitting, both on the scale as scored."""
    parameters = download(calibrations.parameters.items)
    before = parameters[AS_SCORED]
    after = before
    if copies.split_model != AS_SCORED:
        information = item_information(
            examinees,
            calibrations.parameters.items[AS_SCORED],
            calibrations.persons_at_nodes[AS_SCORED],
        )
        has_step = np.arange(before.shape[1]) < examinees.n_categories[:, None] - 1
        after = _linked(
            parameters[copies.split_model], before, has_step, information, copies.is_unflagged
        )

    def curve(row: np.ndarray, copy: int) -> Curve:
        *intercepts, slope = (row.round(DIGITS) + 0.0).tolist()
        return Curve(tuple(intercepts[: examinees.n_categories[copy] - 1]), slope)

    as_scored: list[Curve | None] = [None] * n_items
    split: list[list[Curve]] = [[] for _ in range(n_items)]
    for copy, item in enumerate(copies.items.tolist()):
        if copies.is_used[AS_SCORED, copy]:
            as_scored[item] = curve(before[copy], copy)
        if copies.is_used[copies.split_model, copy]:
            split[item].append(curve(after[copy], copy))
    return tuple(as_scored), tuple(map(tuple, split))


def _linked(
    after: np.ndarray,
    before: np.ndarray,
    has_step: np.ndarray,
    information: np.ndarray,
    is_unflagged: np.ndarray,
) -> np.ndarray:
    """The parameters `after` [C, K], on the scale on which the unflagged items are as `before`.

    The scale is shifted and stretched by least squares, weighted by each item's information.
    """
    if not is_unflagged.any():
        return after
    slopes = after[:, -1:]
    is_slope = np.arange(after.shape[1]) == after.shape[1] - 1
    # A shift adds a multiple of the slope to each intercept, and a stretch adds one to the slope.
    moves = np.stack([slopes * has_step, slopes * is_slope], axis=2)
    weighted = (information @ moves)[is_unflagged]
    products = np.einsum("cki,ckj->ij", weighted, moves[is_unflagged])
    pulls = np.einsum("cki,ck->i", weighted, (before - after)[is_unflagged])
    return np.asarray(after + moves @ np.linalg.lstsq(products, pulls, rcond=None)[0])
