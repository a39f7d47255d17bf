"""Text across the groups of a screening."""

from collections import Counter
from collections.abc import Mapping

from ift_torch.advice import Message, Remedy
from ift_torch.errors import counted
from ift_torch.model import verdicts
from ift_torch.model.record import Record
from ift_torch.report.tables.group_tables import (
    are_reviews,
    count_table,
    counts_note,
    flag_table,
    items_to_review,
)
from ift_torch.report.text import cautions, closing, gaps, grades, impact, opening, who, words
from ift_torch.report.text.agreement import Name, Records, agreement_sentences
from ift_torch.report.text.summary import section, wrapped

Failures = Mapping[Name, str]


def group_heading(records: Records) -> str:
    """What the groups are: the title of their column, or else its name."""
    for record in records.values():
        return record.provenance.by_label or record.provenance.by or "group"
    return "group"


def group_name(record: Record, group: object) -> str:
    """A code such as 554 says nothing by itself, so it follows what it is a code of."""
    column = record.provenance.by_label or record.provenance.by
    return f"{column} = {group}" if column else str(group)


def headline(records: Records, failures: Failures) -> str:
    """How many groups were screened, and which items to review."""
    done = "Reviewed" if are_reviews(records) else "Screened"
    text = f"{done} {counted(len(records), 'group')}"
    if any(record.provenance.by for record in records.values()):
        text += f" by {group_heading(records)}"
    if failures:
        text += f"; {counted(len(failures), 'group')} failed"
    items = items_to_review(records)
    if not items:
        return f"{text}. No item is flagged."
    if are_reviews(records):
        return f"{text}. {_verdicts_in_words(records)}"
    first = who.joined(items[: opening.FIRST_TO_REVIEW])
    joint = ":" if len(items) <= opening.FIRST_TO_REVIEW else ", starting with"
    flagged = counted(len(items), "item")
    return f"{text}. Review {flagged} flagged in at least one group{joint} {first}."


def _verdicts_in_words(records: Records) -> str:
    """Each item counts with its strongest verdict in any group."""
    likely = items_to_review(records, [verdicts.LIKELY])
    possible = items_to_review(records, [verdicts.POSSIBLE])
    possible = [name for name in possible if name not in likely]
    clauses = opening.verdict_clauses(likely, possible)
    if not clauses:
        return "No DIF that matters was found: every flag is doubtful."
    return f"By each item's strongest verdict in any group, DIF is {', and '.join(clauses)}."


def for_whom(records: Records, item: int) -> str:
    """Who finds an item harder. Where the groups differ in that, the commonest finding."""
    findings = Counter(
        words.for_whom(record, record.leading_split(item))
        for record in records.values()
        if record.splits[item]
    )
    if len(findings) <= 1:
        return "".join(findings)
    ((commonest, n_groups),) = findings.most_common(1)
    return f"{commonest}, in {n_groups} of the {findings.total()} groups"


def title(records: Records) -> str:
    return "Review by group" if are_reviews(records) else "Screening by group"


def reading_notes(records: Records) -> list[str]:
    """What the cells in the table of items by groups mean."""
    if are_reviews(records):
        return [grades.EFFECT_NOTE, closing.SHRUNKEN_NOTE, closing.VERDICT_NOTE]
    return [grades.EFFECT_NOTE, grades.GRADE_NOTE, zero_note(records)]


def caution_sentences(records: Records) -> list[str]:
    """Each kind of caution once, with the groups that it holds for."""
    texts_by_kind: dict[tuple[object, ...], dict[Name, str]] = {}
    for group, record in records.items():
        for caution in cautions.of_record(record):
            kind = (caution.remark.kind or caution.text, *caution.remark.covariates)
            texts = texts_by_kind.setdefault(kind, {})
            earlier = texts.get(group, caution.text)
            is_new = earlier != caution.text
            texts[group] = Message(earlier, " ", caution.text) if is_new else caution.text

    sentences: list[str] = []
    for texts in texts_by_kind.values():
        first_text = next(iter(texts.values()))
        alike = [group for group, text in texts.items() if text == first_text]
        others = [group for group in texts if group not in alike]
        where = "every group" if len(alike) == len(records) > 1 else who.joined(alike)
        sentence = Message(f"In {where}: ", first_text)
        if others:
            sentence += f" The like holds in {who.joined(others)}, as their own reports say."
        sentences.append(sentence)
    return sentences


