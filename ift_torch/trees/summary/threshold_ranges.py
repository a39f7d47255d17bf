"""The range in which each split's true threshold lies."""

from collections.abc import Mapping

import numpy as np

from ift_torch.engine.splits.scan import CovariateScan
from ift_torch.model.record import Effect, ThresholdRange
from ift_torch.model.thresholds import plausible_range
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.splitter import Splitter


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
