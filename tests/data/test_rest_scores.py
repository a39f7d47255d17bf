import numpy as np
import pytest

from ift_torch.data.checks import rest_scores
from ift_torch.data.checks.rest_scores import RestScores


def bank(n_items, share_seen):
    """[items, persons], with -1 for gaps. Every fifth item is reversed. The last is constant."""
    generator = np.random.default_rng(0)
    latent = 1.5 * generator.normal(size=3000) + generator.logistic(size=(n_items, 3000))
    points = np.digitize(latent, [-1, 1])
    points[::5] = 2 - points[::5]
    points[-1] = 1
    return np.where(generator.random(points.shape) < share_seen, points, -1).astype(np.int8)


def plain_correlation(points, directions, item):
    values = np.ma.masked_less(points, 0).astype(float)
    standard = (values - values.mean(axis=1)[:, None]) / (values.std(axis=1)[:, None] + 1e-9)
    others = np.delete(np.arange(len(points)), item)
    rest = (standard * directions[:, None])[others].mean(axis=0).filled(0)
    seen = points[item] >= 0
    response = standard[item, seen].data
    return response @ rest[seen] / np.linalg.norm(response) / np.linalg.norm(rest[seen])


@pytest.mark.parametrize(("n_items", "share_seen"), [(12, 1), (12, 0.3), (300, 0.08), (300, 0.2)])
def test_correlations_are_those_of_rest_scores_made_one_by_one(n_items, share_seen):
    points = bank(n_items, share_seen)
    rest = RestScores(points)
    assert np.flatnonzero(rest.directions[:-1] < 0).tolist() == list(range(0, n_items - 1, 5))
    expected = [plain_correlation(points, rest.directions, item) for item in range(6)]
    np.testing.assert_allclose(rest.correlations[:6], expected, atol=1e-4)
    assert rest.correlations[-1] == 0


def test_a_sparse_bank_gives_what_the_full_table_does(monkeypatch):
    points = bank(300, 0.08)
    sparse = RestScores(points)
    monkeypatch.setattr(rest_scores, "LARGE_BANK", 301)
    full = RestScores(points)
    np.testing.assert_allclose(sparse.correlations, full.correlations, atol=1e-4)
    np.testing.assert_allclose(sparse.steps(5, points[5]), full.steps(5, points[5]), atol=1e-3)


def test_an_item_beside_constant_ones_has_no_correlation():
    points = bank(2, 1)
    assert np.abs(RestScores(points).correlations).max() < 0.01


def test_no_stretch_of_an_adaptive_bank_is_taken_for_reversed():
    """Each person sees 30 of 200 items near their ability, so only neighbouring items meet."""
    generator = np.random.default_rng(0)
    ability = generator.normal(size=(2000, 1))
    difficulty = np.sort(generator.normal(0, 1.2, 200))
    target = ability + generator.normal(0, 0.4, ability.shape)
    distance = abs(difficulty - target) + generator.exponential(0.7, (2000, 200))
    is_seen = distance < np.sort(distance, axis=1)[:, [30]]
    is_right = generator.logistic(size=is_seen.shape) < ability - difficulty
    points = np.where(is_seen, is_right, -1).astype(np.int8).T
    assert (RestScores(points).directions < 0).mean() < 0.1
