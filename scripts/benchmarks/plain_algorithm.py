"""The paper's algorithm written plainly, as the benchmark's baseline.

It fits one statsmodels GLM per candidate at every step, and one per threshold in every draw. It takes complete
responses, and covariates that are numbers or have two levels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

TREES = {"intercept": (0,), "slope": (1,), "both": (0, 1)}
COMPONENTS = {"udif": ["intercept"], "dif": ["intercept", "slope"], "nudif": ["both"]}


class Place(NamedTuple):
    item: int
    covariate: int
    component: str
    leaf: int


def glm_deviance(response: np.ndarray, design: np.ndarray) -> float:
    return float(sm.GLM(response, design, family=sm.families.Binomial()).fit().deviance)


class PlainTrees:
    def __init__(self, responses: pd.DataFrame, covariates: pd.DataFrame, kind: str) -> None:
        self.items, self.names, self.kind = list(responses.columns), list(covariates.columns), kind
        self.responses = responses.to_numpy(dtype=float)
        self.score = self.responses.sum(axis=1)
        self.values = [_as_numbers(column) for _, column in covariates.items()]
        self.thresholds = [_thresholds(values) for values in self.values]
        everyone = np.ones(len(responses), dtype=bool)
        self.leaves = [([everyone], [everyone]) for _ in self.items]
        self.n_fits = 0

    def grow(self, alpha: float, n_permutations: int, seed: int) -> list[dict[str, Any]]:
        generator = np.random.default_rng(seed)
        steps: list[dict[str, Any]] = []
        while True:
            nulls = [self._deviance(item, leaves) for item, leaves in enumerate(self.leaves)]
            candidates = [
                (
                    self._statistic(place, self.values[place.covariate] <= cut, nulls[place.item]),
                    place,
                    cut,
                )
                for place in self._places()
                for cut in self._cuts(place)
            ]
            if not candidates:
                return steps
            top = max(candidate[0] for candidate in candidates)
            statistic, place, cut = next(each for each in candidates if each[0] >= top - 1e-6)
            inside, reaching = self._members(place), 0
            for _ in range(n_permutations):
                shuffled = self.values[place.covariate].copy()
                shuffled[inside] = generator.permutation(shuffled[inside])
                largest = max(
                    self._statistic(place, shuffled <= c, nulls[place.item])
                    for c in self._cuts(place)
                )
                reaching += largest >= statistic - 1e-6
            usable = sum(
                bool(self._cuts(place._replace(covariate=index)))
                for index in range(len(self.names))
            )
            accepted = (1 + reaching) / (n_permutations + 1) <= alpha / usable / len(
                COMPONENTS[self.kind]
            )
            step = {
                "item": self.items[place.item],
                "variable": self.names[place.covariate],
                "n": inside.sum(),
            }
            steps.append(step | {"statistic": statistic, "accepted": accepted})
            if not accepted:
                return steps
            self.leaves[place.item] = self._split(
                place, self.values[place.covariate] <= cut, place.component
            )

    def count_fits(self, tests: pd.DataFrame, n_permutations: int) -> int:
        """The fits that `grow` would make on its way through the given steps, without making them."""
        total, per_candidate = 0, 2 if self.kind == "nudif" else 1
        for step in tests.itertuples():
            places = list(self._places())
            wanted = (self.items.index(step.item), self.names.index(step.variable), step.component)
            place = next(
                each
                for each in places
                if each[:3] == wanted and self._members(each).sum() == step.n
            )
            candidates = sum(len(self._cuts(each)) for each in places)
            total += len(self.items) + per_candidate * (
                candidates + n_permutations * len(self._cuts(place))
            )
            if step.accepted:
                left = self.values[place.covariate] <= np.nan_to_num(step.threshold)
                self.leaves[place.item] = self._split(place, left, place.component)
        return total

    def _places(self) -> Iterator[Place]:
        for item, leaves in enumerate(self.leaves):
            for covariate in range(len(self.names)):
                for component in COMPONENTS[self.kind]:
                    for leaf in range(len(leaves[TREES[component][0]])):
                        yield Place(item, covariate, component, leaf)

    def _members(self, place: Place) -> np.ndarray:
        return self.leaves[place.item][TREES[place.component][0]][place.leaf]

    def _cuts(self, place: Place) -> list[float]:
        """The thresholds that part the leaf, each in a way of its own."""
        thresholds, values = (
            self.thresholds[place.covariate],
            self.values[place.covariate][self._members(place)],
        )
        return list(thresholds[np.unique(np.searchsorted(thresholds, values))[:-1]])

    def _split(self, place: Place, left: np.ndarray, component: str) -> Any:
        leaves = [list(tree) for tree in self.leaves[place.item]]
        for tree in TREES[component]:
            leaves[tree][place.leaf : place.leaf + 1] = [
                self._members(place) & left,
                self._members(place) & ~left,
            ]
        return leaves

    def _statistic(self, place: Place, left: np.ndarray, null: float) -> float:
        if place.component == "both":
            null = self._deviance(place.item, self._split(place, left, "intercept"))
        return null - self._deviance(place.item, self._split(place, left, place.component))

    def _deviance(self, item: int, leaves: Any) -> float:
        self.n_fits += 1
        design = np.column_stack([*leaves[0], *(leaf * self.score for leaf in leaves[1])])
        return glm_deviance(self.responses[:, item], design)


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.isna().any() or not (pd.api.types.is_numeric_dtype(column) or column.nunique() == 2):
        raise SystemExit(
            f"The baseline cannot take {column.name!r}: it needs numbers or two levels, with no gaps."
        )
    return (column if pd.api.types.is_numeric_dtype(column) else column != min(column)).to_numpy(
        dtype=float
    )


def _thresholds(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return distinct[:-1] if len(distinct) <= 64 else np.quantile(values, np.arange(1, 20) / 20)
