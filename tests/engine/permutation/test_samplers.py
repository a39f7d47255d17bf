from collections import Counter
from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from ift_torch.engine.permutation.drawn_tables import random_tables
from ift_torch.engine.permutation.question import Drawing
from ift_torch.engine.permutation.shuffles import Shuffles
from ift_torch.engine.permutation.stopping import looks
from ift_torch.engine.permutation.units import MIXED, clusters_as_units, persons_as_units
from tests.engine.permutation.plain_draws import plain_shuffles, profiles_at

N_DRAWS = 40_000


def assert_follows(values, distribution):
    """A chi-squared test, in bins that are large enough for it."""
    edges = np.unique(distribution.ppf([0.001, *np.linspace(0.02, 0.98, 30), 0.999]))
    edges = edges[distribution.sf(edges) > 1e-4]
    expected = np.diff(np.r_[0, distribution.cdf(edges), 1]) * len(values)
    assert (
        stats.chisquare(
            np.bincount(np.searchsorted(edges, values), minlength=len(expected)), expected
        ).pvalue
        > 1e-4
    )


@pytest.mark.parametrize("n_strata", [[0, 0, 0, 0, 0], [1, 2, 0, 70, 4]])
def test_tests_that_are_seeded_together_get_the_shuffles_that_they_get_alone(n_strata):
    generator = np.random.default_rng(0)
    units = [
        persons_as_units(
            generator.integers(1, 9, n_units),
            generator.integers(0, 3, n_units).astype(np.int8),
            8,
            generator.integers(0, n, n_units) if n else None,
        )
        for n_units, n in zip([1, 127, 128, 700, 2], n_strata, strict=True)
    ]
    together = Shuffles.of(units, range(5), 1000)
    for seed, of_test in enumerate(units):
        alone, end = plain_shuffles(of_test, seed, 1000), len(of_test.bins)
        assert together.observed[seed] == alone.observed
        for padded, own in zip(together[:3], alone[:3], strict=True):
            assert np.array_equal(padded[seed, ..., :end], own)
        assert (together.by_digit[seed, :, end:] == np.arange(end, 700)).all()
        assert not together.profiles[seed, end:].any()


def test_shuffles_are_uniform_within_strata():
    units = persons_as_units(
        np.ones(8, dtype=int), np.arange(8), 1, np.array([3, 1, 2, 0, 3, 2, 1, 3])
    )
    seen = Counter(
        tuple(each)
        for seed in range(400)
        for each in plain_shuffles(units, seed, 2**30).by_digit.tolist()
    )
    ways = product(*map(permutations, [(1, 6), (2, 5), (0, 4, 7)]))
    assert set(seen) == {(c[0], a[0], b[0], 3, c[1], b[1], a[1], c[2]) for a, b, c in ways}
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4


@pytest.mark.parametrize("n_draws", [1, 19, 1000, 4095, 4096, 35_000])
@pytest.mark.parametrize("early_stop", [False, True])
def test_the_looks_hold_every_draw_number_once(n_draws, early_stop):
    drawing = Drawing(space=None, n_draws=n_draws, min_leaf=1, on_draws=print)
    blocks = list(looks(drawing, early_stop=early_stop))
    assert [
        draw_number for block in blocks for draw_number in block if draw_number <= n_draws
    ] == list(range(n_draws + 1))
    assert all(block.start % len(block) == 0 and len(block).bit_count() == 1 for block in blocks)


@pytest.mark.parametrize("n_units", [10, 300])
def test_the_count_of_reaching_draws_has_the_binomial_variance(n_units):
    values = np.random.default_rng(0).exponential(size=n_units)
    units, sums = persons_as_units(np.arange(n_units) + 1, np.arange(n_units) % 2, n_units), []
    for seed in range(500):
        shuffles = plain_shuffles(units, seed, 63)
        others = [draw_number for draw_number in range(64) if draw_number != shuffles.observed]
        sums.append(
            [
                values[profiles_at(shuffles, draw_number) - 1] @ shuffles.bins
                for draw_number in others
            ]
        )
    reaching = np.array(sums) > np.quantile(sums, 0.9)
    assert reaching.sum(axis=1).var() == pytest.approx(63 * reaching.var(), rel=0.3)


