"""Versions of a test that have their questions in different orders, in one table.

Each column then holds another question for each version. Any covariate that goes with the version,
as a room or a sitting does, seems to have DIF in most items.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import label_of
from ift_torch.data.response_values import distinct_cells
from ift_torch.errors import listing

_NAMED_LIKE_A_VERSION = re.compile(
    r"(?:test|exam|key|paper|question|quiz)?"
    r"(?:version|ver|form|variante?|order|booklet|set|series|paper|key)(?:id|no|nr|number|code)?"
)
MOST_VERSIONS = 12
ENOUGH_RESPONSES = 1_000_000
FEWEST_PERSONS = 20  # of a version, on an item
FEWEST_ITEMS = 6
# The items' means must differ by this many times the variance that sampling would give.
CLEARLY = 4
# Unlikeness is 0 for two equal profiles of item means, and about 1 for unrelated ones. Between
# real groups it is mostly under 0.2, but countries and school years reach 0.5.
UNLIKE = 0.35
UNLIKE_FOR_A_VERSION = 0.15
UNRELATED = 0.6


class _Profile(NamedTuple):
    """Each item's mean among some persons, and its sampling variance. NaN for too few persons."""

    means: np.ndarray
    variances: np.ndarray


def is_named_like_a_version(name: object) -> bool:
    return bool(_NAMED_LIKE_A_VERSION.fullmatch(re.sub("[^a-z]", "", str(name).casefold())))


def enough_rows(n_persons: int, n_items: int) -> np.ndarray:
    """Everyone, or a random choice. Versions are dealt out in turn, so every k-th would not do."""
    n_wanted = min(n_persons, ENOUGH_RESPONSES // max(n_items, 1))
    return np.sort(np.random.default_rng(0).choice(n_persons, n_wanted, replace=False))


def version_warnings(responses: np.ndarray, column: pd.Series, *, is_covariate: bool) -> list[str]:
    """A warning if the items come in another order for some levels of the column.

    Args:
        responses: [persons, items], with NaN for gaps.
        column: Each person's level.
        is_covariate: Whether the column is one of the covariates.
    """
    codes, levels = distinct_cells(column)
    if not 2 <= len(levels) <= MOST_VERSIONS:
        return []
    profiles = [_profile(responses[codes == code]) for code in range(len(levels))]
    largest = int(np.bincount(codes[codes >= 0]).argmax())
    is_named_so = is_named_like_a_version(column.name)
    shuffled = [
        label_of(level)
        for level, profile in zip(levels, profiles, strict=True)
        if _is_in_another_order(profile, profiles[largest], is_named_so=is_named_so)
    ]
    if not shuffled:
        return []
    apart = Message(", or screen each version apart with ", Remedy("by", [column.name]))
    warning = Message(
        f"The questions seem to come in another order where {column.name!r} is "
        f"{listing(sorted(shuffled))} than where it is {label_of(levels[largest])}: other columns "
        "are the easy and the hard ones. That gives false flags. If these are versions of the "
        "test, score each by its own key, and give each question the same column in all",
        "" if is_covariate else apart,
        ".",
        kind="shuffled_versions",
    )
    return [warning]


def _profile(responses: np.ndarray) -> _Profile:
    sizes = np.count_nonzero(~np.isnan(responses), axis=0).astype(float)
    sizes[sizes < FEWEST_PERSONS] = np.nan
    means = np.nansum(responses, axis=0) / sizes
    return _Profile(means, np.nansum((responses - means) ** 2, axis=0) / sizes**2)


def _is_in_another_order(one: _Profile, other: _Profile, *, is_named_so: bool) -> bool:
    in_both = ~np.isnan(one.means + other.means)
    if in_both.sum() < FEWEST_ITEMS:
        return False
    first = one.means[in_both]
    second = other.means[in_both]
    noise = (one.variances + other.variances)[in_both].mean()
    # The largest gap is left out, since the column may simply hold the answers to that item.
    gaps = first - second
    as_given = np.var(np.delete(gaps, np.abs(gaps - np.median(gaps)).argmax()), ddof=1)
    spread = np.var(first, ddof=1) + np.var(second, ddof=1)
    if as_given <= CLEARLY * noise or spread <= noise:
        return False
    unlikeness = (as_given - noise) / (spread - noise)
    # The same questions in another order have the same means once those are sorted.
    when_sorted = np.var(np.sort(first) - np.sort(second), ddof=1)
    is_reordering = when_sorted <= max(2 * noise, as_given / 10)
    if not is_named_so:
        return bool(is_reordering and unlikeness >= UNLIKE)
    # A version that was scored by another's key has other means altogether.
    return bool(unlikeness >= (UNLIKE_FOR_A_VERSION if is_reordering else UNRELATED))
