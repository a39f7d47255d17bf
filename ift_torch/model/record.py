"""All that a fit found, as plain values with nothing about any one person. This is what `save` stores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ift_torch.data.covariates import Covariate
from ift_torch.model.tree import Rule, Tree, with_split
from ift_torch.options import Options

DELTA_PER_LOGIT = 2.35
ONE_SIDED_5_PERCENT = 1.6448536269514722
SCORE_GAP_NOTE = (
    "The sides of some flagged splits differ in the matching score"  # how that note begins
)


@dataclass(frozen=True)
class Effect:
    """The gap between a split's two sides, on the ETS delta scale. None where its fit failed."""

    size: float | None = None
    std_error: float | None = None
    harder: str | None = (
        None  # "L" or "R"; if the curves cross, the side that is worse off below that
    )
    crossing: float | None = None  # the score at which they do
    penalised: bool = False

    @property
    def grade(self) -> str | None:
        if self.size is None or self.std_error is None:
            return None
        if self.size < 1:
            return "A"
        return (
            "C"
            if self.size >= 1.5 and self.size - 1 > ONE_SIDED_5_PERCENT * self.std_error
            else "B"
        )


@dataclass(frozen=True)
class Shrunken:
    """An effect as it is likely to replicate, given the search behind it and what the other items show."""

    size: float
    chance_moderate: float  # that the true effect is 1 or more


@dataclass(frozen=True)
class ThresholdRange:
    """Where a split's true threshold lies."""

    low: float
    high: float
    low_text: str
    high_text: str


@dataclass(frozen=True)
class Step:
    item: int
    component: str
    path: str
    rule: Rule
    n_left: int
    n_right: int
    statistic: float
    p_value: float | None
    level: float
    status: str  # "accepted", "rejected" or "pruned"
    effect: Effect
    non_uniform: bool
    n_draws: int | None  # behind the p-value
    mh_effect: (
        float | None
    )  # Mantel-Haenszel, on the delta scale; positive where the left side does better
    shrunken: Shrunken | None
    threshold_range: ThresholdRange | None

    @property
    def accepted(self) -> bool:
        return self.status == "accepted"

    @property
    def grade(self) -> str | None:
        return self.effect.grade if self.accepted and self.p_value is not None else None

    @property
    def severity(self) -> tuple[str, float]:
        return self.grade or "", self.effect.size or 0

    @property
    def priority(self) -> tuple[float, float, str, float]:
        """For review. Chances that all round to 100% are told apart by the size."""
        if self.shrunken is None:
            return -1.0, 0.0, *self.severity
        return round(self.shrunken.chance_moderate, 6), self.shrunken.size, *self.severity


@dataclass(frozen=True)
class FirstSplit:
    """The best first split of an item by one covariate, whether or not it was tested or kept."""

    item: int
    rule: Rule
    n_left: int
    n_right: int
    n_cuts: int  # that it was chosen from
    statistic: float
    p_value: float | None
    effect: Effect
    mh_effect: float | None
    shrunken: Shrunken | None


@dataclass(frozen=True)
class Coefficient:
    """A leaf's intercept, slope or step. Under separation its limit is `value` + infinity x `direction`."""

    path: str
    n: int
    value: float
    std_error: float | None  # None if the data give no finite estimate
    direction: float

    @property
    def separated(self) -> bool:
        return self.std_error is None


@dataclass(frozen=True)
class Subgroup:
    """The persons who share an intercept and a slope."""

    intercept_path: str
    slope_path: str
    n: int
    bands: tuple[tuple[float, int, float], ...]  # mean score, persons and mean points


