"""Standard errors of linear combinations of coefficients: from the model, the sandwich or replicate weights."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.persons import WEIGHT_UNIT, Persons
from ift_torch.engine.counting.table import centred
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.likelihood import table_bytes, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.workspace import download, size_class, stacked

FINEST = 2.0**38  # the grid to which the largest influence is rounded
RUNAWAY = 8.0  # logits: a replicate that moves a coefficient this far is on its way to infinity


class Contrasts(NamedTuple):
    """Combinations of one estimate's coefficients, whose standard errors are wanted."""

    estimate: Estimate
    rows: np.ndarray  # [J, P]
    item: int
    cells: Callable[[], np.ndarray]  # of the persons in the item's roster

    def influence(self) -> np.ndarray:
        """[J, 1 + cells]: how far one person in each cell moves each combination."""
        estimate = self.estimate
        gradients = centred(estimate.table.design(), estimate.probabilities()).reshape(
            -1, self.rows.shape[1]
        )
        influence = np.zeros((len(self.rows), 1 + len(gradients)))
        influence[:, 1:] = (self.rows @ estimate.whitener) @ (gradients @ estimate.whitener).T
        return influence


class StdErrors(NamedTuple):
    """Of one set of contrasts."""

    std_errors: np.ndarray  # [J]
    n_linearised: int = 0  # replicates that could not be refitted


def std_errors(persons: Persons, jobs: Sequence[Contrasts]) -> list[StdErrors]:
    if persons.design.replicates is not None:
        return _from_replicates(persons, jobs)
    if persons.clusters is None and persons.weights is None:
        return [StdErrors(np.linalg.norm(job.rows @ job.estimate.whitener, axis=1)) for job in jobs]
    return persons.space.in_batches(
        jobs,
        shape=lambda job: (len(job.rows) - 1).bit_length(),
        size=lambda job: (
            48
            * (len(job.rows) + 1)
            * (persons.ranks.shape[1] + persons.n_clusters + job.estimate.table.counts.size)
        ),
        work=lambda batch: _sandwich(persons, batch),
    )


def _sandwich(persons: Persons, jobs: Sequence[Contrasts]) -> list[StdErrors]:
    """The sum of the squared influences of G clusters, or of G persons, times G / (G - 1)."""
    space, everyone = persons.space, slice(None)
    items = space.upload([job.item for job in jobs], np.int64)
    cells = space.upload([job.cells() for job in jobs], np.int64)
    # Influences are counted in whole units, which add up to the same sum in any order. A GPU does not fix the order.
    by_cell = stacked(
        [job.influence() * np.append(False, job.estimate.table.counts > 0) for job in jobs]
    )
    largest = (
        np.maximum(np.abs(by_cell).max(axis=2, keepdims=True), 1e-100) * persons.largest_weight
    )
    unit = largest / min(FINEST, 2.0**52 / cells.shape[1])
    by_cell = (
        by_cell / unit / WEIGHT_UNIT if persons.weights is not None else np.rint(by_cell / unit)
    )
    influence = space.upload(by_cell).gather(2, cells.unsqueeze(1).expand(-1, by_cell.shape[1], -1))
    if persons.weights is not None:
        influence.mul_(persons.in_rosters(persons.weights, items, everyone).unsqueeze(1)).round_()
    if persons.clusters is not None:
        clusters = (
            persons.in_rosters(persons.clusters, items, everyone).unsqueeze(1).expand_as(influence)
        )
        influence = influence.new_zeros(*influence.shape[:2], persons.n_clusters).scatter_add_(
            2, clusters, influence
        )
    n_units = np.array([[persons.n_units(job.item)] for job in jobs])
    errors = unit[:, :, 0] * np.sqrt(
        download(influence.square().sum(2)) * n_units / np.maximum(n_units - 1, 1)
    )
    return [StdErrors(row[: len(job.rows)]) for job, row in zip(jobs, errors, strict=True)]


def _from_replicates(persons: Persons, jobs: Sequence[Contrasts]) -> list[StdErrors]:
    assert persons.design.replicates is not None
    replicates = persons.space.upload(persons.design.replicates)

    def size(job: Contrasts) -> int:
        table = job.estimate.table
        return 8 * persons.ranks.shape[1] + replicates.shape[1] * table_bytes(
            table.layout.shape, len(table.scores)
        )

    return persons.space.in_batches(
        jobs,
        shape=lambda job: (
            job.estimate.table.counts.shape[1:],
            len(job.rows) > 1,
            size_class(len(job.estimate.curves)),
        ),
        size=size,
        work=lambda batch: _refit_replicates(persons, replicates, batch),
    )


