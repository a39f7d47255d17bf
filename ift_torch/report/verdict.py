"""The sentences that open and close both the printed summary and the report."""

from collections import Counter

from ift_torch.advice import Message, Remedy
from ift_torch.errors import counted, listing
from ift_torch.model.record import Record
from ift_torch.report import consequences, words

KIND_WORDS = {
    "udif": "uniform DIF",
    "dif": "uniform or non-uniform DIF",
    "nudif": "non-uniform DIF",
}
GRADE_WORDS = {"C": "large", "B": "moderate", "A": "negligible"}
DELTA_NOTE = (
    "Effects compare persons with the same score, in ETS delta units (2.35 per logit). "
    "Grade A is under 1; C is at least 1.5 and significantly above 1; B is the rest."
)
MANY_CUTS = 5  # an unordered covariate with this many levels has large statistics by chance


def title(record: Record) -> str:
    return f"{'Screening' if record.screening else 'Item-focussed trees'} for {KIND_WORDS[record.options.kind]}"


def scope(record: Record) -> str:
    names = listing((covariate.name for covariate in record.covariates), 20) or "none"
    return f"{counted(record.n_persons, 'person')}, {counted(len(record.items), 'item')}; covariates: {names}."


def n_tested(record: Record) -> int:
    return sum(not item.untestable for item in record.items)


def by_chance(record: Record) -> float:
    """How many of the flags may be false, on average."""
    options = record.options
    return (
        options.alpha
        * {None: n_tested(record), "holm": 1, "bh": len(record.flagged)}[options.p_adjust]
    )


def verdict(record: Record) -> str:
    options, n_flagged, tested = (
        record.options,
        len(record.flagged),
        counted(n_tested(record), "item"),
    )
    if not n_tested(record):
        return "No item could be tested (0 items tested), so nothing is known about DIF. The warnings say why."
    if options.n_permutations == 0:
        return (
            f"Exploration, untested: {n_flagged} of {tested} are split. This is no evidence of DIF."
        )
    found = (
        f"DIF in {n_flagged} of {tested} tested."
        if n_flagged
        else f"No DIF found in {tested} tested."
    )
    if options.p_adjust == "holm":
        return f"{found} The chance of any false flag is at most {options.alpha:g} (Holm)."
    if options.p_adjust == "bh":
        return f"{found} The expected share of false flags is at most {options.alpha:g} (Benjamini-Hochberg)."
    return (
        f"{found} At alpha = {options.alpha:g}, chance alone flags up to {by_chance(record):.1f}."
    )


def grade_counts(record: Record) -> dict[str, int]:
    counts = Counter(record.grade(item) for item in range(len(record.items)))
    return {grade: counts[grade] for grade in GRADE_WORDS}


def grades(record: Record) -> str:
    counts = grade_counts(record)
    return (
        "Grades: " + ", ".join(f"{counts[g]} {g} ({word})" for g, word in GRADE_WORDS.items()) + "."
    )


def remarks(record: Record) -> list[str]:
    """How the result came about, what it leaves open, and what to do next."""
    return [
        *method(record),
        *not_compared(record),
        *consequences.not_shrunken(record),
        *chance_advice(record),
        *lacking(record),
    ]


def method(record: Record) -> list[str]:
    return [*map(_matching, record.parts), *record.notes, *_ending(record), *_screen_advice(record)]


def _matching(record: Record) -> str:
    scoring = record.scoring
    if scoring.source == "outside":
        shift = f", shifted to start at 0 (less {scoring.origin:.6g})" if scoring.origin else ""
        return f"Persons are matched on an outside score{shift}."
    model = "partial-credit" if any(item.is_ordered for item in record.items) else "Rasch"
    score = (
        "sum score"
        if scoring.source == "sum"
        else f"sum score, equated between booklets by a {model} model"
    )
    if scoring.source == "irt":
        score = f"ability from a {'generalised partial-credit' if model != 'Rasch' else '2PL'} calibration"
    if not record.options.purify:
        return f"Persons are matched on the {score}."
    removed = [item.name for item in record.items if item.n and not item.anchor]
    outcome = f"leaves out {listing(removed, 12)}" if removed else "removed no item"
    anchors = counted(sum(item.anchor for item in record.items), "anchor")
    return f"Persons are matched on the {score}. Purification kept {anchors} and {outcome}."


def not_compared(record: Record, most: int = 12) -> list[str]:
    names = [f"{item.name} ({item.untestable})" for item in record.items if item.untestable]
    lines = [f"Not testable: {listing(names, most)}."] if names else []
    by_covariate: dict[str, list[object]] = {}
    for index, item in enumerate(record.items):
        for name in [] if item.untestable else words.not_compared(record, index):
            by_covariate.setdefault(name, []).append(item.name)
    return lines + [
        f"Not compared by {name}, which offers no split that is large enough: "
        f"{'any item' if len(items) == n_tested(record) else listing(items, most)}."
        for name, items in by_covariate.items()
    ]


def lacking(record: Record) -> list[str]:
    lacks = "shrunken effects, the ranges of thresholds and the impact"
    if record.first_splits is None:
        lacks = f"the effects of unflagged items, Mantel-Haenszel, the items' p-values, what was not compared, {lacks}"
    note = f"This result was saved by ift-torch {record.version}. It lacks {lacks}. To get them, run it again."
    return [note] if not record.has_impact else []


def _ending(record: Record) -> list[str]:
    options = record.options
    if options.max_splits == sum(step.status != "rejected" for step in record.steps):
        return [f"Growing stopped at max_splits = {options.max_splits}, so there may be more."]
    last = record.steps[-1] if record.steps else None
    if options.stopping != "global" or last is None or last.status != "rejected":
        return []
    if last.p_value is None or last.p_value <= last.level:
        return [f"Growing stopped at {record.items[last.item].name}, whose model did not converge."]
    covariate = record.covariates[last.rule.covariate]
    ending = (
        f"Growing stopped at {record.items[last.item].name} by {covariate.name}, "
        f"where p = {last.p_value:.3g} missed the level {last.level:.3g}."
    )
    many_levels = covariate.scale == "unordered" and len(covariate.labels) >= MANY_CUTS
    if many_levels or last.rule.covariate in record.cluster_level:
        ending += Message(
            f" Since {covariate.name} {'has many levels' if many_levels else 'describes whole clusters'}, its "
            "statistics are large by chance, and it may hide real DIF in other covariates: try ",
            Remedy("stopping", "item"),
            ".",
        )
    return [ending]


def chance_advice(record: Record) -> list[str]:
    options, n_flagged = record.options, len(record.flagged)
    if (
        options.p_adjust
        or not options.n_draws
        or not n_flagged
        or 4 * by_chance(record) < n_flagged
    ):
        return []
    return [
        Message(
            "Chance could explain a quarter of the flags or more. "
            "For an error rate over the whole test, use ",
            Remedy("p_adjust", "bh"),
            " or ",
            Remedy("p_adjust", "holm"),
            ".",
        )
    ]


def _screen_advice(record: Record) -> list[str]:
    graded = [step.grade for step in record.steps if step.grade]
    negligible = graded.count("A")
    if record.options.min_effect or negligible < 3 or 4 * negligible < len(graded):
        return []
    return [
        f"{negligible} of {len(graded)} splits are significant but negligible (grade A), as is usual in large "
        "samples. For flags to act on, use screen in place of fit."
    ]
