"""From the options to how the permutations are drawn, in the growing and in purification."""

import math
from collections.abc import Callable
from dataclasses import replace

from ift_torch.engine.permutation.question import (
    ENOUGH_REACHING,
    ENOUGH_REACHING_UNTIL_DECIDED,
    Drawing,
)
from ift_torch.engine.workspace import Workspace
from ift_torch.options import USUAL_PERMUTATIONS, Options


def drawing_for_growing(
    options: Options,
    space: Workspace,
    on_draws: Callable[[int], object],
    n_covariates: int,
    n_items: int,
) -> Drawing:
    """The `options` must have their draws settled."""
    return Drawing(
        space=space,
        n_draws=options.most_draws(n_covariates, n_items),
        min_leaf=options.min_leaf,
        on_draws=on_draws,
        enough_reaching=_enough_reaching(options),
        until_decided=options.until_decided,
        n_adjusted=max(n_items, 1) if options.p_adjust else 1,
    )


def drawing_for_anchors(options: Options, growing: Drawing, n_covariates: int) -> Drawing:
    """Purification tests each item at the unadjusted level, which takes far fewer draws."""
    unadjusted = replace(options, p_adjust=None)
    n_draws = unadjusted.most_draws(n_covariates, n_items=1)
    if options.p_adjust and options.sequential:
        needed = math.ceil(1 / unadjusted.lowest_level(n_covariates, n_items=1))
        n_draws = min(n_draws, max(USUAL_PERMUTATIONS, needed))
    return growing._replace(n_draws=n_draws, verdicts_only=True, enough_reaching=None, n_adjusted=1)


def _enough_reaching(options: Options) -> int | None:
    """`p_adjust` adds draws for the sake of small p-values, but a large one needs few."""
    if not options.p_adjust:
        return None
    if options.until_decided:
        return ENOUGH_REACHING_UNTIL_DECIDED
    return ENOUGH_REACHING if options.sequential and options.early_stop else None
