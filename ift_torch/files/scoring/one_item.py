"""One item's responses to points, by the first rule that applies to each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data import facts
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import fact
from ift_torch.data.frames import refuse_if_unclear
from ift_torch.data.responses import distinct_cells, points_of_words, response_value
from ift_torch.data.wording import is_a_mark, means_missing, most_marks, no_answers
from ift_torch.errors import InputError, listing
from ift_torch.files.formats.codebook import is_declared_missing
from ift_torch.files.scoring.labels import credit_points
from ift_torch.files.scoring.rules import Code, Recoding, as_code, code_set


class Way(Enum):
    """The rule by which a response got its points."""

    BLANK = auto()
    WRONG = auto()
    MISSING = auto()
    KEY = auto()
    RECODING = auto()
    LABELS = auto()
    AS_IS = auto()  # it is taken to be points already
    UNSCORED = auto()  # no rule applies, and its code cannot be taken for points


SCORING_WAYS = (Way.KEY, Way.RECODING, Way.LABELS)


class Rules(NamedTuple):
    """All that decides one item's points."""

    wrong: set[Code]
    missing: set[Code]
    recoding: Recoding | None
    right: set[Code]  # empty without a key
    trusts_codes: bool  # whether a code that no rule covers may count as points


@dataclass(frozen=True)
class Cell:
    """One of an item's distinct responses. Text is its own label."""

    code: Code
    label: str
    is_no_answer: bool

    @property
    def names(self) -> tuple[Code, ...]:
        """What a rule may call it: its code, and its label without the star of a key."""
        label = self.label.strip("* ")
        return (self.code, as_code(label)) if label else (self.code,)

    @property
    def shown(self) -> str:
        if not self.label:
            return label_of(self.code)
        if isinstance(self.code, str):
            return repr(self.label)
        return f"{label_of(self.code)} ({self.label})"

    def is_among(self, codes: set[Code]) -> bool:
        return not codes.isdisjoint(self.names)


class Ruling(NamedTuple):
    """The points of one distinct response. Text that no rule covers is still text."""

    cell: Cell
    points: float | str
    way: Way


@dataclass(frozen=True)
class Scored:
    """One item's points, and how they came about.

    Attributes:
        points: One for each person, with NaN for a gap.
        rules: What they were scored by.
        rulings: One for each distinct response, or none if the column was left as it was.
        top: The most points, if it is known that the item holds points from 0.
        out_of: The most marks, if the file states them.
    """

    points: np.ndarray
    rules: Rules
    rulings: Sequence[Ruling] = ()
    top: float | None = None
    out_of: float | None = None

    @property
    def way(self) -> Way | None:
        """The chief rule that scored the item. None if its responses were points already."""
        return next((way for way in SCORING_WAYS if self.cells(way)), None)

    def cells(self, way: Way) -> list[Cell]:
        return [ruling.cell for ruling in self.rulings if ruling.way is way]


def score_item(column: pd.Series, rules: Rules) -> Scored:
    """Score each distinct response once, and hand its points to all who gave it."""
    refuse_if_unclear(column)
    _refuse_lost_codes(column, rules)
    if _needs_no_scoring(column, rules):
        return Scored(column.to_numpy(), rules, out_of=most_marks(str(column.name), ()))

    positions, distinct = distinct_cells(column)
    cells = _cells(column, distinct, is_keyed=bool(rules.right or _label_points(column, [])))
    label_points = _label_points(column, cells)
    _refuse_discarding_answers(column.name, cells, rules, label_points)
    rulings = [Ruling(cell, *_points(cell, rules, label_points)) for cell in cells]

    # An empty cell has the position -1, which picks the NaN at the end.
    values = [*(ruling.points for ruling in rulings), np.nan]
    dtype = object if any(isinstance(value, str) for value in values) else float
    scored = Scored(np.array(values, dtype=dtype)[positions], rules, rulings)
    if scored.way is None:
        return replace(scored, out_of=most_marks(str(column.name), distinct))
    return replace(scored, top=_most_points(rulings, label_points))


def _needs_no_scoring(column: pd.Series, rules: Rules) -> bool:
    holds_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    is_described = fact(column, facts.VALUE_LABELS) or fact(column, facts.MISSING_RANGES)
    has_rules = rules.wrong or rules.missing or rules.recoding or rules.right
    return holds_numbers and not is_described and not has_rules


def _label_points(column: pd.Series, cells: Sequence[Cell]) -> dict[str, float]:
    """The points that the labels give, by their credit or else by their order. May be empty."""
    texts = [cell.label for cell in cells]
    labels = fact(column, facts.VALUE_LABELS) or {}
    return credit_points([*texts, *labels.values()]) or points_of_words(column, texts) or {}


