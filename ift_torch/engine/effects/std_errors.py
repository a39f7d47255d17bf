"""Standard errors of linear combinations of coefficients.

They come from replicate weights if there are any, from the sandwich if there are clusters or
weights, and otherwise from the model. A person's *influence* on a combination is how far they move
its estimate, to first order. It is the same for all persons in a cell, but for their weights.

`counting/persons.py` explains rosters, positions and cells, and the package explains the shapes.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.counting.persons import WEIGHT_UNIT, Persons
from ift_torch.engine.counting.table import centred
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.likelihood import table_bytes, table_likelihood
from ift_torch.engine.fitting.newton import minimise
from ift_torch.engine.workspace import Workspace, download, size_class, stacked

FINEST = 2.0**38  # the most whole units into which the largest influence is divided
LARGEST_EXACT_SUM = 2.0**52  # whole numbers up to this add up without rounding in float64
RUNAWAY = 8.0  # logits: a replicate that moves a coefficient this far is on its way to infinity


@dataclass(frozen=True, slots=True)
class LinearCombinations:
    """Combinations of one estimate's coefficients, whose standard errors are wanted."""

    estimate: Estimate
    rows: np.ndarray  # [J, P]
    item: int
    cells: Callable[[], np.ndarray]  # gives the cell at each position of the item's roster

    def model_std_errors(self) -> np.ndarray:
        """[J]: those of a simple random sample."""
        return np.linalg.norm(self.rows @ self.estimate.whitener, axis=1)

    def influence(self) -> np.ndarray:
        """[J, 1 + cells]: how far one person in each cell moves each combination.

        That is the row, times the covariance of the coefficients, times the person's gradient. The
        first column is 0, for the positions of a roster that do not count.
        """
        whitener = self.estimate.whitener  # times its transpose, it gives that covariance
        gradients = centred(self.estimate.table.design(), self.estimate.probabilities())
        gradients = gradients.reshape(-1, self.rows.shape[1])
        influence = np.zeros((len(self.rows), 1 + len(gradients)))
        influence[:, 1:] = (self.rows @ whitener) @ (gradients @ whitener).T
        return influence


class StdErrors(NamedTuple):
    """The standard errors of one set of combinations."""

    std_errors: np.ndarray  # [J]
    n_linearised: int = 0  # replicates that could not be refitted


def std_errors(persons: Persons, jobs: Sequence[LinearCombinations]) -> list[StdErrors]:
    """The standard errors of each job, by the method that the sampling design calls for."""
    if persons.design.replicates is not None:
        return _from_replicates(persons, jobs)
    if persons.clusters is not None or persons.weights is not None:
        return _from_sandwich(persons, jobs)
    return [StdErrors(job.model_std_errors()) for job in jobs]


def _from_sandwich(persons: Persons, jobs: Sequence[LinearCombinations]) -> list[StdErrors]:
    def shape(job: LinearCombinations) -> int:
        # Jobs share a batch if their rows round up to the same power of two.
        return (len(job.rows) - 1).bit_length()

    def size(job: LinearCombinations) -> int:
        per_row = persons.ranks.shape[1] + persons.n_clusters + job.estimate.table.counts.size
        return 48 * (len(job.rows) + 1) * per_row

    return persons.space.in_batches(
        jobs, shape=shape, size=size, work=lambda batch: _sandwich(persons, batch)
    )


def _sandwich(persons: Persons, jobs: Sequence[LinearCombinations]) -> list[StdErrors]:
    """The variance is the sum of n clusters' or persons' squared influences, times n / (n - 1)."""
    items = persons.space.upload([job.item for job in jobs], np.int64)
    influence, unit = _whole_influences(persons, jobs, items)
    if persons.clusters is not None:
        influence = persons.sum_by_cluster(influence, items)
    squares = download(influence.square().sum(2))
    n_units = np.array([[persons.n_units(job.item)] for job in jobs])
    errors = unit * np.sqrt(squares * n_units / np.maximum(n_units - 1, 1))
    return [StdErrors(row[: len(job.rows)]) for job, row in zip(jobs, errors, strict=True)]


