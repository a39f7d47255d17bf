"""Run the notebooks, and store them with their output. Name some, such as tour, or run all."""

import argparse
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from ift_torch.cli.examples import example_files
from ift_torch.report.writing import write_all

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def run(path: Path, working_folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    # Without the times of its cells, a notebook changes only when its output does.
    client = NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": working_folder}}
    )
    client.execute()
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names or sorted(path.stem for path in FOLDER.glob("*.ipynb"))
    with tempfile.TemporaryDirectory() as clone:
        # The notebooks look for the demo's files where scripts/demo.sh puts them in a clone.
        demo = Path(clone, "output/demo")
        demo.mkdir(parents=True)
        write_all({demo / name: content for name, content in example_files().items()})
        working_folder = Path(clone, "notebooks")
        working_folder.mkdir()
        for name in names:
            print(name, flush=True)
            run(FOLDER / f"{name}.ipynb", working_folder)


if __name__ == "__main__":
    main()
