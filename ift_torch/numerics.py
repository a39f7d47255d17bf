"""Small computations that several layers need."""

import numpy as np

PERSONS_PER_BLOCK = 8192


def blocks(length: int) -> list[slice]:
    """Runs of persons or patterns that are short enough to keep the memory small."""
    starts = range(0, length, PERSONS_PER_BLOCK)
    return [slice(start, start + PERSONS_PER_BLOCK) for start in starts]


def softmax(log_odds: np.ndarray, axis: int, least_log_odds: float | None = None) -> np.ndarray:
    """The probabilities of some categories, from their log-odds along an axis.

    SciPy has the same, but importing it would make a command a tenth slower.

    Args:
        log_odds: Against any one category, and -inf for a category that is impossible.
        axis: That of the categories.
        least_log_odds: A floor against the likeliest category, so that no probability underflows.
    """
    # Odds against the likeliest category cannot overflow.
    log_odds = log_odds - log_odds.max(axis=axis, keepdims=True)
    if least_log_odds is None:
        odds = np.exp(log_odds)
    else:
        odds = np.exp(np.maximum(log_odds, least_log_odds)) * np.isfinite(log_odds)
    return odds / odds.sum(axis=axis, keepdims=True)


def largest_eigenpair(
    matrix: np.ndarray, most_dense: int, tolerance: float
) -> tuple[float, np.ndarray]:
    """A symmetric matrix's largest eigenvalue, and its eigenvector.

    With more than `most_dense` rows, only that one pair is sought, to within the `tolerance`.
    """
    if len(matrix) <= most_dense:
        values, vectors = np.linalg.eigh(matrix)
    elif matrix.any():
        from scipy.sparse.linalg import eigsh

        # A fixed start keeps the result the same in every run.
        start = np.random.default_rng(0).normal(size=len(matrix))
        values, vectors = eigsh(matrix, k=1, which="LA", v0=start, tol=tolerance)
    else:
        return 0.0, np.zeros(len(matrix))
    return float(values[-1]), vectors[:, -1]


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys` in order, and each key's position among them. Keys are whole, from 0."""
    if keys.max(initial=0) >= len(keys):
        return np.unique(keys, return_inverse=True)
    # Where the keys are fewer than the persons, marking them is much quicker than sorting.
    is_used = np.bincount(keys) > 0
    positions = is_used.cumsum() - 1
    return np.flatnonzero(is_used), positions.take(keys)
