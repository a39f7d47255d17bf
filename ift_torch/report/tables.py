"""The tidy tables behind every view of a result."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Record, Step
from ift_torch.model.tree import Rule
from ift_torch.report import words

Row = dict[str, Any]

# The type of each column, so that an empty table has the types of a full one. None leaves it to pandas.
TESTS = {
    "item": None, "component": None, "node": None, "n": int, "variable": None, "threshold": float, "left": None,
    "statistic": float, "p_value": float, "level": float, "accepted": bool, "effect": float, "grade": None,
    "effect_std_error": float, "harder_for": None, "status": None,
}  # fmt: skip
LEAVES = {
    "item": None, "component": None, "rule": None, "n": int, "estimate": float, "std_error": float,
    "separated": bool,
}  # fmt: skip
ITEMS = {
    "item": None, "dif": bool, "testable": bool, "type": None, "variables": None, "n_splits": int, "n": int,
    "effect": float, "grade": None, "anchor": bool,
}  # fmt: skip
SCAN = {"item": None, "component": None, "variable": None, "threshold": float, "left": None, "statistic": float}


def as_frame(rows: Sequence[Row], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in columns.items()})


def step_rows(record: Record) -> list[Row]:
    return [_step_row(record, step) for step in record.steps]


def leaf_rows(record: Record) -> list[Row]:
    return [
        {
            "item": item.name,
            "component": component,
            "rule": words.conjunction(words.conditions(record.covariates, tree, leaf.path)),
            "n": leaf.n,
            "estimate": None if leaf.separated else leaf.value,
            "std_error": leaf.std_error,
            "separated": leaf.separated,
        }
        for index, item in enumerate(record.items)
        for component, tree, leaves in zip(
            ("intercept", "slope"), record.trees(index), (item.intercepts, item.slopes), strict=True
        )
        for leaf in leaves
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
        }
        for index, item in enumerate(record.items)
    ]


SAVED = {"tests": (step_rows, TESTS), "leaves": (leaf_rows, LEAVES), "items": (item_rows, ITEMS)}


def scan_table(items: Sequence[str | int], steps: Iterable[tuple[int, str, Covariate, Rule, float]]) -> pd.DataFrame:
    rows = [
        {"item": items[item], "component": component, **_rule_cells(rule, covariate), "statistic": statistic}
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
    side = effect.harder if effect.crossing is None else None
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
        "harder_for": words.condition(step.rule, covariate, side) if side else None,
        "status": step.status,
    }
