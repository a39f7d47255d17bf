"""What the command `contrasts` writes."""

import json
from importlib.util import find_spec

import numpy as np
import pandas as pd

from ift_torch.model.provenance import Provenance
from ift_torch.report.contrasts import counts_and_findings
from ift_torch.report.excel.contrast_workbook import contrasts_workbook
from ift_torch.report.tables.csv_files import csv_text
from ift_torch.report.writing import Content

WORKBOOK = "contrasts.xlsx"
FILE_NAMES = ("report.html", "contrasts.csv", "counts.csv", WORKBOOK)
# A workbook of more rows takes longer to write than the contrasts do, so it must be asked for.
MOST_ROWS_UNASKED = 10_000


def contrast_files(table: pd.DataFrame, provenance: Provenance) -> dict[str, Content]:
    """The page, the counts and the workbook, by their names within the folder."""
    from ift_torch.report.html.contrast_page import contrasts_page

    files: dict[str, Content] = {
        "report.html": contrasts_page(table, provenance),
        "counts.csv": csv_text(counts_and_findings.counts(table)),
    }
    if find_spec("openpyxl") and len(table) <= MOST_ROWS_UNASKED:
        files[WORKBOOK] = contrasts_workbook(table, provenance)
    return files


def contrasts_json(table: pd.DataFrame) -> str:
    """JSON has no infinity, so such an `mh_delta` is null. The category still has its sign."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    content = {
        "contrasts": finite.astype(object).where(finite.notna(), None).to_dict("records"),
        "counts": counts_and_findings.counts(table).to_dict("records"),
    }
    return json.dumps(content, indent=1, allow_nan=False)
