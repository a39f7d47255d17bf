"""Tables and text across the groups of a screening."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.errors import counted
from ift_torch.model.record import Record
from ift_torch.report import consequences, tables, verdict
from ift_torch.report.agreement import agreement_sentences
from ift_torch.report.summary import wrapped

Records = Mapping[str | int, Record]
MODERATE_NOTE = "Moderate: the number of flags that are expected to be 1 delta unit or more."


def stacked(
    records: Records, rows_of: Callable[[Record], list[tables.Row]], columns: dict[str, Any]
) -> pd.DataFrame:
    rows = [{"group": name, **row} for name, record in records.items() for row in rows_of(record)]
    return tables.as_frame(rows, {"group": None, **columns})


def flag_table(records: Records) -> pd.DataFrame:
    """The items flagged in the most groups come first."""
    flags: dict[str | int, dict[str | int, str]] = {}
    for name, record in records.items():
        for item in record.flagged:
            flags.setdefault(record.items[item].name, {})[name] = record.grade(item) or "x"
    items = sorted(flags, key=lambda item: -len(flags[item]))
    cells = [[flags[item].get(name, "") for name in records] for item in items]
    return pd.DataFrame(
        cells, index=pd.Index(items, name="item"), columns=pd.Index(list(records), name="group")
    )


def count_table(records: Records) -> pd.DataFrame:
    rows = [
        {
            "group": name,
            "persons": record.n_persons,
            "tested": verdict.n_tested(record),
            "flagged": len(record.flagged),
            "moderate": round(
                consequences.expected_moderate(record) or (math.nan if record.flagged else 0.0), 1
            ),
            "by chance": round(verdict.by_chance(record), 1),
            **verdict.grade_counts(record),
        }
        for name, record in records.items()
    ]
    return pd.DataFrame(rows)


def headline(records: Records, failures: Mapping[str | int, str]) -> str:
    failed = f"; {counted(len(failures), 'group')} failed" if failures else ""
    return (
        f"Screened {counted(len(records), 'group')}{failed}. "
        f"Flagged in at least one: {counted(len(flag_table(records)), 'item')}."
    )


def shared_notes(records: Records) -> list[str]:
    """What holds in every group, such as how the items were scored and which design was used."""
    first = next((record.notes for record in records.values()), ())
    return [note for note in first if all(note in record.notes for record in records.values())]


def summary(records: Records, failures: Mapping[str | int, str], most: int | None = None) -> str:
    """With `most`, each long list is cut to that many entries."""
    lines, flags = [headline(records, failures)], flag_table(records)
    if records:
        lines += ["", count_table(records).to_string(index=False, na_rep="-"), MODERATE_NOTE]
    if len(flags):
        lines += [
            "",
            "Grades of the flagged items",
            flags[:most].replace("", ".").rename_axis(index=None, columns=None).to_string(),
        ]
    if agreeing := agreement_sentences(records):
        lines += ["", "DIF in the same direction in several groups"]
        lines += [line for sentence in agreeing[:most] for line in wrapped(sentence, "  ", "    ")]
    remarks = shared_notes(records)
    remarks += [Message(f"Group {name} failed: ", reason) for name, reason in failures.items()]
    warnings = [
        Message(f"Warning for {name}: ", text)
        for name, record in records.items()
        for text in record.warnings
    ]
    remarks += warnings[:most]
    if most and max(len(flags), len(agreeing), len(warnings)) > most:
        remarks.append(
            Message(
                f"Each list is cut to {most} entries. For all of them, use ",
                Remedy("full"),
                ", or ",
                Remedy("out"),
                " for a report.",
            )
        )
    return "\n".join(
        lines + [""] * bool(remarks) + [line for remark in remarks for line in wrapped(remark)]
    )
