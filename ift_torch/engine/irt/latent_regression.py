"""The distribution of ability, whose mean and spread both depend on a person's background groups.

Its log-density is `linear ability + quadratic ability^2`, so it is normal. Both coefficients are
sums of the *effects* of the person's groups. In this form, maximum likelihood gives every group the
very mean and variance that its members' posteriors have, whatever interactions there may be.

The persons of one *profile* are in the same groups. There are G groups and N nodes of ability, and
M models are fitted at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.irt.calibration import NODES
from ift_torch.engine.workspace import Workspace, added_up

STANDARD_NORMAL = (0.0, -0.5)  # its linear and its quadratic coefficient
# A covariate's levels add up to everyone, so only sums of effects follow from the data. Weak normal
# priors settle the rest, and keep the variance of a small group above 0.
PRIOR_SDS = (8.0, 1.0)
PRIOR_SD_OF_EVERYONE = 100.0


class Backgrounds(NamedTuple):
    """Who is in which groups. The first group is everyone."""

    groups: np.ndarray  # [profiles, G]: 1 or 0
    profile_of: np.ndarray  # [persons]


@dataclass(frozen=True)
class LatentRegression:
    """The regression of M models. A model's effects are flat: G linear and G quadratic ones."""

    space: Workspace
    groups: Tensor  # [profiles, G]
    weights: Tensor  # [profiles]: the total of each
    powers: Tensor  # [4, N]: of the nodes, from the first to the fourth
    prior_mean: Tensor  # [2 G]
    prior_precision: Tensor  # [2 G]
    sums: Tensor  # [M, 2 G]: each group's weighted sums of ability and of its square

    @classmethod
    def of(
        cls, space: Workspace, backgrounds: Backgrounds, weights: np.ndarray
    ) -> "LatentRegression":
        """Without abilities so far. The `weights` are the persons'."""
        n_groups = backgrounds.groups.shape[1]
        prior_mean = np.zeros((2, n_groups))
        prior_mean[:, 0] = STANDARD_NORMAL
        prior_sds = np.outer(PRIOR_SDS, np.ones(n_groups))
        prior_sds[:, 0] = PRIOR_SD_OF_EVERYONE
        return cls(
            space=space,
            groups=space.upload(backgrounds.groups),
            weights=space.upload(np.bincount(backgrounds.profile_of, weights)),
            powers=space.upload(NODES ** np.arange(1, 5)[:, None]),
            prior_mean=space.upload(prior_mean.ravel()),
            prior_precision=space.upload(prior_sds.ravel() ** -2),
            sums=space.upload(np.empty(0)),
        )

    def coefficients(self, effects: Tensor, groups: Tensor) -> Tensor:
        """[M, rows, 2]: the linear and the quadratic one, for some rows of groups [rows, G]."""
        by_power = effects.reshape(2 * len(effects), -1) @ groups.T
        return by_power.view(len(effects), 2, -1).mT

    def log_density(self, effects: Tensor, groups: Tensor) -> Tensor:
        """[M, rows, N], up to a constant for each row."""
        return self.coefficients(effects, groups) @ self.powers[:2]

    def fitted(self, effects: Tensor, sums: Tensor) -> Tensor:
        """The effects under which the groups have these sums. The search starts at `effects`."""
        return self.space.upload(minimise(replace(self, sums=sums), effects).coefficients)

    def __call__(self, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each model's deviance, gradient and information, all with the prior."""
        log_norms, expected_sums, information = self.expected(effects)
        from_prior = effects - self.prior_mean
        deviance = 2 * (log_norms - (effects * self.sums).sum(1))
        deviance = deviance + from_prior.square() @ self.prior_precision
        gradient = self.sums - expected_sums - self.prior_precision * from_prior
        return deviance, gradient, information + self.prior_precision.diag()

    def expected(self, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The total log-normaliser [M], and the mean and covariance of the groups' sums."""

        def of_some(profiles: slice) -> tuple[Tensor, Tensor, Tensor]:
            groups = self.groups[profiles].double()
            weights = self.weights[profiles]
            log_density = self.log_density(effects, groups)
            log_norms = log_density.logsumexp(2)
            moments = (log_density - log_norms.unsqueeze(2)).exp() @ self.powers.T
            first, second, third, fourth = moments.unbind(2)
            sums = torch.cat([(first * weights) @ groups, (second * weights) @ groups], 1)

            def by_groups(covariances: Tensor) -> Tensor:
                return (groups.T * (covariances * weights).unsqueeze(1)) @ groups

            mixed = by_groups(third - first * second)
            upper = torch.cat([by_groups(second - first.square()), mixed], 2)
            lower = torch.cat([mixed, by_groups(fourth - second.square())], 2)
            return log_norms @ weights, sums, torch.cat([upper, lower], 1)

        bytes_per_profile = 24 * len(effects) * (len(NODES) + self.groups.shape[1])
        chunks = self.space.in_chunks(len(self.groups), bytes_per_profile, of_some)
        log_norms, sums, covariance = added_up(chunks)
        return log_norms, sums, covariance


def rescaled(effects: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The effects on the scale of (ability - mean) / sd. The `mean` and the `sd` are [M, 1]."""
    linear, quadratic = effects.chunk(2, 1)
    return torch.cat([sd * (linear + 2 * mean * quadratic), sd.square() * quadratic], 1)
