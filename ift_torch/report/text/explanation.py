"""Why an item is flagged, or why not: what was compared, what came out, and which rule decided.

It is written for a user who has seen another outcome elsewhere. So after the rule come the ways in
which another analysis may have differed.
"""

from collections.abc import Iterator, Sequence

from ift_torch.errors import counted, listing
from ift_torch.model.record import FirstSplit, Record, TriedSplit
from ift_torch.model.tree import is_crossing
from ift_torch.report.text import cautions, closing, formats, who, words
from ift_torch.report.text.summary import section, wrapped

# Two effects differ enough to be mentioned if they are this far apart, in delta units.
NOTABLE_DIFFERENCE = 0.25
# From this many SDs between two groups, a sum no longer matches them well.
NOTABLE_SCORE_GAP = 0.5
SCORE_WORDS = {
    "sum": "their sum score",
    "equated": "their equated sum score",
    "irt": "their ability",
    "outside": "an outside score",
}


def explanation(record: Record, item: int, covariates: Sequence[int]) -> str:
    """A paragraph on the item, and a section for each of the covariates."""
    fit = record.items[item]
    lines = wrapped(f"{fit.name}: {_outcome(record, item)}")
    has_no_model = fit.untestable and fit.intercepts[0].separated
    if has_no_model or not record.options.seeks_splits:
        return "\n".join(lines)
    lines += wrapped(_matching(record, item))
    if caution := cautions.marks(record).get(item):
        lines += wrapped(f"Caution: {caution}. The summary says why.")
    for covariate in covariates:
        heading = f"By {who.name_of(record.covariates, covariate)}"
        lines += section(heading, list(_by_covariate(record, item, covariate)))
    if record.first_splits is None:
        lines += ["", *wrapped(closing.lacking(record)[0])]
    return "\n".join(lines)


def _outcome(record: Record, item: int) -> str:
    if record.items[item].untestable:
        return f"not tested, as {record.items[item].untestable}."
    if not record.options.seeks_splits:
        return "not tested, as no split was sought."
    names = [who.name_of(record.covariates, each) for each in words.split_covariates(record, item)]
    if not record.options.tests_splits:
        done = f"split by {who.joined(names)}" if names else "not split"
        return f"{done}, without any test. This is no evidence on DIF."
    if not names:
        return "not flagged."
    return f"flagged by {who.joined(names)}. Its verdict is {record.verdict(item)}."


def _matching(record: Record, item: int) -> str:
    source = record.scoring_of(item).source
    persons = counted(record.items[item].n, "person")
    text = f"{persons} answered it. They were matched on {SCORE_WORDS[source]}"
    if source == "outside":
        return f"{text}."
    fits = [record.items[each] for each in record.subscale_of[item].items]
    left_out = [fit.name for fit in fits if fit.n and not fit.anchor]
    if not left_out:
        return f"{text}, from all items."
    anchors = counted(sum(fit.anchor for fit in fits), "anchor")
    itself = "" if record.items[item].anchor else " and the item itself"
    return f"{text}, from {anchors}{itself}. These are no anchors: {listing(left_out)}."


def _by_covariate(record: Record, item: int, covariate: int) -> Iterator[str]:
    if covariate in words.not_compared(record, item):
        yield f"Decided by too few persons: {_too_few(record, covariate)}"
        yield from _small_levels(record, item, covariate)
        return
    first = _first_split(record, item, covariate)
    tried = [
        split
        for split in record.tried_splits
        if split.item == item and split.rule.covariate == covariate
    ]
    if first is not None:
        yield _comparison(record, first)
    at_root = [split for split in tried if not split.path]
    # Where the curves were tested for crossing, the uniform split may still have had no turn.
    if not any(split.status != "rejected" or not _crosses(record, split) for split in at_root):
        yield _why_no_turn(record, item, first)
    for split in sorted(at_root, key=lambda split: _crosses(record, split) and not split.accepted):
        yield _decision(record, split)
    if _crossing_was_too_small(record, item, at_root):
        yield "Crossing curves were not tested, since they differ too little to matter."
    yield from _further_splits(record, [split for split in tried if split.path])
    yield from _small_levels(record, item, covariate)
    if first is not None:
        yield from _elsewhere(record, first)


def _first_split(record: Record, item: int, covariate: int) -> FirstSplit | None:
    splits = (split for split in record.first_splits or () if split.item == item)
    return next((split for split in splits if split.rule.covariate == covariate), None)


def _crosses(record: Record, split: TriedSplit) -> bool:
    return is_crossing(record.options.kind, split.component)


