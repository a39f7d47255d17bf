"""The gap between levels, by a general optimiser on the marginal likelihood."""

import numpy as np
import torch
from scipy.optimize import minimize

NODES = torch.linspace(-6, 6, 49, dtype=torch.float64)


def plain_gaps(responses, levels, weights):
    """Each level less level 0, over the pooled SD. Every column of `responses` is an item."""
    points = torch.tensor(responses.fillna(-1).to_numpy(dtype=int))
    n_steps = points.amax(0).tolist()
    n_levels = levels.max() + 1
    sizes = [*(n + 1 for n in n_steps), n_levels - 1, n_levels - 1]

    def parts(values):
        *items, means, log_sds = values.split(sizes)
        zero = values.new_zeros(1)
        return items, torch.cat([zero, means]), torch.cat([zero, log_sds]).exp()

    def deviance(array):
        values = torch.tensor(array, requires_grad=True)
        items, means, sds = parts(values)
        joint = (-(((NODES - means[:, None]) / sds[:, None]) ** 2) / 2).log_softmax(1)[levels]
        for item, of_persons in zip(items, points.T, strict=True):
            log_odds = (item[:-1, None] + item[-1] * NODES).cumsum(0)
            log_chances = torch.cat([0 * NODES[None], log_odds]).log_softmax(0)
            joint = joint + log_chances[of_persons.clamp(min=0)] * (of_persons >= 0)[:, None]
        total = -(torch.tensor(weights) * joint.logsumexp(1)).sum()
        total.backward()
        return total.item(), values.grad.numpy()

    start = np.concatenate([*(np.r_[np.zeros(n), 1] for n in n_steps), np.zeros(2 * n_levels - 2)])
    found = minimize(deviance, start, jac=True, method="BFGS", options={"gtol": 1e-3})
    _, means, sds = parts(torch.tensor(found.x))
    pooled = np.average(sds.numpy() ** 2, weights=np.bincount(levels, weights))
    return means.numpy()[1:] / np.sqrt(pooled)
