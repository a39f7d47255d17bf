"""Empirical Bayes estimates of the splits' effects.

An effect is first corrected for having been the best of several cuts. Then it is shrunk by a prior
for its covariate, which is learnt from the first splits of all items, flagged or not.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.model import shrinkage
from ift_torch.model.record import Effect, Shrunken
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.summary.estimates import Estimates

Z_95 = 1.959964
SMALLEST_STATISTIC = 1e-6  # below this it is rounding error

Priors = dict[int, np.ndarray]  # by covariate


class _Corrected(NamedTuple):
    """A shift or a tilt, as if its cut had been planned."""

    size: float
    std_error: float


def shrunken_effects(
    estimates: Estimates, at_roots: Sequence[Candidate], options: Options
) -> dict[Candidate, Shrunken]:
    """For the candidates that can have one. Without candidates `at_roots`, none can."""
    # With free steps an effect is no single shift, as the prior assumes.
    if options.steps != "common" or not at_roots:
        return {}
    shifts = {}
    for candidate, effect in estimates.effects.items():
        is_finite = effect.size is not None and effect.std_error and not effect.penalised
        if is_finite and candidate.component == "intercept":
            shifts[candidate] = _corrected(
                candidate, effect.size or 0.0, _widened(effect), options.min_leaf
            )
    uniform_roots = [candidate for candidate in at_roots if candidate.component == "intercept"]
    priors = _priors(shifts, uniform_roots)
    shrunken: dict[Candidate, Shrunken] = {}
    for covariate, prior in priors.items():
        shrunken |= _shrunken_shifts(covariate, shifts, prior)
    return shrunken | _shrunken_crossings(estimates, at_roots, priors, options.min_leaf)


def _widened(effect: Effect) -> float:
    """The standard error. With few clusters, the normal one that gives as wide an interval."""
    return (effect.std_error or 0.0) if effect.df is None else effect.margin() / Z_95


def _corrected(candidate: Candidate, size: float, std_error: float, min_leaf: int) -> _Corrected:
    std_error = _unflattering(size, std_error, candidate.statistic)
    z = candidate.as_if_unsearched(abs(size) / std_error, min_leaf)
    return _Corrected(math.copysign(z * std_error, size), std_error)


def _unflattering(size: float, std_error: float, statistic: float) -> float:
    """The standard error, widened if need be so that z is at most the root of the statistic.

    Where few persons solve an item, or few fail it, Wald's and the jackknife's standard errors are
    far too small. The likelihood ratio is not misled by that.
    """
    return max(std_error, abs(size) / math.sqrt(max(statistic, SMALLEST_STATISTIC)))


def _priors(corrected: Mapping[Candidate, _Corrected], at_roots: Sequence[Candidate]) -> Priors:
    """A covariate gets one if enough items were compared, and enough have a finite effect."""
    by_covariate: dict[int, list[Candidate]] = {}
    for candidate in at_roots:
        by_covariate.setdefault(candidate.covariate, []).append(candidate)
    priors = {}
    for covariate, compared in by_covariate.items():
        compared.sort(key=lambda candidate: candidate.item)
        evidence = [corrected[candidate] for candidate in compared if candidate in corrected]
        has_enough_items = len(compared) >= shrinkage.FEWEST_ITEMS
        if has_enough_items and len(evidence) >= shrinkage.FEWEST_FINITE_EFFECTS:
            priors[covariate] = shrinkage.learn_prior(*np.array(evidence).T)
    return priors


def _shrunken_shifts(
    covariate: int, shifts: Mapping[Candidate, _Corrected], prior: np.ndarray
) -> dict[Candidate, Shrunken]:
    candidates = [candidate for candidate in shifts if candidate.covariate == covariate]
    sizes, std_errors = np.array([shifts[candidate] for candidate in candidates]).T
    is_deeper = np.array([candidate.path != "" for candidate in candidates])
    priors = np.where(is_deeper[:, None], shrinkage.for_deeper_splits(prior), prior)
    return dict(zip(candidates, shrinkage.shrink(sizes, std_errors, priors), strict=True))


def _shrunken_crossings(
    estimates: Estimates, at_roots: Sequence[Candidate], shift_priors: Priors, min_leaf: int
) -> dict[Candidate, Shrunken]:
    """A crossing split's shift has the prior of the uniform splits, and its tilt has its own."""
    uniform_statistics = {
        (candidate.item, candidate.covariate): candidate.statistic
        for candidate in at_roots
        if candidate.component == "intercept"
    }
    shifts = {}
    tilts = {}
    for candidate, crossing in estimates.crossings.items():
        effect = estimates.effects[candidate]
        if not effect.std_error or not crossing.std_errors.all():
            continue
        shift, tilt = crossing.estimates
        shift_error, tilt_error = crossing.std_errors * _widened(effect) / effect.std_error
        # The cut was chosen for its tilt, so the search has not inflated the shift.
        statistic = uniform_statistics.get((candidate.item, candidate.covariate), math.inf)
        shifts[candidate] = _Corrected(shift, _unflattering(shift, shift_error, statistic))
        tilts[candidate] = _corrected(candidate, tilt, tilt_error, min_leaf)

    tilt_priors = _priors(tilts, [each for each in at_roots if each.component == "both"])
    shrunken = {}
    for candidate in tilts:
        covariate = candidate.covariate
        if covariate in shift_priors and covariate in tilt_priors:
            sizes, std_errors = np.array([shifts[candidate], tilts[candidate]]).T
            priors = np.array([shift_priors[covariate], tilt_priors[covariate]])
            line = estimates.crossings[candidate].line
            shrunken[candidate] = shrinkage.shrink_crossing(
                sizes, std_errors, priors, line.z, line.weights
            )
    return shrunken
