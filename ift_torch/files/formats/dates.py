"""Dates and durations written as text."""

import re

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.frames import Unclear

_TIME = r"(?P<time>(?:[ T]\d{1,2}:\d\d.*)?)"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as 2024-12-31, or just 2024-12.
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(?:0\d|1[0-2]))")
# Such as 31.12.2024 or 12/31/24.
_YEAR_LAST = re.compile(
    rf"(?P<first>\d{{1,2}})(?P<sign>[-/.])(?P<second>\d{{1,2}})(?P=sign){_YEAR}{_TIME}"
)
# Such as 31 Dec 2024 or December 31, 2024.
_MONTH_NAMED = re.compile(
    rf"(?:\d{{1,2}}\.?[- ]?{_MONTH}|{_MONTH} \d{{1,2}}),?[- ]?{_YEAR}{_TIME}", re.IGNORECASE
)
# Such as 45:30 or "2 days, 1:45:30". The groups are the days, and then the clock's parts.
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
# One part of Moodle's "12 mins 5 secs".
_AMOUNT = r"(\d+(?:\.\d+)?) ?(days?|hours?|hrs?|min(?:ute)?s?|sec(?:ond)?s?)"
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


def as_dates(texts: list[str], order: str | None) -> pd.Series | None:
    """The texts as dates, or None if they are something else. `order` is "dmy" or "mdy"."""
    if not all(map(_looks_like_a_date, texts)):
        return None
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    order = order or _evident_order([match for match in matches if match])
    unambiguous = [
        _year_first(match, order) if match else text
        for match, text in zip(matches, texts, strict=True)
    ]
    dates = pd.to_datetime(pd.Series(unambiguous), format="mixed", errors="coerce", utc=True)
    dates = dates.dt.tz_localize(None)
    if dates.isna().any():
        faulty = texts[int(dates.isna().argmax())]
        raise Unclear(f"holds dates, but {faulty!r} is not one. Correct that cell.")

    # The parser has its own rule for two-digit years, which may put a birthday in the future.
    for position, text in enumerate(texts):
        match = _MONTH_NAMED.fullmatch(text)
        if match and len(match["year"]) == 2:
            shift = _full_year(match["year"]) - dates[position].year
            dates[position] += pd.DateOffset(years=shift)
    return dates


def _looks_like_a_date(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def _evident_order(dates: list[re.Match[str]]) -> str:
    if any(int(date["first"]) > 12 for date in dates):
        return "dmy"
    if any(int(date["second"]) > 12 for date in dates):
        return "mdy"
    for date in dates:
        # Nobody writes the month first with dots.
        if date["sign"] != "." and int(date["first"]) != int(date["second"]):
            raise Unclear(
                Message(
                    f"holds dates such as {date[0]!r}, in which day and month could be either way "
                    "round. If the day comes first, use ",
                    Remedy("date_order", "dmy"),
                    ", and if the month does, ",
                    Remedy("date_order", "mdy"),
                    ".",
                )
            )
    return "dmy"


def _year_first(date: re.Match[str], order: str) -> str:
    day = date["first" if order == "dmy" else "second"]
    month = date["second" if order == "dmy" else "first"]
    if int(month) > 12:
        return ""  # the parser would swap an impossible month with the day
    return f"{_full_year(date['year'])}-{month}-{day}{date['time']}"


def _full_year(year: str) -> int:
    """A two-digit year lies in the past hundred years, as birthdays and test dates do."""
    if len(year) == 4:
        return int(year)
    this_year = pd.Timestamp.now().year
    years_ago = (this_year - int(year)) % 100
    return this_year - years_ago


def as_durations(texts: list[str]) -> pd.Series | None:
    """The texts as lengths of time, or None if they are something else."""
    clocks = [clock for clock in map(_CLOCK.fullmatch, texts) if clock]
    if len(clocks) == len(texts):
        seconds = _seconds_on_clocks(clocks)
    elif all(re.fullmatch(rf"(?:{_AMOUNT}\s*)+", text, re.IGNORECASE) for text in texts):
        seconds = [_seconds_in_words(text) for text in texts]
    else:
        return None
    return pd.to_timedelta(pd.Series(seconds), "s")


def _seconds_on_clocks(clocks: list[re.Match[str]]) -> list[float]:
    parts = np.array([[float(part or 0) for part in clock.groups()] for clock in clocks])
    has_third_part = any(clock[4] for clock in clocks)
    # Two parts are hours and minutes, unless the first cannot be an hour of the day, as in 45:30.
    if not has_third_part and parts[:, 1].max() > 24:
        units = [_SECONDS["d"], _SECONDS["m"], _SECONDS["s"], 0]
    else:
        units = [_SECONDS["d"], _SECONDS["h"], _SECONDS["m"], _SECONDS["s"]]
    return list((parts * units).sum(axis=1))


def _seconds_in_words(text: str) -> float:
    amounts = re.findall(_AMOUNT, text.casefold())
    return sum(float(number) * _SECONDS[unit[0]] for number, unit in amounts)
