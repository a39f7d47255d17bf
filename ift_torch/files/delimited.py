"""Delimited text: its encoding, its delimiter, and its rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from ift_torch.errors import InputError
from ift_torch.files.grid import Grid

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WINDOWS_PAGES = [f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
DELIMITERS = "\t;|,"  # the comma last, since it also stands inside numbers and text
SAMPLE_ROWS = 200


def delimited_grid(
    content: bytes, name: str, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[Grid, str]:
    text = _decode(content, name, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text table, or is damaged. Save it as CSV, or name its --encoding.")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _guess_delimiter(text[:1_000_000])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter={delimiter!r} cannot be used. Give one character, such as ';'.")
    return Grid.from_rows(_rows(text, delimiter, name), name, notes), delimiter


def _decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    start = content[:2000]
    encoding = encoding or next((codec for mark, codec in MARKS.items() if start.startswith(mark)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Use a name such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name} is not valid {encoding} ({error}). Name its encoding with --encoding.") from None
    mended = content.decode(errors="surrogateescape")
    strays = re.findall("[\udc80-\udcff]", mended)
    if len(re.findall("[\u00a0-\u024f\u0370-\u06ff\u2010-\ud7ff]", mended)) > 2 * len(strays):
        line = mended.count("\n", 0, mended.index(strays[0])) + 1
        notes.append(f"{name} is UTF-8 but for a few bytes, from line {line}, which were read as cp1252.")
        return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"), mended)
    encoding = _guess_code_page(content)
    text = content.decode(encoding, errors="replace")
    example = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    notes.append(
        f"{name} is not UTF-8, and was read as {encoding}. If {example[0][:40] if example else ''!r} looks wrong, "
        "name the encoding with --encoding."
    )
    return text


def _guess_code_page(content: bytes) -> str:
    """Western European, unless whole words lie outside ASCII or some bytes have no meaning there."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[:1_000_000]))
    best = from_bytes(b" ".join(words), cp_isolation=WINDOWS_PAGES).best()
    return best.encoding if best else "cp1252"


def _guess_delimiter(text: str) -> str:
    def agreeing_rows(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for _, row in islice(_rows(text, delimiter, ""), SAMPLE_ROWS))
        except InputError:
            widths = Counter(line.count(delimiter) + 1 for line in text.splitlines()[:SAMPLE_ROWS])
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(DELIMITERS, key=agreeing_rows)
    return best if 4 * agreeing_rows(best) >= agreeing_rows(" ") else " "


def _rows(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A cell may hold line breaks, but not whole rows of the table.
            if reader.line_num > line and any("\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row):
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {name} cannot be read: {error}. Check its quotation marks.") from None
