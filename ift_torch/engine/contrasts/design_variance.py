"""The variance of the log of Mantel and Haenszel's odds ratio under a sampling design.

`statistics.py` has that ratio and the persons' influences on it, and the package has the shapes.
"""

import torch
from torch import Tensor

from ift_torch.engine.contrasts.counting import LevelTables, summed_at
from ift_torch.engine.contrasts.statistics import GroupPair, influences, log_odds_ratio
from ift_torch.engine.odds_ratio import TINY

# A GPU adds in no fixed order, and only whole numbers give the same sum in any order. So a person's
# influence is counted in whole units, of which a logit has this many.
INFLUENCE_UNIT = 2.0**44


def design_variance(tables: LevelTables, counts: GroupPair, weighted: GroupPair) -> Tensor | None:
    """[I, F]: from the replicates, or else the sandwich. None if there is no design.

    It does not yet allow for how few the clusters are.
    """
    design = tables.design
    if design.replicates is not None:
        return _from_replicates(design.replicates, tables, weighted) * design.factor
    if design.clusters is not None:
        return _over_clusters(tables, influences(weighted))
    if design.weights is None:
        return None
    # A shared person's two influences are squared apart, which errs a little on the safe side.
    squared_influence = GroupPair(*(side.square() for side in influences(weighted)))
    squares = _inner_product(tables.by_stratum(design.weights, power=2), squared_influence)
    n_persons = (counts.focal + counts.reference).sum((-2, -1))
    return squares * n_persons / (n_persons - 1).clamp(min=1)


def _from_replicates(replicates: Tensor, tables: LevelTables, weighted: GroupPair) -> Tensor:
    """The sum of the replicates' squared deviations from the full estimate."""
    replicated = tables.by_stratum(replicates)
    deviations = log_odds_ratio(replicated) - log_odds_ratio(weighted)
    # A replicate's ratio can be 0 or infinite. It then counts with its deviation to first order.
    # The full sample's influences sum to 0, so its table need not be subtracted.
    to_first_order = _inner_product(replicated, influences(weighted))
    return torch.where(deviations.isfinite(), deviations, to_first_order).square().sum(0)


def _over_clusters(tables: LevelTables, influence: GroupPair) -> Tensor:
    """The sandwich: the sum of the clusters' squared influences.

    Without a declared reference, a person is in the reference group of all levels but their own. So
    everyone is first counted as a reference person in every comparison, which is one matrix
    product, and then set right in the comparison in which they are focal.
    """
    design = tables.design
    grouping = tables.grouping
    entries = tables.in_strata
    assert design.clusters is not None
    n_items, n_focal, n_categories, n_strata = influence.focal.shape
    n_cells = n_categories * n_strata
    n_units = n_items * design.n_clusters
    units = design.clusters[entries.persons].add(entries.items, alpha=design.n_clusters)
    cells = entries.columns.add(entries.ranks, alpha=n_strata)
    weights = grouping.factors[entries.levels]
    if design.weights is not None:
        weights = weights * design.weights[entries.persons]
    if entries.shares is not None:
        weights = weights * entries.shares

    if grouping.reference is None:
        # The level after the last holds the missing values.
        is_reference = entries.levels < grouping.n_levels
        as_focal = influence.focal - influence.reference
    else:
        is_reference = entries.levels == grouping.reference
        as_focal = influence.focal
    as_reference = weights * is_reference
    largest = (grouping.largest * grouping.factors)[: grouping.n_levels]
    if grouping.reference is not None:
        largest = largest.narrow(0, grouping.reference, 1)
    weight_unit = design.unit / largest.amax().clamp(min=TINY)
    whole_weights = (as_reference * weight_unit).round()
    by_cell = summed_at(cells.add(units, alpha=n_cells), n_units * n_cells, whole_weights)
    by_cell = by_cell.view(n_items, -1, n_cells) / weight_unit
    by_cluster = by_cell @ influence.reference.flatten(2).mT  # [I, clusters, F]

    # Each response's comparison is the one in which it is focal, or else a spare one at the end.
    position_of_level = grouping.focal.new_full((grouping.n_levels + 1,), n_focal)
    position_of_level[grouping.focal] = torch.arange(n_focal, device=cells.device)
    positions = position_of_level[entries.levels]
    as_focal = torch.nn.functional.pad(as_focal.flatten(2), (0, 0, 0, 1))
    whole_influences = (
        weights * as_focal[entries.items, positions, cells] * INFLUENCE_UNIT
    ).round()
    keys = positions.add(units, alpha=n_focal + 1)
    where_focal = summed_at(keys, n_units * (n_focal + 1), whole_influences)
    by_cluster += where_focal.view(n_items, -1, n_focal + 1)[..., :-1] / INFLUENCE_UNIT
    return by_cluster.square().sum(1)


def _inner_product(tables: GroupPair, by_cell: GroupPair) -> Tensor:
    products = tables.focal * by_cell.focal + tables.reference * by_cell.reference
    return products.sum((-2, -1))
