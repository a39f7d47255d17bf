"""Adaptive shrinkage (Stephens 2017): effects are drawn towards what the test's other items show.

A covariate's true effects are taken to come from a mixture of normal distributions around 0. Their
SDs are fixed, and their shares are learnt from the items. A *prior* is a vector of such
shares. All effects are in ETS delta units.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.model import normal
from ift_torch.model.ets import MODERATE_EFFECT
from ift_torch.model.record import Shrunken

# Only these kinds measure every item's uniform effect, from which a prior is learnt.
SHRUNKEN_KINDS = ("udif", "both")
FEWEST_ITEMS = 5
FEWEST_FINITE_EFFECTS = 3
# The first SD stands for no DIF. From the second on, each is sqrt(2) times the one before.
PRIOR_SDS = np.r_[1e-3, 0.1 * 2 ** (np.arange(14) / 2)]

# This prior is spread evenly over the SDs that real DIF has, which are those up to 3.2.
_IS_USUAL = PRIOR_SDS < 3.3
EVEN_PRIOR = _IS_USUAL / _IS_USUAL.sum()
EM_STEPS = 200
EVEN_SHARE_WHEN_DEEPER = 1 / 3
DIRECTIONS = 360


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


class Posterior(NamedTuple):
    """Where true effects lie, each as a mixture of normal distributions: all [effects, SDs]."""

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, effects: np.ndarray, std_errors: np.ndarray, prior: np.ndarray) -> "Posterior":
        """The `prior` is one for all effects, or has a row for each."""
        shares = _likelihoods(effects, std_errors) * prior
        shares /= shares.sum(axis=1, keepdims=True)
        # Under each single SD, Kelley's formula gives the true effect's mean and SD.
        reliability = PRIOR_SDS**2 / (PRIOR_SDS**2 + std_errors[:, None] ** 2)
        means = reliability * effects[:, None]
        sds = np.sqrt(reliability) * std_errors[:, None]
        return cls(shares, means, sds)

    @property
    def mean(self) -> np.ndarray:
        return (self.shares * self.means).sum(axis=1)


def shrink(effects: np.ndarray, std_errors: np.ndarray, prior: np.ndarray) -> list[Shrunken]:
    """Each effect's posterior mean, and the chance that its true size is at least moderate."""
    posterior = Posterior.of(effects, std_errors, prior)
    above = normal.cdf((posterior.means - MODERATE_EFFECT) / posterior.sds)
    below = normal.cdf((-posterior.means - MODERATE_EFFECT) / posterior.sds)
    chances = (posterior.shares * (above + below)).sum(axis=1).clip(0, 1)
    return list(map(Shrunken, posterior.mean.tolist(), chances.tolist()))


def shrink_crossing(
    estimates: np.ndarray,
    std_errors: np.ndarray,
    priors: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
) -> Shrunken:
    """The same for one split whose gap is a line, shift + tilt z, in a standardised score z.

    Its effect is the mean of the gap's size over the persons.

    Args:
        estimates: [2]: the shift and the tilt, whose errors are independent.
        std_errors: [2].
        priors: [2, SDs].
        z: [S]: at each level of the score.
        weights: [S]: of those levels in the mean.
    """
    from scipy.special import ndtr

    posterior = Posterior.of(estimates, std_errors, priors)
    # The effect doubles if shift and tilt do. So in each direction from (0, 0), one division finds
    # the line whose effect is just moderate. These points go round all the negligible lines.
    angles = np.linspace(0, 2 * np.pi, DIRECTIONS + 1)
    directions = np.array([np.cos(angles), np.sin(angles)])
    border = MODERATE_EFFECT * directions / _mean_gap(directions, z, weights)  # [2, directions]
    # Where each axis is the posterior's distribution function, a chance is an area.
    standardised = (border[:, :, None] - posterior.means[:, None]) / posterior.sds[:, None]
    by_shift, by_tilt = (ndtr(standardised) * posterior.shares[:, None]).sum(axis=2)
    chance_negligible = np.trapezoid(by_shift, by_tilt)
    size = _mean_gap(posterior.mean[:, None], z, weights)
    return Shrunken(size.item(), float(np.clip(1 - chance_negligible, 0, 1)))


def _mean_gap(lines: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The effect of each of the `lines` [2, n]."""
    shifts, tilts = lines
    return np.abs(shifts[:, None] + tilts[:, None] * z) @ weights


def _likelihoods(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """[effects, SDs]: the density of each effect under each of `PRIOR_SDS`.

    Each row is scaled to a maximum of 1, so that a huge effect does not underflow everywhere.
    """
    variances = PRIOR_SDS**2 + std_errors[:, None] ** 2
    deviances = effects[:, None] ** 2 / variances + np.log(variances)
    return np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)
