"""How far another seed could move a permutation test's p-value."""

import numpy as np

CONFIDENCE = 0.999


def p_value_interval(
    n_reaching: np.ndarray | int, n_draws: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's exact interval for the p-value that endless draws would give."""
    from scipy.special import betaincinv

    tail = (1 - CONFIDENCE) / 2
    n_short = n_draws - n_reaching
    low = betaincinv(np.maximum(n_reaching, 1), n_short + 1, tail)
    high = betaincinv(n_reaching + 1, np.maximum(n_short, 1), 1 - tail)
    return np.where(n_reaching == 0, 0.0, low), np.where(n_short == 0, 1.0, high)
