"""Points rise with the rest of the test. Items that are reversed fall, and options or codes do neither."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from ift_torch.data.checks.plausibility import IN_PYTHON, ValueCounts, scale_option
from ift_torch.errors import InputError, listing, option

LEAST_CORRELATION = 0.25  # the median, for items that are not known to hold points
LEAST_FALL = 0.12  # a correlation nearer to 0 is that of a poor item, which turning would not mend
CLEARLY = 3.0  # standard errors
MOST_RESPONSES, MOST_NAMED = 1_000_000, 60


def check_coherence(
    points: np.ndarray, names: Sequence[object], doubtful: Mapping[int, ValueCounts]
) -> list[str]:
    """Refuses `doubtful` items that do not behave as points. Returns a warning for any items that fall."""
    points = points[:, :: math.ceil(points.shape[1] / max(20_000, MOST_RESPONSES // len(points)))]
    seen = points >= 0
    n = np.maximum(seen.sum(axis=1), 1)
    # Deviations from each item's mean, so that booklets of unequal difficulty compare.
    standard = (points - ((points * seen).sum(axis=1) / n).astype(np.float32)[:, None]) * seen
    standard /= np.sqrt(
        np.maximum(np.einsum("ip,ip->i", standard, standard) / n, 1e-12, dtype=np.float32)
    )[:, None]
    signs = _directions(standard, n)
    rest = (
        (signs @ standard - signs[:, None] * standard)
        * seen
        / np.maximum(seen.sum(axis=0) - 1, 1).astype(np.float32)
    )
    correlations = np.einsum("ip,ip->i", standard, rest) / np.sqrt(
        np.einsum("ip,ip->i", rest, rest) * n + 1e-12
    )
    falling = list(compress(names, correlations < np.minimum(-CLEARLY / np.sqrt(n), -LEAST_FALL)))
    if doubtful:
        median = float(np.median((signs * correlations)[list(doubtful)]))
        sags = {
            item: _sags(points[item, seen[item]], signs[item] * rest[item, seen[item]])
            for item in doubtful
        }
        _refuse_codes(
            doubtful, sags, median, margin=2 / math.sqrt(np.median(n)), n_items=len(points)
        )
    if not falling:
        return []
    turn = option("--reverse", falling) if len(falling) <= MOST_NAMED else "--reverse"
    warning = (
        f"These items fall as the rest of the test rises: {listing(falling, 12)}. As they are, they spoil the matching "
        f"score. If they are worded or coded the other way round, turn them with {turn} {IN_PYTHON}."
    )
    if 3 * len(falling) > len(points):
        warning += " If it is the others that are, turn those instead, or the directions of all flags are swapped."
    return [warning + " If they were scored by a key, check it." * bool(points.max() == 1)]


def _directions(standard: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Each item's sign on the first principal component, with 1 for the larger part, or in a tie the first item's.

    The plain sum would not do, since it measures nothing where half of the items are reversed.
    """
    scaled, n_items = standard / np.sqrt(n, dtype=np.float32)[:, None], len(standard)
    correlations = (scaled @ scaled.T).astype(float)
    values, vectors = np.linalg.eigh(correlations)
    if (
        values[-1] < 1.1 * (1 + math.sqrt(n_items / standard.shape[1])) ** 2
    ):  # no more than noise would give
        return np.ones(n_items, dtype=np.float32)
    # With booklets the component fades along their chain, so there each item follows its neighbours.
    signs = np.where(vectors[:, -1] < 0, -1, 1)
    np.fill_diagonal(correlations, 0)
    for _ in range(3):
        for item, row in enumerate(correlations):
            signs[item] = np.sign(row @ signs) or signs[item]
    varied = signs[standard.any(axis=1)]
    return (signs * (np.sign(varied.sum()) or varied[0])).astype(np.float32)


def _sags(own: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """For each step between an item's categories, whether those above it clearly do worse on the rest."""
    sizes, sums = np.bincount(own), np.bincount(own, rest)
    means, sizes = sums[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    return np.diff(means) < -CLEARLY * rest.std() * np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])


def _refuse_codes(
    doubtful: Mapping[int, ValueCounts],
    sags: Mapping[int, np.ndarray],
    median: float,
    *,
    margin: float,
    n_items: int,
) -> None:
    tallies, is_unrelated = list(doubtful.values()), median < LEAST_CORRELATION
    for end, word in ((-1, "highest"), (0, "lowest")):
        odd = [
            doubtful[item]
            for item, own in sags.items()
            if len(own) > 1 and own[end] and own.sum() == 1
        ]
        codes = sorted({f"{tally.whole_numbers[end]:.0f}" for tally in odd})
        # Among unscored options some sag at either end, wherever the key is the option next to it.
        if odd and (not is_unrelated or (len(odd) > 0.7 * len(tallies) and len(codes) == 1)):
            raise InputError(
                f"In {listing((tally.column.name for tally in odd), 12)}, those with the {word} value "
                f"({', '.join(codes)}) do {'worse' if end else 'better'} on the rest of the test than those with the "
                f'next, so it is a code. If it means missing or "don\'t know", use {option("--missing-codes", codes)}; '
                f"if it counts as wrong, --wrong-codes {IN_PYTHON}."
            )
    if is_unrelated:
        values = sorted({value for tally in tallies for value in tally.whole_numbers})
        could_be_weak = median + margin > 0.15 and not any(own.any() for own in sags.values())
        raise InputError(
            f"The items {listing((tally.column.name for tally in tallies), 12)} hold "
            f"{listing((f'{value:.0f}' for value in values), 12)}, but hardly rise with the rest of the test (median "
            f"correlation {median:.2f}), so these may not be points. If they are unscored options, give the --key. If "
            f"one value means missing or wrong, use --missing-codes or --wrong-codes {IN_PYTHON}."
            + f" If they are points after all, say so with {scale_option(tallies, n_items)}."
            * could_be_weak
        )
