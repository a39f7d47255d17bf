"""Rerun the simulations of Berger and Tutz: every table and figure, beside their own numbers."""

import argparse
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper.figures import FALSE_ALARM_RATE, HIT_RATE, box_plots, panels, roc_figure, tree_panels
from rates.tables import markdown, mean_and_error

import ift_torch as ift
from ift_torch.argument_types import Kind
from ift_torch.study.scenarios import EXAMPLE_SEED, ScenarioName

SIZES = [
    {"n_items": items, "n_persons": persons} for items, persons in product((20, 40), (400, 800))
]
# Replications and permutations.
FULL = (100, 1000)
QUICK = (2, 120)
BOTH = ("trees", "logistic")
ALPHAS = [0.001, 0.005, 0.01, 0.02, 0.03, *np.arange(1, 20) / 20, 0.99]
# Persons, items, the share of items with DIF, and its strength.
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
RATES = ["tpr_item", "tpr_item_variable", "fpr_item", "fpr_item_variable"]
MIXED_SEED = 1366  # chosen, like EXAMPLE_SEED, because the example's items are found on it


@dataclass
class Reproduction:
    """Each of the `parts` runs one study, saves its figures, and returns its table as Markdown."""

    folder: Path
    replications: int
    n_permutations: int
    executor: ProcessPoolExecutor | None
    device: str

    def parts(self) -> dict[str, Callable[[], str]]:
        return {
            "False alarms": self.false_alarms,
            "ROC curves": self.roc_curves,
            "Several covariates": self.several_covariates,
            "Non-uniform DIF": self.non_uniform,
            "Examples": self.examples,
        }

    def false_alarms(self) -> str:
        tables = {}
        for scenario, methods in (("binary", BOTH), ("three-covariates", ("trees",))):
            name = f"no-dif-{scenario}"
            tables[scenario] = self._study(
                name, SIZES, scenario=scenario, dif_share=0, methods=methods
            )
        rows = []
        for (scenario, method, rate), in_paper in PAPER_ALARMS.items():
            table = tables[scenario]
            by_size = table[table["method"] == method].groupby("setting")[rate]
            row = {"Scenario": scenario, "Method": method, "Rate": f"`{rate}`"}
            for size, (_, ours), theirs in zip(SIZES, by_size, in_paper, strict=True):
                heading = f"{size['n_items']} items, {size['n_persons']} persons"
                row[heading] = f"{mean_and_error(ours)} [{theirs:.3f}]"
            rows.append(row)
        return markdown(rows)

    def roc_curves(self) -> str:
        rows = []
        for scenario, chosen in ROC_SETTINGS.items():
            name = f"roc-{scenario}"
            settings = [_setting(*values) for values in chosen]
            table = self._study(name, settings, scenario=scenario, methods=BOTH, alphas=ALPHAS)
            self._save(roc_figure(table, f"One {scenario} covariate"), name)
            for label, runs in table.groupby("label", sort=False):
                curves = runs.groupby(["replication", "method"])[["fpr_item", "tpr_item"]]
                areas = curves.apply(_area).unstack()
                row = {"Covariate": scenario, "Setting": label}
                row |= {f"Area, {method}": mean_and_error(areas[method]) for method in BOTH}
                row["Difference"] = mean_and_error(areas["trees"] - areas["logistic"])
                rows.append(row)
        return markdown(rows)

    def several_covariates(self) -> str:
        rows = []
        # The scenario "interaction" fixes its own DIF items, and so takes no share.
        for scenario, shares in (("three-covariates", (0.1, 0.2)), ("interaction", (None,))):
            settings = [
                _setting(size["n_persons"], size["n_items"], share, strength)
                for strength, share, size in product((0.8, 1.6), shares, SIZES)
            ]
            table = self._study(scenario, settings, scenario=scenario)
            rates = table.melt(["label"], RATES, "rate")
            is_hit_rate = rates["rate"].str.startswith("tpr")
            is_by_item = rates["rate"].str.endswith("item")
            rates["panel"] = np.where(is_hit_rate, HIT_RATE, FALSE_ALARM_RATE)
            rates["series"] = np.where(is_by_item, "item", "item and covariate")
            self._save(box_plots(rates, scenario), f"boxes-{scenario}")
            for label, runs in table.groupby("label", sort=False):
                means = {f"`{rate}`": mean_and_error(runs[rate]) for rate in RATES}
                rows.append({"Scenario": scenario, "Setting": label, **means})
        return markdown(rows)

    def non_uniform(self) -> str:
        settings = [{"kind": kind, "label": kind} for kind in ("dif", "nudif")]
        table = self._study(
            "non-uniform", settings, scenario="nonuniform-binary", dif_share=0.2, methods=BOTH
        )
        names = {"tpr_item": HIT_RATE, "fpr_item": FALSE_ALARM_RATE, "method": "series"}
        renamed = table.rename(columns=names)
        rates = renamed.melt(["label", "series"], [HIT_RATE, FALSE_ALARM_RATE], "panel")
        self._save(box_plots(rates, "Non-uniform DIF"), "boxes-non-uniform")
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
        rows = []
        examples: tuple[tuple[str, ScenarioName, int, Kind], ...] = (
            ("example-uniform", "interaction", EXAMPLE_SEED, "udif"),
            ("example-dif", "nonuniform-mixed", MIXED_SEED, "dif"),
            ("example-nudif", "nonuniform-mixed", MIXED_SEED, "nudif"),
        )
        for name, scenario, seed, kind in examples:
            data = ift.simulate(scenario, seed=seed)
            result = ift.fit(
                data.responses,
                data.covariates,
                kind=kind,
                n_permutations=self.n_permutations,
                device=self.device,
            )
            self._save(tree_panels(result), name)
            flagged = ", ".join(map(str, result.dif_items))
            rows.append({"Scenario": scenario, "Kind": f"`{kind}`", "Flagged": flagged})

        uniform = ift.simulate("binary", strength=1.6, seed=EXAMPLE_SEED)
        mixed = ift.simulate("nonuniform-mixed", seed=MIXED_SEED)
        curves = [
            partial(data.plot_curves, item) for data in (uniform, mixed) for item in ("q01", "q02")
        ]
        self._save(panels(curves), "true-curves")
        return markdown(rows)

    def _study(self, name: str, settings: list[dict[str, Any]], **options: Any) -> pd.DataFrame:
        table = ift.run_study(
            settings,
            self.replications,
            n_permutations=self.n_permutations,
            executor=self.executor,
            device=self.device,
            **options,
        )
        table.to_csv(self.folder / f"{name}.csv", index=False)
        return table

    def _save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png")


