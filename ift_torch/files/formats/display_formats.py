"""In SPSS, Stata and SAS, a column's display format tells whether its numbers are dates.

pyreadstat knows only the commonest formats, and by their exact spelling.
"""

import re
from typing import Any

import pandas as pd

_DURATION = re.compile(r"[DM]?TIME|HHMM|MMSS|HOUR|TOD|%-?TC_?HH", re.IGNORECASE)
_MOMENT = re.compile(
    r"%-?TC|DATETIME|DATEAMPM|YMDHMS|MDYAMPM|NLDATM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)"
    r"|(?:[BE]|IS)8601D[NTXZ]",
    re.IGNORECASE,
)
# WKDAY and MONTH are missing here, since in SPSS they show the numbers 1 to 7 and 1 to 12.
_DAY = re.compile(
    r"%-?T?D|[AEJS]?DATE|NLDATE|MOYR|QYR|WKYR|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|JULIAN"
    r"|WEEKDAT|WORDDAT|EURDF(?:DD|DE|MY)|(?:[BE]|IS)8601DA",
    re.IGNORECASE,
)
# Stata counts weeks, months, quarters and half-years from 1960.
_STATA_PERIOD = re.compile(r"%-?t([wmqh])")
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def is_duration(display: str) -> bool:
    return bool(_DURATION.match(display))


def is_date(display: str) -> bool:
    return bool(_MOMENT.match(display) or _DAY.match(display))


def is_period(display: str) -> bool:
    return bool(_STATA_PERIOD.match(display))


def date_options(displays: set[str]) -> dict[str, list[str]]:
    """The options with which pyreadstat takes all of a file's dates for dates."""
    dates = {display for display in displays if is_date(display) and not is_duration(display)}
    moments = {display for display in dates if _MOMENT.match(display)}
    return {
        "extra_datetime_formats": sorted(moments),
        "extra_date_formats": sorted(dates - moments),
    }


def first_days(values: Any, display: str) -> pd.Series:
    """The day on which each of Stata's periods begins."""
    match = _STATA_PERIOD.match(display)
    assert match is not None
    per_year = _PERIODS_IN_A_YEAR[match[1]]
    periods = pd.to_numeric(pd.Series(values), errors="coerce")
    years = 1960 + periods // per_year
    in_year = periods % per_year
    if match[1] == "w":
        new_year = pd.to_datetime({"year": years, "month": 1, "day": 1}, errors="coerce")
        return new_year + pd.to_timedelta(7 * in_year, "D")
    months = 1 + in_year * (12 // per_year)
    return pd.to_datetime({"year": years, "month": months, "day": 1}, errors="coerce")
