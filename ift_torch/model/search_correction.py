"""Undoing the search over cuts.

The best of many cuts has a large z even without DIF. This module finds the z of a single cut, fixed
in advance, that would be as rare. The link between the two is the *effective number* m of cuts:

    P(largest |z| > z) = 1 - exp(-m P(|one z| > z)).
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
    """The z of a single cut that is as rare, without DIF, as `z` is for the best cut.

    Args:
        z: The size of the best cut's effect, in standard errors.
        sizes: The persons in each of the covariate's bins, within the leaf.
        ordered: Whether the cuts are thresholds. Otherwise they are any sets of levels.
        has_missing: Whether the last bin holds the missing values.
        min_leaf: The fewest persons that a cut may leave on a side.
    """
    if np.count_nonzero(sizes) <= 2 or z <= 0:
        return z
    if ordered:
        known = sizes[:-1] if has_missing else sizes
        n_missing = sizes[-1] if has_missing else 0
        distances = _distances(tuple(known[known > 0].tolist()), n_missing, min_leaf)
        n_effective = _effective_thresholds(z, distances)
    else:
        n_effective = _effective_sets(z, sizes, min_leaf)
    if z > FAR_OUT:
        # Here a p-value is nearly proportional to exp(-z^2 / 2), and the search multiplies it by m.
        return math.sqrt(z * z - 2 * math.log(n_effective))
    p_value = -math.expm1(-n_effective * normal.two_sided_p(z))
    return min(z, abs(NormalDist().inv_cdf(p_value / 2)))


def _effective_thresholds(z: float, distances: np.ndarray) -> float:
    """The effective number of thresholds, by Siegmund's (1988) approximation.

    The first cut counts as 1. Each later one adds the chance that the statistic first passes `z`
    there, as a share of P(|one z| > z).
    """
    # With x as z times the distance, Siegmund's term is z phi(z) 4 x^2 nu(2 x) / z^2. His nu
    # allows for the statistic's jumping over z between two cuts, and is written out here.
    x = z * distances
    below_x = normal.cdf(x)
    density = np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    shares = 2 * x * (below_x - 0.5) / (x * below_x + density)
    # His z phi(z) falls short of the true rate where z is small. The factor that makes up for that
    # is empirical, and is tested against simulated searches. No cut counts for more than one.
    shares = np.minimum(shares * (1 + 0.5 / z**2), 1)
    # The last factor makes the module's formula exact for one cut. It is near 1 where p is small.
    p_value = min(normal.two_sided_p(min(z, FAR_OUT)), 1 - 1e-12)
    return float(1 + shares.sum()) * -math.log1p(-p_value) / p_value


@lru_cache(maxsize=256)
def _distances(sizes: tuple[float, ...], n_missing: float, min_leaf: int) -> np.ndarray:
    """How far each cut but the first is from the earlier cut that is most like it.

    The distance is sqrt(-log(r) / 2), where r is the correlation of the two cuts' z.
    """
    n_persons = sum(sizes) + n_missing
    # Each threshold gives two cuts: with the missing values on the right, and then on the left.
    known_left = np.repeat(np.cumsum(sizes), 2)
    missing_left = np.tile([0, n_missing], len(sizes))
    is_cut = (
        np.minimum(known_left + missing_left, n_persons - known_left - missing_left) >= min_leaf
    )
    if not n_missing > 0:
        is_cut[1::2] = False

    # From here on, these are shares of the leaf.
    known_left = known_left[is_cut] / n_persons
    missing_left = missing_left[is_cut] / n_persons
    left = known_left + missing_left
    correlation = np.zeros(len(left))
    # The most similar cut is one or two places back: it has the same threshold, or the previous
    # threshold and the missing values on the same side.
    for lag in (1, 2):
        earlier = left[:-lag]
        later = left[lag:]
        left_in_both = known_left[:-lag] + np.minimum(missing_left[:-lag], missing_left[lag:])
        covariance = left_in_both - earlier * later
        at_lag = np.abs(covariance) / np.sqrt(earlier * (1 - earlier) * later * (1 - later))
        correlation[lag:] = np.maximum(correlation[lag:], at_lag)
    return np.sqrt(-np.log(np.clip(correlation[1:], 1e-12, 1 - 1e-12)) / 2)


def _effective_sets(z: float, sizes: np.ndarray, min_leaf: int) -> float:
    """The effective number of ways to part unordered levels into two sets."""
    # The levels' shares matter little. Rounded to powers of sqrt(2), they are the same for many
    # items, which then share one cached table.
    log_shares = np.round(2 * np.log2(sizes[sizes > 0] / sizes.sum()))
    log_least = round(2 * math.log2(min_leaf / sizes.sum()))
    table = _log_effective_sets(tuple(np.sort(log_shares).tolist()), log_least)
    return math.exp(np.interp(z, Z_GRID, table))


@lru_cache(maxsize=256)
def _log_effective_sets(log_shares: tuple[float, ...], log_least: int) -> np.ndarray:
    """The log of the effective number of sets, at each of `Z_GRID`.

    The levels' shares, and the least share of a side, are given as logarithms to the base sqrt(2).

    Without DIF, the vector of the levels' standardised residuals has a chi-squared squared length
    and a uniform direction. The best set's z^2 is a fraction of that squared length, which depends
    on the direction alone. So only directions are simulated, and a few hundred give a smooth tail.
    """
    from scipy.special import chdtrc

    shares = np.sqrt(2) ** np.array(log_shares)
    fractions = _fractions_of_best_set(shares / shares.sum(), math.sqrt(2) ** log_least)
    tails = chdtrc(len(shares) - 1, Z_GRID[:, None] ** 2 / fractions)
    p_values = tails.mean(axis=1).clip(1e-300, 1 - 1e-15)
    table = np.log(-np.log1p(-p_values)) - np.log(2 * normal.cdf(-Z_GRID))
    # In the tail the effective number grows with z. Far out, the directions are too few to show
    # that, so it is held at the highest value that it has reached.
    in_tail = p_values < 0.1
    table[in_tail] = np.maximum.accumulate(table[in_tail])
    return table.clip(0)


def _fractions_of_best_set(shares: np.ndarray, least_share: float) -> np.ndarray:
    """Fifty quantiles of the best set's z^2, as a fraction of the chi-squared of all levels."""
    means = np.random.default_rng(0).normal(size=(DIRECTIONS, len(shares))) / np.sqrt(shares)
    means -= (means @ shares)[:, None]
    # The best set holds the levels with the lowest means, so only cuts of that order are tried.
    order = means.argsort(axis=1)[:, :-1]
    left = shares[order].cumsum(axis=1)
    sums = np.take_along_axis(means * shares, order, axis=1).cumsum(axis=1)
    # The factor allows for the rounding of the shares.
    is_allowed = np.minimum(left, 1 - left) >= 0.8 * least_share
    best = (sums**2 / (left * (1 - left)) * is_allowed).max(axis=1)
    return np.quantile(best / (means**2 @ shares), np.linspace(0.01, 0.99, 50)).clip(1e-9)
