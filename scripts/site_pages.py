"""A hook for MkDocs. It adds the pages that are not in docs/, and mends the links to them.

The manual is written to be read as plain Markdown in a clone, so its links are those of the clone.
"""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

import ift_torch

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: (path.stem != "tour", path))
# Where each file from outside docs/ goes on the site. All pages there lie in one folder.
ADDED_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    **{f"notebooks/{path.name}": f"notebook-{path.stem}.md" for path in NOTEBOOKS},
}
SOURCES = {page: source for source, page in ADDED_PAGES.items()}
# The target of a link or an image, unless it is on the web or in the same page.
LOCAL_TARGET = re.compile(r'(?:(?<=\]\()|(?<=src="))(?!\w+:)[^)"#\s]+')


class WithoutArgumentTypes(griffe.Extension):
    """The arguments' types are long unions for a checker. A reader has the docstring's words."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = None


def on_config(config: MkDocsConfig) -> None:
    """List every notebook in the navigation's section for them."""
    for section in config.nav or []:
        if "Notebooks" in section:
            section["Notebooks"] = [ADDED_PAGES[f"notebooks/{path.name}"] for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in ADDED_PAGES.items():
        path = ROOT / source
        contents = _notebook_files(path, page) if path in NOTEBOOKS else {page: path.read_bytes()}
        for name, content in contents.items():
            files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, files: Files, **_: object) -> str:
    name = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(name, f"docs/{name}"))

    def on_site(target: re.Match[str]) -> str:
        in_clone = posixpath.normpath(posixpath.join(folder, target[0]))
        moved = ADDED_PAGES.get(in_clone, in_clone.removeprefix("docs/"))
        return moved if files.get_file_from_path(moved) else target[0]

    markdown = LOCAL_TARGET.sub(on_site, markdown)
    return markdown + _docstrings() if name == "python.md" else markdown


def _notebook_files(path: Path, page: str) -> dict[str, bytes]:
    """A notebook's page and its pictures, from the output that it has stored. Nothing is run."""
    exporter = MarkdownExporter(template_file=str(ROOT / "scripts/site_notebook.md.j2"))
    text, resources = exporter.from_filename(
        str(path), {"output_files_dir": "notebooks/" + path.stem}
    )
    return {page: text.encode(), **resources["outputs"]}


def _docstrings() -> str:
    """The lines for which mkdocstrings puts in the docstring of every public name."""
    names = [name for name in ift_torch.__all__ if not name.startswith("_")]
    functions = [f"::: ift_torch.{name}" for name in names if name.islower()]
    classes = [f"::: ift_torch.{name}" for name in names if not name.islower()]
    return "\n\n".join(["", "## Functions", *functions, "## Classes", *classes])
