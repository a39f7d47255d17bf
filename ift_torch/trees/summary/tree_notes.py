"""The notes and warnings that an analysis adds to its record."""

from collections.abc import Mapping, Sequence

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.engine.cuts import FEWEST_CLUSTERS
from ift_torch.errors import counted, listing
from ift_torch.matching.checks.score import WIDE_GAP
from ift_torch.model.record import ItemFit
from ift_torch.trees.prepared import PreparedSample


def design_notes(prepared: PreparedSample, linearised: Mapping[int, int]) -> list[str]:
    """How the weights, clusters and replicates were used. `Findings` explains `linearised`."""
    notes = []
    if prepared.is_weighted:
        notes.append(
            "Estimates, effects and grades use the sampling weights. Tests, the choice of splits "
            "and n count persons."
        )
    notes += _std_error_notes(prepared)
    if linearised:
        items = prepared.sample.items
        names = listing(f"{items[item]} ({count})" for item, count in sorted(linearised.items()))
        notes.append(
            "Some replicates emptied a side or had no finite fit, and count with one Newton step "
            f"from the full estimate in its place. The most in any one fit of an item: {names}."
        )
    if prepared.clustering and prepared.covariates:
        notes.append(prepared.clustering.note())
    return notes


def _std_error_notes(prepared: PreparedSample) -> list[str]:
    if prepared.sample.replicates is not None:
        return [f"Standard errors come from {prepared.sample.replicates.method}."]
    if prepared.clustering:
        return [f"Standard errors are robust to the {prepared.clustering.n_clusters:,} clusters."]
    if prepared.is_weighted:
        note = Message(
            "Standard errors are the sandwich over persons. With schools, give ",
            Remedy("clusters"),
            " or ",
            Remedy("replicates"),
            " too.",
            kind="unclustered",
        )
        return [note]
    return []


def matching_notes(
    prepared: PreparedSample, score_gaps: Mapping[tuple[int, int], float]
) -> list[str]:
    """A note if flagged groups differ much in ability, since only an ability then matches them."""
    in_doubt = set()
    widest: dict[str, float] = {}
    for (item, covariate), gap in score_gaps.items():
        if gap >= WIDE_GAP:
            in_doubt.add(item)
            name = prepared.covariates[covariate].covariate.name
            widest[name] = max(gap, widest.get(name, 0))
    if not widest or prepared.options.score_model == "irt":
        return []
    wide_gaps = [f"{gap:.1f} SD ({name})" for name, gap in widest.items()]
    is_outside = prepared.sample.matching is not None
    score = "an outside score" if is_outside else "the sum"
    note = Message(
        "The sides of some flagged splits differ in the matching score, by up to: "
        f"{listing(wide_gaps)}. Matched on {score}, steep items then seem to favour the abler "
        "side, so some of these flags may be false and their effects off. To match on ability, "
        "run it again with ",
        Remedy("score_model", "irt"),
        ", without matching." if is_outside else ".",
        kind="score_gap",
        items=[prepared.sample.items[item] for item in sorted(in_doubt)],
        covariates=widest,
    )
    return [note]


def coverage_warnings(prepared: PreparedSample, items: Sequence[ItemFit]) -> list[str]:
    """Warnings of where no split could even be tried, since finding no DIF means nothing there."""
    fitted = [items[item] for item in prepared.testable.tolist() if items[item].has_curve]
    if prepared.options.max_depth == 0 or not fitted:
        return []
    # [items, covariates]: whether the covariate offered the item a split.
    compared = np.array([item.compared for item in fitted]).reshape(len(fitted), -1)
    warnings = []
    for covariate in range(len(prepared.covariates)):
        if compared[:, covariate].any():
            warnings += _small_level_warnings(prepared, covariate)
            warnings += _thin_level_warnings(prepared, covariate, fitted)
        else:
            warnings.append(_untested_warning(prepared, covariate))

    unsearched = [item.name for item, row in zip(fitted, compared, strict=True) if not row.any()]
    # If no item at all was searched, the covariates' warnings have said so already.
    if unsearched and compared.any():
        warnings.append(
            f"No split leaves {_fewest_persons(prepared)} on each side, so DIF was not sought, "
            f"in: {listing(unsearched)}."
        )
    return warnings


