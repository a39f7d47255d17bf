"""The tidy tables behind every view of a result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import cycle, pairwise
from typing import Any

import pandas as pd

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Coefficient, Effect, FirstSplit, Record, Shrunken, Step
from ift_torch.model.tree import Rule
from ift_torch.report import words

Row = dict[str, Any]

# The type of each column, so that an empty table has the types of a full one. None leaves it to pandas.
TESTS = {
    "item": None, "component": None, "node": None, "n": int, "variable": None, "threshold": float, "left": None,
    "statistic": float, "p_value": float, "level": float, "accepted": bool, "effect": float, "grade": None,
    "effect_std_error": float, "harder_for": None, "status": None, "n_draws": "Int64", "mh_effect": float,
    "shrunken_effect": float, "chance_moderate": float, "threshold_low": float, "threshold_high": float,
}  # fmt: skip
LEAVES = {
    "item": None, "component": None, "rule": None, "n": int, "estimate": float, "std_error": float,
    "separated": bool, "step": None,
}  # fmt: skip
ITEMS = {
    "item": None, "dif": bool, "testable": bool, "type": None, "variables": None, "n_splits": int, "n": int,
    "effect": float, "grade": None, "anchor": bool, "n_categories": int, "p_value": float, "p_adjusted": float,
    "not_compared": None, "label": None, "shrunken_effect": float, "chance_moderate": float,
    "subscale": None, "levels_not_compared": None,
}  # fmt: skip
EFFECTS = {
    "item": None, "variable": None, "left": None, "n_left": "Int64", "n_right": "Int64", "statistic": float,
    "p_value": float, "effect": float, "effect_std_error": float, "harder_for": None, "mh_effect": float,
    "compared": bool, "shrunken_effect": float, "chance_moderate": float,
}  # fmt: skip
IMPACT = {
    "variable": None,
    "level": None,
    "n": int,
    "points": float,
    "points_sd": float,
    "subscale": None,
}
CALIBRATION = {
    "item": None,
    "discrimination": float,
    "step": int,
    "difficulty": float,
    "categories": None,
    "subscale": None,
}
SCAN = {
    "item": None,
    "component": None,
    "variable": None,
    "threshold": float,
    "left": None,
    "statistic": float,
}


def as_frame(rows: Sequence[Row], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in columns.items()}
    )


def step_rows(record: Record) -> list[Row]:
    return [_step_row(record, step) for step in record.steps]


def leaf_rows(record: Record) -> list[Row]:
    return [
        {
            "item": item.name,
            "component": component,
            "rule": words.conjunction(
                words.conditions(record.covariates, record.trees(index)[tree], leaf.path)
            ),
            "n": leaf.n,
            "estimate": None if leaf.separated else leaf.value,
            "std_error": leaf.std_error,
            "separated": leaf.separated,
            "step": step,
        }
        for index, item in enumerate(record.items)
        for component, tree, leaf, step in _coefficients(record, index)
    ]


def item_rows(record: Record) -> list[Row]:
    return [
        {
            "item": item.name,
            "dif": bool(record.splits[index]),
            "testable": not item.untestable,
            "type": record.type(index),
            "variables": words.variables(record, index),
            "n_splits": len(record.splits[index]),
            "n": item.n,
            "effect": record.effect(index),
            "grade": record.grade(index),
            "anchor": item.anchor,
            "n_categories": len(item.points),
            "p_value": item.p_value,
            "p_adjusted": item.p_adjusted,
            "not_compared": ", ".join(words.not_compared(record, index)),
            "label": item.label,
            **_shrunken_cells(record.shrunken(index)),
            "subscale": record.subscale_of[index].name,
            "levels_not_compared": _levels_not_compared(record, index),
        }
        for index, item in enumerate(record.items)
    ]


def _levels_not_compared(record: Record, item: int) -> str:
    texts = []
    for position, levels in record.levels_not_compared(item).items():
        covariate = record.covariates[position]
        texts.append(f"{covariate.name}: {', '.join(covariate.labels[level] for level in levels)}")
    return "; ".join(texts)


def effect_rows(record: Record) -> list[Row]:
    if record.first_splits is None:
        return []
    found = {(split.item, split.rule.covariate): split for split in record.first_splits}
    return [
        dict.fromkeys(EFFECTS)
        | {"item": item.name, "variable": covariate.name, "compared": (index, column) in found}
        | (_first_split_cells(found[index, column], covariate) if (index, column) in found else {})
        for index, item in enumerate(record.items)
        for column, covariate in enumerate(record.covariates)
    ]


def impact_rows(record: Record) -> list[Row]:
    return [
        row | {"subscale": part.subscale_name}
        for part in record.parts
        for row in _impact_rows(part)
    ]


def _impact_rows(record: Record) -> list[Row]:
    if record.impact is None:
        return []
    sd = record.impact.points_sd
    return [
        {
            "variable": record.covariates[level.covariate].name,
            "level": level.label,
            "n": level.n,
            "points": level.points,
            "points_sd": level.points / sd if sd and level.points is not None else None,
        }
        for level in record.impact.levels
    ]


def calibration_rows(record: Record) -> list[Row]:
    return [
        row | {"subscale": part.subscale_name}
        for part in record.parts
        for row in _calibration_rows(part)
    ]


def _calibration_rows(record: Record) -> list[Row]:
    scoring = record.scoring
    return [
        {
            "item": fit.name,
            "discrimination": slope,
            "step": step,
            "difficulty": value,
            "categories": f"{low} to {high}",
        }
        for fit, slope, difficulties in zip(
            record.items, scoring.discriminations, scoring.difficulties, strict=False
        )
        for step, (value, (low, high)) in enumerate(
            zip(difficulties or (), pairwise(fit.values), strict=False), 1
        )
    ]


SAVED: dict[str, tuple[Callable[[Record], list[Row]], dict[str, Any]]] = {
    "tests": (step_rows, TESTS),
    "leaves": (leaf_rows, LEAVES),
    "items": (item_rows, ITEMS),
    "effects": (effect_rows, EFFECTS),
    "impact": (impact_rows, IMPACT),
    "calibration": (calibration_rows, CALIBRATION),
}


def source(record: Record) -> dict[str, Any]:
    """The provenance as plain text, lists and dictionaries."""
    fields = asdict(record.provenance)
    return {
        name: value if isinstance(value, str) else list(value) for name, value in fields.items()
    }


def scan_table(
    items: Sequence[str | int], steps: Iterable[tuple[int, str, Covariate, Rule, float]]
) -> pd.DataFrame:
    rows = [
        {
            "item": items[item],
            "component": component,
            **_rule_cells(rule, covariate),
            "statistic": statistic,
        }
        for item, component, covariate, rule, statistic in steps
    ]
    return as_frame(rows, SCAN)


def _rule_cells(rule: Rule, covariate: Covariate) -> Row:
    return {
        "variable": covariate.name,
        "threshold": rule.threshold if covariate.scale == "number" else None,
        "left": words.condition(rule, covariate, "L"),
    }


def _step_row(record: Record, step: Step) -> Row:
    covariate, effect = record.covariates[step.rule.covariate], step.effect
    ends = step.threshold_range if covariate.scale == "number" else None
    return {
        "item": record.items[step.item].name,
        "component": step.component,
        "node": words.node(record, step),
        "n": step.n_left + step.n_right,
        **_rule_cells(step.rule, covariate),
        "statistic": step.statistic,
        "p_value": step.p_value,
        "level": step.level,
        "accepted": step.accepted,
        "effect": effect.size,
        "grade": step.grade,
        "effect_std_error": effect.std_error,
        "harder_for": _harder_for(step.rule, covariate, effect),
        "status": step.status,
        "n_draws": step.n_draws,
        "mh_effect": step.mh_effect,
        **_shrunken_cells(step.shrunken),
        "threshold_low": ends and ends.low,
        "threshold_high": ends and ends.high,
    }


def _shrunken_cells(shrunken: Shrunken | None) -> Row:
    return {
        "shrunken_effect": shrunken and shrunken.size,
        "chance_moderate": shrunken and shrunken.chance_moderate,
    }


def _first_split_cells(split: FirstSplit, covariate: Covariate) -> Row:
    return {
        "left": words.condition(split.rule, covariate, "L"),
        "n_left": split.n_left,
        "n_right": split.n_right,
        "statistic": split.statistic,
        "p_value": split.p_value,
        "effect": split.effect.size,
        "effect_std_error": split.effect.std_error,
        "harder_for": _harder_for(split.rule, covariate, split.effect),
        "mh_effect": split.mh_effect,
        **_shrunken_cells(split.shrunken),
    }


def _harder_for(rule: Rule, covariate: Covariate, effect: Effect) -> str | None:
    return (
        words.condition(rule, covariate, effect.harder)
        if effect.harder and effect.crossing is None
        else None
    )


def _coefficients(record: Record, item: int) -> Iterator[tuple[str, int, Coefficient, str | None]]:
    """Each with its component, the tree that its path is in, and for a step the categories that it joins."""
    fit = record.items[item]
    yield from (("intercept", 0, leaf, None) for leaf in fit.intercepts)
    yield from (("slope", 1, leaf, None) for leaf in fit.slopes)
    for step, (lower, upper) in zip(fit.steps, cycle(pairwise(fit.values))):
        yield "step", 0, step, f"{lower} to {upper}"
