"""The tidy tables of a result. docs/results.md gives the meaning of every column.

To add a column, put it last in its table's mapping below, and into the function that makes its
rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import cycle, pairwise
from typing import Any

import pandas as pd

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import (
    Coefficient,
    Effect,
    FirstSplit,
    ItemFit,
    Record,
    Shrunken,
    TriedSplit,
)
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE, Rule
from ift_torch.report.text import rules, who, words
from ift_torch.report.text.formats import interval

Row = dict[str, Any]

# The type of each column, so that an empty table has the types of a full one. None, for text and
# names, leaves it to pandas.
TESTS = {
    "item": None,
    "component": None,
    "node": None,
    "n": int,
    "variable": None,
    "threshold": float,
    "left": None,
    "statistic": float,
    "p_value": float,
    "level": float,
    "accepted": bool,
    "effect": float,
    "grade": None,
    "effect_std_error": float,
    "harder_for": None,
    "status": None,
    "n_draws": "Int64",
    "mh_effect": float,
    "shrunken_effect": float,
    "chance_moderate": float,
    "threshold_low": float,
    "threshold_high": float,
    "effect_low": float,
    "effect_high": float,
    "close": "boolean",
    "rivals": None,
}
LEAVES = {
    "item": None,
    "component": None,
    "rule": None,
    "n": int,
    "estimate": float,
    "std_error": float,
    "separated": bool,
    "step": None,
}
ITEMS = {
    "item": None,
    "dif": bool,
    "testable": bool,
    "type": None,
    "variables": None,
    "n_splits": int,
    "n": int,
    "effect": float,
    "grade": None,
    "anchor": bool,
    "n_categories": int,
    "p_value": float,
    "p_adjusted": float,
    "not_compared": None,
    "label": None,
    "shrunken_effect": float,
    "chance_moderate": float,
    "subscale": None,
    "levels_not_compared": None,
    "verdict": None,
}
EFFECTS = {
    "item": None,
    "variable": None,
    "left": None,
    "n_left": "Int64",
    "n_right": "Int64",
    "statistic": float,
    "p_value": float,
    "effect": float,
    "effect_std_error": float,
    "harder_for": None,
    "mh_effect": float,
    "compared": bool,
    "shrunken_effect": float,
    "chance_moderate": float,
    "effect_low": float,
    "effect_high": float,
}
IMPACT = {
    "variable": None,
    "level": None,
    "n": int,
    "points": float,
    "points_sd": float,
    "subscale": None,
}
GAPS = {
    "subscale": None,
    "variable": None,
    "level": None,
    "reference": None,
    "n": int,
    "gap": float,
    "gap_std_error": float,
    "gap_split": float,
    "gap_split_std_error": float,
    "gap_dropped": float,
    "change": float,
    "change_std_error": float,
    "reason": None,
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
    "missing": None,
    "left_in_words": None,
}
SIDE_NAMES = {"L": "left", "R": "right", None: None}


def as_frame(rows: Sequence[Row], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in columns.items()}
    )


def test_rows(record: Record) -> list[Row]:
    return [_test_row(record, split) for split in record.tried_splits]


def leaf_rows(record: Record) -> list[Row]:
    rows = []
    for item, fit in enumerate(record.items):
        trees = record.trees(item)
        for component, leaf, categories in _coefficients(fit):
            # Steps that differ between leaves follow the intercept's tree.
            tree = trees[SLOPE_TREE if component == "slope" else INTERCEPT_TREE]
            row = {
                "item": fit.name,
                "component": component,
                "rule": rules.at_node(record.covariates, tree, leaf.path),
                "n": leaf.n,
                "estimate": None if leaf.separated else leaf.value,
                "std_error": leaf.std_error,
                "separated": leaf.separated,
                "step": categories,
            }
            rows.append(row)
    return rows


def item_rows(record: Record) -> list[Row]:
    return [_item_row(record, item) for item in range(len(record.items))]


def effect_rows(record: Record) -> list[Row]:
    if record.first_splits is None:
        return []
    found = {(split.item, split.rule.covariate): split for split in record.first_splits}
    rows = []
    for item, fit in enumerate(record.items):
        for index, covariate in enumerate(record.covariates):
            split = found.get((item, index))
            row: Row = dict.fromkeys(EFFECTS)
            row |= {"item": fit.name, "variable": covariate.name, "compared": split is not None}
            if split is not None:
                row |= _first_split_cells(split, covariate)
            rows.append(row)
    return rows


def impact_rows(record: Record) -> list[Row]:
    rows = []
    for subscale in record.subscales:
        if subscale.impact is None:
            continue
        sd = subscale.impact.points_sd
        for level in subscale.impact.levels:
            row = {
                "variable": record.covariates[level.covariate].name,
                "level": level.label,
                "n": level.n,
                "points": level.points,
                "points_sd": level.points / sd if sd and level.points is not None else None,
                "subscale": subscale.name,
            }
            rows.append(row)
    return rows


def gap_rows(record: Record) -> list[Row]:
    rows = []
    for subscale in record.subscales:
        for gap in subscale.consequences.gaps if subscale.consequences else ():
            row = {
                "subscale": subscale.name,
                "variable": record.covariates[gap.covariate].name,
                "level": gap.level.label,
                "reference": gap.reference.label,
                "n": gap.n,
                "gap": gap.as_scored,
                "gap_std_error": gap.std_error,
                "gap_split": gap.split,
                "gap_split_std_error": gap.split_std_error,
                "gap_dropped": gap.dropped,
                "change": gap.change,
                "change_std_error": gap.change_std_error,
                "reason": gap.reason,
            }
            rows.append(row)
    return rows


def calibration_rows(record: Record) -> list[Row]:
    rows = []
    for part in record.parts:
        # Only a calibration of abilities has discriminations, so other scores get no rows.
        for item, discrimination in enumerate(part.scoring.discriminations):
            fit = part.items[item]
            steps = zip(part.scoring.difficulties[item] or (), pairwise(fit.values), strict=False)
            for number, (difficulty, (lower, upper)) in enumerate(steps, start=1):
                row = {
                    "item": fit.name,
                    "discrimination": discrimination,
                    "step": number,
                    "difficulty": difficulty,
                    "categories": f"{lower} to {upper}",
                    "subscale": part.subscale_name,
                }
                rows.append(row)
    return rows


# The tables that a saved result holds, and that the command line writes as files.
SAVED: dict[str, tuple[Callable[[Record], list[Row]], dict[str, Any]]] = {
    "tests": (test_rows, TESTS),
    "leaves": (leaf_rows, LEAVES),
    "items": (item_rows, ITEMS),
    "effects": (effect_rows, EFFECTS),
    "impact": (impact_rows, IMPACT),
    "calibration": (calibration_rows, CALIBRATION),
    "gaps": (gap_rows, GAPS),
}


def source(record: Record) -> dict[str, Any]:
    """The provenance as plain text, lists and dictionaries."""
    fields = asdict(record.provenance).items()
    return {name: value if isinstance(value, str) else list(value) for name, value in fields}


def scan_table(
    items: Sequence[str | int], cuts: Iterable[tuple[int, str, Covariate, Rule, float]]
) -> pd.DataFrame:
    """From each cut's item, component, covariate, rule and statistic."""
    # Most items share their rules, so each is worded once.
    cells_of: dict[Rule, Row] = {}
    rows = []
    for item, component, covariate, rule, statistic in cuts:
        if rule not in cells_of:
            left = who.on_side([covariate], replace(rule, covariate=0), "L")
            plain = {"missing": SIDE_NAMES[rule.missing], "left_in_words": left.short}
            cells_of[rule] = _rule_cells(rule, covariate) | plain
        row = {"item": items[item], "component": component, "statistic": statistic}
        rows.append(row | cells_of[rule])
    return as_frame(rows, SCAN)


