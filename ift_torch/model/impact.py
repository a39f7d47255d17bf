"""What the DIF adds up to, in points of the whole test.

A person's *shift* on a flagged item is the expected points in their own subgroup, less the mean of
that over all persons with the same score. It is summed over the flagged items, seen or not.

There are far fewer classes than persons, so most of the work is done once for each class.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.matching.scores import Scores
from ift_torch.model.levels import Level, Levels
from ift_torch.model.record import Composition, Impact, LevelImpact, Record
from ift_torch.model.routing import classes_of

FEWEST_IN_A_LEVEL = 10  # persons; a smaller level is listed without a shift
N_SCORES = 21  # evenly spaced matching scores, at which a level's shift is kept
MOST_BANDS = 64  # of scores, within which persons count as having the same score
DIGITS = 10  # results are rounded, so that the order of the persons leaves no trace in them


class _Shifts(NamedTuple):
    """The shifts, summed over the flagged items."""

    shares: list[tuple[float, ...]]  # for each item, its subgroups' shares of the sample
    compositions: list[Composition]  # for each item
    weighted: np.ndarray  # [persons]: at their own scores, times their weights
    by_class: np.ndarray  # [classes, N_SCORES]
    class_of: np.ndarray  # [persons]


def measure_impact(
    record: Record, sample: Sample, by_covariate: Sequence[Levels], scores: Scores
) -> Impact:
    """The mean shift in each level of each covariate, and the SD of the test's points."""
    weights = np.ones(sample.n_persons) if sample.weights is None else sample.weights
    shifts = _shifts(record, sample, scores, weights)
    levels: list[LevelImpact] = []
    for covariate, reported in enumerate(by_covariate):
        levels.extend(_level_impacts(covariate, *reported, shifts, weights))
    points = _test_points(record, sample, scores, shifts.shares)
    points_sd = np.sqrt(np.cov(points, aweights=sample.weights, ddof=0))
    return Impact(
        shares=tuple(shifts.shares),
        points_sd=round(float(points_sd), DIGITS),
        levels=tuple(levels),
        compositions=tuple(shifts.compositions),
    )


def no_impact(n_items: int) -> Impact:
    """That of a subscale which nobody took."""
    return Impact(
        shares=((1.0,),) * n_items,
        points_sd=0.0,
        levels=(),
        compositions=(Composition(),) * n_items,
    )


def _shifts(record: Record, sample: Sample, scores: Scores, weights: np.ndarray) -> _Shifts:
    class_of, router = classes_of(record, sample)
    class_weights = np.bincount(class_of, weights)
    grid = np.linspace(record.scoring.low, record.scoring.high, N_SCORES)
    # Each curve is evaluated once, on the grid and then at all scores that persons can have.
    all_scores = np.concatenate([grid, scores.values])
    shares: list[tuple[float, ...]] = [(1.0,)] * len(record.items)
    compositions = [Composition()] * len(record.items)
    by_person = np.zeros(sample.n_persons)
    by_class = np.zeros((len(class_weights), N_SCORES))
    for item in record.flagged:
        fit = record.items[item]
        # Those who did not see the item may have a pair of leaves that none of its subgroups has.
        # So there can be more lines than subgroups.
        members = {line: classes for line, classes in router.lines(item) if classes.any()}
        lines = list(members)
        line_of_class = np.argmax(list(members.values()), axis=0)
        line_of_subgroup = [lines.index(fit.line(subgroup)) for subgroup in fit.subgroups]
        subgroup_weights = np.bincount(line_of_class, class_weights)[line_of_subgroup]
        shares[item] = tuple((subgroup_weights / subgroup_weights.sum()).round(DIGITS).tolist())

        expected = [record.probabilities(item, line, all_scores) @ fit.points for line in lines]
        overall = np.array(shares[item]) @ record.expected_points(item, all_scores)
        by_line = np.array(expected) - overall
        by_class += by_line[line_of_class, :N_SCORES]
        # Each person gets by_line[line, N_SCORES + level]. One flat index is faster than two.
        row_starts = line_of_class * len(all_scores) + N_SCORES
        levels = scores.levels[scores.of_item[item]]
        against_one_mix = by_line.take(row_starts.take(class_of) + levels)
        compositions[item] = _composition(against_one_mix, levels, scores.values, weights)
        by_person += against_one_mix - compositions[item].at(scores.values).take(levels)
    return _Shifts(shares, compositions, by_person * weights, by_class, class_of)


