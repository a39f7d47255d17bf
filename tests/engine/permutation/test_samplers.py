from collections import Counter
from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from ift_torch.engine.permutation.drawn_tables import random_tables
from ift_torch.engine.permutation.shuffles import Grid, Shuffler
from ift_torch.engine.permutation.units import MIXED, clusters_as_units, persons_as_units

N_DRAWS = 40_000


def assert_follows(values, distribution):
    """A chi-squared test, in bins that are large enough for it."""
    edges = np.unique(distribution.ppf([0.001, *np.linspace(0.02, 0.98, 30), 0.999]))
    edges = edges[distribution.sf(edges) > 1e-4]
    expected = np.diff(np.r_[0, distribution.cdf(edges), 1]) * len(values)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, values), minlength=len(expected)), expected).pvalue > 1e-4


def test_shuffles_are_uniform_within_strata_and_the_same_in_any_chunk():
    units = persons_as_units(np.ones(8, dtype=int), np.arange(8), 1, np.repeat(np.arange(4), [1, 2, 2, 3]))
    shuffler = Shuffler(units, seed=1, grid=Grid(64 * N_DRAWS))
    rows = shuffler.rows(range(N_DRAWS))
    seen = Counter(map(tuple, rows.tolist()))
    assert set(seen) == {(0, *a, *b, *c) for a, b, c in product(*map(permutations, [(1, 2), (3, 4), (5, 6, 7)]))}
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4
    for part in (range(270, 600), range(1), range(1, 270)):
        assert (shuffler.rows(part) == rows[part]).all()


@pytest.mark.parametrize("n_draws", [1, 19, 1000, 4095, 4096, 35_000])
def test_the_grid_holds_every_draw_once(n_draws):
    grid, observed = Grid(n_draws), np.array([0, n_draws // 2, n_draws])
    for early_stop in (False, True):
        total = 0
        for rows in grid.blocks(early_stop=early_stop):
            total = total + grid.is_draw(observed, rows, range(grid.n_columns)).sum(axis=1)
            assert (total == grid.draws_before(observed, rows.stop)).all()
        assert (total == n_draws).all()


@pytest.mark.parametrize("design", ["persons", "strata", "whole clusters", "some whole clusters"])
def test_crossed_draws_give_exactly_uniform_p_values(design):
    """Under the null, the data's rank among 8 draws is uniform on 1 to 9, even though the draws share shuffles."""
    generator, grid, ranks = np.random.default_rng(0), Grid(8), []
    clusters = np.repeat(np.arange(6), [2, 4, 1, 3, 4, 4])
    n_whole = {"whole clusters": 6, "some whole clusters": 3}.get(design, 0)
    values = generator.normal(size=18) + clusters
    for seed in range(1350):
        cluster_bins = np.r_[generator.permutation(n_whole) % 2, [MIXED] * (6 - n_whole)].astype(int)
        within = np.concatenate([generator.permutation(size) % 2 for size in np.bincount(clusters)])
        bins = np.where(
            clusters < n_whole, cluster_bins[clusters], generator.permutation(within) if design == "persons" else within
        )
        cells = np.arange(1, 19)
        if n_whole:
            units = clusters_as_units(cells, bins, 18, clusters, cluster_bins=cluster_bins, missing_bin=2)
        else:
            units = persons_as_units(cells, bins, 18, None if design == "persons" else clusters)
        shuffler, columns = Shuffler(units, seed, grid), np.zeros((grid.n_columns, len(units.bins)), dtype=int)
        shuffler.fill_columns(columns, first_cluster=19)
        by_place = np.r_[0, values, units.cluster_counts @ values][columns]
        sums = (by_place[:, shuffler.rows(range(grid.n_rows))] @ shuffler.sorted_bins).T.ravel()
        assert sums[shuffler.observed] == pytest.approx(values @ bins)
        untied = sums[:9].round(9) + 1e-10 * generator.random(9)
        ranks.append((untied > untied[shuffler.observed]).sum())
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
