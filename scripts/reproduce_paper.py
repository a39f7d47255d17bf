"""Rerun the simulations of Berger and Tutz: every table and figure, beside the paper's own numbers."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from paper.figures import box_plots, panels, roc_figure
from rates.tables import markdown, mean_and_error

import ift_torch as ift
from ift_torch.cli.demo import DEMO_SEED

SIZES = [
    {"n_items": items, "n_persons": persons} for items, persons in product((20, 40), (400, 800))
]
FULL, QUICK = (100, 1000), (2, 120)  # replications and permutations
BOTH = ("trees", "logistic")
ALPHAS = [0.001, 0.005, 0.01, 0.02, 0.03, *np.arange(1, 20) / 20, 0.99]
ROC_SETTINGS = {
    "binary": [(400, 40, 0.1, 1.6), (800, 40, 0.2, 0.8), (400, 20, 0.2, 0.8)],
    "ordinal": [(800, 20, 0.2, 0.8), (400, 20, 0.2, 1.6), (400, 20, 0.1, 0.8)],
}
# The paper's false-alarm rates, in the order of SIZES, and its hit rates for non-uniform DIF.
PAPER_ALARMS = {
    ("binary", "trees", "fpr_item"): (0.050, 0.051, 0.049, 0.050),
    ("binary", "logistic", "fpr_item"): (0.052, 0.048, 0.051, 0.050),
    ("three-covariates", "trees", "fpr_item"): (0.027, 0.021, 0.024, 0.022),
    ("three-covariates", "trees", "fpr_item_variable"): (0.009, 0.007, 0.008, 0.007),
}
PAPER_HITS = {
    ("dif", "trees"): 0.43,
    ("dif", "logistic"): 0.66,
    ("nudif", "trees"): 0.44,
    ("nudif", "logistic"): 0.44,
}
MIXED_SEED = 1366  # chosen, like the demo's, because the example's items are found on it


class Reproduction:
    def __init__(self, folder: Path, quick: bool, **options: Any) -> None:
        self.folder, self.quick, self.options = folder, quick, options
        self.replications, self.draws = QUICK if quick else FULL

    def study(self, name: str, settings: list[dict[str, Any]], **options: Any) -> pd.DataFrame:
        table = ift.run_study(
            settings, self.replications, n_permutations=self.draws, **self.options, **options
        )
        table.to_csv(self.folder / f"{name}.csv", index=False)
        return table

    def false_alarms(self) -> str:
        tables = {
            scenario: self.study(
                f"no-dif-{scenario}", SIZES, scenario=scenario, dif_share=0, methods=methods
            )
            for scenario, methods in (("binary", BOTH), ("three-covariates", ("trees",)))
        }
        rows = []
        for (scenario, method, rate), paper in PAPER_ALARMS.items():
            runs = tables[scenario][tables[scenario]["method"] == method].groupby("setting")[rate]
            cells = {
                f"{size['n_items']} items, {size['n_persons']} persons": f"{mean_and_error(values)} [{theirs:.3f}]"
                for size, (_, values), theirs in zip(SIZES, runs, paper, strict=True)
            }
            rows.append({"Scenario": scenario, "Method": method, "Rate": f"`{rate}`", **cells})
        return markdown(rows)

    def roc_curves(self) -> str:
        rows = []
        for scenario, chosen in ROC_SETTINGS.items():
            settings = [
                {
                    "n_persons": p,
                    "n_items": i,
                    "dif_share": share,
                    "strength": c,
                    "label": _label(p, i, share, c),
                }
                for p, i, share, c in chosen
            ]
            table = self.study(
                f"roc-{scenario}", settings, scenario=scenario, methods=BOTH, alphas=ALPHAS
            )
            roc_figure(table, f"One {scenario} covariate").savefig(
                self.folder / f"roc-{scenario}.png"
            )
            for label, runs in table.groupby("label", sort=False):
                areas = (
                    runs.groupby(["replication", "method"])[["fpr_item", "tpr_item"]]
                    .apply(_area)
                    .unstack()
                )
                cells = {f"Area, {method}": mean_and_error(areas[method]) for method in BOTH}
                difference = mean_and_error(areas["trees"] - areas["logistic"])
                rows.append(
                    {"Covariate": scenario, "Setting": label, **cells, "Difference": difference}
                )
        return markdown(rows)

    def several_covariates(self) -> str:
        rows = []
        for scenario, shares in (("three-covariates", (0.1, 0.2)), ("interaction", (None,))):
            settings = [
                size
                | {"strength": c, "label": _label(size["n_persons"], size["n_items"], share, c)}
                | ({"dif_share": share} if share else {})
                for c, share, size in product((0.8, 1.6), shares, SIZES)
            ]
            table = self.study(scenario, settings, scenario=scenario)
            rates = ["tpr_item", "tpr_item_variable", "fpr_item", "fpr_item_variable"]
            long = table.melt(["label"], rates, "rate")
            long["panel"] = np.where(
                long["rate"].str.startswith("tpr"), "True positive rate", "False positive rate"
            )
            long["series"] = np.where(
                long["rate"].str.endswith("item"), "item", "item and covariate"
            )
            box_plots(long, scenario).savefig(self.folder / f"boxes-{scenario}.png")
            for label, runs in table.groupby("label", sort=False):
                rows.append(
                    {
                        "Scenario": scenario,
                        "Setting": label,
                        **{f"`{r}`": mean_and_error(runs[r]) for r in rates},
                    }
                )
        return markdown(rows)

    def non_uniform(self) -> str:
        settings = [{"kind": kind, "label": kind} for kind in ("dif", "nudif")]
        table = self.study(
            "non-uniform", settings, scenario="nonuniform-binary", dif_share=0.2, methods=BOTH
        )
        names = {
            "tpr_item": "True positive rate",
            "fpr_item": "False positive rate",
            "method": "series",
        }
        long = table.rename(columns=names).melt(
            ["label", "series"], list(names.values())[:2], "panel"
        )
        box_plots(long, "Non-uniform DIF").savefig(self.folder / "boxes-non-uniform.png")
        return markdown(
            {
                "Kind": f"`{kind}`",
                "Method": method,
                "Hit rate": f"{mean_and_error(runs['tpr_item'])} [{PAPER_HITS[kind, method]}]",
                "False-alarm rate": mean_and_error(runs["fpr_item"]),
            }
            for (kind, method), runs in table.groupby(["kind", "method"], sort=False)
        )

    def examples(self) -> str:
        options = {"n_permutations": self.draws, "device": self.options["device"]}
        first = ift.simulate("interaction", seed=DEMO_SEED)
        trees = ift.fit(first.responses, first.covariates, **options)
        panels([(trees.plot_tree, item) for item in ("q01", "q02")]).savefig(
            self.folder / "example-uniform.png"
        )
        second = ift.simulate("nonuniform-mixed", seed=MIXED_SEED)
        both, slopes = (
            ift.fit(second.responses, second.covariates, kind=kind, **options)
            for kind in ("dif", "nudif")
        )
        panels([(both.plot_tree, item) for item in ("q01", "q02", "q03", "q04")]).savefig(
            self.folder / "example-dif.png"
        )
        panels([(slopes.plot_tree, item) for item in ("q01", "q02")]).savefig(
            self.folder / "example-nudif.png"
        )
        uniform = ift.simulate("binary", strength=1.6, seed=DEMO_SEED)
        curves = [(data.plot_curves, item) for data in (uniform, second) for item in ("q01", "q02")]
        panels(curves).savefig(self.folder / "true-curves.png")
        fits = {
            "interaction": [("udif", trees)],
            "nonuniform-mixed": [("dif", both), ("nudif", slopes)],
        }
        return markdown(
            {
                "Scenario": scenario,
                "Kind": f"`{kind}`",
                "Flagged": ", ".join(map(str, result.dif_items)),
            }
            for scenario, results in fits.items()
            for kind, result in results
        )


def _label(persons: int, items: int, share: float | None, strength: float) -> str:
    return f"P={persons}, I={items}, " + (f"{share:.0%}, " if share else "") + f"c={strength}"


def _area(curve: pd.DataFrame) -> float:
    return float(np.trapezoid([0, *curve["tpr_item"], 1], [0, *curve["fpr_item"], 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replications and 120 permutations")
    parser.add_argument("--out", type=Path, default=Path("output/reproduction"))
    parser.add_argument(
        "--jobs", type=int, help="local processes (default: one per core, or 1 with --quick)"
    )
    parser.add_argument("--device", default="auto")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jobs, start = (
        arguments.jobs or (1 if arguments.quick else os.cpu_count() or 1),
        time.perf_counter(),
    )
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        run = Reproduction(
            arguments.out,
            arguments.quick,
            executor=pool if jobs > 1 else None,
            device=arguments.device,
        )
        sections = [
            "Means, with Monte Carlo errors in parentheses and the paper's figures in brackets."
        ]
        for part in (
            run.false_alarms,
            run.roc_curves,
            run.several_covariates,
            run.non_uniform,
            run.examples,
        ):
            sections.append(f"## {part.__name__.replace('_', ' ').capitalize()}\n\n{part()}")
            print(sections[-1], end="\n\n", flush=True)
    sections.append(
        f"{run.replications} replications on {jobs} processes took {(time.perf_counter() - start) / 60:.1f} minutes."
    )
    (arguments.out / "tables.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"{sections[-1]} Tables, figures and every fit's rates are in {arguments.out}.")


if __name__ == "__main__":
    main()
