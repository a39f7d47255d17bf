"""What closes a summary or a report: the method, what it left out, and advice for the analyst."""

from dataclasses import asdict

from ift_torch.advice import Message, Remedy
from ift_torch.errors import counted, listing
from ift_torch.model.record import FirstSplit, Record, TriedSplit
from ift_torch.model.shrinkage import FEWEST_FINITE_EFFECTS, FEWEST_ITEMS, SHRUNKEN_KINDS
from ift_torch.model.verdicts import LEAST_LIKELY, LEAST_POSSIBLE
from ift_torch.report.text import formats, grades, opening, scores, who, words

MANY_LEVELS = 5  # an unordered covariate with this many has large statistics by chance
MOST_NAMED = 12
SHRUNKEN_NOTE = (
    "Items are flagged because their effects came out large, so those effects are overstated. The "
    "shrunken effect is what to expect in a new sample. The chance is the probability that the "
    "true effect is moderate or large."
)
VERDICT_NOTE = (
    f"The verdict goes by that chance: likely from {LEAST_LIKELY:.0%}, possible from "
    f"{LEAST_POSSIBLE:.0%}, and doubtful below. A flag without a chance counts as possible."
)
P_NOTE = (
    "A p-value allows for all the covariates that were tried, so it can be compared with alpha."
)
ADJUSTED_P_NOTE = "That of an item's first split is also adjusted over all items."
FLOOR_NOTE = (
    "A p-value with <= before it is the smallest that the number of permutations can give. With "
    "more of them it might be smaller."
)


def reading_notes(record: Record) -> list[str]:
    """What the numbers and the marks in the list of flags mean."""
    if not record.flagged:
        return []
    notes = [grades.EFFECT_NOTE]
    if record.options.score_model == "irt":
        notes.insert(0, scores.ABILITY_NOTE)
    if record.is_review:
        return [*notes, SHRUNKEN_NOTE, VERDICT_NOTE]
    if opening.outlook(record):
        notes.append(SHRUNKEN_NOTE)
    elif record.options.tests_splits:
        notes.append("Effects that are only just significant are overstated.")
    if record.options.tests_splits:
        notes.append(f"{grades.GRADE_NOTE} {grades.zero_note(record)}".strip())
        notes.append(f"{P_NOTE} {ADJUSTED_P_NOTE}" if record.options.p_adjust else P_NOTE)
    if any(split.accepted and formats.is_at_floor(split) for split in record.tried_splits):
        notes.append(FLOOR_NOTE)
    return notes


def method(record: Record) -> list[str]:
    """How the result came about."""
    return [
        *map(_matching, record.parts),
        *(note for note in _notes(record) if not is_advice(note)),
    ]


def advice(record: Record) -> list[str]:
    """What the analyst might do about it. The warnings are not among these."""
    return [
        *(note for note in _notes(record) if is_advice(note)),
        *_close_calls(record),
        *_false_alarm_advice(record),
        *_screen_advice(record),
        *lacking(record),
    ]


def is_advice(note: str) -> bool:
    return bool(Message(note).remedies)


def not_compared(record: Record, most: int = MOST_NAMED) -> list[str]:
    """Where the absence of a flag says nothing. Each list is cut to `most` names."""
    lines = []
    untestable = [f"{fit.name} ({fit.untestable})" for fit in record.items if fit.untestable]
    if untestable:
        lines.append(f"Not testable: {listing(untestable, most)}.")

    testable = [item for item, fit in enumerate(record.items) if not fit.untestable]
    missed: dict[int, list[str | int]] = {}
    for item in testable:
        for covariate in words.not_compared(record, item):
            missed.setdefault(covariate, []).append(record.items[item].name)
    for covariate, names in missed.items():
        items = "any item" if len(names) == len(testable) else listing(names, most)
        name = who.name_of(record.covariates, covariate)
        reason = "which offers no split that is large enough"
        lines.append(f"Not compared by {name}, {reason}: {items}.")
    return lines + _small_levels(record, testable, most)


