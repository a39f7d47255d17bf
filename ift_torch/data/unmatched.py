"""Persons who have no matching score for one subscale, or for the whole test under given anchors.

Their responses to those items are made gaps. They still count in the other subscales, just as they
would in separate runs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ift_torch.data.responses import GAP
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.errors import InputError, counted


class _Unmatched(NamedTuple):
    persons: np.ndarray  # a mask
    reason: str
    is_asked_for: bool = False


def without_unmatched(
    sample: Sample, missing: str, notes: list[str], warnings: list[str]
) -> Sample:
    """The sample without such responses. What was left out is added to the notes or warnings."""
    responses = sample.responses.copy()
    for index, (name, items) in enumerate(sample.item_sets):
        is_seen = responses[list(items)] != GAP
        is_kept = is_seen.any(axis=0)
        was_taken = is_kept.any()
        for unmatched in _reasons(sample, index, is_seen, missing):
            left_out = np.flatnonzero(is_kept & unmatched.persons)
            if len(left_out) == 0:
                continue
            is_kept[left_out] = False
            responses[np.array(items)[:, None], left_out] = GAP
            text = f"Left out: {counted(len(left_out), 'person')} {unmatched.reason}."
            (notes if unmatched.is_asked_for else warnings).append(of_subscale(name, text))
            if not is_kept.any():
                with errors_of(name):
                    raise InputError(
                        f"Only persons {unmatched.reason} are left. Check the columns."
                    )
        if (
            was_taken
            and sample.matching is not None
            and np.ptp(sample.matching[index][is_kept]) == 0
        ):
            with errors_of(name):
                raise InputError("The matching score is constant. Give a measure of ability.")
    return replace(sample, responses=responses)


def _reasons(sample: Sample, index: int, is_seen: np.ndarray, missing: str) -> Iterator[_Unmatched]:
    """`is_seen` is [items, persons], for the items of subscale number `index`."""
    if missing == "drop" and sample.subscales:
        yield _Unmatched(is_seen.sum(axis=0) < len(is_seen), "with a gap", is_asked_for=True)
    if sample.matching is not None:
        yield _Unmatched(np.isnan(sample.matching[index]), "with no matching score")
    if sample.anchors is not None:
        is_anchor = np.isin(sample.item_sets[index].items, sample.anchors)
        yield _Unmatched(is_seen[is_anchor].sum(axis=0) == 0, "who saw no anchor")
