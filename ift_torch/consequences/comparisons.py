"""Which levels are set against which, and the groups whose abilities that needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ift_torch.consequences.item_copies import Subgroups
from ift_torch.data.covariates import Measured
from ift_torch.engine.irt.latent_regression import Backgrounds
from ift_torch.model.consequences import Gap
from ift_torch.model.levels import Level, Levels, find_level
from ift_torch.options import Options

FEWEST_PERSONS = 20  # in a level with a gap, or in any group with a mean and an SD of its own
MOST_LEVELS = 200  # of one covariate. The work grows with the square of their number.


class Comparison(NamedTuple):
    """One level against its covariate's reference level.

    Attributes:
        gap: Its row, without figures so far. If it has a `reason`, there will be none.
        levels: The positions of the two among the covariate's levels.
        groups: Their positions among the background groups.
        pooled: Those of all levels of the covariate that count for the pooled SD.
    """

    gap: Gap
    levels: tuple[int, int] = (0, 0)
    groups: tuple[int, int] = (0, 0)
    pooled: tuple[int, ...] = ()


def comparisons_of(
    covariates: Sequence[Measured], by_covariate: Sequence[Levels], options: Options
) -> list[Comparison]:
    """The background groups are numbered as in `backgrounds_of`."""
    comparisons = []
    n_groups = 1
    for covariate, (measured, levels) in enumerate(zip(covariates, by_covariate, strict=True)):
        large = _large_levels(levels)
        group_of = {level: n_groups + position for position, level in enumerate(large)}
        n_groups += len(large)
        comparisons += _of_covariate(covariate, measured, levels, group_of, options)
    return comparisons


def backgrounds_of(by_covariate: Sequence[Levels], subgroups: Subgroups) -> Backgrounds:
    """Everyone, then each large level, and then the subgroups of the flagged items.

    Without a mean of its own, a subgroup's difference in ability would pass for part of its DIF.
    """
    profile_of = subgroups.class_of
    for levels in by_covariate:
        combined = profile_of * len(levels.levels) + levels.of_person
        _, profile_of = np.unique(combined, return_inverse=True)
    sizes = np.bincount(profile_of)
    examples = np.zeros(len(sizes), dtype=np.intp)
    examples[profile_of] = np.arange(len(profile_of))

    groups = [np.ones(len(sizes), dtype=bool)]
    for levels in by_covariate:
        of_profile = levels.of_person[examples]
        groups += [of_profile == level for level in _large_levels(levels)]
    known = {members.tobytes() for members in groups}
    class_of_profile = subgroups.class_of[examples]
    for masks in subgroups.classes.values():
        # The last subgroup is everyone but the others.
        for classes in masks[:-1]:
            members = classes[class_of_profile]
            if members.tobytes() not in known and sizes[members].sum() >= FEWEST_PERSONS:
                known.add(members.tobytes())
                groups.append(members)
    return Backgrounds(np.array(groups, dtype=np.int8).T, profile_of)


def standardised(sums: np.ndarray, comparison: Comparison) -> tuple[float, float, np.ndarray]:
    """The gap, the pooled SD, and the gap's derivative with respect to the `sums` [3, G].

    Those are each group's weighted sums of 1, of ability and of its square.
    """
    weights, totals, squares = sums
    means = totals / weights
    level, reference = comparison.groups
    pooled = list(comparison.pooled)
    pooled_weight = weights[pooled].sum()
    variance = (squares - totals * means)[pooled].sum() / pooled_weight
    sd = float(np.sqrt(variance))
    gap = float(means[level] - means[reference]) / sd

    of_difference = np.zeros_like(sums)
    for group, sign in ((level, 1), (reference, -1)):
        of_difference[:2, group] = sign * np.array([-means[group], 1]) / weights[group]
    of_variance = np.zeros_like(sums)
    of_variance[0, pooled] = (means[pooled] ** 2 - variance) / pooled_weight
    of_variance[1, pooled] = -2 * means[pooled] / pooled_weight
    of_variance[2, pooled] = 1 / pooled_weight
    return gap, sd, of_difference / sd - gap * of_variance / (2 * variance)


def _large_levels(levels: Levels) -> list[int]:
    sizes = levels.sizes
    largest = np.argsort(-sizes, kind="stable")[:MOST_LEVELS]
    return sorted(largest[sizes[largest] >= FEWEST_PERSONS].tolist())


def _of_covariate(
    covariate: int, measured: Measured, levels: Levels, group_of: dict[int, int], options: Options
) -> list[Comparison]:
    sizes = levels.sizes
    missing = len(sizes) - 1
    wanted = (options.reference or {}).get(measured.covariate.name)
    if wanted is None:
        reference = int(sizes[:missing].argmax()) if sizes[:missing].any() else None
    else:
        reference = find_level(wanted, levels, measured)
    reference_level = Level(wanted or "") if reference is None else levels.levels[reference]
    pooled = tuple(group for level, group in group_of.items() if level != missing)

    comparisons = []
    for level in np.flatnonzero(sizes).tolist():
        if level == reference or (level == missing and not options.missing_group):
            continue
        gap = Gap(covariate, levels.levels[level], reference_level, int(sizes[level]))
        if reference is None or not sizes[reference]:
            comparison = Comparison(replace(gap, reason="nobody has the reference level"))
        elif reference not in group_of:
            reason = f"the reference level {_too_small(sizes[reference])}"
            comparison = Comparison(replace(gap, reason=reason))
        elif level not in group_of:
            comparison = Comparison(replace(gap, reason=f"the level {_too_small(sizes[level])}"))
        else:
            groups = (group_of[level], group_of[reference])
            comparison = Comparison(gap, (level, reference), groups, pooled or groups)
        comparisons.append(comparison)
    return comparisons


def _too_small(size: int) -> str:
    if size < FEWEST_PERSONS:
        return f"has fewer than {FEWEST_PERSONS} persons"
    return f"is not among the {MOST_LEVELS} largest"
