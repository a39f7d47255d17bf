"""The workbook for a panel: the verdict, the flags, the gaps, all items, and the method."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ift_torch.advice import Message
from ift_torch.model.record import Record
from ift_torch.report.excel.spreadsheet import Sheet, SheetColumn
from ift_torch.report.excel.verdict_sheet import Entry, Finding, entries, with_verdict
from ift_torch.report.figures.gaps import gap_chart
from ift_torch.report.tables import group_tables
from ift_torch.report.text import (
    cautions,
    closing,
    consequences,
    flag_list,
    formats,
    gaps,
    grades,
    groups,
    opening,
    who,
    words,
)
from ift_torch.report.text.agreement import Records, agreement_sentences
from ift_torch.report.text.rules import OTHER_SIDE

Cells = dict[str, Any]

DECISIONS = ("keep", "revise", "remove", "discuss")
P_VALUE = "[<0.0001]0.0E+00;0.000#"  # so that a tiny one does not show as 0.000

# Each column by the key of its cells. One that is empty throughout is left out of its sheet.
FLAG_COLUMNS = {
    "order": SheetColumn("Order", 10),
    "item": SheetColumn("Item", 13),
    "verdict": SheetColumn("Verdict", 12),
    "group": SheetColumn("Group", 14),
    "n_groups": SheetColumn("Groups that flag it", 11),
    "label": SheetColumn("Label", 28),
    "subscale": SheetColumn("Subscale", 13),
    "worse": SheetColumn("Harder for", 36),
    "better": SheetColumn("Compared with", 22),
    "grade": SheetColumn("Grade", 10),
    "chance": SheetColumn(
        "Chance of moderate or large DIF", 15, '[>=0.995]">99%";[<0.005]"<1%";0%'
    ),
    "caution": SheetColumn("Caution", 22),
    "decision": SheetColumn("Decision", 13, is_for_panel=True, choices=DECISIONS),
    "reason": SheetColumn("Reason", 32, is_for_panel=True),
    "reviewer": SheetColumn("Reviewer", 13, is_for_panel=True),
    # In a review the grade stands among the figures for the analyst.
    "grade_for_analyst": SheetColumn("Grade", 10),
    "effect": SheetColumn("Effect", 11, "0.00"),
    "low": SheetColumn("95% interval, from", 10, "0.00"),
    "high": SheetColumn("95% interval, to", 10, "0.00"),
    "shrunken": SheetColumn("Shrunken effect", 11, "0.00"),
    "p_value": SheetColumn("p", 9, P_VALUE),
    "p_adjusted": SheetColumn("Adjusted p", 11, P_VALUE),
    "at_floor": SheetColumn("p is the smallest possible", 11),
    "n_worse": SheetColumn("Persons affected", 11, "#,##0"),
    "n_better": SheetColumn("Persons compared with", 12, "#,##0"),
    "other_splits": SheetColumn("Further findings", 60),
}
ITEM_COLUMNS = {
    "item": SheetColumn("Item", 13),
    "verdict": SheetColumn("Verdict", 12),
    "group": SheetColumn("Group", 14),
    "label": SheetColumn("Label", 40),
    "subscale": SheetColumn("Subscale", 13),
    "flagged": SheetColumn("Flagged", 12),
    "grade": SheetColumn("Grade", 10),
    "effect": SheetColumn("Effect", 11, "0.00"),
    "worse": SheetColumn("Harder for", 50),
    "p_value": SheetColumn("p", 9, P_VALUE),
    "p_adjusted": SheetColumn("Adjusted p", 11, P_VALUE),
    "n": SheetColumn("Persons", 12, "#,##0"),
    "anchor": SheetColumn("Part of the score", 12),
    "not_compared": SheetColumn("Not compared", 50),
}
GAP_COLUMNS = {
    "group": SheetColumn("Group", 14),
    "covariate": SheetColumn("Covariate", 36),
    "level": SheetColumn("Level", 22),
    "n": SheetColumn("Persons", 11, "#,##0"),
    "before": SheetColumn("Gap as scored, in SD", 12, "0.00"),
    "before_margin": SheetColumn("\u00b1 as scored", 10, "0.00"),
    "after": SheetColumn("With the flagged items split", 14, "0.00"),
    "after_margin": SheetColumn("\u00b1 split", 10, "0.00"),
    "change": SheetColumn("Change", 11, "0.00"),
    "change_margin": SheetColumn("\u00b1 change", 10, "0.00"),
    "has_moved": SheetColumn("Exceeds its margin", 11),
    "dropped": SheetColumn("Without the flagged items", 13, "0.00"),
    "reason": SheetColumn("Why a figure is missing", 44),
}
ABOUT_COLUMNS = (SheetColumn("Topic", 26), SheetColumn("Text", 130))
ALWAYS_SHOWN = ("order", "item", "worse")
ALL_ITEMS_NOTE = (
    "On the sheet of all items, an item that is not flagged shows its largest effect over the "
    "covariates."
)


def workbook(record: Record) -> bytes:
    flags = [_flag_cells(record, flag) for flag in flag_list.leading(record)]
    answer, details, note = consequences.of_record(record)
    verdict = [
        (opening.title(record), opening.scope(record)),
        ("Verdict", " ".join([opening.headline(record), *opening.explanation(record)])),
        *entries("Caution", cautions.sentences(record)),
        *entries(gaps.HEADING, [answer] if answer else details),
    ]
    about = [
        *entries(gaps.HEADING, map(formats.typeset, [*details, note] if answer else [])),
        *entries("How to read this", _reading_notes([record])),
        *closing.source(record),
        *entries("Method", closing.method(record)),
        *entries("Not compared", closing.not_compared(record)),
        *entries("Warning", cautions.other_warnings(record)),
        *entries("For the analyst", closing.advice(record)),
        *_settings(closing.settings(record)),
    ]
    return _book([record], verdict, flags, _item_cells(record), _gap_cells(record), about)


def group_workbook(records: Records, failures: groups.Failures) -> bytes:
    """An item's flags stand together, and the items that the most groups flag come first."""
    items = []
    levels = []
    for group, record in records.items():
        items += [cells | {"group": group} for cells in _item_cells(record)]
        levels += [cells | {"group": group} for cells in _gap_cells(record)]
    failed = [Message(f"{group}: ", reason) for group, reason in failures.items()]
    verdict = [
        ("Verdict", groups.headline(records, failures)),
        *entries("Failed", failed),
        *entries("Caution", groups.caution_sentences(records)),
        *entries(gaps.HEADING, map(formats.typeset, groups.gap_sentences(records))),
    ]
    flags = _flags_of_groups(records)
    return _book(list(records.values()), verdict, flags, items, levels, _about_groups(records))


