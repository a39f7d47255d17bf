"""How far a gap hangs on the choice of items, which no number of persons makes up for.

Both errors here rest on each item's *effect*: how much easier it is for the level than for the
reference, in logits, after one Newton step from a calibration in which it is the same for both.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ift_torch.engine.irt.influence import ItemResiduals
from ift_torch.numerics import softmax

FEWEST_LINKING_ITEMS = 2

# An item's true DIF is normal around 0. Its SD is large in a few items, and small in the rest.
# All combinations of these values are equally likely beforehand, and so is each bias.
LARGE_DIF_SD = 0.8
SHARES_OF_LARGE_DIF = np.array([0, 0.05, 0.15, 0.3])
SMALL_DIF_SDS = (0, 0.05, 0.1, 0.2, 0.3)
BIASES = np.linspace(-0.6, 0.6, 121)


class ItemEffects(NamedTuple):
    """For the copies that both levels saw."""

    items: np.ndarray
    slopes: np.ndarray
    effects: np.ndarray
    variances: np.ndarray  # of the effects

    @property
    def can_link(self) -> bool:
        return len(np.unique(self.items)) >= FEWEST_LINKING_ITEMS


def item_effects(
    sums: ItemResiduals,
    groups: tuple[int, int],
    typical_weights: np.ndarray,
    items: np.ndarray,
    slopes: np.ndarray,
) -> ItemEffects:
    """`typical_weights` is each level's sum of squared weights over its sum of weights."""
    residuals = sums.residuals[list(groups)]
    information = sums.variances[list(groups)]
    is_shared = (information > 0).all(axis=0) & (slopes != 0)
    of_level, of_reference = residuals[:, is_shared] / information[:, is_shared]
    variances = typical_weights @ (1 / information[:, is_shared])
    return ItemEffects(items[is_shared], slopes[is_shared], of_level - of_reference, variances)


def link_variance(split: ItemEffects) -> float:
    """A jackknife over the items that link the two levels after splitting.

    By itself, an item would put the level higher by its effect over its slope. The calibration
    takes the mean of that, weighted by its precision.
    """
    _, item_of = np.unique(split.items, return_inverse=True)
    precisions = np.bincount(item_of, split.slopes**2 / split.variances)
    pulls = np.bincount(item_of, split.slopes * split.effects / split.variances)
    without_each = (pulls.sum() - pulls) / (precisions.sum() - precisions)
    return float((len(pulls) - 1) * without_each.var())


def bias_from_dif(as_scored: ItemEffects) -> tuple[float, float]:
    """The posterior mean and variance of what DIF has added to the difference as scored.

    If it has added `bias`, each item's effect is its true DIF less its slope times the bias. So the
    likely biases are those that leave most items with little true DIF.
    """
    true_dif = as_scored.effects + np.outer(BIASES, as_scored.slopes)

    def density(sd: float) -> np.ndarray:
        variances = sd**2 + as_scored.variances
        return np.asarray(np.exp(-(true_dif**2) / (2 * variances)) / np.sqrt(variances))

    if_large = density(LARGE_DIF_SD)
    # The floor keeps the logarithm finite where an effect lies far out.
    log_likelihoods = np.array(
        [
            np.log(share * if_large + (1 - share) * if_small + 1e-300).sum(axis=1)
            for if_small, share in product(map(density, SMALL_DIF_SDS), SHARES_OF_LARGE_DIF)
        ]
    )
    posterior = softmax(log_likelihoods.ravel(), axis=0).reshape(-1, len(BIASES)).sum(axis=0)
    mean = posterior @ BIASES
    return float(mean), float(posterior @ (BIASES - mean) ** 2)


def are_linked(saw: np.ndarray, level: int, reference: int) -> bool:
    """Whether a chain of shared items joins two levels. `saw` is [levels, copies]."""
    is_reached = np.arange(len(saw)) == reference
    while not is_reached[level]:
        shares_an_item = saw[:, saw[is_reached].any(axis=0)].any(axis=1)
        if not (shares_an_item & ~is_reached).any():
            return False
        is_reached |= shares_an_item
    return True
