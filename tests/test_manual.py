"""The examples in the README, the docs and the notebooks, and the scripts that they name."""

import re
import shlex
import sys

import nbformat
import pytest
import reproduce_paper
from nbclient import NotebookClient

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def examples(page):
    for language, code in blocks(page):
        if language == "python":
            yield code
        elif language == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            yield from (
                shlex.split(line, comments=True)[1:]
                for line in lines
                if line.startswith("ift-torch ")
            )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name
)
def test_examples_run_on_the_files_of_the_demo_and_print_what_is_shown(page, in_demo_folder, run):
    namespace, printed = {}, []
    for example in examples(page):
        if isinstance(example, str):
            exec(example, namespace)
        else:
            status, output, errors = run(*example)
            assert status == 0, errors
            printed += output.splitlines()
    shown = [
        line for language, code in blocks(page) if language == "text" for line in code.splitlines()
    ]
    assert set(shown) <= set(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def n_pictures(notebook):
    return sum(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def test_the_tour_runs_in_a_kernel_and_shows_its_pictures(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks/tour.ipynb", as_version=4)
    stored = n_pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert n_pictures(notebook) == stored > 0


@pytest.mark.parametrize("name", ["verbal-aggression", "power-study", "assessment", "research"])
@pytest.mark.usefixtures("in_demo_folder")
def test_the_other_notebooks_are_stored_with_output_and_run(name, tmp_path, monkeypatch):
    """In this process, since a kernel takes ten seconds to start."""
    notebook, namespace = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4), {}
    assert n_pictures(notebook) > 0
    folder = tmp_path / "notebooks"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(re.sub(r"^replications = \d+", "replications = 2", cell.source), namespace)


def test_the_quick_reproduction_makes_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce_paper, "QUICK", (1, 120))
    monkeypatch.setattr(sys, "argv", ["reproduce_paper.py", "--quick", "--out", str(tmp_path)])
    reproduce_paper.main()
    assert (tmp_path / "tables.md").read_text().count("| --- | --- | --- |") >= 4
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in ROOT.glob("docs/reproduction/*.png")
    }
