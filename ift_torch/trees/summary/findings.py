"""What growing found, with its estimates and standard errors, as the values of a record."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.std_errors import StdErrors, std_errors
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.model.record import Effect, FirstSplit, ItemFit, Shrunken, Step, ThresholdRange
from ift_torch.model.tree import Tree, with_split
from ift_torch.trees.effects import Effects, are_non_uniform, mh_effects
from ift_torch.trees.grow import Attempt, strongest_first
from ift_torch.trees.item import ItemModel, Partition
from ift_torch.trees.prune import item_tests, statuses
from ift_torch.trees.splitter import Candidate, Splitter
from ift_torch.trees.summary.describe import (
    Verdict,
    describe_item,
    describe_unfitted,
    reported_coefficients,
)
from ift_torch.trees.summary.replication import shrunken_effects, threshold_ranges
from ift_torch.trees.waves import grow_in_waves


class _Sizes(NamedTuple):
    """Three estimates of one gap."""

    effect: Effect
    mh_effect: float | None
    shrunken: Shrunken | None


class Findings(NamedTuple):
    """The parts of a record that growing gives, and what its notes are made from."""

    items: tuple[ItemFit, ...]
    steps: tuple[Step, ...]
    first_splits: tuple[FirstSplit, ...]
    linearised: dict[
        int, int
    ]  # for some items, the most replicates that any of their fits had to linearise
    score_gaps: dict[
        int, float
    ]  # for some covariates, the widest gap in SDs of the score between a split's sides


def find(splitter: Splitter, anchors: np.ndarray, origin: float, *, all_effects: bool) -> Findings:
    """Grow and prune the trees. Intercepts are reported at the score `origin`.

    With `all_effects`, each item's best first split by each covariate is measured too, and what replicates.
    """
    prepared, effects = splitter.prepared, Effects(splitter)
    roots = splitter.roots()
    at_roots = splitter.candidates(list(roots.values()))
    compared = np.zeros((len(anchors), len(prepared.covariates)), dtype=bool)
    for candidate in at_roots:
        compared[candidate.model.item, candidate.covariate] = True

    attempts = grow_in_waves(splitter, effects, at_roots, prepared.options)
    tests = item_tests(attempts, compared.sum(axis=1) > 0, prepared.options)
    status = statuses(attempts, effects, tests, prepared.options)
    final = _final_fits(splitter, roots, attempts, status)
    # Under `dif`, an item's best first split by a covariate may be in either tree.
    best_first = {each.site[:2]: each for each in strongest_first(at_roots)[::-1]}
    first_splits = [best_first[key] for key in sorted(best_first)] if all_effects else []

    candidates = list(dict.fromkeys([*(attempt.candidate for attempt in attempts), *first_splits]))
    measures = {
        each: measure
        for each, measure in zip(candidates, effects.measure(candidates), strict=True)
        if measure
    }
    reported = {item: reported_coefficients(splitter, *fit, origin) for item, fit in final.items()}
    contrasts = [*reported.values(), *(measure.contrast for measure in measures.values())]
    errors = std_errors(prepared.persons, contrasts)
    item_errors = dict(zip(reported, errors, strict=False))
    effect_of = dict.fromkeys(candidates, Effect()) | {
        candidate: measure.effect(float(error.std_errors[0]))
        for (candidate, measure), error in zip(
            measures.items(), errors[len(reported) :], strict=True
        )
    }

    shrunken, mh = (
        shrunken_effects(effect_of, first_splits, prepared.options),
        mh_effects(splitter, candidates),
    )
    sizes = {
        each: _Sizes(effect_of[each], own, shrunken.get(each))
        for each, own in zip(candidates, mh, strict=True)
    }
    accepted = [
        attempt.candidate
        for attempt, own in zip(attempts, status, strict=True)
        if own == "accepted"
    ]
    ranges = threshold_ranges(splitter, {each: effect_of[each] for each in accepted if all_effects})

    items = []
    for item, anchor in enumerate(anchors.tolist()):
        p_value, p_adjusted = (
            None if math.isnan(each[item]) else float(each[item]) for each in tests
        )
        verdict = Verdict(anchor, tuple(compared[item].tolist()), p_value, p_adjusted)
        if item in final:
            items.append(
                describe_item(
                    splitter, final[item][0], reported[item], item_errors[item].std_errors, verdict
                )
            )
        else:
            items.append(describe_unfitted(prepared, item, verdict))
    p_values = {
        attempt.candidate: attempt.outcome.p_value for attempt in attempts if attempt.outcome
    }
    return Findings(
        items=tuple(items),
        steps=_steps(splitter, attempts, status, sizes, ranges),
        first_splits=tuple(
            _first_split(each, p_values.get(each), sizes[each]) for each in first_splits
        ),
        linearised=_linearised([each.item for each in contrasts], errors),
        score_gaps=_score_gaps(accepted),
    )


def _final_fits(
    splitter: Splitter,
    roots: Mapping[int, ItemModel],
    attempts: Sequence[Attempt],
    status: Sequence[str],
) -> dict[int, tuple[Partition, Estimate]]:
    """Each item's partition after pruning, and its fit, with the weights if there are any."""
    grown = dict(roots) | {
        attempt.model.item: attempt.model for attempt in attempts if attempt.model
    }
    trees: dict[int, tuple[Tree, ...]] = dict.fromkeys(roots, ({}, {}))
    for (candidate, *_), outcome in zip(attempts, status, strict=True):
        if outcome == "accepted":
            item = candidate.model.item
            trees[item] = with_split(
                trees[item], candidate.component, candidate.path, candidate.split.rule
            )
    final, partitions, fits = {}, [], []
    for item, (partition, estimate) in grown.items():
        start = estimate.curves
        if trees[item] != partition.trees:
            partition = partition.pruned_to(trees[item])
            start = roots[item].estimate.curves.repeat(len(partition.subgroups), axis=0)
        elif not splitter.prepared.is_weighted:
            final[item] = partition, estimate
            continue
        partitions.append(partition)
        fits.append(FitRequest(partition.table(weighted=True), start))
    for partition, refit in zip(
        partitions, splitter.estimate(fits, [each.item for each in partitions]), strict=True
    ):
        if refit is None:
            raise ArithmeticError(
                f"The final model of {splitter.prepared.sample.items[partition.item]!r} did not converge."
            )
        final[partition.item] = partition, refit
    return final


