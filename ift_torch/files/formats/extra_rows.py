"""Rows that are no persons, as exports of Moodle, Canvas and Qualtrics and people's own sheets have them.

A word alone is weak evidence, since a pupil may be called Max, or rate themselves as average. So the numbers in the
row must look like a summary too.
"""

import math
import re
from collections.abc import Sequence

from ift_torch.data.responses import response_value

_SURE = re.compile(
    r"points possible|possible points|(overall|group|class) average|max(imum|\.)? (points|marks?|score)"
    r"|(column|grand) total|manual posting|\(read only\)"
)
_SUMMARY = re.compile(
    r"(item )?(max(imum|\.)?|min(imum|\.)?|out of|totals?|sums?|averages?|avg\.?|means?|median|sd|std\.?|stdev|count"
    r"|standard deviation|p-?value|(%|percent|proportion) correct|summe|mittelwert|durchschnitt|moyenne|promedio):?"
)
MOST_EXTRAS = 8
FEWEST_PERSONS = 3

Cells = Sequence[str]


def leading_extras(rows: Sequence[Cells], width: int) -> list[str]:
    """What each of the rows between the header and the first person holds."""
    top = rows[: min(MOST_EXTRAS, len(rows) - FEWEST_PERSONS)]
    imports = [
        index
        for index, row in enumerate(top)
        if any(cell.startswith('{"ImportId"') for cell in row)
    ]
    extras = [*["the questions' texts"] * imports[0], "import IDs"] if imports else []
    persons = [row for row in rows[len(top) :] if len(row) == width]
    for row in top[len(extras) :] if persons else ():
        if len(row) != width or not (
            what := _summary(row, persons) or _second_header(row, persons)
        ):
            break
        extras.append(what)
    return extras


def trailing_extras(last_rows: Sequence[Cells], first_rows: Sequence[Cells]) -> list[str]:
    """What each of the rows after the last person holds, from the bottom up."""
    tail = last_rows[FEWEST_PERSONS:][-MOST_EXTRAS:]
    persons = [*first_rows[: len(first_rows) - len(tail)], *last_rows[:FEWEST_PERSONS]]
    extras = []
    for row in reversed(tail):
        if not (what := _summary(row, persons) or _remark(row)):
            break
        extras.append(what)
    return extras


def _summary(row: Cells, persons: Sequence[Cells]) -> str | None:
    words = {
        column: text
        for column, cell in enumerate(row)
        if isinstance(text := response_value(cell), str)
    }
    own = [
        text
        for column, text in words.items()
        if all(cells[column].strip() != text for cells in persons)
    ]
    if marker := next((text for text in own if _SURE.fullmatch(text.casefold())), None):
        return repr(marker)
    marker = next((text for text in own if _SUMMARY.fullmatch(text.casefold())), None)
    if len(words) > (marker is not None):
        return None
    n_whole = n_beyond = n_at_top = 0
    for column, cell in enumerate(row[:500]):
        value = response_value(cell)
        if isinstance(value, str) or math.isnan(value):
            continue
        others = {
            each
            for text in {cells[column] for cells in persons}
            if isinstance(each := response_value(text), float)
        }
        if (others := {each for each in others if not math.isnan(each)}) and all(
            each % 1 == 0 for each in others
        ):
            n_whole += 1
            # A missing code is beyond the others too, but it is the same in every item.
            n_beyond += value % 1 != 0 or (
                value > max(others) + 1 and (bool(marker) or row.count(cell) < len(row) / 2)
            )
            n_at_top += value >= max(others)
    if marker and (2 * n_beyond > n_whole or n_at_top == n_whole > 1):
        return repr(marker)
    return "totals or averages" if n_whole > 2 and n_beyond >= 0.8 * n_whole else None


def _second_header(row: Cells, persons: Sequence[Cells]) -> str | None:
    """Text, mostly distinct, above every column of numbers."""
    numeric = [
        row[column]
        for column in range(min(len(row), 500))
        if not any(isinstance(response_value(cells[column]), str) for cells in persons[:20])
    ]
    is_text = all(isinstance(response_value(cell), str) for cell in numeric if cell.strip())
    return "a second header" if is_text and len(set(numeric)) > max(2, len(numeric) / 2) else None


def _remark(row: Cells) -> str | None:
    first = row[0].strip()
    return (
        "text"
        if (" " in first or first[:1] == "#") and len(row) > 1 and not "".join(row[1:]).strip()
        else None
    )
