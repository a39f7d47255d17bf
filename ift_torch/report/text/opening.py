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


def by_chance(record: Record) -> float:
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
    clauses = [
        f"{verdict} in {count_and_names(names)}"
        for verdict in (verdicts.LIKELY, verdicts.POSSIBLE)
        if (names := _names_with(record, verdict))
    ]
    if not clauses:
        return f"No DIF that matters was found in {items} tested."
    return f"Of {items} tested, DIF is {', and '.join(clauses)}."


def count_and_names(names: Sequence[object]) -> str:
    """Such as "2 (q1 and q2)". A long list is cut short."""
    if len(names) > FIRST_TO_REVIEW:
        return f"{len(names)} ({listing(names, FIRST_TO_REVIEW)})"
    return f"{len(names)} ({who.joined(names)})"


def _names_with(record: Record, verdict: str) -> list[str | int]:
    return [record.items[item].name for item in record.with_verdict(verdict)]


def _doubtful_flags(record: Record) -> list[str]:
    names = _names_with(record, verdicts.DOUBTFUL)
    if not names:
        return []
    flags = "flag is" if len(names) == 1 else "flags are"
    return [
        f"{len(names)} {flags} doubtful, since the DIF is probably small or absent: "
        f"{listing(names, FIRST_TO_REVIEW)}."
    ]


def explanation(record: Record) -> list[str]:
    """What follows the headline: how many flags will hold, and how many may be false alarms."""
    if record.is_review:
        # A verdict has already allowed for false alarms.
        return _doubtful_flags(record) + _close_calls(record)
    texts = [text for text in (outlook(record), _false_alarms(record)) if text]
    if texts and cautions.marks(record):
        texts.append("These figures do not allow for the doubts above.")
    return texts + _close_calls(record)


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
    listed = listing(dict.fromkeys(names), FIRST_TO_REVIEW)
    return [f"These tests stayed close, so another seed could decide them the other way: {listed}."]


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


def _false_alarms(record: Record) -> str:
    if not record.flagged or not record.options.n_draws:
        return ""
    rate = f"{100 * record.options.alpha:g}%"
    if record.options.p_adjust == "holm":
        return f"The chance of any false alarm is at most {rate} (Holm)."
    if record.options.p_adjust == "bh":
        return f"On average, at most {rate} of the flags are false alarms (Benjamini-Hochberg)."
    text = f"An item without DIF is flagged by mistake up to {rate} of the time"
    expected = round(by_chance(record))
    if expected == 0:
        return f"{text}."
    alarms = counted(expected, "false alarm")
    return f"{text}. So even with no DIF at all, a test of this length can have about {alarms}."
