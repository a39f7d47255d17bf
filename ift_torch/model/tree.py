"""The tree as a value. A node is named by its path from the root, such as "" or "LR"."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ift_torch.data.covariates import Binned


@dataclass(frozen=True)
class Rule:
    """Who goes left at a split. With neither a threshold nor levels, all whose value is known do."""

    covariate: int
    threshold: float | None = None
    threshold_text: str = ""
    left_levels: tuple[int, ...] = ()
    right_levels: tuple[int, ...] = ()
    missing: str | None = None  # "L" or "R", or None if no value was missing in the leaf
    larger: str = "L"  # the side with more persons, which takes whoever the rule does not cover

    @classmethod
    def from_bins(
        cls, index: int, covariate: Binned, left: np.ndarray, sizes: np.ndarray
    ) -> "Rule":
        """The rule that sends the bins `left` left, in a leaf with `sizes` persons per bin."""
        n_levels = covariate.n_levels
        missing = ("L" if left[-1] else "R") if sizes[n_levels:].any() else None
        larger = "L" if 2 * sizes[left].sum() >= sizes.sum() else "R"
        left, occupied = left[:n_levels], sizes[:n_levels] > 0
        if not (occupied & ~left).any():
            return cls(index, missing=missing, larger=larger)
        if covariate.covariate.scale == "unordered":
            sides = (tuple(np.flatnonzero(occupied & side).tolist()) for side in (left, ~left))
            return cls(index, None, "", next(sides), next(sides), missing, larger)
        cut = int(left.sum()) - 1
        return cls(
            index,
            float(covariate.thresholds[cut]),
            covariate.threshold_texts[cut],
            (),
            (),
            missing,
            larger,
        )

    def route(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each value goes left, and whether only for want of a rule. -1 is a level never seen."""
        missing = np.isnan(values)
        if self.left_levels:
            left = np.isin(values, self.left_levels)
            uncovered = ~(left | missing | np.isin(values, self.right_levels))
        else:
            left = ~missing if self.threshold is None else values <= self.threshold
            uncovered = np.zeros_like(missing)
        if self.missing is None:
            uncovered = uncovered | missing
        return np.where(
            uncovered, self.larger == "L", left | (missing & (self.missing == "L"))
        ), uncovered


Tree = Mapping[str, Rule]
"""The rule at each node that is split."""

TREES_OF = {"intercept": (0,), "slope": (1,), "both": (0, 1)}
"""Which of an item's two trees a split of each component changes."""
COMPONENTS_OF = {"udif": ("intercept",), "dif": ("intercept", "slope"), "nudif": ("both",)}


def leaves_of(tree: Tree) -> list[str]:
    """From left to right."""
    return sorted({path + side for path in tree for side in "LR"} - set(tree)) if tree else [""]


def with_split(trees: Sequence[Tree], component: str, path: str, rule: Rule) -> tuple[Tree, ...]:
    return tuple(
        {**tree, path: rule} if index in TREES_OF[component] else tree
        for index, tree in enumerate(trees)
    )
