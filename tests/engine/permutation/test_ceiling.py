"""The ceiling's intervals against exact tails, at chances large enough for a lost term to show.

The one contribution counts the marked persons, so a side's sum is hypergeometric.
"""

import math

import numpy as np
import pytest
from scipy import stats

from ift_torch.engine.permutation import ceiling
from ift_torch.engine.permutation.units import persons_as_units
from tests.engine.searches import grown
from tests.helpers import mixed_sample

IS_MARKED = np.array([[0.0], [1.0]])


def marked_persons(sizes, n_marked, *, stratified):
    """Bins of these sizes. A second stratum, of one unmarked person, changes no side's sum."""
    bins = np.arange(len(sizes)).repeat(sizes)
    cells = 1 + (np.arange(len(bins)) < n_marked)
    if not stratified:
        return persons_as_units(cells, bins, 2)
    strata = np.append(np.zeros_like(bins), 1)
    return persons_as_units(np.append(cells, 1), np.append(bins, len(sizes) - 1), 2, strata)


def chance_outside(middle, radius, n_persons, n_marked, side):
    law = stats.hypergeom(n_persons, n_marked, side)
    return law.cdf(np.ceil(middle - radius) - 1) + law.sf(np.floor(middle + radius))


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("chance", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize(
    ("side", "n_marked"),
    [(10, 10), (30, 40), (5, 500), (200, 30), (5000, 3), (1000, 5000), (5000, 5000)],
)
def test_a_side_leaves_its_interval_no_more_often_than_promised(side, n_marked, chance, stratified):
    """With few marked persons the tail is far heavier than a normal one: the range's term."""
    units = marked_persons([side, 10_000 - side], n_marked, stratified=stratified)
    found = ceiling.intervals(units, IS_MARKED, 2, np.array([[True, False]]), math.log(2 / chance))
    middle, radius = (value.item() for value in found)
    assert middle == pytest.approx(side * n_marked / 10_000)
    assert chance_outside(middle, radius, 10_000, n_marked, side) <= chance


@pytest.mark.parametrize("stratified", [False, True])
def test_an_interval_is_not_much_wider_than_it_must_be(stratified):
    units = marked_persons([20_000, 180_000], 100_000, stratified=stratified)
    found = ceiling.intervals(units, IS_MARKED, 2, np.array([[True, False]]), math.log(2 / 1e-4))
    middle, radius = (value.item() for value in found)
    assert chance_outside(middle, 0.6 * radius, 200_000, 100_000, 20_000) > 1e-4


def test_many_cuts_share_the_chance():
    """The sides are disjoint, so they leave their intervals all but independently."""
    n_cuts = 400
    units = marked_persons([2000] * (n_cuts + 1), 400_000, stratified=True)
    left_bins = np.eye(n_cuts, n_cuts + 1, dtype=bool)
    found = ceiling.intervals(units, IS_MARKED, n_cuts + 1, left_bins, math.log(2 / 0.01))
    tails = chance_outside(found.middle, found.radius, 802_000, 400_000, 2000)
    assert 1e-5 < tails.sum() <= 0.01


@pytest.mark.parametrize("stratified", [False, True])
def test_all_subsets_of_many_levels_share_the_chance(stratified):
    n_levels = 40
    size = 50
    units = marked_persons([size] * n_levels, 1000, stratified=stratified)
    found = ceiling.intervals(units, IS_MARKED, n_levels, None, math.log(2 / 0.01))
    total = 0
    for n_chosen in range(1, n_levels // 2 + 1):
        row = math.floor(math.log(n_chosen, ceiling.SIZE_STEP))
        middle, radius = (value[row, 0] for value in found)
        tail = chance_outside(middle, radius, n_levels * size, 1000, n_chosen * size)
        total += math.comb(n_levels, n_chosen) * tail
    assert 0 < total <= 0.01


def test_all_contributions_and_draws_share_the_chance(monkeypatch):
    responses, covariates = mixed_sample(20_000, 6, seed=0)
    splitter, model = grown(responses, covariates[["gender"]], n_permutations=500)
    intervals = ceiling.intervals
    chances = []

    def spy(units, contributions, n_bins, left_bins, log_odds):
        chances.append(2 * math.exp(-log_odds) * contributions.shape[1] * 500)
        return intervals(units, contributions, n_bins, left_bins, log_odds)

    monkeypatch.setattr(ceiling, "intervals", spy)
    (outcome,) = splitter.test(splitter.candidates([model]), early_stop=False)
    assert outcome.n_reaching == 0
    assert chances == [pytest.approx(1e-12, rel=1e-9, abs=0)]