def _steps(
    splitter: Splitter,
    attempts: Sequence[Attempt],
    status: Sequence[str],
    sizes: Mapping[Candidate, _Sizes],
    ranges: Mapping[Candidate, ThresholdRange],
) -> tuple[Step, ...]:
    accepted = [attempt.candidate for attempt in attempts if attempt.model]
    non_uniform = dict(zip(accepted, are_non_uniform(splitter, accepted), strict=True))
    return tuple(
        Step(
            item=candidate.model.item,
            component=candidate.component,
            path=candidate.path,
            rule=candidate.split.rule,
            n_left=candidate.split.sizes[0],
            n_right=candidate.split.sizes[1],
            statistic=candidate.statistic,
            p_value=None if outcome is None else outcome.p_value,
            n_draws=None if outcome is None else outcome.n_draws,
            level=candidate.level,
            status=own_status,
            threshold_range=ranges.get(candidate),
            non_uniform=non_uniform.get(candidate, False),
            **sizes[candidate]._asdict(),
        )
        for (candidate, outcome, *_), own_status in zip(attempts, status, strict=True)
    )


def _first_split(candidate: Candidate, p_value: float | None, sizes: _Sizes) -> FirstSplit:
    n_left, n_right = candidate.split.sizes
    return FirstSplit(
        item=candidate.model.item,
        rule=candidate.split.rule,
        n_left=n_left,
        n_right=n_right,
        n_cuts=candidate.scan.n_cuts[candidate.row],
        statistic=candidate.statistic,
        p_value=p_value,
        **sizes._asdict(),
    )


def _score_gaps(accepted: Sequence[Candidate]) -> dict[int, float]:
    widest: dict[int, float] = {}
    for each in accepted:
        partition, sides = each.model.partition, each.split.sides[0].sum(axis=(1, 2))
        left, right = sides @ partition.scores / sides.sum(axis=1)
        sd = math.sqrt(
            np.cov(partition.scores, aweights=partition.counts[0].sum(axis=(0, 1)), ddof=0)
        )
        widest[each.covariate] = max(
            widest.get(each.covariate, 0), abs(left - right) / sd if sd else 0
        )
    return widest


def _linearised(items: Sequence[int], errors: Sequence[StdErrors]) -> dict[int, int]:
    most: dict[int, int] = {}
    for item, error in zip(items, errors, strict=True):
        if error.n_linearised:
            most[item] = max(most.get(item, 0), error.n_linearised)
    return most
