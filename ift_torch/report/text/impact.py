"""What the flags add up to, in sentences: who loses how many points of the whole test."""

from ift_torch.errors import counted
from ift_torch.model.record import LevelImpact, Record
from ift_torch.report.text import who

IMPACT_NOTE = (
    "A group loses points if the flagged items together give it fewer than they give all persons "
    "of the same score. This rests on the effects as measured. A disadvantage that all items share "
    "cannot be seen."
)
SMALLEST_SHOWN = 0.005  # points; less would be printed as 0.00


def impact_sentences(record: Record) -> list[str]:
    """One for each covariate, in each subscale that has a flag."""
    covariates = range(len(record.covariates))
    return [_sentence(part, covariate) for part in affected(record) for covariate in covariates]


def affected(record: Record) -> list[Record]:
    """The record's parts that have a flag, and whose impact is known.

    Where a result has the gaps in ability, those say more, and the impact is left to its table.
    """
    if record.has_consequences:
        return []
    return [part for part in record.parts if part.has_impact and part.flagged]


def answer(record: Record) -> str:
    """The largest loss of any group. Empty if no group is large enough to tell."""
    losses = []
    for part in affected(record):
        assert part.impact is not None
        for level in _ranked(part)[:1]:
            loss = max(0.0, -(level.points or 0))
            where = "" if part.subscale_name is None else f" in {part.subscale_name}"
            text = f"{loss:.2f} of {counted(part.most_points, 'point')}{where}"
            # Subscales differ in length, so their losses are compared in standard deviations.
            losses.append((loss / (part.impact.points_sd or 1), text))
    if not losses:
        return ""
    _, largest = max(losses)
    return f"The flagged items cost a group up to {largest}."


def _ranked(record: Record) -> list[LevelImpact]:
    """From the largest loss to the largest gain, less the levels that could not be a leaf."""
    assert record.impact is not None
    levels = [
        level
        for level in record.impact.levels
        if level.points is not None and level.n >= record.options.min_leaf
    ]
    if not record.options.missing_group:
        levels = [level for level in levels if not who.in_level(record, level).has_missing]
    return sorted(levels, key=lambda level: level.points or 0)


def _sentence(record: Record, covariate: int) -> str:
    assert record.impact is not None
    name = who.name_of(record.covariates, covariate)
    levels = [level for level in _ranked(record) if level.covariate == covariate]
    where = "" if record.subscale_name is None else f" in {record.subscale_name}"
    if not levels:
        return f"The groups of {name} are too small to tell who loses points{where}."

    loss = -(levels[0].points or 0)
    gain = levels[-1].points or 0
    losers = who.in_level(record, levels[0])
    winners = who.in_level(record, levels[-1])
    whole = counted(record.most_points, "point") + where
    if max(loss, gain) < SMALLEST_SHOWN:
        return f"By {name}, no group gains or loses as much as 0.01 of {whole}."
    if loss < SMALLEST_SHOWN:
        return (
            f"When {winners.clause}, persons gain {gain:.2f} of {whole} on average. No group "
            "that is large enough to judge loses as much as 0.01."
        )

    text = f"When {losers.clause}, persons lose {loss:.2f} of {whole} on average"
    if record.impact.points_sd:
        text += f" ({loss / record.impact.points_sd:.3f} standard deviations)"
    if gain >= SMALLEST_SHOWN:
        text += f". When it is {winners.values}, they gain {gain:.2f}"
    return f"{text}."
