"""Dates and durations written as text."""

import re
from operator import mul

import pandas as pd

from ift_torch.data.tables import Unclear

_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(?:0\d|1[0-2]))")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d)({_TIME})")
_MONTH_NAMED = re.compile(
    rf"(?:\d{{1,2}}\.?[- ]?{_MONTH}|{_MONTH} \d{{1,2}}),?[- ]?(\d{{4}}|\d\d){_TIME}", re.I
)
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_AMOUNT = r"(\d+(?:\.\d+)?) ?(days?|hours?|hrs?|min(?:ute)?s?|sec(?:ond)?s?)"  # as in Moodle's "12 mins 5 secs"
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


def as_dates(texts: list[str], order: str | None) -> pd.Series | None:
    """The texts as dates, or None if they are something else."""
    if not all(
        _YEAR_FIRST.fullmatch(t) or _YEAR_LAST.fullmatch(t) or _MONTH_NAMED.fullmatch(t)
        for t in texts
    ):
        return None
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    order = order or _order([match for match in matches if match])
    plain = [
        _year_first(match, order) if match else text
        for match, text in zip(matches, texts, strict=True)
    ]
    dates = pd.to_datetime(
        pd.Series(plain), format="mixed", errors="coerce", utc=True
    ).dt.tz_localize(None)
    if dates.isna().any():
        raise Unclear(
            f"holds dates, but {texts[int(dates.isna().argmax())]!r} is not one. Correct that cell."
        )
    for index, text in enumerate(texts):
        if (named := _MONTH_NAMED.fullmatch(text)) and len(named[1]) == 2:
            dates[index] += pd.DateOffset(years=_full_year(named[1]) - dates[index].year)
    return dates


def _order(matches: list[re.Match[str]]) -> str:
    if any(int(match[1]) > 12 for match in matches):
        return "dmy"
    if any(int(match[3]) > 12 for match in matches):
        return "mdy"
    # Nobody writes the month first with dots.
    for match in matches:
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise Unclear(
                f"holds dates such as {match[0]!r}, in which day and month could be either way round. "
                "Use --date-order dmy or --date-order mdy (in Python: read_table's date_order)."
            )
    return "dmy"


def _year_first(match: re.Match[str], order: str) -> str:
    day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
    # The parser would swap an impossible month with the day.
    return f"{_full_year(match[4])}-{month}-{day}{match[5]}" if int(month) <= 12 else ""


def _full_year(year: str) -> int:
    """A two-digit year lies in the past hundred years, as birthdays and test dates do."""
    this_year = pd.Timestamp.now().year
    return int(year) if len(year) == 4 else this_year - (this_year - int(year)) % 100


def as_durations(texts: list[str]) -> pd.Series | None:
    """The texts as lengths of time, or None if they are something else."""
    clocks = [_CLOCK.fullmatch(text) for text in texts]
    if all(clocks):
        # Without seconds, 45:30 is minutes and seconds only where the first part cannot be an hour of the day.
        parts = [[float(each or 0) for each in clock.groups()] for clock in clocks if clock]
        is_short = (
            not any(clock and clock[4] for clock in clocks) and max(each[1] for each in parts) > 24
        )
        units = (86_400, 60, 1, 0) if is_short else (86_400, 3600, 60, 1)
        return pd.to_timedelta(pd.Series(parts).map(lambda each: sum(map(mul, each, units))), "s")
    if not all(re.fullmatch(rf"(?:{_AMOUNT}\s*)+", text, re.I) for text in texts):
        return None
    amounts = [re.findall(_AMOUNT, text.casefold()) for text in texts]
    return pd.to_timedelta(
        pd.Series([sum(float(n) * _SECONDS[unit[0]] for n, unit in each) for each in amounts]), "s"
    )