def _untested_warning(prepared: PreparedSample, covariate: int) -> str:
    name = prepared.covariates[covariate].covariate.name
    needed = _fewest_persons(prepared)
    if covariate in prepared.cluster_level:
        needed += f" and {FEWEST_CLUSTERS} clusters"
    if prepared.covariates[covariate].has_missing and not prepared.options.missing_group:
        needed += " with a known value"
    warning = Message(
        f"Covariate {name!r} could not be tested: none of its splits leaves {needed} on each side.",
        kind="untested_covariate",
    )
    small_levels = _small_levels(prepared, covariate)
    if not small_levels:
        return warning
    return Message(
        warning, f" Too small: {listing(small_levels, 12)}. ", _to_compare(prepared, covariate)
    )


def _small_level_warnings(prepared: PreparedSample, covariate: int) -> list[str]:
    small_levels = _small_levels(prepared, covariate)
    if not small_levels:
        return []
    name = prepared.covariates[covariate].covariate.name
    warning = Message(
        f"Covariate {name!r} has levels under {_fewest_persons(prepared)}, which were never "
        f"compared on their own: {listing(small_levels, 12)}. DIF against them can go unseen. ",
        _to_compare(prepared, covariate),
        kind="small_levels",
    )
    return [warning]


def _thin_level_warnings(
    prepared: PreparedSample, covariate: int, items: Sequence[ItemFit]
) -> list[str]:
    """A level may be large enough in the sample, yet too small among those who saw an item."""
    about = prepared.covariates[covariate].covariate
    is_large = prepared.level_sizes(covariate) >= prepared.options.min_leaf
    items_by_level: dict[int, list[str | int]] = {}
    for item in items:
        if item.small_levels and item.compared and item.compared[covariate]:
            for level in item.small_levels[covariate]:
                if is_large[level]:
                    items_by_level.setdefault(level, []).append(item.name)
    if not items_by_level:
        return []
    levels = [
        f"{about.labels[level]} on {counted(len(names), 'item')} ({listing(names, 4)})"
        for level, names in sorted(items_by_level.items())
    ]
    warning = Message(
        f"Covariate {about.name!r} has levels that were not compared on their own on some items, "
        f"since fewer than {_fewest_persons(prepared)} of the level saw them: "
        f"{listing(levels, 6)}. DIF against these levels can go unseen there. ",
        _to_compare(prepared, covariate),
        kind="small_levels",
    )
    return [warning]


def _to_compare(prepared: PreparedSample, covariate: int) -> Message:
    """No value is advised: which levels go together, and how few are enough, the user knows."""
    name = prepared.covariates[covariate].covariate.name
    return Message(
        "Join them to other levels with ",
        Remedy("pool", name),
        ", or compare them with a lower ",
        Remedy("min_leaf"),
        ".",
    )


def _fewest_persons(prepared: PreparedSample) -> str:
    return f"min_leaf = {counted(prepared.options.min_leaf, 'person')}"


def _small_levels(prepared: PreparedSample, index: int) -> list[str]:
    """The named levels of a covariate that are too small to be a side, each with its size."""
    labels = prepared.covariates[index].covariate.labels
    return [
        f"{label} ({counted(size, 'person')})"
        for label, size in zip(labels, prepared.level_sizes(index).tolist(), strict=True)
        if 0 < size < prepared.options.min_leaf
    ]


def convergence_warnings(prepared: PreparedSample) -> list[str]:
    if not prepared.unconverged:
        return []
    names = listing(prepared.sample.items[item] for item in sorted(prepared.unconverged))
    warning = Message(
        f"Some fits did not converge, for: {names}. Such a candidate is never chosen, and such a "
        "draw counts against the split, so DIF may be missed there. A larger ",
        Remedy("min_leaf"),
        " usually avoids it.",
        kind="unconverged",
    )
    return [warning]
