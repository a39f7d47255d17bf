"""Counting many persons fast, where all items share their score and have no split yet.

A person's *key* is their position in the table that is being counted: their score level, and their
bin of a covariate. Here it is the same for all items, so the items can be counted together.

A 64-bit integer, or *word*, is divided into *lanes*: runs of bits that are wide enough to hold the
number of persons. Each lane stands for one item and category, and a person has a 1 in it if they
reached that category. Adding up the words of the persons with one key then counts in all lanes at
once, since no lane can overflow into the next.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.workspace import Workspace

BITS_PER_WORD = 63  # the last one holds the sign
EVERYONE = 0  # the lane in which every person has a 1


class Lanes:
    """The responses of items with one number of categories, packed into words on the device.

    Attributes:
        lanes_of: For each item and each of its categories, the lane of those who reached it.
        words: [words, persons].
    """

    def __init__(
        self, space: Workspace, ranks: np.ndarray, items: Sequence[int], n_categories: int
    ) -> None:
        """For the `items`, all of `n_categories`, among the `ranks` [all items, persons]."""
        n_persons = ranks.shape[1]
        self.space = space
        self.n_categories = n_categories
        self.bits_per_lane = n_persons.bit_length()
        self.lanes_per_word = BITS_PER_WORD // self.bits_per_lane

        # The item and category of each lane. A gap has the rank -1, so everyone reaches that.
        events = [(items[0], -1)]
        self.lanes_of: dict[int, list[int]] = {}
        for item in items:
            # In an item without gaps everyone reaches category 0, which then needs no new lane.
            lanes = [] if ranks[item].min() < 0 else [EVERYONE]
            for category in range(len(lanes), n_categories):
                lanes.append(len(events))
                events.append((item, category))
            self.lanes_of[item] = lanes

        n_words = math.ceil(len(events) / self.lanes_per_word)
        words = np.zeros((n_words, n_persons), dtype=np.int64)
        for lane, (item, category) in enumerate(events):
            word, position = divmod(lane, self.lanes_per_word)
            one_in_lane = np.int64(1 << (position * self.bits_per_lane))
            words[word] += (ranks[item] >= category) * one_in_lane
        self.words = space.upload(words)

    def count(self, items: Sequence[int], keys: Tensor, n_keys: int) -> Tensor:
        """[items, K, keys]: the persons in each category, by their `keys` [persons]."""
        lanes = np.array([self.lanes_of[item] for item in items]).ravel()
        word_of_lane, position = np.divmod(lanes, self.lanes_per_word)
        needed, row_of_lane = np.unique(word_of_lane, return_inverse=True)
        sums = self._summed_words(needed, keys, n_keys)

        # Each lane is read by shifting it to the low end of its word, and masking off the rest.
        lane_words = sums.index_select(0, self.space.upload(row_of_lane))
        shifted = lane_words >> self.space.upload(position[:, None] * self.bits_per_lane)
        lane_mask = (1 << self.bits_per_lane) - 1
        reaching = (shifted & lane_mask).double().view(len(items), self.n_categories, n_keys)
        # Those in a category are those who reached it, less those who reached the next.
        return torch.cat([reaching[:, :-1] - reaching[:, 1:], reaching[:, -1:]], 1)

    def _summed_words(self, needed: np.ndarray, keys: Tensor, n_keys: int) -> Tensor:
        """[needed words, keys]: each word's sum over the persons with each key."""
        sums = self.words.new_zeros(len(needed), n_keys)
        # Picking out the needed words would copy them. A run of adjacent ones is only a view.
        run_starts = np.flatnonzero(np.diff(needed) > 1) + 1
        for run in np.split(np.arange(len(needed)), run_starts):
            words = self.words.narrow(0, needed[run[0]], len(run))
            sums.narrow(0, run[0], len(run)).scatter_add_(1, keys.expand_as(words), words)
        return sums
