"""Text in whatever encoding, as UTF-8."""

import codecs
import re
from contextlib import suppress

from ift_torch.errors import InputError

MARKS = {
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
    "ansi": "cp1252", "wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251", "unicode": "utf-16",
    "ucs2": "utf-16", "ucs2le": "utf-16-le", "utf8bom": "utf-8-sig", "mac": "mac-roman", "xmacroman": "mac-roman",
}  # fmt: skip
ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}


def python_name(encoding: str) -> str:
    """Of an encoding that is given by any of its usual names."""
    bare = re.sub(r"[\W_]", "", str(encoding).casefold())
    numbered = re.sub(r"^(windows|win|ms|ibm|codepage|cp)(?=\d{3,5}$)", "cp", bare).replace(
        "iso8859", "iso8859-"
    )
    for name in (OTHER_NAMES.get(bare, str(encoding)), bare, numbered):
        with suppress(LookupError, ValueError):
            b"a".decode(name, "ignore")  # not every codec is an encoding of text
            return codecs.lookup(name).name
    raise InputError(f"encoding={encoding!r} is not known. Use a name such as utf-8 or cp1252.")


def iconv_name(encoding: str) -> str:
    name = python_name(encoding)
    return ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def as_utf8(
    content: bytes | bytearray, name: str, encoding: str | None, notes: list[str]
) -> bytes | bytearray:
    if encoding is not None or 0 in content[:2000] or not content.isascii():
        content = _decode(content, name, encoding, notes).lstrip("\ufeff").encode(errors="replace")
    if 0 in content:
        raise InputError(
            f"{name} is not a text table, or is damaged. Save it as CSV, or name its --encoding."
        )
    return content.rstrip(b"\x1a") if content.endswith(b"\x1a") else content


def _decode(content: bytes | bytearray, name: str, encoding: str | None, notes: list[str]) -> str:
    start = content[:2000]
    encoding = (
        python_name(encoding)
        if encoding
        else next((codec for mark, codec in MARKS.items() if start.startswith(mark)), None)
    )
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding} ({error}). Name its encoding with --encoding."
            ) from None
    mended = content.decode(errors="surrogateescape")
    strays = re.findall("[\udc80-\udcff]", mended)
    if len(re.findall("[\u00a0-\u024f\u0370-\u06ff\u2010-\ud7ff]", mended)) > 2 * len(strays):
        line = mended.count("\n", 0, mended.index(strays[0])) + 1
        notes.append(
            f"{name} is UTF-8 but for a few bytes, from line {line}, which were read as cp1252."
        )
        return re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"),
            mended,
        )
    encoding = _guess_code_page(content)
    text = content.decode(encoding, errors="replace")
    example = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    notes.append(
        f"{name} is not UTF-8, and was read as {encoding}. If {example[0][:40] if example else ''!r} looks wrong, "
        "name the encoding with --encoding."
    )
    return text


def _guess_code_page(content: bytes | bytearray) -> str:
    """Western European, unless whole words lie outside ASCII or some bytes have no meaning there."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = dict.fromkeys(
        re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", bytes(content[:1_000_000]))
    )
    best = from_bytes(b" ".join(words), cp_isolation=WINDOWS_PAGES).best()
    return best.encoding if best else "cp1252"
