"""Two tests side by side, such as a pretest and a posttest, told by their items' names.

A group that gains between them is better on every item of the second, at the same total. Both can
measure the very same trait, so the responses alone need show no second one.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ift_torch.options import Name

FEWEST_ITEMS_WITH_A_STEM = 3
MOST_STEMS = 6
# The stems must explain this share of the variance of the items' effects, and not by chance.
LEAST_SHARE_EXPLAINED = 0.6
LEVEL = 0.001

_PIECE = re.compile(r"[^\W\d_]+|\d+")

# Each way takes a name's runs of letters and of digits, and gives those that make its stem.
_WAYS_TO_A_STEM: tuple[Callable[[list[str]], list[str]], ...] = (
    lambda pieces: pieces[:1],  # pre_1, post_1
    lambda pieces: [piece for piece in pieces if not piece.isdigit()],  # q1_pre, q1_post
    lambda pieces: pieces[:2],  # t1_q1, t2_q1
    lambda pieces: pieces[-1:],  # sad_pre, sad_post
    lambda pieces: pieces[-2:],  # q1_t1, q1_t2
    lambda pieces: ["repeated" if len(pieces) > 2 else "first"],  # q1, q1.1
)


def stems_that_explain(
    names: Sequence[Name], measured: np.ndarray, effects: np.ndarray
) -> dict[str, list[Name]]:
    """The items with each stem, if their effects differ mainly by stem. Otherwise nothing.

    Args:
        names: Those of all items.
        measured: The positions of the items that have an effect.
        effects: Their signed effects for one covariate.
    """
    pieces = [_PIECE.findall(str(name)) for name in names]
    for way in _WAYS_TO_A_STEM:
        stems, stem_of_item = np.unique(
            ["".join(way(each)) for each in pieces], return_inverse=True
        )
        sizes = np.bincount(stem_of_item[measured], minlength=len(stems))
        are_tests = 2 <= len(stems) <= MOST_STEMS and sizes.min() >= FEWEST_ITEMS_WITH_A_STEM
        if are_tests and _explain(stem_of_item[measured], effects):
            items_by_stem: dict[str, list[Name]] = {}
            for name, stem in zip(names, stems[stem_of_item].tolist(), strict=True):
                items_by_stem.setdefault(stem, []).append(name)
            return items_by_stem
    return {}


def _explain(stems: np.ndarray, effects: np.ndarray) -> bool:
    """This is a one-way analysis of variance."""
    means = np.bincount(stems, effects) / np.bincount(stems)
    within = np.square(effects - means[stems]).sum()
    between = np.square(means[stems] - effects.mean()).sum()
    if between <= LEAST_SHARE_EXPLAINED * (between + within):
        return False
    from scipy.special import fdtrc

    df_between = len(means) - 1
    df_within = len(effects) - len(means)
    ratio = (between / df_between) / (within / df_within + 1e-100)
    return bool(fdtrc(df_between, df_within, ratio) < LEVEL)
