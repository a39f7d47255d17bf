"""Line charts: an item's curves, and what the DIF adds up to."""

from typing import NamedTuple

import numpy as np

from ift_torch.model.impact import N_SCORES
from ift_torch.model.record import LevelImpact, Record, Subscale
from ift_torch.report.figures import colours
from ift_torch.report.figures.colours import Look
from ift_torch.report.text import scores, who, words
from ift_torch.report.text.formats import typeset

SCORE_NAMES = {
    "sum": "Sum score",
    "equated": "Sum score",
    "outside": "Matching score",
    "irt": "Ability",
}
MOST_LEVELS = 8  # in a chart of the impact
SMALLEST_REACH = 0.05  # points; a narrower scale would make nothing look like something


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
    """Each subgroup's expected points against the score, over its observed means."""
    fit = record.items[item]
    scoring = record.scoring_of(item)
    highest = scoring.high
    if scoring.source in scores.SUMS:
        # An item with more points than this one can have a higher score.
        highest = min(highest, scores.most_points(record, item))
    grid = np.linspace(scoring.low, highest, n_scores)
    looks = colours.of_subgroups(record, item) if fit.has_curve else {}
    largest = max((persons for group in looks for _, persons, _ in group.bands), default=1)

    series = []
    for group, look in looks.items():
        size = f"n = {group.n:,}"
        if any(leaf.separated for leaf in fit.line(group)):
            size += ", separated"
        label = f"{typeset(who.subgroup(record, item, group))} ({size})"
        expected = record.probabilities(item, fit.line(group), grid) @ fit.points
        dots = tuple((score, mean, persons / largest) for score, persons, mean in group.bands)
        series.append(Series(label, look, expected, dots))

    observed = "weighted" if record.design.weighted else "observed"
    observed += " shares" if fit.points == (0, 1) else " means"
    return Chart(
        title=words.heading(record, item),
        x_label=_item_score_label(record, item),
        y_label=expected_label(fit.points, fit.lowest),
        note=f"Lines: fitted. Points: {observed}, in score bands.",
        x=grid,
        y_range=(0, fit.points[-1]),
        series=series,
    )


def expected_label(points: tuple[int, ...], lowest: int) -> str:
    if lowest:
        return f"Expected points ({lowest} counts as 0)"
    return "Probability of a correct response" if points == (0, 1) else "Expected points"


def shifts(record: Record, covariate: int) -> Chart:
    """Each level's expected points on the whole test, less those of everyone at the same score.

    With subscales, `record` is one of the parts, and the whole test is that subscale.
    """
    assert record.impact is not None
    levels = [level for level in record.impact.levels if level.covariate == covariate]
    measured = [level for level in levels if level.by_score]
    shown = measured
    note = ""
    if len(measured) > MOST_LEVELS:
        ranked = sorted(measured, key=lambda level: level.points or 0)
        extremes = ranked[: MOST_LEVELS // 2] + ranked[-MOST_LEVELS // 2 :]
        shown = [level for level in measured if level in extremes]
        note = f"The {MOST_LEVELS} of {len(measured)} levels that lose or gain most."

    series = []
    for style, level in enumerate(shown):
        label = f"{typeset(who.in_level(record, level).branch)} (n = {level.n:,})"
        look = Look(_colour_of(record, level, levels), style)
        series.append(Series(label, look, np.array(level.by_score)))
    reach = max([SMALLEST_REACH, *(1.1 * np.abs(line.y).max() for line in series)])
    whole = "The whole test" if record.subscale_name is None else record.subscale_name
    return Chart(
        title=f"{whole} by {who.name_of(record.covariates, covariate)}",
        x_label=_score_label(record.only_subscale),
        y_label="Points gained or lost",
        note=note,
        x=np.linspace(record.scoring.low, record.scoring.high, N_SCORES),
        y_range=(-reach, reach),
        series=series,
    )


def whole_test_curves(record: Record, covariate: int) -> Chart:
    """Each level's expected points on the whole test."""
    assert record.impact is not None
    chart = shifts(record, covariate)
    everyone = np.zeros(len(chart.x))
    for item, fit in enumerate(record.items):
        if fit.has_curve:
            shares = np.array(record.impact.shares[item])
            everyone += shares @ record.expected_points(item, chart.x)
    whole = "test" if record.subscale_name is None else "subscale"
    return chart._replace(
        y_label=f"Expected points on the whole {whole}",
        y_range=(0, record.most_points),
        series=[line._replace(y=everyone + line.y) for line in chart.series],
    )


def _score_label(subscale: Subscale) -> str:
    name = SCORE_NAMES[subscale.scoring.source]
    return name if subscale.name is None else f"{name} in {subscale.name}"


def _item_score_label(record: Record, item: int) -> str:
    label = _score_label(record.subscale_of[item])
    if record.scoring_of(item).source in scores.SUMS:
        return f"{label}, out of {scores.most_points(record, item)}"
    return label


def _colour_of(record: Record, level: LevelImpact, levels: list[LevelImpact]) -> str:
    covariate = record.covariates[level.covariate]
    if covariate.scale == "unordered" and level.label in covariate.labels:
        code = covariate.labels.index(level.label)
        return colours.of_level(record.covariates, level.covariate, code)
    known = [other for other in levels if not who.in_level(record, other).has_missing]
    if level not in known:
        return colours.RULE
    place = known.index(level) / max(1, len(known) - 1)
    return colours.between_ends(record.covariates, level.covariate, place)
