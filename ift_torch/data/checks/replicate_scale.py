"""Replicates that are on another scale than the weights, in some countries or other parts.

That happens where senate weights go with the released replicates. Every replicate then differs from
the full sample in how it weighs the countries, and that difference would pass for sampling error.
"""

from collections.abc import Sequence

import numpy as np

from ift_torch.advice import Message
from ift_torch.data.covariates import Measured
from ift_torch.errors import listing
from ift_torch.numerics import blocks

MOST_LEVELS = 500
# The mean of a person's replicates is their weight, up to this share and the replicates' noise.
TOLERANCE = 0.05
# So many standard errors of that noise, and the share of the persons who may lie further off.
MOST_OFF = {1: 0.6, 2: 0.25, 4: 0.05}


def rescale_by_level(
    columns: np.ndarray, weights: np.ndarray, covariates: Sequence[Measured]
) -> list[str]:
    """Put the replicates [persons, replicates] on each level's scale, in place, and say so."""
    means = columns.mean(axis=1, dtype=float)
    best = None
    for measured in covariates:
        values, levels = np.unique(measured.values, return_inverse=True)
        if len(values) > min(MOST_LEVELS, len(weights) / 10):
            continue
        of_means = np.bincount(levels, means)
        factors = np.bincount(levels, weights) / np.where(of_means > 0, of_means, np.nan)
        factors = np.nan_to_num(factors, nan=1.0)
        misfit = np.abs(means * factors[levels] - weights).sum()
        if best is None or misfit < best[0]:
            best = (misfit, measured, values, factors, levels)
    if best is None:
        return []
    misfit, measured, values, factors, levels = best
    # A covariate that merely goes with the countries would take away only a little of the misfit.
    explains_it = misfit < 0.5 * np.abs(means - weights).sum()
    is_off = np.abs(factors - 1) > TOLERANCE
    if not (explains_it and is_off.any()):
        return []
    columns *= factors[levels, None]
    names = [_label(measured, value) for value in values[is_off].tolist()]
    return [_warning(f"where {measured.covariate.name!r} is {listing(names)}", "each level's")]


def rescale_by_person(columns: np.ndarray, weights: np.ndarray) -> list[str]:
    """The same where no covariate tells the parts, as the country need not be one."""
    means = columns.mean(axis=1, dtype=float)
    excess = np.abs(means - weights) - TOLERANCE * weights
    # Block by block, since `std` would copy all the replicates.
    sds = np.concatenate([columns[block].std(axis=1) for block in blocks(len(columns))])
    noise = sds / np.sqrt(columns.shape[1])
    # In a balanced design, one zone may be weighted up in every replicate.
    is_off = (excess > 0) & (noise > 1e-6 * means)
    if all((is_off & (excess > z * noise)).mean() <= most for z, most in MOST_OFF.items()):
        return []
    columns *= (weights / np.where(means > 0, means, np.inf))[:, None]
    return [_warning(f"for {is_off.mean():.0%} of the persons", "each person's")]


def _label(measured: Measured, value: float) -> str:
    if np.isnan(value):
        return "missing"
    covariate = measured.covariate
    return covariate.labels[int(value)] if covariate.has_levels else f"{value:g}"


def _warning(where: str, whose: str) -> Message:
    return Message(
        f"The replicates are on another scale than the weights {where}, as happens with senate "
        f"weights and the released replicates. They are rescaled to {whose} weights.",
        kind="replicate_scale",
    )
