"""From an item's final model to the values that a result keeps of it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.std_errors import Contrasts
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.model.record import Coefficient, ItemFit, Subgroup
from ift_torch.trees.item import Partition
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Splitter

FEWEST_IN_A_BAND = 10
MOST_BANDS = 15


class Verdict(NamedTuple):
    """What is known of an item apart from its model."""

    anchor: bool
    compared: tuple[bool, ...]
    p_value: float | None
    p_adjusted: float | None


def reported_coefficients(
    splitter: Splitter, partition: Partition, estimate: Estimate, origin: float
) -> Contrasts:
    """Intercepts, slopes and steps on the score's own scale rather than the engine's, with intercepts at `origin`."""
    basis, scores, layout = partition.basis, splitter.scores, estimate.table.layout
    n_intercepts, n_lines = len(basis.intercepts), basis.n_lines
    rows = np.eye(n_lines, layout.shape[2])
    rows[n_intercepts:] /= scores.unit
    # The two origins differ only where each intercept goes with a single slope.
    shares_persons = layout[:, 0, :n_intercepts].T @ layout[:, -1] > 0
    rows[:n_intercepts] += (origin - scores.origin) / scores.unit * shares_persons
    if basis.n_categories > 2:
        rows = np.vstack([rows, *basis.steps()])
    return Contrasts(
        estimate,
        rows,
        partition.item,
        partial(splitter.roster.cells, partition.item, partition.history),
    )


def describe_item(
    splitter: Splitter,
    partition: Partition,
    reported: Contrasts,
    std_errors: np.ndarray,
    verdict: Verdict,
) -> ItemFit:
    prepared, basis, estimate, item = (
        splitter.prepared,
        partition.basis,
        reported.estimate,
        partition.item,
    )
    sizes = partition.counts[0].sum(axis=(1, 2)).astype(int).tolist()
    names = [(0, path) for path in basis.intercepts] + [(1, path) for path in basis.slopes]
    if basis.n_categories > 2:
        names += [(0, path) for path in basis.step_paths for _ in range(basis.n_categories - 1)]
    values = (reported.rows @ estimate.coefficients).tolist()
    directions = (
        [0.0] * len(names)
        if estimate.direction is None
        else (reported.rows @ estimate.direction).tolist()
    )
    is_finite = estimate.identifies(reported.rows)
    coefficients = tuple(
        Coefficient(
            path=path,
            n=sum(
                n
                for subgroup, n in zip(partition.subgroups, sizes, strict=True)
                if subgroup[tree].startswith(path)
            ),
            value=values[index],
            std_error=float(std_errors[index]) if is_finite[index] else None,
            direction=directions[index],
        )
        for index, (tree, path) in enumerate(names)
    )
    points, scores = prepared.sample.categories[item], splitter.scores_of(item)
    subgroups = tuple(
        Subgroup(subgroup[0], subgroup[1], n, _bands(partition.counts[:, index], scores, points))
        for index, (subgroup, n) in enumerate(zip(partition.subgroups, sizes, strict=True))
    )
    is_uncompared = prepared.options.max_depth != 0 and not any(verdict.compared)
    return ItemFit(
        name=prepared.sample.items[item],
        n=sum(sizes),
        untestable="no covariate could split it" if is_uncompared else None,
        intercepts=coefficients[: len(basis.intercepts)],
        slopes=coefficients[len(basis.intercepts) : basis.n_lines],
        steps=coefficients[basis.n_lines :],
        subgroups=subgroups,
        points=points,
        lowest=prepared.sample.lowest[item],
        label=prepared.sample.labels[item],
        own_score=splitter.own_scores.get(item, ()),
        **verdict._asdict(),
    )


def describe_unfitted(prepared: PreparedSample, item: int, verdict: Verdict) -> ItemFit:
    sample = prepared.sample
    n, points = int((sample.responses[item] >= 0).sum()), sample.categories[item]
    reason, direction = "its model did not converge", 0.0
    if not points:
        reason = "no one saw it"
    elif points in ((0,), (1,)) and not sample.lowest[item]:
        reason, direction = ("everyone solves it", 1.0) if points[0] else ("no one solves it", -1.0)
    elif len(points) == 1:
        reason, direction = "everyone gives the same response", 2.0 * points[0] - 1
    return ItemFit(
        name=sample.items[item],
        n=n,
        untestable=reason,
        intercepts=(Coefficient("", n, 0.0, None, direction),),
        slopes=(Coefficient("", n, 0.0, None, 0.0),),
        steps=(),
        subgroups=(Subgroup("", "", n, ()),),
        points=(0, 1) if set(points) <= {0, 1} else points,
        lowest=sample.lowest[item],
        label=sample.labels[item],
        **verdict._asdict(),
    )


def _bands(
    counts: np.ndarray, scores: np.ndarray, points: tuple[int, ...]
) -> tuple[tuple[float, int, float], ...]:
    """Neighbouring score levels pooled, so that no band could point to a person. `counts` is [W, K, S]."""
    persons, weights = counts[0].sum(axis=0).cumsum(), counts[-1].sum(axis=0)
    least = max(FEWEST_IN_A_BAND, persons[-1] // MOST_BANDS)
    if persons[-1] < FEWEST_IN_A_BAND:
        return ()
    starts, before = [0], 0.0
    for level, so_far in enumerate(persons.tolist(), start=1):
        if so_far - before >= least and persons[-1] - so_far >= FEWEST_IN_A_BAND:
            starts.append(level)
            before = so_far
    sums = np.add.reduceat(
        [counts[0].sum(axis=0), weights, weights * scores, points @ counts[-1]], starts, axis=1
    )
    return tuple(
        (score / weight, int(n), total / weight) for n, weight, score, total in sums.T.tolist()
    )
