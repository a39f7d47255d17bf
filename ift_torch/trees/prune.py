"""What is cut back after growing: splits with a small effect, and items that fail `p_adjust`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import passes
from ift_torch.model.adjust import adjusted
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt


class ItemTests(NamedTuple):
    """One value per item, which is NaN where it had no test."""

    p_values: np.ndarray
    p_adjusted: np.ndarray  # all NaN without `p_adjust`


def item_tests(attempts: Sequence[Attempt], is_testable: np.ndarray, options: Options) -> ItemTests:
    """Each item's p-value for having any DIF, before and after adjusting over all items."""
    p_values = _item_p_values(attempts, len(is_testable), options.alpha)
    if options.p_adjust is None:
        return ItemTests(p_values, np.full_like(p_values, np.nan))
    # A testable item that had no test still belongs to the family, and counts with a p-value of 1.
    family = np.where(is_testable, np.nan_to_num(p_values, nan=1), np.nan)
    p_adjusted = adjusted(family, options.p_adjust)
    return ItemTests(p_values, np.where(np.isnan(p_values), np.nan, p_adjusted))


def _item_p_values(attempts: Sequence[Attempt], n_items: int, alpha: float) -> np.ndarray:
    """An item's p-value is that of its first accepted split, or else its smallest at the root."""
    p_values = np.full(n_items, np.nan)
    split_items = set()
    for attempt in attempts:
        item = attempt.candidate.item
        if attempt.outcome is None or item in split_items:
            continue
        # Alpha over the test's level is the Bonferroni factor, which pays for the other covariates.
        p_value = min(1.0, attempt.outcome.p_value * alpha / attempt.candidate.level)
        if attempt.model:
            p_values[item] = p_value
            split_items.add(item)
        else:
            p_values[item] = np.fmin(p_values[item], p_value)
    return p_values


def kept_splits(
    attempts: Sequence[Attempt], effects: Effects, tests: ItemTests, options: Options
) -> list[Candidate]:
    """The splits that survive pruning, in the order in which they were made.

    A split stays if its effect reaches `min_effect`, or if a split below it stays. An item that
    fails the adjustment over all items loses all its splits.
    """
    grown = [attempt.candidate for attempt in attempts if attempt.model]
    large = set(effects.at_least(grown, options.min_effect))
    kept = []
    parents_of_kept = set()
    # A split's children were made after it, so going backwards prunes from the bottom.
    for candidate in reversed(grown):
        item, _, component, path = candidate.site
        if options.p_adjust and not passes(tests.p_adjusted[item], options.alpha):
            continue
        if candidate in large or (item, component, path) in parents_of_kept:
            kept.append(candidate)
            if path:
                parents_of_kept.add((item, component, path[:-1]))
    return kept[::-1]
