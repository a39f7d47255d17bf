"""False alarms on the wrong matching score and on the right one, and the warning that tells."""

from collections import Counter
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import ift_torch as ift
from rates import ability_designs, score_designs, screening_designs
from rates.cases import EVERY_ITEM, SHARED, Case, Design, Rates, among, rates

FIRST_SPLITS: dict[str, Any] = {**EVERY_ITEM, "max_depth": 1}
TRAIT_WARNINGS = {"second_trait", "not_reached"}
CHECKS = ("several_traits", "second_trait", "duplicate_items", "computed_item", "end_of_score")


def ability_cases() -> list[Case]:
    """Without DIF, a quarter of the persons are 1 SD lower. With DIF, none are."""
    cases = []
    for name, design in ability_designs.DESIGNS.items():
        for score_model in ("sum", "irt"):
            run = partial(_ability_rates, design, score_model=score_model)
            cases.append(Case(name, f"`{score_model}`", 20, run))
            if design is ability_designs.graded:
                with_free_steps = partial(run, steps="free")
                cases.append(Case(name, f"`{score_model}`, free steps", 20, with_free_steps))
    return cases


def _ability_rates(design: Design, seed: int, **options: Any) -> Rates:
    options |= FIRST_SPLITS
    clean = design(seed, gap=1.0)
    result = ift.fit(clean.responses, clean.covariates, seed=seed, **options)
    with_dif = rates(partial(design, effect=0.15), "fit", seed, **options)
    return {
        "False alarms": result.items["dif"].mean(),
        "Root mean square effect": _root_mean_square(result.effects["effect"]),
        "Hit rate, no gap": with_dif["Hit rate"],
    }


def _root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt(values.pow(2).mean()))


def right_score_cases() -> list[Case]:
    """No item has DIF in any of these."""
    cases = []
    for correlation, n_categories in ((0.3, 2), (0.7, 2), (0.3, 5)):
        name = f"Two traits that correlate {correlation}, {n_categories} categories"
        design = partial(
            score_designs.two_traits, correlation=correlation, n_categories=n_categories
        )
        on_subscales = partial(_false_alarms, design, subscales=score_designs.SUBSCALES)
        cases += [
            Case(name, "one sum", 50, partial(_false_alarms, design)),
            Case(name, "`subscales`", 50, on_subscales),
            Case(name, "`subscales`, `irt`", 50, partial(on_subscales, score_model="irt")),
        ]
    for n_grades, gap in ((2, 1.0), (2, 1.5), (3, 1.0)):
        name = f"Forms for {n_grades} grades, {gap} SD apart"
        design = partial(score_designs.forms_by_grade, gap=gap, n_grades=n_grades)
        for score_model in ("sum", "irt"):
            run = partial(_false_alarms, design, score_model=score_model)
            cases.append(Case(name, f"`{score_model}`", 50, run))
    return cases


def _false_alarms(design: Design, seed: int, **options: Any) -> Rates:
    data = design(seed)
    items = data.truth.index
    tested = ift.fit(data.responses, data.covariates, seed=seed, **options, **FIRST_SPLITS)
    screened = ift.screen(data.responses, data.covariates, seed=seed, **options)
    effects = tested.effects.set_index("item").loc[items, "effect"]
    return {
        "False alarms, `fit`": tested.items.loc[items, "dif"].mean(),
        "False alarms, `screen`": screened.items.loc[items, "dif"].mean(),
        "Root mean square effect": _root_mean_square(effects),
    }


def second_trait_cases() -> list[Case]:
    paper = partial(ift.simulate, "three-covariates", dif_share=0.2, strength=1.6)
    unequal = partial(ability_designs.complete, gap=1.0, n_items=20, n_persons=3000)
    one_trait: dict[str, Design] = {
        "No DIF, 800 persons": partial(ift.simulate, "three-covariates", dif_share=0),
        "The paper's scenario with strong DIF": paper,
        "2PL, a gap of 1 SD": unequal,
        "The same, 4 items with strong DIF": partial(unequal, effect=1.0),
        "Mixed formats with DIF": screening_designs.mixed_formats,
        "Mixed formats in booklets, with DIF": screening_designs.mixed_booklets,
        "Graded ratings, a gap of 1 SD": partial(screening_designs.graded_ratings, impact=1.0),
    }
    traits = score_designs.two_traits
    second_trait: dict[str, Design] = {
        "Traits that correlate 0.3": partial(traits, correlation=0.3),
        "The same, 800 persons": partial(traits, correlation=0.3, n_persons=800),
        "Traits that correlate 0.7": partial(traits, correlation=0.7),
        "Traits that correlate 0.7, ratings": partial(traits, correlation=0.7, n_categories=5),
        "Traits that correlate 0.85, ratings": partial(traits, correlation=0.85, n_categories=5),
        "Items not reached, scored 0": score_designs.speeded,
    }
    return [
        *(
            Case(name, "one trait", 100, partial(_needless, make))
            for name, make in one_trait.items()
        ),
        *(Case(name, "two", 50, partial(_needed, make)) for name, make in second_trait.items()),
    ]


def _screened(design: Design, seed: int) -> tuple[int, bool]:
    """The number of flags, and whether there is a warning of a second trait."""
    data = design(seed=seed)
    result = ift.screen(data.responses, data.covariates, seed=seed)
    return len(result.dif_items), bool(TRAIT_WARNINGS & set(_kinds(result)))


def _needless(design: Design, seed: int) -> Rates:
    _, is_warned = _screened(design, seed)
    return {"Warned, one trait": float(is_warned)}


def _needed(design: Design, seed: int) -> Rates:
    n_false, is_warned = _screened(design, seed)
    return {"Three false flags": float(n_false >= 3), "Warned then": among(n_false >= 3, is_warned)}


def _kinds(result: ift.Result) -> list[str]:
    messages = [*result._record.notes, *result.warnings]
    return [getattr(message, "kind", "") for message in messages]


def corpus_cases() -> list[Case]:
    """The share of real data sets in which each check speaks. The seed numbers the data set."""
    if not (SHARED / "corpus").exists():
        return []
    sizes = Counter(_corpus()["truth"])
    return [
        Case(kind, "`screen`", sizes[kind], partial(_corpus_checks, kind))
        for kind in ("multidimensional", "valid")
    ]


@cache
def _corpus() -> pd.DataFrame:
    return pd.read_csv(SHARED / "corpus/index.csv")


def _corpus_checks(kind: str, number: int) -> list[Rates]:
    entry = _corpus().query("truth == @kind").iloc[number]
    table = pd.read_csv(SHARED / f"corpus/{entry['name']}.csv")
    try:
        result = ift.screen(table[entry["items"].split(",")], table[entry["covariates"].split(",")])
    except ift.InputError:
        return [{"refused": 1.0}]
    kinds = {"second_trait" if kind in TRAIT_WARNINGS else kind for kind in _kinds(result)}
    return [{"refused": 0.0} | {check: float(check in kinds) for check in CHECKS}]
