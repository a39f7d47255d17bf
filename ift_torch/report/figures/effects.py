"""Every item's effect for one covariate, raw and shrunken."""

from string import ascii_lowercase
from typing import NamedTuple

from ift_torch.model.record import FirstSplit, Record
from ift_torch.report.text import who
from ift_torch.report.text.formats import typeset


class SizeBand(NamedTuple):
    """A stretch of the scale. It is not named by a grade, since a grade needs a test as well."""

    name: str
    inner: float
    outer: float
    fill: str


BANDS = (
    SizeBand("", 0.0, 1.0, "#FFFFFF"),
    SizeBand("", 1.0, 1.5, "#F0F2F5"),
    SizeBand("1.5 or more", 1.5, 100.0, "#DFE3E9"),
)
NARROWEST_REACH = 2.2
WIDEST_REACH = 8.0  # for the intervals; the effects themselves are always shown
MOST_LETTERS = 12


class EffectPoint(NamedTuple):
    """One item. Its effects are positive where the left side does better."""

    label: str
    effect: float
    margin: float
    shrunken: float | None
    is_flagged: bool
    crosses: bool


class EffectChart(NamedTuple):
    """The items from the most favoured down, on a scale from -`reach` to `reach`."""

    title: str
    note: str
    reach: float
    points: list[EffectPoint]


def effects_of(record: Record, covariate: int) -> EffectChart:
    name = who.name_of(record.covariates, covariate)
    splits = [
        split
        for split in record.first_splits or ()
        if split.rule.covariate == covariate and split.effect.size is not None
    ]
    if not splits:
        return EffectChart(f"No item was compared by {name}", "", NARROWEST_REACH, [])

    lefts = [who.on_side(record.covariates, split.rule, "L") for split in splits]
    suffixes, favoured = _naming(lefts)
    points = [
        _point(record, split, suffixes[left]) for split, left in zip(splits, lefts, strict=True)
    ]
    points.sort(key=lambda point: -point.effect)

    notes = [
        f"Right of 0, the item favours {favoured}.",
        "Effects are in delta units. Filled: flagged by this covariate.",
    ]
    if any(point.crosses for point in points):
        notes.append("Diamonds: the curves cross, so the sign tells little.")
    if any(point.shrunken is not None for point in points):
        notes.append("Upright strokes: the shrunken effects, to be expected in a new sample.")
    if any(split.n_cuts > 1 for split in splits):
        notes.append("Each cut was chosen from several, so its raw effect is overstated.")
    title = f"Effects by {name}, with 95% intervals"
    return EffectChart(title, " ".join(notes), _reach(points), points)


def _naming(lefts: list[who.Condition]) -> tuple[dict[who.Condition, str], str]:
    """What to add to an item's name to tell its left side, and words for all those sides."""
    distinct = list(dict.fromkeys(lefts))
    if len(distinct) == 1:
        return {distinct[0]: ""}, typeset(distinct[0].short)
    if not distinct[0].covariate.has_levels or len(distinct) > MOST_LETTERS:
        suffixes = {left: f" ({typeset(left.branch)})" for left in distinct}
        return suffixes, "the persons in brackets"
    # Lists of levels are too long to stand beside every item, so each gets a letter.
    distinct.sort(key=lambda left: (len(left.levels or ()), left.branch))
    letters = dict(zip(distinct, ascii_lowercase, strict=False))
    key = "; ".join(f"({letter}) {left.branch}" for left, letter in letters.items())
    suffixes = {left: f" ({letter})" for left, letter in letters.items()}
    return suffixes, f"the group of its letter: {key}"


def _reach(points: list[EffectPoint]) -> float:
    farthest_effect = max(abs(point.effect) for point in points)
    farthest_interval = max(abs(point.effect) + point.margin for point in points)
    for_intervals = min(WIDEST_REACH, 1.05 * farthest_interval)
    return max(NARROWEST_REACH, for_intervals, 1.05 * farthest_effect)


def _point(record: Record, split: FirstSplit, suffix: str) -> EffectPoint:
    effect = split.effect
    crosses = effect.crossing is not None
    # Where the curves cross no side is better throughout, so the average odds give the sign.
    is_left_better = (split.mh_effect or 0) >= 0 if crosses else effect.harder == "R"
    sign = 1 if is_left_better else -1
    flagged_by = {kept.rule.covariate for kept in record.splits[split.item]}
    return EffectPoint(
        label=f"{record.items[split.item].name}{suffix}",
        effect=sign * (effect.size or 0),
        margin=effect.margin(),
        shrunken=None if split.shrunken is None else sign * split.shrunken.size,
        is_flagged=split.rule.covariate in flagged_by,
        crosses=crosses,
    )
