from collections import Counter
from itertools import permutations

import numpy as np
import pytest
import torch
from ift_torch.engine.device_sampler import DeviceSampler, _hashed, hypergeometric
from ift_torch.engine.host_sampler import HostSampler
from scipy import stats

from ift_torch.engine.workspace import Workspace

N_DRAWS = 40_000


@pytest.fixture(params=["host", "device", pytest.param("cuda", marks=pytest.mark.cuda)])
def sampler(request):
    if request.param == "host":
        return HostSampler()
    return DeviceSampler(Workspace("cuda" if request.param == "cuda" else "cpu"))


def assert_follows(values, distribution):
    """A chi-squared test, in bins that are large enough for it."""
    edges = np.unique(distribution.ppf([0.001, *np.linspace(0.02, 0.98, 30), 0.999]))
    edges = edges[distribution.sf(edges) > 1e-4]
    expected = np.diff(np.r_[0, distribution.cdf(edges), 1]) * len(values)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, values), minlength=len(expected)), expected).pvalue > 1e-4


def test_shuffles_are_uniform_within_strata(sampler):
    seen = Counter(map(tuple, sampler.shuffles(1, np.array([1, 2, 2, 3]), slice(0, N_DRAWS)).tolist()))
    assert set(seen) == {
        (0, *a, *b, *c) for a in [(1, 2), (2, 1)] for b in [(3, 4), (4, 3)] for c in permutations((5, 6, 7))
    }
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4


def test_small_tables_have_their_exact_probabilities(sampler):
    bins, cells = np.array([3, 2, 2]), np.array([2, 1, 0, 3, 1])
    tables = sampler.tables(2, bins[None], cells[None], slice(0, N_DRAWS)).cpu().long().numpy()
    distinct, counts = np.unique(tables, axis=0, return_counts=True)
    exact = stats.random_table(bins, cells).pmf(distinct)
    assert exact.sum() == pytest.approx(1)
    assert stats.chisquare(counts, exact * N_DRAWS).pvalue > 1e-4


def test_the_entries_of_large_tables_are_hypergeometric(sampler):
    bins, cells = np.array([500_000, 30, 199_970, 300_000]), np.array([900_000, 99_000, 1000])
    tables = sampler.tables(3, bins[None], cells[None], slice(0, 10_000)).cpu().long().numpy()
    assert (tables.sum(axis=2) == bins).all()
    assert (tables.sum(axis=1) == cells).all()
    for row, column in np.ndindex(4, 3):
        assert_follows(tables[:, row, column], stats.hypergeom(1_000_000, cells[column], bins[row]))


def test_a_draw_is_the_same_in_any_chunk(sampler):
    bins, cells = np.array([[30, 20, 10], [5, 5, 0]]), np.array([[25, 35], [1, 9]])
    for draw in (
        lambda part: sampler.shuffles(4, np.array([9]), part),
        lambda part: sampler.tables(5, bins, cells, part),
    ):
        parts = [draw(slice(*ends)) for ends in ((0, 1), (1, 270), (270, 600))]
        assert torch.equal(torch.cat(parts), draw(slice(0, 600)))


@pytest.mark.parametrize(
    "margins", [(1, 1, 1), (1, 500, 20), (7, 3, 8), (40, 60, 50), (900, 100, 990), (3, 10**6, 10**5)]
)
def test_the_ratio_of_uniforms_is_exact(margins):
    good, bad, sample = (torch.full((200_000,), value) for value in margins)
    values = hypergeometric(_hashed(7, torch.arange(200_000)), good, bad, sample).numpy()
    assert_follows(values, stats.hypergeom(margins[0] + margins[1], margins[0], margins[2]))


def test_the_hash_is_splitmix64():
    assert [value % 2**64 for value in _hashed(0, torch.arange(2)).tolist()] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
