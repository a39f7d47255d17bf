"""The looks of a simulation's true curves: those that a fit would give the same persons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ift_torch.data.covariates import Measured, measure
from ift_torch.report.figures import colours
from ift_torch.report.figures.colours import Look


def looks_of(
    covariates: pd.DataFrame, is_involved: Sequence[bool], members: Sequence[np.ndarray]
) -> list[Look]:
    """A look for each group of persons who share a curve.

    Args:
        covariates: All of them, since a colour depends on a covariate's place.
        is_involved: For each covariate, whether the item's curve depends on it.
        members: For each group, whether each person belongs to it.
    """
    measured = [measure(column) for _, column in covariates.items()]
    involved = np.flatnonzero(is_involved).tolist()
    parted = {index: _parted_groups(measured[index], members) for index in involved}
    # A tree's first split parts all groups, and deeper ones part fewer. The last gives the colour.
    from_the_root = sorted(parted, key=lambda index: -len(parted[index]))

    colour_of = dict.fromkeys(range(len(members)), colours.INK)
    path_of: dict[int, list[float]] = {group: [] for group in colour_of}
    for index in from_the_root:
        for group, place in _places(measured[index], members, parted[index]).items():
            colour_of[group] = _colour(measured, index, place)
            path_of[group].append(place)
    left_to_right = sorted(path_of, key=lambda group: path_of[group])
    return [Look(colour, left_to_right.index(group)) for group, colour in colour_of.items()]


def _known_values(covariate: Measured, is_member: np.ndarray) -> np.ndarray:
    values = covariate.values[is_member]
    return np.unique(values[~np.isnan(values)])


def _parted_groups(covariate: Measured, members: Sequence[np.ndarray]) -> list[int]:
    """The groups that this covariate alone tells from some other group."""
    values = [_known_values(covariate, is_member) for is_member in members]

    def are_apart(one: np.ndarray, other: np.ndarray) -> bool:
        if not len(one) or not len(other):
            return False
        if covariate.covariate.scale == "unordered":
            return not np.isin(one, other).any()
        return bool(one[-1] < other[0] or other[-1] < one[0])

    return [
        group for group, one in enumerate(values) if any(are_apart(one, other) for other in values)
    ]


def _places(
    covariate: Measured, members: Sequence[np.ndarray], groups: list[int]
) -> dict[int, float]:
    """Each group's first level, or for an ordered covariate its place from 0 (low) to 1 (high)."""
    values = {group: _known_values(covariate, members[group]) for group in groups}
    if covariate.covariate.scale == "unordered":
        return {group: float(known[0]) for group, known in values.items()}
    # Groups whose ranges overlap lie on the same side, and share a rank.
    ranks = {}
    rank = -1
    highest = -np.inf
    for group in sorted(groups, key=lambda group: values[group][0]):
        if values[group][0] > highest:
            rank += 1
        highest = max(highest, values[group][-1])
        ranks[group] = rank
    return {group: position / max(1, rank) for group, position in ranks.items()}


def _colour(measured: Sequence[Measured], index: int, place: float) -> str:
    covariates = [column.covariate for column in measured]
    if covariates[index].scale == "unordered":
        return colours.of_level(covariates, index, int(place))
    return colours.between_ends(covariates, index, place)
