"""Covariates that are not what they seem: IDs, codes, and numbers or dates held as text."""

import difflib
import re
from collections.abc import Container

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import Measured, check_levels
from ift_torch.data.facts import NOMINAL, fact
from ift_torch.data.frames import where
from ift_torch.data.wording import is_a_mark, means_missing
from ift_torch.errors import InputError, listing

FEWEST_PERSONS_TO_SPOT_AN_ID = 20
NEGATIVE_CODES = (-9999, -999, -99, -98, -97, -88, -77, -9, -8, -7)
HIGH_CODES = (97, 98, 99, 997, 998, 999, 9999)
USUAL_CODES = (*NEGATIVE_CODES, 9, *HIGH_CODES)
# A few numbers as text may well be the labels of categories.
MOST_NUMBERED_LEVELS = 8
MOST_NOMINAL_CODES = 300

_ID_NAME = re.compile(
    r"^id|id$|(^|[^a-z])(id|no|nr|num|number|code|key|row|index|case|serial)($|[^a-z])"
    r"|^(person|student|pupil|subject|respondent|participant|candidate|examinee)s?(no|nr|num)?$"
)
# Any way of writing a number, such as "1.234,5", and the one way that is beyond doubt.
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_LEDGER_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_DATE = re.compile(
    r"(\d{1,2}[./-]\d{1,2}[./-](\d\d){1,2}|\d{4}[./-]\d{1,2}[./-]\d{1,2})([ T]\d.*)?"
)


def inspect_covariate(
    column: pd.Series, measured: Measured, item_values: Container[int] = ()
) -> list[str]:
    """Raise an `InputError` if the covariate would be misread, and else return lesser doubts.

    Args:
        column: The covariate as the user gave it.
        measured: The same as numbers.
        item_values: The values that the items take, which no advice may turn into missing codes.
    """
    known = measured.values[~np.isnan(measured.values)]
    if not len(known):
        return []
    if measured.covariate.scale == "number":
        doubts = _inspect_numbers(measured.covariate.name, known, item_values)
        return doubts + _nominal_warnings(column, known)
    if measured.covariate.scale == "unordered":
        return _inspect_levels(column, measured, known)
    return []


def is_named_like_an_id(name: object) -> bool:
    return bool(_ID_NAME.search(str(name).casefold()))


def is_running_number(values: np.ndarray) -> bool:
    """Whether the values count the persons, in any order and from any start."""
    if len(values) < FEWEST_PERSONS_TO_SPOT_AN_ID:
        return False
    return np.ptp(values) == len(values) - 1 and _are_distinct_and_whole(values)


def stands_apart(values: np.ndarray, code: float) -> bool:
    """Whether a code lies outside the other values, by its sign or by over half their range."""
    others = values[(values != code) & ~np.isnan(values)]
    # Codes come in families, such as 97, 98 and 99, whose members must not vouch for each other.
    if code < 0:
        others = others[~np.isin(others, NEGATIVE_CODES)]
    if code > 90:
        others = others[~np.isin(others, HIGH_CODES)]
    if not len(others):
        return False
    lowest = others.min()
    highest = others.max()
    if code < -1 and lowest >= 0:
        return True
    distance = max(lowest - code, code - highest)
    return bool(distance > max(1, (highest - lowest) / 2))


def id_refusal(name: object) -> InputError:
    return InputError(
        f"Covariate {name!r} looks like an ID: nearly every person has a value of their own, so it "
        "describes no group. Leave it out of the covariates."
    )


def _are_distinct_and_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _inspect_numbers(name: str, known: np.ndarray, item_values: Container[int]) -> list[str]:
    has_enough = len(known) >= FEWEST_PERSONS_TO_SPOT_AN_ID
    if has_enough and is_named_like_an_id(name) and _are_distinct_and_whole(known):
        raise id_refusal(name)
    if is_running_number(known):
        return [f"Covariate {name!r} is a running number. If it is an ID, leave it out."]

    ends = (known.min(), known.max())
    codes = [int(end) for end in ends if end in USUAL_CODES and stands_apart(known, end)]
    if not codes:
        return []
    # On the command line, a missing code applies to the items as well.
    if any(code in item_values for code in codes):
        advice = Message("empty those cells")
    else:
        advice = Message("use ", Remedy("covariate_missing_codes", {name: codes}))
    warning = Message(
        f"Covariate {name!r} holds {' and '.join(map(str, codes))}, far from its other values. "
        "It counts as a number. If it means missing, ",
        advice,
        ".",
        kind="covariate_code",
    )
    return [warning]


def _nominal_warnings(column: pd.Series, known: np.ndarray) -> list[str]:
    """SPSS calls any number with few values nominal by default, so its word cannot decide."""
    if not fact(column, NOMINAL) or not 2 < len(np.unique(known)) <= MOST_NOMINAL_CODES:
        return []
    warning = Message(
        f"The file calls {column.name!r} nominal, but its codes lack labels, so it is taken as a "
        "number and cut in their order. If they are categories, say so with ",
        Remedy("nominal", [column.name]),
        ".",
        kind="nominal_codes",
    )
    return [warning]


