"""All statistics of all comparisons, in batches of items."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.contrasts import statistics
from ift_torch.engine.contrasts.counting import (
    DeviceDesign,
    DeviceGrouping,
    Grouping,
    ItemResponses,
    LevelTables,
    ResponseBatch,
)
from ift_torch.engine.contrasts.design_variance import design_variance
from ift_torch.engine.contrasts.rmsd import curve_gaps
from ift_torch.engine.fitting.likelihood import table_bytes
from ift_torch.engine.workspace import Workspace, download, stacked


class ItemJob(NamedTuple):
    """An item whose lists are made only when its turn comes, and what its memory depends on."""

    make: Callable[[], ItemResponses]
    n_persons: int
    n_categories: int
    most_scores: int
    most_strata: int


class Statistics(NamedTuple):
    """One array [items, F] for each statistic. Odds ratios are in logits."""

    n_focal: np.ndarray
    n_reference: np.ndarray
    log_odds_ratio: np.ndarray
    model_variance: np.ndarray
    design_variance: np.ndarray  # NaN without a design
    mantel: np.ndarray
    z_over_limit: np.ndarray  # see `score_statistic`; it has a meaning for 0/1 items only
    mean_difference: np.ndarray
    item_sd: np.ndarray
    curve_distance: np.ndarray
    pooled_distance: np.ndarray
    pooled_difference: np.ndarray
    score_gap: np.ndarray  # the focal less the reference group's mean score, in SDs


def compare_groups(
    space: Workspace,
    design: DeviceDesign,
    jobs: Sequence[ItemJob],
    groupings: Sequence[Grouping],
    limit: float,
    *,
    correct: bool,
) -> list[Statistics]:
    """The statistics of each grouping.

    `limit` is the odds ratio that `z_over_limit` tests, and `correct` corrects for continuity.
    """
    on_device = [DeviceGrouping(space, design, grouping) for grouping in groupings]

    def work(some_jobs: Sequence[ItemJob]) -> list[np.ndarray]:
        items = [job.make() for job in some_jobs]
        batch = ResponseBatch(space, items)
        found = [
            _statistics(items, LevelTables(batch, design, grouping), limit, correct=correct)
            for grouping in on_device
        ]
        return list(download(torch.cat(found, dim=2)))

    n_levels = 1 + max(grouping.n_levels for grouping in groupings)
    by_item = space.in_batches(
        jobs,
        shape=lambda job: job.n_categories,
        size=lambda job: _bytes(job, design, n_levels),
        work=work,
    )
    ends = np.cumsum([len(grouping.focal) for grouping in groupings])
    by_grouping = np.split(np.stack(by_item, axis=1), ends[:-1], axis=2)
    return [Statistics(*columns) for columns in by_grouping]


def _statistics(
    items: Sequence[ItemResponses], tables: LevelTables, limit: float, *, correct: bool
) -> Tensor:
    """[I, statistics, F], in the order of `Statistics`. Tests count persons, and effects weigh."""
    space = tables.batch.space
    weights = tables.design.weights
    points = space.upload([item.points for item in items], float)[:, None, :, None]
    counts = tables.by_stratum(None)
    weighted = counts if weights is None else tables.by_stratum(weights)
    log_odds_ratio = statistics.log_odds_ratio(weighted)
    of_design = design_variance(tables, counts, weighted)

    sizes = tables.sides(tables.persons_by_score.sum((2, 3), keepdim=True))
    by_score = tables.persons_by_score if weights is None else tables.by_score(weights)
    sides = tables.sides(by_score)
    everyone = by_score[:, : tables.grouping.n_levels].sum(1, keepdim=True)
    scores = stacked([item.scores for item in items])
    columns = [
        sizes.focal.flatten(1),
        sizes.reference.flatten(1),
        log_odds_ratio,
        statistics.model_variance(counts),
        torch.full_like(log_odds_ratio, torch.nan) if of_design is None else of_design,
        statistics.mantel_statistic(counts, points, correct=correct),
        statistics.score_statistic(counts, limit),
        statistics.mean_difference(weighted, points),
        statistics.item_sd(sides, points),
        *curve_gaps(space, sides, everyone, scores, points),
        statistics.score_gap(sides, tables.batch.scores),
    ]
    return torch.stack(columns, dim=1)


def _bytes(job: ItemJob, design: DeviceDesign, n_levels: int) -> int:
    """The most memory that one item takes."""
    n_cells = job.n_categories * job.most_strata
    n_replicates = 0 if design.replicates is None else design.replicates.shape[1]
    for_lists = job.n_persons * (320 + 48 * n_replicates)
    for_tables = 160 * n_levels * n_cells * (1 + n_replicates)
    for_clusters = 32 * design.n_clusters * (n_cells + n_levels)
    layout = (2, job.n_categories, job.n_categories + 2)
    return for_lists + for_tables + for_clusters + n_levels * table_bytes(layout, job.most_scores)
