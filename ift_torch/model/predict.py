"""A record applied to persons: their matching scores, and their expected responses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.covariates import (
    Covariate,
    Measured,
    as_duration,
    as_levels,
    as_numbers,
    as_seconds,
)
from ift_torch.data.frames import aligned_tables, as_table
from ift_torch.data.responses import GAP, code_responses
from ift_torch.data.wording import no_answers
from ift_torch.errors import InputError, counted, listing
from ift_torch.matching.abilities import AbilityScorer
from ift_torch.matching.scores import Scorer
from ift_torch.matching.sums import SumScorer
from ift_torch.model.record import Record
from ift_torch.model.routing import Router

NEW_LEVEL = -1  # the code of a level that the fit never saw


def matching_scores(record: Record, responses: Any) -> pd.DataFrame:
    """Persons x items: the score that each item is matched on, made as it was in the fit.

    It is NaN for the persons whom the fit would have left out.
    """
    if record.scoring_of(0).source == "outside":
        raise InputError(
            "This fit was matched on an outside score, which the responses do not give. "
            "Pass it as the argument score."
        )
    names = [item.name for item in record.items]
    table = as_table(responses, "responses", "item")
    table = item_columns(record, table, "responses", given=responses)
    points = points_of(record, table)
    scores = np.full(table.shape, np.nan)
    for subscale, part in zip(record.subscales, record.parts, strict=True):
        items = list(subscale.items)
        persons = np.flatnonzero(_who_has_a_score(part, points[items]))
        if len(persons):
            anchors = np.array([item.anchor for item in part.items])
            scorer = _scorer(part, points[items].take(persons, axis=1))
            scores[persons[:, None], items] = scorer.scores(anchors).per_person()
    return pd.DataFrame(scores, index=table.index, columns=names)


def predict(record: Record, covariates: Any, score: Any) -> tuple[pd.DataFrame, list[str]]:
    """Persons x items: expected points. Also warnings about persons whom a rule did not cover."""
    router, scores = _persons(record, covariates, score)
    expected = np.full(scores.shape, np.nan)
    for item, fit in enumerate(record.items):
        if fit.has_curve:
            expected[:, item] = router.probabilities(item, scores[:, item]) @ fit.points
    names = [fit.name for fit in record.items]
    return pd.DataFrame(expected, index=router.index, columns=names), router.warnings()


def predict_categories(
    record: Record, covariates: Any, score: Any, item: int
) -> tuple[pd.DataFrame, list[str]]:
    """Persons x categories: the chance of each response to one item. Also any warnings."""
    router, scores = _persons(record, covariates, score)
    fit = record.items[item]
    probabilities = router.probabilities(item, scores[:, item]) if fit.has_curve else np.nan
    table = pd.DataFrame(probabilities, index=router.index, columns=list(fit.values))
    return table, router.warnings()


def score_shifts(record: Record, covariates: Any, score: Any) -> tuple[pd.Series, list[str]]:
    """Each person's points on the flagged items, less the whole sample's at the same score."""
    router, scores = _persons(record, covariates, score)
    shifts = np.zeros(len(scores))
    for item in record.flagged:
        item_scores = scores[:, item]
        in_subgroup = router.probabilities(item, item_scores) @ record.items[item].points
        subscale = record.subscale_of[item]
        assert subscale.impact is not None
        position = subscale.items.index(item)
        shares = subscale.impact.shares[position]
        overall = np.array(shares) @ record.expected_points(item, item_scores)
        if subscale.impact.compositions is not None:
            overall += subscale.impact.compositions[position].at(item_scores)
        shifts += in_subgroup - overall
    return pd.Series(shifts, index=router.index, name="shift"), router.warnings()


def points_of(record: Record, table: pd.DataFrame) -> np.ndarray:
    """[items, persons]: the responses, coded on the ranges that the fit found."""
    highest_rating = max(item.values[-1] for item in record.items)
    ranges = {}
    for column, item in zip(table.columns, record.items, strict=True):
        # An item that everyone answered alike still has two categories.
        highest = max(item.values[-1], item.lowest + 1)
        if item.is_ordered:
            # New persons may use a rare top category, which in the fit only other items showed.
            highest = highest_rating
        ranges[str(column)] = (item.lowest, highest)
    points = code_responses(table, ranges, correlate=False).points
    if record.options.missing == "wrong":
        return np.maximum(points, 0)
    return points


def _who_has_a_score(record: Record, points: np.ndarray) -> np.ndarray:
    was_answered_in_fit = [item.n > 0 for item in record.items]
    gaps = (points == GAP)[was_answered_in_fit]
    is_left_out = gaps.all(axis=0)
    if record.options.missing == "drop":
        is_left_out |= gaps.any(axis=0)
    if record.options.anchors is not None:
        is_left_out |= (points == GAP)[[item.anchor for item in record.items]].all(axis=0)
    if gaps[:, ~is_left_out].any() and not record.scoring.difficulties:
        raise InputError(
            "These responses have gaps, but the fit had none, so it cannot equate them. "
            "Fill the gaps, or fit on data that has them."
        )
    return ~is_left_out


def _scorer(record: Record, points: np.ndarray) -> Scorer:
    """A scorer of new responses that keeps the item parameters of the fit."""
    scoring = record.scoring
    categories = [item.points if item.n else () for item in record.items]
    if scoring.source == "irt":
        return AbilityScorer(points, categories, scoring.discriminations, scoring.difficulties)
    names = [item.name for item in record.items]
    return SumScorer(points, names, categories, scoring.difficulties)


def _persons(record: Record, covariates: Any, score: Any) -> tuple["TableRouter", np.ndarray]:
    """The persons' way down the trees, and their scores [persons, items]."""
    scores = scores_by_item(record, score, covariates)
    return router_for(record, covariates), scores


