"""The table of all nodes of the flagged items' trees."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Record
from ift_torch.model.tree import INTERCEPT_TREE, SLOPE_TREE, Rule, node_numbers
from ift_torch.report.tables.result_tables import Row, as_frame
from ift_torch.report.text import rules

TREES = {"intercept": INTERCEPT_TREE, "slope": SLOPE_TREE}
COLUMNS: dict[str, Any] = {
    "item": None,
    "component": None,
    "node": int,
    "parent": "Int64",
    "is_leaf": bool,
    "variable": None,
    "threshold": float,
    "levels": object,
    "rule": None,
    "n": int,
    "estimate": float,
}


def node_table(record: Record) -> pd.DataFrame:
    rows = [
        row
        for item in record.flagged
        for component in TREES
        for row in _rows_of_tree(record, item, component)
    ]
    return as_frame(rows, COLUMNS)


def _rows_of_tree(record: Record, item: int, component: str) -> Iterator[Row]:
    fit = record.items[item]
    tree = record.trees(item)[TREES[component]]
    leaves = {leaf.path: leaf for leaf in (fit.slopes if component == "slope" else fit.intercepts)}
    numbers = node_numbers(tree)
    for path, number in numbers.items():
        row = dict.fromkeys(COLUMNS) | {
            "item": fit.name,
            "component": component,
            "node": number,
            "parent": numbers[path[:-1]] if path else None,
            "is_leaf": path in leaves,
            "rule": rules.at_node(record.covariates, tree, path),
            "n": sum(leaf.n for leaf in leaves.values() if leaf.path.startswith(path)),
        }
        if path in tree:
            row |= _split_cells(tree[path], record.covariates[tree[path].covariate])
        elif not leaves[path].separated:
            row["estimate"] = leaves[path].value
        yield row


def _split_cells(rule: Rule, covariate: Covariate) -> Row:
    """What goes left: the numbers up to a threshold, or some named levels."""
    left_levels = rule.left_levels
    if covariate.scale == "ordered" and rule.threshold is not None:
        left_levels = tuple(range(int(rule.threshold) + 1))
    return {
        "variable": covariate.name,
        "threshold": rule.threshold if covariate.scale == "number" else None,
        "levels": tuple(covariate.labels[level] for level in left_levels) or None,
    }
