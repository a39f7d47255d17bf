"""Covariate columns to numbers or level codes, and those to the bins between thresholds."""

import datetime
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.facts import COLUMN_LABELS, FAULTS, fact
from ift_torch.data.frames import from_arrow, refuse_if_unclear, where
from ift_torch.data.wording import no_answers
from ift_torch.errors import InputError

# A number with more distinct values than this is cut at its quantiles instead.
MOST_DISTINCT_THRESHOLDS = 64
DEFAULT_QUANTILES = 19
MOST_LEVELS = 2000
MOST_THRESHOLDS = 20_000


@dataclass(frozen=True)
class Covariate:
    """What a result remembers of a covariate."""

    name: str
    scale: str  # "number", "date", "duration", "ordered" or "unordered"
    labels: tuple[str, ...] = ()  # the levels of a category, or the values of a two-valued number
    title: str = ""  # its label in the file, such as "Sex of Students"

    @property
    def has_levels(self) -> bool:
        return self.scale in ("ordered", "unordered")


@dataclass(frozen=True)
class Measured:
    """A covariate with one float per person.

    That is the number itself, the seconds of a duration or since 1970, or the level's position.
    """

    covariate: Covariate
    values: np.ndarray  # NaN where missing

    def of(self, persons: np.ndarray | slice) -> "Measured":
        return replace(self, values=self.values[persons])


@dataclass(frozen=True)
class Binned:
    """A covariate cut at its thresholds. Missing values are in the bin after the last level."""

    covariate: Covariate
    bins: np.ndarray
    n_levels: int
    has_missing: bool
    thresholds: np.ndarray  # the upper end of every bin but the last; empty if unordered
    threshold_texts: tuple[str, ...]
    short_texts: tuple[str, ...]  # the same in the fewest digits that part the persons alike


def label_of(value: Any) -> str:
    """A level's label. 2 and 2.0 are one level, since gaps turn whole numbers into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_levels(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's level (-1 if missing) and the labels, in the column's own order or else sorted."""
    if fault := fact(column, FAULTS):
        raise InputError(fault)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not column.cat.ordered:
            column = column.cat.remove_unused_categories()
        positions = column.cat.codes.to_numpy()
        distinct = list(column.cat.categories)
    else:
        try:
            positions, distinct = pd.factorize(column)
        except TypeError:
            raise InputError(
                f"{column.name!r} holds lists or the like. Give one value per person."
            ) from None
    texts = [label_of(value) for value in distinct]
    labels = [text for text in dict.fromkeys(texts) if text.strip()]
    if not getattr(column.dtype, "ordered", False):
        labels.sort(key=_numbers_first)
    code_of = {label: code for code, label in enumerate(labels)}
    # A blank text is missing. So is an empty cell, whose position of -1 picks the last code.
    codes = np.array([*(code_of.get(text, -1) for text in texts), -1])
    return codes[positions], tuple(labels)


def as_numbers(column: pd.Series, what: str) -> np.ndarray:
    """Floats, with NaN for gaps. `what` names the column in an error."""
    refuse_if_unclear(column)
    plain = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.isfinite(numbers).all():
        return numbers
    bad = np.isinf(numbers) | (np.isnan(numbers) & column.notna().to_numpy())
    if bad.any():
        row = int(bad.argmax())
        fault = "infinite" if np.isinf(numbers[row]) else "not a number"
        raise InputError(
            f"{what} has the value {str(column.iloc[row])!r} in {where(column, row)}, "
            f"which is {fault}. Correct the cell or make it missing."
        )
    # R's NA is a signalling NaN, of which NumPy would warn in any later sum.
    return np.where(np.isnan(numbers), np.nan, numbers)


def as_seconds(column: pd.Series) -> np.ndarray:
    """Dates as the seconds since 1970. A column with a time zone keeps its local times."""
    refuse_if_unclear(column)
    try:
        moments = pd.to_datetime(column, utc=not isinstance(column.dtype, pd.DatetimeTZDtype))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Covariate {column.name!r} should hold dates ({error}). Correct it."
        ) from None
    local = moments.dt.tz_localize(None).to_numpy(dtype="datetime64[ms]")
    return np.where(np.isnat(local), np.nan, local.astype(np.int64) / 1000)


