"""Adaptive shrinkage (Stephens 2017): effects are drawn towards what the test's other items show.

A covariate's true effects are taken to come from a mixture of normals around 0, whose shares are fitted by likelihood.
"""

import numpy as np

from ift_torch.model import normal
from ift_torch.model.record import Shrunken

FEWEST_ITEMS = 10
PRIOR_SDS = np.r_[1e-3, 0.1 * 2 ** (np.arange(14) / 2)]  # delta units
MODERATE = 1.0
MOST_ITERATIONS, TOLERANCE = 100, 1e-9


def learn_prior(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The likeliest share of each of `PRIOR_SDS`, from one effect per item.

    EM needs thousands of steps to get there, since neighbouring SDs fit alike. An interior-point method needs twenty
    (Koenker and Mizera 2014). It minimises sum(shares) - mean(log likelihood), whose solution has a sum of 1.
    """
    likelihoods, slack = _likelihoods(effects, std_errors), np.ones(len(PRIOR_SDS))
    shares = slack / len(slack)
    for _ in range(MOST_ITERATIONS):
        relative = likelihoods / (likelihoods @ shares)[:, None]
        gradient, barrier = 1 - relative.mean(axis=0), 0.2 * (shares @ slack) / len(slack)
        if barrier < TOLERANCE and gradient.min() > -1e-6:
            break
        curvature = relative.T @ relative / len(effects) + np.diag(slack / shares)
        step = np.linalg.solve(curvature, barrier / shares - gradient)
        slack_step = (barrier - slack * step) / shares - slack
        length = 0.9 / max(
            0.9, -(step / shares).min(), -(slack_step / slack).min()
        )  # both stay positive
        shares, slack = shares + length * step, slack + length * slack_step
    return shares / shares.sum()


def for_deeper_splits(prior: np.ndarray) -> np.ndarray:
    """An effect that is confined to a leaf shows in the first splits at about half its size.

    So half of a deeper split's prior is that of the first splits, and half is the same at twice the SDs.
    """
    doubled = np.minimum(np.r_[0, 3 : len(prior) + 2], len(prior) - 1)
    return (prior + np.bincount(doubled, prior)) / 2


def shrink(effects: np.ndarray, std_errors: np.ndarray, prior: np.ndarray) -> list[Shrunken]:
    """With one `prior` for all effects, or one for each."""
    posterior = _likelihoods(effects, std_errors) * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    reliability = PRIOR_SDS**2 / (PRIOR_SDS**2 + std_errors[:, None] ** 2)
    means, sds = reliability * effects[:, None], np.sqrt(reliability) * std_errors[:, None]
    beyond = normal.cdf((means - MODERATE) / sds) + normal.cdf((-means - MODERATE) / sds)
    sizes, chances = (posterior * means).sum(axis=1), (posterior * beyond).sum(axis=1).clip(0, 1)
    return list(map(Shrunken, sizes.tolist(), chances.tolist()))


def _likelihoods(effects: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """[effects, prior SDs], each row up to a factor."""
    variances = PRIOR_SDS**2 + std_errors[:, None] ** 2
    deviances = effects[:, None] ** 2 / variances + np.log(variances)
    return np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)
