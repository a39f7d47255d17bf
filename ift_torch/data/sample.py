"""All the inputs of an analysis, checked, paired by person and coded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data import design
from ift_torch.data.checks.pattern_counts import count_warnings
from ift_torch.data.checks.repeats import (
    is_named_like_a_person,
    repeated_persons,
    resampled_persons,
)
from ift_torch.data.checks.suspects import inspect_covariate
from ift_torch.data.checks.versions import enough_rows, is_named_like_a_version, version_warnings
from ift_torch.data.covariates import Measured, measure
from ift_torch.data.design import Replicates, ReplicateWeights
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES
from ift_torch.data.frames import aligned_tables, one_column, plain_name
from ift_torch.data.responses import Responses, count_points
from ift_torch.data.subscales import (
    ItemSet,
    check_can_make_scores,
    code_subscales,
    item_sets,
    outside_score,
    positions_of,
)
from ift_torch.errors import InputError, counted
from ift_torch.options import Name, Scale, Subscales

# Columns without a name are called by their input's stem and a number, such as item1.
STEMS = {
    "responses": "item",
    "covariates": "x",
    "matching": "score",
    "clusters": "cluster",
    "weights": "weight",
    "replicates": "replicate",
    "by": "group",
}
# Up to this many points, looking for each is quicker than counting all.
FEW_POINTS = 8


@dataclass(frozen=True)
class Sample:
    """The data of one analysis, as arrays whose persons are in the same order.

    Attributes:
        items: Each item's name.
        responses: [items, persons]: points from 0, or GAP.
        lowest: Each item's value that counts as 0 points.
        labels: Each item's title, or "" if its file has none.
        covariates: Each covariate, with one number per person.
        matching: An outside score [persons], or one for each subscale [subscales, persons].
        clusters: Each person's cluster, numbered from 0.
        weights: The sampling weights, with a mean of 1.
        replicates: The replicate weights, on the same scale.
        notes: What was done to the data, for the result to repeat.
        warnings: What is doubtful about them.
        subscales: Empty unless the user named some.
        anchors: The positions of the items that the user prescribed as anchors.
    """

    items: tuple[str | int, ...]
    responses: np.ndarray
    lowest: tuple[int, ...]
    labels: tuple[str, ...]
    covariates: tuple[Measured, ...]
    matching: np.ndarray | None = None
    clusters: np.ndarray | None = None
    weights: np.ndarray | None = None
    replicates: ReplicateWeights | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    subscales: tuple[ItemSet, ...] = ()
    anchors: tuple[int, ...] | None = None

    @cached_property
    def categories(self) -> tuple[tuple[int, ...], ...]:
        """The points that each item takes."""
        return tuple(_points_in(responses) for responses in self.responses)

    @property
    def n_persons(self) -> int:
        return self.responses.shape[1]

    @property
    def testable(self) -> np.ndarray:
        """Whether each item's responses differ."""
        return np.array([len(points) > 1 for points in self.categories])

    @property
    def item_sets(self) -> tuple[ItemSet, ...]:
        """The sets of items that have a score of their own: the subscales, or the whole test."""
        return self.subscales or item_sets(None, self.items)

    def of(self, persons: np.ndarray) -> "Sample":
        """The sample of some persons, given as a mask or as positions. Weights are not rescaled."""
        clusters = self.clusters
        if clusters is not None:
            _, clusters = np.unique(clusters[persons], return_inverse=True)
        replicates = self.replicates
        if replicates is not None:
            replicates = replicates._replace(weights=replicates.weights[persons])
        return replace(
            self,
            responses=np.ascontiguousarray(self.responses[:, persons]),
            covariates=tuple(covariate.of(persons) for covariate in self.covariates),
            matching=None if self.matching is None else self.matching[..., persons],
            clusters=clusters,
            weights=None if self.weights is None else self.weights[persons],
            replicates=replicates,
        )


class Inputs(NamedTuple):
    """What the user gave, as tables whose rows match. Those that were not given are left out."""

    tables: dict[str, pd.DataFrame]
    replicates: Replicates | None = None
    # The rows' labels as the user gave them, where the tables have been given row numbers since.
    row_labels: pd.Index | None = None

    def labels(self) -> pd.Index:
        """The index that could show repeated persons."""
        if self.row_labels is not None:
            return self.row_labels
        index = self.tables["responses"].index
        # An array of responses has no index of its own, but the covariates may have one.
        return self.tables["covariates"].index if index.is_unique else index


def pair_inputs(
    responses: Any, covariates: Any, *, replicates: Any = None, **per_person: Any
) -> Inputs:
    """Turn every input into a table, with the persons in the order of the responses.

    `per_person` may hold `matching`, `clusters`, `weights` and `by`.
    """
    design.check_replicates(replicates, per_person.get("weights"))
    per_person["replicates"] = None if replicates is None else replicates.columns
    per_person["clusters"] = _named_if_columns(per_person.get("clusters"))
    for what, data in per_person.items():
        if isinstance(data, str):
            raise InputError(
                Message(
                    f"{data!r} is a name. Pass the column itself, as in ", Remedy(what, [data]), "."
                )
            )
    given = {"responses": responses, "covariates": covariates, **per_person}
    tables = aligned_tables({what: (data, STEMS[what]) for what, data in given.items()})
    _check_sizes(tables)
    return Inputs(tables, replicates)


