"""What of a split is likely to replicate: its shrunken effect, and the range of its threshold."""

from collections.abc import Mapping, Sequence

import numpy as np

from ift_torch.model import shrinkage
from ift_torch.model.record import Effect, Shrunken, ThresholdRange
from ift_torch.model.search_correction import single_z
from ift_torch.model.thresholds import plausible_range
from ift_torch.options import Options
from ift_torch.trees.splitter import Candidate, Splitter


def shrunken_effects(
    effects: Mapping[Candidate, Effect], first_splits: Sequence[Candidate], options: Options
) -> dict[Candidate, Shrunken]:
    """Each covariate's prior is learnt from the items' `first_splits`, flagged or not."""
    if options.kind != "udif" or options.steps != "common" or not first_splits:
        return {}
    corrected: dict[Candidate, tuple[float, float]] = {}
    for each, effect in effects.items():
        if effect.size is not None and effect.std_error and not effect.penalised:
            corrected[each] = (
                _as_if_unsearched(each, effect.size / effect.std_error, options.min_leaf)
                * effect.std_error,
                effect.std_error,
            )
    shrunken: dict[Candidate, Shrunken] = {}
    for covariate in {each.covariate for each in corrected}:
        compared = [each for each in first_splits if each.covariate == covariate]
        first = [corrected[each] for each in compared if each in corrected]
        if min(len(compared), 2 * len(first)) >= shrinkage.FEWEST_ITEMS:
            own = [each for each in corrected if each.covariate == covariate]
            sizes, std_errors = np.array([corrected[each] for each in own]).T
            prior = shrinkage.learn_prior(*np.array(first).T)
            priors = np.where(
                [[bool(each.path)] for each in own], shrinkage.for_deeper_splits(prior), prior
            )
            shrunken.update(zip(own, shrinkage.shrink(sizes, std_errors, priors), strict=True))
    return shrunken


def _as_if_unsearched(candidate: Candidate, z: float, min_leaf: int) -> float:
    binning = candidate.scan.cuts.binning
    if candidate.scan.n_cuts[candidate.row] == 1:
        return z
    return single_z(
        z,
        candidate.sizes,
        ordered=binning.ordered,
        has_missing=binning.has_missing,
        min_leaf=min_leaf,
    )


def threshold_ranges(
    splitter: Splitter, accepted: Mapping[Candidate, Effect]
) -> dict[Candidate, ThresholdRange]:
    """The scan fits only the cuts that could win, so the leaves of these few splits are scanned again in full."""
    with_threshold = [each for each in accepted if each.split.rule.threshold is not None]
    searched = {
        id(each.model): each.model for each in with_threshold if each.scan.n_cuts[each.row] > 1
    }
    in_full = {
        (id(model), *leaf): scan
        for model, *leaf, scan in splitter.scan(list(searched.values()), every_cut=True)
    }
    ranges = {}
    for each in with_threshold:
        scan, row, binned, effect = each.scan, each.row, each.binned, accepted[each]
        if found := in_full.get((id(each.model), each.component, each.path)):
            scan, row = found.covariates[each.covariate], found.row
        cuts = np.flatnonzero(np.isfinite(scan.statistics[row]))
        cuts = cuts[
            cuts // (1 + binned.has_missing) < len(binned.thresholds)
        ]  # not the missing against the rest
        inflation = 1.0
        if each.covariate in splitter.prepared.cluster_level and effect.size and effect.std_error:
            # The statistic counts pupils, but only their schools tell where such a threshold lies.
            inflation = max(1.0, each.statistic / (effect.size / effect.std_error) ** 2)
        low, high = map(
            int,
            plausible_range(
                cuts // (1 + binned.has_missing), scan.statistics[row, cuts], inflation
            ),
        )
        values, texts = binned.thresholds.tolist(), binned.threshold_texts
        ranges[each] = ThresholdRange(values[low], values[high], texts[low], texts[high])
    return ranges
