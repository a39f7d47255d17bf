"""The scores at which the leaves of an item's tree are compared.

A leaf's curve says little where none of its persons are. So a score is taken from the range that
all leaves have, and a leaf that lies apart from the others is shown at a score of its own.
"""

import math
from collections.abc import Sequence

import numpy as np

from ift_torch.model.record import Record, Subgroup
from ift_torch.model.tree import is_crossing
from ift_torch.report.text import scores

# This share of a leaf's persons, at each end of its scores, does not count towards its range.
TAIL = 0.1
# A leaf is shown at the item's score if its range comes this near, as a share of the whole range.
# A record has only the mean score of each band, so a small leaf's range may be a single point.
REACH = 0.05


def of_item(record: Record, item: int) -> list[float]:
    """One typical score. Curves that cross may meet there, so they get a low and a high one."""
    wanted = _wanted(record, item)
    ranges = [_range([group]) for group in record.items[item].subgroups if group.bands]
    if ranges:
        low = max(low for low, _ in ranges)
        high = min(high for _, high in ranges)
        # Where the leaves share no score, the middle of the gap is the nearest to them all.
        wanted = np.clip(wanted, low, high).tolist() if low <= high else [(low + high) / 2]
    return _rounded(record, item, wanted)


def of_leaf(record: Record, item: int, groups: Sequence[Subgroup]) -> list[float]:
    """The item's scores, or the nearest that the leaf has. A leaf too small for bands has none."""
    shown = of_item(record, item)
    if not any(group.bands for group in groups):
        has_bands = any(group.bands for group in record.items[item].subgroups)
        return [] if has_bands else shown
    scoring = record.scoring_of(item)
    reach = REACH * (scoring.high - scoring.low)
    low, high = _range(groups)
    if low - reach <= min(shown) and max(shown) <= high + reach:
        return shown
    return _rounded(record, item, np.clip(shown, low, high).tolist())


def _wanted(record: Record, item: int) -> list[float]:
    """The mean score among those whose responses to the item vary, or one SD to each side of it.

    At the plain mean, every leaf of a very hard item would show 0%.
    """
    fit = record.items[item]
    scoring = record.scoring_of(item)
    bands = [band for group in fit.subgroups for band in group.bands]
    band_scores, persons, means = np.array(bands or [(scoring.middle, 1, 0)]).T
    weights = persons * (means * (fit.points[-1] - means) + 1e-6)
    mean = float(np.average(band_scores, weights=weights))
    if not any(is_crossing(record.options.kind, split.component) for split in record.splits[item]):
        return [mean]
    sd = math.sqrt(np.average((band_scores - mean) ** 2, weights=weights))
    return [mean - sd, mean + sd]


def _range(groups: Sequence[Subgroup]) -> tuple[float, float]:
    """The scores between which most of these persons lie."""
    bands = sorted(band for group in groups for band in group.bands)
    band_scores, persons, _ = np.array(bands).T
    shares_below = (persons.cumsum() - persons / 2) / persons.sum()
    low, high = np.interp([TAIL, 1 - TAIL], shares_below, band_scores)
    return float(low), float(high)


def _rounded(record: Record, item: int, wanted: Sequence[float]) -> list[float]:
    return list(dict.fromkeys(scores.rounded(record, item, score) for score in wanted))