def as_duration(column: pd.Series) -> np.ndarray:
    """In seconds. A time of day is the time since midnight."""
    refuse_if_unclear(column)
    try:
        lengths = column
        if column.dtype.kind != "m":
            lengths = pd.to_timedelta(column.map(str, na_action="ignore"))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Covariate {column.name!r} should hold durations ({error}). Correct it."
        ) from None
    return lengths.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def measure(column: pd.Series) -> Measured:
    """A column as a covariate, with its title if its file had one."""
    measured = _measure_values(column)
    title = str(fact(column, COLUMN_LABELS) or "").strip()
    return replace(measured, covariate=replace(measured.covariate, title=title))


def _measure_values(column: pd.Series) -> Measured:
    refuse_if_unclear(column)
    name = str(column.name)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _with_pandas_type(column)
    content = pd.api.types.infer_dtype(column, skipna=True)
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return Measured(Covariate(name, "number"), as_numbers(column, f"Covariate {name!r}"))
    if content in ("datetime64", "datetime", "date"):
        return Measured(Covariate(name, "date"), as_seconds(column))
    if content == "period":
        column = column.astype("category").cat.as_ordered()
    if content in ("timedelta64", "timedelta", "time"):
        return Measured(Covariate(name, "duration"), as_duration(column))
    if content == "complex":
        raise InputError(
            f"Covariate {name!r} holds {content} values. Turn them into plain numbers."
        )
    scale = "ordered" if getattr(column.dtype, "ordered", False) else "unordered"
    if scale == "ordered":
        # "Don't know" has no place in an order.
        gaps = no_answers(tuple(map(str, column.cat.categories)))
        column = column.cat.remove_categories(list(gaps))
    codes, labels = as_levels(column)
    return Measured(Covariate(name, scale, labels), np.where(codes < 0, np.nan, codes))


def bin_covariate(measured: Measured, thresholds: str | int) -> Binned:
    """Put each person into a bin. `thresholds` is the option of `fit`."""
    covariate = measured.covariate
    values = measured.values
    is_missing = np.isnan(values)
    has_missing = bool(is_missing.any())
    if covariate.scale == "unordered":
        n_levels = len(covariate.labels)
        bins = np.where(is_missing, n_levels, values).astype(np.int32)
        return Binned(covariate, bins, n_levels, has_missing, np.empty(0), (), ())

    # Sorting puts the gaps last.
    known = np.sort(values)[: len(values) - np.count_nonzero(is_missing)]
    distinct = np.r_[known[:1], known[1:][known[1:] > known[:-1]]]
    cuts = _thresholds(known, distinct, thresholds)
    _check_thresholds(covariate, len(cuts))

    # Each cut lies between two values that persons have.
    next_position = np.searchsorted(distinct, cuts, side="right")
    below = distinct[next_position - 1]
    above = distinct[next_position]
    if covariate.scale != "number":
        cuts = below  # there is no level between two levels, and a date reads best as it was given
    texts = tuple(_text(covariate, *around) for around in zip(cuts, below, above, strict=True))
    short_texts = texts
    if covariate.scale == "number":
        short_texts = tuple(map(_shortest, texts, below, above))
        if len(distinct) == 2:
            covariate = replace(covariate, labels=tuple(f"{value:.12g}" for value in distinct))

    n_levels = len(cuts) + 1
    bins = _cuts_below(values, cuts).astype(np.int32)
    bins[is_missing] = n_levels
    return Binned(covariate, bins, n_levels, has_missing, cuts, texts, short_texts)


def check_levels(covariate: Covariate) -> None:
    if len(covariate.labels) > MOST_LEVELS:
        raise InputError(
            Message(
                f"Covariate {covariate.name!r} has {len(covariate.labels):,} levels, past the "
                f"limit of {MOST_LEVELS:,}. Merge them into broader ones. If they are schools or "
                "classes, leave them out of the covariates, and use ",
                Remedy("clusters", [covariate.name]),
                ".",
            )
        )


