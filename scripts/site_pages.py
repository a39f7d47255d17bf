"""A hook for MkDocs. It adds the pages that are not in docs/, and mends the links to them.

The manual is written to be read as plain Markdown in a clone, so its links are those of the clone.
"""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import ift_torch

ROOT = Path(__file__).parents[1]
PAGES_AT_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in PAGES_AT_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace('src="docs/', 'src="')
        files.append(File.generated(config, page, content=text))
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(
            File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook))
        )
    files.append(File.generated(config, "api.md", content=_api_reference()))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, everything lies in one folder."""
    markdown = markdown.replace("](../", "](")
    for source, page in PAGES_AT_ROOT.items():
        markdown = markdown.replace(f"]({source}", f"]({page}")
    return markdown


def _api_reference() -> str:
    """A page on which mkdocstrings puts the docstring of every public name."""
    names = [name for name in ift_torch.__all__ if not name.startswith("_")]
    # The functions come before the classes.
    names.sort(key=lambda name: name[0].isupper())
    return "\n\n".join(["# API reference", *(f"::: ift_torch.{name}" for name in names)])
