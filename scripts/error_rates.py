"""Measure the error rates that the manual reports. Prints Markdown tables."""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from rates import ability_designs, replication_cases
from rates import screening_designs as designs
from rates.cases import Case, Rates, hits_and_alarms, rates, signed_effects
from rates.tables import markdown, mean_and_error

import ift_torch as ift
from ift_torch.parallel.tasks import run_tasks

Z_95 = 1.959964


def school_rates(seed: int, *, effect: float, clustered: bool) -> Rates:
    data, school = designs.schools(seed, effect)
    result = ift.fit(
        data.responses, data.covariates, seed=seed, clusters=school if clustered else None
    )
    return hits_and_alarms(result, data.truth)


def raw_sum_rates(seed: int) -> Rates:
    return rates(
        designs.booklets, "fit", seed, matching=designs.booklets(seed).responses.sum(axis=1)
    )


@cache
def population_effects() -> pd.Series:
    """From two million persons, sampled in proportion."""
    data, _ = designs.oversampled(10**6, n_persons=2_000_000, share=0.1)
    return signed_effects(ift.fit(data.responses, data.covariates, max_splits=0))["signed"]


def oversampling_rates(seed: int, *, weighted: bool) -> Rates:
    data, weights = designs.oversampled(seed)
    options: dict[str, Any] = {
        "stopping": "item",
        "early_stop": True,
        "weights": weights if weighted else None,
    }
    result = ift.fit(data.responses, data.covariates, seed=seed, **options)
    effects = signed_effects(result)
    covers = (effects["signed"] - population_effects()).abs() <= Z_95 * effects["effect_std_error"]
    return hits_and_alarms(result, data.truth) | {
        "Coverage, clean items": covers.drop("q01").mean(),
        "Coverage, DIF": covers["q01", "female"],
    }


def single_sex_rates(seed: int, *, spread: float, clustered: bool) -> Rates:
    data, school = designs.single_sex_schools(seed, spread)
    result = ift.fit(
        data.responses,
        data.covariates,
        seed=seed,
        stopping="item",
        clusters=school if clustered else None,
    )
    effects = signed_effects(result)
    covers = (effects["signed"] - 2.35 * np.array([0.7, -0.7, *[0] * 18])).abs() <= Z_95 * effects[
        "effect_std_error"
    ]
    return hits_and_alarms(result, data.truth) | {
        "Coverage, clean items": covers[2:].mean(),
        "Coverage, DIF": covers[:2].mean(),
    }


def whole_test_rates(seed: int, *, n_dif_items: int, p_adjust: str | None) -> Rates:
    data = designs.long_test(seed, n_dif_items)
    result = ift.fit(
        data.responses,
        data.covariates,
        seed=seed,
        stopping="item",
        early_stop=True,
        p_adjust=p_adjust,
    )
    flagged, affected = result.items["dif"], data.truth["group"]
    n_false = (flagged & ~affected).sum()
    return {
        "Hit rate": flagged[affected].mean(),
        "Share of false flags": n_false / max(flagged.sum(), 1),
        "Any false flag": float(n_false > 0),
    }


def ability_rates(make: Callable[..., ift.Simulation], seed: int, **options: Any) -> Rates:
    options |= {"stopping": "item", "early_stop": True, "max_depth": 1}
    clean, biased = make(seed, gap=1.0), make(seed, effect=0.15)
    result = ift.fit(clean.responses, clean.covariates, seed=seed, **options)
    return {
        "False alarms": result.items["dif"].mean(),
        "Root mean square effect": float(np.sqrt(result.effects["effect"].pow(2).mean())),
        "Hit rate, no gap": rates(lambda seed: biased, "fit", seed, **options)["Hit rate"],
    }


def screening_cases() -> list[Case]:
    large, regions = (
        "100,000 persons, 8 of 40 items 0.7 logits harder for a group",
        "Gender DIF beside a 30-level covariate",
    )
    schools, booklets = (
        "35 schools of 43, difficulties vary by school (SD 0.5)",
        "No DIF: 5 booklets dealt unevenly",
    )
    no_dif, impact = (
        partial(ift.simulate, "three-covariates", dif_share=0),
        partial(designs.large, impact=1.0),
    )
    return [
        Case(large, "`fit`, `max_depth=1`", 10, partial(rates, designs.large, "fit", max_depth=1)),
        Case(large, "`screen`", 10, partial(rates, designs.large, "screen")),
        Case(
            "The same, and that group 1 SD less able",
            "`screen`",
            10,
            partial(rates, impact, "screen"),
        ),
        Case(
            "0.9 logits for 3% of 100,000 persons; 0.8 in one cell",
            "`screen`",
            10,
            partial(rates, designs.small_subgroups, "screen"),
        ),
        Case(schools, "`fit`", 100, partial(school_rates, effect=0, clustered=False)),
        Case(schools, "`clusters`", 100, partial(school_rates, effect=0, clustered=True)),
        Case(
            "The same, one item 1.5 logits harder in half of them",
            "`clusters`",
            100,
            partial(school_rates, effect=1.5, clustered=True),
        ),
        Case(
            "No DIF: 800 persons, 20 items, 3 covariates",
            '`stopping="item"`',
            100,
            partial(rates, no_dif, "fit", stopping="item", early_stop=True),
        ),
        Case(regions, "`fit`", 100, partial(rates, designs.many_levels, "fit")),
        Case(
            regions,
            '`stopping="item"`',
            100,
            partial(rates, designs.many_levels, "fit", stopping="item", early_stop=True),
        ),
        Case(booklets, "raw sum as `matching`", 100, raw_sum_rates),
        Case(booklets, "`fit` (equated)", 100, partial(rates, designs.booklets, "fit")),
    ]


