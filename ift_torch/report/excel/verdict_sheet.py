"""The sheet on which a workbook opens. It says what the first screen of the report says."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ift_torch.report.excel.spreadsheet import Sheet, SheetColumn, excel_bytes

TITLE = "Verdict"
LONGEST_BAR = 4  # delta units

Entry = tuple[str, str]  # a topic, and a text on it


class Finding(NamedTuple):
    """A flagged item in one line, with the size of its effect."""

    item: str | int
    text: str
    size: float | None


def entries(topic: str, texts: Iterable[str]) -> list[Entry]:
    return [(topic, text) for text in texts]


def with_verdict(
    sheets: Sequence[Sheet], opening: Sequence[Entry], findings: Sequence[Finding], size: str
) -> bytes:
    """A workbook of these sheets that opens on the verdict. `size` is the heading of the bars.

    The verdict's tab comes last, since programs read the other sheets by their positions.
    """
    columns = [SheetColumn("Topic", 24), SheetColumn("Finding", 110)]
    rows: list[Sequence[object]] = [(*entry, None) for entry in opening]
    rows += findings
    if findings:
        columns.append(SheetColumn(size, 24, "0.0", bars_up_to=LONGEST_BAR))
    return excel_bytes([*sheets, Sheet(TITLE, columns, rows)], opens_on=TITLE)
