"""Whether contrasts hold their level where no item has DIF, and the trees' intervals theirs."""

from collections.abc import Callable
from functools import partial

import ift_torch as ift
from ift_torch.argument_types import ScoreModel
from ift_torch.data.facts import DOUBTS
from rates import contrast_designs as designs
from rates import screening_designs
from rates.cases import Case, Rates
from rates.contrast_designs import FAMILIES, Arguments

Design = Callable[[int, str], Arguments]
FOCAL_SCHOOLS = (6, 12, 75)
SAMPLING_DESIGNS = ("clusters", "zones", "Fay")


def level_cases() -> list[Case]:
    far_apart = partial(designs.two_groups, gap=1)
    made: list[tuple[str, Design, ScoreModel]] = [
        ("One of 8 items withheld", partial(designs.withheld, n_items=8), "sum"),
        ("One of 12 items withheld", partial(designs.withheld, n_items=12), "sum"),
        ("One of 20 items withheld", partial(designs.withheld, n_items=20), "sum"),
        ("One group omits 30% of 8 items", designs.omitting, "sum"),
        ("Two forms with 10 link items", designs.two_forms, "sum"),
        ("Two anchors", designs.two_anchors, "irt"),
        ("A gap of 1 SD", far_apart, "sum"),
        ("A gap of 1 SD", far_apart, "irt"),
        ("A gap, and one of 12 withheld", partial(designs.withheld, n_items=12, gap=1), "irt"),
        ("A gap, and 30% of 8 omitted", partial(designs.omitting, gap=1), "irt"),
        ("A gap, and two anchors", partial(designs.two_anchors, gap=1), "irt"),
        ("Ten countries, each against the rest", designs.countries, "irt"),
    ]
    cases = [
        Case(name, f"{family}, {score_model}", 200, partial(_rates, design, family, score_model))
        for name, design, score_model in made
        for family in FAMILIES
    ]
    booklets = partial(_rates, _booklets, "Rasch", "sum")
    return [*cases, Case("Five booklets, dealt unevenly", "Rasch, sum", 100, booklets)]


def school_cases() -> list[Case]:
    made = [(n_focal, design) for n_focal in FOCAL_SCHOOLS for design in SAMPLING_DESIGNS]
    return [
        Case(
            f"{n_focal} focal schools",
            f"{family}, {design}",
            100,
            partial(
                _rates, partial(designs.schools, n_focal=n_focal, design=design), family, "sum"
            ),
        )
        for n_focal, design in [(75, "none"), *made]
        for family in FAMILIES
    ]


def interval_cases() -> list[Case]:
    return [
        Case(f"{n_focal} focal schools", design, 99, partial(_coverage, n_focal, design))
        for n_focal in FOCAL_SCHOOLS
        for design in SAMPLING_DESIGNS
    ]


def _rates(design: Design, family: str, score_model: ScoreModel, seed: int) -> Rates:
    table = ift.contrasts(**design(seed, family), score_model=score_model)
    kinds = [getattr(warning, "kind", None) for warning in table.attrs.get(DOUBTS, ())]
    table = table.dropna(subset="p_value")
    return {
        "p up to 0.05": (table["p_value"] <= 0.05).mean(),
        "Mean delta": table["mh_delta"].mean(),
        "B or C": (~table["category"].str.startswith("A")).mean(),
        "Caution of a gap": float("score_gap" in kinds),
    }


def _coverage(n_focal: int, design: str, seed: int) -> Rates:
    """The true effect is 0. The data sets take the families of items in turn."""
    data = designs.schools(seed, FAMILIES[seed % len(FAMILIES)], n_focal, design)
    effects = ift.fit(**data, n_permutations=0, max_splits=1).effects
    return {
        "Interval covers": (effects["effect_low"] <= 0).mean(),
        "1.96 standard errors cover": (
            effects["effect"] <= 1.96 * effects["effect_std_error"]
        ).mean(),
    }


def _booklets(seed: int, _: str) -> Arguments:
    data = screening_designs.booklets(seed)
    return {"responses": data.responses, "covariates": data.covariates}