def ordered_cases() -> list[Case]:
    both = ("common", "free")
    made: list[tuple[str, Callable[..., ift.Simulation], tuple[str, ...]]] = [
        ("Mixed formats, complete", designs.mixed_formats, both),
        ("The same, one group 1 SD less able", partial(designs.mixed_formats, impact=1.0), both),
        ("Mixed formats in 5 booklets, dealt unevenly", designs.mixed_booklets, ("common",)),
        (
            "Graded ratings, outer thresholds 0.6 further out",
            partial(designs.graded_ratings, outer_steps=0.6),
            both,
        ),
        (
            "Graded ratings, no DIF, one group 1 SD lower",
            partial(designs.graded_ratings, impact=1.0),
            both,
        ),
    ]
    cases = [
        Case(
            design,
            f'`steps="{steps}"`',
            100,
            partial(rates, make, "fit", steps=steps, stopping="item", early_stop=True),
        )
        for design, make, own in made
        for steps in own
    ]
    design, make, _ = made[-1]
    on_ability = partial(
        rates, make, "fit", steps="free", stopping="item", early_stop=True, score_model="irt"
    )
    return [*cases, Case(design, "free steps, `irt`", 100, on_ability)]


def design_cases() -> list[Case]:
    stratum, varied = (
        "A tenth of the population is 40% of the sample",
        "The same, difficulties vary by school (SD 0.5)",
    )
    return [
        Case(stratum, "unweighted", 200, partial(oversampling_rates, weighted=False)),
        Case(stratum, "`weights`", 200, partial(oversampling_rates, weighted=True)),
        Case(
            "51 of 60 schools are single-sex",
            "`clusters`",
            200,
            partial(single_sex_rates, spread=0, clustered=True),
        ),
        Case(varied, "no clusters", 200, partial(single_sex_rates, spread=0.5, clustered=False)),
        Case(varied, "`clusters`", 200, partial(single_sex_rates, spread=0.5, clustered=True)),
    ]


def whole_test_cases() -> list[Case]:
    return [
        Case(
            design,
            f"`{p_adjust}`",
            100,
            partial(whole_test_rates, n_dif_items=n, p_adjust=p_adjust),
        )
        for design, n in (("80 items, none with DIF", 0), ("80 items, 12 with DIF", 12))
        for p_adjust in (None, "bh", "holm")
    ]


def ability_cases() -> list[Case]:
    """Without DIF, a quarter of the persons are 1 SD lower. With DIF, none are."""
    return [
        Case(
            name,
            f"`{score_model}`" + ", free steps" * (steps == "free"),
            20,
            partial(ability_rates, make, score_model=score_model, steps=steps),
        )
        for name, make in ability_designs.DESIGNS.items()
        for steps in ("common", "free")[: 1 + name.startswith("Graded")]
        for score_model in ("sum", "irt")
    ]


TABLES: dict[str, Callable[[], list[Case]]] = {
    "screening": screening_cases,
    "ordered": ordered_cases,
    "design": design_cases,
    "whole-test": whole_test_cases,
    "ability": ability_cases,
    "shrinkage": replication_cases.shrinkage_cases,
    "halves": replication_cases.split_half_cases,
    "thresholds": replication_cases.threshold_cases,
    "impact": replication_cases.impact_cases,
}


def quietly(run: Callable[[int], Rates | list[Rates]], seed: int) -> list[Rates]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ift.IftWarning)
        found = run(seed)
    return found if isinstance(found, list) else [found]


def table(cases: list[Case], jobs: int) -> str:
    tasks = (
        ((index, seed), (case.run, seed))
        for index, case in enumerate(cases)
        for seed in range(case.n_data_sets)
    )
    outcomes = dict(run_tasks(quietly, tasks, jobs=jobs))
    for failure in (outcome for outcome in outcomes.values() if isinstance(outcome, BaseException)):
        raise failure
    rows = []
    for index, case in enumerate(cases):
        found = pd.DataFrame(
            [row for seed in range(case.n_data_sets) for row in outcomes[index, seed]]
        )
        means = {name: mean_and_error(column) for name, column in found.items()}
        rows.append(
            {"Design": case.design, "Method": case.method, "Data sets": case.n_data_sets, **means}
        )
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    for name in arguments.only:
        cases = TABLES[name]()
        print(
            table(cases, arguments.jobs) if cases else f"Skipped: {name}, whose files are absent.",
            end="\n\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