def _names(record: Record, covariates: Iterable[int]) -> str:
    return ", ".join(record.covariates[covariate].name for covariate in covariates)


def _item_row(record: Record, item: int) -> Row:
    fit = record.items[item]
    return {
        "item": fit.name,
        "dif": bool(record.splits[item]),
        "testable": not fit.untestable,
        "type": record.type(item),
        "variables": _names(record, words.split_covariates(record, item)),
        "n_splits": len(record.splits[item]),
        "n": fit.n,
        "effect": record.effect(item),
        "grade": record.grade(item),
        "anchor": fit.anchor,
        "n_categories": len(fit.points),
        "p_value": fit.p_value,
        "p_adjusted": fit.p_adjusted,
        "not_compared": _names(record, words.not_compared(record, item)),
        "label": fit.label,
        **_shrunken_cells(record.shrunken(item)),
        "subscale": record.subscale_of[item].name,
        "levels_not_compared": _levels_not_compared(record, item),
        "verdict": record.verdict(item),
    }


def _levels_not_compared(record: Record, item: int) -> str:
    texts = []
    for position, levels in record.levels_not_compared(item).items():
        covariate = record.covariates[position]
        texts.append(f"{covariate.name}: {', '.join(covariate.labels[level] for level in levels)}")
    return "; ".join(texts)


