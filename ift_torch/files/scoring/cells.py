"""One item's responses to points, by the first rule that applies to each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data import facts
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import fact
from ift_torch.data.responses import distinct_cells, points_of_words, response_value
from ift_torch.data.tables import refuse_if_unclear
from ift_torch.data.wording import is_a_mark, means_missing, most_marks, no_answers
from ift_torch.errors import InputError, listing
from ift_torch.files.formats.codebook import is_declared_missing
from ift_torch.files.scoring.rules import Code, Recoding, as_code, code_set

WAYS = {"key": "by the key", "recode": "by the recoding", "labels": "from their labels"}
SUSPICIOUS_ANSWERS = {7.0, 8.0, 9.0, 97.0, 98.0, 99.0, -9.0, -99.0, "*", "?"}


class Rules(NamedTuple):
    """All that decides one item's points. They apply in this order."""

    wrong: set[Code]
    missing: set[Code]
    recoding: Recoding | None
    right: set[Code] | None


class Cell(NamedTuple):
    """One of an item's distinct responses."""

    code: Code
    label: str
    is_no_answer: bool

    @property
    def names(self) -> tuple[Code, ...]:
        return (
            (self.code, as_code(self.label.strip("* "))) if self.label.strip("* ") else (self.code,)
        )

    @property
    def shown(self) -> str:
        code = label_of(self.code)
        return (
            code
            if not self.label
            else repr(self.label)
            if isinstance(self.code, str)
            else f"{code} ({self.label})"
        )


class Scored(NamedTuple):
    points: np.ndarray
    way: str | None  # a key of `WAYS`; None if the cells were points already
    top: float | None  # the most points, if a rule gave every cell its own
    remarks: dict[
        str, list[str]
    ]  # the cells that were made "wrong" or "missing", or are "doubtful"
    names: frozenset[Code] = frozenset()  # the codes and labels of its responses
    out_of: float | None = None  # the most marks, if the file states them


def score_item(column: pd.Series, rules: Rules) -> Scored:
    refuse_if_unclear(column)
    if lost := rules.wrong & code_set(fact(column, facts.DROPPED_CODES)):
        raise InputError(
            f"In {column.name!r}, the code {listing(map(label_of, lost))} became missing when the file was read, so it "
            "cannot count as wrong now. Read the file with keep_codes=True."
        )
    has_facts = fact(column, facts.VALUE_LABELS) or fact(column, facts.MISSING_RANGES)
    if (
        column.dtype.kind in "iuf"
        and isinstance(column.dtype, np.dtype)
        and not has_facts
        and not any(rules)
    ):
        return Scored(column.to_numpy(), None, None, {}, out_of=most_marks(str(column.name), ()))
    positions, distinct = distinct_cells(column)
    cells = _cells(column, distinct, is_keyed=bool(rules.right or points_of_words(column, ())))
    by_label = points_of_words(column, [cell.label for cell in cells]) or {}
    _check_no_answer_is_lost(column.name, cells, rules, by_label)
    values, ways = (
        zip(*(_points(cell, rules, by_label) for cell in cells), strict=True) if cells else ((), ())
    )

    remarks = {
        way: [cell.shown for cell, own in zip(cells, ways, strict=True) if own == way]
        for way in ("wrong", "missing")
    }
    remarks["unscored"] = [
        cell.shown for cell, way in zip(cells, ways, strict=True) if way == "unscored"
    ]
    if rules.right:
        remarks["doubtful"] = [
            c.shown
            for c, way in zip(cells, ways, strict=True)
            if way == "key" and c.code in SUSPICIOUS_ANSWERS - rules.right
        ]
        if "key" in ways and not any(value == 1 for value in values):
            given = listing(sorted(cell.shown for cell in cells if not cell.is_no_answer))
            remarks["unanswered"] = [
                f"{listing(sorted(label_of(code).upper() for code in rules.right))}, among {given}"
            ]
    recoded = {
        value: cell.shown
        for cell, value, way in zip(cells, values, ways, strict=True)
        if way == "recode"
    }
    remarks["merged"] = [
        f"{recoded[value]} and {cell.shown}"
        for cell, value, way in zip(cells, values, ways, strict=True)
        if way == "as is" and value and value in recoded
    ]
    way = next((way for way in WAYS if way in ways), None)
    top = None
    if way and not {"as is", "unscored"} & set(ways) and not any(value < 0 for value in values):
        top = max(1.0, *(value for value in (*values, *by_label.values()) if not math.isnan(value)))
    names = frozenset(
        {name for cell in cells for name in cell.names}
        | code_set(fact(column, facts.DROPPED_CODES))
    )
    out_of = None if way else most_marks(str(column.name), distinct)
    dtype = object if any(isinstance(value, str) for value in values) else float
    return Scored(
        np.array([*values, np.nan], dtype=dtype)[positions], way, top, remarks, names, out_of
    )


