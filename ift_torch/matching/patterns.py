"""Which items each person saw.

A *pattern* is a set of items that somebody saw. Booklets give a few patterns, and an adaptive test
about one for each person. Each is kept as a list of its items, so that the work on it follows the
responses that were given, however large the item bank is.
"""

from typing import NamedTuple

import numpy as np

from ift_torch.numerics import blocks


class Entries(NamedTuple):
    """The items of some patterns as one flat list: `items[n]` is in pattern number `rows[n]`."""

    rows: np.ndarray
    items: np.ndarray

    def where(self, is_kept: np.ndarray) -> "Entries":
        return Entries(self.rows[is_kept], self.items[is_kept])


class Patterns:
    """The distinct sets of items seen in some responses [items, persons], where -1 is a gap.

    Attributes:
        of_person: Each person's pattern.
        sizes: The number of items in each pattern.
    """

    def __init__(self, responses: np.ndarray) -> None:
        self.n_items = len(responses)
        bits = _bits_by_person(responses)
        # Seen as one string of bytes each, the persons' rows can be sorted like words.
        as_words = bits.view(f"V{bits.shape[1]}").ravel()
        _, first, self.of_person = np.unique(as_words, return_index=True, return_inverse=True)
        self._bits = bits[first]

        sizes = []
        items = []
        for block in blocks(len(first)):
            masks = self.masks(block)
            rows, in_block = np.divmod(np.flatnonzero(masks), self.n_items)
            sizes.append(np.bincount(rows, minlength=len(masks)))
            items.append(in_block.astype(np.min_scalar_type(self.n_items)))
        self.sizes = np.concatenate(sizes)
        self._items = np.concatenate(items)
        self._starts = np.append(0, self.sizes.cumsum())

    def __len__(self) -> int:
        return len(self.sizes)

    def masks(self, patterns: np.ndarray | slice) -> np.ndarray:
        """[patterns, items]: whether the pattern holds the item."""
        return np.unpackbits(self._bits[patterns], axis=1, count=self.n_items).view(bool)

    def entries(self, patterns: np.ndarray) -> Entries:
        """The items of the given patterns, which may repeat. Rows count from the first of them."""
        sizes = self.sizes[patterns]
        rows = np.repeat(np.arange(len(patterns)), sizes)
        # A pattern's run of items lies this much further on in the store than in the new list.
        offsets = self._starts[patterns] - (sizes.cumsum() - sizes)
        items = self._items.take(np.arange(len(rows)) + offsets.take(rows))
        return Entries(rows, items.astype(np.intp))

    def sums(self, by_item: np.ndarray) -> np.ndarray:
        """[patterns, columns]: the sum of the rows of `by_item` over each pattern's items."""
        return np.vstack([self.masks(block) @ by_item for block in blocks(len(self))])


def _bits_by_person(responses: np.ndarray) -> np.ndarray:
    """[persons, bytes], with one bit for each item that says whether it was seen."""
    n_bytes = -(-len(responses) // 8)
    bits = np.zeros((n_bytes, responses.shape[1]), dtype=np.uint8)
    # NumPy's `packbits` does the same, but is slow across the rows of an array.
    for item, row in enumerate(responses):
        bits[item // 8] |= (row >= 0).view(np.uint8) * np.uint8(128 >> item % 8)
    return np.ascontiguousarray(bits.T)
