"""What `--out` writes, and how a comparison is printed."""

import json
from pathlib import Path

import pandas as pd

from ift_torch.groups.results import GroupResults
from ift_torch.report import groups, tables
from ift_torch.report.writing import csv_text, write_all
from ift_torch.result import Result


def write_result(result: Result | GroupResults, folder: Path) -> Path:
    """Write all files or none, and return the page to open."""
    from ift_torch.report import html

    page = folder / "report.html"
    if isinstance(result, Result):
        files = {page: html.report_page(result._record)}
        frames = {
            name: tables.as_frame(rows(result._record), kinds)
            for name, (rows, kinds) in tables.SAVED.items()
        }
    else:
        files = html.group_pages(page, result._records, result.failures)
        frames = {
            name: groups.stacked(result._records, *table) for name, table in tables.SAVED.items()
        }
        frames["flags"] = result.flags.reset_index(allow_duplicates=True)
        frames["agreement"] = result.agreement
    for name in (
        "effects",
        "impact",
        "calibration",
    ):  # which an earlier format, or the sum score, does not have
        if frames[name].empty:
            del frames[name]
    frames["splits"] = frames["tests"][frames["tests"]["accepted"]]
    files |= {folder / f"{name}.csv": csv_text(frame) for name, frame in frames.items()}
    write_all(files | {folder / "result.json": result.to_json()})
    return page


def write_comparison(table: pd.DataFrame, folder: Path) -> Path:
    from ift_torch.report import html

    page = folder / "report.html"
    write_all(
        {
            page: html.comparison_page(table),
            folder / "comparison.csv": csv_text(table.reset_index()),
            folder / "result.json": comparison_json(table) + "\n",
        }
    )
    return page


def comparison_json(table: pd.DataFrame) -> str:
    return json.dumps({"comparison": table.reset_index().to_dict("records")}, indent=1)


def comparison_text(table: pd.DataFrame) -> str:
    shown = table.replace("", ".").rename_axis(None)
    shown.loc["(flagged)"] = (table != "").sum().astype(str)
    return f"{shown.to_string()}\n\nx: flagged. (u): uniform DIF. (non): non-uniform DIF."
