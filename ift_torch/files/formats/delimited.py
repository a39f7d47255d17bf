"""Delimited text, such as CSV.

Arrow parses a regular table, which is quick. Python's `csv` parses the first rows, and any table
with a flaw, so that an error can name the line.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError
from ift_torch.files.formats.coded_text import CodedText
from ift_torch.files.formats.encoding import as_utf8
from ift_torch.files.formats.grid import LAST_ROWS, Body, TextTable, text_table
from ift_torch.files.formats.header import Row
from ift_torch.files.formats.source import Bytes, Source
from ift_torch.files.request import Note, Request, check_width

# In a tie the first wins. The comma is last, since it also stands inside numbers and text.
DELIMITERS = "\t;|,"
SAMPLE_ROWS = 200
SAMPLE_BYTES = 1_000_000
LONGEST_LINE = 10_000_000  # bytes
# In bytes. Arrow is twice as fast if a block stays in the cache, but a block must hold a line.
BLOCK = 2**20
BLOCK_PER_COLUMN = 1000


def read_delimited(source: Source, request: Request, notes: list[Note]) -> tuple[TextTable, str]:
    """The table, and its delimiter."""
    file = source.name
    content = source.content()
    _check_line_lengths(content, file)
    text = as_utf8(content, file, request.encoding, notes)
    del content  # it may be large

    delimiter = request.delimiter
    # Excel obeys, and some programs write, a first line such as "sep=;".
    if declared := re.match(rb'"?sep=(.)"?(?=[\r\n])', text):
        delimiter = delimiter or declared[1].decode(errors="replace")
        text = text[declared.end() :]
    delimiter = _checked_delimiter(delimiter) if delimiter else _guess_delimiter(text, file)

    first_line = re.match(rb"\s*[^\r\n]*", text)
    if first_line and delimiter != " ":
        check_width(first_line[0].count(delimiter.encode()) + 1, file)
    lines = io.TextIOWrapper(pa.BufferReader(text), "utf-8", newline=None)
    rows = _rows(lines, delimiter, file, notes)
    fast_parser = partial(_regular_body, text, delimiter)
    return text_table(rows, file, request, notes, fast_parser), delimiter


def _check_line_lengths(content: Bytes, file: str) -> None:
    """Jump ahead by the longest line that is allowed, and look back for a line's end."""
    start = 0
    while start + LONGEST_LINE < len(content):
        stop = start + LONGEST_LINE + 1
        line_end = max(content.rfind(b"\n", start, stop), content.rfind(b"\r", start, stop))
        if line_end < 0:
            line = content.count(b"\n", 0, start) + 1
            raise InputError(
                f"Line {line} of {file} is longer than the limit of {LONGEST_LINE // 10**6} MB, "
                "so this is no table with one line per person. Export it again as CSV."
            )
        start = line_end + 1


def _checked_delimiter(delimiter: str) -> str:
    if delimiter in ("\\t", "tab"):
        return "\t"
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            Message(
                f"{delimiter!r} cannot be the delimiter. Give one character, as in ",
                Remedy("delimiter", ";"),
                ".",
            )
        )
    return delimiter