def _crossing_was_too_small(record: Record, item: int, at_root: Sequence[TriedSplit]) -> bool:
    """A crossing split goes first, so in a full run nothing else can keep it from its turn."""
    options = record.options
    if options.kind != "both" or options.stopping != "item" or options.max_splits is not None:
        return False
    winner = record.first_passed(item)
    had_turn = any(_crosses(record, split) for split in [*at_root, *filter(None, [winner])])
    return options.tests_splits and options.min_effect > 0 and not had_turn


def _too_few(record: Record, covariate: int) -> str:
    needed = f"min_leaf = {counted(record.options.min_leaf, 'person')}"
    if not record.options.missing_group:
        needed += " with a known value"
    if covariate in record.cluster_level:
        needed += ", and enough clusters,"
    return f"no split leaves {needed} on each side. So nothing was compared."


def _small_levels(record: Record, item: int, covariate: int) -> Iterator[str]:
    small_levels = record.items[item].small_levels
    labels = record.covariates[covariate].labels
    if small_levels and small_levels[covariate]:
        names = listing(f'"{labels[level]}"' for level in small_levels[covariate])
        fewest = counted(record.options.min_leaf, "person")
        yield f"Too few persons: {names} had under {fewest} here, and could not be a side alone."


def _comparison(record: Record, split: FirstSplit) -> str:
    left, right = (who.on_side(record.covariates, split.rule, side) for side in "LR")
    sides = f"{left.short} ({counted(split.n_left, 'person')}) with {right.short}"
    text = f"Compared: {sides} ({split.n_right:,})"
    if split.n_cuts > 1:
        text += f", the best of {split.n_cuts} cuts"
    ends = formats.interval(split.effect)
    if ends is None:
        return f"{text}. The effect could not be estimated."
    direction = f"{words.harder(record.items[split.item]).capitalize()} for"
    if split.effect.crossing is not None:
        direction = "Who does worse"
    return (
        f"{text}. {direction} {words.harder_side(record, split)}. The effect is "
        f"{_size(split.effect.size, record)} delta units (95% interval {ends[0]:z.2f} to "
        f"{ends[1]:.2f})."
    )


def _size(size: float | None, record: Record) -> str:
    """An effect, with the digits that it takes to show on which side of a limit it lies."""
    if size is None:
        return "unknown"
    limits = (record.options.min_effect, record.options.min_effect / 2)
    is_near = any(limit - 0.005 <= size < limit for limit in limits)
    return f"{size:.4f}" if is_near else f"{size:.2f}"


def _why_no_turn(record: Record, item: int, first: FirstSplit | None) -> str:
    options = record.options
    least = options.least_to_test(is_crossing=False)
    if first is not None and first.effect.size is not None and first.effect.size < least:
        return (
            f"Decided by the smallest effect: under {least:g}, which is half of min_effect = "
            f"{options.min_effect:g}, a split is not even tested."
        )
    if winner := record.first_passed(item):
        name = who.name_of(record.covariates, winner.rule.covariate)
        why = "is tested first" if _crosses(record, winner) else "was stronger"
        kind = "crossing split" if _crosses(record, winner) else "split"
        fate = "passed its test" if winner.accepted else "stood until it was cut back"
        return (
            f"Decided by another split: the {kind} by {name} {why}, and {fate}. This covariate "
            "could then only split its two sides further."
        )
    endings = closing.ending(record)
    if endings:
        return f"Decided by the end of the growing, which came before its turn. {endings[0]}"
    return "It was not tested."


def _decision(record: Record, split: TriedSplit) -> str:
    """What became of a split that had its turn."""
    if split.p_value is None:
        return "Taken without a test." if split.accepted else "Cut back, since its effect is small."
    test = _test(record, split)
    if split.status == "rejected" and split.p_value <= split.level:
        return f"Decided by a failed fit: {test} The model with this split did not converge."
    if split.status == "rejected":
        return _missed_level(record, split, test)
    if split.status == "pruned":
        return _cut_back(record, split, test)
    return " ".join([f"Flagged: {test}", *_size_rule(record, split), *_verdict_rule(record, split)])


def _test(record: Record, split: TriedSplit) -> str:
    name = "the test"
    if record.options.kind == "dif":
        name = f"the test of the {split.component}"
    elif _crosses(record, split):
        name = "the test for crossing curves"
    p_value = split.p_value or 1
    digits = 4 if f"{p_value:.2g}" == f"{split.level:.2g}" else 2
    sign = "<=" if formats.is_at_floor(split) else "="
    outcome = "reaches" if p_value <= split.level else "misses"
    level = f"the level {split.level:.{digits}g}"
    text = f"{name} gave p {sign} {p_value:.{digits}g}, which {outcome} {level}."
    if record.is_close(split):
        text += " That is so close that another seed could decide it the other way."
    return text


