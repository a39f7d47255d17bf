"""Hits and false alarms: in large samples, with ordered items, in schools and over a whole test."""

from functools import cache, partial

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.argument_types import Adjustment
from ift_torch.model.adjust import adjusted
from rates import screening_designs as designs
from rates.cases import (
    DELTA_PER_LOGIT,
    EVERY_ITEM,
    Case,
    Design,
    Rates,
    hits_and_alarms,
    rates,
    signed_effects,
)

Z_95 = 1.959964
LEVELS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1)


def screening_cases() -> list[Case]:
    return [*_large_sample_cases(), *_school_cases(), *_stopping_cases(), *_booklet_cases()]


def _large_sample_cases() -> list[Case]:
    large = "100,000 persons, 8 of 40 items 0.7 logits harder for a group"
    with_gap = "The same, and that group 1 SD less able"
    subgroups = "0.9 logits for 3% of 100,000 persons; 0.8 in one cell"
    return [
        Case(large, "`fit`, `max_depth=1`", 10, partial(rates, designs.large, "fit", max_depth=1)),
        Case(large, "`screen`", 10, partial(rates, designs.large, "screen")),
        Case(with_gap, "`screen`", 10, partial(rates, partial(designs.large, impact=1), "screen")),
        Case(subgroups, "`screen`", 10, partial(rates, designs.small_subgroups, "screen")),
    ]


def _school_cases() -> list[Case]:
    schools = "35 schools of 43, difficulties vary by school (SD 0.5)"
    with_dif = "The same, one item 1.5 logits harder in half of them"
    return [
        Case(schools, "`fit`", 100, partial(_school_rates, effect=0, clustered=False)),
        Case(schools, "`clusters`", 100, partial(_school_rates, effect=0, clustered=True)),
        Case(with_dif, "`clusters`", 100, partial(_school_rates, effect=1.5, clustered=True)),
    ]


def _school_rates(seed: int, *, effect: float, clustered: bool) -> Rates:
    data, school = designs.schools(seed, effect)
    clusters = school if clustered else None
    result = ift.fit(data.responses, data.covariates, seed=seed, clusters=clusters)
    return hits_and_alarms(result, data.truth)


def _stopping_cases() -> list[Case]:
    clean = "No DIF: 800 persons, 20 items, 3 covariates"
    without_dif = partial(ift.simulate, "three-covariates", dif_share=0)
    regions = "Gender DIF beside a 30-level covariate"
    by_item = '`stopping="item"`'
    return [
        Case(clean, by_item, 100, partial(rates, without_dif, "fit", **EVERY_ITEM)),
        Case(regions, "`fit`", 100, partial(rates, designs.many_levels, "fit")),
        Case(regions, by_item, 100, partial(rates, designs.many_levels, "fit", **EVERY_ITEM)),
    ]


def _booklet_cases() -> list[Case]:
    booklets = "No DIF: 5 booklets dealt unevenly"
    return [
        Case(booklets, "raw sum as `matching`", 100, _raw_sum_rates),
        Case(booklets, "`fit` (equated)", 100, partial(rates, designs.booklets, "fit")),
    ]


def _raw_sum_rates(seed: int) -> Rates:
    raw_sum = designs.booklets(seed).responses.sum(axis=1)
    return rates(designs.booklets, "fit", seed, matching=raw_sum)


def ordered_cases() -> list[Case]:
    graded_with_gap = "Graded ratings, no DIF, one group 1 SD lower"
    with_either_steps: dict[str, Design] = {
        "Mixed formats, complete": designs.mixed_formats,
        "The same, one group 1 SD less able": partial(designs.mixed_formats, impact=1.0),
        "Graded ratings, outer thresholds 0.6 further out": partial(
            designs.graded_ratings, outer_steps=0.6
        ),
        graded_with_gap: partial(designs.graded_ratings, impact=1.0),
    }
    cases = []
    for name, design in with_either_steps.items():
        for steps in ("common", "free"):
            run = partial(rates, design, "fit", steps=steps, **EVERY_ITEM)
            cases.append(Case(name, f'`steps="{steps}"`', 100, run))

    design = with_either_steps[graded_with_gap]
    on_ability = partial(rates, design, "fit", steps="free", score_model="irt", **EVERY_ITEM)
    in_booklets = partial(rates, designs.mixed_booklets, "fit", **EVERY_ITEM)
    return [
        *cases,
        Case(graded_with_gap, "free steps, `irt`", 100, on_ability),
        Case("Mixed formats in 5 booklets, dealt unevenly", '`steps="common"`', 100, in_booklets),
    ]


