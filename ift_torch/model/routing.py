"""Sending persons down an item's trees."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from ift_torch.model.record import Coefficient, Record
from ift_torch.model.tree import Tree


class Router:
    """For persons with the `values` of some covariates. It remembers whom a rule did not cover."""

    def __init__(self, record: Record, values: Mapping[int, np.ndarray], n_persons: int) -> None:
        self.record, self.values, self.n_persons = record, values, n_persons
        self.uncovered = {index: np.zeros(n_persons, dtype=bool) for index in values}

    def lines(self, item: int) -> Iterator[tuple[tuple[Coefficient, Coefficient], np.ndarray]]:
        """Each pair of an intercept and a slope, and who has it."""
        fit = self.record.items[item]
        in_intercept_tree, in_slope_tree = map(self._members, self.record.trees(item))
        for intercept, slope in product(fit.intercepts, fit.slopes):
            yield (intercept, slope), in_intercept_tree[intercept.path] & in_slope_tree[slope.path]

    def probabilities(self, item: int, scores: np.ndarray) -> np.ndarray:
        """[persons, categories]."""
        probabilities = np.empty((self.n_persons, len(self.record.items[item].points)))
        for line, members in self.lines(item):
            probabilities[members] = self.record.probabilities(item, line, scores[members])
        return probabilities

    def _members(self, tree: Tree) -> dict[str, np.ndarray]:
        """Who reaches each node."""
        at = {"": np.ones(self.n_persons, dtype=bool)}
        for path, rule in sorted(tree.items(), key=lambda node: node[0]):
            values = self.values[rule.covariate]
            left, uncovered = rule.route(values)
            if (
                self.record.covariates[rule.covariate].scale == "ordered"
                and rule.threshold is not None
            ):
                left, uncovered = (
                    np.where(values < 0, rule.larger == "L", left),
                    uncovered | (values < 0),
                )
            self.uncovered[rule.covariate] |= at[path] & uncovered
            at[path + "L"], at[path + "R"] = at[path] & left, at[path] & ~left
        return at