def _refit_replicates(
    persons: Persons, replicates: Tensor, jobs: Sequence[Contrasts]
) -> list[StdErrors]:
    """The factor times the sum of the replicates' squared deviations from the estimate.

    A replicate that empties a subgroup, or has no finite fit, takes the deviation that one Newton step from the
    full estimate gives. So do all replicates of a penalised estimate.
    """
    space, estimates = persons.space, [job.estimate for job in jobs]
    counts = stacked([estimate.table.counts for estimate in estimates])
    n_jobs, n_replicates = len(jobs), replicates.shape[1]
    tables = _replicate_tables(persons, replicates, jobs, counts[0].size)
    influence = space.upload(stacked([job.influence()[:, 1:] for job in jobs]))
    linearised = download(
        torch.bmm(tables - space.upload(counts.reshape(n_jobs, 1, -1)), influence.mT)
    )

    start = stacked([estimate.coefficients for estimate in estimates])
    shared = [space.upload(each) for each in (start, *_models(estimates, counts))]
    tables = tables.reshape(-1, *counts.shape[1:])
    owners, scores = (
        np.arange(n_jobs).repeat(n_replicates),
        stacked([each.table.scores for each in estimates]),
    )

    def refit(part: slice) -> np.ndarray:
        chosen = space.upload(owners[part])
        own_start, layout, *possible = (each.index_select(0, chosen) for each in shared)
        solution = minimise(
            table_likelihood(space, tables[part], scores[owners[part]], layout, *possible),
            own_start,
        )
        return solution.coefficients - start[owners[part]] + 0 * solution.deviance[:, None]

    moves = np.vstack(list(space.in_chunks(len(tables), 1, refit))).reshape(
        n_jobs, n_replicates, -1
    )
    has_persons = download(tables.sum((2, 3)) > 0).reshape(n_jobs, n_replicates, -1)
    is_emptied = ((counts.sum(axis=(2, 3)) > 0)[:, None] & ~has_persons).any(axis=2)
    has_failed = is_emptied | ~(np.abs(moves).max(axis=2) < RUNAWAY)
    is_penalised = np.array([estimate.penalised for estimate in estimates])[:, None]
    refitted = np.nan_to_num(moves) @ stacked([job.rows for job in jobs]).mT
    deviations = np.where((has_failed | is_penalised)[:, :, None], linearised, refitted)
    errors = np.sqrt(persons.design.replicate_factor * np.square(deviations).sum(axis=1))
    n_failed = (has_failed | is_penalised).sum(axis=1).tolist()
    return [
        StdErrors(row[: len(job.rows)], n)
        for job, row, n in zip(jobs, errors, n_failed, strict=True)
    ]


def _models(estimates: Sequence[Estimate], counts: np.ndarray) -> list[np.ndarray]:
    """The layouts, and the possible cells if any estimate is separated."""
    arrays = [stacked([each.table.layout for each in estimates])]
    if any(each.possible is not None for each in estimates):
        everything = np.ones(counts.shape[1:], dtype=bool)
        possible = [
            everything,
            *(everything if each.possible is None else each.possible for each in estimates),
        ]
        arrays.append(stacked(possible, fill=True)[1:])
    return arrays


def _replicate_tables(
    persons: Persons, replicates: Tensor, jobs: Sequence[Contrasts], n_cells: int
) -> Tensor:
    """[I, replicates, cells]."""
    space, n_replicates = persons.space, replicates.shape[1]
    items, cells = space.upload([job.item for job in jobs], np.int64), [job.cells() for job in jobs]
    tables = torch.zeros(
        len(jobs), 1 + n_cells, n_replicates, dtype=torch.float64, device=space.device
    )

    def add(places: slice) -> None:
        weights = persons.in_rosters(replicates, items, places).double().mul_(WEIGHT_UNIT).round_()
        keys = (
            space.upload([row[places] for row in cells], np.int64)
            .unsqueeze(2)
            .expand(-1, -1, n_replicates)
        )
        tables.scatter_add_(1, keys, weights.expand_as(keys))

    for _ in space.in_chunks(len(cells[0]), 64 * len(jobs) * n_replicates, add):
        pass
    return (tables[:, 1:] / WEIGHT_UNIT).mT
