"""Measure the hit rates and false-alarm rates that docs/screening.md reports. Prints a Markdown table."""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import screening_designs as designs
from study_tables import markdown, mean_and_error

import ift_torch as ift
from ift_torch.parallel import run_tasks

Rates = tuple[float, float]


def rates(make: Callable[..., ift.Simulation], function: str, seed: int, **options: Any) -> Rates:
    """A hit is a split on a covariate that truly matters. A false alarm is any flag on a clean item."""
    data = make(seed=seed)
    result = getattr(ift, function)(data.responses, data.covariates, seed=seed, **options)
    found = ift.detection_rates(result, data.truth)
    return found["tpr_item_variable"], found["fpr_item"]


def school_rates(seed: int, *, effect: float, clustered: bool) -> Rates:
    data, school = designs.schools(seed, effect)
    result = ift.fit(data.responses, data.covariates, seed=seed, clusters=school if clustered else None)
    found = ift.detection_rates(result, data.truth)
    return found["tpr_item"], found["fpr_item"]


def raw_sum_rates(seed: int) -> Rates:
    return rates(designs.booklets, "fit", seed, matching=designs.booklets(seed).responses.sum(axis=1))


def quietly(case: Callable[[int], Rates], seed: int) -> Rates:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ift.IftWarning)
        return case(seed)


LARGE, IMPACT = (
    "100,000 persons, 8 of 40 items 0.7 logits harder for a group",
    "The same, and that group 1 SD less able",
)
NO_DIF = partial(ift.simulate, "three-covariates", dif_share=0)
SCHOOLS, REGIONS = ("35 schools of 43, difficulties vary by school (SD 0.5)", "Gender DIF beside a 30-level covariate")
CASES: list[tuple[str, str, int, Callable[[int], Rates]]] = [
    (LARGE, "`fit`, `max_depth=1`", 10, partial(rates, designs.large, "fit", max_depth=1)),
    (LARGE, "`screen`", 10, partial(rates, designs.large, "screen")),
    (IMPACT, "`screen`", 10, partial(rates, partial(designs.large, impact=1.0), "screen")),
    (
        "0.9 logits for 3% of 100,000 persons; 0.8 in one cell",
        "`screen`",
        10,
        partial(rates, designs.small_subgroups, "screen"),
    ),
    (SCHOOLS, "`fit`", 100, partial(school_rates, effect=0, clustered=False)),
    (SCHOOLS, "`clusters`", 100, partial(school_rates, effect=0, clustered=True)),
    (
        "The same, one item 1.5 logits harder in half of them",
        "`clusters`",
        100,
        partial(school_rates, effect=1.5, clustered=True),
    ),
    (
        "No DIF: 800 persons, 20 items, 3 covariates",
        '`stopping="item"`',
        100,
        partial(rates, NO_DIF, "fit", stopping="item"),
    ),
    (REGIONS, "`fit`", 100, partial(rates, designs.many_levels, "fit")),
    (REGIONS, '`stopping="item"`', 100, partial(rates, designs.many_levels, "fit", stopping="item")),
    ("No DIF: 5 booklets dealt unevenly", "raw sum as `matching`", 100, raw_sum_rates),
    ("No DIF: 5 booklets dealt unevenly", "`fit` (equated)", 100, partial(rates, designs.booklets, "fit")),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1)
    jobs = parser.parse_args().jobs
    tasks = (((index, seed), (case, seed)) for index, (*_, n, case) in enumerate(CASES) for seed in range(n))
    outcomes = dict(run_tasks(quietly, tasks, jobs=jobs))
    for failure in (outcome for outcome in outcomes.values() if isinstance(outcome, BaseException)):
        raise failure
    rows = []
    for index, (design, method, n, _) in enumerate(CASES):
        hits, alarms = (mean_and_error(rate) for rate in zip(*(outcomes[index, s] for s in range(n)), strict=True))
        rows.append({"Design": design, "Method": method, "Data sets": n, "Hit rate": hits, "False alarms": alarms})
    print(markdown(rows))


if __name__ == "__main__":
    main()
