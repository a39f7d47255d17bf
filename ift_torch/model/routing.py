"""Sending persons down an item's trees."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from ift_torch.data.sample import Sample
from ift_torch.model.record import Coefficient, Record
from ift_torch.model.tree import Rule, Tree

Line = tuple[Coefficient, Coefficient]
"""An intercept and a slope: the log-odds of one subgroup, as a function of the matching score."""


class Router:
    """Finds the leaves of some persons in the trees of a fit.

    Attributes:
        values: The persons' values on each covariate that a rule uses, by the covariate's position.
            Levels are given by their codes, with -1 for a level that the fit never saw.
        uncovered: For each of those covariates, who has so far met a rule that says nothing about
            their value. They followed the side that had more persons.
    """

    def __init__(self, record: Record, values: Mapping[int, np.ndarray], n_persons: int) -> None:
        self.record = record
        self.values = values
        self.n_persons = n_persons
        self.uncovered = {covariate: np.zeros(n_persons, dtype=bool) for covariate in values}

    def lines(self, item: int) -> Iterator[tuple[Line, np.ndarray]]:
        """Each pair of an intercept and a slope, with a mask of the persons who have it."""
        fit = self.record.items[item]
        in_intercept_tree, in_slope_tree = map(self._members, self.record.trees(item))
        for intercept, slope in product(fit.intercepts, fit.slopes):
            members = in_intercept_tree[intercept.path] & in_slope_tree[slope.path]
            yield (intercept, slope), members

    def probabilities(self, item: int, scores: np.ndarray) -> np.ndarray:
        """[persons, categories]: the chance of each response, at each person's matching score."""
        n_categories = len(self.record.items[item].points)
        probabilities = np.empty((self.n_persons, n_categories))
        for line, members in self.lines(item):
            probabilities[members] = self.record.probabilities(item, line, scores[members])
        return probabilities

    def _members(self, tree: Tree) -> dict[str, np.ndarray]:
        """A mask of the persons who reach each node, by the node's path."""
        members = {"": np.ones(self.n_persons, dtype=bool)}
        # In alphabetical order, a node comes before its children.
        for path in sorted(tree):
            rule = tree[path]
            goes_left, is_uncovered = self._sides(rule)
            self.uncovered[rule.covariate] |= members[path] & is_uncovered
            members[path + "L"] = members[path] & goes_left
            members[path + "R"] = members[path] & ~goes_left
        return members

    def _sides(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """Who goes left, and whom the rule does not cover."""
        values = self.values[rule.covariate]
        goes_left, is_uncovered = rule.route(values)
        is_ordered = self.record.covariates[rule.covariate].scale == "ordered"
        if is_ordered and rule.threshold is not None:
            # A new level has no place in the order, though its code is below every threshold.
            is_new = values < 0
            goes_left = np.where(is_new, rule.larger == "L", goes_left)
            is_uncovered = is_uncovered | is_new
        return goes_left, is_uncovered


def classes_of(record: Record, sample: Sample) -> tuple[np.ndarray, Router]:
    """Each person's class, and a router that has one person of each class.

    The persons of one *class* take the same side of every rule, and so share a subgroup in every
    item.
    """
    trees = [tree for item in record.flagged for tree in record.trees(item)]
    rules = dict.fromkeys(rule for tree in trees for rule in tree.values())
    class_of = np.zeros(sample.n_persons, dtype=np.intp)
    n_classes = 1
    for n_done, rule in enumerate(rules, start=1):
        # Each rule adds a binary digit to the number of a person's class.
        goes_left, _ = rule.route(sample.covariates[rule.covariate].values)
        class_of *= 2
        class_of += goes_left
        n_classes *= 2
        if n_classes > sample.n_persons or n_done == len(rules):
            # Dropping the numbers that nobody has keeps them from overflowing.
            is_used = np.bincount(class_of) > 0
            class_of = (is_used.cumsum() - 1).take(class_of)
            n_classes = int(is_used.sum())
    examples = np.zeros(n_classes, dtype=np.intp)
    examples[class_of] = np.arange(len(class_of))
    values = [measured.values[examples] for measured in sample.covariates]
    return class_of, Router(record, dict(enumerate(values)), n_classes)
