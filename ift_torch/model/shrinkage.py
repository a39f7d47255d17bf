"""Adaptive shrinkage (Stephens 2017): effects are drawn towards what the test's other items show.

A covariate's true effects are taken to come from a mixture of normal distributions around 0. Their
SDs are fixed, and their shares are learnt from the items. A *prior* is a vector of such
shares. All effects are in ETS delta units.
"""

import numpy as np

from ift_torch.model import normal
from ift_torch.model.ets import MODERATE_EFFECT
from ift_torch.model.record import Shrunken

FEWEST_ITEMS = 5
FEWEST_FINITE_EFFECTS = 3
# The first SD stands for no DIF. From the second on, each is sqrt(2) times the one before.
PRIOR_SDS = np.r_[1e-3, 0.1 * 2 ** (np.arange(14) / 2)]

# This prior is spread evenly over the SDs that real DIF has, which are those up to 3.2.
_IS_USUAL = PRIOR_SDS < 3.3
EVEN_PRIOR = _IS_USUAL / _IS_USUAL.sum()
EM_STEPS = 200
EVEN_SHARE_WHEN_DEEPER = 1 / 3


def learn_prior(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The share of each of `PRIOR_SDS`, by EM from one effect per item and one pseudo-item.

    Twenty items that show little DIF do not prove that large DIF is impossible, but plain maximum
    likelihood would often give it a share of exactly 0. The pseudo-item follows `EVEN_PRIOR`. It
    keeps every usual size possible, and it makes EM converge quickly.
    """
    likelihoods = _likelihoods(effects, std_errors)
    shares = np.full(len(PRIOR_SDS), 1 / len(PRIOR_SDS))
    share_of_one_item = 1 / (len(effects) + 1)
    from_pseudo_item = share_of_one_item * EVEN_PRIOR
    for _ in range(EM_STEPS):
        # Each item is shared out among the SDs by its posterior. For arrays this small, `dot` takes
        # half the time of `@`.
        shares *= (share_of_one_item / likelihoods.dot(shares)).dot(likelihoods)
        shares += from_pseudo_item
    return shares


def for_deeper_splits(prior: np.ndarray) -> np.ndarray:
    """The prior for splits below the root, from that of the items' first splits.

    An effect that is confined to a leaf shows in the first splits at about half its size. So a
    third of the new prior is that of the first splits, and a third is the same at twice the SDs.
    The last third is even, since an item that has DIF already is no typical item.
    """
    # Twice an SD lies two places further on. No DIF stays no DIF, and the largest SD is the limit.
    place_of_double = np.minimum(np.arange(len(prior)) + 2, len(prior) - 1)
    place_of_double[0] = 0
    learnt = (prior + np.bincount(place_of_double, prior)) / 2
    return (1 - EVEN_SHARE_WHEN_DEEPER) * learnt + EVEN_SHARE_WHEN_DEEPER * EVEN_PRIOR


def shrink(effects: np.ndarray, std_errors: np.ndarray, prior: np.ndarray) -> list[Shrunken]:
    """Each effect's posterior mean, and the chance that its true size is at least moderate.

    The `prior` is one for all effects, or has a row for each.
    """
    posterior = _likelihoods(effects, std_errors) * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    # Under each single SD, Kelley's formula gives the true effect's mean and SD: [effects, SDs].
    reliability = PRIOR_SDS**2 / (PRIOR_SDS**2 + std_errors[:, None] ** 2)
    means = reliability * effects[:, None]
    sds = np.sqrt(reliability) * std_errors[:, None]
    beyond = normal.cdf((means - MODERATE_EFFECT) / sds) + normal.cdf(
        (-means - MODERATE_EFFECT) / sds
    )
    sizes = (posterior * means).sum(axis=1)
    chances = (posterior * beyond).sum(axis=1).clip(0, 1)
    return list(map(Shrunken, sizes.tolist(), chances.tolist()))


def _likelihoods(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """[effects, SDs]: the density of each effect under each of `PRIOR_SDS`.

    Each row is scaled to a maximum of 1, so that a huge effect does not underflow everywhere.
    """
    variances = PRIOR_SDS**2 + std_errors[:, None] ** 2
    deviances = effects[:, None] ** 2 / variances + np.log(variances)
    return np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)
