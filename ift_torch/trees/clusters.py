"""What clusters change outside the engine: how each covariate is shuffled, and the standard errors."""

from collections.abc import Sequence

import numpy as np

from ift_torch.data.covariates import Binned
from ift_torch.data.sample import Sample
from ift_torch.engine.estimates import Estimate
from ift_torch.errors import listing
from ift_torch.trees.item import Regrouping

NEARLY_CONSTANT = 0.1  # variation within clusters, as a share of what a shuffle of all persons would give


class Clustering:
    def __init__(self, sample: Sample, covariates: Sequence[Binned]) -> None:
        assert sample.clusters is not None
        self.clusters, self.responses, self.covariates = sample.clusters, sample.responses, covariates
        self.n_clusters = int(self.clusters.max()) + 1
        self.cluster_bins: dict[int, np.ndarray] = {}
        """Each cluster's bin, for the covariates whose known values are constant in every cluster."""
        self.warnings: list[str] = []
        for index, (measured, binned) in enumerate(zip(sample.covariates, covariates, strict=True)):
            known = ~np.isnan(measured.values)
            clusters, values, name = self.clusters[known], measured.values[known], measured.covariate.name
            value_of = np.zeros(self.n_clusters)
            value_of[clusters] = values
            if (value_of[clusters] == values).all():
                self.cluster_bins[index] = np.full(self.n_clusters, binned.n_levels)
                self.cluster_bins[index][clusters] = binned.bins[known]
            elif _variation_within(clusters, binned.bins[known]) < NEARLY_CONSTANT:
                self.warnings.append(
                    f"Covariate {name!r} is nearly constant within clusters, so shuffling it within them has "
                    "little power. If it describes the cluster, give all its persons one value."
                )

    def notes(self) -> list[str]:
        ways: dict[str, list[str]] = {}
        for index, binned in enumerate(self.covariates):
            way = "between" if index in self.cluster_bins else "within"
            ways.setdefault(way, []).append(binned.covariate.name)
        shuffles = "".join(f" Shuffled {way} clusters: {listing(names, 50)}." for way, names in ways.items())
        return [f"Standard errors are robust to the {self.n_clusters:,} clusters.{shuffles}"]

    def covariance(
        self, estimate: Estimate, item: int, history: Sequence[Regrouping], level_of: np.ndarray
    ) -> np.ndarray:
        """The sandwich estimate. `level_of` holds each person's place among the table's score levels."""
        seen = np.flatnonzero(self.responses[item] >= 0)
        groups = np.zeros(len(seen), dtype=int)
        for covariate, new_group in history:
            groups = new_group[groups, self.covariates[covariate].bins[seen]]
        table, clusters, levels = estimate.table, self.clusters[seen], level_of[seen]
        residuals = self.responses[item, seen] - estimate.probabilities()[groups, levels]
        residuals *= estimate.live[groups, levels]
        keys, n_keys = clusters * len(table.layout) + groups, self.n_clusters * len(table.layout)
        sums = np.stack([np.bincount(keys, w, n_keys) for w in (residuals, residuals * table.scores[levels])], 1)
        gradients = sums.reshape(self.n_clusters, -1) @ table.layout.reshape(-1, table.layout.shape[2])
        influence = gradients @ estimate.whitener @ estimate.whitener.T
        n_clusters = np.count_nonzero(np.bincount(clusters))
        return influence.T @ influence * n_clusters / max(n_clusters - 1, 1)


def _variation_within(clusters: np.ndarray, bins: np.ndarray) -> float:
    """How often two persons of one cluster differ in their bin, relative to any two persons."""

    def pairs(keys: np.ndarray) -> float:
        sizes = np.unique(keys, return_counts=True)[1].astype(float)
        return float((sizes * (sizes - 1)).sum())

    within = 1 - pairs(clusters * (int(bins.max()) + 1) + bins) / pairs(clusters)
    overall = 1 - pairs(bins) / pairs(np.zeros_like(bins))
    return within / overall if overall else 1.0
