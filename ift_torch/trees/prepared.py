"""What stays the same through an analysis: the options, and the sample, binned and on the device.

An item's *roster* is the list of persons that are gone through when it is counted. Usually that is
everyone. With booklets it is those who saw the item, so that no time goes on the others.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ift_torch.data.covariates import Binned, bin_covariate
from ift_torch.data.sample import Sample
from ift_torch.engine.counting.persons import Persons
from ift_torch.engine.cuts import Binning
from ift_torch.engine.permutation.units import Units, clusters_as_units, persons_as_units
from ift_torch.engine.workspace import Workspace
from ift_torch.matching.scores import as_ranks
from ift_torch.options import Options
from ift_torch.preparation.engine_design import design_of
from ift_torch.trees.clusters import Clustering
from ift_torch.trees.drawings import drawing_for_anchors, drawing_for_growing

# Items get rosters of their own only if none was seen by more than this share of the persons.
WORTH_ROSTERS = 0.6


class PreparedSample:
    """The sample as all rounds of purification, and the growing, share it.

    Attributes:
        options: With the number of permutations settled.
        covariates: Each person's bin of each covariate.
        binnings: What the engine needs to know of those bins.
        clustering: None unless the persons come in clusters.
        testable: The positions of the items whose responses differ.
        rosters: [items, positions]: the person at each position. None if every roster is everyone.
        ranks: [items, positions]: that person's response category, counted from 0, or -1 for a gap.
        persons: The persons' bins, weights and clusters, on the device.
        drawing: How the permutations are drawn for the tests of the growing.
        anchor_drawing: The same for the tests of purification.
        unconverged: The items for which some fit has failed so far.
    """

    def __init__(
        self,
        sample: Sample,
        options: Options,
        space: Workspace,
        on_draws: Callable[[int], object] | None = None,
        *,
        flags_only: bool = False,
    ) -> None:
        """`on_draws` is told of the draws as they are made. Leave it out if no test will run."""
        self.sample = sample
        self.space = space
        self.testable = np.flatnonzero(sample.testable)
        self.options = options
        if on_draws is not None:
            self.options = options.with_enough_draws(len(sample.covariates), len(self.testable))

        self.covariates = [
            bin_covariate(measured, options.thresholds) for measured in sample.covariates
        ]
        self.binnings = [_binning_of(binned, options) for binned in self.covariates]
        self.clustering = None
        if sample.clusters is not None:
            self.clustering = Clustering(sample.clusters, sample.covariates, self.covariates)

        self.ranks = as_ranks(sample.responses, sample.categories)
        self.rosters = _rosters(self.ranks)
        if self.rosters is not None:
            self.ranks = np.take_along_axis(self.ranks, self.rosters, axis=1)
        self.persons = Persons(
            space,
            rosters=self.rosters,
            ranks=self.ranks,
            bins=[binned.bins for binned in self.covariates],
            binnings=self.binnings,
            design=design_of(sample),
        )

        n_covariates = len(self.covariates)
        self.drawing = drawing_for_growing(
            self.options, space, on_draws or (lambda _: None), n_covariates, len(self.testable)
        )
        self.anchor_drawing = drawing_for_anchors(self.options, self.drawing, n_covariates)
        # An adjustment over all items takes its flags from the p-values.
        if flags_only and not options.p_adjust:
            self.drawing = self.drawing._replace(verdicts_only=True)
        self.unconverged: set[int] = set()

    @property
    def is_weighted(self) -> bool:
        return self.sample.weights is not None

    @property
    def cluster_level(self) -> tuple[int, ...]:
        """The covariates that describe whole clusters."""
        return self.clustering.cluster_level if self.clustering else ()

    def in_roster(self, values: np.ndarray, item: int) -> np.ndarray:
        """From a value for each person to a value for each position in the item's roster."""
        return values if self.rosters is None else values[self.rosters[item]]

    def bins_in_roster(self, covariate: int, item: int) -> np.ndarray:
        """The covariate's bin at each position in the item's roster."""
        return self.in_roster(self.covariates[covariate].bins, item)

    def small_levels(self, item: int) -> tuple[tuple[int, ...], ...]:
        """For each covariate, the levels in which some saw the item, but too few for a side."""
        small = []
        for covariate in range(len(self.covariates)):
            sizes = self.level_sizes(covariate, item)
            is_small = (sizes > 0) & (sizes < self.options.min_leaf)
            small.append(tuple(np.flatnonzero(is_small).tolist()))
        return tuple(small)

    def level_sizes(self, covariate: int, item: int | None = None) -> np.ndarray:
        """The persons with each of a covariate's labels: all, or those who saw the item."""
        levels, sizes = self._named_levels[covariate]
        if (
            item is None
            or len(sizes) == 0
            or (self.rosters is None and self.ranks[item].min() >= 0)
        ):
            return sizes
        in_roster = self.in_roster(levels, item)
        return np.bincount(in_roster[self.ranks[item] >= 0], minlength=len(sizes) + 1)[:-1]

    @cached_property
    def _named_levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each person's position among a covariate's labels, or one past them, and their sizes."""
        named = []
        for binned, measured in zip(self.covariates, self.sample.covariates, strict=True):
            n_labels = len(binned.covariate.labels)
            levels = binned.bins
            # An ordered covariate's bins may skip or join levels, so its own codes are taken.
            if binned.covariate.scale == "ordered":
                levels = np.nan_to_num(measured.values, nan=n_labels).astype(np.intp)
            sizes = np.bincount(levels, minlength=n_labels) if n_labels else np.zeros(0)
            named.append((levels, sizes[:n_labels]))
        return named

    def units(self, item: int, cells: np.ndarray, n_cells: int, covariate: int) -> Units:
        """What the test of a covariate in a leaf shuffles: persons, or whole clusters too.

        `cells` holds the leaf's cell, from 1 to `n_cells`, for each position in the item's roster.
        It is 0 for persons outside the leaf.
        """
        # Where the leaf holds everyone, a slice spares the copies.
        in_leaf = slice(None) if cells.all() else np.flatnonzero(cells)
        cells = cells[in_leaf]
        bins = self.bins_in_roster(covariate, item)[in_leaf]
        if self.clustering is None:
            return persons_as_units(cells, bins, n_cells)
        clusters = self.in_roster(self.clustering.clusters, item)[in_leaf]
        if not self.clustering.deals_clusters(covariate):
            return persons_as_units(cells, bins, n_cells, clusters)
        return clusters_as_units(
            cells,
            bins,
            n_cells,
            clusters,
            cluster_bins=self.clustering.bins[covariate],
            missing_bin=self.binnings[covariate].n_levels,
        )

    def clusters_per_bin(self, item: int, in_leaf: np.ndarray, covariate: int) -> np.ndarray:
        """How many of a leaf's clusters are in each bin of a cluster-level covariate.

        `in_leaf` marks the leaf's positions in the item's roster.
        """
        assert self.clustering is not None
        binning = self.binnings[covariate]
        missing_bin = binning.n_levels
        n_clusters = self.clustering.n_clusters
        clusters = self.in_roster(self.clustering.clusters, item)[in_leaf]
        is_present = np.bincount(clusters, minlength=n_clusters) > 0
        has_value = is_present
        if binning.has_missing:
            # A cluster counts as missing here if none of its persons in this leaf has the value.
            is_known = self.bins_in_roster(covariate, item)[in_leaf] < missing_bin
            has_value = np.bincount(clusters[is_known], minlength=n_clusters) > 0
        bins = np.where(has_value, self.clustering.bins[covariate], missing_bin)
        return np.bincount(bins[is_present], minlength=binning.n_bins)


def _binning_of(binned: Binned, options: Options) -> Binning:
    is_ordered = binned.covariate.scale != "unordered"
    return Binning(binned.n_levels, binned.has_missing, is_ordered, options.missing_group)


def _rosters(ranks: np.ndarray) -> np.ndarray | None:
    """[items, positions], or None where rosters would save too little.

    All rosters have one length. Each lists those who saw the item, and then enough others to fill
    its row. Those have the rank -1, and are never counted.
    """
    if ranks.min() >= 0:
        return None
    n_seen = [np.count_nonzero(of_item >= 0) for of_item in ranks]
    n_positions = max(1, *n_seen)
    if n_positions > WORTH_ROSTERS * ranks.shape[1]:
        return None
    rosters = [np.argsort(of_item < 0, kind="stable")[:n_positions] for of_item in ranks]
    return np.array(rosters, dtype=np.int32)
