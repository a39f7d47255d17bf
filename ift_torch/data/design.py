"""The sampling design: clusters, weights and replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.covariates import Measured, as_levels, as_numbers
from ift_torch.data.tables import one_column, where
from ift_torch.errors import InputError, counted, listing
from ift_torch.options import check_number

SHORTEST_RUN = 3  # persons, on average: shorter runs of one cluster are those of a file in no order


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Replicate weights, from which the standard errors are to come. They go with `weights`.

    Args:
        columns: Persons x replicates: full weights, such as PISA's W_FSTR1 to W_FSTR80.
        fay: Fay's coefficient, 0.5 in PISA. The factor is then 1 / (R (1 - fay)^2), for R replicates.
        factor: What the sum of the replicates' squared deviations is multiplied by. Give this or `fay`.
    """

    columns: Any
    fay: float | None = None
    factor: float | None = None

    def __post_init__(self) -> None:
        if (self.fay is None) == (self.factor is None):
            raise InputError(
                "Replicate weights need their factor, in one of two ways: fay (--fay, 0.5 in PISA), or factor "
                "(--replicate-factor). The study's technical report has it."
            )
        if self.fay is not None and not 0 <= check_number("fay", self.fay) < 1:
            raise InputError(
                f"fay={self.fay} cannot be used. Give a number from 0 to under 1, such as 0.5."
            )
        if self.factor is not None and check_number("factor", self.factor) <= 0:
            raise InputError(f"factor={self.factor} cannot be used. Give a number above 0.")

    @classmethod
    def from_zones(cls, zone: Any, half: Any, both_halves: bool = True) -> "Replicates":
        """The paired jackknife of TIMSS and PIRLS: a replicate doubles one half of a zone and drops the other.

        Args:
            zone: Each person's zone, such as JKZONE.
            half: Each person's half of it, such as JKREP.
            both_halves: Two replicates per zone, as since 2015. With False, only the higher half is doubled.
        """
        if both_halves not in (True, False):
            raise InputError(f"both_halves={both_halves!r} is not known. Use True or False.")
        return _Zones({"zone": zone, "half": half}, factor=0.5 if both_halves else 1.0)

    def __repr__(self) -> str:
        return f"Replicates(..., {f'fay={self.fay}' if self.factor is None else f'factor={self.factor}'})"


class _Zones(Replicates):
    pass


class ReplicateWeights(NamedTuple):
    weights: np.ndarray  # [persons, replicates], float32
    factor: float
    method: str  # in words
    warnings: tuple[str, ...] = ()


def code_clusters(table: pd.DataFrame) -> np.ndarray:
    """A number for each distinct row of labels."""
    if not table.shape[1]:
        raise InputError("clusters has no columns. Give one label per person, or no clusters.")
    clusters = np.zeros(len(table), dtype=np.int64)
    for _, column in table.items():
        codes, labels = as_levels(column)
        if (codes < 0).any():
            raise InputError(
                f"The cluster is missing in {where(column, int(codes.argmin()))}. "
                "Give every person a cluster, or leave those rows out."
            )
        clusters = np.unique(clusters * len(labels) + codes, return_inverse=True)[1]
    if clusters.max() == 0:
        raise InputError(
            "All persons are in one cluster. Give the labels of several, or no clusters."
        )
    return clusters


def restart_warnings(
    clusters: np.ndarray, covariates: Sequence[Measured], names: Sequence[object]
) -> list[str]:
    """School 1 of two countries is one cluster, unless the country is named too."""
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    runs_per_cluster = np.bincount(clusters[starts])
    if 2 * (runs_per_cluster > 1).sum() <= len(runs_per_cluster) or len(
        clusters
    ) < SHORTEST_RUN * len(starts):
        return []
    for measured in covariates:
        low, high = (extreme.reduceat(measured.values, starts) for extreme in (np.fmin, np.fmax))
        values_per_cluster = pd.Series(low).groupby(clusters[starts]).nunique()
        if (
            not (low < high).any()
            and 2 * (values_per_cluster > 1).sum() > (runs_per_cluster > 1).sum()
        ):
            name = measured.covariate.name
            return [
                f"Most clusters recur in separate runs of rows that differ in {name!r}. If their labels restart, as "
                f"school numbers do in each country, use --clusters {','.join(map(str, [name, *names]))} (in Python: "
                "give clusters both columns). If the file is merely sorted that way, all is well."
            ]
    return []