@dataclass(frozen=True)
class ItemFit:
    name: int | str
    n: int
    untestable: str | None  # the reason, if it is so
    anchor: bool
    intercepts: tuple[Coefficient, ...]
    slopes: tuple[Coefficient, ...]
    subgroups: tuple[Subgroup, ...]
    points: tuple[
        int, ...
    ]  # of each category, counted from 0. A 0/1 item has both, even if all or none solve it.
    lowest: int  # the value that counts as 0 points
    steps: tuple[
        Coefficient, ...
    ]  # K - 1 for all, or for each leaf in turn; none for two categories
    label: str
    compared: (
        tuple[bool, ...] | None
    )  # whether each covariate offered a split; None if that was not recorded
    p_value: float | None
    p_adjusted: float | None
    own_score: tuple[
        float, ...
    ] = ()  # under "irt", the polynomial of ability in which the item's lines are straight

    @property
    def has_curve(self) -> bool:
        """An item that everyone answers alike has its limit. One that no one saw has nothing."""
        first = self.intercepts[0]
        return (
            len(self.points) == 1
            or not self.untestable
            or bool(first.direction)
            or not first.separated
        )

    @property
    def is_ordered(self) -> bool:
        return len(self.points) > 2

    @property
    def values(self) -> tuple[int, ...]:
        """The categories as they were coded."""
        return tuple(points + self.lowest for points in self.points)

    def steps_of(self, intercept_path: str) -> tuple[Coefficient, ...]:
        return tuple(step for step in self.steps if step.path in ("", intercept_path))

    def probabilities(
        self, intercept: Coefficient, slope: Coefficient, scores: np.ndarray
    ) -> np.ndarray:
        """[scores, categories], with `scores` counted from the intercepts' origin. Under separation, the limit."""
        steps = self.steps_of(intercept.path)
        ranks = np.arange(len(self.points))
        values = np.outer(intercept.value + slope.value * scores, ranks)
        drifts = np.outer(intercept.direction + slope.direction * scores, ranks)
        if steps:
            values[:, 1:] += np.cumsum([step.value for step in steps])
            drifts[:, 1:] += np.cumsum([step.direction for step in steps])
        values = np.where(drifts < drifts.max(axis=1, keepdims=True) - 1e-6, -np.inf, values)
        odds = np.exp(values - values.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def line(self, group: Subgroup) -> tuple[Coefficient, Coefficient]:
        return (
            next(leaf for leaf in self.intercepts if leaf.path == group.intercept_path),
            next(leaf for leaf in self.slopes if leaf.path == group.slope_path),
        )


@dataclass(frozen=True)
class Scoring:
    source: str  # "sum", "equated", "outside" or "irt"
    low: float
    high: float
    origin: float = 0.0  # the score at which the intercepts hold
    difficulties: tuple[
        tuple[float, ...] | None, ...
    ] = ()  # of each item's steps, if it was calibrated
    discriminations: tuple[float | None, ...] = ()  # under "irt"

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


@dataclass(frozen=True)
class SamplingDesign:
    weighted: bool
    std_errors: str  # "model", "sandwich" or "replicates"
    n_replicates: int | None
    replicate_factor: float | None


@dataclass(frozen=True)
class LevelImpact:
    """What the flagged items add up to for one level of a covariate, or one quartile."""

    covariate: int
    label: str
    n: int
    points: float | None  # the mean shift; None for so few persons that it could tell of one
    by_score: tuple[float, ...]  # the same at evenly spaced scores, from the lowest to the highest


@dataclass(frozen=True)
class Impact:
    shares: tuple[tuple[float, ...], ...]  # of all persons, in each item's subgroups
    points_sd: float  # of the points on the whole test
    levels: tuple[LevelImpact, ...]


@dataclass(frozen=True)
class Record:
    options: Options
    version: str
    device: str
    screening: bool
    n_persons: int
    n_clusters: int | None
    covariates: tuple[Covariate, ...]
    cluster_level: tuple[int, ...]  # the covariates that were shuffled between clusters
    scoring: Scoring
    items: tuple[ItemFit, ...]
    steps: tuple[Step, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    design: SamplingDesign
    first_splits: tuple[FirstSplit, ...] | None  # None in a result of format 1
    impact: Impact | None  # None in a result of format 1 or 2

    @cached_property
    def splits(self) -> tuple[tuple[Step, ...], ...]:
        """Each item's accepted steps."""
        splits: list[list[Step]] = [[] for _ in self.items]
        for step in self.steps:
            splits[step.item] += [step] * step.accepted
        return tuple(map(tuple, splits))

    @cached_property
    def ancestors(self) -> dict[tuple[int, str], Tree]:
        """Each item's and component's splits, the pruned ones too."""
        rules: dict[tuple[int, str], dict[str, Rule]] = {}
        for step in self.steps:
            if step.status != "rejected":
                rules.setdefault((step.item, step.component), {})[step.path] = step.rule
        return dict(rules)

    def trees(self, item: int) -> tuple[Tree, ...]:
        """The item's intercept tree and slope tree."""
        trees: tuple[Tree, ...] = ({}, {})
        for step in self.splits[item]:
            trees = with_split(trees, step.component, step.path, step.rule)
        return trees

    def grade(self, item: int) -> str | None:
        if self.items[item].untestable:
            return None
        return max((step.grade or "" for step in self.splits[item]), default="A") or None

    def effect(self, item: int) -> float | None:
        return max(
            (step.effect.size for step in self.splits[item] if step.effect.size is not None),
            default=None,
        )

    def worst_split(self, item: int) -> Step:
        """The split that gives a flagged item its grade. A less certain one may have a larger effect."""
        return max(self.splits[item], key=lambda step: step.severity)

    def leading_split(self, item: int) -> Step:
        """The split of a flagged item that is the likeliest to be at least moderate."""
        return max(self.splits[item], key=lambda step: step.priority)

    def shrunken(self, item: int) -> Shrunken | None:
        return self.leading_split(item).shrunken if self.splits[item] else None

    def probabilities(
        self, item: int, line: tuple[Coefficient, Coefficient], scores: np.ndarray
    ) -> np.ndarray:
        """[scores, categories], for one intercept and slope of an item at some matching scores."""
        fit = self.items[item]
        own = np.polynomial.polynomial.polyval(scores, fit.own_score) if fit.own_score else scores
        return fit.probabilities(*line, own - self.scoring.origin)

    def expected_points(self, item: int, scores: np.ndarray) -> np.ndarray:
        """[subgroups, scores]."""
        fit = self.items[item]
        return np.array(
            [
                self.probabilities(item, fit.line(group), scores) @ fit.points
                for group in fit.subgroups
            ]
        )

    def type(self, item: int) -> str:
        if not self.splits[item]:
            return "none"
        return "non-uniform" if any(step.non_uniform for step in self.splits[item]) else "uniform"

    @property
    def most_points(self) -> int:
        """On the whole test."""
        return sum(item.points[-1] for item in self.items if item.n)

    @property
    def flagged(self) -> list[int]:
        """The items with a split, in input order."""
        return [item for item, splits in enumerate(self.splits) if splits]

    @property
    def worst_first(self) -> list[int]:
        """The flagged items in the order in which to review them."""
        return sorted(
            self.flagged, key=lambda item: self.leading_split(item).priority, reverse=True
        )
