"""One colour for one level of a covariate, in every tree and chart."""

from collections.abc import Iterator, Sequence
from colorsys import hsv_to_rgb
from itertools import count
from typing import NamedTuple

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Record, Subgroup
from ift_torch.model.tree import Rule

INK = "#1c2430"
MUTED = "#566070"
RULE = "#9aa3b0"
# In pairs, for a covariate's low and high side. The first six are Okabe and Ito's, which suit any
# common colour blindness.
PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
    "#332288",
    "#999933",
    "#882255",
    "#44AA99",
)
# Grades are grey, since the colours are for levels.
GRADE_FILLS = {"A": "#E9ECF0", "B": "#B4BCC8", "C": "#2B3442"}
NO_CURVE = -1  # the style of a node whose persons do not share one curve


class Look(NamedTuple):
    """Dashes and markers go by `style`, so that a print in grey can be read too."""

    colour: str
    style: int


def of_level(covariates: Sequence[Covariate], covariate: int, level: int) -> str:
    """For a covariate with an order, level 0 is its low side, and 1 its high side."""
    n_taken = sum(
        len(earlier.labels) if earlier.scale == "unordered" else 2
        for earlier in covariates[:covariate]
    )
    # Each covariate starts on the first colour of a pair.
    first = n_taken + n_taken % 2
    return PALETTE[(first + level) % len(PALETTE)]


def between_ends(covariates: Sequence[Covariate], covariate: int, place: float) -> str:
    """For a part of an ordered covariate, whose `place` is from 0 (lowest) to 1 (highest)."""
    low = of_level(covariates, covariate, 0)
    high = of_level(covariates, covariate, 1)
    return blend(low, high, place)


def of_side(covariates: Sequence[Covariate], rule: Rule, side: str) -> str:
    """A set of levels has the colour of its first."""
    if rule.kind == "missing":
        return INK if side == "L" else RULE
    if rule.kind == "levels":
        levels = rule.left_levels if side == "L" else rule.right_levels
        return of_level(covariates, rule.covariate, levels[0])
    return of_level(covariates, rule.covariate, 0 if side == "L" else 1)


def of_subgroups(record: Record, item: int) -> dict[Subgroup, Look]:
    """From left to right. Each has the colour of the last condition that singles it out.

    Two subgroups may end on the same condition. The later one then gets a colour that is unused.
    """
    intercept_tree, slope_tree = record.trees(item)
    subgroups = record.items[item].subgroups
    wanted = {}
    for group in sorted(subgroups, key=lambda group: (group.intercept_path, group.slope_path)):
        is_slope_deeper = len(group.slope_path) > len(group.intercept_path)
        tree = slope_tree if is_slope_deeper else intercept_tree
        path = group.slope_path if is_slope_deeper else group.intercept_path
        wanted[group] = of_side(record.covariates, tree[path[:-1]], path[-1]) if path else INK

    spare = (colour for colour in _spare_colours() if colour not in wanted.values())
    looks: dict[Subgroup, Look] = {}
    for group, colour in wanted.items():
        is_taken = any(look.colour == colour for look in looks.values())
        looks[group] = Look(next(spare) if is_taken else colour, style=len(looks))
    return looks


def _spare_colours() -> Iterator[str]:
    """The palette from its end, which the levels use least, and then ever new hues."""
    yield from reversed(PALETTE)
    for step in count():
        # Steps of the golden ratio keep each hue far from all those before it.
        red, green, blue = hsv_to_rgb(step * 0.618034 % 1, 0.7, 0.7)
        yield f"#{bytes(round(255 * part) for part in (red, green, blue)).hex().upper()}"


def blend(one: str, other: str, share: float) -> str:
    """`share` of the way from one colour to the other."""
    channels = zip(bytes.fromhex(one[1:]), bytes.fromhex(other[1:]), strict=True)
    mixed = bytes(round(start + share * (end - start)) for start, end in channels)
    return f"#{mixed.hex().upper()}"
