"""Draw the figures of the README and of docs/results.md. The report's picture needs chromium."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

import ift_torch as ift
from ift_torch.report.plots.canvas import new_figure
from ift_torch.study.assessment import simulate_assessment
from ift_torch.study.scenarios import EXAMPLE_SEED

FOLDER = Path(__file__).resolve().parents[1] / "docs/figures"
BOOKS = ["0-10", "11-25", "26-100", "101-200", "over 200"]


def draw_plots() -> None:
    """One item of the demo: its tree, its curves, and the scan of its first split."""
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


def photograph_report() -> None:
    """The top of a simulated assessment's report, down to the end of its table of flags."""
    points, persons, _ = simulate_assessment(4200, 42, n_booklets=7)
    design = {"clusters": persons["school"], "weights": persons["weight"]}
    covariates = {
        "sex": persons["female"].map({0: "boy", 1: "girl"}),
        "books at home": pd.cut(persons["books"], range(6), labels=BOOKS),
    }
    result = ift.screen(points, covariates, **design, p_adjust="bh", device="cpu")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = Path(folder, "report.html")
        result.to_html(report)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 600})
        page.goto(report.as_uri())
        bottom = page.evaluate("document.querySelector('#flagged').getBoundingClientRect().bottom")
        page.set_viewport_size({"width": 900, "height": round(bottom) + 8})
        page.screenshot(path=FOLDER / "report.png")


if __name__ == "__main__":
    draw_plots()
    photograph_report()
