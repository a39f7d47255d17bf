"""An item's trees, with either of two things in the leaves.

For a panel, a leaf tells how its persons do at the item's typical score. For a researcher, it holds
the coefficients, as in the figures of Berger and Tutz.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.model.record import ItemFit, Record, Subgroup, TriedSplit
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE, TREES_OF
from ift_torch.report.figures import colours, typical_scores
from ift_torch.report.figures.colours import NO_CURVE, Look
from ift_torch.report.text import formats, grades, scores, who, words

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
        details = (
            _verdict_of(split) if self.record.is_review else _effect_and_test(self.record, split)
        )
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
        look = node.look
        if path:
            look = self.looks[groups[0]]
        if look and len(groups) > 1:
            look = look._replace(style=NO_CURVE)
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
        lines = [self.fit.line(group) for group in groups]
        own_scores = typical_scores.of_leaf(self.record, self.item, groups)
        if not own_scores:
            return ["too few to tell"]
        expected = [
            self.record.probabilities(self.item, line, np.array(own_scores)) @ self.fit.points
            for line in lines
        ]
        means = np.average(expected, axis=0, weights=[group.n for group in groups]).tolist()
        if self.fit.points == (0, 1):
            texts = [" to ".join(map(formats.percent, means))]
        else:
            texts = [" to ".join(f"{mean:.2f}" for mean in means) + " points"]
        if own_scores != typical_scores.of_item(self.record, self.item):
            texts.append(f"at {scores.named(self.record, self.item, *own_scores)}")

        _, slope = lines[0]
        splits_slope = self.tree == SLOPE_TREE or self.record.options.kind == "nudif"
        if splits_slope and not is_root and not slope.separated:
            return [*texts, f"slope {formats.estimate(slope)}"]
        if any(coefficient.separated for line in lines for coefficient in line):
            return [*texts, "separated"]
        return texts


def _verdict_of(split: TriedSplit) -> list[str]:
    if split.chance is None:
        return [split.verdict]
    return [f"{split.verdict} ({formats.chance(split.chance)})"]


def _effect_and_test(record: Record, split: TriedSplit) -> list[str]:
    details = []
    ends = formats.interval(split.effect)
    if ends is not None:
        details.append(f"effect {split.effect.size:.1f} ({ends[0]:z.1f} to {ends[1]:.1f})")
    test = formats.test_of(record, split)
    details.append(f"{test}, grade {grades.of_split(split)}" if split.grade else test)
    return details


def _leaves_have_both(record: Record, item: int) -> bool:
    """Whether the leaves of the intercept tree differ in their slopes too."""
    is_crossed = any(split.component == "both" for split in record.splits[item])
    return is_crossed or record.options.kind == "nudif"


def _expected_caption(record: Record, item: int) -> str:
    is_binary = record.items[item].points == (0, 1)
    what = "The share of each group that solves it" if is_binary else "Each group's expected points"
    shown = scores.named(record, item, *typical_scores.of_item(record, item))
    return f"{what}, at {shown}. {scores.origin(record, item)}".strip()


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