def design_cases() -> list[Case]:
    stratum = "A tenth of the population is 40% of the sample"
    single_sex = "51 of 60 schools are single-sex"
    varied = "The same, difficulties vary by school (SD 0.5)"
    return [
        Case(stratum, "unweighted", 200, partial(_oversampling_rates, weighted=False)),
        Case(stratum, "`weights`", 200, partial(_oversampling_rates, weighted=True)),
        Case(single_sex, "`clusters`", 200, partial(_single_sex_rates, spread=0, clustered=True)),
        Case(varied, "no clusters", 200, partial(_single_sex_rates, spread=0.5, clustered=False)),
        Case(varied, "`clusters`", 200, partial(_single_sex_rates, spread=0.5, clustered=True)),
    ]


@cache
def _population_effects() -> pd.Series:
    """From two million persons, sampled in proportion."""
    data, _ = designs.oversampled(10**6, n_persons=2_000_000, share=0.1)
    return signed_effects(ift.fit(data.responses, data.covariates, max_splits=0))["signed"]


def _oversampling_rates(seed: int, *, weighted: bool) -> Rates:
    data, weights = designs.oversampled(seed)
    given = weights if weighted else None
    result = ift.fit(data.responses, data.covariates, seed=seed, weights=given, **EVERY_ITEM)
    covers = _interval_covers(result, _population_effects())
    return hits_and_alarms(result, data.truth) | {
        "Coverage, clean items": covers.drop("q01").mean(),
        "Coverage, DIF": covers["q01", "female"],
    }


def _single_sex_rates(seed: int, *, spread: float, clustered: bool) -> Rates:
    data, school = designs.single_sex_schools(seed, spread)
    clusters = school if clustered else None
    result = ift.fit(data.responses, data.covariates, seed=seed, stopping="item", clusters=clusters)
    covers = _interval_covers(result, DELTA_PER_LOGIT * designs.SINGLE_SEX_EFFECTS)
    return hits_and_alarms(result, data.truth) | {
        "Coverage, clean items": covers[2:].mean(),
        "Coverage, DIF": covers[:2].mean(),
    }


def _interval_covers(result: ift.Result, truth: pd.Series | np.ndarray) -> pd.Series:
    """For each item and covariate, whether the 95% interval holds the true signed effect."""
    effects = signed_effects(result)
    return (effects["signed"] - truth).abs() <= Z_95 * effects["effect_std_error"]


def whole_test_cases() -> list[Case]:
    cases = []
    adjustments: list[Adjustment | None] = [None, "bh", "holm"]
    for design, n_dif_items in (("80 items, none with DIF", 0), ("80 items, 12 with DIF", 12)):
        for p_adjust in adjustments:
            run = partial(_whole_test_rates, n_dif_items=n_dif_items, p_adjust=p_adjust)
            cases.append(Case(design, f"`{p_adjust}`", 100, run))
    return cases


def _whole_test_rates(seed: int, *, n_dif_items: int, p_adjust: Adjustment | None) -> Rates:
    data = designs.long_test(seed, n_dif_items)
    result = ift.fit(data.responses, data.covariates, seed=seed, p_adjust=p_adjust, **EVERY_ITEM)
    is_flagged = result.items["dif"]
    has_dif = data.truth["group"]
    n_false = (is_flagged & ~has_dif).sum()
    return {
        "Hit rate": is_flagged[has_dif].mean(),
        "Share of false flags": n_false / max(is_flagged.sum(), 1),
        "Any false flag": float(n_false > 0),
    }


def stopping_rule_cases() -> list[Case]:
    """The level of the p-values of tests that `p_adjust` ends early."""
    return [Case("No DIF: 500 persons, 40 items", "`screen`, `bh`", 800, _stopping_rule_rates)]


def _stopping_rule_rates(seed: int) -> Rates:
    """The covariate is binary and normal in turn."""
    rng = np.random.default_rng(seed)
    solves = rng.logistic(size=(500, 40)) < rng.normal(size=(500, 1)) - rng.normal(0, 0.8, 40)
    covariate = rng.normal(size=500) if seed % 2 else rng.integers(0, 2, 500)
    result = ift.screen(
        solves.astype(int),
        {"x": covariate},
        p_adjust="bh",
        min_effect=0,
        purify=False,
        max_depth=1,
        seed=seed,
    )
    p_values = result.tests["p_value"].to_numpy()
    return {
        **{f"p up to {level}": (p_values <= level).mean() for level in LEVELS},
        "Draws": result.tests["n_draws"].mean(),
        "Any flag": float(bool(result.dif_items)),
        "Any flag, Holm": float(adjusted(p_values, "holm").min() <= 0.05),
    }
