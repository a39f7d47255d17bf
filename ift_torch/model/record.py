"""All that a fit found, as plain values with nothing about any one person.

This is what `Result.save` stores, so a change to any field here is a change of the saved format.
Items and covariates are referred to by their positions in `Record.items` and `Record.covariates`.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ift_torch.data.covariates import Covariate
from ift_torch.errors import unknown_name
from ift_torch.model import verdicts
from ift_torch.model.consequences import Consequences
from ift_torch.model.ets import MODERATE_EFFECT, least_large_effect
from ift_torch.model.monte_carlo import p_value_interval
from ift_torch.model.provenance import Provenance
from ift_torch.model.tree import Rule, Tree, tree_of, with_split
from ift_torch.numerics import softmax
from ift_torch.options import Options


@dataclass(frozen=True)
class Effect:
    """The gap between a split's two sides, on the ETS delta scale.

    Attributes:
        size: The gap, without a sign. This and the next two are None where the fit failed.
        std_error: Its standard error, by the sampling design.
        harder: The side, "L" or "R", for which the item is harder. If the two curves cross, it is
            the side that is worse off below the crossing.
        crossing: The matching score at which the curves cross, if they do.
        penalised: Whether the plain estimate was infinite, so that Firth's stands in for it.
        df: The degrees of freedom of the standard error. None unless a side has few clusters.
        inflation: What its square is then multiplied by, for intervals and for the grade.
    """

    size: float | None = None
    std_error: float | None = None
    harder: str | None = None
    crossing: float | None = None
    penalised: bool = False
    df: float | None = None
    inflation: float = 1.0

    def margin(self, quantile: float = 0.975) -> float:
        """How far this quantile of the estimate lies from its mean. By default, for 95% in all."""
        std_error = (self.std_error or 0.0) * math.sqrt(self.inflation)
        if self.df is None:
            return NormalDist().inv_cdf(quantile) * std_error
        from scipy.special import stdtrit

        return float(stdtrit(self.df, quantile)) * std_error

    @property
    def grade(self) -> str | None:
        """A is under moderate. C is large, and significantly more than moderate. B is the rest."""
        if self.size is None or self.std_error is None:
            return None
        if self.size < MODERATE_EFFECT:
            return "A"
        if self.size >= least_large_effect(self.margin(0.95)):
            return "C"
        return "B"


@dataclass(frozen=True)
class Shrunken:
    """An effect as it is likely to replicate, given the search behind it and the other items.

    Attributes:
        size: The effect to expect in a new sample.
        chance_moderate: The chance that the true effect is 1 or more.
    """

    size: float
    chance_moderate: float


@dataclass(frozen=True)
class ThresholdRange:
    """Where a split's true threshold lies, as numbers and as they are shown."""

    low: float
    high: float
    low_text: str
    high_text: str


@dataclass(frozen=True)
class TriedSplit:
    """A candidate split that had its turn in the growing, and what became of it.

    Attributes:
        component: What it splits: "intercept", "slope" or "both".
        path: The leaf that it splits, such as "" for the root or "LR".
        statistic: The drop in deviance that it gives.
        p_value: That of its permutation test. None if splits were taken untested.
        level: What the p-value had to reach.
        status: "accepted", "rejected", or "pruned" if it passed its test and was cut back later.
        n_draws: The number of draws behind the p-value.
        mh_effect: Mantel and Haenszel's effect on the delta scale, positive where the left side
            does better.
        rivals: The other covariates that would explain it about as well. None unless it passed its
            test, and before format 5.
    """

    item: int
    component: str
    path: str
    rule: Rule
    n_left: int
    n_right: int
    statistic: float
    p_value: float | None
    level: float
    status: str
    effect: Effect
    non_uniform: bool
    n_draws: int | None
    mh_effect: float | None
    shrunken: Shrunken | None
    threshold_range: ThresholdRange | None
    rivals: tuple[int, ...] | None = None

    @property
    def accepted(self) -> bool:
        return self.status == "accepted"

    @property
    def grade(self) -> str | None:
        """Only a split that was tested and kept has a grade."""
        if self.accepted and self.p_value is not None:
            return self.effect.grade
        return None

    @property
    def chance(self) -> float | None:
        """That its true effect is moderate or large."""
        return None if self.shrunken is None else self.shrunken.chance_moderate

    @property
    def verdict(self) -> str:
        """That of an accepted split."""
        return verdicts.NOT_TESTED if self.p_value is None else verdicts.by_chance(self.chance)

    @property
    def severity(self) -> tuple[str, float]:
        """A key that sorts splits by their grade, and then by their effect."""
        return self.grade or "", self.effect.size or 0

    @property
    def priority(self) -> tuple[float, float, str, float]:
        """A key that sorts splits by how much they need a review."""
        if self.shrunken is None:
            return -1.0, 0.0, *self.severity
        # Chances that all round to 100% are told apart by the size.
        chance = round(self.shrunken.chance_moderate, 6)
        return chance, self.shrunken.size, *self.severity


