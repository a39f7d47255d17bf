"""Tables as CSV files, in which no text can start a formula or break a row."""

import math
import re

import pandas as pd

BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take a CSV file for UTF-8.

# Depending on its country, a spreadsheet may start a new cell at a semicolon or a tab, and then
# heeds no quotes. Some run formulas that begin with the wide signs of East Asian scripts.
_BEFORE_A_FORMULA = re.compile(
    r"""(?:^|(?<=[;\t\r\n]))(?=[^\S\t\r\n]*"?[-=+@\uff0d\uff1d\uff0b\uff20])|^(?=[\t\r\n])"""
)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def csv_text(table: pd.DataFrame) -> str:
    """The file's text. What a spreadsheet would run gets an apostrophe before it."""
    rows = [table.columns, *table.astype(object).itertuples(index=False)]
    return BYTE_ORDER_MARK + "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, str) and value != -math.inf:
        return str(value)
    # Excel would take a bare -inf for a formula too.
    text = _BEFORE_A_FORMULA.sub("'", str(value))
    if _NEEDS_QUOTES.search(text):
        # Python's own writer leaves a carriage return unquoted, unless it also ends the lines.
        return '"' + text.replace('"', '""') + '"'
    return text