def _check_thresholds(covariate: Covariate, n_thresholds: int) -> None:
    if n_thresholds > MOST_THRESHOLDS:
        raise InputError(
            Message(
                f"Covariate {covariate.name!r} would have {n_thresholds:,} thresholds, past the "
                f"limit of {MOST_THRESHOLDS:,}. Give a number of quantiles, such as ",
                Remedy("thresholds", 200),
                ".",
            )
        )


def _cuts_below(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """How many of the cuts lie below each value."""
    if len(cuts) > 2 * DEFAULT_QUANTILES:
        return np.searchsorted(cuts, values)
    # For a few cuts, comparing with each is three times as quick as that binary search.
    below = np.zeros(len(values), dtype=np.int8)
    for cut in cuts:
        below += (values > cut).view(np.int8)
    return below


def _thresholds(known: np.ndarray, distinct: np.ndarray, thresholds: str | int) -> np.ndarray:
    """The cuts for a covariate whose sorted values are `known`. A cut's value goes to its left."""
    if isinstance(thresholds, int):
        n_quantiles = thresholds
        most_distinct = thresholds + 1
    else:
        n_quantiles = DEFAULT_QUANTILES
        most_distinct = MOST_DISTINCT_THRESHOLDS
    if thresholds == "all" or len(distinct) <= most_distinct:
        return distinct[:-1]

    # In whole numbers, a quantile that falls on a person is exactly that person's value.
    n_parts = n_quantiles + 1
    rank, remainder = np.divmod(np.arange(1, n_parts) * (len(known) - 1), n_parts)
    cuts = np.unique(known[rank] + remainder / n_parts * (known[rank + 1] - known[rank]))
    cuts = cuts[cuts < distinct[-1]]
    # If nearly everyone has the highest value, the one cut that is left lies just below it.
    return cuts if len(cuts) else distinct[-2:-1]


def _text(covariate: Covariate, cut: float, below: float, above: float) -> str:
    """The threshold in few digits, but enough to part the persons as the threshold does."""
    if covariate.scale == "ordered":
        return covariate.labels[int(cut)]
    if covariate.scale != "number":
        return time_text(covariate, cut)
    for digits in range(4, 17):
        rounded = float(f"{cut:.{digits}g}")
        # A value that is off by a float32's error, such as 0.10000000149, still reads as 0.1.
        if below - min(1e-7 * abs(below), 1e-3 * (above - below)) <= rounded < above:
            return f"{rounded:.16g}" if digits == 16 else f"{rounded:.15g}"
    return repr(float(cut))


def time_text(covariate: Covariate, seconds: float) -> str:
    """A date or a duration, as it is shown."""
    if covariate.scale == "date":
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    minutes, rest = divmod(abs(seconds), 60)
    clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
    sign = "-" if seconds < 0 else ""
    return sign + clock.rstrip("0").rstrip(".")


def _shortest(text: str, below: float, above: float) -> str:
    """A threshold's text with the fewest decimals that still lies between the same two values."""
    if "e" in text:
        return text
    for decimals in range(len(text.partition(".")[2])):
        nearest = round(float(text), decimals)
        step = 10.0**-decimals
        for rounded in (nearest, nearest + step, nearest - step):
            shorter = f"{rounded:z.{decimals}f}"
            if below <= float(shorter) < above:
                return shorter
    return text


def _numbers_first(label: str) -> tuple[float, str, str]:
    """A key that sorts numbers by their size, and then words by the alphabet."""
    try:
        number = float(label)
    except ValueError:
        number = math.inf
    return (math.inf if math.isnan(number) else number, label.casefold(), label)


def _with_pandas_type(column: pd.Series) -> pd.Series:
    import pyarrow

    return from_arrow(pyarrow.array(column)).set_axis(column.index).rename(column.name)
