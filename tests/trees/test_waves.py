"""The waves against their slow twin: one strongest candidate at a time."""

import pytest

import ift_torch as ift
from ift_torch.engine.permutation.question import passes
from ift_torch.engine.splits.scan import TIE
from ift_torch.trees import purify
from ift_torch.trees.effects import Effects
from ift_torch.trees.grow import Attempt, strongest_first
from ift_torch.trees.summary import findings
from tests.helpers import FORMATS, assert_same_result, mixed_sample


def is_tested_first(candidate, options):
    return options.kind == "both" and candidate.component == "both" and options.n_draws > 0


def next_in_turn(waiting, effects, options):
    """The strongest that is worth a test, unless its item still has a crossing split to try."""
    worth_it = []
    for candidate in strongest_first(waiting):
        share = 1 if is_tested_first(candidate, options) else 0.5
        worth_it += effects.at_least([candidate], share * options.min_effect)
    of_item = [candidate for candidate in worth_it if candidate.item == worth_it[0].item]
    crossing = [candidate for candidate in of_item if is_tested_first(candidate, options)]
    return next(iter(crossing + of_item), None)


def grow_one_at_a_time(splitter, effects, first_candidates, options):
    waiting = list(first_candidates)
    closed = set()
    attempts = []
    while waiting and sum(attempt.model is not None for attempt in attempts) != options.max_splits:
        candidate = next_in_turn(waiting, effects, options)
        if candidate is None:
            break
        waiting.remove(candidate)
        if not options.n_draws and candidate.statistic <= TIE:
            break
        outcome = (
            splitter.test([candidate], early_stop=options.early_stop)[0]
            if options.n_draws
            else None
        )
        model = None
        if outcome is None or passes(outcome.p_value, candidate.level):
            (model,) = splitter.fit([candidate.split.partition], [candidate.split.start])
        attempts.append(Attempt(candidate, outcome, model, []))
        if model:
            waiting = [other for other in waiting if other.item != model.item]
            waiting += [new for new in splitter.candidates([model]) if new.site not in closed]
        elif options.stopping == "global" and not is_tested_first(candidate, options):
            break
        else:
            closed.add(candidate.site)
    return attempts


def plain_tiers(splitter, candidates, least):
    large = [
        candidate
        for candidate in strongest_first(candidates)
        if Effects(splitter).at_least([candidate], least)
    ]
    while large:
        yield [candidate for candidate in large if candidate.statistic >= large[0].statistic / 2]
        large = [candidate for candidate in large if candidate.statistic < large[0].statistic / 2]


def each_with_all_draws(splitter, candidates):
    return [
        candidate
        for candidate in candidates
        if passes(splitter.test([candidate], early_stop=False)[0].p_value, candidate.level)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.6},
        {"alpha": 0.6, "max_splits": 7, "kind": "dif"},
        {"stopping": "item", "kind": "nudif", "early_stop": True},
        {"stopping": "item", "max_splits": 6, "alpha": 0.3},
        {"stopping": "item", "purify": True, "min_effect": 1.0, "alpha": 0.3},
        {"purify": True, "alpha": 0.2, "steps": "free"},
        {"n_permutations": 0, "max_splits": 12},
        {"kind": "both", "alpha": 0.6},
        {"kind": "both", "alpha": 0.6, "max_splits": 3, "stopping": "item"},
        {"kind": "both", "alpha": 0.4, "stopping": "item", "purify": True, "min_effect": 1.0},
        {"kind": "both", "n_permutations": 0, "max_splits": 6},
    ],
    ids=str,
)
def test_waves_equal_one_test_at_a_time(options, monkeypatch):
    responses, covariates = mixed_sample(
        500, 8, seed=3, gaps=True, n_categories=(2, 2, *FORMATS[:2])
    )
    options = {"n_permutations": 150, "min_leaf": 20, "max_depth": 3} | options
    in_waves = ift.fit(responses, covariates, **options)
    monkeypatch.setattr(findings, "grow_in_waves", grow_one_at_a_time)
    monkeypatch.setattr(purify, "_tiers", plain_tiers)
    monkeypatch.setattr(purify, "_significant", each_with_all_draws)
    assert len(in_waves.tests) > 1
    assert len(in_waves.anchors) < 8 or "purify" not in options
    assert_same_result(in_waves, ift.fit(responses, covariates, **options), 1e-6)
