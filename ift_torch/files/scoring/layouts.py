"""Exports with several columns for each question, such as its answer, key, points and feedback.

Scanners and online forms repeat the same few *kinds* of column for one question after another. A
kind shows in the names, as "Q # Marks" or "Points - #" does, where # stands for the question. Which
kind holds the points is told by the cells alone, so that no program and no language need be known.
"""

import re
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data.checks.value_counts import MOST_CATEGORIES
from ift_torch.data.response_values import distinct_responses

Kinds = dict[str, dict[str, str]]  # for each kind, its column of each question

FEWEST_QUESTIONS = 3
# A question's columns stand within this many places of each other.
REACH = 6
# Blank answers and marks given by hand keep the points from following the answers without fail.
LEAST_SHARE_THAT_FOLLOWS = 0.98
# Feedback is written for a few persons only.
LEAST_SHARE_FILLED = 0.2

_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")


class Layout(NamedTuple):
    """The questions' columns.

    Attributes:
        points: Those of the kind that holds the points. Empty if there is none.
        answers: Those of the kind that the points were scored from, or else the points again.
        all_columns: Those of every kind.
    """

    points: list[str]
    answers: list[str]
    all_columns: set[str]


def find_layout(table: pd.DataFrame, taken: Collection[str]) -> Layout | None:
    """None unless the questions have several kinds of column, which all tell of one response.

    The parts a and b of each question are two responses, and so are a pretest's and a posttest's.
    """
    names = list(table.columns)
    for found in (_kinds_by_wording(names), _kinds_by_number(names)):
        kinds = _that_go_together(found, names)
        if len(kinds) < 2:
            continue
        responses = _that_could_be_responses(table, kinds)
        with_points = _holding_points(responses)
        if with_points is None and len(responses) != 1:
            continue
        with_answers = next((kind for kind in responses if kind != with_points), with_points)
        points = _free_columns(table, kinds.get(with_points or "", {}), taken)
        answers = _free_columns(table, kinds.get(with_answers or "", {}), taken)
        all_columns = {name for columns in kinds.values() for name in columns.values()}
        return Layout(points, answers, all_columns)
    return None


def _kinds_by_number(names: Sequence[str]) -> Kinds:
    kinds: Kinds = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            before, number, after = match.groups()
            kinds.setdefault(f"{before}#{after}", {})[number] = name
    return kinds


def _kinds_by_wording(names: Sequence[str]) -> Kinds:
    """One column is headed by the question, and those after it by the question and some words."""
    kinds: Kinds = {"#": {}}
    for position, question in enumerate(names):
        for name in names[position + 1 : position + REACH]:
            before, found, after = name.rpartition(question or name)
            # Neither q12 nor q1a is a column of q1.
            is_whole = not before[-1:].isalnum() and not after[:1].isalnum()
            if found and is_whole and (before or after):
                kinds["#"][question] = question
                kinds.setdefault(f"{before}#{after}", {})[question] = name
    return kinds


def _that_go_together(kinds: Kinds, names: Sequence[str]) -> Kinds:
    """The commonest kind, and those that stand beside it in most questions."""
    place = {name: position for position, name in enumerate(names)}
    commonest = max(kinds.values(), key=len, default={})
    if len(commonest) < FEWEST_QUESTIONS:
        return {}
    together = {}
    for kind, columns in kinds.items():
        shared = columns.keys() & commonest.keys()
        distances = [abs(place[columns[each]] - place[commonest[each]]) for each in shared]
        # A question has one column of each kind, so those stand side by side.
        n_beside = sum(distance < min(REACH, len(kinds)) for distance in distances)
        if 2 * n_beside > len(commonest):
            together[kind] = columns
    return together


def _free_columns(
    table: pd.DataFrame, columns: dict[str, str], taken: Collection[str]
) -> list[str]:
    """A form has a column of points also for a question such as age, and leaves it empty."""
    names = [name for name in columns.values() if name not in taken]
    return [name for name in names if _responses(table[name]).notna().any()]


def _responses(column: pd.Series) -> pd.Series:
    positions, values = distinct_responses(column)
    return pd.Series(np.array(values, dtype=object)[positions]).infer_objects()


def _that_could_be_responses(table: pd.DataFrame, kinds: Kinds) -> dict[str, pd.DataFrame]:
    """The cells of each kind, persons x questions, unless it is plainly something else.

    A key is the same for everyone, feedback is mostly empty, and times and essays all differ.
    """
    cells_by_kind = {}
    for kind, columns in kinds.items():
        cells = pd.DataFrame({each: _responses(table[name]) for each, name in columns.items()})
        cells = cells.dropna(axis=1, how="all")
        n_values = cells.nunique()
        if (n_values > 1).sum() >= 2 and n_values.median() <= MOST_CATEGORIES:
            cells_by_kind[kind] = cells
    n_filled = {kind: cells.count().sum() for kind, cells in cells_by_kind.items()}
    fewest = LEAST_SHARE_FILLED * max(n_filled.values(), default=0)
    return {kind: cells for kind, cells in cells_by_kind.items() if n_filled[kind] >= fewest}


def _holding_points(responses: dict[str, pd.DataFrame]) -> str | None:
    """The kind whose cells are numbers, and follow from those of every other kind."""
    numbers = {kind: cells.select_dtypes("number") for kind, cells in responses.items()}
    with_numbers = [kind for kind in responses if 2 * numbers[kind].size > responses[kind].size]
    # True or False and the points for it follow from each other. Only the points rise together.
    with_numbers.sort(key=lambda kind: _agreement(numbers[kind]), reverse=True)
    for kind in with_numbers:
        points = numbers[kind]
        others = {other: cells for other, cells in responses.items() if other != kind}
        unexplained = {other for other in others if not _follows(points, others[other])}
        # Where versions of the test have different keys, it takes the answer and the key.
        for first, second in combinations(sorted(unexplained), 2):
            if _follows(points, others[first].eq(others[second])):
                unexplained -= {first, second}
        if not unexplained:
            return kind
    return None


def _agreement(cells: pd.DataFrame) -> float:
    """The mean correlation between the questions."""
    return float(np.nan_to_num(cells.corr().to_numpy()).mean())


def _follows(points: pd.DataFrame, answers: pd.DataFrame) -> bool:
    """Whether the same answer to a question gets the same points. A blank is an answer too."""
    shares = []
    for question in points.columns.intersection(answers.columns):
        answer_codes, _ = pd.factorize(answers[question])
        pairs = pd.crosstab(answer_codes, points[question].to_numpy())
        if pairs.size:
            shares.append(pairs.max(axis=1).sum() / pairs.to_numpy().sum())
    return bool(shares) and bool(np.median(shares) >= LEAST_SHARE_THAT_FOLLOWS)


def all_or_nothing(points: pd.DataFrame) -> dict[str, tuple[int, int]]:
    """The range of each column that gives 0 or one whole mark, which can then be no code."""
    ranges = {}
    for name, column in points.select_dtypes("number").items():
        is_all_or_nothing = column.min() == 0 and column.nunique() == 2
        if is_all_or_nothing and column.max() % 1 == 0:
            ranges[name] = (0, int(column.max()))
    return ranges
