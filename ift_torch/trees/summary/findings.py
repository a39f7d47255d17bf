"""What growing found, with its estimates and standard errors, as the values of a record."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.std_errors import LinearCombinations, std_errors
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.model.record import Effect, FirstSplit, ItemFit, Shrunken, ThresholdRange, TriedSplit
from ift_torch.model.tree import Tree, with_split
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects, mh_effects, non_uniform_among
from ift_torch.trees.grow import Attempt, strongest_first
from ift_torch.trees.item import PERSONS, ItemModel, Partition
from ift_torch.trees.prune import ItemTests, item_tests, kept_splits
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary.describe import (
    Verdict,
    describe_item,
    describe_unfitted,
    reported_coefficients,
)
from ift_torch.trees.summary.replication import shrunken_effects, threshold_ranges
from ift_torch.trees.summary.wider_intervals import FewClusters
from ift_torch.trees.waves import grow_in_waves


class Findings(NamedTuple):
    """The parts of a record that growing gives, and what its notes are made from.

    Attributes:
        items: Each item's final model.
        tried_splits: Every candidate that had its turn, in order.
        first_splits: Each item's best first split by each covariate, tested or not.
        linearised: For some items, the most replicates of any one fit that could not be refitted,
            and took one Newton step instead.
        score_gaps: For some covariates, the widest difference in mean matching score between the
            sides of a kept split, in standard deviations.
    """

    items: tuple[ItemFit, ...]
    tried_splits: tuple[TriedSplit, ...]
    first_splits: tuple[FirstSplit, ...]
    linearised: dict[int, int]
    score_gaps: dict[int, float]


class _FinalFit(NamedTuple):
    """An item after pruning, fitted with the weights if there are any."""

    partition: Partition
    estimate: Estimate


class _Estimates(NamedTuple):
    """All that is reported with a standard error."""

    coefficients: dict[int, LinearCombinations]  # by item
    coefficient_errors: dict[int, np.ndarray]
    effects: dict[Candidate, Effect]
    linearised: dict[int, int]


class _Sizes(NamedTuple):
    """Three estimates of one split's effect, named as in the record."""

    effect: Effect
    mh_effect: float | None
    shrunken: Shrunken | None


def find(splitter: Splitter, anchors: np.ndarray, *, all_effects: bool) -> Findings:
    """Grow and prune the trees, and measure what they found.

    Args:
        splitter: The testable items, on their final matching scores.
        anchors: Whether each item is an anchor.
        all_effects: Whether to measure also each item's best first split by each covariate, and
            what of a split is likely to replicate.
    """
    options = splitter.prepared.options
    effects = Effects(splitter)
    roots = splitter.roots()
    at_roots = splitter.candidates(list(roots.values()))
    compared = np.zeros((len(anchors), len(splitter.prepared.covariates)), dtype=bool)
    for candidate in at_roots:
        compared[candidate.item, candidate.covariate] = True

    attempts = grow_in_waves(splitter, effects, at_roots, options)
    tests = item_tests(attempts, compared.sum(axis=1) > 0, options)
    kept = kept_splits(attempts, effects, tests, options)
    final_fits = _final_fits(splitter, roots, attempts, kept)

    first_splits = _best_first_splits(at_roots) if all_effects else []
    attempted = [attempt.candidate for attempt in attempts]
    to_measure = list(dict.fromkeys(attempted + first_splits))
    estimates = _estimate(effects, final_fits, to_measure)
    sizes = _sizes(splitter, estimates.effects, first_splits)
    ranges = {}
    if all_effects:
        ranges = threshold_ranges(splitter, {split: estimates.effects[split] for split in kept})

    verdicts = _verdicts(anchors, compared, tests)
    return Findings(
        items=_items(splitter, final_fits, estimates, verdicts),
        tried_splits=_tried_splits(splitter, attempts, set(kept), sizes, ranges),
        first_splits=_first_splits(first_splits, attempts, sizes),
        linearised=estimates.linearised,
        score_gaps=_score_gaps(kept),
    )


