"""What is cut back after growing: splits with a small effect, and items that fail the test-wide error rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import passes
from ift_torch.model.adjust import adjusted
from ift_torch.options import Options
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt


class ItemTests(NamedTuple):
    """One value per item, which is NaN where it had no test."""

    p_values: np.ndarray
    p_adjusted: np.ndarray


def item_tests(attempts: Sequence[Attempt], is_testable: np.ndarray, options: Options) -> ItemTests:
    """An item's p-value is that of its accepted root split, or else its smallest at the root.

    It is scaled by alpha over that test's level, which pays for the other covariates.
    """
    p_values, is_settled = np.full(len(is_testable), np.nan), np.zeros(len(is_testable), dtype=bool)
    for candidate, outcome, model, _ in attempts:
        item = candidate.model.item
        if outcome is not None and not is_settled[item]:
            p_value = min(1.0, outcome.p_value * options.alpha / candidate.level)
            p_values[item] = p_value if model else np.fmin(p_values[item], p_value)
            is_settled[item] = bool(model)
    if options.p_adjust is None:
        return ItemTests(p_values, np.full_like(p_values, np.nan))
    # A testable item that had no test counts as 1.
    p_adjusted = adjusted(
        np.where(is_testable, np.nan_to_num(p_values, nan=1), np.nan), options.p_adjust
    )
    return ItemTests(p_values, np.where(np.isnan(p_values), np.nan, p_adjusted))


def statuses(
    attempts: Sequence[Attempt], effects: Effects, tests: ItemTests, options: Options
) -> list[str]:
    """A split's children come after it, so going backwards prunes from the bottom."""
    accepted = [attempt.candidate for attempt in attempts if attempt.model]
    holding_up, kept = set(), set()
    for candidate, is_large in zip(
        accepted[::-1], effects.are_at_least(accepted, options.min_effect)[::-1], strict=True
    ):
        item, _, component, path = candidate.site
        if options.p_adjust and not passes(tests.p_adjusted[item], options.alpha):
            continue
        if is_large or (item, component, path) in holding_up:
            kept.add(candidate)
            holding_up.add((item, component, path[:-1] if path else None))
    return [
        "accepted" if each.candidate in kept else "pruned" if each.model else "rejected"
        for each in attempts
    ]
