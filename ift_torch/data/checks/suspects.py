"""Covariates that are not what they seem: IDs, and numbers or dates that ended up as text."""

import difflib
import re

import numpy as np
import pandas as pd

from ift_torch.data.covariates import Measured, check_levels
from ift_torch.data.tables import where
from ift_torch.data.wording import is_a_mark, means_missing
from ift_torch.errors import InputError, listing, option

FEWEST_PERSONS_TO_SPOT_AN_ID = 20
USUAL_CODES = (-9999, -999, -99, -98, -97, -88, -77, -9, -8, -7, 9, 97, 98, 99, 997, 998, 999, 9999)
_ID_NAME = re.compile(
    r"^id|id$|(^|[^a-z])(id|no|nr|num|number|code|key|row|index|case|serial)($|[^a-z])"
    r"|^(person|student|pupil|subject|respondent|participant|candidate|examinee)s?(no|nr|num)?$"
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_DATE = re.compile(
    r"(\d{1,2}[./-]\d{1,2}[./-](\d\d){1,2}|\d{4}[./-]\d{1,2}[./-]\d{1,2})([ T]\d.*)?"
)
_AS_CATEGORIES = "If they are categories, say so with --nominal (in Python: .astype('category'))."


def is_named_like_an_id(name: object) -> bool:
    return bool(_ID_NAME.search(str(name).casefold()))


def is_running_number(values: np.ndarray) -> bool:
    enough = len(values) >= FEWEST_PERSONS_TO_SPOT_AN_ID
    return enough and np.ptp(values) == len(values) - 1 and _are_distinct_and_whole(values)


def stands_apart(values: np.ndarray, code: float) -> bool:
    """Whether a code lies outside the other values, by its sign or by more than half their range."""
    others = values[
        (values != code)
        & ~np.isnan(values)
        & ~((values < 0) & (code < 0) & np.isin(values, USUAL_CODES))
    ]
    others = others[~np.isin(others, [each for each in USUAL_CODES if each > 90 and code > 90])]
    if not len(others):
        return False
    low, high = others.min(), others.max()
    return bool(max(low - code, code - high) > max(1, (high - low) / 2) or (code < -1 and low >= 0))


def id_refusal(name: object) -> InputError:
    return InputError(
        f"Covariate {name!r} looks like an ID: nearly every person has a value of their own, so it describes "
        "no group. Leave it out of the covariates."
    )


def inspect_covariate(column: pd.Series, measured: Measured) -> list[str]:
    """Raise if the covariate would be misread, and return warnings for lesser doubts."""
    name, labels = measured.covariate.name, measured.covariate.labels
    known = measured.values[~np.isnan(measured.values)]
    enough = len(known) >= FEWEST_PERSONS_TO_SPOT_AN_ID
    if measured.covariate.scale == "number":
        if enough and is_named_like_an_id(name) and _are_distinct_and_whole(known):
            raise id_refusal(name)
        if is_running_number(known):
            return [f"Covariate {name!r} is a running number. If it is an ID, leave it out."]
        if len(known) and (
            codes := [
                end
                for end in (known.min(), known.max())
                if end in USUAL_CODES and stands_apart(known, end)
            ]
        ):
            texts = [f"{code:.0f}" for code in codes]
            return [
                f"Covariate {name!r} holds {' and '.join(texts)}, far from its other values. It counts as a number. "
                f"If it means missing, use {option('--missing-codes', texts)} (in Python: make it NaN)."
            ]
    if measured.covariate.scale != "unordered" or not len(known):
        return []
    mostly_distinct = enough and len(labels) > 0.9 * len(known)
    if mostly_distinct and is_named_like_an_id(name):
        raise id_refusal(name)
    doubts = (
        []
        if isinstance(column.dtype, pd.CategoricalDtype)
        else _inspect_text(column, measured, known)
    )
    if mostly_distinct:
        raise id_refusal(name)
    if len({label.strip().casefold() for label in labels}) < len(labels):
        doubts.append(
            f"Covariate {name!r} has levels that differ only in case or spaces. They are kept apart."
        )
    check_levels(measured.covariate)
    return doubts + _likely_typos(measured, known)


def _likely_typos(measured: Measured, known: np.ndarray) -> list[str]:
    labels, sizes = measured.covariate.labels, np.bincount(known.astype(int))
    common = [
        label for label, size in zip(labels, sizes, strict=False) if size >= 10 and label.isalpha()
    ]
    return [
        f"Covariate {measured.covariate.name!r} has the rare level {label!r}. Is it a typo for {match!r}?"
        for label, size in zip(labels, sizes, strict=False)
        if size <= 2 and len(label) > 3
        for match in difflib.get_close_matches(label, common, n=1, cutoff=0.75)
    ]


def _are_distinct_and_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _inspect_text(column: pd.Series, measured: Measured, known: np.ndarray) -> list[str]:
    name, labels = measured.covariate.name, measured.covariate.labels
    sizes = np.bincount(known.astype(int), minlength=len(labels))

    def cell(level: int) -> str:
        return f"{labels[level]!r} in {where(column, int((measured.values == level).argmax()))}"

    for pattern, noun in ((_DATE, "date"), (_NUMBER, "number")):
        fits = np.array([bool(pattern.fullmatch(label.strip())) for label in labels])
        share = sizes[fits].sum() / len(known)
        one_stray = sizes[~fits].sum() == 1 and fits.sum() >= 3
        others = [label for label, fit in zip(labels, fits, strict=True) if not fit]
        only_marks = fits.sum() > 1 and all(
            is_a_mark(label) or means_missing(label) for label in others
        )
        if not (share >= 0.9 or one_stray or only_marks or (share > 0.5 and fits.sum() > 12)):
            continue
        if not fits.all():
            raise InputError(
                f"Covariate {name!r} holds {noun}s, but {cell(int(fits.argmin()))} is not a {noun}. "
                f"Correct the cell or leave it empty. {_AS_CATEGORIES}"
            )
        if noun == "date":
            raise InputError(
                f"Covariate {name!r} holds dates as text, such as {cell(0)}: the order of day and month is "
                "unclear, or one of them is no valid date. Use --date-order dmy or mdy (in Python: "
                f"pd.to_datetime). {_AS_CATEGORIES}"
            )
        plain = [bool(_PLAIN_NUMBER.fullmatch(label.strip())) for label in labels]
        if not all(plain):
            raise InputError(
                f"Covariate {name!r} holds numbers, but {cell(plain.index(False))} is unclear. Correct the "
                f"cell, or name the decimal mark with --decimal ',' or --decimal '.'. {_AS_CATEGORIES}"
            )
        if len(labels) > 8:
            return [
                f"Covariate {name!r} holds numbers as text, so it is taken as {len(labels)} categories."
            ]
    numbers = [label for label in labels if _NUMBER.fullmatch(label.strip())]
    if len(labels) > len(numbers) > max(2, 2 * (len(labels) - len(numbers))):
        words = listing(repr(label) for label in labels if label not in numbers)
        return [
            f"Covariate {name!r} holds numbers and also {words}, so it is taken as categories with no order."
        ]
    return []
