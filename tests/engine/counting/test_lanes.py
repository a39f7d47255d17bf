import numpy as np
import pytest
import torch

from ift_torch.engine.counting.lanes import Lanes
from ift_torch.engine.workspace import Workspace


@pytest.mark.parametrize("items", [range(30), [0], [29], [2, 3, 17, 28], [20, 5]], ids=str)
def test_any_choice_of_items_is_counted_as_one_by_one(items):
    generator = np.random.default_rng(0)
    ranks, keys = generator.integers(0, 3, (30, 5000)), generator.integers(0, 7, 5000)
    ranks[::4, :500] = -1
    counts = Lanes(Workspace("cpu"), ranks, range(30), 3).count(items, torch.tensor(keys), 7)
    expected = [
        [np.bincount(keys[ranks[item] == category], minlength=7) for category in range(3)]
        for item in items
    ]
    np.testing.assert_array_equal(counts, expected)