def _cells(column: pd.Series, distinct: Sequence[Any], *, is_keyed: bool) -> list[Cell]:
    """Each distinct response with its code and its label, whichever of them the column holds."""
    codes = fact(column, facts.VALUE_CODES) or {}
    labels = fact(column, facts.VALUE_LABELS) or {}
    missing_ranges = fact(column, facts.MISSING_RANGES) or ()
    # Beside a key, "Don't know" is one more wrong option.
    unanswered = frozenset[str]() if is_keyed else no_answers(tuple(labels.values()))
    cells = []
    for response in distinct:
        stored = codes.get(response, response) if isinstance(response, str) else response
        code = as_code(stored)
        label = labels.get(label_of(stored), "")
        if not label and isinstance(response, str) and isinstance(as_code(response), str):
            label = response.strip()
        # A file declares text missing as it spells it, and `code` has lost its case.
        is_declared = is_declared_missing(stored if isinstance(code, str) else code, missing_ranges)
        cells.append(Cell(code, label, is_declared or means_missing(label) or label in unanswered))

    # A dash stands for no answer, unless the item is answered in signs.
    if any(cell.code == "+" for cell in cells):
        return cells
    return [replace(cell, is_no_answer=True) if _is_dash(cell.label) else cell for cell in cells]


def _is_dash(label: str) -> bool:
    return label.startswith(("-", "\u2013")) and is_a_mark(label)


def _points(cell: Cell, rules: Rules, label_points: Mapping[str, float]) -> tuple[float | str, Way]:
    """The cell's points, and the rule that gave them. The order here is that of the manual."""
    if pd.isna(cell.code):
        return math.nan, Way.BLANK
    if cell.is_among(rules.wrong):
        return 0.0, Way.WRONG
    if cell.is_among(rules.missing):
        return math.nan, Way.MISSING
    if cell.is_among(rules.right):
        return 1.0, Way.KEY
    if rules.recoding and not rules.right:
        recoded = rules.recoding.points(*cell.names)
        if recoded is not None:
            return recoded, Way.RECODING
    if cell.is_no_answer:
        return math.nan, Way.MISSING
    if rules.right:
        return 0.0, Way.KEY
    if cell.label in label_points:
        points = label_points[cell.label]
        return points, Way.MISSING if math.isnan(points) else Way.LABELS
    if isinstance(cell.code, str):
        return response_value(cell.label), Way.AS_IS
    # Where other codes of the item are no points, this one cannot be taken for points either.
    if label_points or not rules.trusts_codes:
        return math.nan, Way.UNSCORED
    return cell.code, Way.AS_IS


def _most_points(rulings: Sequence[Ruling], label_points: Mapping[str, float]) -> float | None:
    """The item's top, which nobody need have reached. None unless rules gave all its points."""
    if any(ruling.way in (Way.AS_IS, Way.UNSCORED) for ruling in rulings):
        return None
    given = [float(ruling.points) for ruling in rulings]
    if any(points < 0 for points in given):
        return None
    return float(np.nanmax([1.0, *given, *label_points.values()]))


def _refuse_lost_codes(column: pd.Series, rules: Rules) -> None:
    lost = rules.wrong & code_set(fact(column, facts.DROPPED_CODES))
    if lost:
        raise InputError(
            Message(
                f"In {column.name!r}, the code {listing(map(label_of, lost))} became missing when "
                "the file was read, so it cannot count as wrong now. Read the file with ",
                Remedy("keep_codes", True),
                ".",
            )
        )


def _refuse_discarding_answers(
    item: object, cells: Sequence[Cell], rules: Rules, label_points: Mapping[str, float]
) -> None:
    """A code that is said to be wrong or missing must be no right answer, and no 0/1 item's 0."""
    answers = {cell.code for cell in cells if not cell.is_no_answer and not pd.isna(cell.code)}
    holds_points = not (rules.right or rules.recoding or label_points)
    is_binary = holds_points and answers - rules.missing - rules.wrong <= {0.0, 1.0}
    for cell in cells:
        earns_points = (
            label_points.get(cell.label, 0) > 0
            or cell.is_among(rules.right)
            or (is_binary and cell.code == 1)
        )
        is_real = earns_points or (is_binary and cell.code == 0)
        if is_real and cell.is_among(rules.missing):
            meaning = "missing"
        elif earns_points and cell.is_among(rules.wrong):
            meaning = "wrong"
        else:
            continue
        raise InputError(
            f"Counting {label_of(cell.code)} as {meaning} would discard real responses to "
            f"{item!r}. Leave that code out."
        )