@dataclass(frozen=True)
class Otherwise:
    """Why another analysis might see a first split otherwise. No flag depends on it.

    Attributes:
        score_gap: How far the two sides' mean matching scores lie apart, in standard deviations.
        unweighted_size: The effect without the weights, if there are any.
        unpurified_size: The effect without weights and before purification, if it stood out then.
    """

    score_gap: float
    unweighted_size: float | None
    unpurified_size: float | None


@dataclass(frozen=True)
class FirstSplit:
    """The best first split of an item by one covariate, whether or not it was tested or kept.

    It was chosen from `n_cuts` cuts. `otherwise` is None before format 5. The other fields are
    those of a `TriedSplit`.
    """

    item: int
    rule: Rule
    n_left: int
    n_right: int
    n_cuts: int
    statistic: float
    p_value: float | None
    effect: Effect
    mh_effect: float | None
    shrunken: Shrunken | None
    otherwise: Otherwise | None = None


@dataclass(frozen=True)
class Coefficient:
    """A leaf's intercept, slope or step.

    Where the data are separated, as when everyone in the leaf solves the item, there is no finite
    estimate. Then `std_error` is None, and the limit is `value` + infinity x `direction`.
    """

    path: str
    n: int
    value: float
    std_error: float | None
    direction: float

    @property
    def separated(self) -> bool:
        return self.std_error is None


@dataclass(frozen=True)
class Subgroup:
    """The persons who share an intercept and a slope.

    Attributes:
        bands: What was observed, in bands of the matching score that are too wide to point to a
            person. Each has its mean score, its number of persons and its mean points.
    """

    intercept_path: str
    slope_path: str
    n: int
    bands: tuple[tuple[float, int, float], ...]


@dataclass(frozen=True)
class ItemFit:
    """One item's final model.

    Attributes:
        n: The number of persons who answered it.
        untestable: Why it could not be tested, if it could not.
        anchor: Whether it is part of the matching score.
        points: Those of each category, counted from 0. A 0/1 item has both categories, even if
            everyone or no one solves it.
        lowest: The value in the data that counts as 0 points.
        steps: One fewer than the categories, for all leaves or for each leaf in turn. An item of
            two categories has none.
        label: Its title, if its file had one.
        compared: Whether each covariate offered a split. None in a result of format 1.
        own_score: Under "irt", the polynomial of ability in which its log-odds are straight lines.
        small_levels: For each covariate, the positions among its labels of the levels that were
            too small to be a side, among those who saw the item. Empty before format 4.
    """

    name: int | str
    n: int
    untestable: str | None
    anchor: bool
    intercepts: tuple[Coefficient, ...]
    slopes: tuple[Coefficient, ...]
    subgroups: tuple[Subgroup, ...]
    points: tuple[int, ...]
    lowest: int
    steps: tuple[Coefficient, ...]
    label: str
    compared: tuple[bool, ...] | None
    p_value: float | None
    p_adjusted: float | None
    own_score: tuple[float, ...] = ()
    small_levels: tuple[tuple[int, ...], ...] = ()

    @property
    def has_curve(self) -> bool:
        """An item that everyone answers alike has its limit. One that no one saw has nothing."""
        if len(self.points) == 1 or not self.untestable:
            return True
        intercept = self.intercepts[0]
        return bool(intercept.direction) or not intercept.separated

    @property
    def is_ordered(self) -> bool:
        """Whether it has more than two categories."""
        return len(self.points) > 2

    @property
    def values(self) -> tuple[int, ...]:
        """The categories as they were coded."""
        return tuple(points + self.lowest for points in self.points)

    def steps_of(self, intercept_path: str) -> tuple[Coefficient, ...]:
        """The steps that hold in one leaf of the intercept tree."""
        return tuple(step for step in self.steps if step.path in ("", intercept_path))

    def probabilities(
        self, intercept: Coefficient, slope: Coefficient, scores: np.ndarray
    ) -> np.ndarray:
        """[scores, categories], with `scores` counted from the intercepts' origin."""
        steps = self.steps_of(intercept.path)
        ranks = np.arange(len(self.points))
        log_odds = np.outer(intercept.value + slope.value * scores, ranks)
        drifts = np.outer(intercept.direction + slope.direction * scores, ranks)
        if steps:
            log_odds[:, 1:] += np.cumsum([step.value for step in steps])
            drifts[:, 1:] += np.cumsum([step.direction for step in steps])
        # Under separation the log-odds drift off to infinity. In the limit, only the categories
        # that drift up the fastest keep any probability.
        falls_behind = drifts < drifts.max(axis=1, keepdims=True) - 1e-6
        return softmax(np.where(falls_behind, -np.inf, log_odds), axis=1)

    def line(self, group: Subgroup) -> tuple[Coefficient, Coefficient]:
        """A subgroup's intercept and slope."""
        intercept = next(leaf for leaf in self.intercepts if leaf.path == group.intercept_path)
        slope = next(leaf for leaf in self.slopes if leaf.path == group.slope_path)
        return intercept, slope


