"""The notes and warnings that go with a table of contrasts."""

from collections.abc import Sequence

import numpy as np

from ift_torch.contrast.levels import LevelContrasts
from ift_torch.contrast.strata import N_BANDS
from ift_torch.data.sample import Sample
from ift_torch.errors import listing

# With fewer clusters in a group, a design's standard error is too small more often than not.
FEWEST_CLUSTERS = 10
SCORES = {
    "equated": "the sum score, equated between booklets",
    "irt": "ability",
    "outside": "an outside score",
}


def score_note(source: str, sample: Sample) -> str:
    if source == "sum":
        note = "Persons are compared within each value of the sum score."
    else:
        note = f"Persons are compared within {N_BANDS} equally large bands of {SCORES[source]}."
    if sample.anchors is None:
        return note
    anchors = listing((sample.items[item] for item in sample.anchors), 20)
    return f"{note} The score is made of the item itself and the anchors: {anchors}."


def design_notes(sample: Sample) -> list[str]:
    notes = []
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
                f"{listing(few)}. Their standard errors and p-values may be too small, so read "
                "their categories with care."
            )
    return warnings
