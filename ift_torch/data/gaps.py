"""From all persons to those who can be analysed, with a word on what is left out or looks amiss."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.value_counts import MOST_CATEGORIES
from ift_torch.data.covariates import Measured
from ift_torch.data.responses import GAP
from ift_torch.data.sample import Sample
from ift_torch.data.unmatched import without_unmatched
from ift_torch.errors import InputError, counted, listing

__all__ = ["MOST_CATEGORIES", "settle_gaps"]

# Persons without any point are taken for absentees only if they pass all three of these.
FEWEST_ABSENTEES = 10
ABSENTEE_SHARE = 0.01
ABSENTEES_PER_LOW_SCORER = 2
# With this share of items in several categories, the test is taken for a questionnaire.
SHARE_OF_RATINGS = 0.8
# An item with too many categories is advised to be cut into about this many.
N_BANDS = 10


@dataclass
class _Remarks:
    """What the result will say, collected on the way."""

    notes: list[str]
    warnings: list[str]


def settle_gaps(sample: Sample, missing: str) -> Sample:
    """Apply the policy for missing responses, drop what cannot be used, and say what was done."""
    remarks = _Remarks(list(sample.notes), list(sample.warnings))
    # With subscales, a gap drops a person from that subscale alone, which is done further down.
    drops_by_subscale = missing == "drop" and bool(sample.subscales)
    keep = np.ones(sample.responses.shape[1], dtype=bool)
    if not drops_by_subscale:
        keep = _kept_by_policy(sample, missing, remarks)
    if missing == "wrong" and sample.responses.min() == GAP:
        sample = replace(sample, responses=np.maximum(sample.responses, 0))
    if sample.weights is not None:
        keep = _kept_with_weight(sample.weights, keep, remarks)
    if sample.subscales or sample.anchors is not None:
        sample = without_unmatched(sample, missing, remarks.notes, remarks.warnings)
        keep &= sample.responses.max(axis=0) != GAP
    elif sample.matching is not None:
        keep = _kept_with_score(sample.matching, keep, remarks)
    if not keep.all():
        sample = _reweighted(sample.of(keep))
    sample = replace(sample, covariates=_varying(sample.covariates, remarks))

    _check_categories(sample)
    untestable = [sample.items[item] for item in np.flatnonzero(~sample.testable)]
    if untestable:
        remarks.warnings.append(
            "Not testable, as everyone gives the same response or no one saw: "
            f"{listing(untestable)}."
        )
    remarks.notes += _range_notes(sample)
    remarks.warnings += _absentee_warnings(sample)
    settled = replace(sample, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))
    # Filling the cached property spares another pass over the responses.
    vars(settled)["categories"] = sample.categories
    return settled


def _kept_by_policy(sample: Sample, missing: str, remarks: _Remarks) -> np.ndarray:
    """Whether the policy for missing responses keeps each person."""
    responses = sample.responses
    n_items, n_persons = responses.shape
    everyone = np.ones(n_persons, dtype=bool)
    if responses.min() != GAP:
        return everyone
    gaps_per_person = (responses == GAP).sum(axis=0)
    n_gaps = gaps_per_person.sum()
    amount = f"Missing responses: {n_gaps:,} of {responses.size:,} ({n_gaps / responses.size:.1%})."

    if missing == "wrong":
        or_lowest = ", or as the lowest rating" if any(sample.lowest) else ""
        remarks.notes.append(f"{amount} They are scored as wrong{or_lowest}.")
        return everyone

    if missing == "drop":
        keep = gaps_per_person == 0
        remarks.notes.append(f"{amount} Dropped: {_persons(~keep)} with any gap.")
        advice = Message("Use ", Remedy("missing", "skip"), " or ", Remedy("missing", "wrong"), ".")
    else:
        keep = gaps_per_person < n_items
        remarks.notes.append(f"{amount} They are skipped: each item is fitted on those who saw it.")
        if not keep.all():
            remarks.notes.append(f"Left out: {_persons(~keep)} with no response at all.")
        advice = Message("Check the item columns.")
    if not keep.any():
        raise InputError("No persons are left, since everyone has missing responses. " + advice)
    return keep


def _kept_with_weight(weights: np.ndarray, keep: np.ndarray, remarks: _Remarks) -> np.ndarray:
    weightless = keep & (weights == 0)
    if weightless.any():
        remarks.notes.append(f"Left out: {_persons(weightless)} with a weight of 0.")
    keep = keep & ~weightless
    if not keep.any():
        raise InputError(
            "No persons are left, since all who responded have a weight of 0. Check the weights."
        )
    return keep


def _kept_with_score(matching: np.ndarray, keep: np.ndarray, remarks: _Remarks) -> np.ndarray:
    unscored = keep & np.isnan(matching)
    if unscored.any():
        remarks.warnings.append(f"Left out: {_persons(unscored)} with no matching score.")
    keep = keep & ~unscored
    if not keep.any() or np.ptp(matching[keep]) == 0:
        raise InputError(
            "The matching score is constant or missing for all. Give a measure of ability."
        )
    return keep


def _persons(mask: np.ndarray) -> str:
    return counted(int(mask.sum()), "person")


def _reweighted(sample: Sample) -> Sample:
    """With weights whose mean is 1 again."""
    if sample.weights is None:
        return sample
    mean = sample.weights.mean()
    if sample.replicates is not None:
        # The replicates are large, and `Sample.of` has just copied them, so they change in place.
        replicates = sample.replicates.weights
        np.divide(replicates, mean, out=replicates, casting="same_kind")
    return replace(sample, weights=sample.weights / mean)


def _varying(covariates: tuple[Measured, ...], remarks: _Remarks) -> tuple[Measured, ...]:
    """The covariates that can split the persons, if only into known and missing."""
    varying = []
    for measured in covariates:
        name = measured.covariate.name
        is_missing = np.isnan(measured.values)
        if is_missing.all():
            remarks.warnings.append(f"Covariate {name!r} is missing for everyone, and is left out.")
        elif is_missing.any():
            varying.append(measured)
            remarks.notes.append(
                f"Covariate {name!r} is missing for {_persons(is_missing)}; nobody is dropped "
                "for it."
            )
        elif np.ptp(measured.values) == 0:
            remarks.warnings.append(f"Covariate {name!r} is constant, and is left out.")
        else:
            varying.append(measured)
    return tuple(varying)


def _values_by_item(sample: Sample) -> dict[str | int, tuple[int, ...]]:
    """The values that each item takes, as the user coded them."""
    return {
        name: tuple(lowest + points for points in categories)
        for name, categories, lowest in zip(
            sample.items, sample.categories, sample.lowest, strict=True
        )
    }


def _check_categories(sample: Sample) -> None:
    values_by_item = _values_by_item(sample)
    too_many = [name for name, values in values_by_item.items() if len(values) > MOST_CATEGORIES]
    if not too_many:
        return
    spans = [values[-1] - values[0] for values in values_by_item.values() if values]
    # A recoding applies to every item, and would merge the categories of one with a short scale.
    if min(spans) >= MOST_CATEGORIES:
        all_values = [value for values in values_by_item.values() for value in values]
        bands = _bands(min(all_values), max(all_values))
        advice = Message("Group their values, as with ", Remedy("recode", bands), ".")
    else:
        advice = Message(
            "If they are items, group the values of those columns. If not, leave them out with ",
            Remedy("exclude", too_many),
            ".",
        )
    raise InputError(
        Message(
            f"An item can have up to {MOST_CATEGORIES} categories, and these have more: "
            f"{listing(too_many, 12)}. ",
            advice,
            kind="too_many_categories",
            items=too_many,
        )
    )


def _bands(lowest: int, highest: int) -> dict[str, int]:
    """A recoding of the values from `lowest` to `highest` into bands of equal width."""
    width = math.ceil((highest - lowest + 1) / N_BANDS)
    starts = range(lowest, highest + 1, width)
    # Bands that count from the lowest value stay within any scale that the user has declared.
    bands = enumerate(starts, max(lowest, 0))
    return {f"{start}:{start + width - 1}": band for band, start in bands}


def _range_notes(sample: Sample) -> list[str]:
    """A note that lists the items by the values that they take, unless all are 0/1."""
    items_by_values: dict[tuple[int, ...], list[object]] = {}
    for name, values in _values_by_item(sample).items():
        if len(values) > 1:
            items_by_values.setdefault(values, []).append(name)
    if set(items_by_values) <= {(0, 1)}:
        return []
    commonest = max(items_by_values.values(), key=len)
    parts = []
    for values, names in sorted(items_by_values.items()):
        part = f"{counted(len(names), 'item')} {_described(values)}"
        parts.append(part if names is commonest else f"{part} ({listing(names)})")
    origin = " Ratings are counted from 0." if any(sample.lowest) else ""
    return [f"Responses are taken as points: {'; '.join(parts)}.{origin}"]


def _described(values: tuple[int, ...]) -> str:
    is_run = values[-1] - values[0] == len(values) - 1
    if len(values) > 2 and is_run:
        return f"from {values[0]} to {values[-1]}"
    return f"with {', '.join(map(str, values[:-1]))} or {values[-1]}"


def _absentee_warnings(sample: Sample) -> list[str]:
    """A warning if far more persons have no point than have just one or two."""
    share_of_ratings = np.mean([len(points) > 2 for points in sample.categories])
    if share_of_ratings >= SHARE_OF_RATINGS or any(sample.lowest):
        # On a questionnaire, many persons at the floor are usual.
        return []
    sums = np.zeros(sample.responses.shape[1], dtype=np.int32)
    for responses in sample.responses:
        sums += np.maximum(responses, 0)
    # Where the items are scored 0 or 5, "one or two" means 5 or 10.
    positive = [points for categories in sample.categories for points in categories if points]
    smallest_credit = min([*positive, MOST_CATEGORIES])
    n_zero = int((sums == 0).sum())
    n_low = int(((sums > 0) & (sums <= 2 * smallest_credit)).sum())
    if n_zero < max(FEWEST_ABSENTEES, ABSENTEE_SHARE * len(sums), ABSENTEES_PER_LOW_SCORER * n_low):
        return []
    warning = Message(
        f"{n_zero / len(sums):.0%} of the persons ({n_zero:,}) have no point at all, but only "
        f"{n_low:,} have one or two. They may be absentees, who bring false flags against the "
        "groups that have more of them. If so, leave their rows out, or make their responses "
        "missing.",
        kind="absentees",
    )
    return [warning]