@pytest.mark.parametrize("design", ["persons", "strata", "whole clusters", "some whole clusters"])
def test_crossed_draws_give_exactly_uniform_p_values(design):
    """Without DIF the data's rank among 8 draws is uniform, though the draws share shuffles."""
    generator, ranks = np.random.default_rng(0), []
    clusters = np.repeat(np.arange(6), [2, 4, 1, 3, 4, 4])
    n_whole = {"whole clusters": 6, "some whole clusters": 3}.get(design, 0)
    values = generator.normal(size=18) + clusters
    for seed in range(1350):
        cluster_bins = np.r_[generator.permutation(n_whole) % 2, [MIXED] * (6 - n_whole)].astype(
            int
        )
        within = np.concatenate([generator.permutation(size) % 2 for size in np.bincount(clusters)])
        bins = np.where(
            clusters < n_whole,
            cluster_bins[clusters],
            generator.permutation(within) if design == "persons" else within,
        )
        cells = np.arange(1, 19)
        if n_whole:
            units = clusters_as_units(
                cells, bins, 18, clusters, cluster_bins=cluster_bins, missing_bin=2
            )
        else:
            units = persons_as_units(cells, bins, 18, None if design == "persons" else clusters)
        shuffles, by_profile = (
            plain_shuffles(units, seed, 8),
            np.r_[0, values, units.cluster_counts @ values],
        )
        sums = np.array(
            [
                by_profile[profiles_at(shuffles, draw_number)] @ shuffles.bins
                for draw_number in range(9)
            ]
        )
        assert sums[shuffles.observed] == pytest.approx(values @ bins)
        untied = sums.round(9) + 1e-10 * generator.random(9)
        ranks.append((untied > untied[shuffles.observed]).sum())
    assert stats.chisquare(np.bincount(ranks, minlength=9)).pvalue > 1e-3


def test_small_tables_have_their_exact_probabilities():
    bins, cells = np.array([3, 2, 2]), np.array([2, 1, 0, 3, 1])
    distinct, counts = np.unique(
        random_tables(np.random.default_rng(2), bins, cells, N_DRAWS), axis=0, return_counts=True
    )
    exact = stats.random_table(bins, cells).pmf(distinct)
    assert exact.sum() == pytest.approx(1)
    assert stats.chisquare(counts, exact * N_DRAWS).pvalue > 1e-4


def test_the_entries_of_large_tables_are_hypergeometric():
    bins, cells = np.array([500_000, 30, 199_970, 300_000]), np.array([900_000, 99_000, 1000])
    tables = random_tables(np.random.default_rng(3), bins, cells, 10_000)
    assert (tables.sum(axis=2) == bins).all()
    assert (tables.sum(axis=1) == cells).all()
    for row, column in np.ndindex(4, 3):
        assert_follows(tables[:, row, column], stats.hypergeom(1_000_000, cells[column], bins[row]))


@pytest.mark.parametrize(("cluster_bins", "n_dealt"), [([0, 1, MIXED], 2), ([0, 0, MIXED], 0)])
def test_clusters_are_dealt_whole_only_if_their_values_differ(cluster_bins, n_dealt):
    clusters = np.repeat([0, 1, 2], 4)
    bins = np.r_[np.repeat(cluster_bins[:2], 4), 0, 1, 0, 1]
    cells = np.ones(12, dtype=int)
    units = clusters_as_units(
        cells, bins, 1, clusters, cluster_bins=np.array(cluster_bins), missing_bin=2
    )
    assert len(units.cluster_counts) == n_dealt
    assert len(units.bins) == 12 - 3 * n_dealt
