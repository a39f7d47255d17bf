"""The paths that work on lists of responses, against plain ones that go through the whole bank."""

import numpy as np
import pytest
from scipy.special import softmax

from ift_torch import numerics
from ift_torch.matching import difficulties
from ift_torch.matching.patterns import Entries, Patterns
from ift_torch.matching.sums import SumScorer


def adaptive_responses(n_persons, n_items, n_seen, seed=0):
    """[items, persons], for items of two to four categories that are chosen near the ability."""
    rng = np.random.default_rng(seed)
    abilities = rng.normal(size=n_persons)
    places = rng.normal(size=(n_items, 1))
    tops = 1 + np.arange(n_items)[:, None] % 3
    responses = rng.binomial(tops, 1 / (1 + np.exp(places - abilities))).astype(np.int8)
    distances = abs(places - abilities) + rng.exponential(2, responses.shape)
    responses[distances.argsort(axis=0).argsort(axis=0) >= n_seen] = -1
    return responses


def scorer_of(responses):
    categories = [tuple(np.unique(row[row >= 0]).tolist()) for row in responses]
    return SumScorer(responses, range(len(responses)), categories)


@pytest.mark.parametrize("n_items", [1, 8, 9, 257])
def test_patterns_list_the_items_that_each_person_saw(n_items, monkeypatch):
    monkeypatch.setattr(numerics, "PERSONS_PER_BLOCK", 7)
    rng = np.random.default_rng(0)
    seen = rng.random((40, n_items)) < 0.3
    found = Patterns(np.where(seen.T, 0, -1).astype(np.int8))
    assert (found.masks(found.of_person) == seen).all()
    assert np.array_equal(found.entries(found.of_person), np.nonzero(seen))
    by_item = rng.random((n_items, 3))
    assert found.sums(by_item)[found.of_person] == pytest.approx(seen @ by_item)


def test_a_large_bank_gets_the_difficulties_of_the_dense_fit(monkeypatch):
    responses = adaptive_responses(1500, 240, 12)
    from_lists = np.concatenate(scorer_of(responses).difficulties)
    assert len(from_lists) > difficulties.MANY_STEPS
    monkeypatch.setattr(difficulties, "MANY_STEPS", 10**6)
    dense = np.concatenate(scorer_of(responses).difficulties)
    assert from_lists == pytest.approx(dense, abs=1e-7)


@pytest.mark.parametrize("n_seen", [1, 5, 11])
def test_equated_sums_are_those_of_a_loop_over_persons_and_items(n_seen, monkeypatch):
    monkeypatch.setattr(numerics, "PERSONS_PER_BLOCK", 50)
    responses = np.hstack([adaptive_responses(60, 12, n_seen), adaptive_responses(60, 12, 12, 1)])
    scorer = scorer_of(responses)
    anchors = np.arange(12) > 2
    scores = scorer.scores(anchors)

    def plain_score(person, items):
        seen = [item for item in items if responses[item, person] >= 0]
        entries = Entries(np.zeros(len(seen), dtype=int), np.array(seen, dtype=int))
        (ability,) = scorer.bank.abilities(entries, scorer.ranks[seen, person].sum(keepdims=True))
        score = float(responses[seen, person].sum())
        for item in set(items) - set(seen):
            log_odds = np.cumsum(ability - np.array(scorer.difficulties[item]))
            score += softmax(np.r_[0, log_odds]) @ scorer.points[item]
        return score

    step = scores.values[1]
    for studied in (0, 1, 2, 5):
        items = {studied, *np.flatnonzero(anchors).tolist()}
        plain = np.array([plain_score(person, items) for person in range(120)])
        assert scores.per_person()[:, studied] == pytest.approx(np.rint(plain / step) * step)