def _composition(
    against_one_mix: np.ndarray, levels: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Composition:
    """The mean, in each band of scores, of the persons' points beyond the whole sample's mix.

    The abler subgroup has more than its share of the high scores, and the other one of the low
    scores. Measured against one mix at all scores, both could seem to gain.
    """
    n_levels = len(values)
    edges = _band_edges(values, np.bincount(levels, minlength=n_levels))
    band_of_level = np.searchsorted(edges, values)
    points = np.bincount(band_of_level, np.bincount(levels, weights * against_one_mix, n_levels))
    totals = np.bincount(band_of_level, np.bincount(levels, weights, n_levels))
    return Composition(edges, tuple(map(_rounded, (points / totals).tolist())))


def _band_edges(values: np.ndarray, persons: np.ndarray) -> tuple[float, ...]:
    """Each score is a band, unless it has too few persons or lies very close to the next."""
    scores = values[persons > 0].tolist()
    sizes = persons[persons > 0].tolist()
    least_width = (scores[-1] - scores[0]) / MOST_BANDS
    edges = []
    band_start = scores[0]
    n_in_band = 0
    n_above = sum(sizes)
    for (score, following), size in zip(pairwise(scores), sizes, strict=False):
        n_in_band += size
        n_above -= size
        is_wide = following - band_start >= least_width
        if is_wide and min(n_in_band, n_above) >= FEWEST_IN_A_LEVEL:
            edges.append((score + following) / 2)
            band_start = following
            n_in_band = 0
    return tuple(edges)


def _level_impacts(
    covariate: int, levels: list[Level], level_of: np.ndarray, shifts: _Shifts, weights: np.ndarray
) -> Iterator[LevelImpact]:
    """The mean shift of each level that has persons: at their own scores, and along the grid."""
    sizes = np.bincount(level_of, minlength=len(levels)).tolist()
    totals = np.bincount(level_of, shifts.weighted, len(levels)).tolist()
    # The column of ones sums to the weight of each level.
    by_class = np.column_stack([np.ones(len(shifts.by_class)), shifts.by_class])
    sums = _summed_by_level(by_class, shifts.class_of, level_of, weights).tolist()
    for level, (weight, *along_grid) in enumerate(sums):
        label, between = levels[level]
        if sizes[level] >= FEWEST_IN_A_LEVEL:
            points = _rounded(totals[level] / weight)
            curve = tuple(_rounded(total / weight) for total in along_grid)
            yield LevelImpact(covariate, label, sizes[level], points, curve, between)
        elif sizes[level]:
            yield LevelImpact(covariate, label, sizes[level], None, (), between)


def _rounded(shift: float) -> float:
    # Adding zero turns -0.0 into 0.0.
    return round(shift, DIGITS) + 0.0


def _summed_by_level(
    by_class: np.ndarray, class_of: np.ndarray, level_of: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[levels, columns]: the weighted sum, over a level's persons, of their rows of `by_class`."""
    n_levels = int(level_of.max()) + 1
    n_classes = len(by_class)
    if n_levels * n_classes > 8 * len(class_of):
        # A table of levels by classes would be much larger than the list of persons.
        sums = [np.bincount(level_of, weights * column.take(class_of)) for column in by_class.T]
        return np.column_stack(sums)
    table = np.bincount(level_of * n_classes + class_of, weights, n_levels * n_classes)
    return table.reshape(n_levels, n_classes) @ by_class


def _test_points(
    record: Record, sample: Sample, scores: Scores, shares: Sequence[Sequence[float]]
) -> np.ndarray:
    """Each person's points, plus those expected on the items that they did not see."""
    is_complete = sample.responses.min() >= 0
    points: np.ndarray = np.zeros(sample.n_persons, np.int32 if is_complete else np.float64)
    for item, responses in enumerate(sample.responses):
        if responses.min() >= 0:
            points += responses
        elif record.items[item].has_curve:
            by_level = np.array(shares[item]) @ record.expected_points(item, scores.values)
            expected = by_level.take(scores.levels[scores.of_item[item]])
            points += np.where(responses >= 0, responses, expected)
    return points