def _cells(column: pd.Series, distinct: Sequence[Any], *, is_keyed: bool) -> list[Cell]:
    codes, labels = fact(column, facts.VALUE_CODES) or {}, fact(column, facts.VALUE_LABELS) or {}
    ranges, cells = fact(column, facts.MISSING_RANGES) or (), []
    # Beside a key, "Don't know" is one more wrong option.
    unanswered = frozenset[str]() if is_keyed else no_answers(tuple(labels.values()))
    for each in distinct:
        stored = codes.get(each, each) if isinstance(each, str) else each
        code = as_code(stored)
        label = labels.get(label_of(stored)) or (
            each.strip() if isinstance(each, str) and isinstance(as_code(each), str) else ""
        )
        is_declared = is_declared_missing(stored if isinstance(code, str) else code, ranges)
        cells.append(Cell(code, label, is_declared or means_missing(label) or label in unanswered))
    # A dash stands for no answer, unless the item is answered in signs.
    has_signs = any(cell.code == "+" for cell in cells)
    return [
        cell._replace(is_no_answer=True)
        if not has_signs and cell.label[:1] in "-\u2013" and is_a_mark(cell.label)
        else cell
        for cell in cells
    ]


def _points(cell: Cell, rules: Rules, by_label: Mapping[str, float]) -> tuple[float | str, str]:
    """The cell's points, and the rule that gave them."""
    if pd.isna(cell.code):
        return math.nan, "blank"
    if rules.wrong.intersection(cell.names):
        return 0.0, "wrong"
    if rules.missing.intersection(cell.names):
        return math.nan, "missing"
    if (
        rules.recoding
        and not rules.right
        and (points := rules.recoding.points(*cell.names)) is not None
    ):
        return points, "recode"
    if rules.right and rules.right.intersection(cell.names):
        return 1.0, "key"
    if cell.is_no_answer:
        return math.nan, "missing"
    if rules.right:
        return 0.0, "key"
    if cell.label in by_label:
        return by_label[cell.label], "missing" if math.isnan(by_label[cell.label]) else "labels"
    if by_label and not isinstance(
        cell.code, str
    ):  # among codes that are no points, this one cannot be trusted
        return math.inf, "unscored"
    return response_value(cell.label) if isinstance(cell.code, str) else cell.code, "as is"


def _check_no_answer_is_lost(
    item: object, cells: Sequence[Cell], rules: Rules, by_label: Mapping[str, float]
) -> None:
    codes = {cell.code for cell in cells if not cell.is_no_answer and not pd.isna(cell.code)}
    is_binary = not (
        rules.right or rules.recoding or by_label
    ) and codes - rules.missing - rules.wrong <= {0.0, 1.0}
    for option, named in (("--missing-codes", rules.missing), ("--wrong-codes", rules.wrong)):
        for cell in cells:
            earns_points = by_label.get(cell.label, 0) > 0 or bool(
                rules.right and rules.right.intersection(cell.names)
            )
            is_real = is_binary and cell.code in ((0, 1) if option == "--missing-codes" else (1,))
            if named.intersection(cell.names) and (earns_points or is_real):
                raise InputError(
                    f"{option} {label_of(cell.code)} would discard real responses to {item!r}. Leave that code out."
                )
