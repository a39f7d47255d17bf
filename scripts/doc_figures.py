"""Draw the figures of the README and of docs/results.md."""

from pathlib import Path

import ift_torch as ift
from ift_torch.cli.demo import DEMO_SEED
from ift_torch.report.plots.canvas import new_figure

FOLDER = Path(__file__).resolve().parents[1] / "docs/figures"


def main() -> None:
    data = ift.simulate("interaction", seed=DEMO_SEED)
    result = ift.fit(data.responses, data.covariates, device="cpu")
    result.plot_tree("q02").savefig(FOLDER / "tree.png", dpi=170)
    figure = new_figure(12, 3.6, dpi=110)
    spacing = {"left": 0, "right": 0.99, "bottom": 0.13, "top": 0.92, "width_ratios": [3, 4, 4]}
    tree, curves, scan = figure.subplots(1, 3, gridspec_kw=spacing)
    result.plot_tree("q02", ax=tree)
    result.plot_curves("q02", ax=curves)
    ift.plot_scan(ift.scan(data.responses, data.covariates), "q02", "x3", ax=scan)
    figure.savefig(FOLDER / "plots.png")


if __name__ == "__main__":
    main()