def _whole_influences(
    persons: Persons, jobs: Sequence[LinearCombinations], items: Tensor
) -> tuple[Tensor, np.ndarray]:
    """Each person's weighted influence [I, J, positions] in whole units, and the units [I, J].

    A GPU adds in no fixed order, and only whole numbers give the same sum in any order.
    """
    space = persons.space
    cells = space.upload([job.cells() for job in jobs], np.int64)
    # An empty cell may have a huge influence, which would make the unit needlessly coarse.
    by_cell = stacked(
        [job.influence() * np.append(False, job.estimate.table.counts > 0) for job in jobs]
    )
    largest = np.maximum(np.abs(by_cell).max(axis=2, keepdims=True), 1e-100)
    unit = largest * persons.largest_weight / min(FINEST, LARGEST_EXACT_SUM / cells.shape[1])
    cells = cells.unsqueeze(1).expand(-1, by_cell.shape[1], -1)
    if persons.weights is None:
        influence = space.upload(np.rint(by_cell / unit)).gather(2, cells)
    else:
        influence = space.upload(by_cell / unit / WEIGHT_UNIT).gather(2, cells)
        weights = persons.in_rosters(persons.weights, items, slice(None))
        influence.mul_(weights.unsqueeze(1)).round_()
    return influence, unit[:, :, 0]


def _from_replicates(persons: Persons, jobs: Sequence[LinearCombinations]) -> list[StdErrors]:
    assert persons.design.replicates is not None
    replicates = persons.space.upload(persons.design.replicates)

    def shape(job: LinearCombinations) -> Hashable:
        n_subgroups, n_categories, n_levels = job.estimate.table.counts.shape
        return n_categories, n_levels, len(job.rows) > 1, size_class(n_subgroups)

    def size(job: LinearCombinations) -> int:
        table = job.estimate.table
        per_replicate = table_bytes(table.layout.shape, len(table.scores))
        return 8 * persons.ranks.shape[1] + replicates.shape[1] * per_replicate

    return persons.space.in_batches(
        jobs, shape=shape, size=size, work=lambda batch: _replicate(persons, replicates, batch)
    )


def _replicate(
    persons: Persons, replicates: Tensor, jobs: Sequence[LinearCombinations]
) -> list[StdErrors]:
    """The variance is the design's factor times the replicates' summed squared deviations.

    A replicate that empties a subgroup, or has no finite fit, is *linearised*: it takes the
    deviation that one Newton step from the full estimate gives.
    """
    space = persons.space
    estimates = [job.estimate for job in jobs]
    counts = stacked([estimate.table.counts for estimate in estimates])
    tables = _replicate_tables(persons, replicates, jobs, counts[0].size)
    linearised = _linearised_deviations(space, jobs, counts, tables)

    # The refits take one table per row: first all replicates of the first job, and so on.
    tables = tables.reshape(-1, *counts.shape[1:])
    moves = _refitted_moves(space, estimates, tables)
    refitted = np.nan_to_num(moves) @ stacked([job.rows for job in jobs]).mT

    had_persons = counts.sum(axis=(2, 3)) > 0
    has_persons = download(tables.sum((2, 3)) > 0).reshape(len(jobs), replicates.shape[1], -1)
    is_emptied = (had_persons[:, None] & ~has_persons).any(axis=2)
    is_finite = np.abs(moves).max(axis=2) < RUNAWAY  # false for NaN too
    is_linearised = is_emptied | ~is_finite

    deviations = np.where(is_linearised[:, :, None], linearised, refitted)
    errors = np.sqrt(persons.design.replicate_factor * np.square(deviations).sum(axis=1))
    n_linearised = is_linearised.sum(axis=1).tolist()
    return [
        StdErrors(row[: len(job.rows)], n_failed)
        for job, row, n_failed in zip(jobs, errors, n_linearised, strict=True)
    ]


