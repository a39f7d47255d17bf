"""Every item's effect for one covariate, raw and shrunken."""

from typing import NamedTuple

from ift_torch.model.record import FirstSplit, Record
from ift_torch.report import words

BANDS = (("A", 0.0, 1.0, "#FFFFFF"), ("B", 1.0, 1.5, "#F0F2F5"), ("C", 1.5, 100.0, "#DFE3E9"))
WIDEST_SCALE = 8.0


class Point(NamedTuple):
    """One item. Effects are positive where the left side does better."""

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
    points: list[Point]


def effects_of(record: Record, covariate: int) -> EffectChart:
    splits = [each for each in record.first_splits or () if each.rule.covariate == covariate]
    splits, about = (
        [split for split in splits if split.effect.size is not None],
        record.covariates[covariate],
    )
    lefts = {words.branch(split.rule, about, "L") for split in splits}
    points = sorted(
        (_point(record, split, len(lefts) > 1) for split in splits), key=lambda point: -point.effect
    )
    favoured = (
        words.typeset(f"{about.name} {lefts.pop()}")
        if len(lefts) == 1
        else "the persons in brackets"
    )
    title = (
        f"Effects by {about.name}, with 95% intervals"
        if points
        else f"No item was compared by {about.name}"
    )
    notes = [
        f"ETS delta. Right of 0, the item favours {favoured}. Filled: flagged by this covariate."
    ]
    notes += ["Diamonds: the curves cross, so the sign tells little."] * any(
        point.crosses for point in points
    )
    if any(point.shrunken is not None for point in points):
        notes.append(
            "Upright strokes: the shrunken effects, which are what to expect in a new sample."
        )
    elif any(split.n_cuts > 1 for split in splits):
        notes.append("Each cut was chosen from several, so its effect is overstated.")
    reach = min(
        WIDEST_SCALE, max([2.2, *(1.05 * (abs(point.effect) + point.margin) for point in points)])
    )
    return EffectChart(
        title,
        " ".join(notes),
        max([reach, *(1.05 * abs(point.effect) for point in points)]),
        points,
    )


def _point(record: Record, split: FirstSplit, name_the_cut: bool) -> Point:
    effect, covariate = split.effect, split.rule.covariate
    label = str(record.items[split.item].name)
    if name_the_cut:
        cut = words.typeset(words.branch(split.rule, record.covariates[covariate], "L"))
        label += f" ({cut.removeprefix('= ').replace(' or missing', ', missing')})"
    crosses = effect.crossing is not None
    sign = 1 if ((split.mh_effect or 0) >= 0 if crosses else effect.harder == "R") else -1
    return Point(
        label=label,
        effect=sign * (effect.size or 0),
        margin=words.Z_95 * (effect.std_error or 0),
        shrunken=None if split.shrunken is None else sign * split.shrunken.size,
        is_flagged=any(step.rule.covariate == covariate for step in record.splits[split.item]),
        crosses=crosses,
    )