def _setting(persons: int, items: int, share: float | None, strength: float) -> dict[str, Any]:
    """Keywords for `run_study`, with a label in the paper's notation."""
    setting: dict[str, Any] = {"n_persons": persons, "n_items": items, "strength": strength}
    if share is None:
        return setting | {"label": f"P={persons}, I={items}, c={strength}"}
    label = f"P={persons}, I={items}, {share:.0%}, c={strength}"
    return setting | {"dif_share": share, "label": label}


def _area(curve: pd.DataFrame) -> float:
    """The area under an ROC curve, which is extended to both corners."""
    return float(np.trapezoid([0, *curve["tpr_item"], 1], [0, *curve["fpr_item"], 1]))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replications and 120 permutations")
    parser.add_argument("--out", type=Path, default=Path("output/reproduction"))
    parser.add_argument(
        "--jobs", type=int, help="local processes (default: one per core, or 1 with --quick)"
    )
    parser.add_argument("--device", default="auto")
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    arguments.out.mkdir(parents=True, exist_ok=True)
    replications, n_permutations = QUICK if arguments.quick else FULL
    usual_jobs = 1 if arguments.quick else os.cpu_count() or 1
    jobs = arguments.jobs or usual_jobs

    start = time.perf_counter()
    sections = [
        "Means, with Monte Carlo errors in parentheses and the paper's figures in brackets."
    ]
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        executor = pool if jobs > 1 else None
        run = Reproduction(arguments.out, replications, n_permutations, executor, arguments.device)
        for heading, part in run.parts().items():
            sections.append(f"## {heading}\n\n{part()}")
            print(sections[-1], end="\n\n", flush=True)

    minutes = (time.perf_counter() - start) / 60
    sections.append(f"{replications} replications on {jobs} processes took {minutes:.1f} minutes.")
    (arguments.out / "tables.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"{sections[-1]} Tables, figures and every fit's rates are in {arguments.out}.")


if __name__ == "__main__":
    main()