@dataclass(frozen=True)
class Scoring:
    """How the matching score was made.

    Attributes:
        source: "sum", "equated", "outside" or "irt".
        low: The lowest score in the sample.
        high: The highest.
        origin: The score at which the intercepts hold.
        difficulties: Those of each item's steps, if the items were calibrated.
        discriminations: Each item's, under "irt".
    """

    source: str
    low: float
    high: float
    origin: float = 0.0
    difficulties: tuple[tuple[float, ...] | None, ...] = ()
    discriminations: tuple[float | None, ...] = ()

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


@dataclass(frozen=True)
class SamplingDesign:
    """What the estimates allow for. `std_errors` is "model", "sandwich" or "replicates"."""

    weighted: bool
    std_errors: str
    n_replicates: int | None
    replicate_factor: float | None


@dataclass(frozen=True)
class LevelImpact:
    """What the flagged items add up to for one level of a covariate, or one quartile.

    Attributes:
        points: The mean shift. None for so few persons that it could tell of one of them.
        by_score: What it would be if all persons had one and the same score, at evenly spaced
            scores from the lowest to the highest.
        between: For a quartile, the value that it is over and the one that it goes up to, as they
            are shown. An open end is empty.
    """

    covariate: int
    label: str
    n: int
    points: float | None
    by_score: tuple[float, ...]
    between: tuple[str, str] | None = None


