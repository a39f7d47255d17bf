"""Measure the error rates that the manual reports, and print them as Markdown tables."""

import argparse
import os
import warnings
from collections.abc import Callable

import pandas as pd
from rates import (
    chance_cases,
    contrast_cases,
    estimate_cases,
    flag_cases,
    gap_cases,
    review_cases,
    score_cases,
)
from rates.cases import Case, Rates
from rates.tables import markdown, mean_and_error

import ift_torch as ift
from ift_torch.parallel.tasks import run_tasks

TABLES: dict[str, Callable[[], list[Case]]] = {
    "review-false-flags": review_cases.false_flag_cases,
    "review-hits": review_cases.hit_cases,
    "review-verdicts": review_cases.verdict_cases,
    "review-rivals": review_cases.rival_cases,
    "review-seeds": review_cases.seed_cases,
    "gaps": gap_cases.gap_cases,
    "screening": flag_cases.screening_cases,
    "ordered": flag_cases.ordered_cases,
    "design": flag_cases.design_cases,
    "whole-test": flag_cases.whole_test_cases,
    "stopping": flag_cases.stopping_rule_cases,
    "ability": score_cases.ability_cases,
    "right-score": score_cases.right_score_cases,
    "second-trait": score_cases.second_trait_cases,
    "corpus": score_cases.corpus_cases,
    "shrinkage": chance_cases.shrinkage_cases,
    "halves": chance_cases.split_half_cases,
    "thresholds": estimate_cases.threshold_cases,
    "contrasts": contrast_cases.level_cases,
    "contrasts-schools": contrast_cases.school_cases,
    "intervals-schools": contrast_cases.interval_cases,
    "impact": estimate_cases.impact_cases,
}
# These tables end with a row over the data sets of all their designs.
POOLED = ("shrinkage", "second-trait", "review-false-flags", "review-verdicts", "review-rivals")


def rows_of(run: Callable[[int], Rates | list[Rates]], seed: int) -> list[Rates]:
    """One data set's rows. The warnings that matter here are read from the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ift.IftWarning)
        found = run(seed)
    return found if isinstance(found, list) else [found]


def measure(cases: list[Case], jobs: int) -> list[pd.DataFrame]:
    """For each case, the rows of all its data sets."""
    tasks = (
        ((index, seed), (case.run, seed))
        for index, case in enumerate(cases)
        for seed in range(case.n_data_sets)
    )
    outcomes = {}
    for key, outcome in run_tasks(rows_of, tasks, jobs=jobs):
        if isinstance(outcome, BaseException):
            raise outcome
        outcomes[key] = outcome
    return [
        pd.DataFrame([row for seed in range(case.n_data_sets) for row in outcomes[index, seed]])
        for index, case in enumerate(cases)
    ]


def table(cases: list[Case], jobs: int, *, pooled: bool) -> str:
    measured = measure(cases, jobs)
    everything = pd.concat(measured)
    headings = [(case.design, case.method, case.n_data_sets) for case in cases]
    if pooled:
        headings.append(("All", "", sum(case.n_data_sets for case in cases)))
        measured.append(everything)
    rows = []
    for (design, method, n_data_sets), found in zip(headings, measured, strict=True):
        means = {name: mean_and_error(found.get(name, ())) for name in everything.columns}
        rows.append({"Design": design, "Method": method, "Data sets": n_data_sets, **means})
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--data-sets", type=int, metavar="N", help="at most N for each design")
    arguments = parser.parse_args()
    for name in arguments.only:
        cases = TABLES[name]()
        if arguments.data_sets:
            cases = [case.with_at_most(arguments.data_sets) for case in cases]
        print(f"## {name}\n")
        if cases:
            print(table(cases, arguments.jobs, pooled=name in POOLED), end="\n\n", flush=True)
        else:
            print("Skipped, since its files are absent.\n")


if __name__ == "__main__":
    main()
