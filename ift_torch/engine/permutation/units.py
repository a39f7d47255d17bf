"""What a permutation test shuffles: units, each of which is a person or a whole cluster, within strata."""

from typing import NamedTuple

import numpy as np

MIXED = -1
"""In place of a cluster's bin, if its persons differ in the covariate."""


class Units(NamedTuple):
    """A leaf's units. A draw deals their bins anew within each stratum."""

    strata: np.ndarray | None  # [units]; None if there is only one
    bins: np.ndarray  # [units]
    profiles: (
        np.ndarray
    )  # [units]: a person's cell in the leaf, from 1; or C + 1 + j for the cluster j
    cluster_counts: (
        np.ndarray
    )  # [J, C]: the persons in each cell, for the clusters that are dealt whole

    def clusters_per_bin(self, n_bins: int) -> np.ndarray:
        return np.bincount(
            self.bins[self.profiles > self.cluster_counts.shape[1]], minlength=n_bins
        )


def persons_as_units(
    cells: np.ndarray, bins: np.ndarray, n_cells: int, clusters: np.ndarray | None = None
) -> Units:
    return Units(clusters, bins, cells, np.zeros((0, n_cells)))


def clusters_as_units(
    cells: np.ndarray,
    bins: np.ndarray,
    n_cells: int,
    clusters: np.ndarray,
    *,
    cluster_bins: np.ndarray,
    missing_bin: int,
) -> Units:
    """Clusters with one value are dealt whole among themselves, and the persons of `MIXED` ones within their own.

    A person without a value stays so while their cluster is dealt. A cluster none of whose persons in the leaf
    has a value is dealt as missing.
    """
    n_clusters = len(cluster_bins)
    is_known = bins != missing_bin
    has_value = np.bincount(clusters[is_known], minlength=n_clusters) > 0
    follows = (cluster_bins[clusters] != MIXED) & (is_known | ~has_value[clusters])
    is_dealt = np.bincount(clusters[follows], minlength=n_clusters) > 0
    dealt_bins = np.where(has_value, cluster_bins, missing_bin)[is_dealt]
    if len(np.unique(dealt_bins)) < 2 and (cluster_bins == MIXED).any():
        return persons_as_units(cells, bins, n_cells, clusters)
    rank = (np.cumsum(is_dealt) - 1)[clusters[follows]]
    counts = np.bincount(rank * n_cells + cells[follows] - 1, minlength=len(dealt_bins) * n_cells)
    return Units(
        strata=np.r_[clusters[~follows], np.full(len(dealt_bins), n_clusters)],
        bins=np.r_[bins[~follows], dealt_bins],
        profiles=np.r_[cells[~follows], n_cells + 1 + np.arange(len(dealt_bins))],
        cluster_counts=counts.reshape(-1, n_cells).astype(float),
    )