def router_for(record: Record, covariates: Any) -> "TableRouter":
    return TableRouter(record, as_table(covariates, "covariates", "x"), given=covariates)


def scores_by_item(record: Record, score: Any, persons: Any) -> np.ndarray:
    """[persons, items], in the order of the user's table of `persons`.

    The `score` is one number for all, one for each person, or one for each person and item or
    subscale.
    """
    if score is None:
        raise InputError(
            "score is None. Give one matching score per person, as from result.matching_scores."
        )
    if isinstance(score, int | float | np.number):
        score = np.full(len(as_table(persons, "covariates", "x")), score)
    table = aligned_tables({"covariates": (persons, "x"), "score": (score, "item")})["score"]
    n_items = len(record.items)
    by_name = {str(name): position for position, name in enumerate(table.columns)}
    if all(subscale.name in by_name for subscale in record.subscales) and len(by_name) < n_items:
        of_items = [str(record.subscale_of[item].name) for item in range(n_items)]
        table = table.iloc[:, [by_name[name] for name in of_items]]
    elif table.shape[1] != 1:
        table = item_columns(record, table, "score", given=score)
    scores = np.column_stack([as_numbers(column, "The score") for _, column in table.items()])
    return np.broadcast_to(scores, (len(table), n_items))


class TableRouter(Router):
    """Sends the persons of a user's table down the trees.

    Only the covariates that some rule uses need to be in the table.
    """

    def __init__(self, record: Record, table: pd.DataFrame, *, given: Any) -> None:
        """`given` is the `table` as the user gave it, with or without names for its columns."""
        self.table = table
        self.is_named = _has_names(given)
        self.covariates = record.covariates
        self.index = table.index
        used = sorted({split.rule.covariate for split in record.tried_splits if split.accepted})
        self.columns = {position: self.column(position) for position in used}
        values = {
            position: _values(self.covariates[position], column)
            for position, column in self.columns.items()
        }
        super().__init__(record, values, len(table))

    def warnings(self) -> list[str]:
        """One for each covariate with values that some rule did not cover."""
        warnings = []
        for position, is_uncovered in self.uncovered.items():
            if not is_uncovered.any():
                continue
            values = self.columns[position][is_uncovered].unique()
            texts = ["missing" if pd.isna(value) else repr(str(value)) for value in values]
            persons = counted(int(is_uncovered.sum()), "person")
            warnings.append(
                f"Covariate {self.covariates[position].name!r} has values that the fit has not "
                f"seen at a split ({listing(texts)}). "
                f"There, {persons} followed the side that had more persons."
            )
        return warnings

    def measured(self, position: int) -> Measured:
        """One of the fit's covariates, with the levels or the values of these persons."""
        covariate = self.covariates[position]
        column = self.column(position)
        if not covariate.has_levels:
            return Measured(covariate, _values(covariate, column))
        # The levels keep the fit's order, and any new ones follow.
        codes = _level_codes(covariate, column)
        is_new = codes == NEW_LEVEL
        new_codes, new_labels = as_levels(column[is_new].astype(object))
        codes[is_new] = len(covariate.labels) + new_codes
        return Measured(replace(covariate, labels=covariate.labels + new_labels), codes)

    def column(self, position: int) -> pd.Series:
        """A covariate's column: by its name, or by its position in a table without names."""
        table = self.table
        needed = [covariate.name for covariate in self.covariates]
        given = [str(column) for column in table.columns]
        has_all_names = set(needed) <= set(given)
        if not self.is_named and len(given) == len(needed) and not has_all_names:
            return table.iloc[:, position]
        name = needed[position]
        if name not in given:
            raise InputError(
                f"The covariates lack the column {name!r}. "
                f"Give those of the fit: {listing(needed)}."
            )
        return table.iloc[:, given.index(name)]


