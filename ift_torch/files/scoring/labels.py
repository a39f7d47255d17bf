"""What an item's value labels say about its points."""

import re
from collections.abc import Iterable, Mapping

from ift_torch.data.wording import FULL, NONE, credit_of, means_missing, points_by_label

Labels = Mapping[str, str]  # the label of each code, with the code as text


def credit_points(labels: Iterable[str]) -> dict[str, float] | None:
    """The points for those of an item's labels that tell them, or None if they give no credit.

    "Correct" beside "Incorrect" gives credit however many other labels there are, such as NAEP's
    "Illegible" and "Off task". Those others get no points here.
    """
    # NAEP numbers its kinds of wrong answer as "Incorrect #1".
    plain = {label: label.replace("#", "") for label in labels}
    texts = set(plain.values())
    points = points_by_label(texts)
    if points is None and {FULL, NONE} <= set(map(credit_of, texts)):
        points = points_by_label(text for text in texts if credit_of(text) or means_missing(text))
    if points is None:
        return None
    return {label: points[text] for label, text in plain.items() if text in points}


def gives_credit(labels: Labels) -> bool:
    return credit_points(labels.values()) is not None


def names_answers(labels: Labels) -> bool:
    """Whether a label names an answer, and does not just mark a gap or repeat its code."""
    return any(
        label and not means_missing(label) and not _repeats_code(code, label)
        for code, label in labels.items()
    )


def _repeats_code(code: str, label: str) -> bool:
    """Such as "2 points" or "Score 2" for the code 2."""
    pattern = rf"(?:score )?{re.escape(code)}(?: (?:points?|marks?))?"
    return bool(re.fullmatch(pattern, label, re.IGNORECASE))


def tells_of_gaps(labels: Labels) -> bool:
    """Whether 0 and 1 are labelled as in an indicator of nonresponse: "Answered all items"."""
    return any(re.search("missing|answered|respon", labels.get(code, ""), re.I) for code in "01")
