"""A whole analysis, from a checked sample to its record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from ift_torch.data.covariates import Covariate
from ift_torch.data.sample import Sample
from ift_torch.data.scores import Scores, outside_scores
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.model.record import Record, SamplingDesign, Scoring
from ift_torch.model.tree import Rule
from ift_torch.options import Options
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.purify import purify
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary import remarks
from ift_torch.trees.summary.findings import find
from ift_torch.version import __version__


class FirstStep(NamedTuple):
    item: int
    component: str
    covariate: Covariate
    rule: Rule
    statistic: float


class Matching(NamedTuple):
    scores: Scores
    anchors: np.ndarray
    scoring: Scoring
    warnings: list[str]


@torch.inference_mode()
def analyse(
    sample: Sample,
    options: Options,
    space: Workspace,
    on_draws: Callable[[int], object],
    *,
    screening: bool,
    all_effects: bool,
) -> Record:
    with threads_for(sample.responses.size):
        prepared = PreparedSample(sample, options, space, on_draws)
        matching = match(prepared)
        splitter = Splitter(prepared, matching.scores, prepared.testable)
        findings = find(splitter, matching.anchors, matching.scoring.origin, all_effects=all_effects)
    return Record(
        options=prepared.options,
        version=__version__,
        device=space.device.type,
        screening=screening,
        n_persons=sample.responses.shape[1],
        n_clusters=prepared.clustering.n_clusters if prepared.clustering else None,
        covariates=tuple(each.covariate for each in prepared.covariates),
        cluster_level=prepared.cluster_level,
        design=_design(sample),
        scoring=matching.scoring,
        items=findings.items,
        steps=findings.steps,
        first_splits=findings.first_splits,
        notes=(*sample.notes, *remarks.design_notes(prepared, findings.linearised)),
        warnings=(
            *sample.warnings,
            *(prepared.clustering.warnings if prepared.clustering else ()),
            *matching.warnings,
            *remarks.coverage_warnings(prepared, findings.items),
            *remarks.convergence_warnings(prepared),
        ),
    )


@torch.inference_mode()
def first_steps(sample: Sample, options: Options, space: Workspace) -> tuple[list[FirstStep], list[str]]:
    """Every candidate at the root, and the warnings."""
    with threads_for(sample.responses.size):
        prepared = PreparedSample(sample, options, space)
        steps = list(_first_steps(Splitter(prepared, match(prepared).scores, prepared.testable)))
    return steps, [*sample.warnings, *remarks.convergence_warnings(prepared)]


def match(prepared: PreparedSample) -> Matching:
    """The score that each item is matched on."""
    sample, options = prepared.sample, prepared.options
    if sample.matching is not None:
        scores = outside_scores(sample.matching, len(sample.items))
        scoring = Scoring("outside", *_range(scores), origin=scores.origin if options.kind == "dif" else 0.0)
        return Matching(scores, np.zeros(len(sample.items), dtype=bool), scoring, [])
    scorer = sample.scorer()
    anchors, warnings = purify(prepared, scorer) if options.purify else (scorer.counts, [])
    scores = scorer.scores(anchors)
    scoring = Scoring("equated" if scorer.has_gaps else "sum", *_range(scores), difficulties=scorer.difficulties)
    return Matching(scores, anchors, scoring, warnings)


def _first_steps(splitter: Splitter) -> Iterator[FirstStep]:
    for model, component, _, (scans, row) in splitter.scan(list(splitter.roots().values()), every_cut=True):
        for index, (binned, scan) in enumerate(zip(splitter.prepared.covariates, scans, strict=True)):
            cuts = np.flatnonzero(scan.statistics[row] != -np.inf)
            orders = None if scan.orders is None else scan.orders[[row] * len(cuts)]
            for left, statistic in zip(
                scan.cuts.left_bins(cuts, orders), scan.statistics[row, cuts].tolist(), strict=True
            ):
                rule = Rule.from_bins(index, binned, left, scan.sizes[row])
                yield FirstStep(model.item, component, binned.covariate, rule, statistic)


def _range(scores: Scores) -> tuple[float, float]:
    return float(scores.values[scores.levels.min()]), float(scores.values[scores.levels.max()])


def _design(sample: Sample) -> SamplingDesign:
    weighted, replicates = sample.weights is not None, sample.replicates
    if replicates is not None:
        return SamplingDesign(weighted, "replicates", replicates.weights.shape[1], replicates.factor)
    return SamplingDesign(weighted, "sandwich" if weighted or sample.clusters is not None else "model", None, None)
