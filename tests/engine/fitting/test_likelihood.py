import numpy as np
import pytest
import torch

from ift_torch.engine.counting.table import CountTable, centred, probabilities
from ift_torch.engine.fitting.likelihood import table_likelihood
from ift_torch.engine.workspace import Workspace


def one_at_a_time(table, coefficients):
    p = probabilities(table.layout @ coefficients, table.scores)
    gradients = centred(table.design(), p).reshape(p.size, -1)
    information = gradients.T @ (gradients * (table.persons * p).reshape(-1, 1))
    return -2 * (table.counts * np.log(p)).sum(), table.counts.ravel() @ gradients, information


@pytest.mark.parametrize("n_categories", [2, 4, 20])
@pytest.mark.parametrize("same_scores", [False, True])
def test_each_table_of_a_batch_gets_its_own_derivatives(n_categories, same_scores):
    generator = np.random.default_rng(0)
    counts = generator.integers(0, 9, (6, 3, n_categories, 5)).astype(float)
    scores = generator.normal(size=(1 if same_scores else 6, 5)) * np.ones((6, 1))
    layouts, coefficients = (
        generator.normal(size=(6, 3, n_categories, 4)),
        generator.normal(0, 0.1, (6, 4)),
    )
    likelihood = table_likelihood(
        Workspace("cpu"), torch.tensor(counts), scores, torch.tensor(layouts)
    )

    for member, found in enumerate(zip(*likelihood(torch.tensor(coefficients)), strict=True)):
        table = CountTable(counts[member], scores[member], layouts[member])
        for ours, expected in zip(found, one_at_a_time(table, coefficients[member]), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)
