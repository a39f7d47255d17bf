"""A whole analysis, from a checked sample to its record."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.argument_types import Call, Needs
from ift_torch.consequences.estimate import estimate_consequences
from ift_torch.consequences.sampling_error import SamplingPlan
from ift_torch.data.covariates import Binned, Covariate
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import of_subscale
from ift_torch.engine.workspace import Workspace, set_up_for
from ift_torch.matching.checks.score import Flag, Flagged, check_score
from ift_torch.model.impact import measure_impact, no_impact
from ift_torch.model.levels import Levels, levels_of
from ift_torch.model.record import Record, SamplingDesign, Subscale, TriedSplit
from ift_torch.model.tree import Rule
from ift_torch.options import Options
from ift_torch.trees.matching import Matching, match
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import ScannedLeaf, Splitter
from ift_torch.trees.summary import tree_notes
from ift_torch.trees.summary.findings import Findings, find
from ift_torch.version import __version__


class RootCut(NamedTuple):
    """One cut of one covariate at an item's root."""

    item: int
    component: str
    covariate: Covariate
    rule: Rule
    statistic: float


def analyse(
    sample: Sample,
    options: Options,
    space: Workspace,
    on_draws: Callable[[int], object],
    *,
    call: Call,
    needs: Needs,
) -> Record:
    """Make the matching score, grow and prune the trees, and record what was found.

    Args:
        sample: The data, with its gaps settled.
        options: The checked options.
        space: The device, and the memory that may be used on it.
        on_draws: Is told how many permutations were drawn, as they are made.
        call: The public call. It changes only how the result is worded.
        needs: Only "everything" measures what no flag depends on: the effects, the untested first
            splits, the ranges of thresholds, the impact on the total score, the consequences, and
            the checks of the matching score. With "flags", the p-values are only lower bounds.
    """
    all_effects = needs == "everything"
    with set_up_for(sample.responses.size):
        prepared = PreparedSample(sample, options, space, on_draws, flags_only=needs == "flags")
        matching = match(prepared)
        splitter = Splitter(prepared, matching.scores, prepared.testable)
        findings = find(splitter, matching, all_effects=all_effects)
        record = _record(prepared, matching, findings, call)
        if all_effects:
            record = _with_all_effects(record, prepared, matching)
    return record


def _with_all_effects(record: Record, prepared: PreparedSample, matching: Matching) -> Record:
    """Add what the flags do to the result, and whether the score was fit to match on."""
    subscales = []
    notes = list(record.notes)
    warnings = list(record.warnings)
    for subscale, of_part, matched in zip(
        record.subscales, record.parts, matching.parts, strict=True
    ):
        part = matched.part
        if matched.scores is None:
            subscales.append(replace(subscale, impact=no_impact(len(part.items))))
            continue
        binned = [replace(whole, bins=whole.bins[part.persons]) for whole in prepared.covariates]
        levels = _reported_levels(part.sample, binned, record.options)
        impact = measure_impact(of_part, part.sample, levels, matched.scores)
        checks = check_score(_flagged(of_part, part.sample), binned)
        consequences = None
        doubts: list[str] = []
        if record.options.consequences:
            plan = SamplingPlan(prepared.sample, part.persons)
            consequences, doubts = estimate_consequences(
                of_part, part.sample, levels, plan, prepared.space
            )
        notes += [of_subscale(part.name, note) for note in checks.notes]
        warnings += [of_subscale(part.name, warning) for warning in (*checks.warnings, *doubts)]
        subscales.append(replace(subscale, impact=impact, consequences=consequences))
    return replace(record, subscales=tuple(subscales), notes=tuple(notes), warnings=tuple(warnings))


def _reported_levels(sample: Sample, binned: list[Binned], options: Options) -> list[Levels]:
    # Thresholds other than the default ones need not include the quartiles.
    if options.thresholds != "auto":
        return [levels_of(measured) for measured in sample.covariates]
    return list(map(levels_of, sample.covariates, binned))


