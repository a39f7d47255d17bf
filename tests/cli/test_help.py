"""The example that each help page opens with."""

import shlex

import pytest

from ift_torch.cli.arguments import parse
from ift_torch.cli.help_pages import COMMANDS


def help_lines(capsys, *command):
    with pytest.raises(SystemExit, match="0"):
        parse([*command, "--help"])
    return capsys.readouterr().out.splitlines()


def test_each_help_opens_with_an_example_that_runs(in_demo_folder, run, capsys):
    for name in COMMANDS:
        heading, example, *_ = help_lines(capsys, name)
        program, *words = shlex.split(example)
        assert (heading, program, words[0]) == ("example:", "ift-torch", name)
        if name == "demo":
            assert parse(words).out == "demo"  # The fixture has run that.
            continue
        status, _, errors = run(*words)
        assert status == 0, errors
        assert "warning" not in errors


def test_the_list_of_commands_leads_with_review(capsys):
    lines = help_lines(capsys)
    assert lines[1].startswith("  ift-torch review ")
    assert lines[lines.index("  COMMAND") + 1].split()[0] == "review"
