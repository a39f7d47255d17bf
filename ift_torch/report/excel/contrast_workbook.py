"""The workbook of contrasts: the findings for a panel, the counts, every row, and the method."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ift_torch.data.facts import NOTES
from ift_torch.model.provenance import Provenance
from ift_torch.report.contrasts import counts_and_findings, sentences
from ift_torch.report.excel.review_workbook import ABOUT_COLUMNS, FLAG_COLUMNS, P_VALUE
from ift_torch.report.excel.spreadsheet import Sheet, SheetColumn
from ift_torch.report.excel.verdict_sheet import Finding, entries, with_verdict

PANEL_COLUMNS = {name: column for name, column in FLAG_COLUMNS.items() if column.is_for_panel}
CONTRAST_COLUMNS = {
    "group": SheetColumn("Group", 14),
    "variable": SheetColumn("Covariate", 16),
    "focal": SheetColumn("Focal", 18),
    "reference": SheetColumn("Reference", 18),
    "subscale": SheetColumn("Subscale", 13),
}
ITEM_COLUMNS = {"item": SheetColumn("Item", 13), "label": SheetColumn("Label", 28)}
STATISTICS = {
    "n_focal": SheetColumn("Focal persons", 11, "#,##0"),
    "n_reference": SheetColumn("Reference persons", 13, "#,##0"),
    "mh_delta": SheetColumn("Delta", 10, "0.00"),
    "mh_std_error": SheetColumn("Standard error", 12, "0.00"),
    "df": SheetColumn("Degrees of freedom", 12, "0.0"),
    "p_value": SheetColumn("p", 10, P_VALUE),
    "p_adjusted": SheetColumn("Adjusted p", 12, P_VALUE),
    "smd": SheetColumn("SMD", 10, "0.000"),
    "smd_sd": SheetColumn("SMD / SD", 10, "0.00"),
    "rmsd": SheetColumn("RMSD", 10, "0.000"),
    "rmsd_pooled": SheetColumn("Pooled RMSD", 10, "0.000"),
    "md_pooled": SheetColumn("Pooled MD", 10, "0.000"),
}
CATEGORY = {"category": SheetColumn("Category", 12)}


def contrasts_workbook(table: pd.DataFrame, provenance: Provenance) -> bytes:
    labels = [sentences.title_of(table, item) for item in table["item"]]
    rows = table.assign(label=labels) if any(labels) else table
    findings = counts_and_findings.to_review(rows)
    findings = findings.assign(
        finding=[sentences.finding(table, row) for row in findings.itertuples()],
        **dict.fromkeys(PANEL_COLUMNS),
    )
    finding = {"finding": SheetColumn("The item is", 44)}
    for_panel = ITEM_COLUMNS | CATEGORY | finding | PANEL_COLUMNS | STATISTICS
    categories = {
        name: SheetColumn(name, 9) for name in counts_and_findings.categories_in_use(table)
    }
    counts = counts_and_findings.counts(table)
    sheets = [
        _sheet("Findings", for_panel, findings, n_frozen=1),
        _sheet("Counts", CONTRAST_COLUMNS | categories, counts, n_frozen=0),
        _sheet("All rows", ITEM_COLUMNS | CONTRAST_COLUMNS | CATEGORY | STATISTICS, rows, 1),
        Sheet("About", ABOUT_COLUMNS, _about(table, provenance)),
    ]
    verdict = [
        (sentences.TITLE, sentences.scope(table)),
        ("Verdict", " ".join([sentences.headline(table), *sentences.by_chance(table)])),
        *entries("Caution", sentences.caution_sentences(table)),
    ]
    first = [
        Finding(row.item, f"{row.category}: {row.finding}.", _cell(abs(row.mh_delta)))
        for row in findings.head(sentences.FIRST_TO_REVIEW).itertuples()
    ]
    return with_verdict(sheets, verdict, first, "Delta, without its sign")


def _sheet(
    title: str, columns: Mapping[str, SheetColumn], table: pd.DataFrame, n_frozen: int
) -> Sheet:
    shown = {name: column for name, column in columns.items() if name in table}
    rows = table[list(shown)].astype(object).itertuples(index=False)
    return Sheet(title, list(shown.values()), [list(map(_cell, row)) for row in rows], n_frozen)


def _cell(value: Any) -> Any:
    """Excel has no numbers for what is missing or infinite."""
    if pd.isna(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "\u221e" if value > 0 else "\u2212\u221e"
    return value


def _about(table: pd.DataFrame, provenance: Provenance) -> list[tuple[str, str]]:
    texts_by_topic = {
        "How to read this": sentences.rules(table),
        "Command": [provenance.command] if provenance.command else [],
        "File": [f"{file.name}, SHA-256 {file.sha256}" for file in provenance.files],
        "Method": list(table.attrs.get(NOTES, ())),
        "Warning": sentences.other_warnings(table),
    }
    return [(topic, text) for topic, texts in texts_by_topic.items() for text in texts]