def _missed_level(record: Record, split: TriedSplit, test: str) -> str:
    would_pass_alone = (split.p_value or 1) <= record.options.alpha
    if _crosses(record, split) and not would_pass_alone:
        return _as_sentence(test)
    opening = _as_sentence(test) if _crosses(record, split) else f"Decided by the level: {test}"
    texts = [opening, *_sharing(record, split)]
    if would_pass_alone:
        texts.append("As the only test, it would have passed.")
    if split.rule.covariate in record.cluster_level:
        texts.append("The test counts clusters and not persons, since this covariate is theirs.")
    return " ".join(texts)


def _as_sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _sharing(record: Record, split: TriedSplit) -> Iterator[str]:
    """How the level of a first split follows from alpha."""
    options = record.options
    missed = words.not_compared(record, split.item)
    names = [
        who.name_of(record.covariates, covariate)
        for covariate in range(len(record.covariates))
        if covariate not in missed
    ]
    steps = []
    share = options.share_of_alpha(split.component)
    if share < 1:
        steps.append(f"this kind of split gets {share:.0%} of it")
    if len(names) > 1:
        steps.append(f"{len(names)} covariates share it equally ({listing(names)})")
    if steps:
        yield f"Alpha is {options.alpha:g}, but {', and '.join(steps)}."


def _cut_back(record: Record, split: TriedSplit, test: str) -> str:
    options = record.options
    fit = record.items[split.item]
    if fit.p_adjusted is not None and fit.p_adjusted > options.alpha:
        return (
            f"Decided by the adjustment over all items: {test} But under p_adjust = "
            f"{options.p_adjust!r} the item's p is {fit.p_adjusted:.2g}, which misses alpha = "
            f"{options.alpha:g}."
        )
    return (
        f"Decided by the smallest effect: {test} But its effect of "
        f"{_size(split.effect.size, record)} is under min_effect = {options.min_effect:g}."
    )


def _size_rule(record: Record, split: TriedSplit) -> Iterator[str]:
    least = record.options.min_effect
    if not least or split.effect.size is None:
        return
    effect = f"Its effect of {_size(split.effect.size, record)}"
    if split.effect.size >= least:
        yield f"{effect} reaches min_effect = {least:g}."
    else:
        yield f"{effect} is under min_effect = {least:g}, but it leads on to a split that is not."


def _verdict_rule(record: Record, split: TriedSplit) -> Iterator[str]:
    chance = "cannot be estimated"
    if split.chance is not None:
        chance = f"is {formats.chance_in_words(split.chance)}"
    yield f"The chance that it is truly moderate or large {chance}, which makes it {split.verdict}."
    if rivals := words.rivals(record, split):
        yield f"It {rivals}."


def _further_splits(record: Record, splits: Sequence[TriedSplit]) -> Iterator[str]:
    for split in splits:
        if split.accepted:
            yield f"{words.finding(record, split, with_rivals=False)} {_decision(record, split)}"
    n_others = sum(not split.accepted for split in splits)
    if n_others:
        yield f"Below the item's first split, {counted(n_others, 'test')} led to no further one."


def _elsewhere(record: Record, split: FirstSplit) -> Iterator[str]:
    """The choices of this analysis that made a difference to the effect."""
    size = split.effect.size
    otherwise = split.otherwise
    if size is None or otherwise is None:
        return
    unweighted = otherwise.unweighted_size
    if unweighted is not None and _differ(record, size, unweighted):
        yield (
            f"The weights matter: without them the effect is {_size(unweighted, record)}. The test "
            "counts each person once, but the effect uses the weights."
        )
    unpurified = otherwise.unpurified_size
    comparable = unweighted if record.design.weighted else size
    if unpurified is not None and comparable and _differ(record, comparable, unpurified):
        no_weights = " and without weights" if record.design.weighted else ""
        yield (
            f"The anchors matter: before purification{no_weights}, the effect was "
            f"{_size(unpurified, record)}. The score then still held other items with DIF."
        )
    if otherwise.score_gap >= NOTABLE_SCORE_GAP:
        gap = f"The score matters: these groups are {otherwise.score_gap:.1f} SD apart."
        if record.scoring_of(split.item).source == "irt":
            yield f"{gap} Matched on a sum, as by screen or Mantel-Haenszel, it may look otherwise."
        else:
            yield f"{gap} This score can then give false flags. A review matches on ability."


def _differ(record: Record, one: float, other: float) -> bool:
    least = record.options.min_effect
    return abs(one - other) >= NOTABLE_DIFFERENCE or (one >= least) != (other >= least)