def _small_levels(record: Record, testable: list[int], most: int) -> list[str]:
    """The levels that were too small to be a group of their own, and on which items."""
    items_by_level: dict[tuple[int, int], list[str | int]] = {}
    for item in testable:
        for covariate, levels in record.levels_not_compared(item).items():
            for level in levels:
                items_by_level.setdefault((covariate, level), []).append(record.items[item].name)

    # Levels that are too small on the very same items share a line.
    labels_by_items: dict[tuple[int, tuple[str | int, ...]], list[str]] = {}
    for (covariate, level), names in sorted(items_by_level.items()):
        label = record.covariates[covariate].labels[level]
        labels_by_items.setdefault((covariate, tuple(names)), []).append(f'"{label}"')
    lines = []
    for (covariate, missed), labels in labels_by_items.items():
        name = who.name_of(record.covariates, covariate)
        items = "any item" if len(missed) == len(testable) else listing(missed, most)
        lines.append(
            f"{name}: too few persons with {listing(labels, most)} to be compared as a group of "
            f"their own, on {items}."
        )
    if len(lines) > most:
        lines[most:] = [f"Other levels are too small on some items ({len(lines) - most} cases)."]
    return lines


NO_CONSEQUENCES = Message(
    "This result has no gaps or abilities. To get them, run it again with ",
    Remedy("consequences", True),
    ".",
)


def lacking(record: Record) -> list[str]:
    """What a result of an earlier format cannot tell."""
    saved_by = f"This result was saved by ift-torch {record.version}."
    if record.has_impact:
        has_old_shifts = any(
            part.flagged and part.impact and part.impact.compositions is None
            for part in record.parts
        )
        fault = "Its points gained and lost do not average 0 where groups differ in ability."
        return [f"{saved_by} {fault} To correct them, run it again."] if has_old_shifts else []
    lacks = "shrunken effects, the ranges of thresholds and the impact"
    if record.first_splits is None:
        lacks = (
            "the effects of unflagged items, Mantel-Haenszel, the items' p-values, what was not "
            f"compared, {lacks}"
        )
    return [f"{saved_by} It lacks {lacks}. To get them, run it again."]


def source(record: Record) -> list[tuple[str, str]]:
    """What is known of the command, the files and the columns, as headings with their texts."""
    known = record.provenance
    files = [
        ("File", f"{file.name}, SHA-256 {file.sha256}" if file.sha256 else file.name)
        for file in known.files
    ]
    entries = [
        ("Command", known.command),
        *files,
        ("Groups", who.titled(known.by, known.by_label)),
        ("Outside score", ", ".join(known.matching)),
        ("Weights", known.weights),
        ("Clusters", ", ".join(known.clusters)),
        ("Replicates", ", ".join(known.replicates)),
    ]
    return [(heading, text) for heading, text in entries if text]


def settings(record: Record) -> dict[str, str]:
    """The options of the fit, its device and its release, as text."""
    shown = {}
    for name, value in asdict(record.options).items():
        if name == "subscales" and value:
            value = "; ".join(f"{part}: {counted(len(value[part]), 'item')}" for part in value)
        if name == "anchors" and value:
            value = ", ".join(map(str, value))
        if name == "reference" and value:
            value = "; ".join(f"{covariate}: {level}" for covariate, level in value.items())
        if value is None:
            value = "no limit" if name in ("max_splits", "max_depth") else "none"
        shown[name] = str(value)
    if not record.options.until_decided:
        shown["n_permutations"] = str(record.options.n_draws)
    return shown | {"device": record.device, "version": record.version}


def _notes(record: Record) -> list[str]:
    return [*record.notes, *ending(record), *_not_shrunken(record)]


def _matching(record: Record) -> str:
    """How the score of one of a record's parts was made."""
    scoring = record.scoring
    persons = "Persons" if record.subscale_name is None else f"In {record.subscale_name}, persons"
    if scoring.source == "outside":
        shift = f", shifted to start at 0 (less {scoring.origin:.6g})" if scoring.origin else ""
        return f"{persons} are matched on an outside score{shift}."

    has_steps = any(fit.is_ordered for fit in record.items)
    score = "sum score"
    if scoring.source == "equated":
        model = "partial-credit" if has_steps else "Rasch"
        score = f"equated sum score: a {model} model supplies their points on the items they lack"
    elif scoring.source == "irt":
        model = "generalised partial-credit" if has_steps else "2PL"
        score = f"ability from a {model} calibration"
    text = f"{persons} are matched on the {score}."
    prescribed = record.options.anchors
    if prescribed is not None:
        text += " The analyst chose its anchors. Any other item is matched on them and on itself."
    if not record.options.purify:
        if prescribed is None:
            return text
        names = [fit.name for fit in record.items if fit.anchor]
        return f"{text} The anchors are {listing(names, MOST_NAMED)}."

    removed = [fit.name for fit in record.items if fit.n and not fit.anchor]
    outcome = f"leaves out {listing(removed, MOST_NAMED)}" if removed else "removed no item"
    anchors = counted(sum(fit.anchor for fit in record.items), "anchor")
    return f"{text} Purification kept {anchors} and {outcome}."


