"""The notes and warnings that go with a table of contrasts."""

from collections.abc import Sequence

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.contrasts.categories import Columns
from ift_torch.analyses.contrasts.levels import LevelContrasts
from ift_torch.analyses.contrasts.strata import N_BANDS
from ift_torch.data.sample import Sample
from ift_torch.errors import listing
from ift_torch.matching.checks.score import WIDE_GAP

# With fewer clusters in a group, only a very large effect can be significant.
FEWEST_CLUSTERS = 10
# A level dominates the rest if it has half of its weight, and this many times an even share.
TIMES_AN_EVEN_SHARE = 1.75
STRATA = {
    "sum": "each value of the sum score",
    "equated": "strata of the sum score, which is equated for the items that they did not answer",
    "irt": "strata of ability",
    "outside": f"{N_BANDS} equally large bands of an outside score",
}


def score_note(source: str, sample: Sample) -> str:
    note = f"Persons are compared within {STRATA[source]}."
    if sample.anchors is None:
        return note
    anchors = listing((sample.items[item] for item in sample.anchors), 20)
    return f"{note} The score is made of the item itself and the anchors: {anchors}."


def design_notes(sample: Sample, *, equal_levels: bool, correct: bool) -> list[str]:
    notes = []
    if equal_levels:
        notes.append("Each level of a covariate has the same total weight.")
    if correct and sample.weights is None and sample.clusters is None:
        notes.append("The tests of items with two categories are corrected for continuity.")
    elif correct:
        notes.append("The tests under a sampling design have no correction for continuity.")
    if sample.weights is not None:
        notes.append("Effects use the sampling weights. The sizes of the groups count persons.")
    if sample.replicates is not None:
        notes.append(f"Standard errors and p-values come from {sample.replicates.method}.")
    elif sample.clusters is not None:
        n_clusters = sample.clusters.max() + 1
        notes.append(f"Standard errors and p-values allow for the {n_clusters:,} clusters.")
    elif sample.weights is not None:
        notes.append("Standard errors and p-values allow for the weights, but for no clusters.")
    return notes


def few_cluster_warnings(sample: Sample, comparisons: Sequence[LevelContrasts]) -> list[str]:
    if sample.clusters is None:
        return []
    warnings = []
    for variable, labels, grouping in comparisons:
        width = grouping.n_levels + 1
        level_in_cluster = np.unique(sample.clusters * width + grouping.levels)
        n_clusters = np.bincount(level_in_cluster % width, minlength=width)[:-1].tolist()
        few = [
            f"{label} ({count})"
            for label, count in zip(labels, n_clusters, strict=True)
            if count < FEWEST_CLUSTERS
        ]
        if few:
            warnings.append(
                f"Covariate {variable!r} has levels in fewer than {FEWEST_CLUSTERS} clusters: "
                f"{listing(few)}. Their tests allow for that, so only large DIF can be found there."
            )
    return warnings


def dominance_warnings(comparison: LevelContrasts, weights: np.ndarray | None) -> list[str]:
    """A warning if "the rest" is mostly one level, whose DIF would then show in all others."""
    variable, labels, grouping = comparison
    if grouping.reference is not None or grouping.factors is not None:
        return []
    totals = np.bincount(grouping.levels, weights, grouping.n_levels + 1)[:-1]
    largest = int(totals.argmax())
    rests = np.delete(totals.sum() - totals, largest)
    share = float(np.median(totals[largest] / rests))
    if share <= max(0.5, TIMES_AN_EVEN_SHARE / (len(labels) - 1)):
        return []
    warning = Message(
        f"For the other levels of {variable!r}, {labels[largest]} is {share:.0%} of the rest. So "
        "DIF in that level shows in all of them, with the opposite sign. To let all levels count "
        "alike, as PISA does with countries, use ",
        Remedy("equal_levels", True),
        ". To compare with that level alone, use ",
        Remedy("reference", {variable: labels[largest]}),
        ".",
        kind="dominant_level",
    )
    return [warning]


def gap_warnings(
    comparisons: Sequence[LevelContrasts], found: Sequence[Columns], source: str
) -> list[str]:
    """A warning if groups differ much in their scores, since only an ability then matches them."""
    wide_gaps = {}
    for comparison, columns in zip(comparisons, found, strict=True):
        by_level = [gaps[~np.isnan(gaps)] for gaps in columns["score_gap"].T]
        widest = max((abs(np.median(gaps)) for gaps in by_level if len(gaps)), default=0)
        if widest >= WIDE_GAP:
            wide_gaps[comparison.variable] = f"{widest:.1f} SD ({comparison.variable})"
    if not wide_gaps or source == "irt":
        return []
    score = "an outside score" if source == "outside" else "the sum"
    warning = Message(
        f"The groups differ in the matching score, by up to: {listing(wide_gaps.values())}. "
        f"Matched on {score}, steep items seem to favour the abler group, so some findings may be "
        "false. To match on ability, use ",
        Remedy("score_model", "irt"),
        ", without matching." if source == "outside" else ".",
        kind="score_gap",
        covariates=wide_gaps,
    )
    return [warning]
