"""What the DIF adds up to, in points of the whole test.

A person's *shift* on a flagged item is the expected points in their own subgroup, less the mean of that over all
subgroups at the same score. It is summed over the flagged items, seen or not.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ift_torch.data.covariates import Binned, Measured, bin_covariate
from ift_torch.data.sample import Sample
from ift_torch.matching.scores import Scores
from ift_torch.model.record import Impact, LevelImpact, Record
from ift_torch.model.routing import Router

FEWEST_IN_A_LEVEL = 10
MOST_VALUES = 6  # a number with more is reported by quartile
N_SCORES = 21  # at which a level's shift is kept
DIGITS = 10  # so that the order of the persons leaves no trace


def measure_impact(
    record: Record, sample: Sample, binned: Sequence[Binned], scores: Scores
) -> Impact:
    """`binned` holds the covariates as the trees saw them."""
    weights = np.ones(record.n_persons) if sample.weights is None else sample.weights
    kind_of, router = _kinds(record, sample)
    grid, kind_weights = (
        np.linspace(record.scoring.low, record.scoring.high, N_SCORES),
        np.bincount(kind_of, weights),
    )
    shares = [(1.0,)] * len(record.items)
    shifts, by_score = np.zeros(record.n_persons), np.zeros((len(kind_weights), N_SCORES))
    for item in record.flagged:
        fit, at = record.items[item], np.r_[grid, scores.values]
        # Those who did not see the item may have a pair of leaves that none of its subgroups has.
        lines, members = zip(*(each for each in router.lines(item) if each[1].any()), strict=True)
        line_of = np.argmax(members, axis=0)
        own = np.bincount(line_of, kind_weights)[
            [lines.index(fit.line(group)) for group in fit.subgroups]
        ]
        shares[item] = tuple((own / own.sum()).round(DIGITS).tolist())
        expected = np.array([record.probabilities(item, line, at) @ fit.points for line in lines])
        gaps = expected - np.array(shares[item]) @ record.expected_points(item, at)
        by_score += gaps[line_of, :N_SCORES]
        shifts += gaps.take(
            (line_of * len(at) + N_SCORES).take(kind_of) + scores.levels[scores.of_item[item]]
        )
    levels, shifts = [], shifts * weights
    for covariate, measured in enumerate(sample.covariates):
        # Other thresholds than the default ones need not include the quartiles.
        is_default = record.options.thresholds == "auto"
        labels, level_of = _levels(
            measured, binned[covariate] if is_default else bin_covariate(measured, "auto")
        )
        sizes, totals = (
            np.bincount(level_of, each, len(labels)).tolist() for each in (None, shifts)
        )
        curves = _summed_by_level(
            np.column_stack([np.ones(len(by_score)), by_score]), kind_of, level_of, weights
        )
        for label, n, total, (weight, *curve) in zip(
            labels, sizes, totals, curves.tolist(), strict=False
        ):
            if n >= FEWEST_IN_A_LEVEL:
                points, *curve = (round(each / weight, DIGITS) + 0.0 for each in (total, *curve))
                levels.append(LevelImpact(covariate, label, n, points, tuple(curve)))
            elif n:
                levels.append(LevelImpact(covariate, label, n, None, ()))
    points_sd = np.sqrt(
        np.cov(_test_points(record, sample, scores, shares), aweights=sample.weights, ddof=0)
    )
    return Impact(tuple(shares), round(float(points_sd), DIGITS), tuple(levels))


def _kinds(record: Record, sample: Sample) -> tuple[np.ndarray, Router]:
    """Persons of one *kind* take the same side of every rule. Gives each person's, and a router of one from each."""
    rules = {
        rule: None
        for item in record.flagged
        for tree in record.trees(item)
        for rule in tree.values()
    }
    keys, n_keys = np.zeros(record.n_persons, dtype=np.intp), 1
    for number, rule in enumerate(rules, start=1):
        keys *= 2
        keys += rule.route(sample.covariates[rule.covariate].values)[0]
        n_keys *= 2
        if n_keys > record.n_persons or number == len(rules):
            is_used = np.bincount(keys) > 0
            keys, n_keys = (is_used.cumsum() - 1).take(keys), int(is_used.sum())
    examples = np.zeros(n_keys, dtype=np.intp)
    examples[keys] = np.arange(len(keys))
    return keys, Router(
        record, dict(enumerate(each.values[examples] for each in sample.covariates)), n_keys
    )


def _levels(measured: Measured, binned: Binned) -> tuple[list[str], np.ndarray]:
    """The labels of a covariate's levels or quartiles, and each person's among them."""
    covariate, values = measured.covariate, measured.values
    if covariate.has_levels:
        return [*covariate.labels, "missing"], np.nan_to_num(
            values, nan=len(covariate.labels)
        ).astype(np.intp)
    bins = binned.bins.astype(np.intp)
    if covariate.scale == "number" and binned.n_levels <= MOST_VALUES:
        tops = np.r_[binned.thresholds, np.fmax.reduce(values), np.nan]
        if not (tops.take(bins) > values).any():  # each bin holds one value
            return [*(f"{value:.12g}" for value in tops[:-1]), "missing"], bins
    up_to = np.bincount(bins, minlength=binned.n_levels)[: binned.n_levels].cumsum()
    quartiles = np.searchsorted(up_to, np.arange(1, 4) * (up_to[-1] - 1) // 4, side="right")
    cuts = (
        np.unique(quartiles[quartiles < binned.n_levels - 1]).tolist()
        or [*range(binned.n_levels - 1)][-1:]
    )
    texts = [binned.threshold_texts[cut] for cut in cuts]
    between = [f"> {low} and <= {high}" for low, high in pairwise(texts)]
    labels = [*([f"<= {texts[0]}", *between, f"> {texts[-1]}"] if texts else ["known"]), "missing"]
    return labels, np.r_[np.searchsorted(cuts, np.arange(binned.n_levels)), len(labels) - 1].take(
        bins
    )


def _summed_by_level(
    by_kind: np.ndarray, kind_of: np.ndarray, level_of: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[levels, columns]: weighted sums over the persons, of the rows `by_kind` [kinds, columns]."""
    n_levels = int(level_of.max()) + 1
    if n_levels * len(by_kind) > 8 * len(
        kind_of
    ):  # a table of levels by kinds would outgrow the persons
        return np.column_stack(
            [np.bincount(level_of, weights * column.take(kind_of)) for column in by_kind.T]
        )
    table = np.bincount(level_of * len(by_kind) + kind_of, weights, n_levels * len(by_kind))
    return table.reshape(n_levels, -1) @ by_kind


def _test_points(
    record: Record, sample: Sample, scores: Scores, shares: Sequence[Sequence[float]]
) -> np.ndarray:
    """Each person's points, and those expected on the items that they did not see."""
    points = (
        np.zeros(record.n_persons, dtype=np.int32)
        if sample.responses.min() >= 0
        else np.zeros(record.n_persons)
    )
    for item, responses in enumerate(sample.responses):
        if responses.min() >= 0:
            points += responses
        elif record.items[item].has_curve:
            expected = np.array(shares[item]) @ record.expected_points(item, scores.values)
            points += np.where(
                responses >= 0, responses, expected.take(scores.levels[scores.of_item[item]])
            )
    return points
