"""An item and its splits in sentences, for text, pages, plots and the workbook alike."""

from ift_torch.model.record import FirstSplit, ItemFit, Record, Shrunken, TriedSplit
from ift_torch.report.text import formats, grades, who
from ift_torch.report.text.rules import OTHER_SIDE


def harder(fit: ItemFit) -> str:
    """Nobody solves a rating, or finds it hard."""
    return "lower scores" if fit.is_ordered else "harder"


def is_mostly_ratings(record: Record) -> bool:
    return 2 * sum(fit.is_ordered for fit in record.items) > len(record.items)


def harder_heading(record: Record) -> str:
    return "Lower scores for" if is_mostly_ratings(record) else "Harder for"


def heading(record: Record, item: int) -> str:
    """The item's name, and what was found in it."""
    fit = record.items[item]
    subscale = record.subscale_of[item].name
    name = fit.name if subscale is None else f"{fit.name} ({subscale})"
    if fit.untestable:
        return f"{name}: not testable, as {fit.untestable}"
    if not record.options.seeks_splits:
        return f"{name}: the model without DIF"
    if not record.splits[item]:
        return f"{name}: no DIF found"
    if record.is_review:
        return f"{name}: {record.type(item)} DIF, {record.verdict(item)}"
    grade = grades.of_split(record.worst_split(item))
    outcome = f"grade {grade}" if grade else "untested"
    return f"{name}: {record.type(item)} DIF, {outcome}"


def not_compared(record: Record, item: int) -> list[int]:
    """The covariates that offered the item no split."""
    compared = record.items[item].compared
    if compared is None or record.options.max_depth == 0:
        return []
    return [covariate for covariate, is_compared in enumerate(compared) if not is_compared]


def small_levels(record: Record, item: int) -> list[str]:
    """For each covariate, the levels that were too small to be compared on this item."""
    texts = []
    for index, levels in record.levels_not_compared(item).items():
        labels = ", ".join(record.covariates[index].labels[level] for level in levels)
        texts.append(f"{who.name_of(record.covariates, index)}: {labels}")
    return texts


def split_covariates(record: Record, item: int) -> list[int]:
    """The covariates that split the item, in the order of their first splits."""
    return list(dict.fromkeys(split.rule.covariate for split in record.splits[item]))


def for_whom(record: Record, split: TriedSplit) -> str:
    """The group that does worse, in a few words, to stand under "Harder for"."""
    text = harder_side(record, split)
    shared = who.among(record, split)
    return f"{text} (among {who.all_of(shared)})" if shared else text


def harder_side(record: Record, split: TriedSplit | FirstSplit) -> str:
    """The side of a split that does worse, without the splits above it."""
    side = split.effect.harder
    if side is None:
        return f"unknown (by {who.name_of(record.covariates, split.rule.covariate)})"
    if isinstance(split, TriedSplit):
        persons = who.side_of(record, split, side)
    else:
        persons = who.on_side(record.covariates, split.rule, side)
    if split.effect.crossing is None:
        return persons.short
    return f"depends on the score: {persons.short} at low scores, the others at high scores"


def finding(record: Record, split: TriedSplit, *, with_rivals: bool = True) -> str:
    """Which side of a split does worse, and what else could lie behind that."""
    text = _comparison(record, split)
    if with_rivals and (doubt := rivals(record, split)):
        text += f" This {doubt}."
    shared = who.among(record, split)
    if shared:
        clauses = ", and ".join(condition.clause for condition in shared)
        return f"Among persons whose {clauses}: {text}"
    return text[0].upper() + text[1:]


def rivals(record: Record, split: TriedSplit) -> str:
    """Such as "cannot be told apart from age". A rival that splits the item too is no doubt."""
    splitting = split_covariates(record, split.item)
    others = [rival for rival in split.rivals or () if rival not in splitting]
    if not others:
        return ""
    names = [who.name_of(record.covariates, rival) for rival in others]
    return f"cannot be told apart from {who.joined(names, 'or')}"


def sentences(record: Record, item: int) -> list[str]:
    """A paragraph for each split. Under `dif` both trees may split alike, which is said once."""
    paragraphs = []
    for split in record.splits[item]:
        size = _size_for_a_panel(split) if record.is_review else _size(split)
        parts = [finding(record, split), size, _boundary(record, split)]
        paragraphs.append(" ".join(part for part in parts if part))
    return list(dict.fromkeys(paragraphs))


def _comparison(record: Record, split: TriedSplit) -> str:
    effect = split.effect
    if effect.size is None or effect.harder is None:
        name = who.name_of(record.covariates, split.rule.covariate)
        return f"the item differs by {name}, but the size of the effect could not be estimated."
    worse = who.side_of(record, split, effect.harder)
    better = who.side_of(record, split, OTHER_SIDE[effect.harder])
    text = f"{harder(record.items[split.item])} when {worse.clause} than when it is {better.values}"
    if effect.crossing is None:
        return f"{text}."
    crossing = f"the curves cross near a score of {effect.crossing:.3g}"
    return f"{crossing}. Below it: {text}. Above it, the reverse holds."


def _size(split: TriedSplit) -> str:
    effect = split.effect
    if effect.size is None:
        return ""
    what = "effect" if effect.crossing is None else "average effect"
    grade = f"grade {grades.of_split(split)}" if split.grade else "untested"
    text = f"The {what} is {effect.size:.2f} delta units ({grade})."
    if grades.could_be_zero(split):
        text += " Its 95% interval includes 0."
    if effect.penalised:
        text += " One group's responses give no finite estimate, so this one is penalised."
    if split.shrunken is not None:
        text += (
            f" Expect about {split.shrunken.size:.2f} in a new sample. {_chance(split.shrunken)}"
        )
    return text


def _size_for_a_panel(split: TriedSplit) -> str:
    """The effect to expect. That of this sample is overstated, and is given only for want of it."""
    if split.shrunken is not None:
        size = f"Expect an effect of about {split.shrunken.size:.1f} delta units."
        return f"{size} {_chance(split.shrunken)}"
    if split.effect.size is None:
        return ""
    if split.effect.penalised:
        return "One group's responses hardly differ, so the size of the effect cannot be told."
    return f"The effect is {split.effect.size:.1f} delta units, which is probably overstated."


def _chance(shrunken: Shrunken) -> str:
    chance = formats.chance_in_words(shrunken.chance_moderate)
    return f"The chance that the true effect is moderate or large is {chance}."


def _boundary(record: Record, split: TriedSplit) -> str:
    """Where else the line between the two sides could lie."""
    ends = split.threshold_range
    if ends is None or ends.low == ends.high:
        return ""
    covariate = record.covariates[split.rule.covariate]
    if not covariate.has_levels:
        return f"The line between the groups may lie from {ends.low_text} to {ends.high_text}."
    # A threshold is the last level on the left, so the level at the low end is left in any case.
    movable = covariate.labels[int(ends.low) + 1 : int(ends.high) + 1]
    levels = who.Condition(covariate, covariate.name, levels=movable).values
    return f"The line between the groups is uncertain: {levels} may belong on the other side."
