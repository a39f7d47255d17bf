"""The variance of the log of Mantel and Haenszel's odds ratio under a sampling design.

`statistics.py` has that ratio and the persons' influences on it, and the package has the shapes.
"""

import torch
from torch import Tensor

from ift_torch.engine.counting.persons import WEIGHT_UNIT
from ift_torch.engine.strata.counting import DeviceDesign, LevelTables, summed_at
from ift_torch.engine.strata.statistics import GroupPair, influences, log_odds_ratio

# A GPU adds in no fixed order, and only whole numbers give the same sum in any order. So a person's
# influence is counted in whole units, of which a logit has this many.
INFLUENCE_UNIT = 2.0**44


def design_variance(
    design: DeviceDesign, tables: LevelTables, counts: GroupPair, weighted: GroupPair
) -> Tensor | None:
    """[I, F]: from the replicates, or else the sandwich. None if there is no design."""
    if design.replicates is not None:
        return _from_replicates(design.replicates, tables, weighted) * design.factor
    if design.clusters is not None:
        return _over_clusters(design, tables, influences(weighted))
    if tables.batch.weights is None:
        return None
    influence = influences(weighted)
    squared_weights = tables.by_stratum((tables.batch.weights.square() / WEIGHT_UNIT).round())
    squared_influence = GroupPair(*(side.square() for side in influence))
    squares = _inner_product(squared_weights, squared_influence) * WEIGHT_UNIT
    return _unbiased(squares, (counts.focal + counts.reference).sum((-2, -1)))


def _from_replicates(replicates: Tensor, tables: LevelTables, weighted: GroupPair) -> Tensor:
    """The sum of the replicates' squared deviations from the full estimate."""
    weights = replicates[tables.batch.persons].double().mul_(WEIGHT_UNIT).round_()
    replicated = tables.by_stratum(weights)
    deviations = log_odds_ratio(replicated) - log_odds_ratio(weighted)
    # A replicate's ratio can be 0 or infinite. It then counts with its deviation to first order.
    # The full sample's influences sum to 0, so its table need not be subtracted.
    to_first_order = _inner_product(replicated, influences(weighted))
    return torch.where(deviations.isfinite(), deviations, to_first_order).square().sum(0)


def _over_clusters(design: DeviceDesign, tables: LevelTables, influence: GroupPair) -> Tensor:
    """The sandwich: the sum of the clusters' squared influences.

    Without a declared reference, a person is in the reference group of all levels but their own. So
    everyone is first counted as a reference person in every comparison, which is one matrix
    product, and then set right in the comparison in which they are focal.
    """
    assert design.clusters is not None
    batch = tables.batch
    grouping = tables.grouping
    n_items, n_focal, n_categories, n_strata = influence.focal.shape
    n_cells = n_categories * n_strata
    n_units = n_items * design.n_clusters
    units = design.clusters[batch.persons].add(batch.items, alpha=design.n_clusters)
    cells = batch.strata.add(batch.ranks, alpha=n_strata)
    weights = (
        torch.ones_like(cells, dtype=torch.float64) if batch.weights is None else batch.weights
    )

    if grouping.reference is None:
        # The level after the last holds the missing values.
        is_reference = tables.levels < grouping.n_levels
        as_focal = influence.focal - influence.reference
    else:
        is_reference = tables.levels == grouping.reference
        as_focal = influence.focal
    by_cell = summed_at(cells.add(units, alpha=n_cells), n_units * n_cells, weights * is_reference)
    by_cell = by_cell.view(n_items, -1, n_cells)
    by_cluster = by_cell @ influence.reference.flatten(2).mT  # [I, clusters, F]

    # Each response's comparison is the one in which it is focal, or else a spare one at the end.
    place_of_level = tables.focal.new_full((grouping.n_levels + 1,), n_focal)
    place_of_level[tables.focal] = torch.arange(n_focal, device=cells.device)
    places = place_of_level[tables.levels]
    as_focal = torch.nn.functional.pad(as_focal.flatten(2), (0, 0, 0, 1))
    keys = places.add(units, alpha=n_focal + 1)

    def summed_where_focal(values: Tensor | None) -> Tensor:
        sums = summed_at(keys, n_units * (n_focal + 1), values)
        return sums.view(n_items, -1, n_focal + 1)[..., :-1]

    whole_influences = (weights * as_focal[batch.items, places, cells] * INFLUENCE_UNIT).round()
    by_cluster += summed_where_focal(whole_influences) / INFLUENCE_UNIT
    is_involved = by_cell.sum(2, keepdim=True) + summed_where_focal(None) > 0
    return _unbiased(by_cluster.square().sum(1), is_involved.sum(1).double())


def _inner_product(tables: GroupPair, by_cell: GroupPair) -> Tensor:
    products = tables.focal * by_cell.focal + tables.reference * by_cell.reference
    return products.sum((-2, -1))


def _unbiased(squares: Tensor, n_units: Tensor) -> Tensor:
    return squares * n_units / (n_units - 1).clamp(min=1)
