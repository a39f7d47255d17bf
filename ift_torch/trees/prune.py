"""What is cut back after growing: splits with a small effect, and items that fail `p_adjust`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import Outcome, passes
from ift_torch.model.adjust import adjusted
from ift_torch.model.tree import tree_of
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt, strongest_first
from ift_torch.trees.splitter import Splitter


class ItemTests(NamedTuple):
    """One value per item, which is NaN where it had no test."""

    p_values: np.ndarray
    p_adjusted: np.ndarray  # all NaN without `p_adjust`


def test_passed_over(
    splitter: Splitter, at_roots: Sequence[Candidate], attempts: Sequence[Attempt]
) -> dict[Candidate, Outcome]:
    """Test the strongest uniform split of each item whose root went to a crossing one.

    An item with strong uniform DIF may pass the test for crossing curves only narrowly. If that
    were its p-value, an adjustment over all items would take its flag away.
    """
    crossed = {
        attempt.candidate.item
        for attempt in attempts
        if attempt.model and attempt.candidate.goes_first
    }
    uniform = [each for each in at_roots if each.item in crossed and not each.goes_first]
    strongest: dict[int, Candidate] = {}
    for candidate in strongest_first(uniform):
        strongest.setdefault(candidate.item, candidate)
    candidates = list(strongest.values())
    outcomes = splitter.test(candidates, early_stop=splitter.prepared.options.early_stop)
    return dict(zip(candidates, outcomes, strict=True))


def item_tests(
    attempts: Sequence[Attempt],
    passed_over: Mapping[Candidate, Outcome],
    is_testable: np.ndarray,
    options: Options,
) -> ItemTests:
    """Each item's p-value for having any DIF, before and after adjusting over all items.

    `passed_over` is what `test_passed_over` gives.
    """
    p_values = _item_p_values(attempts, len(is_testable), options.alpha)
    for candidate, outcome in passed_over.items():
        p_value = _paid_for(outcome, candidate, options.alpha)
        p_values[candidate.item] = min(p_values[candidate.item], p_value)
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
        p_value = _paid_for(attempt.outcome, attempt.candidate, alpha)
        if attempt.model:
            p_values[item] = p_value
            split_items.add(item)
        else:
            p_values[item] = np.fmin(p_values[item], p_value)
    return p_values


def _paid_for(outcome: Outcome, candidate: Candidate, alpha: float) -> float:
    """Alpha over the test's level is the Bonferroni factor, which pays for the other covariates."""
    return min(1.0, outcome.p_value * alpha / candidate.level)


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
        if candidate in large or (item, tree_of(component), path) in parents_of_kept:
            kept.append(candidate)
            if path:
                parents_of_kept.add((item, tree_of(component), path[:-1]))
    return kept[::-1]
