"""What a panel asks of the flags, in sentences: how many will hold, and who loses how many points."""

from ift_torch.advice import Message, Remedy
from ift_torch.errors import counted, listing
from ift_torch.model.record import FirstSplit, LevelImpact, Record, Step
from ift_torch.model.shrinkage import FEWEST_FINITE_EFFECTS, FEWEST_ITEMS
from ift_torch.report import words

IMPACT_NOTE = (
    "Points are those of the whole test, against everyone at the same score. They rest on the raw effects and on the "
    "anchors: a shift that all items share cannot be seen."
)
SHRUNKEN_NOTE = (
    "An item is flagged because its effect came out large. The shrunken effect is what to expect in a new sample, "
    "and the chance is that of a true effect of 1 or more."
)


def expected_moderate(record: Record) -> float | None:
    chances = [each.chance_moderate for item in record.flagged if (each := record.shrunken(item))]
    return sum(chances) if chances else None


def outlook(record: Record) -> str:
    """Empty where no flag has a shrunken effect."""
    expected, n_known = (
        expected_moderate(record),
        sum(bool(record.shrunken(item)) for item in record.flagged),
    )
    if expected is None:
        return ""
    if len(record.flagged) == 1:
        return f"The chance that this flag is at least moderate (1 delta unit or more) is {words.chance(expected)}."
    flags = counted(n_known, "flag") + " with a shrunken effect" * (n_known < len(record.flagged))
    return f"Of the {flags}, {expected:.1f} are expected to be at least moderate (1 delta unit or more)."


def not_shrunken(record: Record) -> list[str]:
    """Why values are missing."""
    options = record.options
    if not record.has_impact or not record.first_splits:
        return []
    if options.kind != "udif" or options.steps != "common":
        return [
            Message(
                "There are no shrunken effects: they need ",
                Remedy("kind", "udif"),
                " with ",
                Remedy("steps", "common"),
                ".",
            )
        ]
    compared = {split.rule.covariate for split in record.first_splits}
    lacking = compared - {split.rule.covariate for split in record.first_splits if split.shrunken}
    names = listing(record.covariates[index].name for index in sorted(lacking))
    splits: list[FirstSplit | Step] = [*record.first_splits, *record.steps]
    separated = {
        f"{record.items[each.item].name} by {record.covariates[each.rule.covariate].name}": None
        for each in splits
        if not each.shrunken and each.rule.covariate not in lacking
    }
    needed = f"at least {FEWEST_ITEMS} compared items, and {FEWEST_FINITE_EFFECTS} finite effects"
    too_few = f"There are no shrunken effects by {names}: they need {needed}."
    no_fit = f"A split has no shrunken effect where a side is separated or its fit failed: {listing(separated, 6)}."
    return [too_few] * bool(names) + [no_fit] * bool(separated)


def impact_sentences(record: Record) -> list[str]:
    """One per covariate, if any item is flagged."""
    if len(record.parts) > 1:
        return [sentence for part in record.parts for sentence in impact_sentences(part)]
    if record.impact is None or not record.flagged:
        return []
    return [_impact_sentence(record, covariate) for covariate in range(len(record.covariates))]


def largest_loss(record: Record) -> str:
    """The sentence of the covariate that costs a level most."""
    if len(record.parts) > 1:
        return " ".join(map(largest_loss, record.parts)).strip()
    levels = [
        level
        for covariate in range(len(record.covariates))
        for level in _ranked(record, covariate)[:1]
    ]
    worst = min(levels, key=lambda level: level.points or 0, default=None)
    return _impact_sentence(record, worst.covariate) if worst and record.flagged else ""


def _ranked(record: Record, covariate: int) -> list[LevelImpact]:
    """From the largest loss to the largest gain, less the levels that are too small to have a leaf."""
    levels = (
        [each for each in record.impact.levels if each.covariate == covariate]
        if record.impact
        else []
    )
    levels = [
        each for each in levels if each.points is not None and each.n >= record.options.min_leaf
    ]
    return sorted(levels, key=lambda level: level.points or 0)


def _impact_sentence(record: Record, covariate: int) -> str:
    assert record.impact is not None
    levels, name, sd = (
        _ranked(record, covariate),
        record.covariates[covariate].name,
        record.impact.points_sd,
    )
    if not levels:
        return f"The levels of {name} are too small to tell who loses points."
    loss, gain, whole = (
        -(levels[0].points or 0),
        levels[-1].points or 0,
        counted(record.most_points, "point"),
    )
    if max(loss, gain) < 0.005:
        return f"By {name}, nobody gains or loses as much as 0.01 of {whole} on average."
    loser, winner = words.level(record, levels[0]), words.level(record, levels[-1])
    if loss < 0.005:
        return f"By {name}, no large level loses points, and persons with {winner} gain {gain:.2f} of {whole}."
    in_sds = f" ({loss / sd:.3f} SD)" if sd else ""
    gains = f", and those with {winner} gain {gain:.2f}" * (gain >= 0.005)
    return f"Persons with {loser} lose {loss:.2f} of {whole}{in_sds}{gains}."
