"""All the inputs of an analysis, checked, paired by person and coded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.covariates import Measured, as_levels, as_numbers, measure
from ift_torch.data.responses import GAP, code_responses
from ift_torch.data.suspects import inspect_covariate
from ift_torch.data.tables import aligned_tables, one_column, plain_name, where
from ift_torch.errors import InputError, counted, listing

STEMS = {"responses": "item", "covariates": "x", "matching": "score", "clusters": "cluster", "by": "group"}


@dataclass(frozen=True)
class Sample:
    items: tuple[str | int, ...]
    responses: np.ndarray  # [items, persons]: 0, 1 or GAP
    covariates: tuple[Measured, ...]
    matching: np.ndarray | None = None
    clusters: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def testable(self) -> np.ndarray:
        """Whether each item has both right and wrong responses."""
        return np.array([(row == 0).any() and (row == 1).any() for row in self.responses])

    def of(self, persons: np.ndarray | slice) -> "Sample":
        return Sample(
            self.items,
            np.ascontiguousarray(self.responses[:, persons]),
            tuple(covariate.of(persons) for covariate in self.covariates),
            None if self.matching is None else self.matching[persons],
            None if self.clusters is None else np.unique(self.clusters[persons], return_inverse=True)[1],
            self.notes,
            self.warnings,
        )


def pair_inputs(responses: Any, covariates: Any, **per_person: Any) -> dict[str, pd.DataFrame]:
    """The inputs as tables whose rows match. Those that are None are left out."""
    for what, data in per_person.items():
        if isinstance(data, str):
            raise InputError(f"{what}={data!r} is a name. Pass the column itself, as in table[{data!r}].")
    given = {"responses": responses, "covariates": covariates, **per_person}
    tables = aligned_tables({what: (data, STEMS[what]) for what, data in given.items()})
    n_persons, n_items = tables["responses"].shape
    if n_persons == 0:
        raise InputError("There are no persons: the responses have no rows. Give one row per person.")
    if n_items < 2:
        raise InputError(
            f"The responses hold {counted(n_items, 'item')}, but a test needs at least two items. "
            "Give all items of the test, one column each."
        )
    if "covariates" not in tables or tables["covariates"].shape[1] == 0:
        raise InputError("There are no covariates. Give at least one, such as gender or age.")
    return tables


def code_sample(tables: dict[str, pd.DataFrame]) -> Sample:
    responses = code_responses(tables["responses"])
    covariates, doubts = [], []
    for _, column in tables["covariates"].items():
        covariates.append(measure(column))
        doubts += inspect_covariate(column, covariates[-1])
    matching = clusters = None
    if "matching" in tables:
        matching = as_numbers(one_column(tables["matching"], "matching"), "The matching score")
    if "clusters" in tables:
        clusters = _code_clusters(one_column(tables["clusters"], "clusters"))
    items = tuple(plain_name(name) for name in tables["responses"].columns)
    return Sample(items, responses, tuple(covariates), matching, clusters, (), tuple(doubts))


def settle_gaps(sample: Sample, missing: str) -> Sample:
    """Apply the policy for missing responses, drop what cannot be used, and say what was done."""
    responses, notes, warnings = sample.responses, [], list(sample.warnings)
    n_items, n_persons = responses.shape
    keep = np.ones(n_persons, dtype=bool)
    if responses.min() == GAP:
        gaps = (responses == GAP).sum(axis=0)
        share = gaps.sum() / responses.size
        amount = f"Missing responses: {gaps.sum():,} of {responses.size:,} ({share:.1%})."
        if missing == "wrong":
            responses = np.maximum(responses, 0)
            notes.append(f"{amount} They are scored as wrong.")
        elif missing == "drop":
            keep = gaps == 0
            notes.append(f"{amount} Dropped: {counted(int((~keep).sum()), 'person')} with any gap.")
        else:
            keep = gaps < n_items
            notes.append(f"{amount} They are skipped: each item is fitted on those who saw it.")
            if not keep.all():
                notes.append(f"Left out: {counted(int((~keep).sum()), 'person')} with no response at all.")
        if not keep.any():
            remedy = "Use missing='skip' or 'wrong'." if missing == "drop" else "Check the item columns."
            raise InputError(f"No persons are left, since everyone has missing responses. {remedy}")
    if sample.matching is not None:
        unscored = np.isnan(sample.matching) & keep
        keep &= ~unscored
        if not keep.any() or np.ptp(sample.matching[keep]) == 0:
            raise InputError("The matching score is constant or missing for all. Give a measure of ability.")
        if unscored.any():
            warnings.append(f"Left out: {counted(int(unscored.sum()), 'person')} with no matching score.")
    kept = Sample(sample.items, responses, sample.covariates, sample.matching, sample.clusters)
    kept = kept if keep.all() else kept.of(keep)
    covariates = _varying(kept.covariates, notes, warnings)
    untestable = [name for name, ok in zip(kept.items, kept.testable, strict=True) if not ok]
    if untestable:
        warnings.append(f"Not testable, as everyone solves, no one solves or no one saw: {listing(untestable)}.")
    return Sample(kept.items, kept.responses, covariates, kept.matching, kept.clusters, tuple(notes), tuple(warnings))


def _varying(covariates: tuple[Measured, ...], notes: list[str], warnings: list[str]) -> tuple[Measured, ...]:
    varying = []
    for measured in covariates:
        name, gaps = measured.covariate.name, int(np.isnan(measured.values).sum())
        if gaps == len(measured.values):
            warnings.append(f"Covariate {name!r} is missing for everyone, and is left out.")
        elif not gaps and np.ptp(measured.values) == 0:
            warnings.append(f"Covariate {name!r} is constant, and is left out.")
        else:
            varying.append(measured)
            if gaps:
                notes.append(f"Covariate {name!r} is missing for {counted(gaps, 'person')}, who are kept.")
    return tuple(varying)


def _code_clusters(column: pd.Series) -> np.ndarray:
    codes, labels = as_levels(column)
    if (codes < 0).any():
        raise InputError(
            f"The cluster is missing in {where(column, int(codes.argmin()))}. "
            "Give every person a cluster, or leave those rows out."
        )
    if len(labels) < 2:
        raise InputError("All persons are in one cluster. Give the labels of several, or no clusters.")
    return np.unique(codes, return_inverse=True)[1]