def _final_fits(
    splitter: Splitter,
    roots: Mapping[int, ItemModel],
    attempts: Sequence[Attempt],
    kept: Sequence[Candidate],
) -> dict[int, _FinalFit]:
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

    final_fits = {}
    to_refit = []
    for item, model in grown.items():
        if kept_trees[item] != model.partition.trees:
            pruned = model.partition.pruned_to(kept_trees[item])
            start = roots[item].estimate.curves.repeat(len(pruned.subgroups), axis=0)
            to_refit.append((pruned, start))
        elif splitter.prepared.is_weighted:
            to_refit.append((model.partition, model.estimate.curves))
        else:
            final_fits[item] = _FinalFit(model.partition, model.estimate)
    return final_fits | _refit(splitter, to_refit)


def _refit(
    splitter: Splitter, jobs: Sequence[tuple[Partition, np.ndarray]]
) -> dict[int, _FinalFit]:
    """Fit each partition with the weights, beginning at the curves that come with it."""
    requests = [FitRequest(partition.table(weighted=True), start) for partition, start in jobs]
    estimates = splitter.estimate(requests, [partition.item for partition, _ in jobs])
    final_fits = {}
    for (partition, _), estimate in zip(jobs, estimates, strict=True):
        if estimate is None:
            name = splitter.prepared.sample.items[partition.item]
            raise ArithmeticError(f"The final model of {name!r} did not converge.")
        final_fits[partition.item] = _FinalFit(partition, estimate)
    return final_fits


def _best_first_splits(at_roots: Sequence[Candidate]) -> list[Candidate]:
    """One for each item and covariate. Under "dif" it is the stronger of the two components."""
    best: dict[tuple[int, int], Candidate] = {}
    for candidate in strongest_first(at_roots):
        best.setdefault((candidate.item, candidate.covariate), candidate)
    return [best[pair] for pair in sorted(best)]


def _estimate(
    effects: Effects,
    final_fits: Mapping[int, _FinalFit],
    candidates: Sequence[Candidate],
) -> _Estimates:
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
    coefficients = {
        item: reported_coefficients(splitter, fit.partition, fit.estimate)
        for item, fit in final_fits.items()
    }
    # Robust standard errors need a pass over the persons, so all are asked for in one call.
    jobs = [*coefficients.values(), *(measure.combinations for measure in ordinary.values())]
    errors = std_errors(splitter.prepared.persons, jobs)
    of_items = errors[: len(coefficients)]
    of_effects = errors[len(coefficients) :]

    coefficient_errors = {
        item: error.std_errors for item, error in zip(coefficients, of_items, strict=True)
    }
    # A candidate whose fit failed keeps the empty effect.
    effect_of = dict.fromkeys(candidates, Effect())
    few_clusters = FewClusters(splitter.prepared)
    for (candidate, measure), error in zip(ordinary.items(), of_effects, strict=True):
        effect = measure.effect(float(error.std_errors[0]))
        effect_of[candidate] = few_clusters.allowed_for(effect, measure)
    for candidate, measure in measures.items():
        if measure.is_penalised:
            effect_of[candidate] = measure.effect(effects.penalised_std_error(measure))
    linearised: dict[int, int] = {}
    for job, error in zip(jobs, errors, strict=True):
        if error.n_linearised:
            linearised[job.item] = max(linearised.get(job.item, 0), error.n_linearised)
    return _Estimates(coefficients, coefficient_errors, effect_of, linearised)


def _sizes(
    splitter: Splitter, effects: Mapping[Candidate, Effect], first_splits: Sequence[Candidate]
) -> dict[Candidate, _Sizes]:
    candidates = list(effects)
    shrunken = shrunken_effects(effects, first_splits, splitter.prepared.options)
    return {
        candidate: _Sizes(effects[candidate], mh_effect, shrunken.get(candidate))
        for candidate, mh_effect in zip(candidates, mh_effects(splitter, candidates), strict=True)
    }


