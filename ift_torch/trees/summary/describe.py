"""From an item's final model to the values that a result keeps of it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.std_errors import LinearCombinations
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.model.record import Coefficient, ItemFit, Subgroup
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE
from ift_torch.trees.item import PERSONS, WEIGHTS, Basis, Partition
from ift_torch.trees.matching import reported_origin
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Splitter

# A *band* pools neighbouring score levels, for the observed points in a plot of an item's curves.
FEWEST_IN_A_BAND = 10
MOST_BANDS = 15


class Standing(NamedTuple):
    """What is known of an item apart from its model."""

    anchor: bool
    compared: tuple[bool, ...]  # whether each covariate offered a split
    p_value: float | None
    p_adjusted: float | None


def reported_coefficients(
    splitter: Splitter, partition: Partition, estimate: Estimate
) -> LinearCombinations:
    """The intercepts, slopes and steps that are reported, as combinations of the fitted ones.

    The engine fits lines in a shifted and scaled score. The reported ones are on the score's own
    scale, with the intercepts at the reported origin.
    """
    basis = partition.basis
    scores = splitter.roster_of[partition.item].scores
    origin = reported_origin(scores, splitter.prepared.options.kind)
    layout = estimate.table.layout
    n_intercepts = len(basis.intercepts)
    rows = np.eye(basis.n_before_steps, layout.shape[2])
    rows[n_intercepts:] /= scores.unit

    # Moving an intercept to another origin adds its slope times the distance. The origins differ
    # only in models where each intercept goes with a single slope, so that slope is well defined.
    intercept_of_subgroup = layout[:, 0, :n_intercepts]
    slope_of_subgroup = layout[:, -1]
    goes_with_slope = intercept_of_subgroup.T @ slope_of_subgroup > 0  # [intercepts, P]
    distance = (origin - scores.origin) / scores.unit
    rows[:n_intercepts] += np.where(goes_with_slope, distance, 0.0)

    if basis.n_categories > 2:
        rows = np.vstack([rows, *basis.steps()])
    cells = partial(splitter.cells, partition.item, partition.history)
    return LinearCombinations(estimate, rows, partition.item, cells)


def describe_item(
    splitter: Splitter,
    partition: Partition,
    reported: LinearCombinations,
    std_errors: np.ndarray,
    standing: Standing,
    *,
    with_bands: bool,
) -> ItemFit:
    """A fitted item, from its `reported_coefficients` and their standard errors."""
    sample = splitter.prepared.sample
    item = partition.item
    points = sample.categories[item]
    scores = splitter.scores_of(item)
    sizes = partition.counts[PERSONS].sum(axis=(1, 2)).astype(int).tolist()
    subgroups = []
    for index, (intercept_path, slope_path) in enumerate(partition.subgroups):
        bands = _bands(partition.counts[:, index], scores, points) if with_bands else ()
        subgroups.append(Subgroup(intercept_path, slope_path, sizes[index], bands))

    coefficients = _coefficients(partition, sizes, reported, std_errors)
    first_slope = len(partition.basis.intercepts)
    first_step = partition.basis.n_before_steps
    # With max_depth=0 no split was wanted, so none is missed.
    is_uncompared = splitter.prepared.options.max_depth != 0 and not any(standing.compared)
    return ItemFit(
        name=sample.items[item],
        n=sum(sizes),
        untestable="no covariate could split it" if is_uncompared else None,
        intercepts=coefficients[:first_slope],
        slopes=coefficients[first_slope:first_step],
        steps=coefficients[first_step:],
        subgroups=tuple(subgroups),
        points=points,
        lowest=sample.lowest[item],
        label=sample.labels[item],
        small_levels=splitter.prepared.small_levels(item),
        own_score=splitter.own_scores.get(item, ()),
        **standing._asdict(),
    )


def _coefficients(
    partition: Partition, sizes: list[int], reported: LinearCombinations, std_errors: np.ndarray
) -> tuple[Coefficient, ...]:
    """The intercepts, the slopes and the steps. `sizes` holds each subgroup's persons."""
    estimate = reported.estimate
    values = (reported.rows @ estimate.coefficients).tolist()
    is_finite = estimate.identifies(reported.rows)
    # Under separation some coefficients go to infinity, and the direction tells which way.
    directions = [0.0] * len(values)
    if estimate.direction is not None:
        directions = (reported.rows @ estimate.direction).tolist()

    coefficients = []
    for index, (tree, path) in enumerate(_nodes_of_coefficients(partition.basis)):
        n_persons = sum(
            size
            for paths, size in zip(partition.subgroups, sizes, strict=True)
            if paths[tree].startswith(path)
        )
        coefficient = Coefficient(
            path=path,
            n=n_persons,
            value=values[index],
            std_error=float(std_errors[index]) if is_finite[index] else None,
            direction=directions[index],
        )
        coefficients.append(coefficient)
    return tuple(coefficients)


