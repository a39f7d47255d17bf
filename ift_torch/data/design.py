"""The sampling design: clusters, weights and replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.argument_types import (
    Table,
)
from ift_torch.data.checks.replicate_scale import rescale_by_level, rescale_by_person
from ift_torch.data.covariates import Measured, as_levels, as_numbers
from ift_torch.data.facts import FAULTS, fact
from ift_torch.data.frames import where
from ift_torch.errors import InputError, counted, listing
from ift_torch.options import check_number

# In a file in no order, the runs of rows from one cluster are on average shorter than this.
SHORTEST_RUN = 3
# The paired jackknife has one of these factors, however many replicates there are.
FACTORS_OF_PAIRED_JACKKNIFE = (1.0, 0.5)


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Replicate weights, from which the standard errors are to come. They go with `weights`.

    A column that is empty for everyone in the sample, or in one group of `screen_groups`, is left
    out there, with a warning.

    Args:
        columns: Persons x replicates: full weights, such as PISA's W_FSTR1 to W_FSTR80.
        fay: Fay's coefficient, 0.5 in PISA. The factor is then 1 / (R (1 - fay)^2), where R is the
            number of replicates in use.
        factor: What the sum of the replicates' squared deviations is multiplied by. Give this or
            `fay`.

    Raises:
        InputError: Unless exactly one of `fay` and `factor` is given, and is in its range.

    Examples:
        >>> import ift_torch as ift
        >>> ift.Replicates({"rw1": [1.5, 0.5], "rw2": [0.5, 1.5]}, fay=0.5)
        Replicates(..., fay=0.5)
    """

    columns: Table
    fay: float | None = None
    factor: float | None = None

    def __post_init__(self) -> None:
        if (self.fay is None) == (self.factor is None):
            raise InputError(
                Message(
                    "Replicate weights need their factor, in one of two ways: Fay's coefficient, "
                    "as in PISA's ",
                    Remedy("fay", 0.5),
                    ", or the factor itself, with ",
                    Remedy("replicate_factor"),
                    ". The study's technical report has it.",
                )
            )
        if self.fay is not None and not 0 <= check_number("fay", self.fay) < 1:
            raise InputError(
                f"Fay's coefficient cannot be {self.fay}. Give a number from 0 to under 1, such "
                "as 0.5."
            )
        if self.factor is not None and check_number("factor", self.factor) <= 0:
            raise InputError(
                f"The replicates' factor cannot be {self.factor}. Give a number above 0."
            )

    @classmethod
    def from_zones(cls, zone: Table, half: Table, both_halves: bool = True) -> "Replicates":
        """The paired jackknife of TIMSS and PIRLS.

        Each replicate doubles one half of a zone, and drops the other.

        Args:
            zone: Each person's zone, such as JKZONE.
            half: Each person's half of it, such as JKREP.
            both_halves: Two replicates per zone, as since 2015. With False, only the higher half
                is doubled.

        Returns:
            The replicates, to be passed as `replicates`.

        Examples:
            >>> import ift_torch as ift
            >>> ift.Replicates.from_zones(zone=[1, 1, 2, 2], half=[0, 1, 0, 1])
            Replicates(..., factor=0.5)
        """
        if both_halves not in (True, False):
            raise InputError(f"both_halves cannot be {both_halves!r}. Use True or False.")
        return _Zones({"zone": zone, "half": half}, factor=0.5 if both_halves else 1.0)

    def __repr__(self) -> str:
        if self.factor is None:
            return f"Replicates(..., fay={self.fay})"
        return f"Replicates(..., factor={self.factor})"


class _Zones(Replicates):
    """Replicates whose `columns` are each person's zone and half, rather than weights."""


class ReplicateWeights(NamedTuple):
    """Replicate weights, ready for use.

    Attributes:
        weights: [persons, replicates], float32, on the scale of the full weights.
        factor: What the sum of their squared deviations is multiplied by.
        method: How they came about, in words.
    """

    weights: np.ndarray
    factor: float
    method: str
    warnings: tuple[str, ...] = ()


def code_clusters(table: pd.DataFrame) -> np.ndarray:
    """Each person's cluster, as a number from 0 for each distinct row of labels."""
    if not table.shape[1]:
        raise InputError("clusters has no columns. Give one label per person, or no clusters.")
    clusters = np.zeros(len(table), dtype=np.int64)
    for _, column in table.items():
        # Thousands of schools' numbers are quicker to sort than to turn into labels.
        are_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"
        is_plain = are_numbers and not fact(column, FAULTS)
        codes, labels = pd.factorize(column, sort=True) if is_plain else as_levels(column)
        if (codes < 0).any():
            raise InputError(
                f"The cluster is missing in {where(column, int(codes.argmin()))}. "
                "Give every person a cluster, or leave those rows out."
            )
        clusters, _ = pd.factorize(clusters * len(labels) + codes, sort=True)
    if clusters.max() == 0:
        raise InputError(
            "All persons are in one cluster. Give the labels of several, or no clusters."
        )
    return clusters


