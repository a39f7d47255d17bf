"""Counting many persons fast, where all items share their score and have no split yet.

Each person then has one key for all items. Whether they reached a category is one bit, so several items fit into one
64-bit word, each in a lane wide enough for any count. One addition counts them all.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace


class Lanes:
    """The responses of items with one number of categories, packed into words on the device."""

    def __init__(
        self, space: Workspace, ranks: np.ndarray, items: Sequence[int], n_categories: int
    ) -> None:
        """For the `items`, all of `n_categories`, among the responses `ranks` [all items, persons]."""
        self.space, self.n_categories, n_persons = space, n_categories, ranks.shape[1]
        self.bits = n_persons.bit_length()
        self.per_word = 63 // self.bits
        # A lane counts those who reach a category. Lane 0 counts everyone, and serves each item without gaps.
        events, self.lanes_of = [(items[0], -1)], {}
        for item in items:
            own = [
                (item, category)
                for category in range(0 if ranks[item].min() < 0 else 1, n_categories)
            ]
            self.lanes_of[item] = [0] * (n_categories - len(own)) + list(
                range(len(events), len(events) + len(own))
            )
            events += own
        words = np.zeros((-(-len(events) // self.per_word), n_persons), dtype=np.int64)
        for lane, (item, category) in enumerate(events):
            word, place = divmod(lane, self.per_word)
            words[word] += (ranks[item] >= category) * np.int64(1 << place * self.bits)
        self.words = space.upload(words)

    def count(self, items: Sequence[int], keys: Tensor, n_keys: int) -> Tensor:
        """[items, K, keys]."""
        words, places = np.divmod(
            np.array([self.lanes_of[item] for item in items]).ravel(), self.per_word
        )
        needed, words = np.unique(words, return_inverse=True)
        sums = self.words.new_zeros(len(needed), n_keys)
        # In stretches of adjacent words, which need no copy.
        for stretch in np.split(np.arange(len(needed)), np.flatnonzero(np.diff(needed) > 1) + 1):
            own = self.words.narrow(0, needed[stretch[0]], len(stretch))
            sums.narrow(0, stretch[0], len(stretch)).scatter_add_(1, keys.expand_as(own), own)
        shifted = sums.index_select(0, self.space.upload(words)) >> self.space.upload(
            places[:, None] * self.bits
        )
        reaching = (
            (shifted & (1 << self.bits) - 1).double().view(len(items), self.n_categories, n_keys)
        )
        return torch.cat([reaching[:, :-1] - reaching[:, 1:], reaching[:, -1:]], 1)