def gap_sentences(records: Records) -> list[str]:
    """The changes beyond their margins of error, each after its group's name. Then the rest.

    A screening has no gaps, and gives the most that any of a group's levels loses.
    """
    judged = {name: record for name, record in records.items() if gaps.answer(record)}
    if not judged:
        losses = {name: impact.answer(record) for name, record in records.items()}
        return [f"{name}: {loss}" for name, loss in losses.items() if loss]
    changes = {name: gaps.sentences(record, only_moved=True) for name, record in judged.items()}
    sentences = [f"{name}: {text}" for name, texts in changes.items() for text in texts]
    n_unchanged = sum(not texts for texts in changes.values())
    if n_unchanged:
        where = counted(n_unchanged, "other group") if sentences else "every group"
        outcome = "the flagged items change no gap beyond the margin of error"
        sentences.append(f"In {where}, {outcome}.")
    return [*sentences, gaps.NOTE]


def shared_notes(records: Records) -> list[str]:
    """What holds in every group, such as how the items were scored and which design was used."""
    first = next((record.notes for record in records.values()), ())
    return [note for note in first if all(note in record.notes for record in records.values())]


def method(records: Records) -> list[str]:
    return [note for note in shared_notes(records) if not closing.is_advice(note)]


def advice(records: Records) -> list[str]:
    return [note for note in shared_notes(records) if closing.is_advice(note)]


def warnings(records: Records) -> list[str]:
    """Every group's warnings, each after the group's name."""
    return [
        Message(f"{group}: ", text) for group, record in records.items() for text in record.warnings
    ]


def zero_note(records: Records) -> str:
    """What a question mark after a grade means. Empty if no group has one."""
    return max(map(grades.zero_note, records.values()), default="")


def summary(records: Records, failures: Failures, most: int | None = None) -> str:
    """With `most`, each long list is cut to that many entries."""
    doubts = caution_sentences(records)
    flags = flag_table(records, for_a_reader=True).loc[items_to_review(records)]
    agreeing = agreement_sentences(records)
    changes = gap_sentences(records)
    failed = [Message(f"Group {group} failed: ", reason) for group, reason in failures.items()]
    warned = [Message("Warning for ", text) for text in warnings(records)]

    lines = wrapped(headline(records, failures))
    for doubt in doubts[:most]:
        lines += wrapped(Message("Caution. ", doubt))
    lines += section(gaps.HEADING, changes[:most])
    if records:
        lines += ["", count_table(records).to_string(index=False, na_rep="-")]
        lines += wrapped(counts_note(records))
    if len(flags):
        shown = flags[:most].replace("", ".").rename_axis(index=None, columns=None)
        cells = "Verdicts" if are_reviews(records) else "Grades"
        lines += ["", f"{cells} of the flagged items", shown.to_string()]
        lines += [] if are_reviews(records) else wrapped(zero_note(records))
    lines += section("DIF in the same direction in several groups", agreeing[:most])
    lines += section("In every group", method(records))
    lines += section("For the analyst", [*failed, *warned[:most], *advice(records)])
    if most and max(map(len, (doubts, changes, flags, agreeing, warned))) > most:
        remedies = Message(Remedy("full"), ", or ", Remedy("out"), " for a report.")
        cut = Message(f"Each list is cut to {most} entries. For all of them, use ", remedies)
        lines += ["", *wrapped(cut)]
    return "\n".join(lines)