def code_weights(column: pd.Series, what: str = "The weight") -> np.ndarray:
    weights = as_numbers(column, what)
    if not (weights >= 0).all():
        row = int((~(weights >= 0)).argmax())
        fault = "missing" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"{what} is {fault} in {where(column, row)}. Give every person a weight of 0 or more; 0 leaves them out."
        )
    if not weights.any():
        raise InputError(f"{what} is 0 for everyone. Give the sampling weights.")
    return weights


def check_replicates(replicates: Any, weights: Any) -> None:
    if replicates is not None and not isinstance(replicates, Replicates):
        raise InputError(
            "replicates must be an ift.Replicates, such as ift.Replicates(columns, fay=0.5)."
        )
    if replicates is not None and weights is None:
        raise InputError(
            "Replicate weights go with the full sample's weights. Give weights (--weights) as well."
        )


def code_replicates(
    replicates: Replicates, table: pd.DataFrame, weights: np.ndarray
) -> ReplicateWeights:
    """`table` holds the replicates' columns, paired with the persons."""
    if isinstance(replicates, _Zones):
        return _from_zones(table, weights, both_halves=replicates.factor != 1)
    n_replicates = table.shape[1]
    if n_replicates < 2:
        raise InputError(
            f"There is {counted(n_replicates, 'replicate')}. Give all the columns, such as 'W_FSTR*'."
        )
    columns = np.empty(table.shape, dtype=np.float32)
    for position, (name, column) in enumerate(table.items()):
        columns[:, position] = code_weights(column, f"Replicate weight {name!r}")
    mean = columns.mean(axis=1, dtype=float)
    if weights.std() > 0.05 * weights.mean() and (
        mean.std() < 1e-6 * mean.mean() or np.corrcoef(mean, weights)[0, 1] < 0.6
    ):
        raise InputError(
            "The replicate weights do not go with the weights: their mean is no person's weight. Check that both "
            "list the same persons. If the columns are multipliers, multiply them by the weights first."
        )
    if all((column == columns[:, 0]).all() for column in columns.T):
        raise InputError(
            "All replicate weights are the same, which leaves no variance. Give the study's replicates."
        )
    # On the scale of the weights, so that a constant factor in either changes nothing.
    columns *= weights.sum() / mean.sum()
    if replicates.fay is None:
        factor = float(replicates.factor or 1)
        return ReplicateWeights(
            columns, factor, f"{n_replicates} replicate weights (factor {factor:g})"
        )
    factor = 1 / (n_replicates * (1 - replicates.fay) ** 2)
    return ReplicateWeights(
        columns, factor, f"{n_replicates} replicate weights (Fay's method, {replicates.fay:g})"
    )


def _from_zones(table: pd.DataFrame, weights: np.ndarray, *, both_halves: bool) -> ReplicateWeights:
    (zones, labels), (halves, sides) = (
        _complete(one_column(table[[part]], part), part) for part in ("zone", "half")
    )
    if len(sides) > 2:
        raise InputError(
            f"A zone has two halves, but half takes the values {listing(sides)}. Give zone, then half."
        )
    sizes = np.bincount(2 * zones + halves, weights > 0, 2 * len(labels)).reshape(-1, 2)
    lone = [
        label for label, pair in zip(labels, sizes, strict=True) if pair.any() and not pair.all()
    ]
    if not sizes.all(axis=1).any():
        raise InputError(
            "Every zone has one half only, which leaves no variance. Give the zone (JKZONE) and the half (JKREP) "
            "of all persons, or use clusters in place of replicates."
        )
    columns = np.empty((len(weights), (1 + both_halves) * len(labels)), dtype=np.float32)
    columns[:] = weights[:, None]
    for doubled in (1, 0)[: 1 + both_halves]:
        columns[np.arange(len(weights)), zones + (1 - doubled) * len(labels)] *= 2 * (
            halves == doubled
        )
    method = f"a jackknife over {len(labels)} zones ({'both halves' if both_halves else 'one half'} of each)"
    warning = (
        f"These zones have one half only: {listing(lone)}. Their replicates double or drop the whole zone, which "
        "tends to overstate the standard errors."
    )
    return ReplicateWeights(columns, 0.5 if both_halves else 1.0, method, (warning,) * bool(lone))


def _complete(column: pd.Series, what: str) -> tuple[np.ndarray, tuple[str, ...]]:
    codes, labels = as_levels(
        column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    )
    if (codes < 0).any():
        raise InputError(
            f"The jackknife {what} is missing in {where(column, int(codes.argmin()))}. Give everyone one."
        )
    return codes, labels
