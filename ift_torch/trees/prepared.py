"""What stays the same through an analysis: the sample, binned and on the device, and the options."""

import math
from collections.abc import Callable

import numpy as np

from ift_torch.data.covariates import bin_covariate
from ift_torch.data.sample import Sample
from ift_torch.engine.counting.persons import Design, Persons
from ift_torch.engine.cuts import Binning
from ift_torch.engine.permutation.question import Drawing
from ift_torch.engine.permutation.units import Units, clusters_as_units, persons_as_units
from ift_torch.engine.splits.scan import Scanner
from ift_torch.engine.workspace import Workspace
from ift_torch.matching.scores import as_ranks
from ift_torch.options import Options
from ift_torch.trees.clusters import Clustering

WORTH_ROSTERS = 0.6  # the largest share of the persons that any item is seen by


class PreparedSample:
    """Shared by all rounds of purification, and by the growing."""

    def __init__(
        self,
        sample: Sample,
        options: Options,
        space: Workspace,
        on_draws: Callable[[int], object] | None = None,
    ) -> None:
        """Without `on_draws`, which is told of the draws as they are made, no test will be run."""
        self.sample, self.space = sample, space
        self.options = (
            options.with_enough_draws(len(sample.covariates), int(sample.testable.sum()))
            if on_draws
            else options
        )
        self.covariates = [bin_covariate(each, options.thresholds) for each in sample.covariates]
        self.binnings = [
            Binning(c.n_levels, c.has_missing, c.covariate.scale != "unordered")
            for c in self.covariates
        ]
        self.clustering = None
        if sample.clusters is not None:
            self.clustering = Clustering(sample.clusters, sample.covariates, self.covariates)
        self.testable = np.flatnonzero(sample.testable)

        self.ranks = as_ranks(sample.responses, sample.categories)
        """[items, places]: the category of each person in an item's roster, or -1."""
        self.rosters = _rosters(self.ranks)
        if self.rosters is not None:
            self.ranks = np.take_along_axis(self.ranks, self.rosters, axis=1)

        design = Design(sample.clusters, sample.weights)
        if sample.replicates is not None:
            design = design._replace(
                replicates=sample.replicates.weights, replicate_factor=sample.replicates.factor
            )
        bins = [each.bins for each in self.covariates]
        self.persons = Persons(
            space,
            rosters=self.rosters,
            ranks=self.ranks,
            bins=bins,
            binnings=self.binnings,
            design=design,
        )
        self.scanner = Scanner(self.persons, min_leaf=options.min_leaf)
        self.drawing = Drawing(
            space,
            self.options.n_draws,
            options.seed,
            options.min_leaf,
            on_draws or (lambda _: None),
        )
        # Purification works at the level of a single item, so it needs none of the draws that `p_adjust` adds.
        per_item = max(options.n_draws, math.ceil(1 / options.level(max(1, len(self.binnings)))))
        self.anchor_drawing = self.drawing._replace(
            n_draws=min(per_item, self.options.n_draws), verdicts_only=True
        )
        self.unconverged: set[int] = set()
        """The items for which some fit failed."""

    @property
    def is_weighted(self) -> bool:
        return self.sample.weights is not None

    @property
    def cluster_level(self) -> tuple[int, ...]:
        """The covariates that describe whole clusters."""
        return self.clustering.cluster_level if self.clustering else ()

    def in_roster(self, values: np.ndarray, item: int) -> np.ndarray:
        return values if self.rosters is None else values[self.rosters[item]]

    def units(self, item: int, cells: np.ndarray, n_cells: int, covariate: int) -> Units:
        """What a test shuffles, from the roster's `cells` in the leaf, which are 0 outside it."""
        inside = slice(None) if cells.all() else np.flatnonzero(cells)
        bins = self.in_roster(self.covariates[covariate].bins, item)[inside]
        if self.clustering is None:
            return persons_as_units(cells[inside], bins, n_cells)
        clusters = self.in_roster(self.clustering.clusters, item)[inside]
        if not self.clustering.deals_clusters(covariate):
            return persons_as_units(cells[inside], bins, n_cells, clusters)
        cluster_bins, missing_bin = (
            self.clustering.bins[covariate],
            self.binnings[covariate].n_levels,
        )
        return clusters_as_units(
            cells[inside],
            bins,
            n_cells,
            clusters,
            cluster_bins=cluster_bins,
            missing_bin=missing_bin,
        )

    def clusters_per_bin(self, item: int, inside: np.ndarray, covariate: int) -> np.ndarray:
        """For a covariate that describes whole clusters, and the persons of the roster who are `inside` a leaf."""
        assert self.clustering is not None
        binning, n_clusters = self.binnings[covariate], self.clustering.n_clusters
        clusters = self.in_roster(self.clustering.clusters, item)[inside]
        is_present = has_value = np.bincount(clusters, minlength=n_clusters) > 0
        if binning.has_missing:
            is_known = (
                self.in_roster(self.covariates[covariate].bins, item)[inside] < binning.n_levels
            )
            has_value = np.bincount(clusters[is_known], minlength=n_clusters) > 0
        bins = np.where(has_value, self.clustering.bins[covariate], binning.n_levels)
        return np.bincount(bins[is_present], minlength=binning.n_bins)


def _rosters(ranks: np.ndarray) -> np.ndarray | None:
    """With booklets, each item lists those who saw it, and then enough others to fill its row."""
    if ranks.min() >= 0:
        return None
    longest = max(1, *(np.count_nonzero(row >= 0) for row in ranks))
    if longest > WORTH_ROSTERS * ranks.shape[1]:
        return None
    return np.array([np.argsort(row < 0, kind="stable")[:longest] for row in ranks], dtype=np.int32)
