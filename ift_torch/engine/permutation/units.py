"""What a permutation test shuffles: *units*, each a person or a whole cluster, within strata."""

from dataclasses import dataclass

import numpy as np

MIXED = -1
"""In place of a cluster's bin, if its persons differ in the covariate."""


@dataclass(frozen=True, eq=False)
class Units:
    """A leaf's units. A draw deals their bins anew within each stratum.

    Attributes:
        strata: [units], or None if there is only one.
        bins: [units].
        profiles: [units]: a person's cell in the leaf, from 1 to C. The cluster j has C + 1 + j.
        cluster_counts: [J, C]: the persons in each cell, for the clusters that are dealt whole.
    """

    strata: np.ndarray | None
    bins: np.ndarray
    profiles: np.ndarray
    cluster_counts: np.ndarray

    def clusters_per_bin(self, n_bins: int) -> np.ndarray:
        """[bins]: how many of the clusters that are dealt whole each bin gets."""
        is_cluster = self.profiles > self.cluster_counts.shape[1]
        return np.bincount(self.bins[is_cluster], minlength=n_bins)

    def fewest_and_most_persons(self, n_bins: int) -> np.ndarray:
        """[bins, 2]: a bin's persons if it is dealt the smallest clusters, or the largest."""
        n_clusters = self.clusters_per_bin(n_bins)
        n_single = np.bincount(self.bins, minlength=n_bins) - n_clusters
        in_smallest = np.append(0, np.sort(self.cluster_counts.sum(axis=1)).cumsum())
        in_largest = in_smallest[-1] - in_smallest[::-1]
        return np.column_stack([in_smallest, in_largest])[n_clusters] + n_single[:, None]


def persons_as_units(
    cells: np.ndarray, bins: np.ndarray, n_cells: int, clusters: np.ndarray | None = None
) -> Units:
    """Every person is shuffled singly, within their cluster if there are `clusters`."""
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
    """Clusters with one value are dealt whole, and the persons of `MIXED` ones within their own.

    A person without a value stays so while their cluster is dealt. A cluster none of whose persons
    in the leaf has a value is dealt as missing.
    """
    n_clusters = len(cluster_bins)
    is_known = bins != missing_bin
    has_value = np.bincount(clusters[is_known], minlength=n_clusters) > 0
    goes_with_cluster = (cluster_bins[clusters] != MIXED) & (is_known | ~has_value[clusters])
    is_dealt = np.bincount(clusters[goes_with_cluster], minlength=n_clusters) > 0
    dealt_bins = np.where(has_value, cluster_bins, missing_bin)[is_dealt]
    if len(np.unique(dealt_bins)) < 2 and (cluster_bins == MIXED).any():
        # Dealing equal values would change nothing.
        return persons_as_units(cells, bins, n_cells, clusters)

    n_dealt = len(dealt_bins)
    number_among_dealt = (np.cumsum(is_dealt) - 1)[clusters[goes_with_cluster]]
    entries = number_among_dealt * n_cells + cells[goes_with_cluster] - 1
    counts = np.bincount(entries, minlength=n_dealt * n_cells)
    is_single = ~goes_with_cluster
    return Units(
        # The dealt clusters are one more stratum, after those of the single persons.
        strata=np.concatenate([clusters[is_single], np.full(n_dealt, n_clusters)]),
        bins=np.concatenate([bins[is_single], dealt_bins]),
        profiles=np.concatenate([cells[is_single], n_cells + 1 + np.arange(n_dealt)]),
        cluster_counts=counts.reshape(-1, n_cells).astype(float),
    )