def ending(record: Record) -> list[str]:
    """Why the growing stopped, if that was for all items at once."""
    options = record.options
    if not record.tried_splits:
        return []
    if options.max_splits == sum(split.status != "rejected" for split in record.tried_splits):
        return [f"Growing stopped at max_splits = {options.max_splits}, so there may be more."]
    last = record.tried_splits[-1]
    if options.stopping != "global" or last.status != "rejected":
        return []
    item = record.items[last.item].name
    if last.p_value is None or last.p_value <= last.level:
        return [f"Growing stopped at {item}, whose model did not converge."]

    covariate = record.covariates[last.rule.covariate]
    ending = (
        f"Growing stopped at {item} by {covariate.name}, where p = {last.p_value:.3g} missed the "
        f"level {last.level:.3g}."
    )
    if covariate.scale == "unordered" and len(covariate.labels) >= MANY_LEVELS:
        cause = "has many levels"
    elif last.rule.covariate in record.cluster_level:
        cause = "describes whole clusters"
    else:
        return [ending]
    risk = (
        f" Since {covariate.name} {cause}, its statistics are large even without DIF, and it may "
        "hide real DIF in other covariates: try "
    )
    return [Message(ending, risk, Remedy("stopping", "item"), ".")]


def _not_shrunken(record: Record) -> list[str]:
    """Why shrunken effects are missing."""
    if not record.has_impact or not record.first_splits or not record.options.seeks_splits:
        return []
    if record.options.kind not in SHRUNKEN_KINDS or record.options.steps != "common":
        kinds = Message(Remedy("kind", "udif"), " or ", Remedy("kind", "both"))
        needs = Message(kinds, ", with ", Remedy("steps", "common"))
        return [Message("There are no shrunken effects: they need ", needs, ".")]

    notes = []
    compared = {split.rule.covariate for split in record.first_splits}
    without = compared - {split.rule.covariate for split in record.first_splits if split.shrunken}
    if without:
        names = listing(record.covariates[covariate].name for covariate in sorted(without))
        notes.append(
            f"There are no shrunken effects by {names}: they need at least {FEWEST_ITEMS} "
            f"compared items, and {FEWEST_FINITE_EFFECTS} finite effects."
        )
    splits: list[FirstSplit | TriedSplit] = [*record.first_splits, *record.tried_splits]
    unfitted = [
        f"{record.items[split.item].name} by {record.covariates[split.rule.covariate].name}"
        for split in splits
        if not split.shrunken and split.rule.covariate not in without
    ]
    if unfitted:
        notes.append(
            "A split has no shrunken effect where a side is separated or its fit failed: "
            f"{listing(dict.fromkeys(unfitted), 6)}."
        )
    return notes


def _close_calls(record: Record) -> list[str]:
    """The tests that stayed close to their level, where the effect is large enough to be kept."""
    names = [
        f"{record.items[split.item].name} by {who.name_of(record.covariates, split.rule.covariate)}"
        for split in record.tried_splits
        if (split.accepted or (split.effect.size or 0) >= record.options.min_effect)
        and record.is_close(split)
    ]
    if not names:
        return []
    listed = listing(dict.fromkeys(names))
    return [f"These tests stayed close, so another seed could decide them the other way: {listed}."]


def _false_alarm_advice(record: Record) -> list[str]:
    if record.options.p_adjust or not record.options.n_draws or not record.flagged:
        return []
    # In a review, the false alarms come out as doubtful.
    if record.is_review or 4 * opening.false_alarms(record) < len(record.flagged):
        return []
    note = Message(
        "A quarter of the flags or more could be false alarms. For an error rate over the whole "
        "test, use ",
        Remedy("p_adjust", "bh"),
        " or ",
        Remedy("p_adjust", "holm"),
        ".",
    )
    return [note]


def _screen_advice(record: Record) -> list[str]:
    graded = [split.grade for split in record.tried_splits if split.grade]
    n_negligible = graded.count("A")
    if record.options.min_effect or n_negligible < 3 or 4 * n_negligible < len(graded):
        return []
    return [
        f"{n_negligible} of {len(graded)} splits are significant but negligible (grade A), as is "
        "usual in large samples. For flags to act on, use screen in place of fit."
    ]
