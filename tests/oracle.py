"""Slow, obvious versions of what the engine computes: each model is fitted to the persons."""

import re
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import log_softmax, logit, softmax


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
        name, sign, value, missing = re.fullmatch(
            r"\(?(\w+) (<=|>|=|in|is) (.+?)( or missing)?\)?", part
        ).groups()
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
            [leaf for leaf in tree if (leaf != node).any()] + [node & left, node & ~left]
            if index in changed
            else tree
            for index, tree in enumerate(self.trees)
        ]

    def fit(self, trees=None, **options):
        intercepts, slopes = trees or self.trees
        columns = [*intercepts, *(leaf * self.score for leaf in slopes)]
        return glm(self.response[self.seen], [column[self.seen] for column in columns], **options)

    def statistic(self, component, node, left):
        null = self.split_trees("intercept", node, left) if component == "both" else self.trees
        return self.fit(null).deviance - self.fit(self.split_trees(component, node, left)).deviance


class OrderedFit:
    """The adjacent-category model by plain Newton steps on the persons, without our code.

    `columns` shift all adjacent log-odds alike.
    The persons of each of `step_leaves` share their steps.
    """

    def __init__(self, response, columns, step_leaves=None, weights=None):
        self.values, ranks = np.unique(response, return_inverse=True)
        n, k = len(ranks), len(self.values)
        weights = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
        steps = np.vstack([np.zeros(k - 2), np.eye(k - 2), -np.ones(k - 2)]).cumsum(axis=0)
        parts = [np.outer(column, np.arange(k))[:, :, None] for column in columns]
        parts += [np.asarray(leaf)[:, None, None] * steps for leaf in step_leaves or [np.ones(n)]]
        design = np.concatenate(parts, axis=2)

        def deviance(params):
            return -2 * weights @ log_softmax(design @ params, axis=1)[np.arange(n), ranks]

        self.params = np.zeros(design.shape[2])
        for _ in range(200):
            self.p = softmax(design @ self.params, axis=1)
            centred = design - np.einsum("ik,ikp->ip", self.p, design)[:, None]
            self.gradients = weights[:, None] * centred[np.arange(n), ranks]
            flat = (centred * np.sqrt(weights[:, None] * self.p)[:, :, None]).reshape(n * k, -1)
            self.covariance = np.linalg.pinv(flat.T @ flat, rcond=1e-15, hermitian=True)
            step = self.covariance @ self.gradients.sum(axis=0)
            if abs(step @ self.gradients.sum(axis=0)) < 1e-11:
                break
            while deviance(self.params + step) > deviance(self.params) + 1e-11:
                step /= 2
            self.params = self.params + step
        self.deviance, self.bse = deviance(self.params), np.sqrt(np.abs(self.covariance.diagonal()))

    def sandwich(self, clusters):
        totals = (
            pd.DataFrame(self.gradients).groupby(np.asarray(clusters)).sum().to_numpy()
            @ self.covariance
        )
        return totals.T @ totals * len(totals) / (len(totals) - 1)


class OrderedModel(Model):
    def __init__(self, response, score, free_steps=False):
        super().__init__(response, score)
        self.free_steps = free_steps

    def fit(self, trees=None, weights=None):
        intercepts, slopes = trees or self.trees
        columns = [
            column[self.seen] for column in (*intercepts, *(leaf * self.score for leaf in slopes))
        ]
        leaves = [leaf[self.seen] for leaf in intercepts] if self.free_steps else None
        return OrderedFit(
            self.response[self.seen],
            columns,
            leaves,
            None if weights is None else weights[self.seen],
        )


def cumulative_gap(left, right):
    """Each person's gap in logits, from their probabilities [persons, K] on either side."""
    at_least = [1 - p.cumsum(axis=1)[:, :-1] for p in (left, right)]
    mean = np.mean(at_least, axis=0)
    return np.average(
        np.abs(logit(at_least[0]) - logit(at_least[1])), axis=1, weights=mean * (1 - mean)
    )
