"""An item and its splits in sentences, for text, pages, plots and the workbook alike."""

from ift_torch.model.record import FirstSplit, ItemFit, Record, Shrunken, TriedSplit
from ift_torch.report.text import formats, grades, scores, who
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
    side = split.effect.harder
    if side is not None and split.effect.crossing is None and who.splits_again(record, split):
        # The other side is then not everyone else.
        text += f", compared with {who.side_of(record, split, OTHER_SIDE[side]).by_itself}"
    shared = who.among(record, split)
    return f"{text} (among {who.all_of(shared)})" if shared else text


def harder_side(record: Record, split: TriedSplit | FirstSplit) -> str:
    """The side of a split that does worse, without the splits above it."""
    side = split.effect.harder
    if side is None:
        return f"unknown (by {who.name_of(record.covariates, split.rule.covariate)})"
    worse = _side(record, split, side)
    if split.effect.crossing is None:
        return worse.short
    if worse.left_out:
        better = _side(record, split, OTHER_SIDE[side])
        return f"{better.short} among high scorers, the others among low scorers"
    return f"{worse.short} among low scorers, the others among high scorers"


def _side(record: Record, split: TriedSplit | FirstSplit, side: str) -> who.Condition:
    if isinstance(split, TriedSplit):
        return who.side_of(record, split, side)
    return who.on_side(record.covariates, split.rule, side)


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


def main_finding(record: Record, item: int) -> str:
    """One paragraph on the item's leading split: for whom, how large, and how sure."""
    split = record.leading_split(item)
    size = _size_for_a_panel(split) if record.is_review else _size(record, split)
    parts = [finding(record, split), size, _uncertain_cut(record, split)]
    if record.is_close(split):
        parts.append("Its test stayed close, so another seed could decide it the other way.")
    return " ".join(part for part in parts if part)


def _comparison(record: Record, split: TriedSplit) -> str:
    effect = split.effect
    if effect.size is None or effect.harder is None:
        name = who.name_of(record.covariates, split.rule.covariate)
        return f"the item differs by {name}, but the size of the effect could not be estimated."
    worse = who.side_of(record, split, effect.harder)
    better = who.side_of(record, split, OTHER_SIDE[effect.harder])
    others = who.compared_with(worse, better)
    text = f"{harder(record.items[split.item])} when {worse.clause} than when it is {others}"
    if effect.crossing is None:
        return f"{text}."
    crossing = f"the curves cross near {scores.named(record, split.item, effect.crossing)}"
    return f"{crossing}. Below it: {text}. Above it, the reverse holds."


def _size(record: Record, split: TriedSplit) -> str:
    effect = split.effect
    if effect.size is None:
        return ""
    what = "effect" if effect.crossing is None else "average effect"
    facts = []
    if ends := formats.interval(effect):
        facts.append(f"95% interval {ends[0]:z.1f} to {ends[1]:.1f}")
    if split.grade:
        facts.append(f"grade {grades.of_split(split)}")
    facts.append(formats.test_of(record, split))
    text = f"The {what} is {effect.size:.2f} delta units ({'; '.join(facts)})."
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


def _uncertain_cut(record: Record, split: TriedSplit) -> str:
    """Which other cuts of the covariate would part the persons about as well."""
    ends = split.threshold_range
    if ends is None or ends.low == ends.high:
        return ""
    covariate = record.covariates[split.rule.covariate]
    if not covariate.has_levels:
        return f"Any cut from {ends.low_text} to {ends.high_text} fits about as well."
    # A threshold is the last level on the left, so the level at the low end is left in any case.
    movable = covariate.labels[int(ends.low) + 1 : int(ends.high) + 1]
    levels = who.Condition(covariate, covariate.name, levels=movable).values
    return f"The cut is uncertain: {levels} may belong to the other group."