def _nodes_of_coefficients(basis: Basis) -> list[tuple[int, str]]:
    """The tree and the path that each reported coefficient belongs to."""
    nodes = [(INTERCEPT_TREE, path) for path in basis.intercepts]
    nodes += [(SLOPE_TREE, path) for path in basis.slopes]
    if basis.n_categories > 2:
        n_steps = basis.n_categories - 1
        for path in basis.step_paths:
            nodes += [(INTERCEPT_TREE, path)] * n_steps
    return nodes


def describe_unfitted(prepared: PreparedSample, item: int, standing: Standing) -> ItemFit:
    """An item that has no model, with the reason."""
    sample = prepared.sample
    n_persons = int((sample.responses[item] >= 0).sum())
    points = sample.categories[item]
    reason, direction = _why_unfitted(points, sample.lowest[item])
    return ItemFit(
        name=sample.items[item],
        n=n_persons,
        untestable=reason,
        intercepts=(Coefficient("", n_persons, value=0.0, std_error=None, direction=direction),),
        slopes=(Coefficient("", n_persons, value=0.0, std_error=None, direction=0.0),),
        steps=(),
        subgroups=(Subgroup("", "", n_persons, bands=()),),
        # A 0/1 item has both categories, even if all or none solve it.
        points=(0, 1) if set(points) <= {0, 1} else points,
        lowest=sample.lowest[item],
        label=sample.labels[item],
        **standing._asdict(),
    )


def _why_unfitted(points: tuple[int, ...], lowest: int) -> tuple[str, float]:
    """The reason, and a number whose sign tells to which infinity the intercept goes, if any."""
    if not points:
        return "no one saw it", 0.0
    if len(points) > 1:
        return "its model did not converge", 0.0
    if lowest == 0 and points == (1,):
        return "everyone solves it", 1.0
    if lowest == 0 and points == (0,):
        return "no one solves it", -1.0
    return "everyone gives the same response", 2.0 * points[0] - 1


def _bands(
    counts: np.ndarray, scores: np.ndarray, points: tuple[int, ...]
) -> tuple[tuple[float, int, float], ...]:
    """The mean score, the persons and the mean points in each band, from counts [W, K, S].

    A result must hold nothing that could point to a person, so a tiny subgroup has no bands.
    """
    persons = counts[PERSONS].sum(axis=0)
    if persons.sum() < FEWEST_IN_A_BAND:
        return ()
    weights = counts[WEIGHTS].sum(axis=0)
    by_level = [persons, weights, weights * scores, points @ counts[WEIGHTS]]
    by_band = np.add.reduceat(by_level, _band_starts(persons), axis=1)
    return tuple(
        (score_sum / weight, int(n_persons), point_sum / weight)
        for n_persons, weight, score_sum, point_sum in by_band.T.tolist()
    )


def _band_starts(persons: np.ndarray) -> list[int]:
    """The first score level of each band, from the persons at each level."""
    running_totals = persons.cumsum().tolist()
    total = running_totals[-1]
    band_size = max(FEWEST_IN_A_BAND, total // MOST_BANDS)
    starts = [0]
    in_earlier_bands = 0.0
    for level, so_far in enumerate(running_totals):
        is_full = so_far - in_earlier_bands >= band_size
        if is_full and total - so_far >= FEWEST_IN_A_BAND:
            starts.append(level + 1)
            in_earlier_bands = so_far
    return starts
