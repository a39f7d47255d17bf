"""Which levels of each covariate are compared, and with whom."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import Measured, label_of, time_text
from ift_torch.engine.contrasts.counting import Grouping
from ift_torch.errors import InputError, listing, position_of, unknown_name

MOST_VALUES = 20  # of a number or a date whose values are taken as levels
REST = "rest"


class LevelContrasts(NamedTuple):
    """The contrasts of one covariate. `labels` names the levels that somebody has."""

    variable: str
    labels: tuple[str, ...]
    grouping: Grouping

    @property
    def focal_labels(self) -> list[str]:
        return [self.labels[level] for level in self.grouping.focal]

    @property
    def reference_label(self) -> str:
        reference = self.grouping.reference
        return REST if reference is None else self.labels[reference]


def reference_by_covariate(reference: Any, names: Sequence[str]) -> dict[str, str]:
    """The user's reference levels as text, by the covariates' names."""
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        if len(names) > 1:
            example = Remedy("reference", {names[0]: _label(reference)})
            cause = "With several covariates, a reference level needs its covariate, as in "
            raise InputError(Message(cause, example, "."))
        reference = {names[0]: reference}
    by_covariate = {}
    for name, level in reference.items():
        position = position_of(str(name), names)
        if position is None:
            raise unknown_name("covariate", name, names)
        by_covariate[names[position]] = _label(level)
    return by_covariate


def _label(level: object) -> str:
    """A date is written as the table writes it, without the time if that is midnight."""
    if isinstance(level, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(level).tz_localize(None)).removesuffix(" 00:00:00")
    return label_of(level)


def with_equal_weights(comparison: LevelContrasts, weights: np.ndarray) -> LevelContrasts:
    """The same, with factors that give each level the same total weight."""
    grouping = comparison.grouping
    totals = np.bincount(grouping.levels, weights, grouping.n_levels + 1)[:-1]
    factors = np.append(totals.mean() / totals, 1.0)
    return comparison._replace(grouping=grouping._replace(factors=factors))


def comparison_of(measured: Measured, reference: str | None) -> LevelContrasts:
    """Every level is focal but the reference. Of two levels without one, the second is focal."""
    name = measured.covariate.name
    is_known = ~np.isnan(measured.values)
    values = np.unique(measured.values[is_known])
    labels = _labels(measured, values)
    # NaN sorts after every number, so the missing values get the level after the last.
    levels = np.searchsorted(values, measured.values)

    focal = np.arange(len(labels))
    position = None
    if reference is not None:
        position = position_of(reference, labels)
        if position is None:
            raise InputError(
                f"Covariate {name!r} has no level {reference!r} to serve as the reference. Choose "
                f"from: {listing(labels, 100)}."
            )
        focal = focal[focal != position]
    elif len(labels) <= 2:
        position = 0
        focal = focal[1:]
    return LevelContrasts(name, labels, Grouping(levels, len(labels), focal, position))


def _labels(measured: Measured, values: np.ndarray) -> tuple[str, ...]:
    covariate = measured.covariate
    if covariate.has_levels:
        return tuple(covariate.labels[int(code)] for code in values)
    if covariate.scale == "number" and len(values) <= MOST_VALUES:
        return tuple(label_of(value) for value in values.tolist())
    if len(values) <= MOST_VALUES:
        return tuple(time_text(covariate, seconds) for seconds in values.tolist())
    message = Message(
        f"Covariate {covariate.name!r} is a {covariate.scale} with {len(values):,} values, but "
        "contrasts compare a few named groups. Cut it into bands first, or use the trees, which "
        "find their own thresholds. If its values are codes, such as countries', use ",
        Remedy("nominal", [covariate.name]),
        ".",
    )
    raise InputError(message)
