"""Dates written as text."""

import re

import pandas as pd

from ift_torch.data.tables import Unclear

_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(?:0\d|1[0-2]))")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d)({_TIME})")
_MONTH_NAMED = re.compile(rf"(?:\d{{1,2}}\.?[- ]?{_MONTH}|{_MONTH} \d{{1,2}}),?[- ]?(\d{{4}}|\d\d){_TIME}", re.I)


def as_dates(texts: list[str], order: str | None) -> pd.Series | None:
    """The texts as dates, or None if they are something else."""
    if not all(_YEAR_FIRST.fullmatch(t) or _YEAR_LAST.fullmatch(t) or _MONTH_NAMED.fullmatch(t) for t in texts):
        return None
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    order = order or _order([match for match in matches if match])
    plain = [_year_first(match, order) if match else text for match, text in zip(matches, texts, strict=True)]
    dates = pd.to_datetime(pd.Series(plain), format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
    if dates.isna().any():
        raise Unclear(f"holds dates, but {texts[int(dates.isna().argmax())]!r} is not one. Correct that cell.")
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
