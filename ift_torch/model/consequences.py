"""What the flagged items do to the result, as plain values. They are part of the saved format."""

from dataclasses import dataclass
from statistics import NormalDist

from ift_torch.model.levels import Level


@dataclass(frozen=True)
class Curve:
    """An item's parameters: log P(k) / P(k - 1) = intercept_k + slope ability."""

    intercepts: tuple[float, ...]
    slope: float


@dataclass(frozen=True)
class Gap:
    """A level's mean ability less the reference level's, over the pooled SD within the levels.

    Attributes:
        n: The level's persons.
        as_scored: With every item the same for everyone.
        split: With each flagged item calibrated in each of its subgroups.
        dropped: Without the flagged items.
        df: The degrees of freedom of the standard errors. None without clusters or replicates.
        reason: Why some of these figures are None.
    """

    covariate: int
    level: Level
    reference: Level
    n: int
    as_scored: float | None = None
    std_error: float | None = None
    split: float | None = None
    split_std_error: float | None = None
    dropped: float | None = None
    change_std_error: float | None = None
    df: float | None = None
    reason: str = ""

    @property
    def change(self) -> float | None:
        if self.as_scored is None or self.split is None:
            return None
        # Both are rounded, so their difference has no more digits than they have.
        return round(self.split - self.as_scored, 10) + 0.0

    def margin(self, std_error: float, alpha: float = 0.05) -> float:
        """Half the width of an interval for one of its figures, by default one of 95%."""
        if self.df is None:
            return NormalDist().inv_cdf(1 - alpha / 2) * std_error
        from scipy.special import stdtrit

        return float(stdtrit(self.df, 1 - alpha / 2)) * std_error


@dataclass(frozen=True)
class Consequences:
    """Those of one subscale. Its two calibrations are on one scale.

    Attributes:
        as_scored: Each item's curve. None for an item whose responses do not differ.
        split: Each item's curves, one for each of its subgroups.
        reason: Why the items could not be calibrated. There are no curves then.
    """

    gaps: tuple[Gap, ...]
    as_scored: tuple[Curve | None, ...] = ()
    split: tuple[tuple[Curve, ...], ...] = ()
    reason: str = ""
