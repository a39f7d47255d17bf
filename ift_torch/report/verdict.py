"""The sentences that open and close both the printed summary and the report."""

from collections import Counter

from ift_torch.errors import counted, listing
from ift_torch.model.record import Record

KIND_WORDS = {"udif": "uniform DIF", "dif": "uniform or non-uniform DIF", "nudif": "non-uniform DIF"}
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


def verdict(record: Record) -> str:
    options, n_flagged, tested = record.options, len(record.flagged), counted(n_tested(record), "item")
    if options.n_permutations == 0:
        return f"Exploration, untested: {n_flagged} of {tested} are split. This is no evidence of DIF."
    found = f"DIF in {n_flagged} of {tested} tested." if n_flagged else f"No DIF found in {tested} tested."
    return f"{found} At alpha = {options.alpha:g}, chance alone flags up to {options.alpha * n_tested(record):.1f}."


def grade_counts(record: Record) -> dict[str, int]:
    counts = Counter(record.grade(item) for item in range(len(record.items)))
    return {grade: counts[grade] for grade in GRADE_WORDS}


def grades(record: Record) -> str:
    counts = grade_counts(record)
    return "Grades: " + ", ".join(f"{counts[g]} {g} ({word})" for g, word in GRADE_WORDS.items()) + "."


def remarks(record: Record) -> list[str]:
    """How the result came about, and what to do next."""
    return [_matching(record), *record.notes, *_untestable(record), *_ending(record), *_advice(record)]


def _matching(record: Record) -> str:
    scoring = record.scoring
    if scoring.source == "outside":
        shift = f", shifted to start at 0 (less {scoring.origin:.6g})" if scoring.origin else ""
        return f"Persons are matched on an outside score{shift}."
    score = "sum score" if scoring.source == "sum" else "sum score, equated between booklets by a Rasch model"
    if not record.options.purify:
        return f"Persons are matched on the {score}."
    removed = [item.name for item in record.items if item.n and not item.anchor]
    outcome = f"leaves out {listing(removed, 12)}" if removed else "removed no item"
    anchors = counted(sum(item.anchor for item in record.items), "anchor")
    return f"Persons are matched on the {score}. Purification kept {anchors} and {outcome}."


def _untestable(record: Record) -> list[str]:
    names = [f"{item.name} ({item.untestable})" for item in record.items if item.untestable]
    return [f"Not testable: {listing(names, 12)}."] if names else []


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
        ending += (
            f" Since {covariate.name} {'has many levels' if many_levels else 'describes whole clusters'}, its "
            "statistics are large by chance, and it may hide real DIF in other covariates: try "
            "stopping='item' (--stopping item)."
        )
    return [ending]


def _advice(record: Record) -> list[str]:
    graded = [step.grade for step in record.steps if step.grade]
    negligible = graded.count("A")
    if record.options.min_effect or negligible < 3 or 4 * negligible < len(graded):
        return []
    return [
        f"{negligible} of {len(graded)} splits are significant but negligible (grade A), as is usual in large "
        "samples. For flags to act on, use screen (ift.screen, or ift-torch screen)."
    ]
