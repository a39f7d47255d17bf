"""The notes and warnings that an analysis adds to its record."""

from collections.abc import Mapping, Sequence

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.engine.cuts import FEWEST_CLUSTERS
from ift_torch.errors import counted, listing
from ift_torch.model.record import ItemFit
from ift_torch.trees.prepared import PreparedSample

WIDE_GAP = 0.5  # SDs of the matching score


def design_notes(prepared: PreparedSample, linearised: Mapping[int, int]) -> list[str]:
    sample, clustering, notes = prepared.sample, prepared.clustering, []
    if prepared.is_weighted:
        notes.append(
            "Estimates, effects and grades use the sampling weights. Tests, the choice of splits and n count persons."
        )
    if sample.replicates is not None:
        notes.append(f"Standard errors come from {sample.replicates.method}.")
    elif clustering:
        notes.append(f"Standard errors are robust to the {clustering.n_clusters:,} clusters.")
    elif prepared.is_weighted:
        notes.append(
            "Standard errors are the sandwich over persons. With schools, give clusters or replicates too."
        )
    if linearised:
        names = listing(f"{sample.items[item]} ({n})" for item, n in sorted(linearised.items()))
        notes.append(
            "Some replicates emptied a side or had no finite fit, and count with one Newton step from the full "
            f"estimate in its place. The most in any one fit of an item: {names}."
        )
    return notes + ([clustering.note()] if clustering and prepared.covariates else [])


def matching_notes(prepared: PreparedSample, score_gaps: Mapping[int, float]) -> list[str]:
    """Where groups differ in ability, no score but an ability matches them."""
    wide = {
        prepared.covariates[index].covariate.name: gap
        for index, gap in score_gaps.items()
        if gap >= WIDE_GAP
    }
    if not wide or prepared.options.score_model == "irt":
        return []
    is_outside = prepared.sample.matching is not None
    score = "an outside score" if is_outside else "the sum"
    gaps = listing(f"{gap:.1f} SD ({name})" for name, gap in wide.items())
    note = Message(
        f"The sides of some flagged splits differ in the matching score, by up to: {gaps}. "
        f"Matched on {score}, steep items then seem to favour the abler side, so some of these "
        "flags may be false and their effects off. To match on ability, run it again with ",
        Remedy("score_model", "irt"),
        ", without matching." if is_outside else ".",
        kind="score_gap",
    )
    return [note]


def coverage_warnings(prepared: PreparedSample, items: Sequence[ItemFit]) -> list[str]:
    """Finding no DIF means nothing where no split could even be tried."""
    fitted = [items[item] for item in prepared.testable.tolist() if items[item].has_curve]
    if prepared.options.max_depth == 0 or not fitted:
        return []
    compared = np.array([item.compared for item in fitted]).reshape(len(fitted), -1)
    persons = f"min_leaf = {counted(prepared.options.min_leaf, 'person')}"
    warnings = []
    for index, binned in enumerate(prepared.covariates):
        name = binned.covariate.name
        if not compared[:, index].any():
            clusters = f" and {FEWEST_CLUSTERS} clusters" * (index in prepared.cluster_level)
            small = _small_levels(prepared, index)
            warnings.append(
                f"Covariate {name!r} could not be tested: none of its splits leaves {persons}{clusters} on each side."
                + (
                    f" Too small: {listing(small, 12)}. To compare them, lower min_leaf."
                    if small
                    else ""
                )
            )
        elif small := _small_levels(prepared, index):
            warnings.append(
                f"Covariate {name!r} has levels under {persons}, which were never compared on their own: "
                f"{listing(small, 12)}. DIF against them can go unseen. To compare them, lower min_leaf."
            )
    unsearched = [item.name for item, row in zip(fitted, compared, strict=True) if not row.any()]
    if unsearched and compared.any():
        warnings.append(
            f"No split leaves {persons} on each side, so DIF was not sought, in: {listing(unsearched)}."
        )
    return warnings


def convergence_warnings(prepared: PreparedSample) -> list[str]:
    names = listing(prepared.sample.items[item] for item in sorted(prepared.unconverged))
    warning = (
        f"Some fits did not converge, for: {names}. Such a candidate is never chosen, and such a draw counts "
        "against the split, so DIF may be missed there. A larger min_leaf usually avoids it."
    )
    return [warning] if prepared.unconverged else []


def _small_levels(prepared: PreparedSample, index: int) -> list[str]:
    labels, values = (
        prepared.covariates[index].covariate.labels,
        prepared.sample.covariates[index].values,
    )
    if not labels or prepared.options.min_leaf == 1:
        return []
    codes, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
    if prepared.covariates[index].covariate.scale != "number":
        labels = tuple(labels[int(code)] for code in codes)
    return [
        f"{label} ({counted(n, 'person')})"
        for label, n in zip(labels, sizes.tolist(), strict=True)
        if n < prepared.options.min_leaf
    ]
