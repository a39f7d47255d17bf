"""What a user's type checker and editor make of the public calls."""

import ast
import inspect
import re
import subprocess
import sys
import textwrap
from dataclasses import asdict
from typing import get_args, get_type_hints

import pytest

import ift_torch as ift
from ift_torch.argument_types import PaperKind
from ift_torch.options import FIT_KEYWORDS, Options, OtherKeywords, Screening
from ift_torch.report.contrasts.colours import MEASURES
from ift_torch.report.plots.contrasts import Measure
from ift_torch.study.keyword_types import FitKeywords, StudyKeywords
from ift_torch.study.scenarios import SCENARIOS, ScenarioName
from tests.helpers import ROOT

PROGRAM = ROOT / "tests/typed/calls.py"
CHECKERS = {
    "mypy": [],
    "pyright": ["--pythonpath", sys.executable],
}
FUNCTIONS = [name for name in ift.__all__ if inspect.isfunction(getattr(ift, name))]


@pytest.mark.parametrize("checker", CHECKERS)
def test_a_type_checker_finds_the_wrong_calls_and_no_others(checker, monkeypatch):
    # Otherwise pyright asks the internet for a newer release of itself.
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")
    command = [sys.executable, "-m", checker, *CHECKERS[checker], PROGRAM]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    found = set(map(int, re.findall(r"calls\.py:(\d+):(?:\d+ -)? error", output)))
    lines = enumerate(PROGRAM.read_text().splitlines(), start=1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, output


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_editor_shows_each_default_as_its_value(name):
    source = textwrap.dedent(inspect.getsource(getattr(ift, name)))
    arguments = ast.parse(source).body[0].args
    for default in filter(None, [*arguments.defaults, *arguments.kw_defaults]):
        assert isinstance(default, ast.Constant | ast.Tuple), ast.unparse(default)


@pytest.mark.parametrize(
    "name",
    [
        "fit",
        "screen",
        "screen_groups",
        "scan",
        "compare",
        "contrasts",
        "logistic_dif",
        "split_test",
    ],
)
def test_an_option_has_one_default_and_one_type_in_all_calls(name):
    defaults = asdict(Screening() if name.startswith("screen") else Options())
    defaults |= asdict(OtherKeywords())
    types = get_type_hints(FitKeywords) | {"purify": bool}
    if name.startswith("screen"):
        defaults["purify"] = None
        types["purify"] = bool | None
    if name == "logistic_dif":
        types["kind"] = PaperKind
    if name == "contrasts":
        del defaults["reference"]  # Its own may be a bare level too.
    parameters = inspect.signature(getattr(ift, name)).parameters
    shared = parameters.keys() & defaults.keys()
    assert len(shared) > 8
    for keyword in shared:
        assert parameters[keyword].default == defaults[keyword], keyword
        assert parameters[keyword].annotation == types[keyword], keyword


def test_the_declared_keywords_and_choices_are_those_that_run():
    of_simulate = inspect.signature(ift.simulate).parameters
    assert set(FitKeywords.__annotations__) == set(FIT_KEYWORDS)
    assert {*StudyKeywords.__annotations__, "seed", "progress"} == {
        *FIT_KEYWORDS,
        *of_simulate,
        "label",
    }
    assert get_args(ScenarioName) == tuple(SCENARIOS)
    assert get_args(Measure) == tuple(MEASURES)
