"""The keywords of the public functions."""

import inspect
from dataclasses import asdict

import pytest

import ift_torch as ift
from ift_torch.options import Options, Screening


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
