"""What the user is told about a scoring: the refusals, the warnings and the note."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.checks.marks import recoding_to_whole
from ift_torch.data.covariates import label_of
from ift_torch.data.facts import DROPPED_CODES
from ift_torch.data.responses import distinct_responses
from ift_torch.data.wording import credit_of
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.scoring.one_item import Cell, Scored, Way
from ift_torch.files.scoring.rules import Code, code_set

ScoredItems = Mapping[Any, Scored]  # by the item's name

WAYS_IN_WORDS = {
    Way.KEY: "by the key",
    Way.RECODING: "by the recoding",
    Way.LABELS: "from their labels",
}
USUAL_MISSING_CODES = {7.0, 8.0, 9.0, 97.0, 98.0, 99.0, -9.0, -99.0, "*", "?"}


def refuse_unanswered_key(scored: ScoredItems) -> None:
    """An item that nobody gets right is the sign of a key that is shifted or mistyped."""
    faults = []
    for name, item in scored.items():
        if item.way is Way.KEY and not any(ruling.points == 1 for ruling in item.rulings):
            right = sorted(label_of(code).upper() for code in item.rules.right)
            given = [ruling.cell.shown for ruling in item.rulings if not ruling.cell.is_no_answer]
            faults.append(f"{name} ({listing(right)}, among {listing(sorted(given))})")
    if faults:
        raise InputError(
            f"Nobody gave the answer that the key has for: {listing(faults, 12)}. "
            "Check the key and its order."
        )


def refuse_unknown_labels(scored: ScoredItems) -> None:
    """Refuse the items whose labels tell no points, though those of other items do."""
    unknown = {
        name: item.cells(Way.UNSCORED)
        for name, item in scored.items()
        if not item.rules.trusts_codes and item.cells(Way.UNSCORED)
    }
    if not unknown:
        return
    message = Message(
        "Other items are scored from their labels, but the labels of these do not tell the "
        f"points: {_by_item(unknown)}. Give each label its points with ",
        Remedy("recode"),
        ", written as LABEL=POINTS, or give the right answers with ",
        Remedy("key"),
        ". ",
    )
    ranges = _ranges_of_codes(unknown)
    if ranges:
        message += Message("If the codes are the points, use ", Remedy("scale", ranges), ". ")
    leave_out = Remedy("exclude", list(unknown))
    raise InputError(Message(message, "Only if these are no items, use ", leave_out, "."))


def _ranges_of_codes(cells_by_item: Mapping[Any, list[Cell]]) -> dict[str, tuple[int, int]]:
    """Each item's lowest and highest code. Empty if there is a sign that codes are no points."""
    ranges = {}
    for name, cells in cells_by_item.items():
        are_options = all(len(cell.label) == 1 for cell in cells)
        if are_options or any(credit_of(cell.label) for cell in cells):
            return {}
        codes = [int(cell.code) for cell in cells]
        ranges[str(name)] = (min(codes), max(*codes, min(codes) + 1))
    return ranges


def refuse_unscored_codes(scored: ScoredItems) -> None:
    """Refuse the items whose labels tell the points of some responses only."""
    unscored = {
        name: item.cells(Way.UNSCORED) for name, item in scored.items() if item.cells(Way.UNSCORED)
    }
    if not unscored:
        return
    # A label is the safer name, since its code may be a right answer to another item.
    names = {cell.label or label_of(cell.code) for cells in unscored.values() for cell in cells}
    # A comma would cut a label in two, in a list on the command line.
    codes = None if any("," in name for name in names) else sorted(names)
    raise InputError(
        Message(
            "These items are scored by their labels, but some of their codes have none that tells "
            f"the points: {_by_item(unscored)}. If those responses are wrong, use ",
            Remedy("wrong_codes", codes),
            ". If they are missing, use ",
            Remedy("missing_codes", codes),
            ". If they earn points, give all the labels of those items theirs with ",
            Remedy("recode"),
            ".",
        )
    )


def _by_item(cells_by_item: Mapping[Any, list[Cell]]) -> str:
    entries = [
        f"{name} ({listing(cell.shown for cell in cells)})" for name, cells in cells_by_item.items()
    ]
    return listing(entries, 12)


def refuse_fractions_left(raw: pd.DataFrame, scored: ScoredItems) -> None:
    """Refuse a recoding that misses some fractional marks."""
    if not any(item.way is Way.RECODING for item in scored.values()):
        return
    left = [name for name, item in scored.items() if item.out_of is None and _has_fractions(item)]
    if not left:
        return
    # The new recoding replaces the user's, so it starts from the marks as the file has them.
    marks = []
    for name in scored:
        _, values = distinct_responses(raw[name])
        marks.append([value for value in values if not isinstance(value, str)])
    advice = recoding_to_whole(marks, len(marks))
    raise InputError(Message(f"The recoding leaves fractions in {listing(left)}. ", advice))


