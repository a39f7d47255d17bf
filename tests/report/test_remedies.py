"""Wherever a message is shown, its remedy is worded for the front end that shows it."""

from dataclasses import replace
from pathlib import Path

import pytest

import ift_torch as ift
from ift_torch.advice import Message, Remedy, worded_by
from ift_torch.cli.advice import on_command_line
from ift_torch.report.html import pages
from ift_torch.report.text import groups
from ift_torch.report.text.summary import summary
from tests.helpers import ROOT

NOTE = Message("<b>Try ", Remedy("seed", 11))
WARNING = Message("Try ", Remedy("seed", 22))
FAILURES = {"b": Message("Try ", Remedy("seed", 33))}
VIEWS = {
    "summary": (summary, [11, 22]),
    "page": (pages.report_page, [11, 22]),
    "notebook": (pages.notebook_view, [22]),
    "summary of groups": (lambda record: groups.summary({"a": record}, FAILURES), [11, 22, 33]),
    "index of groups": (
        lambda record: pages.group_pages(Path("i.html"), {"a": record}, FAILURES)[Path("i.html")],
        [11, 22, 33],
    ),
}


@pytest.fixture(scope="module")
def record():
    saved = ift.load(ROOT / "tests/fixtures/result-format-3.json")._record
    return replace(saved, notes=(NOTE,), warnings=(WARNING,))


@pytest.mark.parametrize("view", VIEWS)
def test_each_view_words_remedies_for_its_front_end(record, view):
    show, seeds = VIEWS[view]
    in_python = show(record)
    with worded_by(on_command_line):
        in_a_shell = show(record)
    for seed in seeds:
        assert f"Try seed={seed}" in in_python
        assert f"Try --seed {seed}" in in_a_shell
    assert "seed=" not in in_a_shell


def test_a_worded_message_stays_text_in_a_page(record):
    assert "&lt;b&gt;Try" in pages.report_page(record)
