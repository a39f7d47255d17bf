"""The paper's algorithm written plainly, as the benchmark's baseline.

It fits one statsmodels GLM for each candidate at every step, and one for each threshold in every
draw. It takes complete responses, and covariates that are numbers or have two levels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

TREES = {"intercept": (0,), "slope": (1,), "both": (0, 1)}
COMPONENTS = {"udif": ["intercept"], "dif": ["intercept", "slope"], "nudif": ["both"]}
TIE = 1e-6

Leaves = list[list[np.ndarray]]
"""For an item's intercept tree and its slope tree, a mask of the persons in each leaf."""


class Site(NamedTuple):
    """Where a split could be made, whichever threshold it takes."""

    item: int
    covariate: int
    component: str
    leaf: int


class Cut(NamedTuple):
    """A split at one threshold."""

    site: Site
    threshold: float
    statistic: float


def glm_deviance(response: np.ndarray, design: np.ndarray) -> float:
    return float(sm.GLM(response, design, family=sm.families.Binomial()).fit().deviance)


class PlainTrees:
    """The trees of all items, and a count of the GLMs that were fitted for them."""

    def __init__(self, responses: pd.DataFrame, covariates: pd.DataFrame, kind: str) -> None:
        self.items = list(responses.columns)
        self.names = list(covariates.columns)
        self.kind = kind
        self.responses = responses.to_numpy(dtype=float)
        self.score = self.responses.sum(axis=1)
        self.values = [_as_numbers(column) for _, column in covariates.items()]
        self.thresholds = [_thresholds(values) for values in self.values]
        everyone = np.ones(len(responses), dtype=bool)
        self.leaves: list[Leaves] = [[[everyone], [everyone]] for _ in self.items]
        self.n_fits = 0

    def grow(
        self, alpha: float, n_permutations: int, seed: int, max_splits: int | None = None
    ) -> list[dict[str, Any]]:
        """One row for each test, as in a result's `tests`."""
        generator = np.random.default_rng(seed)
        steps: list[dict[str, Any]] = []
        while len(steps) != max_splits:
            deviances = [self._deviance(item, leaves) for item, leaves in enumerate(self.leaves)]
            best = self._best_cut(deviances)
            if best is None:
                break
            site = best.site
            p_value = self._p_value(best, deviances[site.item], n_permutations, generator)
            is_accepted = p_value <= self._level(site, alpha)
            steps.append(
                {
                    "item": self.items[site.item],
                    "variable": self.names[site.covariate],
                    "n": self._members(site).sum(),
                    "statistic": best.statistic,
                    "accepted": is_accepted,
                }
            )
            if not is_accepted:
                break
            self._take(site, best.threshold)
        return steps

    def count_fits(self, tests: pd.DataFrame, n_permutations: int) -> int:
        """The fits that `grow` would make on its way through these steps, without making them."""
        fits_per_cut = 2 if self.kind == "nudif" else 1
        n_fits = 0
        for step in tests.itertuples():
            site = self._site_of(step)
            n_candidates = sum(len(self._thresholds_at(other)) for other in self._sites())
            n_in_draws = n_permutations * len(self._thresholds_at(site))
            n_fits += len(self.items) + fits_per_cut * (n_candidates + n_in_draws)
            if step.accepted:
                # A covariate with two levels has no threshold in the table, and is cut at 0 here.
                self._take(site, np.nan_to_num(step.threshold))
        return n_fits

    def _best_cut(self, deviances: list[float]) -> Cut | None:
        cuts = []
        for site in self._sites():
            for threshold in self._thresholds_at(site):
                left = self.values[site.covariate] <= threshold
                cuts.append(Cut(site, threshold, self._statistic(site, left, deviances[site.item])))
        largest = max((cut.statistic for cut in cuts), default=0)
        return next((cut for cut in cuts if cut.statistic >= largest - TIE), None)

    def _p_value(
        self, cut: Cut, deviance: float, n_permutations: int, generator: np.random.Generator
    ) -> float:
        members = self._members(cut.site)
        n_reaching = 0
        for _ in range(n_permutations):
            shuffled = self.values[cut.site.covariate].copy()
            shuffled[members] = generator.permutation(shuffled[members])
            largest = max(
                self._statistic(cut.site, shuffled <= threshold, deviance)
                for threshold in self._thresholds_at(cut.site)
            )
            n_reaching += largest >= cut.statistic - TIE
        return (1 + n_reaching) / (1 + n_permutations)

    def _level(self, site: Site, alpha: float) -> float:
        """Alpha is shared among the components, and the covariates that could split the leaf."""
        in_leaf = [site._replace(covariate=covariate) for covariate in range(len(self.names))]
        n_covariates = sum(bool(self._thresholds_at(other)) for other in in_leaf)
        return alpha / n_covariates / len(COMPONENTS[self.kind])

    def _sites(self) -> Iterator[Site]:
        for item, leaves in enumerate(self.leaves):
            for covariate in range(len(self.names)):
                for component in COMPONENTS[self.kind]:
                    for leaf in range(len(leaves[TREES[component][0]])):
                        yield Site(item, covariate, component, leaf)

    def _site_of(self, step: Any) -> Site:
        """The site of a row of `tests`. Its leaf is told by its number of persons."""
        wanted = (self.items.index(step.item), self.names.index(step.variable), step.component)
        alike = (site for site in self._sites() if site[:3] == wanted)
        return next(site for site in alike if self._members(site).sum() == step.n)

    def _members(self, site: Site) -> np.ndarray:
        return self.leaves[site.item][TREES[site.component][0]][site.leaf]

    def _thresholds_at(self, site: Site) -> list[float]:
        """The thresholds that part the leaf, each in a way of its own."""
        thresholds = self.thresholds[site.covariate]
        values = self.values[site.covariate][self._members(site)]
        return list(thresholds[np.unique(np.searchsorted(thresholds, values))[:-1]])

    def _take(self, site: Site, threshold: float) -> None:
        left = self.values[site.covariate] <= threshold
        self.leaves[site.item] = self._with_split(site, left, site.component)

    def _with_split(self, site: Site, left: np.ndarray, component: str) -> Leaves:
        leaves = [list(tree) for tree in self.leaves[site.item]]
        members = self._members(site)
        for tree in TREES[component]:
            leaves[tree][site.leaf : site.leaf + 1] = [members & left, members & ~left]
        return leaves

    def _statistic(self, site: Site, left: np.ndarray, deviance_before: float) -> float:
        if site.component == "both":
            deviance_before = self._deviance(site.item, self._with_split(site, left, "intercept"))
        split = self._with_split(site, left, site.component)
        return deviance_before - self._deviance(site.item, split)

    def _deviance(self, item: int, leaves: Leaves) -> float:
        self.n_fits += 1
        for_intercepts, for_slopes = leaves
        design = np.column_stack([*for_intercepts, *(leaf * self.score for leaf in for_slopes)])
        return glm_deviance(self.responses[:, item], design)


def _as_numbers(column: pd.Series) -> np.ndarray:
    is_numeric = pd.api.types.is_numeric_dtype(column)
    if column.isna().any() or not (is_numeric or column.nunique() == 2):
        raise SystemExit(
            f"The baseline cannot take {column.name!r}: it needs numbers or two levels, no gaps."
        )
    return (column if is_numeric else column != min(column)).to_numpy(dtype=float)


def _thresholds(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return distinct[:-1] if len(distinct) <= 64 else np.quantile(values, np.arange(1, 20) / 20)
