"""The levels by which a covariate is reported: its categories, its few values, or its quartiles."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ift_torch.data.covariates import Binned, Measured, bin_covariate
from ift_torch.errors import position_of

MOST_VALUES = 6  # a number with more distinct values is reported by quartile


class Level(NamedTuple):
    """A level's name.

    Attributes:
        between: For a quartile, the value that it is over and the one that it goes up to, as they
            are shown. An open end is empty.
    """

    label: str
    between: tuple[str, str] | None = None


MISSING = Level("missing")


class Levels(NamedTuple):
    """A covariate's levels, of which the last is `MISSING`, and each person's among them."""

    levels: list[Level]
    of_person: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.of_person, minlength=len(self.levels))


def levels_of(measured: Measured, binned: Binned | None = None) -> Levels:
    """`binned` saves time, if the covariate has been cut at the default thresholds already."""
    covariate = measured.covariate
    values = measured.values
    if covariate.has_levels:
        of_person = np.nan_to_num(values, nan=len(covariate.labels)).astype(np.intp)
        return Levels([*map(Level, covariate.labels), MISSING], of_person)
    if np.isnan(values).all():
        return Levels([MISSING], np.zeros(len(values), dtype=np.intp))
    binned = binned or bin_covariate(measured, "auto")
    bins = binned.bins.astype(np.intp)
    if covariate.scale == "number" and binned.n_levels <= MOST_VALUES:
        bin_tops = np.r_[binned.thresholds, np.fmax.reduce(values), np.nan]
        has_one_value_per_bin = not (bin_tops.take(bins) > values).any()
        if has_one_value_per_bin:
            labels = [f"{value:.12g}" for value in bin_tops[:-1]]
            return Levels([*map(Level, labels), MISSING], bins)
    return _quartiles(binned, bins)


def _quartiles(binned: Binned, bins: np.ndarray) -> Levels:
    """Up to four runs of bins with about as many persons, and each person's run."""
    n_bins = binned.n_levels
    persons_up_to = np.bincount(bins, minlength=n_bins)[:n_bins].cumsum()
    quartile_ranks = np.arange(1, 4) * (persons_up_to[-1] - 1) // 4
    quartile_bins = np.searchsorted(persons_up_to, quartile_ranks, side="right")
    cuts = np.unique(quartile_bins[quartile_bins < n_bins - 1]).tolist()
    if not cuts and n_bins > 1:
        # The top bin holds all three quartiles, so it is set against the rest.
        cuts = [n_bins - 2]

    texts = [binned.threshold_texts[cut] for cut in cuts]
    if texts:
        between = [f"> {low} and <= {high}" for low, high in pairwise(texts)]
        labels = [f"<= {texts[0]}", *between, f"> {texts[-1]}"]
        ends = pairwise(["", *(binned.short_texts[cut] for cut in cuts), ""])
        levels = list(map(Level, labels, ends))
    else:
        levels = [Level("known", ("", ""))]
    levels.append(MISSING)
    level_of_bin = np.append(np.searchsorted(cuts, np.arange(n_bins)), len(levels) - 1)
    return Levels(levels, level_of_bin.take(bins))


def find_level(wanted: str, levels: Levels, measured: Measured) -> int | None:
    """The position of the level with this label, or of the quartile that holds this number."""
    position = position_of(wanted, [level.label for level in levels.levels])
    by_quartile = measured.covariate.scale == "number" and levels.levels[0].between is not None
    if position is not None or not by_quartile:
        return position
    try:
        # A quartile holds its upper end, so the next value at or above the number is in it too.
        is_not_below = measured.values >= float(wanted)
    except ValueError:
        return None
    return int(levels.of_person[is_not_below].min(initial=len(levels.levels) - 2))
