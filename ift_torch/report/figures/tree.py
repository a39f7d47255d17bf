"""An item's trees, with either of two things in the leaves.

For a panel, a leaf tells how its persons do at the item's typical score. For a researcher, it holds
the coefficients, as in the figures of Berger and Tutz.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.model.record import ItemFit, Record, Subgroup, TriedSplit
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE, TREES_OF, is_crossing
from ift_torch.report.figures import colours
from ift_torch.report.figures.colours import NO_CURVE, Look
from ift_torch.report.text import formats, grades, who, words

LEAF_CONTENTS = ("expected", "coefficients")
COMPONENTS = ("intercept", "slope")  # in the order of an item's two trees


class ShownNode(NamedTuple):
    """A split, or a leaf if it has no children.

    Attributes:
        condition: What leads here from the parent, with the covariate's name.
        branch: The same without the name.
        look: None for the root.
        heading: A split's covariate, or the gist of a leaf.
    """

    condition: str
    branch: str
    look: Look | None
    n: int
    heading: str
    details: list[str]
    children: list["ShownNode"]


class ShownTrees(NamedTuple):
    """The roots by their names. Only under `dif` can there be two, or do they have names."""

    title: str
    caption: str
    roots: dict[str, ShownNode]


def trees_of(
    record: Record, item: int, leaves: str = "expected", component: str | None = None
) -> ShownTrees:
    """The item's trees that have splits, or just that of `component`."""
    has_two_trees = record.options.kind == "dif"
    grown = [tree for tree, splits in enumerate(record.trees(item)) if splits]
    if component is not None and record.options.kind != "nudif":
        shown = [COMPONENTS.index(component)]
    elif has_two_trees and grown:
        shown = grown
    else:
        shown = [INTERCEPT_TREE]

    roots = {}
    for tree in shown:
        name = COMPONENTS[tree].capitalize() if has_two_trees else ""
        roots[name] = _TreeWriter(record, item, tree, leaves).node("", record.items[item].n)
    if not record.items[item].has_curve:
        caption = ""
    elif leaves == "coefficients":
        caption = _coefficient_caption(record, item, shown)
    else:
        caption = _expected_caption(record, item)
    return ShownTrees(words.heading(record, item), caption, roots)


@dataclass
class _TreeWriter:
    """Words the nodes of one tree, which is `INTERCEPT_TREE` or `SLOPE_TREE`."""

    record: Record
    item: int
    tree: int
    leaves: str

    @property
    def fit(self) -> ItemFit:
        return self.record.items[self.item]

    @cached_property
    def splits(self) -> dict[str, TriedSplit]:
        splits = self.record.splits[self.item]
        return {split.path: split for split in splits if self.tree in TREES_OF[split.component]}

    @cached_property
    def looks(self) -> dict[Subgroup, Look]:
        return colours.of_subgroups(self.record, self.item)

    def node(self, path: str, n: int) -> ShownNode:
        """The node at `path`, which has `n` persons, with all that is beneath it."""
        node = ShownNode("", "", None, n, "no curve", [], [])
        if path:
            parent = self.splits[path[:-1]]
            persons = who.side_of(self.record, parent, path[-1])
            colour = colours.of_side(self.record.covariates, parent.rule, path[-1])
            look = Look(colour, NO_CURVE)
            node = node._replace(condition=persons.short, branch=persons.branch, look=look)
        if path in self.splits:
            return self._as_split(node, self.splits[path])
        return self._as_leaf(node, path) if self.fit.has_curve else node

    def _as_split(self, node: ShownNode, split: TriedSplit) -> ShownNode:
        details = _verdict_of(split) if self.record.is_review else _effect_and_test(split)
        left = self.node(split.path + "L", split.n_left)
        right = self.node(split.path + "R", split.n_right)
        name = who.name_of(self.record.covariates, split.rule.covariate)
        return node._replace(heading=name, details=details, children=[left, right])

    def _as_leaf(self, node: ShownNode, path: str) -> ShownNode:
        # The other tree may part a leaf's persons further, into several subgroups.
        groups = [
            group
            for group in self.looks
            if (group.intercept_path, group.slope_path)[self.tree] == path
        ]
        if self.leaves == "coefficients":
            heading, *details = self._coefficients(groups[0])
        else:
            heading, *details = self._outcome(groups, is_root=not path)
        has_free_steps = any(step.path for step in self.fit.steps)
        if has_free_steps and self.tree == INTERCEPT_TREE:
            details.append(f"steps {formats.steps(self.fit.steps_of(path))}")
        look = self.looks[groups[0]] if path and len(groups) == 1 else node.look
        return node._replace(heading=heading, details=details, look=look)

    def _coefficients(self, group: Subgroup) -> list[str]:
        """The leaf's own coefficient. Below a split of both trees it has both, the slope first."""
        line = self.fit.line(group)
        has_both = _leaves_have_both(self.record, self.item)
        first = SLOPE_TREE if has_both else self.tree
        value, *std_error = formats.estimate_parts(line[first])
        texts = [f"{COMPONENTS[first]} {value}", *std_error]
        if has_both:
            texts.append(f"intercept {formats.estimate(line[INTERCEPT_TREE])}")
        return texts

    def _outcome(self, groups: list[Subgroup], is_root: bool) -> list[str]:
        """How the persons do at the scores that are shown, and then what else marks the leaf."""
        scores = np.array(_shown_scores(self.record, self.item))
        lines = [self.fit.line(group) for group in groups]
        expected = [
            self.record.probabilities(self.item, line, scores) @ self.fit.points for line in lines
        ]
        means = np.average(expected, axis=0, weights=[group.n for group in groups]).tolist()
        if self.fit.points == (0, 1):
            heading = " to ".join(map(formats.percent, means))
        else:
            heading = " to ".join(f"{mean:.2f}" for mean in means) + " points"

        _, slope = lines[0]
        splits_slope = self.tree == SLOPE_TREE or self.record.options.kind == "nudif"
        if splits_slope and not is_root and not slope.separated:
            return [heading, f"slope {formats.estimate(slope)}"]
        if any(coefficient.separated for line in lines for coefficient in line):
            return [heading, "separated"]
        return [heading]


