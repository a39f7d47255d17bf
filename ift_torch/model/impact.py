"""What the DIF adds up to, in points of the whole test.

A person's *shift* on a flagged item is the expected points in their own subgroup, less the mean of that over all
subgroups at the same score. It is summed over the flagged items, seen or not.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ift_torch.data.covariates import Measured, bin_covariate
from ift_torch.data.sample import Sample
from ift_torch.data.scores import Scores
from ift_torch.model.record import Coefficient, Impact, LevelImpact, Record
from ift_torch.model.routing import Router

FEWEST_IN_A_LEVEL = 10
MOST_VALUES = 6  # a number with more is reported by quartile
N_SCORES = 21  # at which a level's shift is kept
DIGITS = 10  # so that the order of the persons leaves no trace


def measure_impact(record: Record, sample: Sample, scores: Scores) -> Impact:
    n_persons, grid = record.n_persons, np.linspace(record.scoring.low, record.scoring.high, N_SCORES)
    weights = np.ones(n_persons) if sample.weights is None else sample.weights
    router = Router(record, dict(enumerate(each.values for each in sample.covariates)), n_persons)
    labels, level_of = zip(*map(_levels, sample.covariates), strict=True) if sample.covariates else ((), ())
    # Persons who are alike in all levels are summed up once for each item, and not once for each covariate too.
    kind_of, levels_of_kind = _kinds(level_of, n_persons)
    shares, n_kinds = [(1.0,)] * len(record.items), int(kind_of.max()) + 1
    shifts, by_score = np.zeros(n_persons), np.zeros((n_kinds, N_SCORES))
    for item in record.flagged:
        fit, line_of = record.items[item], np.zeros(n_persons, dtype=np.int32)
        lines: list[tuple[Coefficient, Coefficient]] = []
        for line, members in router.lines(item):
            if members.any():
                line_of += np.multiply(members, len(lines), dtype=np.int32)
                lines.append(line)
        in_line = np.bincount(kind_of * len(lines) + line_of, sample.weights, n_kinds * len(lines)).reshape(n_kinds, -1)
        own = in_line.sum(axis=0)[[lines.index(fit.line(group)) for group in fit.subgroups]]
        shares[item], at = tuple((own / own.sum()).round(DIGITS).tolist()), np.r_[grid, scores.values]
        expected = np.array([record.probabilities(item, line, at) @ fit.points for line in lines])
        gaps = expected - np.array(shares[item]) @ record.expected_points(item, at)
        by_score += in_line @ gaps[:, :N_SCORES]
        shifts += gaps[:, N_SCORES:].take(line_of * len(scores.values) + scores.levels[scores.of_item[item]])
    per_kind = [np.bincount(kind_of, each, n_kinds) for each in (None, weights, weights * shifts)]
    levels = []
    for covariate, (own_labels, own_levels) in enumerate(zip(labels, levels_of_kind, strict=True)):
        sums = np.array([np.bincount(own_levels, each, len(own_labels)) for each in (*per_kind, *by_score.T)]).T
        for label, (n, weight, *totals) in zip(own_labels, sums.tolist(), strict=True):
            if n >= FEWEST_IN_A_LEVEL:
                points, *curve = (round(total / weight, DIGITS) + 0.0 for total in totals)
                levels.append(LevelImpact(covariate, label, int(n), points, tuple(curve)))
            elif n:
                levels.append(LevelImpact(covariate, label, int(n), None, ()))
    points_sd = np.sqrt(np.cov(_test_points(record, sample, scores, shares), aweights=sample.weights, ddof=0))
    return Impact(tuple(shares), round(float(points_sd), DIGITS), tuple(levels))


def _levels(measured: Measured) -> tuple[list[str], np.ndarray]:
    """The labels of a covariate's levels or quartiles, and each person's among them."""
    covariate, values = measured.covariate, measured.values
    if covariate.has_levels:
        return [*covariate.labels, "missing"], np.nan_to_num(values, nan=len(covariate.labels)).astype(np.int32)
    # A few persons mostly show that there are many values.
    if covariate.scale == "number" and len(np.unique(values[:1000])) <= MOST_VALUES + 1:
        distinct = np.unique(values)
        if len(distinct := distinct[~np.isnan(distinct)]) <= MOST_VALUES:
            return [*(f"{value:.12g}" for value in distinct), "missing"], np.searchsorted(distinct, values)
    binned = bin_covariate(measured, 3)
    texts = binned.threshold_texts
    between = [f"> {low} and <= {high}" for low, high in pairwise(texts)]
    return [*([f"<= {texts[0]}", *between, f"> {texts[-1]}"] if texts else ["known"]), "missing"], binned.bins


def _kinds(level_of: Sequence[np.ndarray], n_persons: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each person's combination of levels, numbered from 0, and each combination's level of each covariate."""
    kind_of, levels_of_kind, n_kinds = np.zeros(n_persons, dtype=np.int64), list[np.ndarray](), 1
    for levels in level_of:
        width = int(levels.max()) + 1
        keys = kind_of * width + levels
        if n_kinds * width <= 4 * n_persons:
            is_used = np.bincount(keys) > 0
            used, kind_of = np.flatnonzero(is_used), (is_used.cumsum() - 1).take(keys)
        else:
            used, kind_of = np.unique(keys, return_inverse=True)
        levels_of_kind, n_kinds = [*(each[used // width] for each in levels_of_kind), used % width], len(used)
    return kind_of, levels_of_kind


def _test_points(record: Record, sample: Sample, scores: Scores, shares: Sequence[Sequence[float]]) -> np.ndarray:
    """Each person's points, and those expected on the items that they did not see."""
    points = np.zeros(record.n_persons, dtype=np.int32) if sample.responses.min() >= 0 else np.zeros(record.n_persons)
    for item, responses in enumerate(sample.responses):
        if responses.min() >= 0:
            points += responses
        elif record.items[item].has_curve:
            expected = np.array(shares[item]) @ record.expected_points(item, scores.values)
            points += np.where(responses >= 0, responses, expected.take(scores.levels[scores.of_item[item]]))
    return points
