"""An item's trees in a panel's terms. A leaf tells how its persons do at the item's typical score."""

from typing import NamedTuple

import numpy as np

from ift_torch.model.record import Coefficient, Record, Step
from ift_torch.report import words
from ift_torch.report.figures import colours
from ift_torch.report.figures.colours import Look


class Node(NamedTuple):
    """A split, or a leaf if it has no children."""

    condition: str  # that leads here, with the covariate's name
    branch: str  # the same without
    look: Look | None
    n: int
    heading: str  # a split's covariate, or what a leaf's persons achieve
    details: list[str]
    children: list["Node"]


class Trees(NamedTuple):
    """The roots by their names. There is only one, unless intercept and slope have trees of their own."""

    title: str
    caption: str
    roots: dict[str, Node]


def trees_of(record: Record, item: int) -> Trees:
    fit, score = record.items[item], _typical_score(record, item)
    shown = [tree for tree, splits in enumerate(record.trees(item)) if splits][
        : 1 + (record.options.kind == "dif")
    ] or [0]
    roots = {
        ("Intercept", "Slope")[tree] * (record.options.kind == "dif"): _node(
            record, item, tree, "", fit.n, score
        )
        for tree in shown
    }
    what = "the chance of success" if fit.points == (0, 1) else "the expected points"
    at = (
        f"an ability of {score:z.1f}"
        if record.scoring_of(0).source == "irt"
        else f"a score of {score:g}"
    )
    return Trees(
        words.heading(record, item),
        f"Leaves: {what} at {at}, typical for this item." * fit.has_curve,
        roots,
    )


def _typical_score(record: Record, item: int) -> float:
    """The mean, to a round number, among those whose responses to the item vary.

    The plain mean would show every leaf of a very hard item at 0%.
    """
    scoring, bands = (
        record.scoring_of(item),
        [band for group in record.items[item].subgroups for band in group.bands],
    )
    scores, persons, means = np.array(bands or [(scoring.middle, 1, 0)]).T
    weights = persons * (means * (record.items[item].points[-1] - means) + 1e-6)
    digits = 1 - round(np.log10(scoring.high - scoring.low or 1)) + (scoring.source == "irt")
    return round(
        float(np.average(scores, weights=weights)),
        max(digits, 0) * (scoring.source in ("irt", "outside")),
    )


def _node(record: Record, item: int, tree: int, path: str, n: int, score: float) -> Node:
    steps = words.steps_of_tree(record, item, tree)
    condition = branch = ""
    look = None
    if path:
        rule, side = steps[path[:-1]].rule, path[-1]
        covariate, look = (
            record.covariates[rule.covariate],
            Look(colours.of_side(record, rule, side), -1),
        )
        condition, branch = (
            words.condition(rule, covariate, side),
            words.branch(rule, covariate, side),
        )
    if step := steps.get(path):
        sides = ("L", step.n_left), ("R", step.n_right)
        children = [_node(record, item, tree, path + side, size, score) for side, size in sides]
        return Node(
            condition,
            branch,
            look,
            n,
            record.covariates[step.rule.covariate].name,
            _of_split(step),
            children,
        )
    fit, looks = record.items[item], colours.of_subgroups(record, item)
    if not fit.has_curve:
        return Node(condition, branch, look, n, "no curve", [], [])
    own = [group for group in looks if (group.intercept_path, group.slope_path)[tree] == path]
    expected = [
        record.probabilities(item, fit.line(group), np.array([score]))[0] @ fit.points
        for group in own
    ]
    value = float(np.average(expected, weights=[group.n for group in own]))
    heading = words.percent(value) if fit.points == (0, 1) else f"{value:.2f} points"
    details = ["separated"] * any(leaf.separated for group in own for leaf in fit.line(group))
    if path and (tree == 1 or record.options.kind == "nudif"):
        details = [_slope(fit.line(own[0])[1])]
    if path and tree == 0 and any(each.path for each in fit.steps):
        details.append(f"steps {words.steps(fit.steps_of(path))}")
    return Node(
        condition,
        branch,
        looks[own[0]] if path and len(own) == 1 else look,
        n,
        heading,
        details,
        [],
    )


def _of_split(step: Step) -> list[str]:
    details = [words.gap(step.effect)] * (step.effect.size is not None)
    return [*details, words.p_value(step) + (f", grade {step.grade}" if step.grade else "")]


def _slope(slope: Coefficient) -> str:
    return "separated" if slope.separated else f"slope {words.estimate(slope)}"