@dataclass(frozen=True)
class Composition:
    """How an item's mix of subgroups changes with the score, since subgroups differ in ability.

    Attributes:
        edges: The scores between one band and the next. No band is so narrow that it could point
            to a person.
        extra_points: For each band, how many more points its persons expect on the item than the
            mix of the whole sample would at their scores.
    """

    edges: tuple[float, ...] = ()
    extra_points: tuple[float, ...] = (0.0,)

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The extra points at each of these scores."""
        return np.array(self.extra_points)[np.searchsorted(self.edges, scores)]


@dataclass(frozen=True)
class Impact:
    """What the flagged items add up to.

    Attributes:
        shares: For each item, the share of all persons in each of its subgroups.
        points_sd: The standard deviation of the points on the whole test.
        compositions: One for each item. None in a result of format 3 or 4, whose shifts were
            measured against the same mix of subgroups at every score.
    """

    shares: tuple[tuple[float, ...], ...]
    points_sd: float
    levels: tuple[LevelImpact, ...]
    compositions: tuple[Composition, ...] | None = None


@dataclass(frozen=True)
class Subscale:
    """Items that share a matching score. A test without subscales is one, with the name None.

    Attributes:
        impact: None in a result of format 1 or 2. Its shares follow the order of `items`.
        consequences: None unless they were asked for. Their curves follow that order too.
    """

    name: str | None
    items: tuple[int, ...]
    scoring: Scoring
    impact: Impact | None
    consequences: Consequences | None = None


@dataclass(frozen=True)
class Record:
    """A whole analysis.

    Attributes:
        version: The release of ift-torch that made it.
        call: What made it: "fit", "screen" or "review".
        cluster_level: The covariates that were shuffled between clusters.
        tried_splits: In the order of the growing.
        notes: What was done with the data. Like the warnings, each may be a `Message`.
        first_splits: None in a result of format 1.
        provenance: Where the data came from. Two results can be equal although that differs.
    """

    options: Options
    version: str
    device: str
    call: str
    n_persons: int
    n_clusters: int | None
    covariates: tuple[Covariate, ...]
    cluster_level: tuple[int, ...]
    subscales: tuple[Subscale, ...]
    items: tuple[ItemFit, ...]
    tried_splits: tuple[TriedSplit, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    design: SamplingDesign
    first_splits: tuple[FirstSplit, ...] | None
    provenance: Provenance = field(default_factory=Provenance, compare=False)

    @cached_property
    def parts(self) -> tuple["Record", ...]:
        """For each subscale, the record that a separate run of its items would have."""
        if len(self.subscales) == 1:
            return (self,)
        return tuple(self._part(subscale) for subscale in self.subscales)

    def _part(self, subscale: Subscale) -> "Record":
        in_part = {item: position for position, item in enumerate(subscale.items)}
        tried = [split for split in self.tried_splits if split.item in in_part]
        firsts = [split for split in self.first_splits or () if split.item in in_part]
        return replace(
            self,
            subscales=(replace(subscale, items=tuple(in_part.values())),),
            items=tuple(self.items[item] for item in subscale.items),
            tried_splits=tuple(replace(split, item=in_part[split.item]) for split in tried),
            first_splits=tuple(replace(split, item=in_part[split.item]) for split in firsts),
        )

    @property
    def is_review(self) -> bool:
        return self.call == "review"

    @property
    def only_subscale(self) -> Subscale:
        """What concerns a whole score is asked of each of the `parts`, which have one subscale."""
        (subscale,) = self.subscales
        return subscale

    @property
    def subscale_name(self) -> str | None:
        return self.only_subscale.name

    @property
    def scoring(self) -> Scoring:
        return self.only_subscale.scoring

    @property
    def impact(self) -> Impact | None:
        return self.only_subscale.impact

    @property
    def consequences(self) -> Consequences | None:
        return self.only_subscale.consequences

    @property
    def has_consequences(self) -> bool:
        return any(subscale.consequences for subscale in self.subscales)

    @property
    def has_impact(self) -> bool:
        return self.subscales[0].impact is not None

    @cached_property
    def subscale_of(self) -> dict[int, Subscale]:
        """Each item's subscale."""
        return {item: subscale for subscale in self.subscales for item in subscale.items}

    def position_of(self, item: object) -> int:
        """That of the item with this name."""
        names = [str(fit.name) for fit in self.items]
        if str(item) not in names:
            raise unknown_name("item", item, names)
        return names.index(str(item))

    def scoring_of(self, item: int) -> Scoring:
        return self.subscale_of[item].scoring

    def levels_not_compared(self, item: int) -> dict[int, tuple[int, ...]]:
        """The item's small levels, by covariate, where the covariate as such was compared."""
        fit = self.items[item]
        return {
            covariate: levels
            for covariate, levels in enumerate(fit.small_levels)
            if levels and fit.compared and fit.compared[covariate]
        }

    @cached_property
    def splits(self) -> tuple[tuple[TriedSplit, ...], ...]:
        """Each item's accepted splits."""
        splits: list[list[TriedSplit]] = [[] for _ in self.items]
        for split in self.tried_splits:
            if split.accepted:
                splits[split.item].append(split)
        return tuple(map(tuple, splits))

    def tree_above(self, split: TriedSplit) -> Tree:
        """The tree in which a split's path is read, with the splits that were pruned since."""
        return self._grown_trees.get((split.item, tree_of(split.component)), {})

    @cached_property
    def _grown_trees(self) -> dict[tuple[int, int], dict[str, Rule]]:
        trees: dict[tuple[int, int], dict[str, Rule]] = {}
        for split in self.tried_splits:
            if split.status != "rejected":
                tree = trees.setdefault((split.item, tree_of(split.component)), {})
                tree[split.path] = split.rule
        return trees

    def trees(self, item: int) -> tuple[Tree, ...]:
        """The item's intercept tree and slope tree."""
        trees: tuple[Tree, ...] = ({}, {})
        for split in self.splits[item]:
            trees = with_split(trees, split.component, split.path, split.rule)
        return trees

    def grade(self, item: int) -> str | None:
        """The worst grade of its splits, or A without any. None if nothing was tested."""
        if self.items[item].untestable:
            return None
        if not self.splits[item]:
            return "A"
        return self.worst_split(item).grade

    def verdict(self, item: int) -> str:
        if self.items[item].untestable or not self.options.tests_splits:
            return verdicts.NOT_TESTED
        return self.leading_split(item).verdict if self.splits[item] else verdicts.NONE

    def with_verdict(self, verdict: str) -> list[int]:
        """The flagged items that have it, in the order in which to review them."""
        return [item for item in self.worst_first if self.verdict(item) == verdict]

    def effect(self, item: int) -> float | None:
        """The largest effect of its splits."""
        sizes = [split.effect.size for split in self.splits[item] if split.effect.size is not None]
        return max(sizes, default=None)

    def worst_split(self, item: int) -> TriedSplit:
        """The split that gives a flagged item its grade. Another may have a larger effect."""
        return max(self.splits[item], key=lambda split: split.severity)

    def leading_split(self, item: int) -> TriedSplit:
        """The split of a flagged item that is the likeliest to be at least moderate."""
        return max(self.splits[item], key=lambda split: split.priority)

    def shrunken(self, item: int) -> Shrunken | None:
        """That of its leading split, if it is flagged."""
        return self.leading_split(item).shrunken if self.splits[item] else None

    def first_passed(self, item: int) -> TriedSplit | None:
        """The first of an item's splits that passed its test, whether or not it was kept."""
        splits = (split for split in self.tried_splits if split.item == item)
        return next((split for split in splits if split.status != "rejected"), None)

    def is_close(self, split: TriedSplit) -> bool | None:
        """Whether another seed could change what became of a test. None unless `until_decided`."""
        if not self.options.until_decided or split.p_value is None or split.n_draws is None:
            return None
        n_reaching = round(split.p_value * (1 + split.n_draws)) - 1
        low, high = p_value_interval(n_reaching, split.n_draws)
        if low <= split.level <= high:
            return True
        p_adjusted = self.items[split.item].p_adjusted
        if p_adjusted is None or p_adjusted == 1 or split is not self.first_passed(split.item):
            return False
        # The adjusted p-value is a multiple of this one, so that is the level which it must reach.
        adjusted_level = split.p_value * self.options.alpha / p_adjusted
        return bool(low <= adjusted_level <= high)

    def probabilities(
        self, item: int, line: tuple[Coefficient, Coefficient], scores: np.ndarray
    ) -> np.ndarray:
        """[scores, categories], for one intercept and slope of an item at some matching scores."""
        fit = self.items[item]
        if fit.own_score:
            scores = np.polynomial.polynomial.polyval(scores, fit.own_score)
        return fit.probabilities(*line, scores - self.scoring_of(item).origin)

    def expected_points(self, item: int, scores: np.ndarray) -> np.ndarray:
        """[subgroups, scores]."""
        fit = self.items[item]
        lines = [fit.line(group) for group in fit.subgroups]
        return np.array([self.probabilities(item, line, scores) @ fit.points for line in lines])

    def type(self, item: int) -> str:
        """The type of its DIF: "none", "uniform" or "non-uniform"."""
        if not self.splits[item]:
            return "none"
        if any(split.non_uniform for split in self.splits[item]):
            return "non-uniform"
        return "uniform"

    @property
    def most_points(self) -> int:
        """On the whole test."""
        return sum(item.points[-1] for item in self.items if item.n)

    @property
    def flagged(self) -> list[int]:
        """The items with a split, in input order."""
        return [item for item, splits in enumerate(self.splits) if splits]

    def urgency(self, item: int) -> tuple[bool, float, float, str, float]:
        """A key that sorts flags. One without a chance comes before those that are doubtful."""
        split = self.leading_split(item)
        return split.verdict != verdicts.DOUBTFUL, *split.priority

    @property
    def worst_first(self) -> list[int]:
        """The flagged items in the order in which to review them."""
        return sorted(self.flagged, key=self.urgency, reverse=True)