def _flags_of_groups(records: Records) -> list[Cells]:
    flags = [
        (group, flag) for group, record in records.items() for flag in flag_list.leading(record)
    ]
    counts = Counter(flag.fit.name for _, flag in flags)
    rank = {name: place for place, name in enumerate(group_tables.items_to_review(records))}
    flags.sort(key=lambda entry: rank[entry[1].fit.name])
    return [
        _flag_cells(records[group], flag) | {"group": group, "n_groups": counts[flag.fit.name]}
        for group, flag in flags
    ]


def _about_groups(records: Records) -> list[Entry]:
    about = [
        *entries("Shared by groups", agreement_sentences(records)),
        *entries("How to read this", _reading_notes(list(records.values()))),
    ]
    for group, record in records.items():
        texts = [opening.scope(record), opening.headline(record), *opening.explanation(record)]
        about.append((f"Group {group}", " ".join(texts)))
    first = next(iter(records.values()), None)
    if first is not None:
        about += closing.source(first)
        about += entries("Method", groups.method(records))
        about += entries("Warning", groups.warnings(records))
        about += entries("For the analyst", groups.advice(records))
        about += _settings(closing.settings(first) | {"seed": "each group has its own"})
    return about


def _book(
    records: Sequence[Record],
    verdict: list[Entry],
    flags: list[Cells],
    items: list[Cells],
    levels: list[Cells],
    about: list[Entry],
) -> bytes:
    headings = {}
    if records:
        headings["worse"] = words.harder_heading(records[0])
        headings["group"] = records[0].provenance.by_label or records[0].provenance.by or "Group"
    numbered = [cells | {"order": order} for order, cells in enumerate(flags, start=1)]
    sheets = [_sheet("Flags", FLAG_COLUMNS, numbered, headings, n_frozen=2)]
    if levels:
        sheets.append(_sheet("Gaps", GAP_COLUMNS, levels, headings, n_frozen=0))
    sheets.append(_sheet("All items", ITEM_COLUMNS, items, headings, n_frozen=1))
    sheets.append(Sheet("About", ABOUT_COLUMNS, about))
    is_shrunken = any(cells["shrunken"] is not None for cells in flags)
    size = "shrunken" if is_shrunken else "effect"
    findings = [
        Finding(cells["item"], _in_one_line(cells, headings), cells[size]) for cells in flags
    ]
    return with_verdict(sheets, verdict, findings, FLAG_COLUMNS[size].heading)


def _in_one_line(cells: Cells, headings: Mapping[str, str]) -> str:
    """Such as "Likely (96%). Harder for age > 22."."""
    if "verdict" in cells:
        text = cells["verdict"].capitalize()
    else:
        text = f"Grade {cells['grade']}" if cells["grade"] else "Untested"
    if cells["chance"] is not None:
        text += f" (chance {formats.chance(cells['chance'])})"
    if "group" in cells:
        text += f" in {cells['group']}"
    text += f". {headings['worse']} {cells['worse']}."
    return f"{text} Caution: {cells['caution']}." if cells["caution"] else text


