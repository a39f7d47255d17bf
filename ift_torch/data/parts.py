"""A sample cut into its subscales, each with the persons who took it."""

from dataclasses import dataclass, replace

import numpy as np

from ift_torch.data.responses import GAP
from ift_torch.data.sample import Sample


@dataclass(frozen=True)
class Part:
    """One subscale, or the whole test if there are none.

    Attributes:
        name: The subscale's, or None.
        items: The positions of its items in the whole sample.
        persons: Those of the persons who answered any of them.
        sample: The sample that a separate run of these items would have, less its replicates.
        whole_shape: The numbers of items and of persons in the whole sample.
    """

    name: str | None
    items: np.ndarray
    persons: np.ndarray | slice
    sample: Sample
    whole_shape: tuple[int, ...]

    @property
    def is_empty(self) -> bool:
        return self.sample.responses.size == 0


def parts_of(sample: Sample) -> list[Part]:
    if not sample.subscales:
        all_items = np.arange(len(sample.items))
        return [Part(None, all_items, slice(None), sample, sample.responses.shape)]
    return [_part(sample, index) for index in range(len(sample.subscales))]


def _part(whole: Sample, index: int) -> Part:
    name, items = whole.subscales[index]
    anchors = None
    if whole.anchors is not None:
        anchors = tuple(np.flatnonzero(np.isin(items, whole.anchors)).tolist())
    sample = replace(
        whole,
        items=tuple(whole.items[item] for item in items),
        responses=whole.responses[list(items)],
        lowest=tuple(whole.lowest[item] for item in items),
        labels=tuple(whole.labels[item] for item in items),
        matching=None if whole.matching is None else whole.matching[index],
        replicates=None,
        subscales=(),
        anchors=anchors,
    )
    took_it = sample.responses.max(axis=0) != GAP
    persons: np.ndarray | slice = slice(None)
    if not took_it.all():
        persons = np.flatnonzero(took_it)
        sample = sample.of(persons)
    # Filling the cached property spares another pass over the responses.
    vars(sample)["categories"] = tuple(whole.categories[item] for item in items)
    return Part(name, np.array(items), persons, sample, whole.responses.shape)