def restart_warnings(
    clusters: np.ndarray, covariates: Sequence[Measured], names: Sequence[object]
) -> list[str]:
    """A warning if the labels of the clusters seem to start again within a covariate.

    School 1 of two countries would be one cluster, unless the country is named too. The sign is
    that most clusters come in several runs of rows, between which the covariate differs.
    """
    run_starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    cluster_of_run = clusters[run_starts]
    runs_per_cluster = np.bincount(cluster_of_run)
    n_recurring = (runs_per_cluster > 1).sum()
    is_unsorted = len(clusters) < SHORTEST_RUN * len(run_starts)
    if is_unsorted or 2 * n_recurring <= len(runs_per_cluster):
        return []
    for measured in covariates:
        lowest_in_run = np.fmin.reduceat(measured.values, run_starts)
        highest_in_run = np.fmax.reduceat(measured.values, run_starts)
        if (lowest_in_run < highest_in_run).any():
            continue
        values_per_cluster = pd.Series(lowest_in_run).groupby(cluster_of_run).nunique()
        if 2 * (values_per_cluster > 1).sum() > n_recurring:
            name = measured.covariate.name
            warning = Message(
                f"Most clusters recur in separate runs of rows that differ in {name!r}. If their "
                "labels restart, as school numbers do in each country, use ",
                Remedy("clusters", [name, *map(str, names)]),
                ". If the file is merely sorted that way, all is well.",
                kind="cluster_labels",
            )
            return [warning]
    return []


def code_weights(column: pd.Series, what: str = "The weight") -> np.ndarray:
    """The weights as floats. `what` names them in an error."""
    weights = as_numbers(column, what)
    _check_weights(weights, column, what)
    return weights


def _check_weights(weights: np.ndarray, column: pd.Series, what: str, if_missing: str = "") -> None:
    is_faulty = np.isnan(weights) | (weights < 0)
    if is_faulty.any():
        row = int(is_faulty.argmax())
        is_missing = np.isnan(weights[row])
        fault = "missing" if is_missing else f"negative ({weights[row]:g})"
        advice = "Give every person a weight of 0 or more; 0 leaves them out."
        if is_missing and if_missing:
            advice = if_missing
        raise InputError(Message(f"{what} is {fault} in {where(column, row)}. ", advice))
    if not weights.any():
        raise InputError(f"{what} is 0 for everyone. Give the sampling weights.")


def check_replicates(replicates: Any, weights: Any) -> None:
    """Refuse `replicates` of the wrong type, or without the full sample's weights."""
    if replicates is None:
        return
    if not isinstance(replicates, Replicates):
        raise InputError(
            Message("The replicates must come with their factor, as in ", Remedy("fay", 0.5), ".")
        )
    if weights is None:
        raise InputError(
            Message(
                "Replicate weights go with the full sample's weights. Give ",
                Remedy("weights"),
                " as well.",
            )
        )


def code_replicates(
    replicates: Replicates, table: pd.DataFrame, weights: np.ndarray, covariates: Sequence[Measured]
) -> ReplicateWeights:
    """`table` holds the replicates' columns, with its rows in the order of the `weights`."""
    if isinstance(replicates, _Zones):
        return _from_zones(table, weights, both_halves=replicates.factor != 1)
    columns, empty = _filled_columns(table)
    # On the scale of the weights, a constant factor in either changes nothing.
    columns *= weights.mean() / columns.mean(dtype=float)
    warnings = rescale_by_level(columns, weights, covariates)
    _check_against_weights(columns, weights)
    warnings += rescale_by_person(columns, weights)

    n_replicates = columns.shape[1]
    if replicates.fay is None:
        factor = float(replicates.factor or 1)
        method = f"{n_replicates} replicate weights (factor {factor:g})"
    else:
        # Fay's variance is a mean over the replicates, so empty columns must not count.
        factor = 1 / (n_replicates * (1 - replicates.fay) ** 2)
        method = f"{n_replicates} replicate weights (Fay's method, {replicates.fay:g})"
    if not empty:
        return ReplicateWeights(columns, factor, method, tuple(warnings))

    left_out = f"{counted(len(empty), 'replicate')} ({listing(empty, 4)})"
    warnings.append(f"Left out, as they are empty: {left_out}. The other {n_replicates} are used.")
    if replicates.fay is None and factor not in FACTORS_OF_PAIRED_JACKKNIFE:
        warnings.append(
            f"The factor {factor:g} is used as given, but only {n_replicates} of the "
            f"{table.shape[1]} replicates are filled. If it depends on their number, analyse these "
            f"persons apart, with the factor for {n_replicates}."
        )
    return ReplicateWeights(columns, factor, method, tuple(warnings))


