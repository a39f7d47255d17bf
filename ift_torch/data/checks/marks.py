"""Marks as teachers give them, such as halves or 0.83 out of 0.83, as whole numbers of one step."""

import math
from collections.abc import Iterable, Sequence

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.value_counts import plain_value
from ift_torch.options import MOST_POINTS

# Marks are exported with two decimals, so 0.67 has to pass for twice 0.33.
ROUNDING = 0.0101
MOST_PARTS = 12
MOST_RULES = 24


def common_step(marks: Iterable[float]) -> float | None:
    """The largest step of which all marks are whole multiples, if one keeps them few."""
    sizes = sorted({abs(mark) for mark in marks if mark and math.isfinite(mark)}) or [1.0]
    smallest = sizes[0]
    largest = sizes[-1]
    for parts in range(1, MOST_PARTS + 1):
        rough = smallest / parts
        # Rounding matters least in the largest mark, so it gives the more exact step.
        refined = largest / round(largest / rough)
        for step in (rough, refined):
            # A step that is hardly larger than the rounding would fit any marks.
            is_telling = step > 4 * ROUNDING or parts == 1
            if is_telling and _are_multiples(sizes, step) and largest / step <= MOST_POINTS:
                return step
    return None


def _are_multiples(marks: Iterable[float], step: float) -> bool:
    tolerance = min(ROUNDING, step / 8)
    return all(abs(mark - step * round(mark / step)) <= tolerance for mark in marks)


def recoding_to_whole(marks: Sequence[Sequence[float]], n_items: int) -> Message:
    """Advice for a test in which some items have these `marks`, and the others 0 or 1.

    The recoding covers every value of all `n_items` items. So no two values merge, and the items
    keep their weights in the sum.
    """
    distinct = {mark for item_marks in marks for mark in item_marks if math.isfinite(mark)}
    distinct.add(0.0)
    if len(marks) < n_items:
        distinct.add(1.0)
    values = sorted(distinct)
    has_penalties = _has_penalties(marks)
    lowest = 0 if has_penalties else values[0]
    step = common_step(value for value in values if value >= lowest)
    if step is None or len(values) > MOST_RULES:
        return Message(
            "Correct the cells, or round the marks of all items to one step, such as halves, and "
            "count those steps."
        )
    recoding = {plain_value(float(value)): round(max(value - lowest, 0) / step) for value in values}
    how = f"If these are marks, count them in steps of {step:.3g} with "
    if has_penalties:
        how = "If these are marks with a penalty for a wrong answer, give that 0 points with "
    return Message(how, Remedy("recode", recoding), ".")


def _has_penalties(marks: Sequence[Sequence[float]]) -> bool:
    """Whether the negative marks are those of wrong answers, and no part of a rating scale."""
    penalised = [sorted(item_marks) for item_marks in marks if min(item_marks, default=0) < 0]
    return bool(penalised) and all(
        min(others, default=0) >= 0 and -penalty != max(others, default=0)
        for penalty, *others in penalised
    )
