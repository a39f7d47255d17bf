"""Slow, obvious versions of what the engine computes: one statsmodels fit on the persons per model."""

import re
import warnings

import numpy as np
import statsmodels.api as sm


def glm(response, columns, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = np.column_stack(columns).astype(float)
        model = sm.GLM(np.asarray(response, dtype=float), design, family=sm.families.Binomial())
        return model.fit(tol=1e-11, maxiter=60, **options)


def holds(rule, covariates):
    """Who satisfies a rule, read from its words alone."""
    members = np.ones(len(covariates), dtype=bool)
    for part in [] if rule == "all" else rule.split(" and "):
        name, sign, value, missing = re.fullmatch(r"\(?(\w+) (<=|>|=|in|is) (.+?)( or missing)?\)?", part).groups()
        column = covariates[name]
        if sign == "is":
            members &= column.isna() == (value == "missing")
            continue
        if column.dtype.kind in "if":
            test = {"<=": column.le, ">": column.gt, "=": column.eq}[sign](float(value))
        else:
            test = column.isin(value.strip("{}").split(", "))
        members &= test | (column.isna() & bool(missing))
    return np.asarray(members)


class Model:
    """An item's two trees, as lists of leaves that mark their persons."""

    def __init__(self, response, score):
        self.seen = ~np.isnan(np.asarray(response, dtype=float))
        self.response, self.score = np.asarray(response), np.asarray(score)
        self.trees = [[self.seen], [self.seen]]

    def split_trees(self, component, node, left):
        node = node & self.seen
        changed = {"intercept": [0], "slope": [1], "both": [0, 1]}[component]
        return [
            [leaf for leaf in tree if (leaf != node).any()] + [node & left, node & ~left] if index in changed else tree
            for index, tree in enumerate(self.trees)
        ]

    def fit(self, trees=None, **options):
        intercepts, slopes = trees or self.trees
        columns = [*intercepts, *(leaf * self.score for leaf in slopes)]
        return glm(self.response[self.seen], [column[self.seen] for column in columns], **options)

    def statistic(self, component, node, left):
        null = self.split_trees("intercept", node, left) if component == "both" else self.trees
        return self.fit(null).deviance - self.fit(self.split_trees(component, node, left)).deviance
