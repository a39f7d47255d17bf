"""The plain twin of crossed draws: one draw at a time from the same shuffles, with every cut fitted in full."""

from functools import partial

import numpy as np
import torch

from ift_torch.engine.cuts import Cuts
from ift_torch.engine.permutation.shuffles import Shuffles, in_order_of_use
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.refits import Refitter


def profiles_at(shuffles, place):
    """The profile that gets each of the sorted bins, in the draw at that place."""
    profiles = shuffles.profiles
    for digit in in_order_of_use(len(shuffles.by_digit)):
        if (place ^ shuffles.observed) >> digit & 1:
            profiles = profiles[shuffles.by_digit[digit]]
    return profiles


def count_reaching(drawing, test, n_made):
    """How many of the first `n_made` draws reach the test's statistic."""
    units, stack, cuts = (
        test.units(),
        LeafStack(drawing.space, [test.leaf]),
        Cuts(drawing.space, test.binning),
    )
    shuffles, bracket = (
        Shuffles.of(units, drawing.seed, drawing.n_draws),
        Bracket.of(stack, LeafCells.of(stack)),
    )
    counts_of = np.vstack([np.zeros(stack.n_cells), np.eye(stack.n_cells), units.cluster_counts])
    clusters = torch.tensor(units.clusters_per_bin(test.binning.n_bins))[None, :, None].double()
    n_reaching = 0
    for place in [each for each in range(drawing.n_draws + 1) if each != shuffles.observed][
        :n_made
    ]:
        table = np.zeros((test.binning.n_bins, stack.n_cells))
        np.add.at(table, shuffles.bins, counts_of[profiles_at(shuffles, place)])
        table = torch.tensor(table[None])
        sizes = table.sum(2, keepdim=True)
        order = cuts.order(sizes, partial(bracket.level_effects, table))
        admissible = cuts.admissible(
            sizes, order, drawing.min_leaf, clusters if test.needs_clusters else None
        )
        left = cuts.left_of(table, order)[0, admissible[0, :, 0]]
        n_reaching += (
            Refitter(stack).fit(np.zeros(len(left), dtype=int), left)[:, 0] >= test.cutoff
        ).any()
    return n_reaching
