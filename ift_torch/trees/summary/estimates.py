"""The final fit of each item, and all estimates with their standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.gap_line import GapLine, gap_line
from ift_torch.engine.effects.std_errors import LinearCombinations, StdErrors, std_errors
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.model.ets import DELTA_PER_LOGIT
from ift_torch.model.record import Effect
from ift_torch.model.tree import Tree, is_crossing, with_split
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects, Measure
from ift_torch.trees.grow import Attempt
from ift_torch.trees.item import ItemModel, Partition
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary.describe import (
    reported_coefficients,
)
from ift_torch.trees.summary.wider_intervals import FewClusters


class FinalFit(NamedTuple):
    """An item after pruning, fitted with the weights if there are any."""

    partition: Partition
    estimate: Estimate


class Crossing(NamedTuple):
    """The gap of a crossing split as a line, with its shift and its tilt in delta units."""

    line: GapLine
    estimates: np.ndarray  # [2]
    std_errors: np.ndarray  # [2]


class Estimates(NamedTuple):
    """All that is reported with a standard error."""

    coefficients: dict[int, LinearCombinations]  # by item
    coefficient_errors: dict[int, np.ndarray]
    effects: dict[Candidate, Effect]
    crossings: dict[Candidate, Crossing]
    linearised: dict[int, int]


def final_fits(
    splitter: Splitter,
    roots: Mapping[int, ItemModel],
    attempts: Sequence[Attempt],
    kept: Sequence[Candidate],
) -> dict[int, FinalFit]:
    """An item's last model stands, unless it was pruned or the sample has weights."""
    grown = dict(roots)
    for attempt in attempts:
        if attempt.model:
            grown[attempt.model.item] = attempt.model
    kept_trees: dict[int, tuple[Tree, ...]] = dict.fromkeys(roots, ({}, {}))
    for candidate in kept:
        kept_trees[candidate.item] = with_split(
            kept_trees[candidate.item], candidate.component, candidate.path, candidate.split.rule
        )

    fits = {}
    to_refit = []
    for item, model in grown.items():
        if kept_trees[item] != model.partition.trees:
            pruned = model.partition.pruned_to(kept_trees[item])
            start = roots[item].estimate.curves.repeat(len(pruned.subgroups), axis=0)
            to_refit.append((pruned, start))
        elif splitter.prepared.is_weighted:
            to_refit.append((model.partition, model.estimate.curves))
        else:
            fits[item] = FinalFit(model.partition, model.estimate)
    return fits | _refit(splitter, to_refit)


def _refit(splitter: Splitter, jobs: Sequence[tuple[Partition, np.ndarray]]) -> dict[int, FinalFit]:
    """Fit each partition with the weights, beginning at the curves that come with it."""
    requests = [FitRequest(partition.table(weighted=True), start) for partition, start in jobs]
    estimates = splitter.estimate(requests, [partition.item for partition, _ in jobs])
    fits = {}
    for (partition, _), estimate in zip(jobs, estimates, strict=True):
        if estimate is None:
            name = splitter.prepared.sample.items[partition.item]
            raise ArithmeticError(f"The final model of {name!r} did not converge.")
        fits[partition.item] = FinalFit(partition, estimate)
    return fits


def estimate(
    effects: Effects,
    fits: Mapping[int, FinalFit],
    candidates: Sequence[Candidate],
) -> Estimates:
    """The items' coefficients and the candidates' effects, with their standard errors."""
    splitter = effects.splitter
    measures = {
        candidate: measure
        for candidate, measure in zip(candidates, effects.measure(candidates), strict=True)
        if measure is not None
    }
    ordinary = {
        candidate: measure for candidate, measure in measures.items() if not measure.is_penalised
    }
    lines = {
        candidate: gap_line(measure.combinations.estimate, measure.comparison.sides)
        for candidate, measure in ordinary.items()
        if is_crossing(splitter.prepared.options.kind, candidate.component)
    }
    coefficients = {
        item: reported_coefficients(splitter, fit.partition, fit.estimate)
        for item, fit in fits.items()
    }
    # Robust standard errors need a pass over the persons, so all are asked for in one call.
    jobs = list(coefficients.values())
    jobs += [_with_line(measure, lines.get(candidate)) for candidate, measure in ordinary.items()]
    errors = std_errors(splitter.prepared.persons, jobs)
    of_items = errors[: len(coefficients)]
    of_effects = errors[len(coefficients) :]

    coefficient_errors = {
        item: error.std_errors for item, error in zip(coefficients, of_items, strict=True)
    }
    # A candidate whose fit failed keeps the empty effect.
    effect_of = dict.fromkeys(candidates, Effect())
    crossings = {}
    few_clusters = FewClusters(splitter.prepared)
    for (candidate, measure), error in zip(ordinary.items(), of_effects, strict=True):
        effect = measure.effect(float(error.std_errors[0]))
        effect_of[candidate] = few_clusters.allowed_for(effect, measure)
        if line := lines.get(candidate):
            in_logits = line.rows @ measure.combinations.estimate.coefficients
            crossings[candidate] = Crossing(
                line, DELTA_PER_LOGIT * in_logits, DELTA_PER_LOGIT * error.std_errors[1:]
            )
    for candidate, measure in measures.items():
        if measure.is_penalised:
            effect_of[candidate] = measure.effect(effects.penalised_std_error(measure))
    return Estimates(
        coefficients, coefficient_errors, effect_of, crossings, _linearised(jobs, errors)
    )


def _with_line(measure: Measure, line: GapLine | None) -> LinearCombinations:
    """A split's gap, and then the shift and the tilt of its line if it has one."""
    if line is None:
        return measure.combinations
    return replace(measure.combinations, rows=np.vstack([measure.combinations.rows, line.rows]))


def _linearised(jobs: Sequence[LinearCombinations], errors: Sequence[StdErrors]) -> dict[int, int]:
    linearised: dict[int, int] = {}
    for job, error in zip(jobs, errors, strict=True):
        if error.n_linearised:
            linearised[job.item] = max(linearised.get(job.item, 0), error.n_linearised)
    return linearised
