"""Rows that are no persons, as in exports of Moodle, Canvas and Qualtrics, and people's sheets.

A word alone is weak evidence, since a pupil may be called Max, or rate themselves as average. So
the numbers in the row must look like a summary too.
"""

import math
import re
from collections.abc import Iterable, Sequence

from ift_torch.data.response_values import response_value
from ift_torch.data.wording import is_a_mark

# No person's row holds one of these.
_SURE_SUMMARY = re.compile(
    r"points possible|possible points|(overall|group|class) average"
    r"|max(imum|\.)? (points|marks?|score)|(column|grand) total|manual posting|\(read only\)"
)
_LIKELY_SUMMARY = re.compile(
    r"(item )?(max(imum|\.)?|min(imum|\.)?|out of|totals?|sums?|averages?|avg\.?|means?|median"
    r"|sd|std\.?|stdev|count|standard deviation|p-?value|(%|percent|proportion) correct"
    r"|summe|mittelwert|durchschnitt|moyenne|promedio):?"
)
MOST_EXTRAS = 8
FEWEST_PERSONS = 3
# So many columns and persons are enough to judge a row by.
ENOUGH_COLUMNS = 500
ENOUGH_PERSONS = 20

RowCells = Sequence[str]


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor a gap."""
    return isinstance(response_value(cell), str)


def is_remark(row: RowCells) -> bool:
    """Whether the row is a sentence, a comment or the end of a block of Markdown, in one cell."""
    first = row[0].strip()
    is_prose = " " in first or first.startswith(("#", "```"))
    return is_prose and not "".join(row[1:]).strip()


def leading_extras(rows: Sequence[RowCells], width: int) -> list[str]:
    """What each of the rows between the header and the first person holds."""
    top = rows[: min(MOST_EXTRAS, len(rows) - FEWEST_PERSONS)]
    extras = _qualtrics_rows(top)
    persons = [row for row in rows[len(top) :] if len(row) == width]
    if not persons:
        return extras
    for row in top[len(extras) :]:
        if len(row) != width:
            break
        what = _summary(row, persons) or _second_header(row, persons)
        if not what:
            break
        extras.append(what)
    return extras


def trailing_extras(last_rows: Sequence[RowCells], first_rows: Sequence[RowCells]) -> list[str]:
    """What each of the rows after the last person holds, from the bottom up."""
    tail = last_rows[FEWEST_PERSONS:][-MOST_EXTRAS:]
    # In a short file the first rows include the tail, which must not vouch for itself.
    persons = [*first_rows[: len(first_rows) - len(tail)], *last_rows[:FEWEST_PERSONS]]
    extras = []
    for row in reversed(tail):
        if summary := _summary(row, persons):
            extras.append(summary)
        elif len(row) > 1 and is_remark(row):
            extras.append("text")
        else:
            break
    return extras


def _qualtrics_rows(top: Sequence[RowCells]) -> list[str]:
    """Qualtrics ends its headers with a row of IDs in JSON."""
    for position, row in enumerate(top):
        if any(cell.startswith('{"ImportId"') for cell in row):
            return [*("the questions' texts" for _ in range(position)), "import IDs"]
    return []


def _summary(row: RowCells, persons: Sequence[RowCells]) -> str | None:
    """What the row holds, if it sums up the persons."""
    words = {column: cell.strip() for column, cell in enumerate(row) if is_text(cell)}
    new_words = [
        word
        for column, word in words.items()
        if all(person[column].strip() != word for person in persons)
    ]
    if sure_label := _first_match(_SURE_SUMMARY, new_words):
        return repr(sure_label)
    label = _first_match(_LIKELY_SUMMARY, new_words)
    n_words_allowed = 1 if label else 0
    if len(words) > n_words_allowed:
        return None

    n_compared, n_beyond, n_at_top = _compare_numbers(row, persons, has_label=bool(label))
    holds_maximums = n_at_top == n_compared > 1
    if label and (2 * n_beyond > n_compared or holds_maximums):
        return repr(label)
    if n_compared > 2 and n_beyond >= 0.8 * n_compared:
        return "totals or averages"
    return None


def _first_match(pattern: re.Pattern[str], words: Iterable[str]) -> str | None:
    return next((word for word in words if pattern.fullmatch(word.casefold())), None)


def _compare_numbers(
    row: RowCells, persons: Sequence[RowCells], *, has_label: bool
) -> tuple[int, int, int]:
    """Set the row's numbers beside those columns in which the persons have whole numbers.

    Returns:
        How many were compared, how many are fractions or far above the persons', and how many
        reach the persons' highest.
    """
    n_compared = 0
    n_beyond = 0
    n_at_top = 0
    for column, cell in enumerate(row[:ENOUGH_COLUMNS]):
        value = response_value(cell)
        if isinstance(value, str) or math.isnan(value):
            continue
        others = _numbers_among({person[column] for person in persons})
        if not others or any(other % 1 != 0 for other in others):
            continue
        n_compared += 1
        # A missing code is far above the others too, but it is the same in every item.
        could_be_code = not has_label and row.count(cell) >= len(row) / 2
        if value % 1 != 0 or (value > max(others) + 1 and not could_be_code):
            n_beyond += 1
        if value >= max(others):
            n_at_top += 1
    return n_compared, n_beyond, n_at_top


def _numbers_among(cells: Iterable[str]) -> list[float]:
    values = map(response_value, cells)
    return [value for value in values if not isinstance(value, str) and not math.isnan(value)]


def _second_header(row: RowCells, persons: Sequence[RowCells]) -> str | None:
    """What the row holds, if it has nothing but text above the columns of numbers."""
    above_numbers = []
    above_text = []
    for column, cell in enumerate(row[:ENOUGH_COLUMNS]):
        if any(is_text(person[column]) for person in persons[:ENOUGH_PERSONS]):
            above_text.append(cell.strip())
        else:
            above_numbers.append(cell.strip())
    filled = [cell for cell in above_numbers if cell]
    if not filled or not all(map(is_text, filled)):
        return None
    if len(set(above_numbers)) > max(2, len(above_numbers) / 2):
        return "a second header"

    # Units repeat, as "absent" would. But an absentee has a name or a group, and may not be alone.
    describes_nobody = all(not cell or is_a_mark(cell) for cell in above_text)
    if describes_nobody and len(set(row)) > 1 and row not in persons:
        return "units"
    return None