def _linearised_deviations(
    space: Workspace, jobs: Sequence[LinearCombinations], counts: np.ndarray, tables: Tensor
) -> np.ndarray:
    """[I, replicates, J]: the change in each cell's count, times that cell's influence."""
    influence = space.upload(stacked([job.influence()[:, 1:] for job in jobs]))
    changes = tables - space.upload(counts.reshape(len(jobs), 1, -1))
    return download(torch.bmm(changes, influence.mT))


def _refitted_moves(space: Workspace, estimates: Sequence[Estimate], tables: Tensor) -> np.ndarray:
    """[I, replicates, P]: how far each replicate moves the coefficients, or NaN if its fit fails.

    The `tables` are [jobs x replicates, G, K, S].
    """
    n_replicates = len(tables) // len(estimates)
    job_of_table = np.arange(len(estimates)).repeat(n_replicates)
    coefficients = stacked([estimate.coefficients for estimate in estimates])
    scores = stacked([estimate.table.scores for estimate in estimates])
    starts = space.upload(coefficients)
    layouts = space.upload(stacked([estimate.table.layout for estimate in estimates]))
    possible = _possible_cells(space, estimates, tables.shape[1:])

    def refit(part: slice) -> np.ndarray:
        jobs = job_of_table[part]
        rows = space.upload(jobs)
        likelihood = table_likelihood(
            space,
            tables[part],
            scores[jobs],
            layouts.index_select(0, rows),
            None if possible is None else possible.index_select(0, rows),
        )
        solution = minimise(likelihood, starts.index_select(0, rows))
        moves = solution.coefficients - coefficients[jobs]
        moves[~np.isfinite(solution.deviance)] = np.nan
        return moves

    # The batch already fits the budget. The chunks only matter if memory runs out all the same.
    moves = np.vstack(list(space.in_chunks(len(tables), 1, refit)))
    return moves.reshape(len(estimates), n_replicates, -1)


def _possible_cells(
    space: Workspace, estimates: Sequence[Estimate], shape: Sequence[int]
) -> Tensor | None:
    """[I, G, K, S]: false where separation rules a response out. None if it never does."""
    if all(estimate.possible is None for estimate in estimates):
        return None
    possible = np.ones((len(estimates), *shape), dtype=bool)
    for job, estimate in enumerate(estimates):
        if estimate.possible is not None:
            possible[job, : len(estimate.possible)] = estimate.possible
    return space.upload(possible)


def _replicate_tables(
    persons: Persons, replicates: Tensor, jobs: Sequence[LinearCombinations], n_cells: int
) -> Tensor:
    """[I, replicates, cells]: the sum of each replicate's weights in each cell."""
    space = persons.space
    n_replicates = replicates.shape[1]
    items = space.upload([job.item for job in jobs], np.int64)
    cells = [job.cells() for job in jobs]
    shape = (len(jobs), 1 + n_cells, n_replicates)
    tables = torch.zeros(shape, dtype=torch.float64, device=space.device)
    first_rows = (1 + n_cells) * torch.arange(len(jobs), device=space.device).unsqueeze(1)

    def add(positions: slice) -> None:
        weights = (
            persons.in_rosters(replicates, items, positions).double().mul_(WEIGHT_UNIT).round_()
        )
        chunk = space.upload([row[positions] for row in cells], np.int64)
        # Adding whole rows is several times as fast as scattering each replicate's weight.
        rows = weights.expand(len(jobs), -1, -1).reshape(-1, n_replicates)
        tables.view(-1, n_replicates).index_add_(0, (first_rows + chunk).view(-1), rows)

    for _ in space.in_chunks(len(cells[0]), 64 * len(jobs) * n_replicates, add):
        pass
    return (tables[:, 1:] / WEIGHT_UNIT).mT