def _guess_delimiter(text: Bytes, file: str) -> str:
    """The one that gives the most rows the same width."""
    sample = bytes(text[:SAMPLE_BYTES]).decode(errors="ignore")
    lines = [line for line in sample.splitlines()[:SAMPLE_ROWS] if line.strip()]
    # The sample's last line may be cut off.
    if _is_fixed_width(lines[:-1]):
        raise InputError(
            f"{file} looks like a fixed-width file, which has no header and no delimiter. "
            "Convert it with the widths in its codebook: pandas.read_fwf(FILE, widths=[...], "
            "names=[...]).to_csv('data.csv', index=False). "
            "If the study offers an SPSS or SAS version, take that."
        )
    n_agreeing = {delimiter: _n_agreeing_rows(sample, delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=lambda delimiter: n_agreeing[delimiter])
    # Spaces stand in any text, so they must do far better than the others.
    return " " if _n_agreeing_rows(sample, " ") > 4 * n_agreeing[best] else best


def _n_agreeing_rows(sample: str, delimiter: str) -> int:
    """How many rows have the commonest width, of those with several cells."""
    try:
        rows = _rows(io.StringIO(sample, newline=None), delimiter, file="", notes=[])
        widths = Counter(len(cells) for _, cells in islice(rows, SAMPLE_ROWS))
    except InputError:
        widths = Counter(line.count(delimiter) + 1 for line in sample.splitlines()[:SAMPLE_ROWS])
    return max((count for width, count in widths.items() if width > 1), default=0)


def _is_fixed_width(lines: list[str]) -> bool:
    """Whether there is no delimiter, and even the first line holds data."""
    if len(lines) < 5 or any(delimiter in line for line in lines for delimiter in DELIMITERS):
        return False
    if all(re.search(r"\d{5}", line) for line in lines):
        return True
    have_one_length = len(set(map(len, lines))) == 1 and len(lines[0]) >= 8
    return have_one_length and all(" " not in line and re.search(r"\d", line) for line in lines)


def _rows(lines: Iterable[str], delimiter: str, file: str, notes: list[Note]) -> Iterator[Row]:
    """Each row, with the number of the line on which it starts."""
    lines_of_row: list[str] = []
    reader = csv.reader(_recorded(lines, lines_of_row), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(lines_of_row) > 1 and _may_swallow_a_row(cells, delimiter):
                _check_quotation(lines_of_row, delimiter, len(cells))
                text = f"A quoted cell from line {line} on holds line breaks and delimiters."
                notes.append(Note(f"{text} It is one cell."))
            yield line, cells
            line = reader.line_num + 1
            lines_of_row.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {file} cannot be read: {error}. Check its quotation marks."
        ) from None


def _recorded(lines: Iterable[str], record: list[str]) -> Iterator[str]:
    """Pass the lines on, and append each to `record`. The parser does not tell which it used."""
    for line in lines:
        record.append(line)
        yield line


def _may_swallow_a_row(cells: list[str], delimiter: str) -> bool:
    return any("\n" in cell and cell.count(delimiter) >= len(cells) - 1 for cell in cells)


def _check_quotation(lines: list[str], delimiter: str, width: int) -> None:
    """A cell may hold line breaks, if it is properly closed and its lines are no whole rows."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quotation mark is never closed") from None
    if width > 2 and all(line.count(delimiter) == width - 1 for line in lines):
        raise csv.Error("a quotation mark opens here and closes in a later row")


def _regular_body(
    text: Bytes, delimiter: str, first_line: int, width: int, wanted: Sequence[int]
) -> Body | None:
    """The rows from `first_line` on, or None unless each is one line of `width` cells."""
    if not _suits_arrow(text, delimiter.encode()):
        return None
    start = 0
    for _ in range(first_line - 1):
        start = text.find(b"\n", start) + 1
    end = _end_of_last_row(text, start, delimiter.encode())
    # A lone carriage return ends a line too, and would have made that count of lines wrong.
    has_lone_returns = text.count(b"\r", 0, start) != text.count(b"\r\n", 0, start)
    if start == 0 or end <= start or has_lone_returns:
        return None

    try:
        texts = _parse_with_arrow(text, slice(start, end), delimiter, width, wanted)
        if len(texts[0]) != text.count(b"\n", start, end) + 1:
            return None
        last_rows = _last_rows(text, start, end, delimiter)
    except (pa.ArrowException, csv.Error):
        return None
    # Each column's text is freed as soon as it is coded.
    columns = {position: CodedText.from_text(texts.pop(0)) for position in wanted}
    return Body(columns, last_rows)


def _suits_arrow(text: Bytes, delimiter: bytes) -> bool:
    """Arrow takes one byte as the delimiter, and does not skip the spaces before a cell."""
    if len(delimiter) > 1 or delimiter == b" ":
        return False
    # The plain searches are much quicker than the pattern, and mostly settle it.
    if b'"' not in text or b' "' not in text:
        return True
    return not re.search(re.escape(delimiter) + rb' +"', text)


def _end_of_last_row(text: Bytes, start: int, delimiter: bytes) -> int:
    """Where the text ends, less the lines that hold nothing but delimiters."""
    end = len(text)
    while end > start:
        line_start = max(text.rfind(b"\n", 0, end), start)
        if text[line_start:end].strip(b"\r\n " + delimiter):
            break
        end = line_start
    return end


def _parse_with_arrow(
    text: Bytes, part: slice, delimiter: str, width: int, wanted: Sequence[int]
) -> list[pa.ChunkedArray]:
    names = [str(position) for position in range(width)]
    wanted_names = [names[position] for position in wanted]
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)[part]),
        arrow_csv.ReadOptions(column_names=names, block_size=max(BLOCK, BLOCK_PER_COLUMN * width)),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in text),
        arrow_csv.ConvertOptions(
            include_columns=wanted_names,
            column_types=dict.fromkeys(wanted_names, pa.string()),
            check_utf8=False,
        ),
        memory_pool=pa.system_memory_pool(),
    )
    return list(table.columns)


def _last_rows(text: Bytes, start: int, end: int, delimiter: str) -> list[list[str]]:
    tail_start = end
    for _ in range(LAST_ROWS):
        tail_start = max(text.rfind(b"\n", start, tail_start), start)
    lines = text[tail_start:end].decode().split("\n")
    return [cells for cells in csv.reader(lines, delimiter=delimiter, strict=True) if cells]