def _filled_columns(table: pd.DataFrame) -> tuple[np.ndarray, list[object]]:
    """The replicates [persons, replicates] that are not empty, and the names of those that are.

    A file of several countries has as many columns as the country with the most replicates needs.
    """
    if_missing = Message(
        "Give every person all replicate weights. If countries differ in their number of "
        "replicates, analyse each apart with ",
        Remedy("by"),
        ".",
    )
    columns = np.empty(table.shape, dtype=np.float32)
    n_filled = 0
    empty: list[object] = []
    for name, column in table.items():
        what = f"Replicate weight {name!r}"
        weights = as_numbers(column, what)
        if np.isnan(weights).all():
            empty.append(name)
            continue
        _check_weights(weights, column, what, if_missing)
        columns[:, n_filled] = weights
        n_filled += 1
    if n_filled < 2:
        others = f", and {len(empty)} that are empty" if empty else ""
        raise InputError(
            f"The design has {counted(n_filled, 'replicate')}{others}, but a variance needs at "
            "least two. Give all the study's replicates, such as W_FSTR1 to W_FSTR80."
        )
    return np.ascontiguousarray(columns[:, :n_filled]), empty


def _check_against_weights(columns: np.ndarray, weights: np.ndarray) -> None:
    """A person's replicate weights lie around the full weight, so their mean must follow it."""
    person_means = columns.mean(axis=1, dtype=float)
    weights_vary = weights.std() > 0.05 * weights.mean()
    means_vary = person_means.std() >= 1e-6 * person_means.mean()
    if weights_vary and (not means_vary or np.corrcoef(person_means, weights)[0, 1] < 0.6):
        raise InputError(
            "The replicate weights do not go with the weights: their mean is no person's weight. "
            "Check that both list the same persons. If the columns are multipliers, multiply them "
            "by the weights first. If the weights are on another scale in each country, as senate "
            "weights are, give the weights that were released with the replicates."
        )
    if all((column == columns[:, 0]).all() for column in columns.T):
        raise InputError(
            "All replicate weights are the same, which leaves no variance. "
            "Give the study's replicates."
        )


def _from_zones(table: pd.DataFrame, weights: np.ndarray, *, both_halves: bool) -> ReplicateWeights:
    zones, zone_labels = _complete_levels(table["zone"])
    halves, half_labels = _complete_levels(table["half"])
    if len(half_labels) > 2:
        raise InputError(
            f"A zone has two halves, but half takes the values {listing(half_labels)}. "
            "Give zone, then half."
        )
    n_zones = len(zone_labels)
    sizes = np.bincount(2 * zones + halves, weights > 0, 2 * n_zones).reshape(n_zones, 2)
    warnings = _lone_half_warnings(sizes, zone_labels)

    # There is a block of one replicate per zone for each half that is doubled.
    doubled_halves = (1, 0) if both_halves else (1,)
    columns = np.empty((len(weights), len(doubled_halves) * n_zones), dtype=np.float32)
    columns[:] = weights[:, None]
    persons = np.arange(len(weights))
    for block, doubled in enumerate(doubled_halves):
        columns[persons, block * n_zones + zones] *= np.where(halves == doubled, 2, 0)
    which = "both halves" if both_halves else "one half"
    method = f"a jackknife over {n_zones} zones ({which} of each)"
    return ReplicateWeights(columns, 1 / len(doubled_halves), method, warnings)


def _lone_half_warnings(sizes: np.ndarray, zone_labels: Sequence[str]) -> tuple[str, ...]:
    """`sizes` is [zones, 2]: the persons in each half who have a weight."""
    has_both = sizes.all(axis=1)
    if not has_both.any():
        raise InputError(
            "Every zone has one half only, which leaves no variance. Give the zone (JKZONE) and "
            "the half (JKREP) of all persons, or use clusters in place of replicates."
        )
    lone = [zone_labels[zone] for zone in np.flatnonzero(sizes.any(axis=1) & ~has_both).tolist()]
    if not lone:
        return ()
    return (
        f"These zones have one half only: {listing(lone)}. Their replicates double or drop the "
        "whole zone, which tends to overstate the standard errors.",
    )


def _complete_levels(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """As `as_levels`, but sorted whatever the type, and with nobody missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    codes, labels = as_levels(column)
    if (codes < 0).any():
        raise InputError(
            f"The jackknife {column.name} is missing in {where(column, int(codes.argmin()))}. "
            "Give everyone one."
        )
    return codes, labels