def _flagged(record: Record, sample: Sample) -> Flagged:
    """For one subscale's record and sample."""

    def sides(split: TriedSplit, persons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def goes_left(rule: Rule) -> np.ndarray:
            return rule.route(sample.covariates[rule.covariate].values.take(persons))[0]

        in_leaf = np.ones(len(persons), dtype=bool)
        tree = record.tree_above(split)
        for depth, side in enumerate(split.path):
            in_leaf &= goes_left(tree[split.path[:depth]]) == (side == "L")
        is_left = goes_left(split.rule)
        return in_leaf & is_left, in_leaf & ~is_left

    flags = [
        Flag(split.item, split.rule.covariate, partial(sides, split))
        for split in record.tried_splits
        if split.accepted
    ]
    return Flagged(sample, flags, record.scoring.source, record.subscale_name is not None)


def _record(prepared: PreparedSample, matching: Matching, findings: Findings, call: Call) -> Record:
    sample = prepared.sample
    clustering = prepared.clustering
    return Record(
        options=prepared.options,
        version=__version__,
        device=prepared.space.device.type,
        call=call,
        n_persons=sample.responses.shape[1],
        n_clusters=clustering.n_clusters if clustering else None,
        covariates=tuple(binned.covariate for binned in prepared.covariates),
        cluster_level=prepared.cluster_level,
        design=_design(sample),
        subscales=tuple(
            Subscale(part.name, tuple(part.items.tolist()), scoring, impact=None)
            for part, _, scoring, *_ in matching.parts
        ),
        items=findings.items,
        tried_splits=findings.tried_splits,
        first_splits=findings.first_splits,
        notes=(
            *tree_notes.matching_notes(prepared, findings.score_gaps),
            *sample.notes,
            *tree_notes.design_notes(prepared, findings.linearised),
        ),
        warnings=(
            *sample.warnings,
            *(clustering.warnings if clustering else ()),
            *matching.warnings,
            *tree_notes.coverage_warnings(prepared, findings.items),
            *tree_notes.convergence_warnings(prepared),
        ),
    )


def _design(sample: Sample) -> SamplingDesign:
    """Whether the estimates are weighted, and where their standard errors come from."""
    is_weighted = sample.weights is not None
    replicates = sample.replicates
    if replicates is not None:
        n_replicates = replicates.weights.shape[1]
        return SamplingDesign(is_weighted, "replicates", n_replicates, replicates.factor)
    std_errors = "sandwich" if is_weighted or sample.clusters is not None else "model"
    return SamplingDesign(is_weighted, std_errors, None, None)


def root_cuts(
    sample: Sample, options: Options, space: Workspace
) -> tuple[list[RootCut], list[str]]:
    """Every cut at every item's root, untested, and the warnings."""
    cuts: list[RootCut] = []
    with set_up_for(sample.responses.size):
        prepared = PreparedSample(sample, options, space)
        matching = match(prepared)
        splitter = Splitter(prepared, matching.scores, prepared.testable)
        roots = list(splitter.roots().values())
        for root in splitter.scan(roots, every_cut=True):
            cuts.extend(_cuts_of(root, prepared))
    warnings = [*sample.warnings, *matching.warnings, *tree_notes.convergence_warnings(prepared)]
    return cuts, warnings


def _cuts_of(root: ScannedLeaf, prepared: PreparedSample) -> Iterator[RootCut]:
    row = root.scan.row
    for index, binned in enumerate(prepared.covariates):
        scan = root.scan.covariates[index]
        # A cut that is not admissible has -inf. One whose fit failed has NaN, and is listed.
        cuts = np.flatnonzero(scan.statistics[row] != -np.inf)
        # Where the scan put the levels in an order, all cuts of this leaf share that order.
        orders = None if scan.orders is None else scan.orders[[row] * len(cuts)]
        left_bins = scan.cuts.left_bins(cuts, orders)
        statistics = scan.statistics[row, cuts].tolist()
        for left, statistic in zip(left_bins, statistics, strict=True):
            rule = Rule.from_bins(index, binned, left, scan.sizes[row])
            yield RootCut(root.model.item, root.component, binned.covariate, rule, statistic)
