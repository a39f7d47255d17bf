"""What `--out` writes, and how a comparison is printed.

To write one more file, add its name and its text or bytes to what `result_files` or
`comparison_files` returns. `folder.publish` removes it again when a later run does not write it.
If every run writes it, also name it below, so that its place is tried before the run.
"""

import json
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from ift_torch.groups.results import GroupResults
from ift_torch.report.tables import group_tables, result_tables
from ift_torch.report.tables.csv_files import csv_text
from ift_torch.report.writing import Content
from ift_torch.result import Result

PAGE = "report.html"
DOCUMENT = "result.json"
WORKBOOK = "review.xlsx"
LOGISTIC_TABLE = "logistic.csv"
# One of these holds all that a run found.
ESSENTIAL = (DOCUMENT, "contrasts.csv", LOGISTIC_TABLE)

RESULT_NAMES = (
    PAGE,
    DOCUMENT,
    WORKBOOK,
    "tests.csv",
    "splits.csv",
    "leaves.csv",
    "items.csv",
    "effects.csv",
    "impact.csv",
    "gaps.csv",
)
# The last name stands for the groups' pages, whose names are not known before the file is read.
GROUP_NAMES = (*RESULT_NAMES, "flags.csv", "agreement.csv", "groups/page.html")
COMPARISON_NAMES = (PAGE, DOCUMENT, "comparison.csv")

# A result of an earlier format has no effects or impact, a sum score has no calibration, and the
# gaps must be asked for.
WRITTEN_ONLY_WITH_ROWS = ("effects", "impact", "calibration", "gaps")


def result_files(result: Result | GroupResults) -> dict[str, Content]:
    """The pages, tables and workbook of a result, by their names in the folder."""
    files = _pages(result)
    frames = _tables(result)
    frames["splits"] = frames["tests"][frames["tests"]["accepted"]]
    for name, frame in frames.items():
        if len(frame) or name not in WRITTEN_ONLY_WITH_ROWS:
            files[f"{name}.csv"] = csv_text(frame)
    if find_spec("openpyxl"):
        files[WORKBOOK] = workbook_of(result)
    return files


def workbook_of(result: Result | GroupResults) -> bytes:
    from ift_torch.report.excel import review_workbook

    if isinstance(result, Result):
        return review_workbook.workbook(result._record)
    return review_workbook.group_workbook(result._records, result.failures)


def comparison_files(table: pd.DataFrame) -> dict[str, Content]:
    """The files for the table of `ift.compare`, by their names within the folder."""
    from ift_torch.report.html import pages

    return {
        PAGE: pages.comparison_page(table),
        "comparison.csv": csv_text(table.reset_index()),
        DOCUMENT: comparison_json(table) + "\n",
    }


def comparison_json(table: pd.DataFrame) -> str:
    return json.dumps({"comparison": table.reset_index().to_dict("records")}, indent=1)


def logistic_json(table: pd.DataFrame) -> str:
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.dumps({"logistic": rows}, indent=1)


def comparison_text(table: pd.DataFrame) -> str:
    """The table for a terminal, with each method's number of flags beneath it."""
    shown = table.replace("", ".").rename_axis(None)
    shown.loc["(flagged)"] = (table != "").sum().astype(str)
    return f"{shown.to_string()}\n\nx: flagged. (u): uniform DIF. (non): non-uniform DIF."


def _pages(result: Result | GroupResults) -> dict[str, Content]:
    from ift_torch.report.html import pages

    if isinstance(result, Result):
        return {PAGE: pages.report_page(result._record)}
    by_path = pages.group_pages(Path(PAGE), result._records, result.failures)
    return {path.as_posix(): page for path, page in by_path.items()}


def _tables(result: Result | GroupResults) -> dict[str, pd.DataFrame]:
    if isinstance(result, Result):
        return {
            name: result_tables.as_frame(rows_of(result._record), columns)
            for name, (rows_of, columns) in result_tables.SAVED.items()
        }
    frames = {
        name: group_tables.stacked(result._records, rows_of, columns)
        for name, (rows_of, columns) in result_tables.SAVED.items()
    }
    # A group may itself be called "item".
    frames["flags"] = result.flags.reset_index(allow_duplicates=True)
    frames["agreement"] = result.agreement
    return frames