def _sheet(
    title: str,
    columns: Mapping[str, SheetColumn],
    rows: list[Cells],
    headings: Mapping[str, str],
    n_frozen: int,
) -> Sheet:
    shown = {}
    for key, column in columns.items():
        has_content = any(row.get(key) not in (None, "") for row in rows)
        if has_content or column.is_for_panel or key in ALWAYS_SHOWN:
            shown[key] = column._replace(heading=headings.get(key, column.heading))
    if "p_adjusted" in shown:
        # A panel is to see one p-value for a finding.
        shown["p_value"] = shown["p_value"]._replace(is_hidden=True)
    values = [[row.get(key) for key in shown] for row in rows]
    return Sheet(title, list(shown.values()), values, n_frozen)


def _flag_cells(record: Record, flag: flag_list.Flag) -> Cells:
    split = flag.split
    low, high = formats.interval(split.effect) or (None, None)
    further = flag_list.further(record, flag.position)
    cells = {
        "item": flag.fit.name,
        "label": flag.fit.label,
        "subscale": flag.subscale,
        "worse": formats.typeset(flag.in_full),
        "chance": flag.chance,
        "caution": flag.caution,
        "effect": flag.effect,
        "low": low,
        "high": high,
        "shrunken": flag.shrunken,
        "p_value": flag.p_value,
        "at_floor": "yes" if formats.is_at_floor(split) else "",
        "other_splits": " ".join(_further_finding(record, other) for other in further),
    }
    if record.options.p_adjust:
        cells |= {"p_value": flag.fit.p_value, "p_adjusted": flag.p_value}
    if record.is_review:
        cells |= {"verdict": flag.verdict, "grade_for_analyst": flag.grade}
    else:
        cells["grade"] = flag.grade
    if split.effect.harder is not None:
        better = OTHER_SIDE[split.effect.harder]
        sizes = {"L": split.n_left, "R": split.n_right}
        cells["better"] = who.side_of(record, split, better).values
        cells["n_worse"] = sizes[split.effect.harder]
        cells["n_better"] = sizes[better]
    return cells


def _further_finding(record: Record, flag: flag_list.Flag) -> str:
    finding = words.finding(record, flag.split)
    if record.is_review:
        return f"{flag.verdict.capitalize()}: {finding}"
    return f"Grade {flag.grade}: {finding}" if flag.grade else finding


def _item_cells(record: Record) -> list[Cells]:
    marked_grades = grades.of_items(record)
    largest = grades.largest_first_splits(record)
    rows = []
    for item, fit in enumerate(record.items):
        cells = {
            "item": fit.name,
            "label": fit.label,
            "subscale": record.subscale_of[item].name,
            "verdict": record.verdict(item) if record.is_review else "",
            "flagged": "yes" if record.splits[item] else "no",
            "grade": marked_grades[item],
            "p_value": fit.p_value,
            "p_adjusted": fit.p_adjusted,
            "n": fit.n,
            "anchor": "yes" if fit.anchor else "no",
            "not_compared": _not_compared(record, item),
        }
        if record.splits[item]:
            split = record.leading_split(item) if record.is_review else record.worst_split(item)
            cells["grade"] = grades.of_split(split)
            cells["effect"] = split.effect.size
            cells["worse"] = formats.typeset(words.for_whom(record, split))
        elif item in largest:
            cells["effect"] = largest[item].effect.size
            cells["worse"] = formats.typeset(words.harder_side(record, largest[item]))
        if fit.untestable or not record.options.seeks_splits:
            cells["flagged"] = "not tested"
        rows.append(cells)
    return rows


def _gap_cells(record: Record) -> list[Cells]:
    rows = []
    for block in gap_chart(record).blocks:
        for row in block.rows:
            cells: Cells = {
                "covariate": block.heading,
                "level": row.label,
                "n": row.gap.n,
                "dropped": row.gap.dropped,
                "reason": row.gap.reason,
            }
            for key, estimate in (
                ("before", row.before),
                ("after", row.after),
                ("change", row.change),
            ):
                cells[key], cells[f"{key}_margin"] = estimate or (None, None)
            if row.gap.change_std_error is not None:
                cells["has_moved"] = "yes" if row.has_moved else "no"
            rows.append(cells)
    return rows


def _not_compared(record: Record, item: int) -> str:
    reason = record.items[item].untestable
    if reason:
        return f"Not testable, as {reason}."
    names = [who.name_of(record.covariates, index) for index in words.not_compared(record, item)]
    return "; ".join([*names, *words.small_levels(record, item)])


def _reading_notes(records: Sequence[Record]) -> list[str]:
    notes = [note for record in records for note in closing.reading_notes(record)]
    # The sheets mark such a p-value in a column of its own, so that p stays a number.
    notes = [note for note in notes if note != closing.FLOOR_NOTE]
    if any(record.is_review for record in records):
        notes += [grades.GRADE_NOTE, *filter(None, map(grades.zero_note, records))]
    return list(dict.fromkeys([*notes, ALL_ITEMS_NOTE]))


def _settings(settings: Mapping[str, str]) -> list[Entry]:
    return [(f"Setting: {name}", value) for name, value in settings.items()]
