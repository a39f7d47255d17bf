"""The sentences that open the summary, the report and the workbook."""

from collections.abc import Sequence

from ift_torch.errors import counted, listing
from ift_torch.model import verdicts
from ift_torch.model.record import Record
from ift_torch.report.text import cautions, formats, who

CALL_WORDS = {"fit": "Item-focussed trees", "screen": "Screening", "review": "Review"}
KIND_WORDS = {
    "udif": "uniform DIF",
    "dif": "uniform or non-uniform DIF",
    "nudif": "non-uniform DIF",
    "both": "uniform and crossing DIF",
}
FIRST_TO_REVIEW = 5


def title(record: Record) -> str:
    return f"{CALL_WORDS[record.call]} for {KIND_WORDS[record.options.kind]}"


def scope(record: Record) -> str:
    """The size of the data, and the covariates with their titles."""
    names = [who.titled(covariate.name, covariate.title) for covariate in record.covariates]
    size = f"{counted(record.n_persons, 'person')}, {counted(len(record.items), 'item')}"
    subscales = [subscale.name for subscale in record.subscales if subscale.name is not None]
    if subscales:
        size += f" in {counted(len(subscales), 'subscale')} ({listing(subscales, 20)})"
    return f"{size}; covariates: {listing(names, 20) or 'none'}."


def n_tested(record: Record) -> int:
    if not record.options.seeks_splits:
        return 0
    return sum(not fit.untestable for fit in record.items)


def false_alarms(record: Record) -> float:
    """How many of the flags may be false, on average."""
    alpha = record.options.alpha
    if record.options.p_adjust == "holm":
        return alpha
    if record.options.p_adjust == "bh":
        return alpha * len(record.flagged)
    return alpha * n_tested(record)


def headline(record: Record) -> str:
    """How many items to review, and which."""
    if not record.options.seeks_splits:
        return "This is the model without DIF. No split was sought, so nothing is known about DIF."
    if not n_tested(record):
        return (
            "No item could be tested (0 items tested), so nothing is known about DIF. "
            "The warnings say why."
        )
    n_flagged = len(record.flagged)
    items = counted(n_tested(record), "item")
    if not record.options.n_draws:
        return (
            f"Exploration, untested: {n_flagged} of {items} are split. This is no evidence of DIF."
        )
    if not n_flagged:
        return f"No DIF found in {items} tested."
    if record.is_review:
        return _verdicts_in_words(record, items)
    first = who.joined(record.items[item].name for item in record.worst_first[:FIRST_TO_REVIEW])
    joint = ":" if n_flagged <= FIRST_TO_REVIEW else ", starting with"
    return f"Review {n_flagged} of the {items} tested{joint} {first}."


def _verdicts_in_words(record: Record, items: str) -> str:
    clauses = verdict_clauses(
        _names_with(record, verdicts.LIKELY), _names_with(record, verdicts.POSSIBLE)
    )
    if not clauses:
        return f"No DIF that matters was found in {items} tested."
    return f"Of {items} tested, DIF is {', and '.join(clauses)}."


def verdict_clauses(likely: Sequence[object], possible: Sequence[object]) -> list[str]:
    """Such as "likely in 2 (q1 and q2)". More names than a sentence holds are left to the table."""
    clauses = []
    has_room = True
    for verdict, names in ((verdicts.LIKELY, likely), (verdicts.POSSIBLE, possible)):
        has_room = has_room and len(names) <= FIRST_TO_REVIEW
        named = f" ({who.joined(names)})" if has_room else ""
        if names:
            clauses.append(f"{verdict} in {len(names)}{named}")
    return clauses


def _names_with(record: Record, verdict: str) -> list[str | int]:
    return [record.items[item].name for item in record.with_verdict(verdict)]


def _doubtful_flags(record: Record) -> list[str]:
    names = _names_with(record, verdicts.DOUBTFUL)
    if not names:
        return []
    return [
        f"DIF is doubtful in {counted(len(names), 'flagged item')}, where it is probably small or "
        f"absent: {listing(names, FIRST_TO_REVIEW)}."
    ]


def explanation(record: Record) -> list[str]:
    """What follows the headline: how many flags will hold, and how many may be false alarms."""
    if record.is_review:
        # A verdict has already allowed for false alarms.
        return _doubtful_flags(record)
    # The figures take the score on trust, so they would only contradict a caution.
    if cautions.of_record(record):
        return []
    return [text for text in (outlook(record), _false_alarms_in_words(record)) if text]


def expected_moderate(record: Record) -> float | None:
    """The expected number of flags whose true effect is moderate or large."""
    chances = _chances(record)
    return sum(chances) if chances else None


def outlook(record: Record) -> str:
    """Empty if no flag has a shrunken effect."""
    chances = _chances(record)
    if not chances:
        return ""
    if len(record.flagged) == 1:
        chance = formats.chance_in_words(chances[0])
        return f"The chance that its DIF is truly moderate or large is {chance}."
    flags = f"these {len(chances)}"
    if len(chances) < len(record.flagged):
        flags = f"the {len(chances)} for which that can be estimated"
    expected = round(sum(chances))
    if expected == 0:
        return f"The DIF is unlikely to be truly moderate or large in any of {flags}."
    if expected == len(chances):
        return f"The DIF is probably moderate or large in each of {flags}."
    return (
        f"Expect the DIF to prove moderate or large in about {expected} of {flags}, and small or "
        "absent in the rest."
    )


def _chances(record: Record) -> list[float]:
    estimates = [record.shrunken(item) for item in record.flagged]
    return [estimate.chance_moderate for estimate in estimates if estimate is not None]


def _false_alarms_in_words(record: Record) -> str:
    if not record.flagged or not record.options.n_draws:
        return ""
    rate = f"{100 * record.options.alpha:g}%"
    if record.options.p_adjust == "holm":
        return f"The risk of any false alarm is at most {rate} (Holm)."
    if record.options.p_adjust == "bh":
        return f"On average, at most {rate} of the flags are false alarms (Benjamini-Hochberg)."
    text = f"An item without DIF is flagged by mistake up to {rate} of the time"
    expected = round(false_alarms(record))
    if expected == 0:
        return f"{text}."
    alarms = counted(expected, "false alarm")
    return f"{text}. So even with no DIF at all, a test of this length can have about {alarms}."
