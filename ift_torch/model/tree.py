"""The tree as a value.

A node is named by its *path* from the root: "" is the root, and "LR" is the right child of its left
child. An item has two trees, one for its intercept and one for its slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ift_torch.data.covariates import Binned


@dataclass(frozen=True)
class Rule:
    """Who goes left at a split.

    With neither a threshold nor levels, the split parts those whose value is known, who go left,
    from those whose value is missing.

    Attributes:
        covariate: Its position among the covariates.
        threshold: For an ordered covariate, the highest value that goes left.
        threshold_text: That value as the tables show it.
        left_levels: For an unordered covariate, the codes of the levels that go left.
        right_levels: Those that go right. A level that the leaf lacked is in neither.
        missing: The side of the missing values, "L" or "R". None if the leaf had none.
        larger: The side with more persons, which takes whoever the rule does not cover.
        short_text: The threshold in the fewest digits that part the sample alike. Empty in a
            result of format 1 to 3.
    """

    covariate: int
    threshold: float | None = None
    threshold_text: str = ""
    left_levels: tuple[int, ...] = ()
    right_levels: tuple[int, ...] = ()
    missing: str | None = None
    larger: str = "L"
    short_text: str = ""

    @property
    def kind(self) -> str:
        """What decides a person's side: "levels", "threshold", or being "missing"."""
        if self.left_levels:
            return "levels"
        return "missing" if self.threshold is None else "threshold"

    @classmethod
    def from_bins(
        cls, index: int, covariate: Binned, left: np.ndarray, sizes: np.ndarray
    ) -> "Rule":
        """The rule that sends the bins marked in `left` left, in a leaf with `sizes` per bin."""
        n_levels = covariate.n_levels
        # If the covariate has missing values, they fill one more bin, after those of the levels.
        missing = None
        if sizes[n_levels:].any():
            missing = "L" if left[-1] else "R"
        larger = "L" if 2 * sizes[left].sum() >= sizes.sum() else "R"

        goes_left = left[:n_levels]
        is_occupied = sizes[:n_levels] > 0
        occupied_right = is_occupied & ~goes_left
        if not occupied_right.any():
            return cls(index, missing=missing, larger=larger)
        if covariate.covariate.scale == "unordered":
            return cls(
                index,
                left_levels=tuple(np.flatnonzero(is_occupied & goes_left).tolist()),
                right_levels=tuple(np.flatnonzero(occupied_right).tolist()),
                missing=missing,
                larger=larger,
            )
        last_left = int(goes_left.sum()) - 1
        return cls(
            index,
            threshold=float(covariate.thresholds[last_left]),
            threshold_text=covariate.threshold_texts[last_left],
            short_text=covariate.short_texts[last_left],
            missing=missing,
            larger=larger,
        )

    def route(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each value goes left, and whether the rule does not cover it.

        NaN is a missing value, and -1 is a level that the fit never saw.
        """
        is_missing = np.isnan(values)
        is_uncovered = np.zeros_like(is_missing)
        if self.left_levels:
            goes_left = np.isin(values, self.left_levels)
            is_uncovered = ~(goes_left | is_missing | np.isin(values, self.right_levels))
        elif self.threshold is None:
            goes_left = ~is_missing
        else:
            goes_left = values <= self.threshold

        if self.missing is None:
            is_uncovered = is_uncovered | is_missing
        elif self.missing == "L":
            goes_left = goes_left | is_missing
        return np.where(is_uncovered, self.larger == "L", goes_left), is_uncovered


Tree = Mapping[str, Rule]
"""The rule at each node that is split, by the node's path."""

INTERCEPT_TREE = 0
SLOPE_TREE = 1

TREES_OF = {
    "intercept": (INTERCEPT_TREE,),
    "slope": (SLOPE_TREE,),
    "both": (INTERCEPT_TREE, SLOPE_TREE),
}
"""A split's *component* is what it lets differ between its sides. These are the trees it grows."""

COMPONENTS_OF = {
    "udif": ("intercept",),
    "dif": ("intercept", "slope"),
    "nudif": ("both",),
    "both": ("both", "intercept"),
}
"""The components that each kind of analysis may split."""


def is_crossing(kind: str, component: str) -> bool:
    """Whether it is the split of both trees that the kind "both" tries first, at an item's root."""
    return kind == "both" and component == "both"


def tree_of(component: str) -> int:
    """The tree in which a split's path is read. Where it splits both, they agree up to there."""
    return TREES_OF[component][0]


def leaves_of(tree: Tree) -> list[str]:
    """The paths of the leaves, from left to right."""
    if not tree:
        return [""]
    children = {path + side for path in tree for side in "LR"}
    return sorted(children - set(tree))


def node_numbers(tree: Tree) -> dict[str, int]:
    """Each node's number, by its path. The root is 0, and a left branch comes before the right."""
    paths = sorted({*tree, *leaves_of(tree)})
    return {path: number for number, path in enumerate(paths)}


def with_split(trees: Sequence[Tree], component: str, path: str, rule: Rule) -> tuple[Tree, ...]:
    """An item's two trees after the leaf at `path` is split. The given trees stay as they are."""
    grown = list(trees)
    for index in TREES_OF[component]:
        grown[index] = {**trees[index], path: rule}
    return tuple(grown)
