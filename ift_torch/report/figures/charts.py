"""Line charts: an item's curves, and what the DIF adds up to."""

from typing import NamedTuple

import numpy as np

from ift_torch.model.impact import N_SCORES
from ift_torch.model.record import LevelImpact, Record
from ift_torch.report import words
from ift_torch.report.figures import colours
from ift_torch.report.figures.colours import Look

SCORE_NAMES = {
    "sum": "Sum score",
    "equated": "Equated sum score",
    "outside": "Matching score",
    "irt": "Ability",
}
MOST_LEVELS = 8  # in a chart of the impact


class Series(NamedTuple):
    """A line, and the points that it was fitted to."""

    label: str
    look: Look
    y: np.ndarray
    dots: tuple[tuple[float, float, float], ...] = ()  # x, y, and a size from 0 to 1


class Chart(NamedTuple):
    """Lines over the same `x`."""

    title: str
    x_label: str
    y_label: str
    note: str
    x: np.ndarray
    y_range: tuple[float, float]
    series: list[Series]


def curves(record: Record, item: int, n_scores: int = 201) -> Chart:
    fit, scores = (
        record.items[item],
        np.linspace(record.scoring_of(item).low, record.scoring_of(item).high, n_scores),
    )
    looks = colours.of_subgroups(record, item) if fit.has_curve else {}
    largest = max((persons for group in looks for _, persons, _ in group.bands), default=1)
    series = [
        Series(
            label=f"{words.typeset(words.subgroup(record, item, group))} (n = {group.n:,}"
            + (", separated)" if any(leaf.separated for leaf in fit.line(group)) else ")"),
            look=look,
            y=record.probabilities(item, fit.line(group), scores) @ fit.points,
            dots=tuple((score, mean, persons / largest) for score, persons, mean in group.bands),
        )
        for group, look in looks.items()
    ]
    observed = f"{'weighted' if record.design.weighted else 'observed'} {'shares' if fit.points == (0, 1) else 'means'}"
    note, y_label = (
        f"Lines: fitted. Points: {observed}, in score bands.",
        expected_label(fit.points, fit.lowest),
    )
    return Chart(
        words.heading(record, item),
        _score_label(record),
        y_label,
        note,
        scores,
        (0, fit.points[-1]),
        series,
    )


def expected_label(points: tuple[int, ...], lowest: int) -> str:
    if lowest:
        return f"Expected points ({lowest} counts as 0)"
    return "Probability of a correct response" if points == (0, 1) else "Expected points"


def shifts(record: Record, covariate: int) -> Chart:
    """Each level's expected points on the whole test, less those of everyone at the same score."""
    assert record.impact is not None
    about, scores = (
        record.covariates[covariate],
        np.linspace(record.scoring.low, record.scoring.high, N_SCORES),
    )
    levels = [level for level in record.impact.levels if level.covariate == covariate]
    ranked = sorted(
        (level for level in levels if level.by_score), key=lambda level: level.points or 0
    )
    shown = (
        ranked
        if len(ranked) <= MOST_LEVELS
        else ranked[: MOST_LEVELS // 2] + ranked[-MOST_LEVELS // 2 :]
    )
    series = [
        Series(
            f"{words.typeset(words.level(record, level))} (n = {level.n:,})",
            Look(_colour_of(record, level, levels), style),
            np.array(level.by_score),
        )
        for style, level in enumerate(each for each in levels if each in shown)
    ]
    reach = max([0.05, *(1.1 * np.abs(each.y).max() for each in series)])
    note = f"The {MOST_LEVELS} of {len(ranked)} levels that lose or gain most." * (
        len(shown) < len(ranked)
    )
    title = f"The whole test by {about.name}"
    return Chart(
        title, _score_label(record), "Points gained or lost", note, scores, (-reach, reach), series
    )


def whole_test_curves(record: Record, covariate: int) -> Chart:
    assert record.impact is not None
    chart, items = (
        shifts(record, covariate),
        [item for item, fit in enumerate(record.items) if fit.has_curve],
    )
    everyone = sum(
        np.array(record.impact.shares[item]) @ record.expected_points(item, chart.x)
        for item in items
    )
    series = [each._replace(y=everyone + each.y) for each in chart.series]
    return chart._replace(
        y_label="Expected points on the whole test", y_range=(0, record.most_points), series=series
    )


def _score_label(record: Record) -> str:
    return SCORE_NAMES[record.scoring_of(0).source] + ", purified" * record.options.purify


def _colour_of(record: Record, level: LevelImpact, levels: list[LevelImpact]) -> str:
    about, known = (
        record.covariates[level.covariate],
        [each for each in levels if each.label != "missing"],
    )
    if about.scale == "unordered" and level.label in about.labels:
        return colours.of_level(record, level.covariate, about.labels.index(level.label))
    if level not in known:
        return colours.RULE
    low, high = (colours.of_level(record, level.covariate, side) for side in (0, 1))
    return colours.blend(low, high, known.index(level) / max(1, len(known) - 1))
