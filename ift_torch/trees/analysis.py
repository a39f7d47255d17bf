"""A whole analysis, from a checked sample to its record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from ift_torch.data.covariates import Covariate
from ift_torch.data.sample import Sample
from ift_torch.data.scores import Scores, SumScorer, outside_scores
from ift_torch.engine.cuts import FEWEST_CLUSTERS
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import counted, listing
from ift_torch.model.record import Record, Scoring
from ift_torch.model.tree import Rule
from ift_torch.options import Options
from ift_torch.trees.describe import describe_item, describe_untestable
from ift_torch.trees.grow import grow
from ift_torch.trees.purify import purify
from ift_torch.trees.search import Search
from ift_torch.version import __version__


class FirstStep(NamedTuple):
    item: int
    component: str
    covariate: Covariate
    rule: Rule
    statistic: float


@torch.inference_mode()
def analyse(
    sample: Sample, options: Options, space: Workspace, on_draws: Callable[[int], object], *, screening: bool
) -> Record:
    options.check_permutations(len(sample.covariates))
    search = Search(sample, options, space)
    notes, warnings = list(sample.notes), list(sample.warnings)
    if search.clustering:
        notes += search.clustering.notes()
        warnings += search.clustering.warnings
    n_items = len(sample.items)
    if sample.matching is None:
        scorer = SumScorer(sample.responses, sample.items)
        anchors, floor_warnings = purify(search, scorer, on_draws) if options.purify else (scorer.counts, [])
        warnings += floor_warnings
        scores = scorer.scores(anchors)
        source = "equated" if scorer.has_gaps else "sum"
        scoring = Scoring(source, *_score_range(scores), 0.0, scorer.difficulties)
    else:
        scores, anchors = outside_scores(sample.matching, n_items), np.zeros(n_items, dtype=bool)
        scoring = Scoring("outside", *_score_range(scores), scores.origin if options.kind == "dif" else 0.0)
    models, steps = grow(search, search.match_on(scores, search.testable), on_draws)
    items = tuple(
        describe_item(search, models[item], anchor, scoring.origin)
        if item in models
        else describe_untestable(search, item, anchor)
        for item, anchor in enumerate(anchors.tolist())
    )
    return Record(
        options=options,
        version=__version__,
        device=space.device.type,
        screening=screening,
        n_persons=sample.responses.shape[1],
        n_clusters=search.clustering.n_clusters if search.clustering else None,
        covariates=tuple(binned.covariate for binned in search.covariates),
        cluster_level=tuple(search.clustering.cluster_bins) if search.clustering else (),
        scoring=scoring,
        items=items,
        steps=tuple(steps),
        notes=tuple(notes),
        warnings=(*warnings, *_coverage_warnings(search, list(models)), *_convergence_warnings(search)),
    )


@torch.inference_mode()
def first_steps(sample: Sample, options: Options, space: Workspace) -> tuple[list[FirstStep], list[str]]:
    """Every candidate at the root, and the warnings."""
    search = Search(sample, options, space)
    if sample.matching is None:
        scorer = SumScorer(sample.responses, sample.items)
        scores = scorer.scores(scorer.counts)
    else:
        scores = outside_scores(sample.matching, len(sample.items))
    steps = list(_first_steps(search, scores))
    return steps, [*sample.warnings, *_convergence_warnings(search)]


def _first_steps(search: Search, scores: Scores) -> Iterator[FirstStep]:
    models = list(search.match_on(scores, search.testable).values())
    rows, scan = search.scan(models)
    if scan is None:
        return
    sizes = [search.counts(models, index).sum(axis=(2, 3, 4)) for index in range(len(search.covariates))]
    for row, index, cut in np.argwhere(scan.statistics != -np.inf).tolist():
        (model, component, _), binned = rows[row], search.covariates[index]
        left = search.left_bins(index, cut, scan.orders[index][row] if index in scan.orders else None)
        rule = Rule.from_bins(index, binned, left, sizes[index][row * len(models) // len(rows)])
        yield FirstStep(model.item, component, binned.covariate, rule, float(scan.statistics[row, index, cut]))


def _score_range(scores: Scores) -> tuple[float, float]:
    return float(scores.values[scores.levels.min()]), float(scores.values[scores.levels.max()])


def _coverage_warnings(search: Search, items: list[int]) -> list[str]:
    """Finding no DIF means nothing where no split could even be tried."""
    if search.options.max_depth == 0 or not items:
        return []
    searched, between = search.searched[items], search.clustering.cluster_bins if search.clustering else {}
    persons = f"min_leaf = {counted(search.options.min_leaf, 'person')}"
    warnings = [
        f"Covariate {binned.covariate.name!r} could not be tested: none of its splits leaves {persons}"
        f"{f' and {FEWEST_CLUSTERS} clusters' * (index in between)} on each side."
        for index, binned in enumerate(search.covariates)
        if not searched[:, index].any()
    ]
    unsearched = [search.sample.items[item] for item, row in zip(items, searched, strict=True) if not row.any()]
    if unsearched and searched.any():
        warnings.append(f"No split leaves {persons} on each side, so DIF was not sought, in: {listing(unsearched)}.")
    return warnings


def _convergence_warnings(search: Search) -> list[str]:
    names = listing(search.sample.items[item] for item in sorted(search.unconverged))
    warning = (
        f"Some fits did not converge, for: {names}. Such a candidate is never chosen, and such a draw counts "
        "against the split, so DIF may be missed there. A larger min_leaf usually avoids it."
    )
    return [warning] if search.unconverged else []