def code_sample(
    inputs: Inputs,
    scale: Scale = "auto",
    subscales: Subscales | None = None,
    anchors: Sequence[Name] | None = None,
) -> Sample:
    """Check the tables' contents, and turn them into arrays. No person is left out yet."""
    table = inputs.tables["responses"]
    names = tuple(map(plain_name, table.columns))
    sets = item_sets(subscales, names)
    anchor_positions = None if anchors is None else positions_of(anchors, names)
    if "matching" not in inputs.tables:
        check_can_make_scores(sets, anchor_positions)
    responses = code_subscales(table, scale, sets)
    warnings = [*table.attrs.get(DOUBTS, ()), *responses.warnings]

    covariates = []
    item_values = _range_of_values(responses)
    for _, column in inputs.tables["covariates"].items():
        measured = measure(column)
        warnings += inspect_covariate(column, measured, item_values)
        # Any other covariate may truly have DIF in most items.
        if is_named_like_a_version(column.name):
            warnings += _version_warnings(responses, column)
        covariates.append(measured)

    matching = None
    if "matching" in inputs.tables:
        matching = outside_score(inputs.tables["matching"], sets)

    titles = table.attrs.get(COLUMN_LABELS, {})
    sample = Sample(
        items=names,
        responses=responses.points,
        lowest=responses.lowest,
        labels=tuple(str(titles.get(name, "")) for name in table.columns),
        covariates=tuple(covariates),
        matching=matching,
        notes=tuple(table.attrs.get(NOTES, ())),
        warnings=tuple(warnings),
        subscales=sets if subscales else (),
        anchors=anchor_positions,
    )
    sample = _with_design(sample, inputs)
    return replace(sample, warnings=(*sample.warnings, *_repeat_warnings(sample, inputs)))


def _version_warnings(responses: Responses, column: pd.Series) -> list[str]:
    rows = enough_rows(len(column), len(responses.points))
    points = responses.points[:, rows].T
    with_gaps = np.where(points < 0, np.nan, points)
    return version_warnings(with_gaps, column.iloc[rows], is_covariate=True)


def _repeat_warnings(sample: Sample, inputs: Inputs) -> list[str]:
    """A warning if an index shows that some persons have several rows."""
    index = inputs.tables["responses"].index
    columns = chain((measured.values for measured in sample.covariates), sample.responses)
    if warnings := resampled_persons(inputs.labels(), columns, sample.clusters):
        return warnings
    if sample.clusters is None and is_named_like_a_person(index.name):
        return repeated_persons(index.to_series(), [], is_index=True)
    return []


def _with_design(sample: Sample, inputs: Inputs) -> Sample:
    tables = inputs.tables
    if "clusters" in tables:
        clusters = design.code_clusters(tables["clusters"])
        names = list(tables["clusters"].columns)
        warnings = design.restart_warnings(clusters, sample.covariates, names)
        sample = replace(sample, clusters=clusters, warnings=(*sample.warnings, *warnings))
    if "weights" not in tables:
        return sample
    column = one_column(tables["weights"], "weights")
    weights = design.code_weights(column)
    all_columns = [*(measured.values for measured in sample.covariates), *sample.responses]
    warnings = count_warnings(weights, column.name, all_columns)
    sample = replace(sample, warnings=(*sample.warnings, *warnings))
    weights = weights / weights.mean()
    if inputs.replicates is None:
        return replace(sample, weights=weights)
    replicates = design.code_replicates(
        inputs.replicates, tables["replicates"], weights, sample.covariates
    )
    return replace(
        sample,
        weights=weights,
        replicates=replicates,
        warnings=(*sample.warnings, *replicates.warnings),
    )


def _check_sizes(tables: dict[str, pd.DataFrame]) -> None:
    n_persons, n_items = tables["responses"].shape
    if n_persons == 0:
        raise InputError(
            "There are no persons: the responses have no rows. Give one row per person."
        )
    if n_items < (1 if "matching" in tables else 2):
        message = Message(
            f"The responses hold {counted(n_items, 'item')}, but a test needs at least two items. "
            "Give all items of the test, one column each, or one item and an outside score with ",
            Remedy("matching"),
            ".",
        )
        raise InputError(message)
    if "covariates" not in tables or tables["covariates"].shape[1] == 0:
        raise InputError("There are no covariates. Give at least one, such as gender or age.")


def _named_if_columns(clusters: Any) -> Any:
    """A short list of long columns, such as [country, school], is no list of rows."""
    if not isinstance(clusters, list | tuple) or not clusters:
        return clusters
    if np.ndim(clusters[0]) != 1 or len(clusters) >= len(clusters[0]):
        return clusters
    return {
        getattr(column, "name", None) or f"cluster{number}": column
        for number, column in enumerate(clusters, 1)
    }


def _range_of_values(responses: Responses) -> range:
    """From the lowest value of any item to the highest, as the user coded them."""
    highest = responses.points.max(axis=1) + np.array(responses.lowest)
    return range(min(responses.lowest), int(highest.max()) + 1)


def _points_in(responses: np.ndarray) -> tuple[int, ...]:
    top = int(responses.max())
    if top > FEW_POINTS:
        return tuple(np.flatnonzero(count_points(responses)).tolist())
    return tuple(points for points in range(top + 1) if (responses == points).any())