def _rule_cells(rule: Rule, covariate: Covariate) -> Row:
    return {
        "variable": covariate.name,
        "threshold": rule.threshold if covariate.scale == "number" else None,
        "left": rules.condition(rule, covariate, "L"),
    }


def _test_row(record: Record, split: TriedSplit) -> Row:
    covariate = record.covariates[split.rule.covariate]
    ends = split.threshold_range if covariate.scale == "number" else None
    return {
        "item": record.items[split.item].name,
        "component": split.component,
        "node": rules.node(record, split),
        "n": split.n_left + split.n_right,
        **_rule_cells(split.rule, covariate),
        "statistic": split.statistic,
        "p_value": split.p_value,
        "level": split.level,
        "accepted": split.accepted,
        "effect": split.effect.size,
        "grade": split.grade,
        "effect_std_error": split.effect.std_error,
        **_interval(split.effect),
        "harder_for": _harder_for(split.rule, covariate, split.effect),
        "status": split.status,
        "n_draws": split.n_draws,
        "mh_effect": split.mh_effect,
        **_shrunken_cells(split.shrunken),
        "threshold_low": None if ends is None else ends.low,
        "threshold_high": None if ends is None else ends.high,
        "close": record.is_close(split),
        "rivals": None if split.rivals is None else _names(record, split.rivals),
    }


def _shrunken_cells(shrunken: Shrunken | None) -> Row:
    if shrunken is None:
        return {"shrunken_effect": None, "chance_moderate": None}
    return {"shrunken_effect": shrunken.size, "chance_moderate": shrunken.chance_moderate}


def _first_split_cells(split: FirstSplit, covariate: Covariate) -> Row:
    return {
        "left": rules.condition(split.rule, covariate, "L"),
        "n_left": split.n_left,
        "n_right": split.n_right,
        "statistic": split.statistic,
        "p_value": split.p_value,
        "effect": split.effect.size,
        "effect_std_error": split.effect.std_error,
        **_interval(split.effect),
        "harder_for": _harder_for(split.rule, covariate, split.effect),
        "mh_effect": split.mh_effect,
        **_shrunken_cells(split.shrunken),
    }


def _harder_for(rule: Rule, covariate: Covariate, effect: Effect) -> str | None:
    """None if the curves cross, since no side is then worse off throughout."""
    if effect.harder is None or effect.crossing is not None:
        return None
    return rules.condition(rule, covariate, effect.harder)


def _coefficients(fit: ItemFit) -> Iterator[tuple[str, Coefficient, str | None]]:
    """Each coefficient after its component, and for a step the two categories that it joins."""
    for leaf in fit.intercepts:
        yield "intercept", leaf, None
    for leaf in fit.slopes:
        yield "slope", leaf, None
    for step, (lower, upper) in zip(fit.steps, cycle(pairwise(fit.values))):
        yield "step", step, f"{lower} to {upper}"


def _interval(effect: Effect) -> Row:
    low, high = interval(effect) or (None, None)
    return {"effect_low": low, "effect_high": high}
