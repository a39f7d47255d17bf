"""The statistic of every cut of every covariate, in every given leaf of every given item."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.candidates import Candidates, Leaf, Parents
from ift_torch.engine.counts import Cohort, Persons
from ift_torch.engine.cuts import Cuts
from ift_torch.engine.workspace import download

TIE = 1e-6


class Scan(NamedTuple):
    """Host arrays with one row per (item, leaf). V counts the covariates."""

    statistics: np.ndarray  # [rows, V, most cuts]: -inf where there is no cut, NaN where its fit failed
    best: np.ndarray  # [rows, V]: finite if any cut could be fitted
    best_cut: np.ndarray  # [rows, V]
    best_coefficients: np.ndarray  # [rows, V, P + new]: the parent's, then the left side's offsets
    orders: dict[int, np.ndarray]  # [rows, levels], for the covariates whose levels were reordered


class Scanner:
    def __init__(self, persons: Persons, min_leaf: int, cluster_bins: Mapping[int, np.ndarray]) -> None:
        """`cluster_bins` holds each cluster's bin, for the covariates that are constant within clusters."""
        self.persons, self.space, self.min_leaf = persons, persons.space, min_leaf
        self.cuts = [Cuts(self.space, axis) for axis in persons.axes]
        self.cluster_bins = {index: self.space.upload(bins, np.int64) for index, bins in cluster_bins.items()}
        self.most = max(cuts.count for cuts in self.cuts)
        slots = [index * self.most + np.arange(cuts.count) for index, cuts in enumerate(self.cuts)]
        self.slots = self.space.upload(np.concatenate(slots))

    def scan(self, cohort: Cohort, parents: Parents, leaves: Sequence[Leaf]) -> Scan:
        def scan_items(items: slice) -> Scan:
            some = cohort._replace(items=cohort.items[items], levels=cohort.levels[items])
            fields = (field if field is parents.layout else field[items] for field in parents)
            return self._scan(some, Candidates(self.space, Parents(*fields), leaves))

        left_bytes = 24 * len(self.slots) * len(leaves) * parents.counts[0].size
        bytes_each = left_bytes + self.persons.table_bytes(cohort.n_groups)
        parts = list(self.space.in_chunks(len(cohort.items), bytes_each, scan_items))
        return Scan(
            np.concatenate([part.statistics for part in parts]),
            np.concatenate([part.best for part in parts]),
            np.concatenate([part.best_cut for part in parts]),
            np.concatenate([part.best_coefficients for part in parts]),
            {index: np.concatenate([part.orders[index] for part in parts]) for index in parts[0].orders},
        )

    def cluster_bins_in_leaf(self, covariate: int, sizes: Tensor) -> Tensor:
        """Each cluster's bin [R, J], from its numbers of persons with and without a value [R, J, 2]."""
        return torch.where(sizes[:, :, 0] > 0, self.cluster_bins[covariate], self.persons.axes[covariate].n_bins - 1)

    def _scan(self, cohort: Cohort, candidates: Candidates) -> Scan:
        lefts, valids, orders = [], [], {}
        for index, (cuts, table) in enumerate(zip(self.cuts, self.persons.by_covariate(cohort), strict=True)):
            per_bin = candidates.in_leaves(table)
            sizes = per_bin.sum(2)
            order = cuts.order(sizes, partial(candidates.level_effects, per_bin))
            clusters = self._clusters_per_bin(cohort, candidates, index) if index in self.cluster_bins else None
            lefts.append(cuts.left_of(per_bin, order))
            valids.append(cuts.admissible(sizes, order, self.min_leaf, clusters))
            if order is not None:
                orders[index] = download(order)
        left = torch.cat(lefts, 1)
        rows, columns = torch.cat(valids, 1).nonzero().unbind(1)
        fitted = candidates.fit(rows, left[rows, columns])
        fits = left.new_full((len(left), len(self.cuts) * self.most, fitted.shape[1]), -torch.inf)
        fits = fits.index_put_((rows, self.slots[columns]), fitted).unflatten(1, (-1, self.most))
        statistics = fits[..., 0]
        ranked = torch.where(statistics.isnan(), -torch.inf, statistics)
        best_cut = (ranked >= ranked.amax(2, keepdim=True) - TIE).byte().argmax(2)
        best = download(fits.take_along_dim(best_cut[:, :, None, None], 2))[:, :, 0]
        return Scan(download(statistics.contiguous()), best[..., 0], download(best_cut), best[..., 1:], orders)

    def _clusters_per_bin(self, cohort: Cohort, candidates: Candidates, covariate: int) -> Tensor:
        table = self.persons.by_cluster(cohort, covariate).flatten(1, 2).sum(3)
        sizes = candidates.in_leaves(table).sum(2).unflatten(1, (-1, 2))
        per_bin = sizes.new_zeros(len(sizes), self.persons.axes[covariate].n_bins)
        return per_bin.scatter_add_(1, self.cluster_bins_in_leaf(covariate, sizes), (sizes.sum(2) > 0).double())