def _verdict_of(split: TriedSplit) -> list[str]:
    if split.chance is None:
        return [split.verdict]
    return [f"{split.verdict} ({formats.chance(split.chance)})"]


def _effect_and_test(split: TriedSplit) -> list[str]:
    details = []
    ends = formats.interval(split.effect)
    if ends is not None:
        details.append(f"effect {split.effect.size:.1f} ({ends[0]:z.1f} to {ends[1]:.1f})")
    test = formats.test_of(split)
    details.append(f"{test}, grade {grades.of_split(split)}" if split.grade else test)
    return details


def _leaves_have_both(record: Record, item: int) -> bool:
    """Whether the leaves of the intercept tree differ in their slopes too."""
    is_crossed = any(split.component == "both" for split in record.splits[item])
    return is_crossed or record.options.kind == "nudif"


def _expected_caption(record: Record, item: int) -> str:
    is_binary = record.items[item].points == (0, 1)
    what = "chance of success" if is_binary else "expected points"
    is_ability = record.scoring_of(item).source == "irt"
    noun = "ability" if is_ability else "score"
    scores = [
        f"{score:z.1f}" if is_ability else f"{score:g}" for score in _shown_scores(record, item)
    ]
    if len(scores) == 2:
        return f"Each group's {what} from a low {noun} ({scores[0]}) to a high one ({scores[1]})."
    article = "an" if is_ability else "a"
    return (
        f"Each group's {what} at {article} {noun} of {scores[0]}, which is typical for this item."
    )


def _coefficient_caption(record: Record, item: int, shown: list[int]) -> str:
    """The model, and the coefficients that no leaf shows because all share them."""
    fit = record.items[item]
    origin = record.scoring_of(item).origin
    score = f"(score - {origin:.6g})".replace("- -", "+ ") if origin else "score"
    if fit.own_score:
        score = "the item's own function of ability"
    text = f"Log-odds = intercept + slope \u00d7 {score}."
    shared = []
    if not _leaves_have_both(record, item):
        for tree, coefficients in enumerate([fit.intercepts, fit.slopes]):
            if tree not in shown and len(coefficients) == 1:
                shared.append(f"{COMPONENTS[tree]} {formats.estimate(coefficients[0])}")
    if fit.steps and not any(step.path for step in fit.steps):
        shared.append(f"steps {formats.steps(fit.steps)}")
    return f"{text} For everyone: {'; '.join(shared)}." if shared else text


def _shown_scores(record: Record, item: int) -> list[float]:
    """The mean score, to a round number, among those whose responses to the item vary.

    At the plain mean, every leaf of a very hard item would show 0%. Curves that cross may meet at
    the mean, so they are shown one SD below it and one above.
    """
    fit = record.items[item]
    scoring = record.scoring_of(item)
    bands = [band for group in fit.subgroups for band in group.bands]
    scores, persons, means = np.array(bands or [(scoring.middle, 1, 0)]).T
    weights = persons * (means * (fit.points[-1] - means) + 1e-6)
    mean = float(np.average(scores, weights=weights))
    shown = [mean]
    if any(is_crossing(record.options.kind, split.component) for split in record.splits[item]):
        sd = math.sqrt(np.average((scores - mean) ** 2, weights=weights))
        shown = [max(mean - sd, scoring.low), min(mean + sd, scoring.high)]

    digits = 0
    if scoring.source not in ("sum", "equated"):
        digits = 1 - round(np.log10(scoring.high - scoring.low or 1))
    if scoring.source == "irt":
        digits += 1
    return [round(score, max(digits, 0)) for score in shown]
