"""What growing found, with its estimates and standard errors, as the values of a record."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.engine.permutation.question import Outcome
from ift_torch.model.record import (
    Effect,
    FirstSplit,
    ItemFit,
    Otherwise,
    Shrunken,
    ThresholdRange,
    TriedSplit,
)
from ift_torch.model.shrinkage import SHRUNKEN_KINDS
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.effects import Effects, mh_effects, non_uniform_among
from ift_torch.trees.grow import Attempt, strongest_first
from ift_torch.trees.item import PERSONS
from ift_torch.trees.matching import Matching
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.prune import ItemTests, item_tests, kept_splits, test_passed_over
from ift_torch.trees.scanned_sizes import scanned_sizes
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary.describe import (
    Standing,
    describe_item,
    describe_unfitted,
)
from ift_torch.trees.summary.estimates import Estimates, FinalFit, estimate, final_fits
from ift_torch.trees.summary.rivals import rivals_of
from ift_torch.trees.summary.shrunken import shrunken_effects
from ift_torch.trees.summary.threshold_ranges import threshold_ranges
from ift_torch.trees.waves import grow_in_waves


class Findings(NamedTuple):
    """The parts of a record that growing gives, and what its notes are made from.

    Attributes:
        items: Each item's final model.
        tried_splits: Every candidate that had its turn, in order.
        first_splits: Each item's best first split by each covariate, tested or not.
        linearised: For some items, the most replicates of any one fit that could not be refitted,
            and took one Newton step instead.
        score_gaps: By item and covariate, the widest difference in mean matching score between
            the sides of a kept split, in standard deviations.
    """

    items: tuple[ItemFit, ...]
    tried_splits: tuple[TriedSplit, ...]
    first_splits: tuple[FirstSplit, ...]
    linearised: dict[int, int]
    score_gaps: dict[tuple[int, int], float]


class _Sizes(NamedTuple):
    """Three estimates of one split's effect, named as in the record."""

    effect: Effect
    mh_effect: float | None
    shrunken: Shrunken | None


NOT_MEASURED = _Sizes(Effect(), None, None)


def find(splitter: Splitter, matching: Matching, *, all_effects: bool) -> Findings:
    """Grow and prune the trees, and measure what they found.

    Args:
        splitter: The testable items, on their final matching scores.
        matching: How those scores were made.
        all_effects: Whether to measure the splits' effects, each item's best first split by each
            covariate, and the observed points. The flags and the p-values need none of them.
    """
    options = splitter.prepared.options
    anchors = matching.anchors
    effects = Effects(splitter)
    roots = splitter.roots()
    at_roots = splitter.candidates(list(roots.values()))
    compared = np.zeros((len(anchors), len(splitter.prepared.covariates)), dtype=bool)
    for candidate in at_roots:
        compared[candidate.item, candidate.covariate] = True

    attempts = grow_in_waves(splitter, effects, at_roots, options)
    passed_over = test_passed_over(splitter, at_roots, attempts)
    tests = item_tests(attempts, passed_over, compared.sum(axis=1) > 0, options)
    kept = kept_splits(attempts, effects, tests, options)
    fits = final_fits(splitter, roots, attempts, kept)

    first_splits = _best_first_splits(at_roots, attempts) if all_effects else []
    for_priors = at_roots if all_effects and options.kind in SHRUNKEN_KINDS else []
    attempted = [attempt.candidate for attempt in attempts] if all_effects else []
    to_measure = list(dict.fromkeys([*attempted, *first_splits, *for_priors]))
    estimates = estimate(effects, fits, to_measure)
    sizes = _sizes(splitter, estimates, for_priors)
    ranges = {}
    rivals = {}
    if all_effects:
        ranges = threshold_ranges(splitter, {split: estimates.effects[split] for split in kept})
        passed = [attempt.candidate for attempt in attempts if attempt.model]
        rivals = {split: rivals_of(split, splitter.prepared) for split in passed}

    otherwise = _otherwise(splitter.prepared, matching, first_splits)
    standings = _standings(anchors, compared, tests)
    return Findings(
        items=_items(splitter, fits, estimates, standings, with_bands=all_effects),
        tried_splits=_tried_splits(splitter, attempts, set(kept), sizes, ranges, rivals),
        first_splits=_first_splits(first_splits, attempts, passed_over, sizes, otherwise),
        linearised=estimates.linearised,
        score_gaps=_score_gaps(kept),
    )


