"""How each covariate is shuffled where persons come in clusters, such as schools."""

from collections.abc import Sequence

import numpy as np

from ift_torch.data.covariates import Binned, Measured
from ift_torch.engine.permutation.units import MIXED
from ift_torch.errors import listing

NEARLY_CONSTANT = (
    0.1  # variation within clusters, as a share of what a shuffle of all persons would give
)


class Clustering:
    def __init__(
        self, clusters: np.ndarray, measured: Sequence[Measured], covariates: Sequence[Binned]
    ) -> None:
        self.clusters, self.n_clusters = clusters, int(clusters.max()) + 1
        self.names = [binned.covariate.name for binned in covariates]
        self.bins = [self._cluster_bins(*pair) for pair in zip(measured, covariates, strict=True)]
        """For each covariate, each cluster's bin if its known values are all the same, or else `MIXED`."""
        self.cluster_level = tuple(
            index for index, bins in enumerate(self.bins) if (bins != MIXED).all()
        )
        self.warnings = [
            f"Covariate {binned.covariate.name!r} is nearly constant within clusters, so shuffling it within them "
            "has little power. If it describes the cluster, give all its persons one value."
            for binned, bins in zip(covariates, self.bins, strict=True)
            if self._is_nearly_constant(binned, bins)
        ]

    def deals_clusters(self, covariate: int) -> bool:
        """Whether there are clusters of one value each, with different values to deal among them."""
        bins = self.bins[covariate]
        return covariate in self.cluster_level or len(np.unique(bins[bins != MIXED])) > 1

    def note(self) -> str:
        ways: dict[str, list[str]] = {}
        for index, name in enumerate(self.names):
            if index in self.cluster_level:
                way = "between clusters"
            elif self.deals_clusters(index):
                way = "within mixed clusters, and between the others"
            else:
                way = "within clusters"
            ways.setdefault(way, []).append(name)
        return " ".join(f"Shuffled {way}: {listing(names, 50)}." for way, names in ways.items())

    def _cluster_bins(self, measured: Measured, binned: Binned) -> np.ndarray:
        known = ~np.isnan(measured.values)
        clusters, values = self.clusters[known], measured.values[known]
        value_of, bin_of = np.zeros(self.n_clusters), np.full(self.n_clusters, binned.n_levels)
        value_of[clusters], bin_of[clusters] = values, binned.bins[known]
        bin_of[clusters[value_of[clusters] != values]] = MIXED
        return bin_of

    def _is_nearly_constant(self, binned: Binned, cluster_bins: np.ndarray) -> bool:
        """Whether most persons are in mixed clusters, in which they hardly ever differ."""
        known = binned.bins < binned.n_levels
        mixed = known & (cluster_bins[self.clusters] == MIXED)
        if 2 * mixed.sum() <= known.sum():
            return False
        clusters, bins = self.clusters[mixed], binned.bins[mixed]
        within = 1 - _pairs(clusters * binned.n_levels + bins) / _pairs(clusters)
        overall = 1 - _pairs(bins) / (len(bins) * (len(bins) - 1))
        return within < NEARLY_CONSTANT * overall


def _pairs(keys: np.ndarray) -> float:
    """The number of ordered pairs of persons with the same key."""
    sizes = (
        np.bincount(keys) if keys.max() < 4 * len(keys) else np.unique(keys, return_counts=True)[1]
    )
    return float(sizes @ (sizes - 1.0))
