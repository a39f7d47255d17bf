"""Text in whatever encoding, as UTF-8."""

import codecs
import re
from contextlib import suppress

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError
from ift_torch.files.formats.source import Bytes
from ift_torch.files.request import Note

# UTF-32 comes first, since its mark for little-endian order starts like that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WINDOWS_PAGES = [
    f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
# As Windows, Excel, SAS and iconv call them, without case and signs.
OTHER_NAMES = {
    "ansi": "cp1252",
    "wlatin1": "cp1252",
    "wlatin2": "cp1250",
    "wcyrillic": "cp1251",
    "unicode": "utf-16",
    "ucs2": "utf-16",
    "ucs2le": "utf-16-le",
    "utf8bom": "utf-8-sig",
    "mac": "mac-roman",
    "xmacroman": "mac-roman",
}
ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}
FIRST_BYTES = 2000
END_OF_FILE = b"\x1a"  # as programs for DOS write it

# Python's "surrogateescape" decodes a byte that is no UTF-8 as one of these.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# The letters and signs of living scripts. Another encoding's bytes rarely decode to them by chance.
_LIKELY_CHARACTER = re.compile("[\u00a0-\u024f\u0370-\u06ff\u2010-\ud7ff]")


def python_name(encoding: str) -> str:
    """Python's name for an encoding that is given by any of its usual names."""
    bare = re.sub(r"[\W_]", "", str(encoding).casefold())
    numbered = re.sub(r"^(windows|win|ms|ibm|codepage|cp)(?=\d{3,5}$)", "cp", bare)
    numbered = numbered.replace("iso8859", "iso8859-")
    for name in (OTHER_NAMES.get(bare, str(encoding)), bare, numbered):
        with suppress(LookupError, ValueError):
            b"a".decode(name, "ignore")  # this fails for a codec that is no encoding of text
            return codecs.lookup(name).name
    raise InputError(f"The encoding {encoding!r} is not known. Use a name such as utf-8 or cp1252.")


def iconv_name(encoding: str) -> str:
    """The name that the reader of SPSS, Stata and SAS files understands."""
    name = python_name(encoding)
    return ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def as_utf8(content: Bytes, file: str, encoding: str | None, notes: list[Note]) -> Bytes:
    """The text without a byte-order mark. The encoding is guessed unless it is given."""
    is_plain_ascii = content.isascii() and b"\0" not in content[:FIRST_BYTES]
    if encoding is not None or not is_plain_ascii:
        text = _decoded(content, file, encoding, notes)
        content = text.lstrip("\ufeff").encode(errors="replace")
    if b"\0" in content:
        raise InputError(
            Message(
                f"{file} is not a text table, or is damaged: it holds a zero byte. "
                "Save it as CSV, or name its encoding with ",
                Remedy("encoding"),
                ".",
            )
        )
    # Stripping copies the text, so it is done only where it is needed.
    return content.rstrip(END_OF_FILE) if content.endswith(END_OF_FILE) else content


def _decoded(content: Bytes, file: str, encoding: str | None, notes: list[Note]) -> str:
    encoding = python_name(encoding) if encoding else _evident_encoding(content[:FIRST_BYTES])
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            cause = f"{file} is not valid {encoding} ({error}). Name its encoding with "
            raise InputError(Message(cause, Remedy("encoding"), ".")) from None
    return _as_mostly_utf8(content, file, notes) or _as_code_page(content, file, notes)


def _evident_encoding(start: Bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of every digit and Latin letter is 0.
    if 4 * start.count(0) > len(start):
        are_zeros_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if are_zeros_second else "utf-16-be"
    return None


def _as_mostly_utf8(content: Bytes, file: str, notes: list[Note]) -> str | None:
    """The text, if it is UTF-8 into which a few cells were pasted from a Windows file."""
    text = content.decode(errors="surrogateescape")
    strays = _STRAY_BYTE.findall(text)
    if len(_LIKELY_CHARACTER.findall(text)) <= 2 * len(strays):
        return None
    line = text.count("\n", 0, text.index(strays[0])) + 1
    notes.append(
        Note(f"{file} is UTF-8 but for a few bytes, from line {line}, which were read as cp1252.")
    )

    def as_cp1252(stray: re.Match[str]) -> str:
        return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")

    return _STRAY_BYTE.sub(as_cp1252, text)


def _as_code_page(content: Bytes, file: str, notes: list[Note]) -> str:
    encoding = _guess_code_page(content)
    text = content.decode(encoding, errors="replace")
    word = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    example = word[0][:40] if word else ""
    message = Message(
        f"{file} is not UTF-8, and was read as {encoding}. If {example!r} looks wrong, "
        "name the encoding with ",
        Remedy("encoding"),
        ".",
    )
    notes.append(Note(message))
    return text


def _guess_code_page(content: Bytes) -> str:
    """Western European, unless whole words lie outside ASCII or some bytes mean nothing there."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    # The detector expects prose, so it gets each cell with such a byte once, and no numbers.
    cells = re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", bytes(content[:1_000_000]))
    best = from_bytes(b" ".join(dict.fromkeys(cells)), cp_isolation=WINDOWS_PAGES).best()
    return best.encoding if best else "cp1252"
