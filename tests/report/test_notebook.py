"""Manners in a real Jupyter kernel."""

import os

import nbformat
from nbclient import NotebookClient

from tests.helpers import ROOT

SET_UP = f"""
import ift_torch as ift
from IPython.display import display
result = ift.load({str(ROOT / "tests/fixtures/result-format-3.json")!r})
item = result.dif_items[0]
"""
PICTURES = {
    "result.plot_tree(item)": 1,
    "for _ in range(3): result.plot_tree(item)": 3,
    "figure = result.plot_tree(item); result.plot_tree(item)": 2,
    "for _ in range(2): display(result.plot_tree(item))": 2,
    "result.plot_tree(item).savefig('tree.png')": 0,
}
WITH_PYPLOT = {
    "import matplotlib.pyplot as plt; result.plot_tree(item, plt.subplots()[1])": 1,
    "result.plot_curves(item, plt.subplots()[1]); plt.title('mine');": 1,
}
BAR = """
import time
from ift_torch.progress import progress_bar
with progress_bar(True, "draws", 30) as bar:
    for _ in range(30):
        time.sleep(0.03)
        bar.update()
"""


def test_each_plot_shows_once_and_a_bar_leaves_one_output(tmp_path):
    # Once pyplot is in use, IPython draws figures in another way. So the first cells run again.
    cells = [*PICTURES.items(), *WITH_PYPLOT.items(), *PICTURES.items()]
    sources = [SET_UP, *(source for source, _ in cells), BAR]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"})

    shown = [
        (cell.source, sum("image/png" in output.get("data", {}) for output in cell.outputs))
        for cell in notebook.cells[1:-1]
    ]
    assert shown == cells
    assert [output.output_type for output in notebook.cells[-1].outputs] == ["display_data"]