def _best_first_splits(
    at_roots: Sequence[Candidate], attempts: Sequence[Attempt]
) -> list[Candidate]:
    """One for each item and covariate.

    Under "dif" it is the stronger of the two components. Under "both" it is the uniform split,
    unless the crossing one passed its test.
    """
    passed = {attempt.candidate for attempt in attempts if attempt.model}
    best: dict[tuple[int, int], Candidate] = {}
    for candidate in strongest_first(at_roots):
        pair = (candidate.item, candidate.covariate)
        if not candidate.goes_first:
            best.setdefault(pair, candidate)
        elif candidate in passed:
            best[pair] = candidate
    return [best[pair] for pair in sorted(best)]


def _sizes(
    splitter: Splitter, estimates: Estimates, for_priors: Sequence[Candidate]
) -> dict[Candidate, _Sizes]:
    candidates = list(estimates.effects)
    shrunken = shrunken_effects(estimates, for_priors, splitter.prepared.options)
    return {
        candidate: _Sizes(estimates.effects[candidate], mh_effect, shrunken.get(candidate))
        for candidate, mh_effect in zip(candidates, mh_effects(splitter, candidates), strict=True)
    }


def _otherwise(
    prepared: PreparedSample, matching: Matching, first_splits: Sequence[Candidate]
) -> dict[Candidate, Otherwise]:
    unweighted = scanned_sizes(prepared, first_splits) if prepared.is_weighted else {}
    unpurified = matching.unpurified_sizes
    otherwise = {}
    for candidate in first_splits:
        pair = (candidate.item, candidate.covariate)
        otherwise[candidate] = Otherwise(
            score_gap=_score_gap(candidate),
            unweighted_size=unweighted.get(pair),
            unpurified_size=unpurified.get(pair) if candidate.component == "intercept" else None,
        )
    return otherwise


def _standings(anchors: np.ndarray, compared: np.ndarray, tests: ItemTests) -> list[Standing]:
    return [
        Standing(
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
    fits: Mapping[int, FinalFit],
    estimates: Estimates,
    standings: Sequence[Standing],
    *,
    with_bands: bool,
) -> tuple[ItemFit, ...]:
    items = []
    for item, standing in enumerate(standings):
        if item in fits:
            partition = fits[item].partition
            coefficients = estimates.coefficients[item]
            errors = estimates.coefficient_errors[item]
            items.append(
                describe_item(
                    splitter, partition, coefficients, errors, standing, with_bands=with_bands
                )
            )
        else:
            items.append(describe_unfitted(splitter.prepared, item, standing))
    return tuple(items)


def _tried_splits(
    splitter: Splitter,
    attempts: Sequence[Attempt],
    kept: set[Candidate],
    sizes: Mapping[Candidate, _Sizes],
    ranges: Mapping[Candidate, ThresholdRange],
    rivals: Mapping[Candidate, tuple[int, ...]],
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
            rivals=rivals.get(candidate),
            non_uniform=candidate in non_uniform,
            **sizes.get(candidate, NOT_MEASURED)._asdict(),
        )
        tried_splits.append(split)
    return tuple(tried_splits)


def _status(attempt: Attempt, kept: set[Candidate]) -> str:
    if attempt.model is None:
        return "rejected"
    return "accepted" if attempt.candidate in kept else "pruned"


def _first_splits(
    candidates: Sequence[Candidate],
    attempts: Sequence[Attempt],
    passed_over: Mapping[Candidate, Outcome],
    sizes: Mapping[Candidate, _Sizes],
    otherwise: Mapping[Candidate, Otherwise],
) -> tuple[FirstSplit, ...]:
    outcomes = {attempt.candidate: attempt.outcome for attempt in attempts} | dict(passed_over)
    p_values = {
        candidate: outcome.p_value for candidate, outcome in outcomes.items() if outcome is not None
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
            otherwise=otherwise[candidate],
            **sizes[candidate]._asdict(),
        )
        first_splits.append(first_split)
    return tuple(first_splits)


def _score_gaps(kept: Sequence[Candidate]) -> dict[tuple[int, int], float]:
    widest: dict[tuple[int, int], float] = {}
    for candidate in kept:
        pair = (candidate.item, candidate.covariate)
        widest[pair] = max(widest.get(pair, 0), _score_gap(candidate))
    return widest


def _score_gap(candidate: Candidate) -> float:
    """How far the sides' mean matching scores lie apart, in SDs of all the item's persons."""
    partition = candidate.model.partition
    sides = candidate.split.sides[PERSONS].sum(axis=(1, 2))  # [2, S]
    left_mean, right_mean = sides @ partition.scores / sides.sum(axis=1)
    persons_per_level = partition.counts[PERSONS].sum(axis=(0, 1))
    shares = persons_per_level / persons_per_level.sum()
    sd = math.sqrt(shares @ (partition.scores - shares @ partition.scores) ** 2)
    return float(abs(left_mean - right_mean) / sd) if sd else 0.0
