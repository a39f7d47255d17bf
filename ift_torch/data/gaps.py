"""From all persons to those who can be analysed, with a word on whatever was left out or looks amiss."""

from dataclasses import replace

import numpy as np

from ift_torch.data.covariates import Measured
from ift_torch.data.responses import GAP
from ift_torch.data.sample import Sample
from ift_torch.errors import InputError, counted, listing

MOST_CATEGORIES = 32
FEWEST_ABSENTEES, ABSENTEE_SHARE, ABSENTEES_PER_LOW_SCORER = 10, 0.01, 2
SHARE_OF_RATINGS = 0.8


def settle_gaps(sample: Sample, missing: str) -> Sample:
    """Apply the policy for missing responses, drop what cannot be used, and say what was done."""
    notes, warnings = list(sample.notes), list(sample.warnings)
    sample, keep = _apply_policy(sample, missing, notes)
    if sample.weights is not None and (weightless := keep & (sample.weights == 0)).any():
        keep &= ~weightless
        notes.append(f"Left out: {counted(int(weightless.sum()), 'person')} with a weight of 0.")
        if not keep.any():
            raise InputError(
                "No persons are left, since all who responded have a weight of 0. Check the weights."
            )
    if sample.matching is not None:
        unscored = np.isnan(sample.matching) & keep
        keep &= ~unscored
        if not keep.any() or np.ptp(sample.matching[keep]) == 0:
            raise InputError(
                "The matching score is constant or missing for all. Give a measure of ability."
            )
        if unscored.any():
            warnings.append(
                f"Left out: {counted(int(unscored.sum()), 'person')} with no matching score."
            )
    sample = sample if keep.all() else _reweighted(sample.of(keep))
    sample = replace(sample, covariates=_varying(sample.covariates, notes, warnings))
    _check_categories(sample)
    untestable = [name for name, ok in zip(sample.items, sample.testable, strict=True) if not ok]
    if untestable:
        warnings.append(
            f"Not testable, as everyone gives the same response or no one saw: {listing(untestable)}."
        )
    settled = replace(
        sample, notes=(*notes, *_ranges(sample)), warnings=(*warnings, *_absentees(sample))
    )
    vars(settled)["categories"] = sample.categories  # spares another pass over the responses
    return settled


def _apply_policy(sample: Sample, missing: str, notes: list[str]) -> tuple[Sample, np.ndarray]:
    responses = sample.responses
    keep = np.ones(responses.shape[1], dtype=bool)
    if responses.min() != GAP:
        return sample, keep
    gaps = (responses == GAP).sum(axis=0)
    amount = f"Missing responses: {gaps.sum():,} of {responses.size:,} ({gaps.sum() / responses.size:.1%})."
    if missing == "wrong":
        sample = replace(sample, responses=np.maximum(responses, 0))
        notes.append(
            f"{amount} They are scored as wrong{', or as the lowest rating' * any(sample.lowest)}."
        )
    elif missing == "drop":
        keep = gaps == 0
        notes.append(f"{amount} Dropped: {counted(int((~keep).sum()), 'person')} with any gap.")
    else:
        keep = gaps < len(responses)
        notes.append(f"{amount} They are skipped: each item is fitted on those who saw it.")
        if not keep.all():
            notes.append(
                f"Left out: {counted(int((~keep).sum()), 'person')} with no response at all."
            )
    if not keep.any():
        remedy = (
            "Use missing='skip' or 'wrong'." if missing == "drop" else "Check the item columns."
        )
        raise InputError(f"No persons are left, since everyone has missing responses. {remedy}")
    return sample, keep


def _reweighted(sample: Sample) -> Sample:
    """With weights whose mean is 1 again. The sample owns its arrays."""
    if sample.weights is None:
        return sample
    mean = sample.weights.mean()
    if sample.replicates is not None:
        np.divide(
            sample.replicates.weights, mean, out=sample.replicates.weights, casting="same_kind"
        )
    return replace(sample, weights=sample.weights / mean)


def _varying(
    covariates: tuple[Measured, ...], notes: list[str], warnings: list[str]
) -> tuple[Measured, ...]:
    varying = []
    for measured in covariates:
        name, gaps = measured.covariate.name, int(np.isnan(measured.values).sum())
        if gaps == len(measured.values):
            warnings.append(f"Covariate {name!r} is missing for everyone, and is left out.")
        elif not gaps and np.ptp(measured.values) == 0:
            warnings.append(f"Covariate {name!r} is constant, and is left out.")
        else:
            varying.append(measured)
            if gaps:
                notes.append(
                    f"Covariate {name!r} is missing for {counted(gaps, 'person')}; nobody is dropped for it."
                )
    return tuple(varying)


def _check_categories(sample: Sample) -> None:
    too_many = [
        name
        for name, points in zip(sample.items, sample.categories, strict=True)
        if len(points) > MOST_CATEGORIES
    ]
    if too_many:
        raise InputError(
            f"An item can have up to {MOST_CATEGORIES} categories, and these have more: {listing(too_many, 12)}. "
            "If they are items, group their values with --recode, such as '0:9=0,10:19=1' (in Python: "
            "ift.score_items). Otherwise leave them out."
        )


def _ranges(sample: Sample) -> list[str]:
    """The items by the values that they take, unless all are 0/1."""
    by_values: dict[tuple[int, ...], list[object]] = {}
    for name, points, lowest in zip(sample.items, sample.categories, sample.lowest, strict=True):
        if len(points) > 1:
            by_values.setdefault(tuple(value + lowest for value in points), []).append(name)
    if set(by_values) <= {(0, 1)}:
        return []
    commonest = max(by_values.values(), key=len)
    parts = [
        f"{counted(len(names), 'item')} {_values(values)}"
        + (f" ({listing(names)})" if names is not commonest else "")
        for values, names in sorted(by_values.items())
    ]
    origin = " Ratings are counted from 0." if any(sample.lowest) else ""
    return [f"Responses are taken as points: {'; '.join(parts)}.{origin}"]


def _values(values: tuple[int, ...]) -> str:
    if len(values) > 2 and values[-1] - values[0] == len(values) - 1:
        return f"from {values[0]} to {values[-1]}"
    return f"with {', '.join(map(str, values[:-1]))} or {values[-1]}"


def _absentees(sample: Sample) -> list[str]:
    """On ratings, many persons at the floor are usual."""
    if np.mean([len(points) > 2 for points in sample.categories]) >= SHARE_OF_RATINGS or any(
        sample.lowest
    ):
        return []
    sums = np.zeros(sample.responses.shape[1], dtype=np.int32)
    for row in sample.responses:
        sums += row * (row > 0)
    positive = np.unique([points for each in sample.categories for points in each if points])
    n_zero, n_low = (
        int((sums == 0).sum()),
        int(((sums > 0) & (sums <= 2 * positive.min(initial=MOST_CATEGORIES))).sum()),
    )
    if n_zero < max(FEWEST_ABSENTEES, ABSENTEE_SHARE * len(sums), ABSENTEES_PER_LOW_SCORER * n_low):
        return []
    return [
        f"{n_zero / len(sums):.0%} of the persons ({n_zero:,}) have no point at all, but only {n_low:,} have one or "
        "two. They may be absentees, who bring false flags against the groups that have more of them. If so, leave "
        "their rows out, or make their responses missing."
    ]
