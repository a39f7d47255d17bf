"""The keywords of the public functions."""

import inspect
from dataclasses import asdict

import pytest

import ift_torch as ift
from ift_torch.options import Options, Screening, read_keywords


@pytest.mark.parametrize(
    ("function", "defaults"),
    [
        (ift.fit, asdict(Options())),
        (ift.screen, asdict(Screening()) | {"purify": None}),
        (ift.screen_groups, asdict(Screening()) | {"purify": None}),
        (ift.compare, {name: value for name, value in asdict(Options()).items() if name != "kind"}),
    ],
    ids=["fit", "screen", "screen_groups", "compare"],
)
def test_every_option_is_a_typed_keyword_with_its_one_default(function, defaults):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in defaults} == defaults
    assert parameters.keys() >= inspect.signature(ift.fit).parameters.keys() - {"kind"}
    assert all(
        each.annotation is not each.empty and each.kind is not each.VAR_KEYWORD
        for each in parameters.values()
    )


def test_a_warning_points_at_the_callers_line(sample):
    with pytest.warns(ift.IftWarning) as caught:
        ift.screen(sample[0], sample[1].assign(same=1), max_splits=0, purify=False)
    assert {each.filename for each in caught} == {__file__}


CALLS = [ift.fit, ift.screen, ift.scan, ift.logistic_dif, ift.compare]


@pytest.mark.parametrize("call", CALLS)
def test_a_mistyped_keyword_is_the_same_error_in_every_call(call, sample):
    expected = r"^There is no option 'score_modle'\. Did you mean 'score_model'\?"
    with pytest.raises(ift.InputError, match=expected) as caught:
        call(*sample, score_modle="irt")
    assert isinstance(caught.value, TypeError)
    assert caught.value.message.kind == "unknown_keyword"


@pytest.mark.parametrize(
    ("call", "keyword", "expected"),
    [
        (ift.logistic_dif, "clusters", "logistic_dif has no option 'clusters', though fit has"),
        (ift.scan, "alpha", "scan has no option 'alpha', though fit has"),
        (ift.compare, "kind", "compare runs all three kinds"),
    ],
)
def test_an_option_of_another_call_is_not_taken_for_a_typo(call, keyword, expected, sample):
    with pytest.raises(TypeError, match=expected):
        call(*sample, **{keyword: None})


def test_fit_has_the_defaults_that_reading_no_keywords_gives():
    options, others = read_keywords({})
    defaults = asdict(options) | asdict(others)
    assert ift.fit.__kwdefaults__ == defaults


def test_keywords_are_parted_into_options_and_the_rest():
    keywords = {"alpha": 0.01, "weights": [1, 2], "label": "a"}
    options, others = read_keywords(keywords, skip=["label"])
    assert options == Options(alpha=0.01)
    assert others.per_person()["weights"] == [1, 2]
    with pytest.raises(ift.InputError, match="Did you mean 'label'"):
        read_keywords({"lable": "a"}, skip=["label"])


def test_screening_purifies_unless_there_is_an_outside_score():
    assert read_keywords({}, call="screen")[0] == Options(**asdict(Screening()))
    assert not read_keywords({"matching": [1, 2]}, call="screen")[0].purify
    assert not read_keywords({"purify": False}, call="screen")[0].purify


@pytest.mark.parametrize(
    "keywords",
    [
        {"steps": "free", "kind": "dif"},
        {"n_permutations": 0, "max_splits": 1, "p_adjust": "holm"},
        {"n_permutations": 0, "max_splits": 1, "purify": True},
        {"matching": [1, 2], "purify": True},
        {"matching": [1, 2], "score_model": "irt"},
        {"n_permutations": 10},
    ],
    ids=str,
)
def test_each_remedy_for_a_conflict_mends_it(keywords):
    def settled(keywords):
        options, _ = read_keywords(keywords)
        return options.with_enough_draws(n_covariates=2, n_items=5)

    with pytest.raises(ift.InputError) as caught:
        settled(keywords)
    assert caught.value.remedies
    for remedy in caught.value.remedies:
        assert getattr(settled(keywords | {remedy.option: remedy.value}), remedy.option) == (
            remedy.value
        )
