"""The grades in words, with a mark where a letter alone would mislead."""

from collections import Counter

from ift_torch.model.record import FirstSplit, Record, TriedSplit
from ift_torch.report.text import formats

WORDS = {"C": "large", "B": "moderate", "A": "negligible"}
EFFECT_NOTE = (
    "An effect is the difference between two groups at the same score, in ETS delta units. An "
    "effect of 1 is moderate: about 10 percentage points on a right/wrong item of middling "
    "difficulty."
)
GRADE_NOTE = (
    "A flagged item has grade C if its effect is 1.5 or more and significantly above 1, grade A if "
    "its effect is under 1, and otherwise grade B. An item that is not flagged has grade A, "
    "whatever its effect."
)


def counts(record: Record) -> dict[str, int]:
    """The number of items with each grade."""
    found = Counter(record.grade(item) for item in range(len(record.items)))
    return {grade: found[grade] for grade in WORDS}


def could_be_zero(split: TriedSplit) -> bool:
    """Whether the 95% interval of a split's effect includes 0."""
    ends = formats.interval(split.effect)
    return ends is not None and ends[0] <= 0


def of_split(split: TriedSplit) -> str:
    """The grade with its mark, such as "B?". Empty for a split without a grade."""
    if split.grade is None:
        return ""
    return f"{split.grade}?" if could_be_zero(split) else split.grade


def of_items(record: Record) -> list[str]:
    """Each item's grade with its mark. Empty for an item that was not tested."""
    if not record.options.tests_splits:
        return [""] * len(record.items)
    return [
        of_split(record.worst_split(item)) if splits else record.grade(item) or ""
        for item, splits in enumerate(record.splits)
    ]


def largest_first_splits(record: Record) -> dict[int, FirstSplit]:
    """For each item, the first split with the largest effect over all covariates."""
    measured = [split for split in record.first_splits or () if split.effect.size is not None]
    measured.sort(key=lambda split: split.effect.size or 0)
    return {split.item: split for split in measured}


def sentence(record: Record) -> str:
    """How many items have each grade."""
    n_items = counts(record)
    return (
        f"Grades: {n_items['C']} C (large), {n_items['B']} B (moderate), "
        f"{n_items['A']} A (negligible, or not flagged)."
    )


def zero_note(record: Record) -> str:
    """What a question mark after a grade means. Empty if there is none."""
    if not any(split.grade and could_be_zero(split) for split in record.tried_splits):
        return ""
    note = (
        "A question mark, as in B?, means that the effect's 95% interval includes 0, although the "
        "test was significant."
    )
    if record.design.weighted:
        note += " The test counts each person once, while the effect uses the sampling weights."
    return note
