"""Delimited text. Arrow parses a regular table, and Python's `csv` one with a flaw, so that its line can be named."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ift_torch.errors import InputError
from ift_torch.files.formats.encoding import as_utf8
from ift_torch.files.formats.grid import LAST_ROWS, Body, Cells, Grid, Row
from ift_torch.files.formats.source import Source
from ift_torch.files.request import Note, Request, check_width

DELIMITERS = "\t;|,"  # the comma last, since it also stands inside numbers and text
SAMPLE_ROWS, SAMPLE_BYTES = 200, 1_000_000
LONGEST_LINE = 10_000_000  # bytes
BLOCK, BLOCK_PER_COLUMN = 2**20, 1000  # bytes: Arrow is twice as fast if a block stays in the cache

Text = bytes | bytearray


def delimited_grid(source: Source, request: Request, notes: list[Note]) -> tuple[Grid, str]:
    name, remarks = source.name, list[str]()
    content = source.content()
    _check_lines(content, name)
    text = as_utf8(content, name, request.encoding, remarks)
    del content
    notes += map(Note, remarks)
    delimiter = request.delimiter
    if declared := re.match(rb'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1].decode(errors="replace")
    sample = bytes(text[:SAMPLE_BYTES]).decode(errors="ignore")
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _guess_delimiter(
        sample, name
    )
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"delimiter={delimiter!r} cannot be used. Give one character, such as ';'."
        )
    first_line = re.match(rb"\s*[^\r\n]*", text)
    check_width(
        first_line[0].count(delimiter.encode()) + 1 if first_line and delimiter != " " else 0, name
    )
    lines = io.TextIOWrapper(pa.BufferReader(text), "utf-8", newline=None)
    rows = _rows(lines, delimiter, name, notes)
    return Grid.from_rows(
        rows, name, request, notes, partial(_regular_body, text, delimiter)
    ), delimiter


def _check_lines(content: Text, name: str) -> None:
    start = 0
    while start + LONGEST_LINE < len(content):
        end = max(content.rfind(mark, start, start + LONGEST_LINE + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            raise InputError(
                f"Line {content.count(10, 0, start) + 1} of {name} is longer than the limit of "
                f"{LONGEST_LINE // 10**6} MB, so this is no table with one line per person. Export it again as CSV."
            )
        start = end + 1


def _guess_delimiter(text: str, name: str) -> str:
    def agreeing_rows(delimiter: str) -> int:
        try:
            rows = _rows(io.StringIO(text, newline=None), delimiter, "", [])
            widths = Counter(len(row) for _, row in islice(rows, SAMPLE_ROWS))
        except InputError:
            widths = Counter(line.count(delimiter) + 1 for line in text.splitlines()[:SAMPLE_ROWS])
        return max((count for width, count in widths.items() if width > 1), default=0)

    lines = [line for line in text.splitlines()[:SAMPLE_ROWS] if line.strip()]
    if _is_fixed_width(lines[:-1]):
        raise InputError(
            f"{name} looks like a fixed-width file, which has no header and no delimiter. Convert it with the widths "
            "in its codebook: pandas.read_fwf(FILE, widths=[...], names=[...]).to_csv('data.csv', index=False). "
            "If the study offers an SPSS or SAS version, take that."
        )
    best = max(DELIMITERS, key=agreeing_rows)
    return best if 4 * agreeing_rows(best) >= agreeing_rows(" ") else " "


def _is_fixed_width(lines: list[str]) -> bool:
    """No delimiter, and long runs of digits in every line, the first too. Or unbroken lines of one length."""
    if len(lines) < 5 or any(delimiter in line for line in lines for delimiter in DELIMITERS):
        return False
    is_even = (
        len(set(map(len, lines))) == 1
        and len(lines[0]) >= 8
        and not any(" " in line for line in lines)
    )
    return all(re.search(r"\d{5}", line) for line in lines) or (
        is_even and all(re.search(r"\d", line) for line in lines)
    )


def _rows(lines: Iterator[str], delimiter: str, name: str, notes: list[Note]) -> Iterator[Row]:
    own_lines: list[str] = []
    dialect = {"delimiter": delimiter, "skipinitialspace": True}
    reader = csv.reader((own_lines.append(line) or line for line in lines), **dialect)  # type: ignore[func-returns-value, arg-type]
    line = 1
    try:
        for row in reader:
            if len(own_lines) > 1 and any(
                "\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row
            ):
                _check_quotation(own_lines, delimiter, len(row))
                notes.append(
                    Note(
                        f"A quoted cell from line {line} on holds line breaks and delimiters. It is one cell."
                    )
                )
            yield line, row
            line = reader.line_num + 1
            own_lines.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {name} cannot be read: {error}. Check its quotation marks."
        ) from None


def _check_quotation(lines: list[str], delimiter: str, width: int) -> None:
    """A cell may hold line breaks, if it is properly closed and does not swallow whole rows of the table."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quotation mark is never closed") from None
    if width > 2 and all(line.count(delimiter) == width - 1 for line in lines):
        raise csv.Error("a quotation mark opens here and closes in a later row")


def _regular_body(
    text: Text, delimiter: str, first_line: int, width: int, columns: Sequence[int]
) -> Body | None:
    """The `columns` of the rows from `first_line` on, or None unless each is one line of `width` cells."""
    mark, start, end = delimiter.encode(), 0, len(text)
    if (
        len(mark) > 1
        or mark == b" "
        or (b'"' in text and b' "' in text and re.search(re.escape(mark) + rb' +"', text))
    ):
        return None
    for _ in range(first_line - 1):
        start = text.find(b"\n", start) + 1
    while end > start and not text[(last := max(text.rfind(b"\n", 0, end), start)) : end].strip(
        b"\r\n " + mark
    ):
        end = last
    if start == 0 or end <= start or text.count(b"\r", 0, start) != text.count(b"\r\n", 0, start):
        return None
    names = [str(column) for column in range(width)]
    wanted = [names[column] for column in columns]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[start:end]),
            arrow_csv.ReadOptions(
                column_names=names, block_size=max(BLOCK, BLOCK_PER_COLUMN * width)
            ),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in text),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowException:
        return None
    if table.num_rows != text.count(b"\n", start, end) + 1:
        return None
    tail = end
    for _ in range(LAST_ROWS):
        tail = max(text.rfind(b"\n", start, tail), start)
    try:
        last_rows = [
            row
            for row in csv.reader(
                text[tail:end].decode().split("\n"), delimiter=delimiter, strict=True
            )
            if row
        ]
    except csv.Error:
        return None
    texts = table.columns
    del table  # so that each column's text is freed once it is coded
    return Body({column: Cells.from_text(texts.pop(0)) for column in columns}, last_rows)
