"""`score_items`: from answers, codes and labels to points."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data import facts
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import fact, with_facts
from ift_torch.data.responses import code_responses, declared_ranges, distinct_cells, response_value
from ift_torch.data.tables import as_table, refuse_if_unclear
from ift_torch.data.wording import is_a_mark, means_missing, points_by_label
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.codebook import is_declared_missing
from ift_torch.files.rules import Code, Recoding, answer_key, as_code, code_set, recodings
from ift_torch.files.selection import select_columns
from ift_torch.options import Scale, checked_scale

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
        return (self.code, as_code(self.label.strip("* "))) if self.label.strip("* ") else (self.code,)

    @property
    def shown(self) -> str:
        code = label_of(self.code)
        return code if not self.label else repr(self.label) if isinstance(self.code, str) else f"{code} ({self.label})"


class Scored(NamedTuple):
    points: np.ndarray
    way: str | None  # a key of `WAYS`; None if the cells were points already
    top: float | None  # the most points, if a rule gave every cell its own
    remarks: dict[str, list[str]]  # the cells that were made "wrong" or "missing", or are "doubtful"


def score_items(
    raw: Any,
    key: Any = None,
    recode: Any = None,
    wrong_codes: Any = (),
    missing_codes: Any = (),
    reverse: Any = (),
    *,
    scale: Any = "auto",
) -> pd.DataFrame:
    """Turn raw responses into points, with NaN for gaps. A result repeats how they were scored.

    Items that no key or recoding covers are scored from their labels, if those give credit or star the key.

    Args:
        raw: Persons x items. To tell omitted from unseen in a labelled file, read it with `keep_codes=True`.
        key: The right answers: a string with one character per item, a list, a mapping from items, or "first-row".
        recode: From codes to points: a mapping, or text such as "10:19=1,20:29=2,70:79=0"; or a mapping from items
            to either. Codes that it does not list stay as they are.
        wrong_codes: Codes or labels that count as 0 points, even where the file declares them missing.
        missing_codes: Codes or labels that count as missing.
        reverse: The ratings that are worded the other way round.
        scale: As in `fit`. A reversed rating is turned within it.

    Raises:
        InputError: If anything but points is left.
    """
    table, scale = as_table(raw, "raw", "item"), checked_scale(scale)
    items = list(table.columns)
    if isinstance(key, str) and key == "first-row":
        key, table = {name: column.iloc[0] for name, column in table.items()}, table.iloc[1:]
    wrong, missing = code_set(wrong_codes), code_set(missing_codes)
    if both := wrong & missing:
        raise InputError(f"{listing(map(label_of, both))} cannot be both wrong and missing. Name each code once.")
    right, recoding = answer_key(key, items), recodings(recode, items)
    scored = {
        name: _score(column, Rules(wrong, missing, recoding.get(name), right.get(name)))
        for name, column in table.items()
    }
    if unanswered := [
        f"{name} ({each.remarks['unanswered'][0]})" for name, each in scored.items() if "unanswered" in each.remarks
    ]:
        raise InputError(
            f"Nobody gave the answer that the key has for: {listing(unanswered, 400)}. Check the key and its order."
        )

    if unscored := [
        f"{name} ({listing(each.remarks['unscored'])})" for name, each in scored.items() if each.remarks.get("unscored")
    ]:
        raise InputError(
            f"These items are scored by their labels, but some of their codes have none that tells the points: "
            f"{listing(unscored, 400)}. Name those codes in --wrong-codes, --missing-codes or --recode."
        )

    points = pd.DataFrame({name: each.points for name, each in scored.items()}, index=table.index, copy=False)
    known = {name: (0, int(each.top)) for name, each in scored.items() if each.top is not None}
    kept = {name: table.attrs.get(name, {}) for name in (facts.COLUMN_LABELS, facts.NOTES, facts.POINTS)}
    with_facts(with_facts(points, kept), {facts.POINTS: known})
    code_responses(points, scale, correlate=False)  # before turning, which would hide a code
    turned = _reverse(points, reverse, scale)
    return with_facts(points, {facts.NOTES: dict.fromkeys(_notes(scored, turned), "")})


def _score(column: pd.Series, rules: Rules) -> Scored:
    refuse_if_unclear(column)
    if lost := rules.wrong & code_set(fact(column, facts.DROPPED_CODES)):
        raise InputError(
            f"In {column.name!r}, the code {listing(map(label_of, lost))} became missing when the file was read, so it "
            "cannot count as wrong now. Read the file with keep_codes=True."
        )
    has_facts = fact(column, facts.VALUE_LABELS) or fact(column, facts.MISSING_RANGES)
    if column.dtype.kind in "iuf" and isinstance(column.dtype, np.dtype) and not has_facts and not any(rules):
        return Scored(column.to_numpy(), None, None, {})
    positions, distinct = distinct_cells(column)
    cells = _cells(column, distinct)
    labels = {*(cell.label for cell in cells), *(fact(column, facts.VALUE_LABELS) or {}).values()}
    by_label = points_by_label(labels) or {}
    _check_no_answer_is_lost(column.name, cells, rules, by_label)
    values, ways = zip(*(_points(cell, rules, by_label) for cell in cells), strict=True) if cells else ((), ())

    remarks = {
        way: [cell.shown for cell, own in zip(cells, ways, strict=True) if own == way] for way in ("wrong", "missing")
    }
    remarks["unscored"] = [cell.shown for cell, way in zip(cells, ways, strict=True) if way == "unscored"]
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
    way = next((way for way in WAYS if way in ways), None)
    top = None
    if way and not {"as is", "unscored"} & set(ways) and not any(value < 0 for value in values):
        top = max(1.0, *(value for value in (*values, *by_label.values()) if not math.isnan(value)))
    dtype = object if any(isinstance(value, str) for value in values) else float
    return Scored(np.array([*values, np.nan], dtype=dtype)[positions], way, top, remarks)


def _cells(column: pd.Series, distinct: Sequence[Any]) -> list[Cell]:
    codes, labels = fact(column, facts.VALUE_CODES) or {}, fact(column, facts.VALUE_LABELS) or {}
    ranges, cells = fact(column, facts.MISSING_RANGES) or (), []
    for each in distinct:
        stored = codes.get(each, each) if isinstance(each, str) else each
        code = as_code(stored)
        label = labels.get(label_of(stored)) or (
            each.strip() if isinstance(each, str) and isinstance(as_code(each), str) else ""
        )
        is_declared = is_declared_missing(stored if isinstance(code, str) else code, ranges)
        cells.append(Cell(code, label, is_declared or means_missing(label)))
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
    if rules.recoding and not rules.right and (points := rules.recoding.points(*cell.names)) is not None:
        return points, "recode"
    if rules.right and rules.right.intersection(cell.names):
        return 1.0, "key"
    if cell.is_no_answer:
        return math.nan, "missing"
    if rules.right:
        return 0.0, "key"
    if cell.label in by_label:
        return by_label[cell.label], "labels"
    if by_label and not isinstance(cell.code, str):  # among codes that are no points, this one cannot be trusted
        return math.inf, "unscored"
    return response_value(cell.label) if isinstance(cell.code, str) else cell.code, "as is"


def _check_no_answer_is_lost(item: object, cells: Sequence[Cell], rules: Rules, by_label: Mapping[str, float]) -> None:
    codes = {cell.code for cell in cells if not cell.is_no_answer and not pd.isna(cell.code)}
    is_binary = not (rules.right or rules.recoding or by_label) and codes - rules.missing - rules.wrong <= {0.0, 1.0}
    for option, named in (("--missing-codes", rules.missing), ("--wrong-codes", rules.wrong)):
        for cell in cells:
            earns_points = by_label.get(cell.label, 0) > 0 or bool(rules.right and rules.right.intersection(cell.names))
            is_real = is_binary and cell.code in ((0, 1) if option == "--missing-codes" else (1,))
            if named.intersection(cell.names) and (earns_points or is_real):
                raise InputError(
                    f"{option} {label_of(cell.code)} would discard real responses to {item!r}. Leave that code out."
                )


def _reverse(points: pd.DataFrame, reverse: Any, scale: Scale) -> list[Any]:
    """Turn the ratings in place, within the commonest range among the items that holds theirs."""
    if not isinstance(reverse, Collection):
        reverse = () if reverse is None else [reverse]
    if not len(reverse):
        return []
    by_name = {str(name): name for name in points.columns}
    turned = [
        by_name[name] for name in select_columns(reverse if isinstance(reverse, str) else list(reverse), list(by_name))
    ]
    observed = {name: (column.min(), column.max()) for name, column in points.items()}
    ranges = pd.Series(list(observed.values())).value_counts().index
    declared = dict(zip(points.columns, declared_ranges(scale, points.columns), strict=True))
    for name in turned:
        low, high = observed[name]
        holding = (ends for ends in ranges if ends[0] <= low and high <= ends[1] and (high > 1 or ends[1] <= 1))
        points[name] = sum(declared[name] or next(holding, (low, high))) - points[name]
    return turned


def _notes(scored: Mapping[Any, Scored], turned: Sequence[Any]) -> list[str]:
    def cells(kind: str) -> str:
        return listing(sorted({cell for each in scored.values() for cell in each.remarks.get(kind, ())}), 12)

    counts = {way: sum(each.way == way for each in scored.values()) for way in WAYS}
    ways = [f"{counted(count, 'item')} {WAYS[way]}" for way, count in counts.items() if count]
    parts = {
        "Scored {}.": " and ".join(ways),
        "Counted as wrong: {}.": cells("wrong"),
        "Counted as missing: {}.": cells("missing"),
        "The key makes {} wrong; if that means unseen, use --missing-codes.": cells("doubtful"),
        "Reversed: {}.": listing(turned, 40),
    }
    note = " ".join(text.format(value) for text, value in parts.items() if value)
    return [note] if note else []