def _verdicts(anchors: np.ndarray, compared: np.ndarray, tests: ItemTests) -> list[Verdict]:
    return [
        Verdict(
            anchor=bool(anchors[item]),
            compared=tuple(compared[item].tolist()),
            p_value=_none_for_nan(tests.p_values[item]),
            p_adjusted=_none_for_nan(tests.p_adjusted[item]),
        )
        for item in range(len(anchors))
    ]


def _none_for_nan(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _items(
    splitter: Splitter,
    final_fits: Mapping[int, _FinalFit],
    estimates: _Estimates,
    verdicts: Sequence[Verdict],
) -> tuple[ItemFit, ...]:
    items = []
    for item, verdict in enumerate(verdicts):
        if item in final_fits:
            partition = final_fits[item].partition
            coefficients = estimates.coefficients[item]
            errors = estimates.coefficient_errors[item]
            items.append(describe_item(splitter, partition, coefficients, errors, verdict))
        else:
            items.append(describe_unfitted(splitter.prepared, item, verdict))
    return tuple(items)


def _tried_splits(
    splitter: Splitter,
    attempts: Sequence[Attempt],
    kept: set[Candidate],
    sizes: Mapping[Candidate, _Sizes],
    ranges: Mapping[Candidate, ThresholdRange],
) -> tuple[TriedSplit, ...]:
    grown = [attempt.candidate for attempt in attempts if attempt.model]
    non_uniform = non_uniform_among(splitter, grown)
    tried_splits = []
    for attempt in attempts:
        candidate = attempt.candidate
        outcome = attempt.outcome
        n_left, n_right = candidate.split.sizes
        split = TriedSplit(
            item=candidate.item,
            component=candidate.component,
            path=candidate.path,
            rule=candidate.split.rule,
            n_left=n_left,
            n_right=n_right,
            statistic=candidate.statistic,
            p_value=None if outcome is None else outcome.p_value,
            n_draws=None if outcome is None else outcome.n_draws,
            level=candidate.level,
            status=_status(attempt, kept),
            threshold_range=ranges.get(candidate),
            non_uniform=candidate in non_uniform,
            **sizes[candidate]._asdict(),
        )
        tried_splits.append(split)
    return tuple(tried_splits)


def _status(attempt: Attempt, kept: set[Candidate]) -> str:
    if attempt.model is None:
        return "rejected"
    return "accepted" if attempt.candidate in kept else "pruned"


def _first_splits(
    candidates: Sequence[Candidate], attempts: Sequence[Attempt], sizes: Mapping[Candidate, _Sizes]
) -> tuple[FirstSplit, ...]:
    p_values = {
        attempt.candidate: attempt.outcome.p_value
        for attempt in attempts
        if attempt.outcome is not None
    }
    first_splits = []
    for candidate in candidates:
        n_left, n_right = candidate.split.sizes
        first_split = FirstSplit(
            item=candidate.item,
            rule=candidate.split.rule,
            n_left=n_left,
            n_right=n_right,
            n_cuts=candidate.n_cuts,
            statistic=candidate.statistic,
            p_value=p_values.get(candidate),
            **sizes[candidate]._asdict(),
        )
        first_splits.append(first_split)
    return tuple(first_splits)


def _score_gaps(kept: Sequence[Candidate]) -> dict[int, float]:
    widest: dict[int, float] = {}
    for candidate in kept:
        widest[candidate.covariate] = max(widest.get(candidate.covariate, 0), _score_gap(candidate))
    return widest


def _score_gap(candidate: Candidate) -> float:
    """How far the sides' mean matching scores lie apart, in SDs of all the item's persons."""
    partition = candidate.model.partition
    sides = candidate.split.sides[PERSONS].sum(axis=(1, 2))  # [2, S]
    left_mean, right_mean = sides @ partition.scores / sides.sum(axis=1)
    persons_per_level = partition.counts[PERSONS].sum(axis=(0, 1))
    sd = math.sqrt(np.cov(partition.scores, aweights=persons_per_level, ddof=0))
    return abs(left_mean - right_mean) / sd if sd else 0
