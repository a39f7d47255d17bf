"""What of a split is likely to replicate: its shrunken effect, and the range of its threshold."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ift_torch.engine.splits.scan import CovariateScan
from ift_torch.model import shrinkage
from ift_torch.model.record import Effect, Shrunken, ThresholdRange
from ift_torch.model.search_correction import single_z
from ift_torch.model.thresholds import plausible_range
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.splitter import Splitter

SizeAndError = tuple[float, float]
Z_95 = 1.959964
SMALLEST_STATISTIC = 1e-6  # below this it is rounding error


def shrunken_effects(
    effects: Mapping[Candidate, Effect], first_splits: Sequence[Candidate], options: Options
) -> dict[Candidate, Shrunken]:
    """Empirical Bayes estimates of the effects, for those candidates that can have one.

    An effect is first corrected for having been the best of several cuts. Then it is shrunk by a
    prior for its covariate, which is learnt from all items' `first_splits`, flagged or not.
    """
    # Only here is an effect a single shift of the intercept, as the prior assumes.
    if options.kind != "udif" or options.steps != "common" or not first_splits:
        return {}
    corrected: dict[Candidate, SizeAndError] = {}
    for candidate, effect in effects.items():
        if effect.size is not None and effect.std_error and not effect.penalised:
            # With few clusters, this is the normal error that gives as wide an interval.
            std_error = effect.std_error if effect.df is None else effect.margin() / Z_95
            std_error = _unflattering(effect.size, std_error, candidate.statistic)
            z = _as_if_unsearched(candidate, effect.size / std_error, options.min_leaf)
            corrected[candidate] = (z * std_error, std_error)

    shrunken: dict[Candidate, Shrunken] = {}
    for covariate in {candidate.covariate for candidate in corrected}:
        shrunken |= _shrunken_for(covariate, corrected, first_splits)
    return shrunken


def _unflattering(size: float, std_error: float, statistic: float) -> float:
    """The standard error, widened if need be so that z is at most the root of the statistic.

    Where few persons solve an item, or few fail it, Wald's and the jackknife's standard errors are
    far too small. The likelihood ratio is not misled by that.
    """
    return max(std_error, size / math.sqrt(max(statistic, SMALLEST_STATISTIC)))


def _as_if_unsearched(candidate: Candidate, z: float, min_leaf: int) -> float:
    """The z of a single, planned comparison that is as surprising as this best of many cuts."""
    if candidate.n_cuts == 1:
        return z
    binning = candidate.scan.cuts.binning
    return single_z(
        z,
        candidate.sizes,
        ordered=binning.ordered,
        has_missing=binning.has_missing,
        min_leaf=min_leaf,
    )


def _shrunken_for(
    covariate: int, corrected: Mapping[Candidate, SizeAndError], first_splits: Sequence[Candidate]
) -> dict[Candidate, Shrunken]:
    """Nothing is shrunk unless enough items were compared, and enough have a finite effect."""
    compared = [split for split in first_splits if split.covariate == covariate]
    evidence = [corrected[split] for split in compared if split in corrected]
    if len(compared) < shrinkage.FEWEST_ITEMS or len(evidence) < shrinkage.FEWEST_FINITE_EFFECTS:
        return {}
    first_sizes, first_errors = np.array(evidence).T
    prior = shrinkage.learn_prior(first_sizes, first_errors)

    candidates = [candidate for candidate in corrected if candidate.covariate == covariate]
    sizes, std_errors = np.array([corrected[candidate] for candidate in candidates]).T
    is_deeper = np.array([candidate.path != "" for candidate in candidates])
    priors = np.where(is_deeper[:, None], shrinkage.for_deeper_splits(prior), prior)
    return dict(zip(candidates, shrinkage.shrink(sizes, std_errors, priors), strict=True))


def threshold_ranges(
    splitter: Splitter, accepted: Mapping[Candidate, Effect]
) -> dict[Candidate, ThresholdRange]:
    """For each accepted split at a threshold, the thresholds that fit the data about as well."""
    splits = [candidate for candidate in accepted if candidate.split.rule.threshold is not None]
    # Growing fitted only the cuts that could win, so these few models are scanned again in full.
    models = dict.fromkeys(candidate.model for candidate in splits if candidate.n_cuts > 1)
    full_scans = {
        (leaf.model, leaf.component, leaf.path): leaf.scan
        for leaf in splitter.scan(list(models), every_cut=True)
    }
    ranges = {}
    for candidate in splits:
        scan = candidate.scan
        row = candidate.row
        full_scan = full_scans.get((candidate.model, candidate.component, candidate.path))
        if full_scan is not None:
            scan = full_scan.covariates[candidate.covariate]
            row = full_scan.row
        inflation = _inflation(splitter, candidate, accepted[candidate])
        ranges[candidate] = _threshold_range(candidate, scan, row, inflation)
    return ranges


def _inflation(splitter: Splitter, candidate: Candidate, effect: Effect) -> float:
    """By what factor the statistic overstates the evidence on where the threshold lies.

    The statistic counts pupils, but for a covariate of schools only the schools tell that. The
    Wald statistic knows of the clusters, so the ratio of the two serves as the design effect.
    """
    is_cluster_level = candidate.covariate in splitter.prepared.cluster_level
    if not (is_cluster_level and effect.size and effect.std_error):
        return 1.0
    wald = (effect.size / effect.std_error) ** 2
    return max(1.0, candidate.statistic / wald)


def _threshold_range(
    candidate: Candidate, scan: CovariateScan, row: int, inflation: float
) -> ThresholdRange:
    binned = candidate.binned
    cuts = np.flatnonzero(np.isfinite(scan.statistics[row]))
    # With missing values each threshold has two cuts, one for either side that they can go to. A
    # last cut sets the missing values against the rest, and has no threshold.
    cuts_per_threshold = 2 if binned.has_missing else 1
    thresholds = cuts // cuts_per_threshold
    has_threshold = thresholds < len(binned.thresholds)
    statistics = scan.statistics[row, cuts[has_threshold]]
    is_continuous = not binned.covariate.has_levels
    ends = plausible_range(thresholds[has_threshold], statistics, inflation, is_continuous)
    low, high = map(int, ends)
    values = binned.thresholds.tolist()
    texts = binned.short_texts
    return ThresholdRange(values[low], values[high], texts[low], texts[high])
