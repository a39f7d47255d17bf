"""Rivals: the other covariates that would explain a split about as well.

Where two covariates go together, either can stand in for the other, and the choice between them is
little better than a guess. Choosing by the p-value would only move those errors elsewhere. So the
choice stands, and the user is told what it cannot be told apart from.
"""

import math
from dataclasses import replace

from ift_torch.trees.candidate import SIGNIFICANT_ALONE, Candidate
from ift_torch.trees.prepared import PreparedSample

CLEAR_LEAD = SIGNIFICANT_ALONE


def rivals_of(winner: Candidate, prepared: PreparedSample) -> tuple[int, ...]:
    """The covariates that the winner does not lead clearly in its leaf, the strongest first.

    A covariate with many cuts has large statistics by chance. So the lead must hold both as the
    statistics are, and once each is corrected for its search.
    """
    min_leaf = prepared.options.min_leaf
    corrected = _corrected_statistic(winner, min_leaf)
    rivals = []
    for covariate, scan in enumerate(winner.leaf_scan.covariates):
        statistic = scan.best[winner.row]
        if covariate == winner.covariate or not statistic >= 0:
            continue
        other = replace(
            winner, covariate=covariate, statistic=statistic, binned=prepared.covariates[covariate]
        )
        # The correction only lowers a statistic, so most covariates are ruled out without it.
        if statistic <= corrected - CLEAR_LEAD:
            continue
        is_near = statistic > winner.statistic - CLEAR_LEAD
        if is_near or _corrected_statistic(other, min_leaf) > corrected - CLEAR_LEAD:
            rivals.append(other)
    rivals.sort(key=lambda rival: -rival.statistic)
    return tuple(rival.covariate for rival in rivals)


def _corrected_statistic(candidate: Candidate, min_leaf: int) -> float:
    return candidate.as_if_unsearched(math.sqrt(candidate.statistic), min_leaf) ** 2