def _has_fractions(item: Scored) -> bool:
    return item.points.dtype.kind == "f" and bool((item.points % 1 > 0).any())


def unmatched_codes(
    raw: pd.DataFrame, scored: ScoredItems, met_elsewhere: Collection[Code]
) -> list[str]:
    """Warnings for the codes that the user named, and that no response has."""
    met = set(met_elsewhere)
    for name, item in scored.items():
        met |= code_set(raw.attrs.get(DROPPED_CODES, {}).get(name))
        for ruling in item.rulings:
            met.update(ruling.cell.names)

    wrong: set[Code] = set()
    missing: set[Code] = set()
    recoded: list[str] = []
    for item in scored.values():
        wrong |= item.rules.wrong - met
        missing |= item.rules.missing - met
        if item.rules.recoding:
            recoded += item.rules.recoding.unmatched(met)
    unmatched = {
        "the codes that count as wrong": sorted(map(label_of, wrong)),
        "the codes that count as missing": sorted(map(label_of, missing)),
        "the recoding": list(dict.fromkeys(recoded)),
    }
    return [
        f"Nothing in the file matches {listing(codes)} (in {rule}). Check how the file writes it."
        for rule, codes in unmatched.items()
        if codes
    ]


def merged_categories(scored: ScoredItems) -> list[str]:
    """A warning where a recoded response lands on one that the recoding does not list."""
    merged = []
    for name, item in scored.items():
        recoded = {
            ruling.points: ruling.cell for ruling in item.rulings if ruling.way is Way.RECODING
        }
        for cell, points, way in item.rulings:
            if way is Way.AS_IS and points != 0 and points in recoded:
                merged.append(f"{name}'s {recoded[points].shown} and {cell.shown}")
                break
    if not merged:
        return []
    warning = Message(
        f"The recoding has made one category of: {listing(merged)}. "
        "Unless that is meant, list every value in ",
        Remedy("recode"),
        ".",
    )
    return [warning]


def unanswered_questions(scored: ScoredItems) -> list[str]:
    """A warning for the dashes among marks, which Moodle writes for a question left unanswered."""
    dashed = [
        name
        for name, item in scored.items()
        if item.out_of and any(cell.label == "-" for cell in item.cells(Way.MISSING))
    ]
    if not dashed:
        return []
    warning = Message(
        f"In {listing(dashed)}, '-' is a question left unanswered, and is taken as unseen. "
        "Moodle scores it 0: to do so too, use ",
        Remedy("wrong_codes", ["-"]),
        ".",
    )
    return [warning]


def scoring_note(scored: ScoredItems, turned: Sequence[Any], steps: Iterable[float]) -> list[str]:
    """One note that says what was done, or none if nothing was."""
    sentences: list[str] = []
    chief_ways = [item.way for item in scored.values()]
    counts = [
        f"{counted(chief_ways.count(way), 'item')} {words}"
        for way, words in WAYS_IN_WORDS.items()
        if way in chief_ways
    ]
    if counts:
        sentences.append(f"Scored {' and '.join(counts)}.")
    for way, meaning in ((Way.WRONG, "wrong"), (Way.MISSING, "missing")):
        shown = {cell.shown for item in scored.values() for cell in item.cells(way)}
        if shown:
            sentences.append(f"Counted as {meaning}: {listing(sorted(shown), 12)}.")
    sentences += _gaps_made_wrong(scored)
    if turned:
        sentences.append(f"Reversed: {listing(turned, 12)}.")
    shown_steps = {f"{step:.3g}" for step in steps}
    if shown_steps - {"1"}:
        sentences.append(f"Marks are counted in steps of {listing(sorted(shown_steps))}.")
    if not sentences:
        return []
    return [Message(sentences[0], *(" " + sentence for sentence in sentences[1:]))]


def _gaps_made_wrong(scored: ScoredItems) -> list[str]:
    """A sentence on the answers that a key counts as wrong, though they look like missing codes."""
    cells = [
        cell
        for item in scored.values()
        for cell in item.cells(Way.KEY)
        if cell.code in USUAL_MISSING_CODES and not cell.is_among(item.rules.right)
    ]
    if not cells:
        return []
    shown = sorted({cell.shown for cell in cells})
    codes = sorted({label_of(cell.code) for cell in cells})
    sentence = Message(
        f"The key makes {listing(shown, 12)} wrong; if that means unseen, use ",
        Remedy("missing_codes", codes),
        ".",
    )
    return [sentence]
