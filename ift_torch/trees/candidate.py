"""A candidate for a split: the best cut of one covariate in one leaf of one item."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ift_torch.data.covariates import Binned
from ift_torch.engine.splits.scan import CovariateScan, LeafScan
from ift_torch.model.search_correction import single_z
from ift_torch.model.tree import Rule
from ift_torch.trees.item import ItemModel
from ift_torch.trees.split import Split

# A statistic of one degree of freedom reaches this by chance in 5% of planned comparisons.
SIGNIFICANT_ALONE = 3.84


class Site(NamedTuple):
    """Where a candidate would split, whichever cut it chooses.

    When an item is refitted its candidates are made anew, but their sites stay the same. So a site
    is what a failed test closes. Ties between statistics go to the site that sorts first.
    """

    item: int
    covariate: int
    component: str
    path: str


@dataclass(eq=False)
class Candidate:
    """The best cut of one covariate in one leaf.

    Attributes:
        model: The item's model before the split.
        component: What the split would let differ: "intercept", "slope" or "both".
        path: The leaf.
        covariate: The covariate's position.
        statistic: The likelihood-ratio statistic of the best cut.
        level: What the p-value of its test must reach.
        goes_first: Whether it is tested before its item's other candidates, however strong those
            are. Its failure does not end the growing, since the others are still to come.
        binned: The covariate, in bins.
        leaf_scan: The scans of all covariates, each of which covers a whole batch of leaves.
    """

    model: ItemModel
    component: str
    path: str
    covariate: int
    statistic: float
    level: float
    goes_first: bool
    binned: Binned = field(repr=False)
    leaf_scan: LeafScan = field(repr=False)

    @property
    def scan(self) -> CovariateScan:
        return self.leaf_scan.covariates[self.covariate]

    @property
    def row(self) -> int:
        """This leaf's row in the scan."""
        return self.leaf_scan.row

    @property
    def item(self) -> int:
        return self.model.partition.item

    @property
    def site(self) -> Site:
        return Site(self.item, self.covariate, self.component, self.path)

    @property
    def sizes(self) -> np.ndarray:
        """The leaf's persons per bin."""
        return self._own_bins(self.scan.sizes[self.row])

    @property
    def n_cuts(self) -> int:
        """The number of admissible cuts that this one was chosen from."""
        return self.scan.n_cuts[self.row]

    @property
    def is_plainly_significant(self) -> bool:
        """A guess at the test's verdict, by Bonferroni. It only guides the order of the work."""
        return chi_squared_p_value(self.statistic) * self.n_cuts <= self.level

    def as_if_unsearched(self, z: float, min_leaf: int) -> float:
        """The z of a single, planned comparison that is as surprising as this best of many cuts."""
        if self.n_cuts == 1:
            return z
        binning = self.scan.cuts.binning
        return single_z(
            z,
            self.sizes,
            ordered=binning.ordered,
            has_missing=binning.has_missing,
            min_leaf=min_leaf,
        )

    @cached_property
    def split(self) -> Split:
        left_bins = self._own_bins(self.scan.left_bins[self.row])
        # The scan pads every leaf to the most subgroups and score levels in its batch.
        n_levels = len(self.model.partition.scores)
        n_members = len(self.model.partition.members(self.component, self.path))
        curves, shift = self.scanned_curves()
        return Split(
            parent=self.model,
            component=self.component,
            path=self.path,
            rule=Rule.from_bins(self.covariate, self.binned, left_bins, self.sizes),
            left_bins=left_bins,
            left=self.scan.left[self.row, :, :n_members, :, :n_levels],
            curves=curves,
            shift=shift,
        )

    def _own_bins(self, per_bin: np.ndarray) -> np.ndarray:
        """Without the empty levels that a scan beside other samples may have added."""
        n_levels = self.binned.n_levels
        n_padded_levels = self.scan.cuts.binning.n_levels
        if n_levels == n_padded_levels:
            return per_bin
        return np.concatenate([per_bin[:n_levels], per_bin[n_padded_levels:]])

    def scanned_curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The item's curves as the scan fitted them with this cut, and the left side's shift."""
        estimate = self.model.estimate
        shift = self.scan.shift[self.row]
        if estimate.possible is not None:
            # The model is separated. The scan leaves the separated cells out, so it may fit those
            # very badly, and the curves from before the split are the safer start.
            return estimate.curves, np.zeros_like(shift)
        coefficients = self.scan.coefficients[self.row, : len(estimate.coefficients)]
        return estimate.table.layout @ coefficients, shift


def chi_squared_p_value(statistic: float) -> float:
    """The upper tail of the chi-squared distribution with one degree of freedom."""
    return math.erfc(math.sqrt(statistic / 2))
