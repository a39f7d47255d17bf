import argparse
import ast
import re
import subprocess
import sys

import pytest

import ift_torch as ift
from ift_torch.cli.arguments import build_parser
from tests.helpers import ROOT

LAYERS = [
    {
        "advice",
        "errors",
        "version",
        "numerics",
        "argument_types",
        "options",
        "notebook",
        "progress",
        "parallel",
    },
    {"data"},
    {"matching"},
    {"files", "model"},
    {"engine"},
    {"preparation"},
    {"consequences"},
    {"trees"},
    {"report"},
    {"storage"},
    {"result"},
    {"analyses"},
    {"groups", "study", "loading", "reviewing"},
    {"__init__"},
    {"cli", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
UNKNOWN_TO = {
    "data": {"torch", "matplotlib"},
    "matching": {"torch", "matplotlib"},
    "engine": {"pandas", "matplotlib", "ift_torch.data", "ift_torch.matching"},
    "consequences": {"matplotlib", "ift_torch.files"},
    "trees": {"matplotlib", "ift_torch.files"},
    "files": {"torch", "matplotlib", "ift_torch.model"},
    "model": {"torch", "matplotlib", "ift_torch.files"},
    "report": {"torch", "ift_torch.engine", "ift_torch.trees"},
    "storage": {"torch", "matplotlib", "ift_torch.engine", "ift_torch.trees"},
    "cli": {"torch", "ift_torch.engine"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", sorted(RANK))
def test_imports_run_one_way(layer):
    paths = [*ROOT.glob(f"ift_torch/{layer}.py"), *ROOT.glob(f"ift_torch/{layer}/**/*.py")]
    assert paths
    for path in paths:
        for module in imports_of(path):
            package, part, *_ = *module.split("."), "__init__"
            assert package != "ift_torch" or RANK[part] <= RANK[layer], f"{path} imports {module}"
            assert not module.startswith(tuple(UNKNOWN_TO.get(layer, ()))), (
                f"{path} imports {module}"
            )


def test_contrasts_and_logistic_tests_need_nothing_of_the_trees():
    paths = list(ROOT.glob("ift_torch/analyses/*/*.py"))
    assert {path.parent.name for path in paths} == {"contrasts", "logistic"}
    for path in paths:
        assert not any(module.startswith("ift_torch.trees") for module in imports_of(path)), path


def command_line_flags():
    parsers = [build_parser()]
    for action in parsers[0]._actions:
        if isinstance(action, argparse._SubParsersAction):
            parsers += action.choices.values()
    return {flag for parser in parsers for flag in parser._option_string_actions}


def texts_in(path):
    """A file's strings, less its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and node not in docstrings:
            yield node.value


def test_only_the_command_line_spells_its_flags():
    """The other layers give a `Remedy`, so that Python's users are not told to type a flag."""
    flags = command_line_flags()
    spelt = {}
    for path in ROOT.glob("ift_torch/**/*.py"):
        words = {word for text in texts_in(path) for word in re.findall(r"--[a-z][a-z-]*", text)}
        if words & flags:
            spelt[path.relative_to(ROOT / "ift_torch")] = words & flags
    assert {path.parts[0] for path in spelt} == {"cli"}, spelt


def test_every_part_has_its_layer():
    assert {path.stem for path in (ROOT / "ift_torch").iterdir()} - {"py", "__pycache__"} == set(
        RANK
    )


def test_a_saved_result_is_read_and_reported_without_torch(tmp_path):
    program = (
        "import sys, ift_torch as ift; ift.load(sys.argv[1]).to_html(sys.argv[2]);"
        "assert not {'torch', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run(
        [
            sys.executable,
            "-c",
            program,
            ROOT / "tests/fixtures/result-format-1.json",
            tmp_path / "a",
        ],
        check=True,
    )


def test_every_exported_name_exists_and_is_documented():
    reference = (ROOT / "docs/python.md").read_text()
    for name in ift.__all__:
        assert getattr(ift, name)
        assert f"ift.{name}" in reference
