"""`fit(**result.options)` repeats any result."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import ift_torch as ift
from ift_torch.storage.migrations import from_format_4
from tests.helpers import DECLARED, FORMATS, MODELS, assert_same_result, mixed_sample

N_PERSONS = 400
ITEMS = [f"q{number}" for number in range(1, 7)]
OPTIONS = {
    "alpha": [0.05, 0.2],
    "n_permutations": [None, 1500],
    "seed": [0, 7],
    "max_splits": [None, 3],
    "max_depth": [1, 2],
    "min_leaf": [1, 40],
    "thresholds": ["auto", 3],
    "missing": ["skip", "wrong", "drop"],
    "stopping": ["global", "item"],
    "purify": [False, True],
    "min_effect": [0, 1],
    "early_stop": [False, True],
    "sequential": [False, True],
    "score_model": ["sum", "irt"],
    "subscales": [{"a": ITEMS[::2], "b": ITEMS[1::2]}],
    "anchors": [ITEMS[2:]],
    "scale": [(0, 4), {"q1": (0, 4)}],
}
DESIGNS = [{}, {"clusters": np.arange(N_PERSONS) % 20}, {"weights": 1 + np.arange(N_PERSONS) % 3}]


@settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    call=st.sampled_from([ift.screen, ift.fit]),
    options=st.fixed_dictionaries(
        {"p_adjust": st.sampled_from(["holm", "bh", None])},
        optional={name: st.sampled_from(values) for name, values in OPTIONS.items()},
    ),
    model=st.sampled_from(MODELS),
    design=st.sampled_from(DESIGNS),
    gaps=st.booleans(),
    n_categories=st.sampled_from([None, FORMATS]),
)
def test_the_options_repeat_any_result(call, options, model, design, gaps, n_categories):
    data = mixed_sample(N_PERSONS, len(ITEMS), seed=2, gaps=gaps, n_categories=n_categories)
    try:
        first = call(*data, **options, **model, **design)
    except ift.InputError:
        assume(False)
    # Users keep their settings in files.
    kept = json.loads(json.dumps(first.options))
    again = ift.fit(*data, **kept, **design)
    assert_same_result(again, first, tolerance=0)
    assert again.options == first.options


@pytest.mark.parametrize("early_stop", [False, True])
def test_the_options_repeat_the_draws_of_purification_too(early_stop, monkeypatch):
    from ift_torch.trees import splitter

    run_tests = splitter.run_tests
    seen = []

    def noting(drawing, tests, **rule):
        seen.append((drawing.n_draws, drawing.enough_reaching, len(tests)))
        return run_tests(drawing, tests, **rule)

    monkeypatch.setattr(splitter, "run_tests", noting)
    data = mixed_sample(500, 10, seed=4)
    first = ift.screen(*data, p_adjust="holm", early_stop=early_stop)
    in_first = seen.copy()
    seen.clear()
    ift.fit(*data, **first.options)
    assert seen == in_first
    assert {n_draws for n_draws, _, _ in seen} == {1000, 5 * (10 * 60 - 1)}


def test_a_groups_options_repeat_it_where_the_group_alone_would_be_refused():
    responses, covariates = mixed_sample(900, 8, seed=1, n_categories=(2, 2, 2, 3))
    is_small = np.arange(900) < 200
    # Two persons with two points would look like a slip, but for the other group.
    with_two = responses.index[is_small & (responses["q4"] == 2)]
    responses.loc[with_two[2:], "q4"] = 1
    with pytest.raises(ift.InputError, match="slip"):
        ift.fit(responses[is_small], covariates[is_small])

    groups = ift.screen_groups(responses, covariates, by=np.where(is_small, "small", "large"))
    assert groups.results["large"].options["scale"] == "auto"
    for name, rows in (("small", is_small), ("large", ~is_small)):
        result = groups.results[name]
        assert_same_result(ift.fit(responses[rows], covariates[rows], **result.options), result, 0)


@pytest.mark.parametrize("n_permutations", [None, 3000])
def test_a_result_of_format_4_gets_the_rule_that_it_was_drawn_by(n_permutations):
    responses, covariates = mixed_sample(300, 8, seed=1)
    responses = responses.assign(everyone=1)
    result = ift.screen(
        responses, covariates, p_adjust="bh", n_permutations=n_permutations, **DECLARED
    )
    model = json.loads(result.to_json())["model"] | {"version": "0.4.0"}
    del model["options"]["sequential"]
    model["steps"] = model.pop("tried_splits")
    model["screening"] = model.pop("call") == "screen"
    assert from_format_4(model)["options"]["sequential"] is (n_permutations is None)