def _inspect_levels(column: pd.Series, measured: Measured, known: np.ndarray) -> list[str]:
    name = measured.covariate.name
    labels = measured.covariate.labels
    sizes = np.bincount(known.astype(int), minlength=len(labels))
    has_enough = len(known) >= FEWEST_PERSONS_TO_SPOT_AN_ID
    is_mostly_distinct = has_enough and len(labels) > 0.9 * len(known)
    if is_mostly_distinct and is_named_like_an_id(name):
        raise id_refusal(name)

    # Dates and numbers as text are mostly distinct too, and their refusal is the more helpful.
    doubts = []
    if not isinstance(column.dtype, pd.CategoricalDtype):
        doubts += _TextCovariate(column, measured, sizes).inspect()
    if is_mostly_distinct:
        raise id_refusal(name)

    if len({label.strip().casefold() for label in labels}) < len(labels):
        doubts.append(
            f"Covariate {name!r} has levels that differ only in case or spaces. "
            "They are kept apart."
        )
    check_levels(measured.covariate)
    return doubts + _likely_typos(name, dict(zip(labels, sizes.tolist(), strict=True)))


def _likely_typos(name: str, sizes: dict[str, int]) -> list[str]:
    """A warning for each rare level that is spelt almost like a common one."""
    common = [label for label, size in sizes.items() if size >= 10 and label.isalpha()]
    rare = [label for label, size in sizes.items() if size <= 2 and len(label) > 3]
    warnings = []
    for label in rare:
        if matches := difflib.get_close_matches(label, common, n=1, cutoff=0.75):
            warnings.append(
                f"Covariate {name!r} has the rare level {label!r}. Is it a typo for {matches[0]!r}?"
            )
    return warnings


class _TextCovariate:
    """A column of text, which would lose its order if it was meant as dates or numbers."""

    def __init__(self, column: pd.Series, measured: Measured, sizes: np.ndarray) -> None:
        self.column = column
        self.levels = measured.values
        self.name = measured.covariate.name
        self.labels = measured.covariate.labels
        self.sizes = sizes

    def inspect(self) -> list[str]:
        is_date = self._matching(_DATE)
        if self._is_meant_as(is_date):
            self._refuse_strays(is_date, "date")
            raise self._refusal(
                f"holds dates as text, such as {self._cell(0)}: the order of day and month is "
                "unclear, or one of them is no valid date. If the day comes first, use ",
                Remedy("covariate_date_order", {self.name: "dmy"}),
                ", and if the month does, ",
                Remedy("covariate_date_order", {self.name: "mdy"}),
                ".",
            )
        is_number = self._matching(_NUMBER)
        if self._is_meant_as(is_number):
            self._refuse_strays(is_number, "number")
            self._refuse_unclear_numbers()
            if len(self.labels) > MOST_NUMBERED_LEVELS:
                return [
                    f"Covariate {self.name!r} holds numbers as text, so it is taken as "
                    f"{len(self.labels)} categories."
                ]
        is_negative = self._matching(_LEDGER_NEGATIVE)
        if is_negative.any() and is_number.any() and (is_number | is_negative).all():
            return [
                f"Covariate {self.name!r} holds numbers and also "
                f"{listing(map(repr, self._labels_where(is_negative)), 4)}, so it is taken as "
                "categories with no order. If those are negative, write a minus before them."
            ]
        words = self._labels_where(~is_number)
        if words and is_number.sum() > 2 * len(words):
            return [
                f"Covariate {self.name!r} holds numbers and also {listing(map(repr, words))}, so "
                "it is taken as categories with no order."
            ]
        return []

    def _matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(label.strip())) for label in self.labels])

    def _labels_where(self, mask: np.ndarray) -> list[str]:
        return [self.labels[level] for level in np.flatnonzero(mask)]

    def _is_meant_as(self, fits: np.ndarray) -> bool:
        """Whether the levels that fit a pattern are the rule, and the others slips or gaps."""
        n_fitting = fits.sum()
        share = self.sizes[fits].sum() / self.sizes.sum()
        if share >= 0.9 or (share > 0.5 and n_fitting > 12):
            return True
        has_one_stray = self.sizes[~fits].sum() == 1 and n_fitting >= 3
        strays = self._labels_where(~fits)
        are_gaps = all(is_a_mark(label) or means_missing(label) for label in strays)
        return bool(has_one_stray or (are_gaps and n_fitting > 1))

    def _refuse_strays(self, fits: np.ndarray, noun: str) -> None:
        if not fits.all():
            raise self._refusal(
                f"holds {noun}s, but {self._cell(int(fits.argmin()))} is not a {noun}. "
                "Correct the cell or leave it empty."
            )

    def _refuse_unclear_numbers(self) -> None:
        is_plain = self._matching(_PLAIN_NUMBER)
        if not is_plain.all():
            raise self._refusal(
                f"holds numbers, but {self._cell(int(is_plain.argmin()))} is unclear. Correct the "
                "cell, or name the decimal mark with ",
                Remedy("decimal", ","),
                " or ",
                Remedy("decimal", "."),
                ".",
            )

    def _cell(self, level: int) -> str:
        row = int((self.levels == level).argmax())
        return f"{self.labels[level]!r} in {where(self.column, row)}"

    def _refusal(self, *cause: str | Remedy) -> InputError:
        return InputError(
            Message(
                f"Covariate {self.name!r} ",
                *cause,
                " If they are categories, say so with ",
                Remedy("nominal", [self.name]),
                ".",
            )
        )
