"""The plain twin of crossed draws: one at a time from the same shuffles, with every cut fitted."""

from functools import partial

import numpy as np
import torch

from ift_torch.engine.cuts import Cuts
from ift_torch.engine.permutation.shuffles import Shuffles, derived_seed, in_order_of_use
from ift_torch.engine.splits.bracket import Bracket, LeafCells
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.splits.refits import Refitter


def plain_shuffles(units, seed, n_draws, observed=None):
    """Those of one test, without the first axis, and by indirect sorts in place of packed keys."""
    strata = np.zeros_like(units.bins) if units.strata is None else units.strata
    order = np.lexsort([units.profiles, strata, units.bins])
    bins, strata, profiles = units.bins[order], strata[order], units.profiles[order]
    seed = derived_seed(seed, bins, strata, profiles)
    raw = np.random.PCG64(seed).random_raw((n_draws.bit_length(), len(bins)))
    n_bits = 63 - max(1, int(strata.max()).bit_length())
    random_bits = (raw % 2**n_bits) >> len(bins).bit_length()
    by_digit = np.empty(raw.shape, dtype=int)
    for shuffle, bits in zip(by_digit, random_bits, strict=True):
        shuffle[np.argsort(strata, kind="stable")] = np.lexsort([bits, strata])
    observed = seed % (n_draws + 1) if observed is None else observed
    return Shuffles(bins, profiles, by_digit, observed)


def profiles_at(shuffles, draw_number):
    """The profile that gets each of the sorted bins, in the draw at that draw number."""
    profiles = shuffles.profiles
    for digit in in_order_of_use(len(shuffles.by_digit)):
        if (draw_number ^ shuffles.observed) >> digit & 1:
            profiles = profiles[shuffles.by_digit[digit]]
    return profiles


def table_at(units, shuffles, n_bins, draw_number):
    """[bins, C]: the persons in the draw at that draw number."""
    n_cells = units.cluster_counts.shape[1]
    counts_of = np.vstack([np.zeros(n_cells), np.eye(n_cells), units.cluster_counts])
    table = np.zeros((n_bins, len(counts_of)))
    np.add.at(table, (shuffles.bins, profiles_at(shuffles, draw_number)), 1)
    return table @ counts_of


def plain_statistics(drawing, test, n_made):
    """The largest statistic in each of the first `n_made` draws."""
    units = test.units()
    n_bins = test.binning.n_bins
    stack = LeafStack(drawing.space, [test.leaf])
    cuts = Cuts(drawing.space, test.binning)
    shuffles = plain_shuffles(units, test.seed, drawing.n_draws, drawing.observed)
    bracket = Bracket.of(stack, LeafCells.of(stack))
    refitter = Refitter(stack)
    clusters = None
    if test.needs_clusters:
        clusters = torch.tensor(units.clusters_per_bin(n_bins))[None, :, None].double()

    draw_numbers = [
        draw_number
        for draw_number in range(drawing.n_draws + 1)
        if draw_number != shuffles.observed
    ]
    largest = []
    for draw_number in draw_numbers[:n_made]:
        table = torch.tensor(table_at(units, shuffles, n_bins, draw_number)[None])
        sizes = table.sum(2, keepdim=True)
        order = cuts.order(sizes, partial(bracket.level_effects, table))
        admissible = cuts.admissible(sizes, order, drawing.min_leaf, clusters)
        left = cuts.left_of(table, order)[0, admissible[0, :, 0]]
        largest.append(refitter.fit(np.zeros(len(left), dtype=int), left)[:, 0].max(initial=0))
    return np.array(largest)


def count_reaching(drawing, test, n_made):
    """How many of the first `n_made` draws reach the test's statistic."""
    return (plain_statistics(drawing, test, n_made) >= test.cutoff).sum()
