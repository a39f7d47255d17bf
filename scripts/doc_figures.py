"""Draw the pictures in docs/figures. That of the report needs chromium."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import ift_torch as ift
from ift_torch.cli.main import main as run_command
from ift_torch.report.plots.canvas import new_figure
from ift_torch.study.scenarios import EXAMPLE_SEED

FOLDER = Path(__file__).resolve().parents[1] / "docs/figures"


def draw_plots() -> None:
    """One item of the paper's first example: its tree, its curves, and its first split's scan."""
    data = ift.simulate("interaction", seed=EXAMPLE_SEED)
    result = ift.fit(data.responses, data.covariates, device="cpu")
    figure = new_figure(12, 3.6, dpi=110)
    spacing = {"left": 0, "right": 0.99, "bottom": 0.13, "top": 0.92, "width_ratios": [3, 4, 4]}
    tree, curves, scan = figure.subplots(1, 3, gridspec_kw=spacing)
    result.plot_tree("q02", ax=tree)
    result.plot_curves("q02", ax=curves)
    ift.plot_scan(ift.scan(data.responses, data.covariates), "q02", "x3", ax=scan)
    scan.set_ylim(0, 60)  # room for the legend
    figure.savefig(FOLDER / "plots.png")


def draw_tree(demo: Path) -> None:
    """The demo's item with DIF in a subgroup."""
    result = ift.load(demo / "result.json")
    assert isinstance(result, ift.Result)
    result.plot_tree("q17").savefig(FOLDER / "tree.png", dpi=240)


def photograph_report(demo: Path) -> None:
    """The first screen of the demo's report."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto((demo / "report.html").as_uri())
        page.screenshot(path=FOLDER / "report.png")


def main() -> None:
    draw_plots()
    with tempfile.TemporaryDirectory() as folder:
        run_command(["demo", "--device", "cpu", "--out", folder])
        draw_tree(Path(folder))
        photograph_report(Path(folder))


if __name__ == "__main__":
    main()
