"""Marks as teachers give them, such as halves or 0.83 out of 0.83, as whole numbers of one step."""

import math
from collections.abc import Iterable, Sequence

from ift_torch.errors import option
from ift_torch.options import MOST_POINTS

ROUNDING = 0.0101  # marks are exported with two decimals, and 0.67 is twice 0.33
MOST_PARTS, MOST_RULES = 12, 24


def common_step(marks: Iterable[float]) -> float | None:
    """The largest step of which all marks are whole multiples, if one keeps them few."""
    positive = sorted({abs(mark) for mark in marks if mark and math.isfinite(mark)}) or [1.0]
    for parts in range(1, MOST_PARTS + 1):
        rough = positive[0] / parts
        for step in (rough, positive[-1] / round(positive[-1] / rough)):
            is_fine = step > 4 * ROUNDING or parts == 1
            fits = all(
                abs(mark - step * round(mark / step)) <= min(ROUNDING, step / 8)
                for mark in positive
            )
            if is_fine and fits and positive[-1] / step <= MOST_POINTS:
                return step
    return None


def recoding_to_whole(marks: Sequence[Sequence[float]], n_items: int) -> str:
    """Advice for a test whose items have these `marks`, and the rest of its `n_items` 0 or 1.

    It covers every value of every item, so that no two merge, and the items keep their weights in the sum.
    """
    values = sorted(
        {
            0.0,
            *[1.0] * (len(marks) < n_items),
            *(each for own in marks for each in own if math.isfinite(each)),
        }
    )
    step = common_step(values)
    if step is None or len(values) > MOST_RULES:
        return "Correct the cells, or round the marks of all items to one step, such as halves, and count those steps."
    rules = option(
        "--recode", [f"{value:.15g}={round((value - values[0]) / step)}" for value in values]
    )
    return f"If these are marks, count them in steps of {step:.2g} with {rules} (in Python: ift.score_items)."
