"""Adaptive shrinkage (Stephens 2017): effects are drawn towards what the test's other items show.

A covariate's true effects are taken to come from a mixture of normal distributions around 0. Their
SDs are fixed, and their shares are fitted by maximum likelihood. A *prior* is a vector of such
shares. All effects are in ETS delta units.
"""

import numpy as np

from ift_torch.model import normal
from ift_torch.model.record import Shrunken

FEWEST_ITEMS = 10
# The first SD stands for no DIF. From the second on, each is sqrt(2) times the one before.
PRIOR_SDS = np.r_[1e-3, 0.1 * 2 ** (np.arange(14) / 2)]
MODERATE = 1.0  # the size from which ETS calls DIF moderate
MOST_ITERATIONS = 100
TOLERANCE = 1e-9


def learn_prior(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The likeliest share of each of `PRIOR_SDS`, from one effect per item.

    EM needs thousands of steps to get there, since neighbouring SDs fit alike. An interior-point
    method needs twenty (Koenker and Mizera 2014). It minimises sum(shares) - mean(log likelihood)
    over positive shares. That minimum has a sum of 1, so the sum needs no constraint.
    """
    likelihoods = _likelihoods(effects, std_errors)
    n_sds = len(PRIOR_SDS)
    shares = np.ones(n_sds) / n_sds
    # Each share has a Lagrange multiplier, its slack. At the minimum one of the two is 0.
    slack = np.ones(n_sds)
    for _ in range(MOST_ITERATIONS):
        relative = likelihoods / (likelihoods @ shares)[:, None]
        gradient = 1 - relative.mean(axis=0)
        # The Newton step aims to bring each share times its slack to a fifth of the present mean.
        barrier = 0.2 * (shares @ slack) / n_sds
        if barrier < TOLERANCE and gradient.min() > -1e-6:
            break
        curvature = relative.T @ relative / len(effects) + np.diag(slack / shares)
        step = np.linalg.solve(curvature, barrier / shares - gradient)
        slack_step = (barrier - slack * step) / shares - slack
        # No share or slack may lose over nine tenths of its value, so all stay positive.
        largest_loss = max(-(step / shares).min(), -(slack_step / slack).min())
        length = 0.9 / max(0.9, largest_loss)
        shares = shares + length * step
        slack = slack + length * slack_step
    return shares / shares.sum()


def for_deeper_splits(prior: np.ndarray) -> np.ndarray:
    """The prior for splits below the root, from that of the items' first splits.

    An effect that is confined to a leaf shows in the first splits at about half its size. So half
    of the new prior is that of the first splits, and half is the same at twice the SDs.
    """
    # Twice an SD lies two places further on. No DIF stays no DIF, and the largest SD is the limit.
    place_of_double = np.minimum(np.arange(len(prior)) + 2, len(prior) - 1)
    place_of_double[0] = 0
    return (prior + np.bincount(place_of_double, prior)) / 2


def shrink(effects: np.ndarray, std_errors: np.ndarray, prior: np.ndarray) -> list[Shrunken]:
    """Each effect's posterior mean, and the chance that its true size is at least `MODERATE`.

    The `prior` is one for all effects, or has a row for each.
    """
    posterior = _likelihoods(effects, std_errors) * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    # Under each single SD, Kelley's formula gives the true effect's mean and SD: [effects, SDs].
    reliability = PRIOR_SDS**2 / (PRIOR_SDS**2 + std_errors[:, None] ** 2)
    means = reliability * effects[:, None]
    sds = np.sqrt(reliability) * std_errors[:, None]
    beyond = normal.cdf((means - MODERATE) / sds) + normal.cdf((-means - MODERATE) / sds)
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