def _values(covariate: Covariate, column: pd.Series) -> np.ndarray:
    """A user's column as the numbers that the fit's rules compare."""
    if covariate.scale == "number":
        return as_numbers(column, f"Covariate {covariate.name!r}")
    if covariate.scale == "date":
        return as_seconds(column)
    if covariate.scale == "duration":
        return as_duration(column)
    return _level_codes(covariate, column)


def _level_codes(covariate: Covariate, column: pd.Series) -> np.ndarray:
    """Each person's level in the fit's numbering, NaN if it is missing, or `NEW_LEVEL`."""
    codes, labels = as_levels(column)
    exact: dict[str, float] = {label: code for code, label in enumerate(covariate.labels)}
    if covariate.scale == "ordered":
        # A label such as "don't know" has no place in an order, and counts as missing.
        for label in no_answers(labels) - set(covariate.labels):
            exact[label] = np.nan
    # A label without an exact match may still differ only in its case or the spaces around it.
    folded = {label.strip().casefold(): code for code, label in enumerate(covariate.labels)}
    in_fit = [exact.get(label, folded.get(label.strip().casefold(), NEW_LEVEL)) for label in labels]
    # Missing values have the code -1, which picks the NaN at the end.
    return np.array([*in_fit, np.nan])[codes]


def _has_names(data: Any) -> bool:
    """Whether the user named the columns, which a plain array or list does not."""
    return hasattr(data, "columns") or isinstance(data, dict) or bool(getattr(data, "name", None))


def item_columns(record: Record, table: pd.DataFrame, argument: str, *, given: Any) -> pd.DataFrame:
    """The columns of the fit's items, in order, from the `argument` as the user has `given` it."""
    names = [item.name for item in record.items]
    if not _has_names(given):
        if table.shape[1] != len(names):
            raise InputError(
                f"{argument} has {table.shape[1]} columns. "
                f"Give one for each of the {len(names)} items."
            )
        return table
    position_of = {str(column): position for position, column in enumerate(table.columns)}
    absent = [name for name in names if str(name) not in position_of]
    if absent:
        raise InputError(
            f"{argument} lacks the items {listing(absent)}. "
            "Give a column for every item of the fit."
        )
    return table.iloc[:, [position_of[str(name)] for name in names]]


def paired(record: Record, responses: Any, covariates: Any) -> tuple[pd.DataFrame, TableRouter]:
    """The items' columns under their names, and a router of the same persons in the same order."""
    tables = aligned_tables({"responses": (responses, "item"), "covariates": (covariates, "x")})
    table = item_columns(record, tables["responses"], "responses", given=responses)
    table = table.set_axis([fit.name for fit in record.items], axis=1)
    return table, TableRouter(record, tables["covariates"], given=covariates)
