import numpy as np
import pytest

from ift_torch.matching import item_equating
from ift_torch.matching.sums import SumScorer
from tests.contrast import plain


def scorer_of(n_steps, share_seen, n_persons=300):
    rng = np.random.default_rng(0)
    log_odds = rng.normal(0, 1.5, n_persons) - np.linspace(-2, 2, len(n_steps))[:, None]
    ranks = rng.binomial(np.array(n_steps)[:, None], 1 / (1 + np.exp(-log_odds))).astype(np.int8)
    ranks[:, 50:][rng.random(ranks[:, 50:].shape) > share_seen] = -1
    categories = [tuple(range(steps + 1)) for steps in n_steps]
    return SumScorer(ranks, range(len(ranks)), categories)


@pytest.mark.parametrize(
    ("n_steps", "share_seen", "n_anchors"),
    [
        ([1] * 3, 0.7, 3),
        ([1] * 8, 0.7, 8),
        ([1, 4, 2, 1, 6, 1, 3], 0.5, 7),
        ([1, 4, 2, 1, 6, 1, 3], 0.5, 2),
        ([1] * 60, 0.3, 50),
    ],
)
def test_the_sums_are_those_of_plain_convolutions(n_steps, share_seen, n_anchors):
    scorer = scorer_of(n_steps, share_seen)
    anchors = np.arange(len(n_steps)) < n_anchors
    equating = item_equating.ItemEquating(scorer, anchors)
    usual = scorer.scores(anchors).per_person()
    for item in (0, 1, len(n_steps) - 1):
        saw = np.flatnonzero(scorer.ranks[item] >= 0)
        expected = plain.item_equated(scorer.ranks[:, saw], scorer.difficulties, anchors, item)
        assert equating.equated(item, saw, usual[saw, item]) == pytest.approx(expected, abs=1e-3)


def test_with_more_anchors_than_the_limit_the_usual_sum_is_kept_and_is_near():
    scorer = scorer_of([1] * 40, 0.76)
    anchors = np.ones(40, dtype=bool)
    saw = np.flatnonzero(scorer.ranks[20] >= 0)
    usual = scorer.scores(anchors).per_person()[saw, 20]
    ours = item_equating.ItemEquating(scorer, anchors).equated(20, saw, usual)
    exact = plain.item_equated(scorer.ranks[:, saw], scorer.difficulties, anchors, 20)
    n_seen = (scorer.ranks[:, saw] >= 0).sum(axis=0)
    assert {30, 31} <= set(n_seen)
    assert ours == pytest.approx(np.where(n_seen <= 30, exact, usual), abs=1e-3)
    assert np.abs(usual - exact)[n_seen > 30].mean() < 0.1


def test_items_that_skip_points_keep_the_scale_of_the_points():
    ranked = scorer_of([1] * 8, 0.7)
    doubled = SumScorer(np.maximum(2 * ranked.ranks, -1), range(8), [(0, 2)] * 8)
    anchors = np.arange(8) < 6
    for item in (0, 7):
        saw = np.flatnonzero(ranked.ranks[item] >= 0)
        once, twice = (
            item_equating.ItemEquating(scorer, anchors).equated(item, saw, np.zeros(len(saw)))
            for scorer in (ranked, doubled)
        )
        assert twice == pytest.approx(2 * once)
        assert once.max() > 6 - 1e-3
