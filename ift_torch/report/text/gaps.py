"""Whether the flagged items change the result: one sentence for each covariate."""

from collections.abc import Sequence
from itertools import groupby

from ift_torch.model.consequences import Gap
from ift_torch.model.levels import MISSING
from ift_torch.model.record import Record
from ift_torch.report.text import who

HEADING = "Does it change the result?"
NOTE = (
    "SD is the standard deviation of ability within the groups, and +/- gives a 95% interval. DIF "
    "that all items share cannot be seen."
)
UNCHANGED = "no significant change"


def sentences(record: Record, *, only_moved: bool = False) -> list[str]:
    """For each subscale and covariate. Empty unless the result has consequences."""
    texts = []
    for part in record.parts:
        where = "" if part.subscale_name is None else f"{part.subscale_name}: "
        chosen = [gaps for gaps in by_covariate(part) if moved(gaps) or not only_moved]
        if chosen and part.consequences is not None and part.consequences.reason:
            texts.append(f"{where}No gap can be given, since {part.consequences.reason}.")
        else:
            texts += [where + _sentence(part, gaps) for gaps in chosen]
    return texts


def answer(record: Record) -> str:
    """The short answer, over all covariates. Empty if there is no gap to speak of."""
    judged = [
        (part, gaps)
        for part in record.parts
        for gaps in by_covariate(part)
        if any(gap.change_std_error is not None for gap in gaps)
    ]
    if not judged:
        return ""
    if not record.flagged:
        return "No item is flagged, so the gaps between groups stay as they are."
    changed = [(part, gap) for part, gaps in judged for gap in moved(gaps)]
    if not changed:
        return "No. The flagged items change no gap between groups beyond the margin of error."
    names = dict.fromkeys(who.name_of(part.covariates, gap.covariate) for part, gap in changed)
    largest = max(abs(gap.change or 0) for _, gap in changed)
    size = f"{largest:.2f} SD" if largest >= 0.005 else "less than 0.01 SD"
    return f"Yes, by up to {size}, where groups are compared by {who.joined(names, 'or')}."


def by_covariate(record: Record) -> list[list[Gap]]:
    """The gaps of one subscale."""
    gaps = () if record.consequences is None else record.consequences.gaps
    return [list(alike) for _, alike in groupby(gaps, key=lambda gap: gap.covariate)]


def moved(gaps: Sequence[Gap]) -> list[Gap]:
    """Those of one covariate's gaps whose change is significant. They share a level of 5%."""
    tested = [gap for gap in gaps if gap.change_std_error]
    return [
        gap
        for gap in tested
        if abs(gap.change or 0) > gap.margin(gap.change_std_error or 0, 0.05 / len(tested))
    ]


def _sentence(record: Record, gaps: list[Gap]) -> str:
    known = [gap for gap in gaps if gap.as_scored is not None]
    if not known:
        name = who.name_of(record.covariates, gaps[0].covariate)
        return f"By {name} no gap can be given, since {gaps[0].reason}."
    changed = moved(known)
    if changed:
        gap = max(changed, key=lambda gap: abs(gap.change or 0))
    else:
        gap = max(known, key=_clearness)
    text = _as_scored(record, gap)
    if not record.flagged:
        return f"{text}."
    if gap.change_std_error is None:
        return f"{text}; what the flagged items do to that is unknown, since {gap.reason}."
    if changed:
        return f"{text}, and allowing for the flagged items {_change(gap)}{_others(changed)}."
    return f"{text}, and allowing for the flagged items makes it {_new_size(gap)} ({UNCHANGED})."


def _clearness(gap: Gap) -> tuple[bool, float]:
    """A key that puts the widest gap last, as judged by its interval's end that is nearer to 0."""
    return gap.level != MISSING, abs(gap.as_scored or 0) - gap.margin(gap.std_error or 0)


def _as_scored(record: Record, gap: Gap) -> str:
    level = who.at_level(record.covariates, gap.covariate, gap.level)
    reference = who.at_level(record.covariates, gap.covariate, gap.reference)
    size = gap.as_scored or 0
    amount = _with_margin(size, gap.margin(gap.std_error or 0))
    return (
        f"Ability is {amount} SD {_direction(size)} when {level.clause} than when it is "
        f"{reference.values}"
    )


def _change(gap: Gap) -> str:
    before = gap.as_scored or 0
    after = gap.split or 0
    verb = "widens" if abs(after) > abs(before) else "narrows"
    if before * after < 0:
        verb = "moves"
    amount = _with_margin(after - before, gap.margin(gap.change_std_error or 0))
    return f"{verb} that by {amount}, to {_new_size(gap)}"


def _new_size(gap: Gap) -> str:
    after = gap.split or 0
    has_turned = _direction(after) != _direction(gap.as_scored or 0)
    return f"{abs(after):.2f} {_direction(after)}" if has_turned else f"{abs(after):.2f}"


def _others(changed: list[Gap]) -> str:
    return f" (the largest of {len(changed)} such changes)" if len(changed) > 1 else ""


def _direction(size: float) -> str:
    return "lower" if size < 0 else "higher"


def _with_margin(size: float, margin: float) -> str:
    digits = 3 if margin < 0.01 else 2
    return f"{abs(size):.{digits}f} +/- {margin:.{digits}f}"
