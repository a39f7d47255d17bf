"""A record applied to persons: their matching scores, and their expected responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.covariates import Covariate, as_duration, as_levels, as_numbers, as_seconds
from ift_torch.data.responses import GAP, code_responses
from ift_torch.data.tables import aligned_tables, as_table
from ift_torch.data.wording import no_answers
from ift_torch.errors import InputError, counted, listing
from ift_torch.matching.abilities import AbilityScorer
from ift_torch.matching.scores import Scorer, SumScorer
from ift_torch.model.record import Record
from ift_torch.model.routing import Router


def matching_scores(record: Record, responses: Any) -> pd.DataFrame:
    if record.scoring.source == "outside":
        raise InputError(
            "This fit was matched on an outside score, which the responses do not give. Pass that score to predict."
        )
    names = [item.name for item in record.items]
    table = _item_columns(as_table(responses, "responses", "item"), responses, names, "responses")
    ranges = [(item.lowest, max(item.values[-1], item.lowest + 1)) for item in record.items]
    coded = code_responses(table, dict(zip(map(str, table.columns), ranges, strict=True))).points
    if record.options.missing == "wrong":
        coded = np.maximum(coded, 0)
    gaps = (coded == GAP)[[item.n > 0 for item in record.items]]
    scored = ~(gaps.any(axis=0) if record.options.missing == "drop" else gaps.all(axis=0))
    if gaps[:, scored].any() and not record.scoring.difficulties:
        raise InputError(
            "These responses have gaps, but the fit had none, so it cannot equate them. "
            "Fill the gaps, or fit on data that has them."
        )
    scores = np.full(table.shape, np.nan)
    if scored.any():
        categories = [item.points if item.n else () for item in record.items]
        scoring = record.scoring
        scorer: Scorer
        if scoring.source == "irt":
            scorer = AbilityScorer(
                coded[:, scored], categories, scoring.discriminations, scoring.difficulties
            )
        else:
            scorer = SumScorer(coded[:, scored], names, categories, scoring.difficulties)
        scores[scored] = scorer.scores(
            np.array([item.anchor for item in record.items])
        ).per_person()
    return pd.DataFrame(scores, index=table.index, columns=names)


def predict(record: Record, covariates: Any, score: Any) -> tuple[pd.DataFrame, list[str]]:
    """Expected points, and warnings about the persons whom a rule did not cover."""
    router, scores = _persons(record, covariates, score)
    expected = np.full(scores.shape, np.nan)
    for item, fit in enumerate(record.items):
        if fit.has_curve:
            expected[:, item] = router.probabilities(item, scores[:, item]) @ fit.points
    return pd.DataFrame(
        expected, index=router.index, columns=[fit.name for fit in record.items]
    ), router.warnings()


def predict_categories(
    record: Record, covariates: Any, score: Any, item: int
) -> tuple[pd.DataFrame, list[str]]:
    router, scores = _persons(record, covariates, score)
    fit = record.items[item]
    probabilities = router.probabilities(item, scores[:, item]) if fit.has_curve else np.nan
    return pd.DataFrame(
        probabilities, index=router.index, columns=list(fit.values)
    ), router.warnings()


def score_shifts(record: Record, covariates: Any, score: Any) -> tuple[pd.Series, list[str]]:
    """Each person's points on the flagged items, less those of the whole sample at the same score."""
    assert record.impact is not None
    router, scores = _persons(record, covariates, score)
    shifts = np.zeros(len(scores))
    for item in record.flagged:
        own = router.probabilities(item, scores[:, item]) @ record.items[item].points
        shifts += own - np.array(record.impact.shares[item]) @ record.expected_points(
            item, scores[:, item]
        )
    return pd.Series(shifts, index=router.index, name="shift"), router.warnings()


def _persons(record: Record, covariates: Any, score: Any) -> tuple["_Router", np.ndarray]:
    """The persons' way down the trees, and their scores [persons, items]."""
    if isinstance(score, int | float | np.number):
        score = np.full(len(as_table(covariates, "covariates", "x")), score)
    if score is None:
        raise InputError(
            "score is None. Give one matching score per person, as from result.matching_scores."
        )
    tables = aligned_tables({"covariates": (covariates, "x"), "score": (score, "item")})
    names, table = [item.name for item in record.items], tables["covariates"]
    scores = (
        tables["score"]
        if tables["score"].shape[1] == 1
        else _item_columns(tables["score"], score, names, "score")
    )
    values = np.column_stack([as_numbers(column, "The score") for _, column in scores.items()])
    values = np.broadcast_to(values, (len(table), len(names)))
    return _Router(record, table, named=_has_names(covariates)), values


class _Router(Router):
    """Sends the persons of a user's table down the trees."""

    def __init__(self, record: Record, table: pd.DataFrame, *, named: bool) -> None:
        self.covariates, self.index = record.covariates, table.index
        used = sorted({step.rule.covariate for step in record.steps if step.accepted})
        self.columns = {index: self._column(table, index, named) for index in used}
        values = {
            index: _values(self.covariates[index], column) for index, column in self.columns.items()
        }
        super().__init__(record, values, len(table))

    def warnings(self) -> list[str]:
        return [
            f"Covariate {self.covariates[index].name!r} has values that the fit has not seen at a split "
            f"({listing('missing' if pd.isna(v) else repr(str(v)) for v in self.columns[index][rows].unique())}). "
            f"There, {counted(int(rows.sum()), 'person')} followed the side that had more persons."
            for index, rows in self.uncovered.items()
            if rows.any()
        ]

    def _column(self, table: pd.DataFrame, index: int, named: bool) -> pd.Series:
        name, given = self.covariates[index].name, [str(column) for column in table.columns]
        by_position = not named and len(given) == len(self.covariates)
        if by_position and not {covariate.name for covariate in self.covariates} <= set(given):
            return table.iloc[:, index]
        if name not in given:
            needed = listing(covariate.name for covariate in self.covariates)
            raise InputError(
                f"The covariates lack the column {name!r}. Give those of the fit: {needed}."
            )
        return table.iloc[:, given.index(name)]


def _values(covariate: Covariate, column: pd.Series) -> np.ndarray:
    if covariate.scale == "number":
        return as_numbers(column, f"Covariate {covariate.name!r}")
    if covariate.scale == "date":
        return as_seconds(column)
    if covariate.scale == "duration":
        return as_duration(column)
    codes, labels = as_levels(column)
    unanswered = no_answers(labels) - set(covariate.labels) if covariate.scale == "ordered" else ()
    known = {label.strip().casefold(): code for code, label in enumerate(covariate.labels)}
    exact: dict[str, float] = {label: code for code, label in enumerate(covariate.labels)}
    exact |= dict.fromkeys(unanswered, np.nan)
    return np.array(
        [*(exact.get(label, known.get(label.strip().casefold(), -1)) for label in labels), np.nan]
    )[codes]


def _has_names(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict) or bool(getattr(data, "name", None))


def _item_columns(
    table: pd.DataFrame, data: Any, names: Sequence[str | int], what: str
) -> pd.DataFrame:
    if not _has_names(data):
        if table.shape[1] != len(names):
            raise InputError(
                f"{what} has {table.shape[1]} columns. Give one for each of the {len(names)} items."
            )
        return table
    given = {str(column): position for position, column in enumerate(table.columns)}
    absent = [name for name in names if str(name) not in given]
    if absent:
        raise InputError(
            f"{what} lacks the items {listing(absent)}. Give a column for every item of the fit."
        )
    return table.iloc[:, [given[str(name)] for name in names]]
