"""A whole analysis, from a checked sample to its record."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ift_torch.data.covariates import Covariate
from ift_torch.data.sample import Sample
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.model.impact import measure_impact
from ift_torch.model.record import Record, SamplingDesign
from ift_torch.model.tree import Rule
from ift_torch.options import Options
from ift_torch.trees.matching import match
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary import remarks
from ift_torch.trees.summary.findings import find
from ift_torch.version import __version__


class FirstStep(NamedTuple):
    """One cut of one covariate at an item's root."""

    item: int
    component: str
    covariate: Covariate
    rule: Rule
    statistic: float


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
        findings = find(
            splitter, matching.anchors, matching.scoring.origin, all_effects=all_effects
        )
    record = Record(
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
        impact=None,
        notes=(
            *remarks.matching_notes(prepared, findings.score_gaps),
            *sample.notes,
            *remarks.design_notes(prepared, findings.linearised),
        ),
        warnings=(
            *sample.warnings,
            *(prepared.clustering.warnings if prepared.clustering else ()),
            *matching.warnings,
            *remarks.coverage_warnings(prepared, findings.items),
            *remarks.convergence_warnings(prepared),
        ),
    )
    if not all_effects:
        return record
    return replace(
        record, impact=measure_impact(record, sample, prepared.covariates, matching.scores)
    )


@torch.inference_mode()
def first_steps(
    sample: Sample, options: Options, space: Workspace
) -> tuple[list[FirstStep], list[str]]:
    """Every candidate at the root, and the warnings."""
    with threads_for(sample.responses.size):
        prepared = PreparedSample(sample, options, space)
        matching = match(prepared)
        steps = list(_first_steps(Splitter(prepared, matching.scores, prepared.testable)))
    return steps, [*sample.warnings, *matching.warnings, *remarks.convergence_warnings(prepared)]


def _first_steps(splitter: Splitter) -> Iterator[FirstStep]:
    for model, component, _, (scans, row) in splitter.scan(
        list(splitter.roots().values()), every_cut=True
    ):
        for index, (binned, scan) in enumerate(
            zip(splitter.prepared.covariates, scans, strict=True)
        ):
            cuts = np.flatnonzero(scan.statistics[row] != -np.inf)
            orders = None if scan.orders is None else scan.orders[[row] * len(cuts)]
            for left, statistic in zip(
                scan.cuts.left_bins(cuts, orders), scan.statistics[row, cuts].tolist(), strict=True
            ):
                rule = Rule.from_bins(index, binned, left, scan.sizes[row])
                yield FirstStep(model.item, component, binned.covariate, rule, statistic)


def _design(sample: Sample) -> SamplingDesign:
    weighted, replicates = sample.weights is not None, sample.replicates
    if replicates is not None:
        return SamplingDesign(
            weighted, "replicates", replicates.weights.shape[1], replicates.factor
        )
    return SamplingDesign(
        weighted, "sandwich" if weighted or sample.clusters is not None else "model", None, None
    )
