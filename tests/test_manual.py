"""The examples in the README, the docs and the notebooks, and the scripts that they name."""

import re
import shlex
import subprocess
import sys

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            yield code
        elif language == "sh":
            yield from (shlex.split(line)[1:] for line in code.splitlines() if line.startswith("ift-torch "))


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, sample, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    person = np.arange(600)
    quiz = sample[1].assign(school=person % 25, country=np.where(person < 300, "AT", "DE")).join(sample[0])
    quiz.to_csv("quiz.csv", index=False)
    quiz.assign(person=person).melt(["person", "gender"], list(sample[0]), "item", "response").to_csv("long.csv")
    namespace = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(example, namespace)
        else:
            status, _, errors = run(*example)
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", ["tour", "verbal-aggression", "power-study"])
def test_notebooks_are_stored_with_output_and_run(name, tmp_path):
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)

    def pictures():
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    stored = pictures()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == stored > 0


def test_the_quick_reproduction_makes_every_table_and_figure(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "--out", tmp_path], check=True)
    assert (tmp_path / "tables.md").read_text().count("| --- | --- | --- |") >= 4
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in ROOT.glob("docs/reproduction/*.png")
    }
