"""Undoing the search over cuts: from the best cut's z to the z of a single cut that is as rare under no DIF.

Both follow from the *effective number* m of cuts, by P(largest |z| > z) = 1 - exp(-m P(|one z| > z)).
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ift_torch.model import normal

DIRECTIONS = 400
Z_GRID = np.arange(0.25, 12, 0.25)
FAR_OUT = 30.0  # beyond this z, p-values soon underflow


def single_z(
    z: float, sizes: np.ndarray, *, ordered: bool, has_missing: bool, min_leaf: int
) -> float:
    """For a leaf with `sizes` persons per bin, the last of which holds the missing values if it `has_missing`."""
    if np.count_nonzero(sizes) <= 2 or z <= 0:
        return z
    if ordered:
        known, n_missing = (sizes[:-1], sizes[-1]) if has_missing else (sizes, 0)
        effective = _effective_thresholds(
            z, _distances(tuple(known[known > 0].tolist()), n_missing, min_leaf)
        )
    else:
        # Sizes matter little, so coarse ones let many items share one table.
        shares = np.sort(np.round(2 * np.log2(sizes[sizes > 0] / sizes.sum()))).tolist()
        table = _log_effective_sets(tuple(shares), round(2 * math.log2(min_leaf / sizes.sum())))
        effective = math.exp(np.interp(z, Z_GRID, table))
    if z > FAR_OUT:
        return math.sqrt(z * z - 2 * math.log(effective))
    return min(z, abs(NormalDist().inv_cdf(-math.expm1(-effective * normal.two_sided_p(z)) / 2)))


def _effective_thresholds(z: float, distances: np.ndarray) -> float:
    """Siegmund's (1988) approximation: each cut adds the chance that z first passes the value there."""
    # His term z phi(z) 4 x^2 nu(2 x) / z^2 is this share of P(|one z| > z).
    x = z * distances
    below_x = normal.cdf(x)
    shares = 2 * x * (below_x - 0.5) / (x * below_x + np.exp(-x * x / 2) / math.sqrt(2 * math.pi))
    shares = np.minimum(
        shares * (1 + 0.5 / z**2), 1
    )  # as z phi(z) falls short of the rate where z is small
    p = min(normal.two_sided_p(min(z, FAR_OUT)), 1 - 1e-12)
    return float(1 + shares.sum()) * -math.log1p(-p) / p


@lru_cache(maxsize=256)
def _distances(sizes: tuple[float, ...], n_missing: float, min_leaf: int) -> np.ndarray:
    """sqrt(-2 log correlation) / 2, between each cut's z and that of the nearest earlier cut."""
    n = sum(sizes) + n_missing
    below, missing = np.repeat(np.cumsum(sizes), 2), np.tile([0, n_missing], len(sizes))
    is_cut = np.minimum(below + missing, n - below - missing) >= min_leaf
    is_cut[1::2] &= n_missing > 0
    below, missing = below[is_cut] / n, missing[is_cut] / n
    left, correlation = below + missing, np.zeros(len(below))
    for lag in (
        1,
        2,
    ):  # the nearest earlier cut has the same threshold, or the missing values on the same side
        shared = below[:-lag] + np.minimum(missing[:-lag], missing[lag:]) - left[:-lag] * left[lag:]
        own = np.abs(shared) / np.sqrt(
            left[:-lag] * (1 - left[:-lag]) * left[lag:] * (1 - left[lag:])
        )
        correlation[lag:] = np.maximum(correlation[lag:], own)
    return np.sqrt(-np.log(np.clip(correlation[1:], 1e-12, 1 - 1e-12)) / 2)


@lru_cache(maxsize=256)
def _log_effective_sets(log_shares: tuple[float, ...], log_least: int) -> np.ndarray:
    """At each of `Z_GRID`, for all sets of levels. Shares are given as twice their binary logarithm.

    The levels' scores have a chi-squared length and a uniform direction. The direction alone decides how much of the
    squared length the best set takes, so a few hundred fixed directions give a smooth tail.
    """
    from scipy.special import chdtrc

    shares = np.sqrt(2) ** np.array(log_shares)
    shares, least = shares / shares.sum(), math.sqrt(2) ** log_least
    means = np.random.default_rng(0).normal(size=(DIRECTIONS, len(shares))) / np.sqrt(shares)
    means -= (means @ shares)[:, None]
    order = means.argsort(axis=1)[:, :-1]
    left, sums = (
        shares[order].cumsum(axis=1),
        np.take_along_axis(means * shares, order, axis=1).cumsum(axis=1),
    )
    best = (sums**2 / (left * (1 - left)) * (np.minimum(left, 1 - left) >= 0.8 * least)).max(axis=1)
    taken = np.quantile(best / (means**2 @ shares), np.linspace(0.01, 0.99, 50)).clip(1e-9)
    p = chdtrc(len(shares) - 1, Z_GRID[:, None] ** 2 / taken).mean(axis=1).clip(1e-300, 1 - 1e-15)
    table = np.log(-np.log1p(-p)) - np.log(2 * normal.cdf(-Z_GRID))
    # In the tail the effective number grows with z. Far out, where these directions are too few to show it, it is held.
    table[p < 0.1] = np.maximum.accumulate(table[p < 0.1])
    return table.clip(0)
