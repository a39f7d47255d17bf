"""One colour for one level of a covariate, in every tree and chart of a result."""

from typing import NamedTuple

from ift_torch.model.record import Record, Subgroup
from ift_torch.model.tree import Rule

INK, MUTED, RULE = "#1c2430", "#566070", "#9aa3b0"
# In pairs, a covariate's low and high side. The first six are Okabe and Ito's, which suit any common colour blindness.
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
GRADE_FILLS = {
    "A": "#E9ECF0",
    "B": "#B4BCC8",
    "C": "#2B3442",
}  # greys, since colours are for levels


class Look(NamedTuple):
    """Dashes and markers go by `style`, so that two curves of one colour, or a print in grey, can be read."""

    colour: str
    style: int


def of_level(record: Record, covariate: int, level: int) -> str:
    """For a covariate with an order, level 0 is its low side, and 1 its high side."""
    earlier = sum(
        len(each.labels) if each.scale == "unordered" else 2
        for each in record.covariates[:covariate]
    )
    return PALETTE[(earlier + earlier % 2 + level) % len(PALETTE)]


def of_side(record: Record, rule: Rule, side: str) -> str:
    """A set of levels has the colour of its first."""
    if rule.left_levels:
        return of_level(
            record, rule.covariate, (rule.left_levels if side == "L" else rule.right_levels)[0]
        )
    if rule.threshold is None:
        return INK if side == "L" else RULE
    return of_level(record, rule.covariate, int(side == "R"))


def of_subgroups(record: Record, item: int) -> dict[Subgroup, Look]:
    """From left to right. Each has the colour of the last condition that singles it out."""
    looks, trees = dict[Subgroup, Look](), record.trees(item)
    for group in sorted(
        record.items[item].subgroups, key=lambda each: (each.intercept_path, each.slope_path)
    ):
        tree, path = max(
            zip(trees, (group.intercept_path, group.slope_path), strict=True),
            key=lambda each: len(each[1]),
        )
        looks[group] = Look(of_side(record, tree[path[:-1]], path[-1]) if path else INK, len(looks))
    return looks


def blend(one: str, other: str, share: float) -> str:
    """`share` of the way from one colour to the other."""
    channels = ((int(one[at : at + 2], 16), int(other[at : at + 2], 16)) for at in (1, 3, 5))
    return "#" + "".join(f"{round(start + share * (end - start)):02X}" for start, end in channels)
