"""How each covariate is shuffled where persons come in clusters, such as schools.

A cluster is *mixed* in a covariate if its persons differ in it, and then the values are shuffled
within the cluster. The other clusters have one value each, and those values are *dealt* among them
as wholes. A covariate with no mixed cluster, such as the type of school, is *cluster-level*.
"""

from collections.abc import Sequence

import numpy as np

from ift_torch.data.covariates import Binned, Measured
from ift_torch.engine.permutation.units import MIXED
from ift_torch.errors import listing

# A covariate is nearly constant within clusters if it varies there by less than this share of what
# a shuffle of all persons would give.
NEARLY_CONSTANT = 0.1


class Clustering:
    """The clusters of a sample, and how each covariate lies in them.

    Attributes:
        clusters: Each person's cluster, numbered from 0.
        bins: For each covariate, each cluster's bin if its known values are all the same, or else
            `MIXED`.
        cluster_level: The positions of the cluster-level covariates.
        warnings: About covariates whose tests will have little power.
    """

    def __init__(
        self, clusters: np.ndarray, measured: Sequence[Measured], covariates: Sequence[Binned]
    ) -> None:
        self.clusters = clusters
        self.n_clusters = int(clusters.max()) + 1
        self.names = [binned.covariate.name for binned in covariates]
        self.bins = [
            self._cluster_bins(values, binned)
            for values, binned in zip(measured, covariates, strict=True)
        ]
        self.cluster_level = tuple(
            index for index, bins in enumerate(self.bins) if (bins != MIXED).all()
        )
        self.warnings = [
            f"Covariate {binned.covariate.name!r} is nearly constant within clusters, so shuffling "
            "it within them has little power. If it describes the cluster, give all its persons "
            "one value."
            for binned, bins in zip(covariates, self.bins, strict=True)
            if self._is_nearly_constant(binned, bins)
        ]

    def deals_clusters(self, covariate: int) -> bool:
        """Whether there are clusters of one value each, with different values to deal."""
        if covariate in self.cluster_level:
            return True
        bins = self.bins[covariate]
        return len(np.unique(bins[bins != MIXED])) > 1

    def note(self) -> str:
        """For the result: which covariates were shuffled in which way."""
        names_by_way: dict[str, list[str]] = {}
        for index, name in enumerate(self.names):
            if index in self.cluster_level:
                way = "between clusters"
            elif self.deals_clusters(index):
                way = "within mixed clusters, and between the others"
            else:
                way = "within clusters"
            names_by_way.setdefault(way, []).append(name)
        return " ".join(
            f"Shuffled {way}: {listing(names, 50)}." for way, names in names_by_way.items()
        )

    def _cluster_bins(self, measured: Measured, binned: Binned) -> np.ndarray:
        is_known = ~np.isnan(measured.values)
        clusters = self.clusters[is_known]
        values = measured.values[is_known]
        # Each cluster takes the value of one of its persons. It is mixed if anyone else differs.
        value_of_cluster = np.zeros(self.n_clusters)
        value_of_cluster[clusters] = values
        differs = value_of_cluster[clusters] != values
        # A cluster in which no value is known stays in the bin of the missing values.
        bin_of_cluster = np.full(self.n_clusters, binned.n_levels)
        bin_of_cluster[clusters] = binned.bins[is_known]
        bin_of_cluster[clusters[differs]] = MIXED
        return bin_of_cluster

    def _is_nearly_constant(self, binned: Binned, cluster_bins: np.ndarray) -> bool:
        """Whether most persons are in mixed clusters, in which they hardly ever differ."""
        is_known = binned.bins < binned.n_levels
        in_mixed_cluster = is_known & (cluster_bins[self.clusters] == MIXED)
        if 2 * in_mixed_cluster.sum() <= is_known.sum():
            return False
        clusters = self.clusters[in_mixed_cluster]
        bins = binned.bins[in_mixed_cluster]
        # Compare the chance that two persons differ: if they share a cluster, and in general.
        cluster_and_bin = clusters * binned.n_levels + bins
        within = 1 - _equal_pairs(cluster_and_bin) / _equal_pairs(clusters)
        overall = 1 - _equal_pairs(bins) / (len(bins) * (len(bins) - 1))
        return within < NEARLY_CONSTANT * overall


def _equal_pairs(keys: np.ndarray) -> float:
    """The number of ordered pairs of persons with the same key."""
    is_dense = keys.max() < 4 * len(keys)
    sizes = np.bincount(keys) if is_dense else np.unique(keys, return_counts=True)[1]
    return float(sizes @ (sizes - 1.0))
