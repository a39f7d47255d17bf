"""All the inputs of an analysis, checked, paired by person and coded."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.data import design
from ift_torch.data.checks.repeats import is_named_like_a_person, repeated_persons
from ift_torch.data.checks.suspects import inspect_covariate
from ift_torch.data.covariates import Measured, as_numbers, measure
from ift_torch.data.design import Replicates, ReplicateWeights
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES
from ift_torch.data.responses import code_responses
from ift_torch.data.tables import aligned_tables, one_column, plain_name
from ift_torch.errors import InputError, counted
from ift_torch.options import MOST_POINTS, Scale

STEMS = {
    "responses": "item",
    "covariates": "x",
    "matching": "score",
    "clusters": "cluster",
    "weights": "weight",
    "replicates": "replicate",
    "by": "group",
}


@dataclass(frozen=True)
class Sample:
    items: tuple[str | int, ...]
    responses: np.ndarray  # [items, persons]: points from 0, or GAP
    lowest: tuple[int, ...]  # each item's value that counts as 0 points
    labels: tuple[str, ...]  # each item's title, if its file has one
    covariates: tuple[Measured, ...]
    matching: np.ndarray | None = None
    clusters: np.ndarray | None = None
    weights: np.ndarray | None = None
    replicates: ReplicateWeights | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @cached_property
    def categories(self) -> tuple[tuple[int, ...], ...]:
        """The points that each item takes."""
        return tuple(_points_in(row) for row in self.responses)

    @property
    def testable(self) -> np.ndarray:
        """Whether each item's responses differ."""
        return np.array([len(points) > 1 for points in self.categories])

    def of(self, persons: np.ndarray) -> "Sample":
        replicates = self.replicates
        return replace(
            self,
            responses=np.ascontiguousarray(self.responses[:, persons]),
            covariates=tuple(covariate.of(persons) for covariate in self.covariates),
            matching=None if self.matching is None else self.matching[persons],
            clusters=None
            if self.clusters is None
            else np.unique(self.clusters[persons], return_inverse=True)[1],
            weights=None if self.weights is None else self.weights[persons],
            replicates=None
            if replicates is None
            else replicates._replace(weights=replicates.weights[persons]),
        )


class Inputs(NamedTuple):
    """What the user gave, as tables whose rows match. Those that were not given are left out."""

    tables: dict[str, pd.DataFrame]
    replicates: Replicates | None = None


def pair_inputs(
    responses: Any, covariates: Any, *, replicates: Any = None, **per_person: Any
) -> Inputs:
    design.check_replicates(replicates, per_person.get("weights"))
    per_person["replicates"] = None if replicates is None else replicates.columns
    per_person["clusters"] = _named_if_columns(per_person.get("clusters"))
    for what, data in per_person.items():
        if isinstance(data, str):
            raise InputError(
                f"{what}={data!r} is a name. Pass the column itself, as in table[{data!r}]."
            )
    given = {"responses": responses, "covariates": covariates, **per_person}
    tables = aligned_tables({what: (data, STEMS[what]) for what, data in given.items()})
    n_persons, n_items = tables["responses"].shape
    if n_persons == 0:
        raise InputError(
            "There are no persons: the responses have no rows. Give one row per person."
        )
    if n_items < 2:
        raise InputError(
            f"The responses hold {counted(n_items, 'item')}, but a test needs at least two items. "
            "Give all items of the test, one column each."
        )
    if "covariates" not in tables or tables["covariates"].shape[1] == 0:
        raise InputError("There are no covariates. Give at least one, such as gender or age.")
    return Inputs(tables, replicates)


def code_sample(inputs: Inputs, scale: Scale = "auto") -> Sample:
    tables = inputs.tables
    responses = code_responses(tables["responses"], scale)
    covariates, warnings = [], [*tables["responses"].attrs.get(DOUBTS, ()), *responses.warnings]
    if "clusters" not in tables and is_named_like_a_person(
        (index := tables["responses"].index).name
    ):
        warnings += repeated_persons(index.to_series(), [])
    for _, column in tables["covariates"].items():
        covariates.append(measure(column))
        warnings += inspect_covariate(column, covariates[-1])
    matching = clusters = weights = replicates = None
    if "matching" in tables:
        matching = as_numbers(one_column(tables["matching"], "matching"), "The matching score")
    if "clusters" in tables:
        clusters = design.code_clusters(tables["clusters"])
        warnings += design.restart_warnings(clusters, covariates, list(tables["clusters"].columns))
    if "weights" in tables:
        weights = design.code_weights(one_column(tables["weights"], "weights"))
        weights = weights / weights.mean()
    if inputs.replicates is not None and weights is not None:
        replicates = design.code_replicates(inputs.replicates, tables["replicates"], weights)
        warnings += replicates.warnings
    names, titles = tables["responses"].columns, tables["responses"].attrs.get(COLUMN_LABELS, {})
    return Sample(
        items=tuple(map(plain_name, names)),
        responses=responses.points,
        lowest=responses.lowest,
        labels=tuple(str(titles.get(name, "")) for name in names),
        covariates=tuple(covariates),
        matching=matching,
        clusters=clusters,
        weights=weights,
        replicates=replicates,
        notes=tuple(tables["responses"].attrs.get(NOTES, ())),
        warnings=tuple(warnings),
    )


def _named_if_columns(clusters: Any) -> Any:
    """A short list of long columns, such as [country, school], is no list of rows."""
    if (
        not isinstance(clusters, list | tuple)
        or not clusters
        or np.ndim(clusters[0]) != 1
        or len(clusters) >= len(clusters[0])
    ):
        return clusters
    return {
        getattr(column, "name", None) or f"cluster{n}": column
        for n, column in enumerate(clusters, 1)
    }


def _points_in(responses: np.ndarray) -> tuple[int, ...]:
    top = int(responses.max())
    if top > 8:
        return tuple(
            np.flatnonzero(np.bincount(responses.view(np.uint8))[: MOST_POINTS + 1]).tolist()
        )
    return tuple(points for points in range(top + 1) if (responses == points).any())
